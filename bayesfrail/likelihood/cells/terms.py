"""The likelihood of deaths and exposures, with wide cells cut into squares of the Lexis diagram.

Within a year, the squares of a cell count by the years L that a stationary population, or one that
grows at r, would live in them. Each of its years counts by its length::

    rate = mean over the years of Σ mₖ·Lₖ / Σ Lₖ        Lₖ = lₖ·(1 − e^(−(mₖ + r)·w)) / (mₖ + r)

Under a random walk that mean is geometric, which for five years is 0.03% lower. With the arithmetic
mean, a fit could bend the age pattern by wild changes between years that the data cannot tell
apart.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfrail.data.counts import OVERDISPERSION, Counts
from bayesfrail.data.suppressed import CountRange
from bayesfrail.errors import DataError
from bayesfrail.hazards.baselines.base import OMEGA
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.bands import TOUCHING, overlaps
from bayesfrail.likelihood.cells.rates import Rule
from bayesfrail.likelihood.lives.shared_frailty import ranks
from bayesfrail.likelihood.observations import withheld_by_transition
from bayesfrail.likelihood.terms import from_all
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, minimum, running_sum_within
from bayesfrail.numerics.special import exprel, log1prel

# An open group is cut up to this age, or for so many years, and its last rate then goes on.
_OPEN_UNTIL, _OPEN_FOR, _GOES_ON = 110.0, 5.0, 30.0


@dataclass(frozen=True)
class SquareWeights:
    """The weights by which squares average to strips. A strip is a cell's squares in one year.

    Attributes
    ----------
    strip, years, growth
        Of each square. ``years`` is how long its rate holds.
    """

    strip: np.ndarray
    years: np.ndarray
    growth: np.ndarray

    def log_rates(self, xp: Namespace, log_rates: list[Array]) -> list[Array]:
        """Return the log of each strip's rate from those of the squares, for each transition."""
        rates = list(map(xp.exp, log_rates))
        leaving = (reduce(add, rates) + self.growth) * self.years
        rank, count = ranks(self.strip), int(self.strip[-1]) + 1
        earlier = (rank > 0).astype(float) * xp.take(leaving, np.arange(len(rank)) - (rank > 0))
        lived = xp.exp(-running_sum_within(xp, earlier, rank)) * self.years * exprel(xp, -leaving)
        years = xp.segment_sum(lived, self.strip, count)
        return [xp.log(xp.segment_sum(rate * lived, self.strip, count) / years) for rate in rates]


@dataclass(frozen=True)
class YearWeights:
    """The weights by which strips average to cells: each strip's `cell`, and its `share` there."""

    cell: np.ndarray
    share: np.ndarray
    geometric: bool

    def log_rates(self, xp: Namespace, log_rates: list[Array]) -> list[Array]:
        """Return the log of each cell's rate from those of the strips, for each transition."""
        count = int(self.cell[-1]) + 1
        if count == len(self.cell):
            return log_rates
        if self.geometric:
            return [xp.segment_sum(self.share * x, self.cell, count) for x in log_rates]
        return [xp.log(xp.segment_sum(self.share * xp.exp(x), self.cell, count)) for x in log_rates]


class Strips(NamedTuple):
    """Some cells, cut at New Years.

    Attributes
    ----------
    row, time
        Each strip's row of the data, and the calendar time of its middle.
    reach, squares, last_years
        The years of age that are cut into squares, the number of those, and how long the rate of
        the last one holds.
    """

    row: np.ndarray
    time: np.ndarray
    reach: np.ndarray
    squares: np.ndarray
    last_years: np.ndarray
    weights: YearWeights


class Squares(NamedTuple):
    """Intervals of age, with their encoded columns."""

    age: np.ndarray
    width: np.ndarray
    growth: np.ndarray
    values: np.ndarray


def needs_cutting(data: Counts, spec: Spec) -> np.ndarray:
    """Mark the cells that hold several cohorts, or several years of a step term."""
    if spec.calendar is None:
        return np.zeros(len(data), dtype=bool)
    start = data.year % 1 if spec.hazard.steps else 0
    return (data.width > 1 + TOUCHING) | (start + data.year_width > 1 + TOUCHING)


