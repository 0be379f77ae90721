"""How much of a result lies past the ages, years and follow-up of the data.

Past the data a law is an assumption, and its interval holds only the uncertainty of its
parameters. So the result is computed again with the rates there perturbed. For each year of
distance they change by 5% at unobserved ages, up to a factor of 2, and by 1% at unobserved times.
"""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayesfrail.diagnostics.results.context import ResultContext
from bayesfrail.errors import UNMEASURED, Diagnostic, ExtrapolationWarning, caution
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.baselines.standard import Standard
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.lexis import LinearTerm, year_of
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.survival import RatePerturbation, Survival
from bayesfrail.model.spec import Spec
from bayesfrail.model.time_scales import SinceEntry
from bayesfrail.numerics.namespace import Array
from bayesfrail.prediction.averaging import CellProfiles
from bayesfrail.prediction.conditions import Conditions, Quantity
from bayesfrail.prediction.data_support import Coverage, Window
from bayesfrail.prediction.integration import years_lived
from bayesfrail.prediction.profiles import Cell


def years_outside(
    survival: Survival, age: float, end: float, window: tuple[Array, Array, float]
) -> np.ndarray:
    """Return the years lived from ``age`` to ``end``: in all, before a window, and after it.

    A fourth row has the years after it of those who reach its end. The window has a first and a
    last age, and then an age from which rates are known again.
    """
    first, last, until = (np.clip(edge, age, end) for edge in window)
    p = survival.mortality.p
    shape = np.broadcast_shapes(*map(np.shape, (first, last, *p.values())))
    starts, stops = (
        np.array([np.broadcast_to(edge, shape) for edge in edges]) - p["origin"]
        for edges in ((age, age, np.minimum(last, until)), (end, np.minimum(first, until), until))
    )
    empty = ~(starts < stops)
    starts = np.where(empty, starts[0], starts)
    with np.errstate(all="ignore"):
        log_alive = survival.log_survival(starts)
        empty |= ~(log_alive - log_alive[0] > -50)
        starts = np.where(empty, starts[0], starts)
        stops = np.where(empty, starts, stops)
        if survival.mortality.hazard.steps:  # apart, each kind may share its panels
            years = np.array(
                [years_lived(survival, *ends) for ends in zip(starts, stops, strict=True)]
            )
        else:
            years = years_lived(survival, starts, stops)
        lived = np.where(empty, 0, np.exp(log_alive - log_alive[0]) * years)
    return np.concatenate([lived, years[-1:]])


