"""Compare fitted and observed deaths by age, group and year, and suggest a remedy for any misfit.

A misfit is worth a warning if it is beyond chance, and also moves a life expectancy. The first is
judged by the Poisson deviance of the deaths, and the second by two life tables: one of the fitted
rates, and one of those rates times the ratio of observed to expected deaths.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail.data.counts import Counts
from bayesfrail.diagnostics.context import (
    EVERYONE,
    FitContext,
    Grouping,
    Size,
    groupings_of,
    size_of,
)
from bayesfrail.errors import DataWarning, Diagnostic, MisfitWarning
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.lexis import LinearTerm
from bayesfrail.hazards.terms import SHAPE, RandomWalks
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.tally import ObservedExpected, ratio
from bayesfrail.model.design import Design

# Remedies


def remedy_by_age(context: FitContext, groupings: list[Grouping]) -> str:
    """Advise the shape that would follow these groups' patterns by age."""
    spec = context.spec
    if spec.hazard.breaks(spec.origin) and not spec.hazard.tabulated:
        return 'The pieces are too wide: use more cuts, or a smooth baseline with shape="1".'
    present = [p.formula for p in spec.predictors if p.parameter.name == SHAPE]
    terms = [g.term for g in groupings if g.kind in ("category", "pooled", "number")]
    terms = terms or [g.term for g in groupings if g.kind == "crossed"]
    held = {term.strip() for formula in present for term in formula.split("+")}
    wanted = [term for term in dict.fromkeys(terms) if term not in held][:3]
    if present and not wanted:
        return (
            "The shape cannot follow it either. Look at check_rates(): ages may be heaped or "
            "misreported, or groups may need interactions in shape=."
        )
    formula = " + ".join([*(term for term in present if term != "1"), *wanted]) or "1"
    if context.sampled:
        return f'Pass shape="{formula}", or fit only the ages that you need.'
    return (
        f'Pass shape="{formula}" and use fit(), or take baseline=bf.Spline(knots), or fit only the '
        "ages that you need."
    )


def remedy_of_totals(grouping: Grouping) -> str:
    """Advise the term that would give each of these groups its own level."""
    term = grouping.term
    if grouping.kind == "number":
        return f"Add C({term}) to level= in place of its line, or (1 | {term}) beside it."
    if grouping.kind == "crossed":
        return f"Write {term} in level=."
    return f"Put {term} in level=, or if it is there, in shape= too."


def remedy_by_year(context: FitContext) -> str:
    """Advise a trend or a random walk in calendar time."""
    walk = f"walk({PERIOD})"
    if any(walks.of_level for walks in context.spec.hazard.terms(RandomWalks)):
        return f"{walk} cannot follow it either. Check that year's deaths and exposures."
    use = "" if context.sampled else ", and use fit()"
    if not context.spec.hazard.terms(LinearTerm):
        return f"For a trend, add {PERIOD} to level=; for good and bad years too, {walk}{use}."
    return f"For good and bad years, or a trend that bends, put {walk} in place of {PERIOD}{use}."


# Tests of fit

_CHANCE = 0.01  # that a true model earns a warning by age or group, at most
_CHANCE_BY_YEAR = 0.002
_OWN_RATIO = 10  # deaths in a band, from which it keeps its own ratio

_ENOUGH = 10.0  # expected deaths in a cell of a test
_PERSON_YEARS = 400_000  # of a sample, in which misfit by year is looked for
_ROWS_BY_CAUSE = 25_000  # the fewest people in whom misfit by cause is looked for
_MOST_YEARS = 400


class _Misfit(NamedTuple):
    grouping: Grouping
    group: int
    size: Size
    sums: ObservedExpected
    cause: Any = None

    @property
    def group_phrase(self) -> str:
        cause = "" if self.cause is None else f"the cause {self.cause!r}"
        return " with ".join(filter(None, [cause, self.grouping.labels[self.group]]))