def strips_of(data: Counts, spec: Spec, rows: np.ndarray) -> Strips:
    """Cut some cells at New Years."""
    first, last = data.year[rows], data.year[rows] + data.year_width[rows]
    new_years = np.arange(np.floor(first.min()), last.max() + 1)
    cell, _, low, high = overlaps(np.arange(len(rows)), first, last, new_years)
    reach = _reach(spec, data.age[rows], data.width[rows])[cell]
    squares = np.ceil(reach - TOUCHING).astype(int)
    last_years = np.where(np.isinf(data.width[rows[cell]]), _GOES_ON, reach / squares)
    geometric = spec.hazard.estimated_years is not None
    weights = YearWeights(cell, (high - low) / (last - first)[cell], geometric)
    return Strips(rows[cell], (low + high) / 2, reach, squares, last_years, weights)


def squares_of(
    data: Counts, spec: Spec, values: np.ndarray, strips: Strips
) -> tuple[Squares, SquareWeights]:
    """Cut strips into squares of the Lexis diagram, each of one cohort."""
    strip = np.arange(len(strips.row)).repeat(strips.squares)
    row, rank = strips.row[strip], ranks(strip)
    width = (strips.reach / strips.squares)[strip]
    age = data.age[row] + rank * width
    at_birth = of_cohort(data, spec, values, row, strips.time[strip] - (age + width / 2))
    years = np.where(rank == strips.squares[strip] - 1, strips.last_years[strip], width)
    growth = data.growth[row]
    return Squares(age, width, growth, at_birth), SquareWeights(strip, years, growth)


def of_cohort(
    data: Counts, spec: Spec, values: np.ndarray, rows: np.ndarray, born: np.ndarray
) -> np.ndarray:
    """Return the encoded columns of some rows, for those who were born at other times."""
    assert spec.calendar is not None
    assert data.cohort is not None
    return spec.calendar.later(values[rows], born - data.cohort[rows])