def share_of(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Divide years by years, where an infinite part is all of an infinite whole."""
    with np.errstate(all="ignore"):
        return np.where(np.isinf(part), 1, np.nan_to_num(part / whole))


# Thresholds and wording

MUCH = 1 / 3  # of a life; so much is worth a warning, however wide the interval
TINY = 0.001
_CAPTIONED = 0.05  # the share from which a figure's caption mentions it
STRAIGHT = (
    "The straight line takes the trend as certain. For intervals that hold the doubt about the "
    "future, use walk(period) in level=."
)


def percent(share: float) -> str:
    """Format a share as a percentage."""
    return "under 0.1%" if share < TINY else f"{share:.{int(share < 0.1)}%}"


def between(window: Window) -> str:
    """Format a window as ``60 to 95``, or ``60 and over``."""
    first, last = (f"{end:.0f}" if end >= 10 else f"{end:.2g}" for end in window)
    return f"{first} and over" if window.last == np.inf else f"{first} to {last}"


# Ages and calendar years

_BEND = 3.75  # in log rate, over the mean age at death: 5% a year for people
_LARGEST_FACTOR = 2.0
_DRIFT = 0.01  # in log rate, a year
_LATER = 10  # years by which a cohort's deaths follow the end of its data, on average
_PROFILES = 30
_SLACK = 0.02  # of the data's range of ages
_LEAST = 1e-9  # a share that stands for any above 0


class _Outside(NamedTuple):
    """For one of the ages, the shares of life before and after a window, and their distance."""

    number: int
    before: float
    after: float
    distance: float
    years: float = np.inf  # lived after it, if none are lived before

    @property
    def share(self) -> float:
        return self.before + self.after


def past_the_ages(context: ResultContext) -> Iterator[Diagnostic]:
    """Report the share of a result that lies outside the ages observed in its own group."""
    for j, (side, side_profiles) in enumerate(zip(context.sides, context.profiles, strict=True)):
        measured_apart = context.quantity.is_loss and side.posterior.spec.time_scale.since_entry
        if side.posterior.data_support is None or measured_apart:
            continue
        everyone = side.data_support.coverage.ages
        window = side.data_support.coverage.ages_of(side.posterior.spec, side_profiles.cell)
        ends = (_outside(context, side_profiles, number, window) for number in _ends(context))
        furthest = max(ends, key=lambda outside: (outside.share, outside.distance))
        if not furthest.share:
            text = f"Within the data's ages, {between(everyone)}: nothing is extrapolated in age."
            yield Diagnostic("past_the_ages", text, size=0)
            continue

        whose = context.group_phrase(j) if between(window) != between(everyone) else ""
        beyond = f"Extrapolated beyond the data's ages{whose}, {between(window)}."
        caption = beyond if furthest.share >= _CAPTIONED else ""
        share = _statement(
            context, furthest.number, furthest.share, "" if whose else context.group_phrase(j)
        )
        text = f"{beyond} {share}"
        factor = min(
            np.exp(_BEND * furthest.distance / side_profiles.spec.span.central), _LARGEST_FACTOR
        )
        perturbations = [
            RatePerturbation(*window, side_profiles.conditions.closing_age, f)
            for f in (1 / factor, factor)
        ]
        unnoticed = np.fmax(context.least_years, context.half_width(furthest.number).min() / 2)
        slight = context.in_years and furthest.years * (factor - 1) < unnoticed
        importance, move = 0.0, ""
        if not slight and furthest.share >= TINY:
            importance, move = _effect_of(context, j, perturbations, furthest.number)
        # A small group's last age is chance, so its interval alone decides.
        much = furthest.share > MUCH and not context.quantity.at_one_age
        much = much and _outside(context, side_profiles, furthest.number, everyone).share > MUCH
        if importance <= 1 and not much:
            yield Diagnostic("past_the_ages", text, size=furthest.share, caption=caption)
            continue
        if importance > 1:
            text += (
                f" Rates there may well be off by a factor of {factor:.2g}, which would move it by "
                f"{move}: more than its interval allows for."
            )
        remedy = "Ask about ages within the data."
        if furthest.after > furthest.before and "max_age" not in context.quantity.refuses:
            last = np.floor(window.last + 0.01) if window.last > 10 else window.last
            remedy = f"Pass max_age={last:.3g}."
            if "close_with" not in context.quantity.refuses:
                remedy = f"Pass max_age={last:.3g}, or known rates as close_with=."
        yield Diagnostic(
            "past_the_ages",
            f"{text} {remedy}",
            ExtrapolationWarning,
            furthest.share,
            importance=max(importance, UNMEASURED),
            brief=beyond,
            caption=caption,
        )


def other_ages(context: ResultContext) -> Iterator[Diagnostic]:
    """Note any further ages in the question, such as ``mix_age``, that lie outside the data."""
    given = [context.quantity.coords.get(name) for name in ("age", "second_age")]
    given.append(context.sides[0].conditions.mix_age)
    ages = np.hstack([[], *(values for values in given if values is not None)])
    for side, side_profiles in zip(context.sides, context.profiles, strict=True):
        window = side.data_support.coverage.ages
        unseen = (ages < window.first - _slack(side_profiles)) | (
            ages > window.last + _slack(side_profiles)
        )
        if len(outside := ages[unseen & (ages < side_profiles.conditions.closing_age)]):
            text = f"Extrapolated beyond the data's ages, {between(window)}, at age {outside[0]:g}."
            yield Diagnostic("past_the_ages", text, size=_LEAST / 2, caption=text)


def past_the_years(context: ResultContext) -> Iterator[Diagnostic]:
    """Report the share of a result that lies outside the calendar years of the data."""
    for j, (side, side_profiles) in enumerate(zip(context.sides, context.profiles, strict=True)):
        spec = side.posterior.spec
        for name, window in side.data_support.coverage.years.items():
            how = STRAIGHT
            unsure = window
            if name == PERIOD and spec.hazard.estimated_years:
                how = "Before them the walk is not drawn, and its mean trend is taken as certain."
                unsure = window._replace(last=np.inf)
                yield from _forecast(context, j, window)
            number, share, distance, text = _outside_the_years(context, j, name, unsure)
            if not share:
                continue
            beyond = f"Extrapolated beyond the data's years, {between(window)}."
            caption = beyond if share >= _CAPTIONED else ""
            text = f"{beyond} {text} {how}"
            factors = np.exp(_DRIFT * distance * np.array([-1, 1]))
            perturbations = [
                RatePerturbation(0, 0, side_profiles.conditions.closing_age, factor)
                for factor in factors
            ]
            importance, move = _effect_of(context, j, perturbations, number)
            if matters := importance > 1:
                text += (
                    f" A trend that differs by 1% a year there would move it by {move}, which its "
                    "interval does not allow for. Report it as a projection, or ask about a year "
                    "within the data."
                )
            yield Diagnostic(
                "past_the_years",
                text,
                ExtrapolationWarning if matters else None,
                distance,
                importance=importance * matters,
                brief=beyond,
                caption=caption,
            )


def past_the_range(context: ResultContext) -> Iterator[Diagnostic]:
    """Note a numeric covariate that is set far outside the range of its values in the data."""
    for side, side_profiles in zip(context.sides, context.profiles, strict=True):
        coverage = side.data_support.coverage
        for name, value in side_profiles.cell.given.items():
            edges = coverage.groups[name].edges if name in coverage.groups else []
            if len(edges) > 1 and name not in coverage.years and isinstance(value, Real):
                step = edges[1] - edges[0]
                if not edges[0] - 2 * step <= float(value) <= edges[-1] + 2 * step:
                    yield caution(
                        "past_the_range",
                        f"Extrapolated beyond the data's values of {name}, which lie between "
                        f"{edges[0] - step:g} and {edges[-1] + step:g}.",
                    )


def _forecast(context: ResultContext, side: int, window: Window) -> Iterator[Diagnostic]:
    """Note how much of a result lies in the future that a random walk forecasts."""
    so_far = window._replace(first=-np.inf)
    _, share, distance, text = _outside_the_years(context, side, PERIOD, so_far)
    if share:
        caption = f"A forecast past {window.last - 1:.0f}, the data's last year."
        text = (
            f"{caption} {text} Each draw has a future of its own, with steps and shocks like the "
            "data's, and the interval holds them."
        )
        posterior = context.sides[side].posterior
        yield from (caution("unusual_last_year", note) for note in posterior.forecast_notes())
        if posterior.spec.hazard.terms(LinearTerm):
            text += " The straight line in period goes on beside the walk, and is taken as certain."
        yield Diagnostic("forecast", text, size=distance, caption=caption, defining=True)


def _outside_the_years(
    context: ResultContext, side: int, name: str, window: Window
) -> tuple[int, float, float, str]:
    """Return an age's position, the share outside a window, its mean distance, and a sentence."""
    side_profiles = context.profiles[side]
    if (
        name == PERIOD
        and context.sides[side].posterior.spec.calendar
        and not side_profiles.cell.period
    ):
        number, share, distance = _cohorts_outside(context, side_profiles, window)
        text = _statement(context, number, share, context.group_phrase(side))
    else:
        years = side_profiles.cell.frame[name].to_numpy(dtype=float)
        if name == PERIOD and side_profiles.spec.stepped_columns:
            years = year_of(years) + 0.5  # a step term has one value for the whole of a year
        lag = np.abs(years - np.clip(years, *window))
        shares = side_profiles.cell.shares
        number, share, distance = 0, shares @ (lag > 0), shares @ lag
        text = f"That is {percent(share)} of the result{context.group_phrase(side)}."
    return number, share, distance, text


def _statement(context: ResultContext, number: int, share: float, group_phrase: str) -> str:
    """Return the sentence that gives the share of a result that is extrapolated."""
    age = context.ages[number]
    if context.quantity.at_one_age:
        return f"That is all of the result at age {age:g}{group_phrase}."
    whole = "years lived" if context.in_years else "time at risk"
    return f"That is {percent(share)} of the {whole} from age {age:g}{group_phrase}."


def _slack(side_profiles: CellProfiles) -> float:
    """Return the years by which an age may lie outside the data and still count as inside."""
    span = side_profiles.spec.span
    return _SLACK * (span.oldest - span.youngest) if span.oldest < np.inf else 0


def _ends(context: ResultContext) -> list[int]:
    """Return the positions of the youngest and the oldest age that was asked for."""
    return list(dict.fromkeys([int(context.ages.argmin()), int(context.ages.argmax())]))


def _last_age(context: ResultContext, number: int) -> float:
    """Return the age up to which the quantity needs rates."""
    quantity = context.quantity
    age = context.ages[number]
    if quantity.at_one_age:
        return quantity.reaches if quantity.reaches and age == context.ages.max() else age
    if "to" in quantity.coords:
        return float(np.max(quantity.coords["to"]))
    values = context.at(number)[context.test_draws]
    if quantity.looks_to and not np.isnan(values).all():
        furthest = float(np.nanmedian(np.fmax.reduce(values, axis=1)))
        return age + furthest if quantity.looks_to == "years on" else furthest
    return context.sides[0].conditions.max_age


def _outside(
    context: ResultContext, side_profiles: CellProfiles, number: int, window: Window
) -> _Outside:
    """Measure the years lived, or the one age that a quantity describes, against a window."""
    age = context.ages[number]
    until = side_profiles.conditions.closing_age
    end = min(_last_age(context, number), until)
    slack = _slack(side_profiles)
    early = age < min(window.first - slack, until)
    late = end > window.last + slack and age < until
    if context.quantity.at_one_age or end <= age or not (early or late):
        distance = max((window.first - age) * early, end - window.last if late else 0)
        return _Outside(number, float(early), float(late and not early), distance)
    whole, *parts, left = _years(
        context, side_profiles, number, _sampled_rows(side_profiles), *window
    ).mean(axis=-1)
    before, after = (max(float(np.median(share_of(part, whole))), _LEAST) for part in parts)
    ahead = np.median(left) + max(age - window.last, 0) if late else 0
    distance = max((window.first - age) / 2, ahead)
    years = np.inf if early else float(np.max(parts[1]))
    return _Outside(number, before * early, after * late, distance, years)


def _sampled_rows(side_profiles: CellProfiles) -> np.ndarray:
    """Choose some rows of a cell by systematic sampling, so that each has an equal share."""
    shares = side_profiles.cell.shares
    count = 1 if len(shares) == 1 else _PROFILES
    return np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count)