def misfit_by_group(context: FitContext) -> Iterator[Diagnostic]:
    """Test each group's total, and then how its deaths are spread over age.

    If the deaths of all causes together fit, test those of each cause.
    """
    edges, groupings, tallies = _by_age(context, context.design.sample())
    level = _CHANCE / (2 * len(groupings))
    by_kind = _misfits(context, edges, groupings, tallies, 0, level)
    causes = context.spec.hazard.causes
    if causes and not any(by_kind):
        design = context.design.sample()
        if len(design.data) > _ROWS_BY_CAUSE and not design.data.covariate_weighting:
            design = design.subsampled(max(1 / len(causes), _ROWS_BY_CAUSE / len(design.data)))
        edges, groupings, tallies = _by_age(context, design, by_cause=True)
        for number, cause in enumerate(causes, start=1):
            more = _misfits(context, edges, groupings, tallies, number, level / len(causes))
            for kind, misfits in zip(by_kind, more, strict=True):
                kind += [misfit._replace(cause=cause) for misfit in misfits]
    of_totals, by_age = by_kind

    if of_totals:
        worst = _worst(of_totals)
        times = worst.sums.deaths[worst.group].sum() / worst.sums.expected[worst.group].sum()
        where = f"for {worst.group_phrase}"
        remedy = remedy_of_totals(worst.grouping)
        yield _warning(context, "by group", where, times, worst.size, remedy)
    if by_age:
        worst = _worst(by_age)
        band = int(_strongest_band(worst))
        ages = f"{edges[band]:.4g} to {edges[band + 1]:.4g}".replace("to inf", "and over")
        when = context.spec.time_scale.when(ages)
        where = f"for {worst.group_phrase} {when}" if worst.group_phrase else when
        times = ratio(worst.sums.deaths, worst.sums.expected)[worst.group, band]
        remedy = remedy_by_age(context, [misfit.grouping for misfit in by_age])
        how = "over time" if context.spec.time_scale.since_entry else "by age"
        yield _warning(context, how, where, times, worst.size, remedy)


def _misfits(
    context: FitContext,
    edges: np.ndarray,
    groupings: list[Grouping],
    tallies: list[ObservedExpected],
    cause: int,
    level: float,
) -> tuple[list[_Misfit], list[_Misfit]]:
    """Return the material misfits of groups' totals, and those by age.

    ``cause`` indexes the tallies: 0 for all causes together, and then each cause in order.
    """
    records = observations_of(context.design.sample()).records_only
    of_totals: list[_Misfit] = []
    by_age: list[_Misfit] = []
    for grouping, by_cause in zip(groupings, tallies, strict=True):
        sums, whole = by_cause[cause], by_cause[0]
        rates = _rates(whole, edges, records)
        groups, factors = _wrong_totals(sums, level)
        misfits = of_totals
        if not len(groups):  # or wrong totals would pass for a misfit by age too
            groups, factors = _wrong_by_age(sums, level)
            misfits = by_age
        if cause:
            factors = 1 + (factors - 1) * ratio(sums.expected, whole.expected)
        for group in groups:
            if (size := size_of(edges, rates[group], factors[group])).matters:
                misfits.append(_Misfit(grouping, group, size, sums))
    return of_totals, by_age


def misfit_by_year(context: FitContext) -> Iterator[Diagnostic]:
    """Test each calendar year's total, where the data are dated."""
    design = context.design.sample()
    observations = observations_of(design)
    if not design.data.dated or observations.records_only:
        return
    first, last, _ = design.data.follow_up(design.spec.origin)
    lived = np.sum(last - first, where=last < np.inf)
    if lived > _PERSON_YEARS:
        observations = observations_of(
            design.extract(design.data.subsample_rows(_PERSON_YEARS / lived))
        )
    earliest, latest = design.data.times(design.spec.origin)
    start = int(earliest.min()) - 1
    count = int(latest.max()) - start + 1
    if count > _MOST_YEARS:
        return
    episodes = (chunk._replace(band=chunk.band - start) for chunk in observations.by_year())
    sums = context.tally(observations, episodes, count, [EVERYONE])[0][0]
    deviance, usable = _deviances(sums, ratio(sums.deaths.sum(), sums.expected.sum()))
    off = _beyond_chance(deviance[0], usable[0].astype(int), _CHANCE_BY_YEAR)
    if usable.sum() < 2 or not len(off):
        return
    year = off[deviance[0, off].argmax()]
    times = sums.deaths[0, year] / sums.expected[0, year]
    edges, _, (everyone, *_) = _by_age(context, design)
    size = size_of(edges, _rates(everyone[0], edges, records=False)[0], times)
    if size.matters:
        yield _warning(
            context, "by year", f"in {start + year}", times, size, remedy_by_year(context)
        )


