"""Compare fitted and observed deaths by age, group and year, and warn once of all misfits.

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
from bayesfrail.diagnostics.remedies import Remedy
from bayesfrail.errors import DataWarning, Diagnostic, MisfitWarning, counted, listed
from bayesfrail.likelihood.bands import Episodes
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.tally import ObservedExpected, ratio
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import mean_of

# Tests of fit

_CHANCE = 0.01  # that a true model earns a warning by age or group, at most
_CHANCE_BY_YEAR = 0.002
_OWN_RATIO = 10  # deaths in a band, from which it keeps its own ratio

_ENOUGH = 10.0  # expected deaths in a cell of a test
_PERSON_YEARS = 400_000  # of a sample, in which misfit by year is looked for
_ROWS_BY_CAUSE = 25_000  # the fewest people in whom misfit by cause is looked for
_MOST_YEARS = 400
_YEARS_A_PERIOD = 5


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


class _Finding(NamedTuple):
    """One way in which the model misfits, with the place where it is clearest."""

    how: str
    where: str
    times: float  # observed over expected deaths there
    size: Size

    @property
    def words(self) -> str:
        gap = abs(self.times - 1)
        amount = f"{gap:.{int(gap < 0.05)}%} {'more' if self.times > 1 else 'fewer'} died than"
        if self.times >= 2:
            amount = f"{self.times:,.1f} times as many died as"
        return f"{self.how}: {self.where}, {amount} it expects"


def misfit(context: FitContext) -> Iterator[Diagnostic]:
    """Warn once of every misfit, with the largest one's size and a remedy for all together."""
    remedy = Remedy(context)
    findings = [*_by_group(context, remedy), *_by_year(context, remedy)]
    if not findings:
        return
    largest, *others = sorted(findings, key=lambda finding: -abs(finding.size.years))
    age = f"{largest.size.age:.4g}"
    when = f"{age} years after entry" if context.spec.time_scale.since_entry else f"at {age}"
    brief = f"The model does not fit {largest.words}."
    more = "".join(f" Nor does it fit {finding.words}." for finding in others)
    yield Diagnostic(
        "misfit",
        f"{brief} Its life expectancy {when} is about {largest.size.words} than that of the "
        f"observed rates, and its intervals do not allow for that.{more} {remedy}",
        MisfitWarning,
        abs(largest.size.years),
        brief=brief,
    )


