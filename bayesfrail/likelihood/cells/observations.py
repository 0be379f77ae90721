"""Deaths and exposures as observations, and as a random variable."""

from collections.abc import Collection, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesfrail.data.counts import OVERDISPERSION, Counts
from bayesfrail.errors import DataError
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.likelihood.bands import TOUCHING, Episodes, inside, overlaps, round_step
from bayesfrail.likelihood.cells.parts import cell_parts
from bayesfrail.likelihood.cells.terms import Suppressed, joint_log_probability, mean_in_range
from bayesfrail.likelihood.observations import (
    OR_REORDERED,
    Adjustment,
    Expectation,
    Observations,
    Outcome,
    Points,
    deaths_by_transition,
)
from bayesfrail.likelihood.terms import Part
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients, Inputs
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace


class CellOutcome(Outcome):
    """Poisson or negative binomial deaths, in cells that all have exposure.

    With causes of death, the value has a column for each. A suppressed count stands at the middle
    of its range.
    """

    name = "counts"
    like_value = ("deaths",)

    def __init__(self, cells: Counts, spec: Spec, values: np.ndarray) -> None:
        self.hazard = spec.hazard
        deaths = deaths_by_transition(cells, spec.hazard, np.arange(len(cells)))
        self.data = {"deaths": self._as_value(deaths), "exposure": cells.exposure}
        self._whole = list(cell_parts(cells, spec, values, np.inf))  # one part, or none
        self.values = self._whole[0].values if self._whole else values
        self._shape = deaths.shape
        self._suppressed = Suppressed.among(cells, spec, np.arange(len(cells)))
        self._range = cells.suppressed

    @classmethod
    def unobserved(cls, cells: Counts, spec: Spec, values: np.ndarray) -> Self:
        """Return the outcome of cells whose deaths are to be predicted, whatever they hold."""
        return cls(cells.without_deaths(spec.hazard.causes), spec, values)

    def _as_value(self, by_transition: np.ndarray) -> np.ndarray:
        return by_transition if self.hazard.causes else by_transition[..., 0]

    def second_dimension(self, taken: Collection[Any]) -> str:
        return CAUSE

    def _log_means(self, mortality: Mortality, data: Inputs) -> list[Array]:
        log_rates = [0.0] * self._shape[1]
        for cells in self._whole:
            log_rates = cells.log_rates(mortality)
        return [mortality.xp.log(data["exposure"]) + log_rate for log_rate in log_rates]

    def means(self, mortality: Mortality, data: Inputs) -> np.ndarray:
        """Return the expected deaths, with the causes on a last axis."""
        with np.errstate(all="ignore"):
            return np.exp(np.stack(self._log_means(mortality, data), axis=-1))

    def random_means(
        self, mortality: Mortality, data: Inputs, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return `means` for ``count`` draws, each with its own gamma noise of overdispersion."""
        means = np.broadcast_to(self.means(mortality, data), (count, *self._shape))
        if OVERDISPERSION.name not in mortality.p:
            return means
        phi = np.maximum(mortality.p[OVERDISPERSION.name] ** 2, 1e-30)[..., None]
        return means * rng.gamma(1 / phi, phi, means.shape)

    def observed(self, xp: Namespace, data: Inputs) -> Array:
        """Return the deaths."""
        return data["deaths"]

    def log_density(self, value: Array, mortality: Mortality, data: Inputs) -> Array:
        """Return each cell's log-probability."""
        deaths = [value[:, k] for k in range(len(self.hazard.causes))] or [value]
        overdispersion = mortality.p.get(OVERDISPERSION.name)
        log_means = self._log_means(mortality, data)
        return joint_log_probability(
            mortality.xp, deaths, log_means, overdispersion, self._suppressed
        )

    def completed(self, mortality: Mortality) -> np.ndarray:
        """Return (transitions, cells) deaths, with each suppressed count at its expectation."""
        deaths = self.data["deaths"].reshape(self._shape).T.copy()
        assert self._suppressed is not None
        overdispersion = mortality.p.get(OVERDISPERSION.name)
        log_means = self._log_means(mortality, self.data)
        for k, marked in enumerate(self._suppressed.marked.T):
            by_draw = mean_in_range(
                self._suppressed.within, log_means[k][:, marked], overdispersion
            )
            deaths[k, marked] = by_draw.mean(axis=0)
        return deaths

    def for_checks(self, value: np.ndarray) -> tuple[str | None, np.ndarray]:
        """Flatten the causes, so that each cell's come one after another."""
        if not self.hazard.causes:
            return None, value
        return f"cell_and_{CAUSE}", value.reshape(*value.shape[:-2], -1)

    def draw(
        self, mortality: Mortality, data: Inputs, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the deaths, at the same exposures."""
        mean = self.random_means(mortality, data, count, rng)
        # Wild draws from a prior can give a mean that the generator does not take.
        usable = mean < 1e15
        drawn = np.where(usable, rng.poisson(np.where(usable, mean, 0)), np.round(mean))
        if self._range:
            drawn = np.where(self._range.holds(drawn), self._range.middle, drawn)
        return self._as_value(drawn)


_MOST_COARSE = 24
_ROUNDED = 0.5  # of a width; a shorter gap between cells comes from rounding their ages


class CellObservations(Observations):
    """Cells, each of which is independent of the others."""

    cost = 12
    errs_in_the_tails = False
    section_scale = 16  # as a section's size counts the nodes of its integrals, which need little

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        assert isinstance(design.data, Counts)
        self.data = design.data

    def parts(self, size: int, linked_size: int, nodes: int | None = None) -> Iterator[Part]:
        return cell_parts(self.data, self.design.spec, self.design.values, linked_size, nodes)

    def points(self) -> Points:
        """Return the cells that have exposure."""
        data = self.data
        labels = data.table.frame.index.to_flat_index()
        return Points.of("cell", labels, np.arange(len(data)), (data.exposure > 0).astype(float))

    def outcome(self) -> Outcome:
        """Return each cell's deaths."""
        return self._outcome(np.flatnonzero(self.data.exposure > 0))

    def _outcome(self, rows: np.ndarray) -> CellOutcome:
        return CellOutcome(self.data.extract(rows), self.design.spec, self.design.values[rows])

    def _defining_arrays(self) -> dict[str, Any]:
        """Return the ages, deaths, exposures and widths."""
        data = self.data
        arrays = {
            "ages": data.age,
            "deaths": data.deaths,
            "suppressed counts": np.array([data.withheld]),
            "exposures": data.exposure,
            "widths": data.width,
        }
        return {f"the {name} differ, {OR_REORDERED}": array for name, array in arrays.items()}

    def default_edges(self, deaths: float) -> np.ndarray:
        """Return the cells' own edges."""
        return cell_edges(self.data)

    def finest_edges(self) -> np.ndarray:
        """Return the cells' own edges, with a band for any gap that has no exposure."""
        data = self.data
        start, end = (x[data.exposure > 0] for x in (data.age, data.age + data.width))
        edges = cell_edges(data)
        ends = np.unique(end[~inside(end, start, end) & (end < edges[-1])])
        room = edges[np.searchsorted(edges, ends - TOUCHING)] - ends
        return np.union1d(edges, ends[room > _ROUNDED * data.width.min()])

    def coarse_edges(self) -> np.ndarray:
        """Merge the cells into round bands, except for infancy and an open group."""
        edges = cell_edges(self.data)
        if len(edges) <= _MOST_COARSE:
            return edges
        closed = edges[edges < np.inf]
        step = round_step(np.ptp(closed), _MOST_COARSE)
        kept = closed[np.diff(np.floor(closed / step + TOUCHING), prepend=-1) > 0]
        infancy = closed[:2] if closed[0] == 0 else np.empty(0)
        return np.union1d(kept, [*infancy, closed[-1], edges[-1]])

    def by_year(self) -> Iterator[Episodes]:
        """Yield the cells, each in the year of its middle."""
        data = self.data
        for episodes in self.episodes(np.array([0, np.inf])):
            middle = (data.year + data.year_width / 2)[episodes.row]
            yield episodes._replace(band=np.floor(middle - TOUCHING).astype(int))

    def episodes(self, edges: np.ndarray) -> Iterator[Episodes]:
        """Yield the cells, which cannot be cut."""
        data = self.data
        rows = np.flatnonzero(data.exposure > 0)
        start = data.age[rows]
        end = (data.age + data.width)[rows]
        if (split := edges[inside(edges, start, end) & (edges < np.inf)]).size:
            raise DataError(
                f"Age {split[0]:g} lies inside a cell of the counts, which cannot be split. Use "
                "ages at which cells start; the edge after an open last group is np.inf."
            )
        row, band, low, high = overlaps(rows, start, end, edges)
        no = np.zeros(len(row), dtype=bool)
        yield Episodes(row, band, low, high, data.deaths[row], data.exposure[row], no)

    def expectation(self, episodes: Episodes, adjust: Adjustment | None = None) -> Expectation:
        """Prepare to multiply each cell's rate by its exposure."""
        outcome = self._outcome(episodes.row)

        def compute(coefficients: Coefficients, by_transition: bool) -> np.ndarray:
            of_transitions = self._means(outcome, coefficients, adjust)
            total = of_transitions.sum(axis=0, keepdims=True)
            return np.concatenate([total, of_transitions]) if by_transition else total

        return Expectation(compute, len(episodes.row))

    def _means(
        self, outcome: CellOutcome, coefficients: Coefficients, adjust: Adjustment | None = None
    ) -> np.ndarray:
        """Return the expected deaths by cause, draw and cell."""
        mortality = self.design.spec.mortality(NUMPY, coefficients, outcome.values)
        means = outcome.means(adjust(mortality) if adjust else mortality, outcome.data)
        return np.moveaxis(means, -1, 0)

    def completed_deaths(self, episodes: Episodes, coefficients: Coefficients) -> np.ndarray | None:
        """Give each suppressed count its expectation within its range."""
        if Suppressed.among(self.data, self.design.spec, episodes.row) is None:
            return None
        outcome = self._outcome(episodes.row)
        deaths = outcome.completed(self.design.spec.mortality(NUMPY, coefficients, outcome.values))
        return np.vstack([deaths.sum(axis=0), deaths])

    def variance(
        self, episodes: Episodes, expected: np.ndarray, coefficients: Coefficients
    ) -> np.ndarray | None:
        """Allow for overdispersion."""
        if OVERDISPERSION not in self.design.spec.declared:
            return None
        squares = expected**2
        if self.design.spec.hazard.causes:  # each of which has noise of its own
            of_causes = self._means(self._outcome(episodes.row), coefficients)[:, 0] ** 2
            squares = np.vstack([of_causes.sum(axis=0), of_causes])[: len(expected)]
        return expected + coefficients[OVERDISPERSION.name].item() ** 2 * squares

    def typical_age(self, age: np.ndarray, bands: pd.IntervalIndex, rate: np.ndarray) -> np.ndarray:
        """Put an open group's mean age about 1/rate beyond its start."""
        beyond = bands.left + np.minimum(1 / rate, 10)
        return np.where(np.isinf(bands.right), np.maximum(age, beyond), age)


def cell_edges(data: Counts) -> np.ndarray:
    """Return the finest bands that split no cell."""
    start, end = (x[data.exposure > 0] for x in (data.age, data.age + data.width))
    edges = np.unique(np.append(start, end.max()))
    return edges[~inside(edges, start, end)]