def _by_age(
    context: FitContext, design: Design, *, by_cause: bool = False
) -> tuple[np.ndarray, list[Grouping], list[ObservedExpected]]:
    observations = observations_of(design)
    edges = observations.coarse_edges()
    groupings = groupings_of(design)
    episodes = observations.episodes(edges)
    tallies = context.tally(observations, episodes, len(edges) - 1, groupings, by_cause=by_cause)
    return edges, groupings, tallies


def _joined_bands(sums: ObservedExpected) -> np.ndarray:
    """Number each group's bands, giving one number to neighbours with few expected deaths."""
    size = np.minimum(sums.expected / sums.dispersion, _ENOUGH)
    number = np.zeros(size.shape, dtype=np.intp)
    held = size[:, 0]
    left = np.cumsum(size[:, ::-1], axis=1)[:, ::-1]
    for band in range(1, size.shape[1]):
        new = (held >= _ENOUGH) & (left[:, band] >= _ENOUGH / 2)
        number[:, band] = number[:, band - 1] + new
        held = held * ~new + size[:, band]
    return number


def _deviances(sums: ObservedExpected, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's deviance from its scaled expectation, and whether χ² applies to it."""
    count, mean = sums.deaths / sums.dispersion, scale * sums.expected / sums.dispersion
    usable = mean >= _ENOUGH / 2
    mean = np.where(usable, mean, 1)
    deviance = 2 * special.kl_div(count, mean) / (1 + 1 / (6 * mean))  # Williams (1976)
    return np.where(usable, deviance, 0), usable


def _wrong_totals(sums: ObservedExpected, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the groups whose totals are off, and each group's observed over expected deaths.

    The overall level is taken out, since only a sample's chance can have put it wrong.
    """
    totals = sums.merged(np.zeros(sums.deaths.shape, dtype=np.intp))
    deviance, usable = _deviances(totals, ratio(totals.deaths.sum(), totals.expected.sum()))
    groups = _beyond_chance(deviance[:, 0], usable[:, 0].astype(int), level)
    return groups, ratio(totals.deaths, totals.expected)[:, :1]


def _wrong_by_age(sums: ObservedExpected, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the groups whose deaths misfit by age, and observed over expected by band."""
    merged_band = _joined_bands(sums)
    joined = sums.merged(merged_band)
    overall = ratio(sums.deaths.sum(axis=1), sums.expected.sum(axis=1))
    deviance, usable = _deviances(joined, overall[:, None])
    groups = _beyond_chance(deviance.sum(axis=1), usable.sum(axis=1) - 1, level)
    shared = np.take_along_axis(ratio(joined.deaths, joined.expected), merged_band, axis=1)
    enough = sums.deaths / sums.dispersion >= _OWN_RATIO
    return groups, np.where(enough, ratio(sums.deaths, sums.expected), shared)


def _beyond_chance(deviance: np.ndarray, freedom: np.ndarray, level: float) -> np.ndarray:
    """Return the groups that misfit, if a Bonferroni test or the pooled χ² test rejects."""
    tested = np.flatnonzero(freedom > 0)
    if not len(tested):
        return tested
    p_values = special.chdtrc(freedom[tested], deviance[tested])
    together = special.chdtrc(freedom[tested].sum(), deviance[tested].sum())
    if min(together, p_values.min() * len(tested)) * min(len(tested), 2) > level:
        return tested[:0]
    return tested[p_values <= max(_CHANCE, p_values.min())]


def _rates(sums: ObservedExpected, edges: np.ndarray, records: bool) -> np.ndarray:
    """Return the fitted rates. For death records, use the life table of the recorded people."""
    exposure = sums.exposure
    if records:
        later = np.cumsum(sums.expected[:, ::-1], axis=1)[:, ::-1]
        exposure = (later - sums.expected / 2) * np.diff(edges)
    return ratio(sums.expected, exposure, otherwise=0)


def _worst(misfits: list[_Misfit]) -> _Misfit:
    """Choose the misfit to report: that of the simplest grouping, unless another is much larger."""
    largest = max(abs(misfit.size.years) for misfit in misfits)
    plainest = next(m.grouping.term for m in misfits if abs(m.size.years) > 0.8 * largest)
    of_grouping = [misfit for misfit in misfits if misfit.grouping.term == plainest]
    return max(of_grouping, key=lambda misfit: abs(misfit.size.years))


def _strongest_band(misfit: _Misfit) -> np.intp:
    deaths, expected = misfit.sums.deaths[misfit.group], misfit.sums.expected[misfit.group]
    return np.where(expected > 0, special.kl_div(deaths, expected), 0).argmax()


def _warning(
    context: FitContext, how: str, where: str, times: float, size: Size, remedy: str
) -> Diagnostic:
    gap = abs(times - 1)
    decimals = 1 if gap < 0.05 else 0
    amount = f"{gap:.{decimals}%} {'more' if times > 1 else 'fewer'}"
    seen = (
        f"{amount} died than it expects"
        if times < 2
        else f"{times:,.1f} times as many died as it expects"
    )
    when = (
        f"{size.age:.4g} years after entry"
        if context.spec.time_scale.since_entry
        else f"at {size.age:.4g}"
    )
    return Diagnostic(
        "misfit",
        f"The model does not fit {how}: {where}, {seen}. Its life expectancy {when} is "
        f"about {size.words} than that of the observed rates, and its intervals do not allow for "
        f"that. {remedy}",
        MisfitWarning,
        float(abs(size.years)),
    )


# Growth of the population within wide cells

_NEIGHBOURS = 3  # cells before the last, from which growth is read
_DEADLIEST = 3.0  # rate × width, beyond which a closed cell's survival cannot be told from its rate
_ROUNDS = 4  # of correcting the rates for the growth, and the growth for the rates
_SD_OF_LIFE = 8.0  # years, among the old
_OPEN_SPREAD = 0.7  # the SD of age in an open group, times its death rate


def growing_population(context: FitContext) -> Iterator[Diagnostic]:
    """Warn if the exposures of the oldest cells show growth that moves life expectancy.

    Exposure per year of age falls from one cell to the next with survival, and with growth r.
    Growth lowers the mean age in a cell by r times the variance of age there, and so its log rate
    by that times the rate of ageing.
    """
    data = context.design.data
    if not isinstance(data, Counts) or data.sources["growth"] is not None or data.width.max() <= 1:
        return
    cells = pd.DataFrame(
        {name: getattr(data, name) for name in ("age", "width", "deaths", "exposure")}
    )
    bands = cells[data.exposure > 0].groupby(["age", "width"], as_index=False).sum()
    age, width, deaths, exposure = bands.to_numpy().T
    edges = np.append(age, age[-1] + width[-1])
    last = slice(-_NEIGHBOURS - 1, None)
    if len(age) <= _NEIGHBOURS or not np.allclose(np.diff(edges), width) or not deaths[last].all():
        return

    rate = deaths / exposure
    if np.max((rate * width)[:-1]) > _DEADLIEST:
        return
    # Only the last band can be open, and it has deaths.
    spread = np.where(np.isinf(width), _OPEN_SPREAD / rate[-1], width / np.sqrt(12))
    middle = age + np.where(np.isinf(width), 1 / rate[-1], width / 2)
    ageing = np.polyfit(middle[last], np.log(rate[last]), 1)[0]
    closed = np.where(np.isinf(width), 0, width)
    factors = np.ones(len(rate))
    for _ in range(_ROUNDS):
        # A stationary population's years in a cell are its deaths over its rate (Greville 1943).
        m = rate * factors
        alive = np.exp(-np.cumsum(np.r_[0, (m * width + ageing * m**2 * closed**3 / 12)[last]]))
        stationary = -np.diff(alive) / m[last]
        growth = -np.polyfit(middle[last], np.log(exposure[last] / stationary), 1)[0]
        factors = np.exp(growth * ageing * spread**2 * (width > 1))
    size = size_of(edges, rate, factors)
    standard_error = _SD_OF_LIFE / np.sqrt(deaths[age >= size.age].sum())
    if size.matters and abs(size.years) > 2 * standard_error:
        yield Diagnostic(
            "growing_population",
            f"The exposures suggest that the old population {'grows' if growth > 0 else 'shrinks'} "
            f"by {abs(growth):.1%} a year, but within wide cells it is taken as stationary. That "
            f"makes life expectancy at {size.age:g} about {size.words}. Pass "
            f"growth={growth:.3f} in bf.Counts, or use "
            "narrower cells and an older open group.",
            DataWarning,
        )
