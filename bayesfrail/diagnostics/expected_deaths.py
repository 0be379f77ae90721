"""A posterior's expected deaths by group and band of age, draw by draw, for data of any size.

Every episode of time at risk is computed at the posterior's mean. How the sums vary from draw to
draw is taken from a random sample of the episodes in each cell, or from all where they are few.
"""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.data.covariate_distribution import stack_frames
from bayesfrail.data.table import numbers
from bayesfrail.diagnostics.pointwise import centre
from bayesfrail.errors import DataError, listed
from bayesfrail.hazards.survival import without_excess
from bayesfrail.likelihood.bands import Episodes, joined
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.observations import Observations
from bayesfrail.likelihood.tally import ObservedExpected, RowGroups, ratio, tally
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients, batches_of_draws, count_draws, select
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.conditions import Ages
from bayesfrail.prediction.posterior import Posterior

MOST_GROUPS = 100
MOST_BANDS = 500


class Groups(NamedTuple):
    """The combinations of some columns that occur."""

    keys: pd.DataFrame  # one row a group; no column where there is one group of everyone

    def of_rows(self, data: Data) -> np.ndarray:
        """Return the group of each row of data in memory."""
        if not self.keys.shape[1]:
            return np.zeros(len(data), dtype=int)
        grouped = _grouped(_columns(list(self.keys), data))
        numbers = {key: j for j, key in enumerate(self.keys.itertuples(index=False))}
        own = [numbers[key] for key in _keys(grouped).itertuples(index=False)]
        return np.array(own)[grouped.ngroup()]

    def describe(self, group: int) -> str:
        """Name a group inside a sentence."""
        return ", ".join(f"{k} {v}" for k, v in self.keys.iloc[group].items()) or "the data"


def groups_of(data: Data, by: str | Sequence[str] | None) -> Groups:
    """Group the rows by any of the data's columns, in the model or not."""
    names: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not names:
        return Groups(pd.DataFrame(index=[0]))
    by_partition = list(data.map(partial(_keys_of_partition, names), names))
    return Groups(_keys(_grouped(stack_frames(by_partition))))


def _keys_of_partition(names: list[str], data: Data) -> pd.DataFrame:
    return _keys(_grouped(_columns(names, data)))


def _columns(names: list[str], data: Data) -> pd.DataFrame:
    return pd.DataFrame({data.table.find(name): data.table.column(name).array for name in names})


def _grouped(columns: pd.DataFrame) -> Any:
    grouped = columns.groupby(list(columns), observed=True)
    if grouped.ngroups > MOST_GROUPS:
        raise DataError(
            f"by={listed(columns)} makes {grouped.ngroups:,} groups; the limit is {MOST_GROUPS}. "
            "For a continuous covariate, add a column of bands to the data, as with pd.qcut."
        )
    return grouped


def _keys(grouped: Any) -> pd.DataFrame:
    return grouped.size().index.to_frame(index=False)


def given_edges(ages: Ages) -> np.ndarray:
    """Check the edges of bands that the user gave. The last may be infinite."""
    given = np.asarray(ages, dtype=object)
    endless = given.ndim == 1 and len(given) > 1 and given[-1] == np.inf
    edges = np.append(numbers("ages", given[:-1]), np.inf) if endless else numbers("ages", ages)
    if not 2 <= edges.size <= MOST_BANDS + 1 or np.any(np.diff(edges) <= 0):
        raise DataError(
            f"ages= takes the rising edges of 1 to {MOST_BANDS} bands, such as [60, 70, 80, 110]."
        )
    return edges


_DRAWS = 500
_EPISODES = 10_000  # about this many are computed at every draw
_FEWEST_IN_A_CELL = 30


class PosteriorDeaths(NamedTuple):
    """Sums by cause, group and band, where all causes together come first.

    Attributes
    ----------
    age
        The mean, over the exposure.
    dispersion
        The variance of the deaths over their mean.
    expected, individual
        By cause, draw, group and band. The second is as if everyone at risk had frailty 1.
    background
        The deaths that a population's known rates alone would give.
    """

    deaths: np.ndarray
    exposure: np.ndarray
    age: np.ndarray
    dispersion: np.ndarray
    expected: np.ndarray
    individual: np.ndarray | None
    background: np.ndarray | None


def posterior_deaths(
    design: Design, posterior: Posterior, groups: Groups, edges: np.ndarray, *, full: bool
) -> PosteriorDeaths:
    """Count observed and expected deaths. ``full`` adds the individual's and the background's."""
    spread = np.unique(np.linspace(0, posterior.size - 1, _DRAWS).astype(int))
    draws = select(posterior.coefficients, spread)
    count = partial(_tally_partition, centre(posterior), draws, groups, edges, full)
    sums, by_draw = reduce(_added, design.map(count, list(groups.keys)))
    if not sums.exposure.any():
        raise DataError(
            f"Nobody is at risk between ages {edges[0]:g} and {edges[-1]:g}; the data run from "
            f"{design.spec.span.youngest:g} to {design.spec.span.oldest:g}. Use ages there."
        )
    # Deaths come early in their intervals, by rate·width²/12 on average.
    early = ratio(sums.deaths[0], sums.exposure[0], otherwise=0) * sums.others["interval"] / 12
    return PosteriorDeaths(
        deaths=sums.deaths,
        exposure=np.maximum(sums.exposure - early, sums.exposure / 2),
        age=ratio(sums.others["age"], sums.exposure, otherwise=np.nan),
        dispersion=sums.observed_dispersion,
        expected=by_draw[0],
        individual=by_draw[1] if len(by_draw) > 1 else None,
        background=sums.others.get("background"),
    )