def _years(
    context: ResultContext,
    side_profiles: CellProfiles,
    number: int,
    rows: np.ndarray,
    first: Array,
    last: Array,
) -> np.ndarray:
    """Return `years_outside`, by kind, draw and profile."""
    mortality = side_profiles.mortality(context.test_draws[::5], side_profiles.cell.values[rows])
    survival = side_profiles.conditions.apply(mortality, context.ages[number])
    window = first, last, side_profiles.conditions.closing_age
    return years_outside(survival, context.ages[number], _last_age(context, number), window)


def _cohorts_outside(
    context: ResultContext, side_profiles: CellProfiles, window: Window
) -> tuple[int, float, float]:
    """Return an age's index, the share of life from it outside, and the mean distance."""
    rows = _sampled_rows(side_profiles)
    born = side_profiles.cell.frame[PERIOD].to_numpy(dtype=float)[rows] - side_profiles.spec.origin
    by_age = []
    for number in _ends(context):
        years = born + context.ages[number]
        lag = np.abs(years - np.clip(years, *window))
        share, distance = (lag > 0).astype(float), lag
        if _last_age(context, number) > context.ages[number]:
            whole, before, after, _ = _years(
                context, side_profiles, number, rows, *(end - born for end in window)
            )
            share = np.median(share_of(before + after, whole), axis=0)
            distance = share * (lag + _LATER)
        by_age.append((number, float(share.mean()), float(distance.mean())))
    return max(by_age, key=lambda amounts: amounts[2])


