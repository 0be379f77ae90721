"""Deaths and exposure by group and band of age, and draws of the death rates that they allow.

A rate with D deaths in E years is gamma, with mean D/E and variance D/E². That is the posterior
under a flat prior on its log, and gives Chiang's standard errors. The last band gets half a death
more, since its life expectancy, one over the rate, would otherwise be too long on average.

The causes' shares in a band are Dirichlet, as such rates of their own would make them.

For a survey or clusters, the variances and correlations are those between the sampling units.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError, DataWarning
from bayesfrail.likelihood.bands import Episodes, joined, overlaps
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.observations import SamplingUnits
from bayesfrail.likelihood.tally import ObservedExpected, RowGroups, tally
from bayesfrail.model.design import Design
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.threads import in_batches, threaded

FEWEST_LAST = 5  # deaths in the last band, whose life expectancy is one over its rate


@dataclass(frozen=True, eq=False)
class Counted:
    """Deaths and exposure by group and band, and each cause's deaths on an axis before those."""

    edges: np.ndarray
    deaths: np.ndarray
    exposure: np.ndarray
    by_cause: np.ndarray

    @cached_property
    def last(self) -> np.ndarray:
        """Each group's first band of the open interval, which is merged to hold enough deaths."""
        from_there = np.cumsum(self.deaths[:, ::-1], axis=1)[:, ::-1]
        return np.maximum(np.sum(from_there >= FEWEST_LAST, axis=1) - 1, self.first)

    @cached_property
    def first(self) -> np.ndarray:
        """Each group's first band in which somebody was at risk."""
        return np.argmax(self.exposure > 0, axis=1)

    @cached_property
    def end(self) -> np.ndarray:
        """The age after which nobody of each group was at risk."""
        return self.edges[::-1][np.argmax(self.exposure[:, ::-1] > 0, axis=1)]

    @cached_property
    def source(self) -> np.ndarray:
        """For each cell, the flat index of the cell whose rate it takes: the next with exposure."""
        groups, bands = self.deaths.shape
        band = np.where(self.exposure > 0, np.arange(bands), bands)
        band = np.minimum.accumulate(band[:, ::-1], axis=1)[:, ::-1]
        return np.minimum(band, self.last[:, None]) + bands * np.arange(groups)[:, None]

    def merged(self, amounts: np.ndarray) -> np.ndarray:
        """Give each cell the sum of the amounts in all that share its rate."""
        return np.bincount(self.source.ravel(), amounts.ravel(), amounts.size)[self.source]

    @cached_property
    def rates(self) -> np.ndarray:
        """Deaths per year at risk, after merging. They are NaN for a group without any years."""
        with np.errstate(invalid="ignore"):
            return self.merged(self.deaths) / self.merged(self.exposure)


def finest_edges(design: Design) -> np.ndarray:
    """Return the finest bands of age that every partition of the data can be split into."""
    return min(design.map(_finest_edges), key=len)


def _finest_edges(design: Design) -> np.ndarray:
    return observations_of(design).finest_edges()


def count(design: Design, edges: np.ndarray) -> Counted:
    """Count the data of a design whose one factor, if it has one, gives the groups."""
    sums = reduce(add, design.map(partial(_tally_partition, edges)))
    if not sums.deaths.any():
        raise DataError(
            f"Nobody dies between the ages {edges[0]:g} and {edges[-1]:g}; the data run from "
            f"{design.spec.span.youngest:g} to {design.spec.span.oldest:g}. Use ages there."
        )
    return Counted(edges, sums.deaths[0], sums.exposure[0], sums.deaths[1:])


def _tally_partition(edges: np.ndarray, design: Design) -> ObservedExpected:
    observations = observations_of(design)
    if observations.records_only:
        raise DataError(
            "These data hold only those who died, so they have no years at risk and no observed "
            "rates. Fit a law to them with bf.Model."
        )
    design.data.require_all_counts("An observed life table")
    observations.splits_deaths(edges)  # which refuses edges inside long intervals
    episodes = observations.episodes(edges)
    (sums,) = tally(
        observations, episodes, len(edges) - 1, [row_groups(design)], by_transition=True
    )
    return sums


def count_groups(spec: Spec) -> int:
    """Return the number of groups, which are the levels of the one factor if there is one."""
    return len(spec.factors[0].levels or ()) if spec.factors else 1


def groups_of(values: np.ndarray) -> np.ndarray:
    """Return the number of the group in each row of encoded columns."""
    return values[:, 0].astype(int) if values.shape[1] else np.zeros(len(values), dtype=int)


def row_groups(design: Design) -> RowGroups:
    """Return the group of each of a design's rows."""
    return RowGroups(count_groups(design.spec), groups_of(design.values))


# Drawing the rates

_AT_A_TIME = 2**22  # draws × units
_LEAST_VARIANCE = 0.5  # of that between independent people; a few units may agree by chance