def _by_group(context: FitContext, remedy: Remedy) -> Iterator[_Finding]:
    """Test each group's total, and how its deaths are spread over age.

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
        # The crossed groups inherit the misfit of any one covariate, and are otherwise its cause.
        wrong = {misfit.grouping.term: misfit.grouping for misfit in of_totals}.values()
        for grouping in [g for g in wrong if g.kind != "crossed"] or wrong:
            remedy.for_totals(grouping)
        yield _Finding("by group", f"for {worst.group_phrase}", times, worst.size)
    if by_age:
        worst = _worst(by_age)
        band = int(_strongest_band(worst))
        when = _ages(context, edges, band)
        where = f"for {worst.group_phrase} {when}" if worst.group_phrase else when
        times = ratio(worst.sums.deaths, worst.sums.expected)[worst.group, band]
        remedy.for_ages([misfit.grouping for misfit in by_age])
        how = "over time" if context.spec.time_scale.since_entry else "by age"
        yield _Finding(how, where, times, worst.size)


def _ages(context: FitContext, edges: np.ndarray, band: int) -> str:
    ages = f"{edges[band]:.4g} to {edges[band + 1]:.4g}".replace("to inf", "and over")
    return context.spec.time_scale.when(ages)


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
        rates = _rates(whole.expected, whole, edges, records)
        wrong, of_total = _wrong_totals(sums, level)
        uneven, of_band = _wrong_by_age(sums, level)
        if len(wrong):  # which must not count in the size of the misfit by age too
            of_band = ratio(of_band, np.broadcast_to(of_total, of_band.shape))
        for misfits, groups, factors in ((of_totals, wrong, of_total), (by_age, uneven, of_band)):
            deaths = whole.expected + (factors - 1) * sums.expected
            observed = _rates(deaths, whole, edges, records)
            for group in groups:
                if (size := size_of(edges, rates[group], observed[group])).matters:
                    misfits.append(_Misfit(grouping, group, size, sums))
    return of_totals, by_age


def _by_year(context: FitContext, remedy: Remedy) -> Iterator[_Finding]:
    """Test each calendar year's total, and then how the pattern by age changes over the years."""
    design = context.design.sample()
    observations = observations_of(design)
    if not design.data.dated or observations.records_only:
        return
    edges = observations.coarse_edges()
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
    bands = len(edges) - 1

    def by_year_and_age(episodes: Episodes) -> Episodes:
        middle = episodes.low + np.minimum(episodes.high - episodes.low, 1) / 2
        band = np.searchsorted(edges[1:-1], middle)
        return episodes._replace(band=(episodes.band - start) * bands + band)

    episodes = map(by_year_and_age, observations.by_year())
    sums = context.tally(observations, episodes, count * bands, [EVERYONE])[0][0]
    year, band = np.divmod(np.arange(count * bands)[None], bands)

    by_year = sums.merged(year)[:, :count]
    deviance, usable = _deviances(by_year, ratio(sums.deaths.sum(), sums.expected.sum()))
    off = _beyond_chance(deviance[0], usable[0].astype(int), _CHANCE_BY_YEAR)
    of_year = ratio(by_year.deaths, by_year.expected)[0]
    if usable.sum() > 1 and len(off):
        worst = off[deviance[0, off].argmax()]
        by_band = sums.merged(band)[0, :bands]
        rates = ratio(by_band.expected, by_band.exposure, otherwise=0)
        if (size := size_of(edges, rates, rates * of_year[worst])).matters:
            remedy.for_years(straight=_is_straight(by_year))
            yield _Finding("by year", f"in {start + worst}", of_year[worst], size)

    # Periods of some years each, counted back from the last, which is the one that people ask
    # about.
    seen = np.flatnonzero(by_year.exposure[0])
    period = np.maximum(seen[-1] - year, 0) // _YEARS_A_PERIOD
    cells = np.arange((period.max() + 1) * bands).reshape(-1, bands)
    blocks = sums.merged(period * bands + band)[0, cells]
    if (place := _changing_pattern(blocks, edges)) is not None:
        number, worst, size = place
        end = start + seen[-1] - number * _YEARS_A_PERIOD
        years = f"{max(end - _YEARS_A_PERIOD + 1, start + seen[0])} to {end}"
        times = ratio(blocks.deaths, blocks.expected)[number, worst]
        remedy.for_ages_by_year()
        yield _Finding("by age and year", f"in {years} {_ages(context, edges, worst)}", times, size)


def _is_straight(by_year: ObservedExpected) -> bool:
    """Say whether a straight line in the year would explain the log of observed over expected."""
    deaths, expected = by_year.deaths[0], by_year.expected[0]
    years = np.arange(len(deaths))
    logs = np.log(ratio(deaths + 0.5, expected))
    line = np.polynomial.Polynomial.fit(years, logs, 1, w=np.sqrt(expected))
    deviance, usable = _deviances(by_year, np.exp(line(years)))
    return not len(_beyond_chance(deviance[0], usable[0].astype(int), _CHANCE))