def _effect_of(
    context: ResultContext, side: int, perturbations: list[RatePerturbation], number: int
) -> tuple[float, str]:
    """Return how far perturbed rates move the result: in its interval's half-widths, and words."""
    if context.quantity.random:
        return 0.0, ""
    profiles = list(context.profiles)
    conditions = profiles[side].conditions
    changes = []
    for perturbation in perturbations:
        profiles[side] = profiles[side]._replace(
            conditions=replace(conditions, perturbation=perturbation)
        )
        changes.append(context.change(profiles, number))
    change = np.fmax.reduce(np.abs(changes), axis=0)
    excess = context.excess(change, number)
    return float(excess.max()), context.amount(change[excess.argmax()])


# Patients' follow-up, and a population's table

# The share of a result. A rate that stops rising adds about half again to the years that are left.
_PAST_A_TABLE = 0.02


def past_the_follow_up(context: ResultContext) -> Iterator[Diagnostic]:
    """Say how much of a loss of life comes after the longest time that anyone was followed."""
    spec = context.sides[0].posterior.spec
    followed = context.sides[0].data_support.coverage.follow_up
    if not context.quantity.is_loss or followed is None:
        return
    number = int(context.ages.argmin())
    age = context.ages[number]
    since_entry = spec.time_scale.since_entry
    last = (spec.origin if since_entry else age) + followed
    if last >= context.sides[0].conditions.max_age:
        text = f"Within the longest follow-up, {followed:.3g} years: no loss is extrapolated."
        yield Diagnostic("past_the_follow_up", text, size=0)
        return

    def change(**conditions: Any) -> np.ndarray:
        asked = (
            replace(side_profiles.conditions, **conditions) for side_profiles in context.profiles
        )
        pairs = zip(context.profiles, asked, strict=True)
        return context.change(
            [side_profiles._replace(conditions=changed) for side_profiles, changed in pairs], number
        )

    loss = float(np.median(context.at(number)))
    later = -change(max_age=max(last, age))[0]
    cured = change(perturbation=RatePerturbation(0, last, np.inf, 0.0))
    single = len(context.sides) == 1
    share = later / (
        np.median(context.at(number)[context.test_draws]) + 1e-300
    )  # in the same few draws
    part = percent(np.clip(share, 0, 1)) if single else context.amount(later)
    group_phrase = context.group_phrase(0) if single else ""
    other = "age" if since_entry else "since_entry"
    beyond = f"Extrapolated beyond the longest follow-up, {followed:.3g} years."
    caption = "" if single and share < _CAPTIONED else beyond
    text = (
        f"{beyond} That is {part} of the "
        f"{'loss' if single else 'gap'} from age {age:g}{group_phrase}. The excess goes "
        f"on there by its law in {spec.time_scale.name}; if it ended, this would be "
        f"{context.amount(loss + cured[0])}."
    )
    importance = float(context.excess(cured, number).max())
    if matters := importance > 1:
        text += (
            f' The interval does not allow for that. Compare a model with time="{other}", or pass '
            f"max_age={np.floor(last):g}."
        )
    yield Diagnostic(
        "past_the_follow_up",
        text,
        ExtrapolationWarning if matters else None,
        abs(cured[0]),
        importance=importance * matters,
        brief=beyond,
        caption=caption,
    )


