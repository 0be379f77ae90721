"""Add up deaths and years lived by group and band of age, and merge bands that hold too little."""

from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.likelihood.tally import ObservedExpected, RowGroups, tally
from bayesfrail.structure.design import Design
from bayesfrail.structure.spec import Spec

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
        """Each group's first band from which all are merged, so that they hold enough deaths."""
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
        """The cell whose rate each one takes, in the flat array: the next with time at risk."""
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
    """Give the bands that suit the data. Those of partitions differ only in what they can split."""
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
    observations.splits_deaths(edges)  # which refuses edges inside long intervals
    pieces = observations.pieces(edges)
    return tally(observations, pieces, len(edges) - 1, [row_groups(design)], by_cause=True)[0]


def count_groups(spec: Spec) -> int:
    """Give the number of groups, which are the levels of the one factor if there is one."""
    return len(spec.factors[0].levels or ()) if spec.factors else 1


def groups_of(values: np.ndarray) -> np.ndarray:
    """Give the number of the group in each row of slots."""
    return values[:, 0].astype(int) if values.shape[1] else np.zeros(len(values), dtype=int)


def row_groups(design: Design) -> RowGroups:
    """Return the group of each of a design's rows."""
    return RowGroups(count_groups(design.spec), groups_of(design.values))