def _changing_pattern(blocks: ObservedExpected, edges: np.ndarray) -> tuple[int, int, Size] | None:
    """Test sums by period and age for an interaction, given both margins of observed over expected.

    Return the period and band in which it is clearest, and its size, if that matters.
    """
    scale = np.ones(blocks.deaths.shape)
    for axis in (0, 1) * _ROUNDS:  # iterative proportional fitting
        expected = (scale * blocks.expected).sum(axis, keepdims=True)
        scale *= ratio(blocks.deaths.sum(axis, keepdims=True), expected)
    deviance, usable = _deviances(blocks, scale)
    freedom = usable.sum() - usable.any(axis=0).sum() - usable.any(axis=1).sum() + 1
    if freedom < 1 or special.chdtrc(freedom, deviance.sum()) > _CHANCE_BY_YEAR:
        return None
    # Each ratio is shrunk by the share of its deviance that chance explains.
    beyond = usable * np.maximum(1 - ratio(np.ones(deviance.shape), deviance), 0)
    factors = 1 + beyond * (ratio(blocks.deaths, scale * blocks.expected) - 1)
    rates = ratio(blocks.expected, blocks.exposure, otherwise=0)
    sizes = [size_of(edges, fitted, fitted * x) for fitted, x in zip(rates, factors, strict=True)]
    period = int(np.argmax([abs(size.years) for size in sizes]))
    return (
        (period, int(deviance[period].argmax()), sizes[period]) if sizes[period].matters else None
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


def _rates(
    deaths: np.ndarray, sums: ObservedExpected, edges: np.ndarray, records: bool
) -> np.ndarray:
    """Return the rates that these deaths by group and band give.

    Death records have no exposure, so theirs is that of the life table of the recorded people.
    """
    exposure = sums.exposure
    if records:
        later = np.cumsum(deaths[:, ::-1], axis=1)[:, ::-1]
        exposure = (later - deaths / 2) * np.diff(edges)
    return ratio(deaths, exposure, otherwise=0)


def _worst(misfits: list[_Misfit]) -> _Misfit:
    """Choose the misfit to report: that of the simplest grouping, unless another is much larger."""
    largest = max(abs(misfit.size.years) for misfit in misfits)
    plainest = next(m.grouping.term for m in misfits if abs(m.size.years) > 0.8 * largest)
    of_grouping = [misfit for misfit in misfits if misfit.grouping.term == plainest]
    return max(of_grouping, key=lambda misfit: abs(misfit.size.years))


def _strongest_band(misfit: _Misfit) -> np.intp:
    deaths, expected = misfit.sums.deaths[misfit.group], misfit.sums.expected[misfit.group]
    return np.where(expected > 0, special.kl_div(deaths, expected), 0).argmax()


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
    size = size_of(edges, rate, rate * factors)
    standard_error = _SD_OF_LIFE / np.sqrt(deaths[age >= size.age].sum())
    if size.matters and abs(size.years) > 2 * standard_error:
        brief = (
            f"The exposures suggest that the old population {'grows' if growth > 0 else 'shrinks'} "
            f"by {abs(growth):.1%} a year, but within wide cells it is taken as stationary."
        )
        yield Diagnostic(
            "growing_population",
            f"{brief} That makes life expectancy at {size.age:g} about {size.words}. Pass "
            f"growth={growth:.3f} in bf.Counts, or use narrower cells and an older open group.",
            DataWarning,
            abs(size.years),
            brief=brief,
        )


_FAR_ABOVE = 3  # times the most of a range
_STRAY = 0.01  # the chance that any of a table's suppressed counts is so far below its expectation


def not_in_the_range(context: FitContext) -> Iterator[Diagnostic]:
    """Warn of empty counts in cells where far more deaths are expected than the range allows."""
    design = context.design
    data = design.data
    if not (isinstance(data, Counts) and data.suppressed and data.withheld):
        return
    observations = observations_of(design)
    (cells,) = observations.episodes(np.array([0, np.inf]))
    by_cause = observations.expectation(cells).compute(mean_of(context.coefficients), True)[1:, 0]
    expected = by_cause.T * data.is_withheld(design.spec.hazard.causes, cells.row)
    most = data.suppressed.most
    stray = (expected > _FAR_ABOVE * most) & (special.pdtr(most, expected) < _STRAY / data.withheld)
    if stray.any():
        rows = data.table.frame.index[cells.row[stray.any(axis=1)]]
        brief = (
            f"{counted(stray.sum(), 'empty count')} cannot be {data.suppressed}: the fit expects "
            f"up to {expected.max():,.0f} deaths there."
        )
        yield Diagnostic(
            "suppressed_range",
            f"{brief} The rows are {listed(rows, 5)}. If they are missing, or were withheld only "
            "to protect other cells, leave those cells out.",
            DataWarning,
            brief=brief,
        )
