"""How much of a result lies past the ages and years of the data, and whether that matters.

Past the data a law is a guess, and its interval holds only the doubt about its parameters. So the
result is computed again under rates that are wrong there. For each year of distance they are put
5% off at unobserved ages, up to a factor of 2, and 1% off at unobserved times.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesfrail.errors import Caution, ExtrapolationWarning
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.lexis import LinearTerm, year_of
from bayesfrail.hazards.survival import RatePerturbation
from bayesfrail.hazards.walks import Walks
from bayesfrail.numerics.namespace import Array
from bayesfrail.quantities.cautions.answer import Answer, Finding
from bayesfrail.quantities.cautions.wording import MUCH, STRAIGHT, TINY, between, percent
from bayesfrail.quantities.cells import Mixed
from bayesfrail.quantities.coverage import Window
from bayesfrail.quantities.outside import share_of, years_outside
from bayesfrail.structure.effects.walking import Walking

_BEND = 3.75  # in log rate, over the mean age at death: 5% a year for people
_LARGEST_FACTOR = 2.0
_DRIFT = 0.01  # in log rate, a year
_LATER = 10  # years by which a cohort's deaths follow the end of its data, on average
_PROFILES = 30
_SLACK = 0.02  # of the data's range of ages
_LEAST = 1e-9  # a share that stands for any above 0


class _Outside(NamedTuple):
    """At one of the ages: the shares before and after a window, and how far outside those lie."""

    number: int
    before: float
    after: float
    distance: float
    years: float = np.inf  # lived after it, if none are lived before

    @property
    def share(self) -> float:
        return self.before + self.after


def past_the_ages(answer: Answer) -> Iterator[Finding]:
    """Measure each side against the ages of its own group."""
    for j, (side, mix) in enumerate(zip(answer.sides, answer.mixes, strict=True)):
        measured_apart = answer.quantity.is_loss and side.posterior.spec.time_scale.since_entry
        if side.posterior.evidence is None or measured_apart:
            continue
        everyone = side.evidence.coverage.ages
        window = side.evidence.coverage.ages_of(side.posterior.spec, mix.cell)
        ends = (_outside(answer, mix, number, window) for number in _ends(answer))
        found = max(ends, key=lambda outside: (outside.share, outside.distance))
        if not found.share:
            text = f"Within the data's ages, {between(everyone)}: nothing is extrapolated in age."
            yield Finding("ages", 0, Caution(text))
            continue

        whose = answer.whom(j) if between(window) != between(everyone) else ""
        text = f"Extrapolated beyond the data's ages{whose}, {between(window)}. "
        text += _statement(answer, found.number, found.share, "" if whose else answer.whom(j))
        factor = min(np.exp(_BEND * found.distance / mix.spec.span.central), _LARGEST_FACTOR)
        doubts = [
            RatePerturbation(*window, mix.conditions.closing_age, f) for f in (1 / factor, factor)
        ]
        unnoticed = np.fmax(answer.least_years, answer.half_width(found.number).min() / 2)
        slight = answer.in_years and found.years * (factor - 1) < unnoticed
        move = None if slight or found.share < TINY else _move(answer, j, doubts, found.number)
        # A small group's last age is chance, so its interval alone decides.
        much = found.share > MUCH and not answer.quantity.at_one_age
        much = much and _outside(answer, mix, found.number, everyone).share > MUCH
        if move is None and not much:
            yield Finding("ages", found.share, Caution(text))
            continue
        if move is not None:
            text += (
                f" Rates there may well be off by a factor of {factor:.2g}, which would move it by "
                f"{move}: more than its interval allows for."
            )
        cure = "Ask about ages within the data."
        if found.after > found.before and "max_age" not in answer.quantity.refuses:
            last = np.floor(window.last + 0.01) if window.last > 10 else window.last
            cure = f"Pass max_age={last:.3g}."
            if "close_with" not in answer.quantity.refuses:
                cure = f"Pass max_age={last:.3g}, or known rates as close_with=."
        yield Finding("ages", found.share, Caution(f"{text} {cure}", ExtrapolationWarning))


def other_ages(answer: Answer) -> Iterator[Finding]:
    """Look at the ages that a question names beside its own, such as that of a mix."""
    given = [answer.quantity.coords.get(name) for name in ("age", "second_age")]
    given.append(answer.sides[0].conditions.mix_age)
    ages = np.hstack([[], *(values for values in given if values is not None)])
    for side, mix in zip(answer.sides, answer.mixes, strict=True):
        window = side.evidence.coverage.ages
        unseen = (ages < window.first - _slack(mix)) | (ages > window.last + _slack(mix))
        if len(outside := ages[unseen & (ages < mix.conditions.closing_age)]):
            text = f"Extrapolated beyond the data's ages, {between(window)}, at age {outside[0]:g}."
            yield Finding("ages", _LEAST / 2, Caution(text))


def past_the_years(answer: Answer) -> Iterator[Finding]:
    """Measure each side against the calendar years of its data."""
    for j, (side, mix) in enumerate(zip(answer.sides, answer.mixes, strict=True)):
        spec = side.posterior.spec
        for name, window in side.evidence.coverage.years.items():
            how = STRAIGHT
            unsure = window
            if name == PERIOD and spec.hazard.terms(Walks):
                how = "Before them the walk is not drawn, and its mean trend is taken as certain."
                unsure = window._replace(last=np.inf)
                yield from _forecast(answer, j, window)
            number, distance, text = _outside_the_years(answer, j, name, unsure)
            if not text:
                continue
            text = f"Extrapolated beyond the data's years, {between(window)}. {text} {how}"
            factors = np.exp(_DRIFT * distance * np.array([-1, 1]))
            doubts = [
                RatePerturbation(0, 0, mix.conditions.closing_age, factor) for factor in factors
            ]
            move = _move(answer, j, doubts, number)
            if move is not None:
                text += (
                    f" A trend that differs by 1% a year there would move it by {move}, which its "
                    "interval does not allow for. Report it as a projection, or ask about a year "
                    "within the data."
                )
            yield Finding(name, distance, Caution(text, ExtrapolationWarning if move else None))


def _forecast(answer: Answer, side: int, window: Window) -> Iterator[Finding]:
    """Say how much of a result lies in the future that a walk draws."""
    _, distance, text = _outside_the_years(answer, side, PERIOD, window._replace(first=-np.inf))
    if text:
        text = (
            f"A forecast past {window.last - 1:.0f}, the data's last year. {text} Each draw has a "
            "future of its own, with steps and shocks like the data's, and the interval holds them."
        )
        posterior = answer.sides[side].posterior
        assert posterior.parametrisation is not None
        if any(
            walk.ends_on_an_outlier(block.view(posterior.free))
            for block in posterior.parametrisation.blocks
            for walk in of_kind(Walking, block.submodel.added)
        ):
            text += (
                " That last year was unusual, and is taken for a shock. Some of it still carries "
                "over, most if it struck only some ages; a fit without that year shows how much."
            )
        if posterior.spec.hazard.terms(LinearTerm):
            text += " The straight line in period goes on beside the walk, and is taken as certain."
        yield Finding("forecast", distance, Caution(text))


def _outside_the_years(
    answer: Answer, side: int, name: str, window: Window
) -> tuple[int, float, str]:
    """Give an age's number, the mean distance from a window, and words if some of it is outside."""
    mix = answer.mixes[side]
    if name == PERIOD and answer.sides[side].posterior.spec.calendar and not mix.cell.period:
        number, share, distance = _cohorts_outside(answer, mix, window)
        text = _statement(answer, number, share, answer.whom(side))
    else:
        years = mix.cell.frame[name].to_numpy(dtype=float)
        if name == PERIOD and mix.spec.stepped_slots:  # which has one value for the whole of a year
            years = year_of(years) + 0.5
        lag = np.abs(years - np.clip(years, *window))
        number, share, distance = 0, mix.cell.shares @ (lag > 0), mix.cell.shares @ lag
        text = f"That is {percent(share)} of the result{answer.whom(side)}."
    return number, distance, text if share else ""