def _added(first: tuple, second: tuple) -> tuple:
    return tuple(map(add, first, second))


def _tally_partition(
    middle: Coefficients,
    draws: Coefficients,
    groups: Groups,
    edges: np.ndarray,
    full: bool,
    design: Design,
) -> tuple[ObservedExpected, np.ndarray]:
    """Return the sums at the posterior's mean, and the expected deaths by draw.

    The latter's first axis holds the population's, and then perhaps the individual's.
    """
    observations, hazard = observations_of(design), design.spec.hazard
    by_cause = bool(hazard.causes)
    rows, bands = RowGroups(len(groups.keys), groups.of_rows(design.data)), len(edges) - 1
    views = {"population": observations}
    if full and hazard.frailty is not None:
        views["individual"] = observations_of(design.under(design.spec.without_frailty()))

    def others(episodes: Episodes) -> dict[str, np.ndarray]:
        length = np.where(np.isinf(episodes.high), 0, episodes.high - episodes.low)
        amounts = {
            "age": episodes.exposure * (episodes.low + length / 2),
            "interval": episodes.deaths * episodes.dying * length**2,
        }
        expectations = {}
        if "individual" in views:
            expectations["individual"] = views["individual"].expectation(episodes)
        if full and hazard.known and not observations.records_only:
            expectations["background"] = observations.expectation(episodes, without_excess)
        return amounts | {k: x.compute(middle, by_cause)[:, 0] for k, x in expectations.items()}

    # Splitting an episode's deaths by cause costs more, so that is done for fewer episodes.
    of_all = _Sample(rows.size * bands, _EPISODES)
    of_each = _Sample(rows.size * bands, _EPISODES // len(hazard.causes)) if by_cause else None

    def sampled_as_they_pass() -> Iterator[Episodes]:
        for episodes in observations.episodes(edges):
            for sample in filter(None, (of_all, of_each)):
                sample.add(episodes, rows.cells(episodes.row, episodes.band, bands))
            yield episodes

    (sums,) = tally(
        observations,
        sampled_as_they_pass(),
        bands,
        [rows],
        middle,
        by_transition=by_cause,
        others=others,
    )
    by_draw = []
    for name, view in views.items():
        exact = sums.others.get(name, sums.expected)
        parts = [_scaled(view, of_all, draws, middle, exact[:1])]
        parts += [_scaled(view, of_each, draws, middle, exact)[1:]] if of_each else []
        by_draw.append(np.concatenate(parts))
    return sums, np.array(by_draw)


class _Sample:
    """A reservoir sample of each cell's episodes, taken as they stream past."""

    def __init__(self, cells: int, size: int) -> None:
        self._size = size
        self._rng = np.random.default_rng(0)
        self._most = max(size // cells, _FEWEST_IN_A_CELL)
        self._kept: tuple[Episodes, np.ndarray, np.ndarray] | None = None
        self._bar = np.ones(cells)  # the key that an episode must beat to be kept

    def add(self, episodes: Episodes, cell: np.ndarray) -> None:
        key = self._rng.random(len(cell))
        hopeful = key < self._bar[cell]
        episodes = episodes.only(hopeful)
        cell = cell[hopeful]
        key = key[hopeful]
        if self._kept is not None:
            episodes = joined([self._kept[0], episodes])
            cell, key = np.append(self._kept[1], cell), np.append(self._kept[2], key)
        if len(cell) > self._size:
            order = np.argsort(cell + key)
            rank = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
            last = order[rank == self._most - 1]
            keep = np.sort(order[rank < self._most])
            self._bar[cell[last]] = key[last]
            episodes = episodes.only(keep)
            cell = cell[keep]
            key = key[keep]
        self._kept = episodes, cell, key

    def chosen(self) -> tuple[Episodes, np.ndarray]:
        assert self._kept is not None
        return self._kept[:2]


def _scaled(
    observations: Observations,
    sample: _Sample,
    draws: Coefficients,
    middle: Coefficients,
    exact: np.ndarray,
) -> np.ndarray:
    """Return the sample's sums by draw, as a ratio estimate from the ``exact`` ones at the mean."""
    by_cause = len(exact) > 1
    episodes, cells = sample.chosen()
    if not len(cells):
        return exact[:, None].repeat(count_draws(draws), axis=1)
    expectation = observations.expectation(episodes)

    def summed(coefficients: Coefficients) -> np.ndarray:
        sums = NUMPY.segment_sum(expectation.compute(coefficients, by_cause), cells, exact[0].size)
        return sums.reshape(len(exact), -1, *exact.shape[1:])

    batches = batches_of_draws(draws, expectation.rows * len(exact))
    by_draw = np.concatenate([summed(batch) for batch in batches], axis=1)
    return exact[:, None] * ratio(by_draw, np.broadcast_to(summed(middle), by_draw.shape))