def _reach(spec: Spec, age: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return how many years of age each cell is cut into, which for an open group is limited."""
    if np.isinf(width).any() and OMEGA.name in spec.hazard.baseline.extras:
        raise DataError(
            "With period in a formula, an open last group needs a fixed omega. Give the baseline "
            "one, or leave out those rows."
        )
    years = np.ceil(np.maximum(_OPEN_UNTIL - age, _OPEN_FOR))
    years = np.minimum(years, np.maximum(np.ceil(spec.hazard.omega(spec.origin) - age) - 2, 1))
    return np.where(np.isinf(width), years, width)


# The likelihood


class Suppressed(NamedTuple):
    """Marks the counts, by cell and transition, that are known only to lie in a range."""

    marked: np.ndarray
    within: CountRange

    @classmethod
    def among(cls, data: Counts, spec: Spec, rows: np.ndarray) -> "Suppressed | None":
        """Return those of some cells, if there are any."""
        if data.suppressed is None:
            return None
        marked = withheld_by_transition(data, spec.hazard, rows)
        return cls(marked, data.suppressed) if marked.any() else None


@dataclass(frozen=True)
class Cells:
    """Some cells, each with one of the `rules` for its rate.

    Attributes
    ----------
    averages
        Where the `values` and the `rules` are those of squares or strips, the steps from their
        rates to the cells'.
    period
        Whether the rules read the period table.
    """

    row: np.ndarray
    values: np.ndarray
    deaths: np.ndarray  # with a column for each cause, or one for all
    exposure: np.ndarray
    rules: list[Rule]
    suppressed: Suppressed | None
    averages: tuple[SquareWeights | YearWeights, ...] = ()
    period: bool = False

    @property
    def exact(self) -> bool:
        """Whether no rate is approximated for speed."""
        return all(rule.exact for rule in self.rules)

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Return each cell's Poisson or negative binomial log-probability."""
        spec = spec.period_table if self.period else spec
        log_rates = self.log_rates(spec.mortality(xp, coefficients, self.values))
        log_means = [rate + np.log(self.exposure) for rate in log_rates]
        overdispersion = coefficients.get(OVERDISPERSION.name)
        return joint_log_probability(xp, self.deaths.T, log_means, overdispersion, self.suppressed)

    def log_rates(self, mortality: Mortality) -> list[Array]:
        """Return the log of each cell's deaths per year at risk, for each transition."""
        log_rates = self._by_the_rules(mortality)
        for weights in self.averages:
            log_rates = weights.log_rates(mortality.xp, log_rates)
        return log_rates

    def _by_the_rules(self, mortality: Mortality) -> list[Array]:
        zeros = np.zeros(len(self.values))
        of_cells = from_all(mortality, zeros)
        if len(self.rules) == 1:
            return self.rules[0].log_rates(of_cells)
        totals = [0.0] * self.deaths.shape[1]
        for rule in self.rules:
            of_rule = from_all(of_cells(rule.cells), zeros[rule.cells])
            for k, log_rate in enumerate(rule.log_rates(of_rule)):
                totals[k] = totals[k] + mortality.xp.segment_sum(log_rate, rule.cells, len(zeros))
        return totals


def joint_log_probability(
    xp: Namespace,
    deaths: Iterable[Array],
    log_means: Iterable[Array],
    overdispersion: Array,
    suppressed: Suppressed | None,
) -> Array:
    """Sum `log_probability` over the transitions, whose deaths are independent."""
    terms = []
    for k, (count, log_mean) in enumerate(zip(deaths, log_means, strict=True)):
        term = log_probability(xp, count, log_mean, overdispersion)
        if suppressed is not None and (marked := suppressed.marked[:, k]).any():
            cells = np.flatnonzero(marked)
            ranges = _log_in_range(xp, suppressed.within, xp.take(log_mean, cells), overdispersion)
            term = (1.0 - marked) * term + xp.segment_sum(ranges, cells, len(marked))
        terms.append(term)
    return reduce(add, terms)


def _log_in_range(
    xp: Namespace, within: CountRange, log_mean: Array, overdispersion: Array
) -> Array:
    """Return log P(least ≤ deaths ≤ most), from the ratios of successive probabilities.

    With the variance mean + φ·mean², those are P(k + 1)/P(k) = r·(1 + kφ)/(k + 1), where
    r = mean/(1 + φ·mean).
    """
    phi = 0.0 if overdispersion is None else overdispersion * overdispersion
    mean = xp.exp(log_mean)
    # The bound keeps the sum finite, and acts only where the range is all but impossible.
    r = minimum(xp, mean / (1 + phi * mean), 1e300 ** (1 / (within.most - within.least)))
    beyond = 0.0
    for k in reversed(range(within.least, within.most)):
        beyond = r * ((1 + k * phi) / (k + 1)) * (1 + beyond)
    least = np.full(1, float(within.least))
    return log_probability(xp, least, log_mean, overdispersion) + xp.log1p(beyond)


def mean_in_range(within: CountRange, log_mean: np.ndarray, overdispersion: Array) -> np.ndarray:
    """Return the expected deaths, given that they lie in a range."""
    counts = np.arange(within.least, within.most + 1.0).reshape(-1, *[1] * log_mean.ndim)
    chances = special.softmax(log_probability(NUMPY, counts, log_mean, overdispersion), axis=0)
    return np.sum(counts * chances, axis=0)


def log_probability(xp: Namespace, deaths: Array, log_mean: Array, overdispersion: Array) -> Array:
    """Return the deaths' log-likelihood: Poisson, or with overdispersion negative binomial."""
    mean = xp.exp(log_mean)
    total = deaths * log_mean - xp.gammaln(deaths + 1)
    if overdispersion is None:
        return total - mean
    # The variance is mean + φ·mean². Written so, it tends to the Poisson as φ tends to 0.
    phi = overdispersion * overdispersion
    shrunk = (1 + deaths * phi) * mean * log1prel(xp, phi * mean)
    return total + _log_rising(xp, deaths, phi) - shrunk


def _log_rising(xp: Namespace, deaths: Array, phi: Array) -> Array:
    """Return log Γ(d + 1/φ) − log Γ(1/φ) + d·log φ, by Stirling's series where φ is small."""
    small = phi < 1e-3
    size = 1 / xp.where(small, 1.0, phi)
    exact = xp.gammaln(deaths + size) - xp.gammaln(size) - deaths * xp.log(size)
    grown = deaths * phi
    series = deaths * ((1 + grown - phi / 2) * log1prel(xp, grown) - 1)
    return xp.where(small, series - phi * grown / (12 * (1 + grown)), exact)