def _statement(answer: Answer, number: int, share: float, whom: str) -> str:
    age = answer.ages[number]
    if answer.quantity.at_one_age:
        return f"That is all of the result at age {age:g}{whom}."
    return f"That is {percent(share)} of the years lived from age {age:g}{whom}."


def _slack(mix: Mixed) -> float:
    span = mix.spec.span
    return _SLACK * (span.oldest - span.youngest) if span.oldest < np.inf else 0


def _ends(answer: Answer) -> list[int]:
    """Give the positions of the youngest and the oldest age that was asked for."""
    return list(dict.fromkeys([int(answer.ages.argmin()), int(answer.ages.argmax())]))


def _last_age(answer: Answer, number: int) -> float:
    """Give the age up to which the quantity needs rates."""
    quantity = answer.quantity
    age = answer.ages[number]
    if quantity.at_one_age:
        return quantity.reaches if quantity.reaches and age == answer.ages.max() else age
    if "to" in quantity.coords:
        return float(np.max(quantity.coords["to"]))
    values = answer.at(number)[answer.some]
    if quantity.looks_to and not np.isnan(values).all():
        furthest = float(np.nanmedian(np.fmax.reduce(values, axis=1)))
        return age + furthest if quantity.looks_to == "years on" else furthest
    return answer.sides[0].conditions.max_age