def draw_rates(
    design: Design, counted: Counted, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return rates by draw, group and band, and shares by draw, cause, group and band."""
    cells, index = np.unique(counted.source, return_inverse=True)
    deaths = counted.merged(counted.deaths).ravel()[cells]
    is_last = np.isin(cells, counted.source[:, -1])
    exposure = counted.merged(counted.exposure).ravel()[cells]
    units = observations_of(design).sampling_units if design.data.in_memory else None
    if units is None:
        worth = np.ones(len(cells))
        # Merged bands have a shape of 0 here, and take their source's draws below.
        drawn = _gamma(np.bincount(cells, deaths + is_last / 2, counted.source.size), draws, rng)
    else:
        worth, probability = _between_units(design, counted, cells, units, draws, rng)
        shapes = worth * deaths + is_last / 2
        drawn = np.zeros((draws, counted.source.size))
        drawn[:, cells] = np.where(shapes > 0, special.gammaincinv(shapes, probability), 0)
    index = index.reshape(counted.source.shape)
    shares = np.ones((1, 1, 1, 1))
    if len(counted.by_cause):
        shapes_by_cause = [
            worth * counted.merged(of_cause).ravel()[cells] for of_cause in counted.by_cause
        ]
        shares = rng.gamma(
            shapes_by_cause, size=(draws, len(shapes_by_cause), len(cells))
        ) + 1e-300 * (deaths == 0)
        shares = (shares / (shares.sum(axis=1, keepdims=True) + 1e-320))[..., index]
    source = counted.source.ravel()
    merged = np.flatnonzero(source != np.arange(len(source)))
    drawn[:, merged] = drawn[:, source[merged]]
    with np.errstate(divide="ignore"):
        drawn /= (worth * exposure)[index.ravel()]
    return drawn.reshape(draws, *index.shape), shares


def _gamma(shapes: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draw from gamma distributions. Each further million numbers have their own generator."""
    drawn = np.empty((draws, len(shapes)))
    batches = in_batches(draws, max(2**20 // len(shapes), 1))

    def fill(job: tuple[slice, np.random.Generator]) -> None:
        job[1].standard_gamma(shapes, out=drawn[job[0]], size=drawn[job[0]].shape)

    list(threaded(fill, zip(batches, [rng, *rng.spawn(len(batches) - 1)], strict=True)))
    return drawn


def _between_units(
    design: Design,
    counted: Counted,
    cells: np.ndarray,
    units: SamplingUnits,
    draws: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's inverse design effect, and draws of correlated quantiles.

    The errors are drawn with the `design_variance` of each cell, and its covariances with the rest.
    """
    data = design.data
    assert isinstance(data, Lifetimes)
    unit, stratum, _ = units
    episodes = joined(list(observations_of(design).episodes(counted.edges)))
    flat = row_groups(design).cells(episodes.row, episodes.band, counted.deaths.shape[1])
    cell = np.searchsorted(cells, counted.source.ravel()[flat])
    residuals = episodes.deaths - counted.rates.ravel()[flat] * episodes.exposure
    weight = data.weight[episodes.row]
    if data.survey is None:  # a frequency weight stands for independent copies of its cluster
        residuals = residuals / np.sqrt(weight)
        weight = np.ones(len(weight))
    by_unit = sparse.csr_array((residuals, (unit[episodes.row], cell)), (len(stratum), len(cells)))

    sizes = np.bincount(stratum)
    members = sparse.csr_array((1 / sizes[stratum], (np.arange(len(stratum)), stratum)))
    inflation = np.sqrt(sizes / np.maximum(sizes - 1, 1))[stratum]
    errors = []
    for batch in np.array_split(np.arange(draws), draws * len(stratum) // _AT_A_TIME + 1):
        normal = rng.normal(size=(len(batch), len(stratum)))
        errors.append((inflation * (normal - (normal @ members)[:, stratum])) @ by_unit)
    error = np.concatenate(errors)

    floor = _LEAST_VARIANCE * np.bincount(cell, weight * episodes.deaths, len(cells))
    lacking = np.maximum(floor - np.mean(error**2, axis=0), 1e-300)
    error = error + np.sqrt(lacking) * rng.normal(size=error.shape)
    variance = np.mean(error**2, axis=0)
    deaths = np.bincount(cell, episodes.deaths, len(cells))
    # The variances are estimates themselves, which makes the errors Student's.
    degrees = max(len(stratum) - len(sizes), 1)
    scores = error / np.sqrt(variance * rng.chisquare(degrees, (draws, 1)) / degrees)
    worth = np.where(deaths > 0, deaths / variance, 1)
    return worth, special.ndtr(np.clip(scores, -8, 8))


# Counts by calendar year, for a life table of each year

YEAR = "calendar year"  # the column


def counts_by_year(design: Design, by: Sequence[str]) -> Counts:
    """Add up the rows by year, age and some covariates. Lives are cut into single years of age."""
    frames = []
    for episodes in observations_of(design).by_year():
        if design.data.age_edges() is None:
            episodes = _by_age(episodes)
        columns = {name: design.covariates[name].array[episodes.row] for name in by}
        columns |= {
            YEAR: episodes.band,
            " age": episodes.low,
            " width": episodes.high - episodes.low,
        }
        cells = pd.DataFrame(columns | {" deaths": episodes.deaths, " exposure": episodes.exposure})
        frames.append(cells.groupby(list(columns), observed=True).sum())
    whole = pd.concat(frames)
    whole = whole.groupby(whole.index.names, observed=True).sum().reset_index()
    roles = {role: f" {role}" for role in ("age", "width", "deaths", "exposure")}
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit has kept those
        return Counts(whole[whole[" exposure"] > 0], **roles)  # type: ignore[arg-type]


def _by_age(episodes: Episodes) -> Episodes:
    """Split episodes at birthdays, and give each the edges of its year of age."""
    edges = np.arange(np.floor(episodes.low.min()), np.ceil(episodes.high.max()) + 1)
    number, age, low, high = overlaps(
        np.arange(len(episodes.row)), episodes.low, episodes.high, edges
    )
    cut = episodes.only(number)
    share = (high - low) / (cut.high - cut.low)
    last = np.diff(number, append=-1) != 0
    deaths = cut.deaths * np.where(cut.dying, share, last)
    return cut._replace(
        low=edges[age], high=edges[age + 1], deaths=deaths, exposure=cut.exposure * share
    )