def other_entry_ages(context: ResultContext) -> Iterator[Diagnostic]:
    """Warn of an age at which nobody in the data entered."""
    for side in context.sides:
        spec = side.posterior.spec
        entry = spec.time_scale
        if isinstance(entry, SinceEntry) and not entry.youngest <= spec.origin <= entry.oldest:
            caption = (
                f"Extrapolated beyond the data's ages at entry, {entry.youngest:g} to "
                f"{entry.oldest:g}, to age {spec.origin:g}."
            )
            text = (
                f"{caption} Here age= is the age at entry, and not the time since. Ask about an "
                "age within the data."
            )
            yield Diagnostic(
                "other_entry_ages", text, ExtrapolationWarning, 0, brief=caption, caption=caption
            )


def years_of_the_table(context: ResultContext) -> Iterator[Diagnostic]:
    """Note where a population's rates are carried on to years that their table lacks."""
    for side_profiles in context.profiles:
        terms = side_profiles.spec.hazard.all_terms
        known = next((rates for rates in of_kind(KnownRates, terms) if rates.years), None)
        if known is None or PERIOD not in side_profiles.cell.frame:
            continue
        first, last = known.years[0], known.last_year
        times = side_profiles.cell.frame[PERIOD].to_numpy(dtype=float)
        if not side_profiles.cell.period:
            times = times + context.ages.min() - side_profiles.spec.origin
        lived = (
            0
            if side_profiles.cell.period
            else min(side_profiles.conditions.max_age, 100) - context.ages.min()
        )
        if times.min() < first or times.max() + lived >= last + 1:
            text = (
                f"The population's rates are for {first} to {last}. Other years take the nearest "
                "of those, with no further change."
            )
            yield Diagnostic("years_of_the_table", text)


