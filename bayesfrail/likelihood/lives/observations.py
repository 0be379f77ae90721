"""Lifetimes as `Observations`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import plain
from bayesfrail.likelihood.bands import Episodes
from bayesfrail.likelihood.lives.episodes import (
    cut,
    cut_by_year,
    expectation,
    records_only,
    round_edges,
    splits_deaths,
)
from bayesfrail.likelihood.lives.outcome import life_outcome
from bayesfrail.likelihood.lives.terms import life_parts
from bayesfrail.likelihood.observations import (
    OR_REORDERED,
    SAME_DATA,
    Adjustment,
    Expectation,
    Observations,
    Outcome,
    Points,
    SamplingUnits,
)
from bayesfrail.likelihood.terms import Part
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients

_FEWEST_BANDS = 25
_COARSE = 8
_SHORTEST_BAND = 0.003  # years: about a day
_INFANCY = (0.02, 0.08, 0.25, 0.5)  # about a week, a month, a quarter and half a year


def _labels(data: Lifetimes, name: str) -> pd.Index:
    """Return a column's labels, with the row's own in place of one that is missing."""
    frame = data.table.frame
    labels, known = pd.Index(frame[data.table.find(name)]), data.table.is_complete([name])
    if known.all():
        return labels
    return pd.Index(np.where(known, labels.map(plain).map(str), [f"row {x}" for x in frame.index]))


class LifeObservations(Observations):
    """People, their spells, or clusters of them."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        if design.spec.hazard.steps:  # so that many terms share a cohort table
            self.section_scale = 16
        assert isinstance(design.data, Lifetimes)
        self.data = data = design.data
        # An exact death ends time at risk, and one within an interval starts it.
        self.closed = "right" if data.width is None or not data.width.any() else "left"
        self.records_only = records_only(data)
        self.sampling_units = sampling_units(data)

    def parts(self, size: int, linked_size: int, nodes: int | None = None) -> Iterator[Part]:
        """Return terms, and the histories and clusters that a frailty links."""
        return life_parts(self.data, self.design.spec, self.design.values, size, linked_size)

    def points(self) -> Points:
        """Return the people, or the clusters."""
        data = self.data
        name = data.sources.get("cluster", data.sources.get("id"))
        labels = data.table.frame.index if name is None else _labels(data, name)
        kind = "person" if data.cluster is None else "cluster"
        return Points.of(kind, labels.to_flat_index(), data.units, data.weight)

    def outcome(self) -> Outcome:
        """Return the age at which each person's observation ended."""
        return life_outcome(self.data, self.design.spec, self.design.values)

    def _defining_arrays(self) -> dict[str, Any]:
        """Return the ages, deaths, weights and units."""
        data = self.data
        entered = (
            "they are conditioned on survival to different ages. Give both the same entry=; "
            "without it everyone enters at the model's origin, so the origins must then agree."
        )
        grouped = (
            "their rows are grouped differently by id= or cluster=, so they predict different "
            "things. Give both the same; a model with frailty=None can take cluster= too."
        )
        return {
            f"the ages at exit differ, {OR_REORDERED}": data.exit + self._entered(),
            f"the deaths differ, {OR_REORDERED}": data.died,
            entered: data.entries(self.design.spec.origin) + self._entered(),
            f"they are conditioned on different windows, deaths_until=. {SAME_DATA}": (
                np.inf if data.until is None else data.until + self._entered()
            ),
            f"death_within= differs. {SAME_DATA}": 0 if data.width is None else data.width,
            f"the weights differ. {SAME_DATA}": data.weight,
            grouped: data.units,
        }

    def _entered(self) -> np.ndarray | float:
        """Return what converts the model's time scale to age, so that scales compare."""
        return self.data.entry_ages() if self.data.from_entry else 0.0

    def default_edges(self, deaths: float) -> np.ndarray:
        """Return round ages: the more deaths, the more bands."""
        span = self.design.spec.span
        count = np.clip(np.sqrt(deaths) * 0.7, 4, 40)
        return round_edges(self.data, span.youngest, span.oldest, count)

    def finest_edges(self) -> np.ndarray:
        """Return single years of age, or less for short lives and for the year after birth."""
        span = self.design.spec.span
        count = max(span.oldest - span.youngest, _FEWEST_BANDS)
        edges = round_edges(self.data, span.youngest, span.oldest, count)
        exact = self.closed == "right"
        if not exact:
            return edges
        edges = np.insert(edges, 1, _INFANCY) if list(edges[:2]) == [0, 1] else edges
        while _falls_within(self.data, *edges[:2]):  # as after an operation
            edges = np.insert(edges, 1, edges[:2].mean())
        return edges

    def coarse_edges(self) -> np.ndarray:
        """Return round ages, and the first birthday where people are seen from birth."""
        span = self.design.spec.span
        edges = round_edges(self.data, span.youngest, span.oldest, _COARSE)
        edges[0] = max(edges[0], span.origin, np.floor(span.youngest))  # a warning may name it
        return np.insert(edges, 1, 1.0) if edges[0] == 0 and edges[1] > 1 else edges

    def by_year(self) -> Iterator[Episodes]:
        return cut_by_year(self.data, self.design.spec.origin)

    def episodes(self, edges: np.ndarray) -> Iterator[Episodes]:
        return cut(self.data, self.design.spec.origin, edges)

    def expectation(self, episodes: Episodes, adjust: Adjustment | None = None) -> Expectation:
        """Prepare to integrate each person's own hazard over their episodes."""
        return expectation(self.design, self.data, episodes, adjust)

    def splits_deaths(self, edges: np.ndarray) -> bool:
        """Say whether an edge falls inside a death's interval."""
        return splits_deaths(self.data, edges)

    def variance(
        self, episodes: Episodes, expected: np.ndarray, coefficients: Coefficients
    ) -> np.ndarray | None:
        """Allow for a survey's weights."""
        return None if self.data.survey is None else expected * self.data.weight[episodes.row]


def sampling_units(data: Lifetimes) -> SamplingUnits | None:
    """Return a survey's sampling units or the clusters, or None if people are independent."""
    if data.survey is not None:
        stratum = data.survey.stratum
        return SamplingUnits(data.survey.unit, stratum, np.ones(len(stratum)))
    if data.cluster is None:
        return None
    copies = np.ones(data.cluster.max() + 1)
    copies[data.cluster] = data.weight
    return SamplingUnits(data.cluster, np.zeros(len(copies), dtype=int), copies)


def _falls_within(data: Lifetimes, start: float, end: float) -> bool:
    """Say whether the first half of a band has more of its deaths than chance allows."""
    ages = data.exit[data.died & (data.exit <= end)]
    early = np.count_nonzero(ages <= (start + end) / 2)
    return end - start > _SHORTEST_BAND and 2 * early - len(ages) > 3 * np.sqrt(len(ages))