def _outside(answer: Answer, mix: Mixed, number: int, window: Window) -> _Outside:
    """Measure the years lived, or the one age that a quantity describes, against a window."""
    age = answer.ages[number]
    until = mix.conditions.closing_age
    end = min(_last_age(answer, number), until)
    slack = _slack(mix)
    early = age < min(window.first - slack, until)
    late = end > window.last + slack and age < until
    if answer.quantity.at_one_age or end <= age or not (early or late):
        distance = max((window.first - age) * early, end - window.last if late else 0)
        return _Outside(number, float(early), float(late and not early), distance)
    whole, *parts, left = _years(answer, mix, number, _profiles(mix), *window).mean(axis=-1)
    before, after = (max(float(np.median(share_of(part, whole))), _LEAST) for part in parts)
    ahead = np.median(left) + max(age - window.last, 0) if late else 0
    distance = max((window.first - age) / 2, ahead)
    years = np.inf if early else float(np.max(parts[1]))
    return _Outside(number, before * early, after * late, distance, years)


def _profiles(mix: Mixed) -> np.ndarray:
    """Choose some rows of a cell, each of which stands for an equal share."""
    shares = mix.cell.shares
    count = 1 if len(shares) == 1 else _PROFILES
    return np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count)


def _years(
    answer: Answer, mix: Mixed, number: int, rows: np.ndarray, first: Array, last: Array
) -> np.ndarray:
    """Give `years_outside`, by kind, draw and profile."""
    mortality = mix.mortality(answer.some[::5], mix.cell.values[rows])
    survival = mix.conditions.apply(mortality, answer.ages[number])
    window = first, last, mix.conditions.closing_age
    return years_outside(survival, answer.ages[number], _last_age(answer, number), window)


def _cohorts_outside(answer: Answer, mix: Mixed, window: Window) -> tuple[int, float, float]:
    """Give an age, the share of the life from it that is outside, and the mean distance."""
    rows = _profiles(mix)
    born = mix.cell.frame[PERIOD].to_numpy(dtype=float)[rows] - mix.spec.origin
    found = []
    for number in _ends(answer):
        years = born + answer.ages[number]
        lag = np.abs(years - np.clip(years, *window))
        share, distance = (lag > 0).astype(float), lag
        if _last_age(answer, number) > answer.ages[number]:
            whole, before, after, _ = _years(
                answer, mix, number, rows, *(end - born for end in window)
            )
            share = np.median(share_of(before + after, whole), axis=0)
            distance = share * (lag + _LATER)
        found.append((number, float(share.mean()), float(distance.mean())))
    return max(found, key=lambda amounts: amounts[2])


def _move(answer: Answer, side: int, doubts: list[RatePerturbation], number: int) -> str | None:
    """Say how far such rates on one side move the result, if that is beyond its interval."""
    if answer.quantity.random:
        return None
    mixes = list(answer.mixes)
    conditions = mixes[side].conditions
    changes = []
    for doubt in doubts:
        mixes[side] = mixes[side]._replace(conditions=replace(conditions, perturbation=doubt))
        changes.append(answer.change(mixes, number))
    change = np.fmax.reduce(np.abs(changes), axis=0)
    excess = answer.excess(change, number)
    return answer.amount(change[excess.argmax()]) if excess.max() > 1 else None