def past_the_table(context: ResultContext) -> Iterator[Diagnostic]:
    """Warn of a result that needs known rates at ages past the end of their table."""
    for j, side_profiles in enumerate(context.profiles):
        for end in ends_of_tables(side_profiles.spec.hazard):
            ends = (_outside(context, side_profiles, k, Window(0, end)) for k in _ends(context))
            furthest = max(ends, key=lambda outside: outside.after)
            if furthest.after:
                share = _statement(
                    context, furthest.number, furthest.after, context.group_phrase(j)
                )
                yield _past_the_table(end, furthest.after, share)


def ends_of_tables(hazard: Hazard) -> set[float]:
    """Return the ages at which the hazard's tables of known rates end, unless they are open."""
    tables = [known.rates for known in of_kind(KnownRates, hazard.all_terms)]
    tables += [standard.rates for standard in of_kind(Standard, [hazard.baseline])]
    return {table.end for table in tables if table.end is not None}


def _past_the_table(end: float, share: float, statement: str) -> Diagnostic:
    brief = f"The known rates end at age {end:g}, and the last of them goes on for ever."
    return Diagnostic(
        "past_the_table",
        f"{brief} {statement} Real rates go on rising, so extend the table, or ask about ages "
        "within it.",
        ExtrapolationWarning if share > _PAST_A_TABLE else None,
        share,
        brief=brief,
    )


# Fitted laws, whose plain numbers can carry no note

_FAR = 5  # years
_PEOPLE = 30


def law_past_the_ages(
    window: Window | None, asked: Conditions, mortality: Mortality, quantity: Quantity
) -> Iterator[Diagnostic]:
    """Warn where much of a life under a law lies past its table of rates or its data's ages."""
    if quantity.at_one_age or quantity.looks_to:
        return
    age = asked.ages.min()
    end = np.max(quantity.coords.get("to", asked.max_age))

    def outside(ages: Window) -> tuple[float, str]:
        survival = asked.apply(mortality.map(lambda values: values[:_PEOPLE]), age)
        whole, before, after, _ = years_outside(survival, age, end, (*ages, asked.closing_age))
        share = float(np.median(share_of(before + after, whole)))
        return share, f"That is {percent(share)} of the years lived from age {age:g}."

    for last in ends_of_tables(mortality.hazard):
        yield _past_the_table(last, *outside(Window(0, last)))
    if window is not None:
        share, statement = outside(window)
        if share > MUCH:
            yield Diagnostic(
                "past_the_ages",
                f"Extrapolated beyond the data's ages, {between(window)}. {statement} Ask about "
                "ages within the data, with max_age=, or pass known rates as close_with=.",
                ExtrapolationWarning,
            )


def law_past_the_years(coverage: Coverage, spec: Spec, cell: Cell) -> Iterator[Diagnostic]:
    """Warn of a law for a time far from the data's. A cohort's time is that of its deaths."""
    for name, window in coverage.years.items():
        years = cell.frame[name].to_numpy(dtype=float)
        if name == PERIOD and spec.calendar and not cell.period:
            years = years + spec.span.central - spec.origin
        how = STRAIGHT
        if name == PERIOD and spec.hazard.estimated_years:  # whose future is drawn
            years = np.minimum(years, window.last)
            how = "Before them the walk's mean trend is taken as certain."
        if (lag := np.median(np.abs(years - np.clip(years, *window)))) > _FAR:
            yield Diagnostic(
                "past_the_years",
                f"Extrapolated beyond the data's years, {between(window)}, by about {lag:.0f}. "
                f"Report this law as a projection. {how}",
                ExtrapolationWarning,
            )
