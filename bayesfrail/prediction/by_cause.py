"""Split deaths, lost years and a gap between the causes of death.

All are integrals of each cause's density of deaths fₖ. The adaptive integrator takes them by
Gauss's rule, on panels that are halved until Σ∫fₖ agrees with the fall in survival. That fall is
known exactly, so the parts are then scaled to add up to it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesfrail.errors import DataError, listed
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.inversion import HORIZON
from bayesfrail.prediction.contrasts import gap_by_age
from bayesfrail.prediction.integration import PanelEstimate, adaptive_panels
from bayesfrail.prediction.population import Population

_RULE = gauss(4)
_TOLERANCE = 3e-6  # on the share that dies in a panel, most of which the scaling removes
_FAR = 150.0  # an age past which tables of rates only go on roughly, so panels just grow
_FEW_LEFT = 0.1  # of those who started a panel
_NEGLIGIBLE_SHARE = 1e-6  # the share alive below which a steep fall does not matter
_NOBODY = 1e-10
_FIRST_PANEL, _SHORTEST = 4.0, 1e-9  # years


class _Stretch(NamedTuple):
    """One population's survival and deaths in one panel, given survival to the panel's start.

    Attributes
    ----------
    reaching, surviving
        By draw: the share that lives to the panel's start, and that of those who live to its end.
    alive, dying
        At the nodes: by node and draw, and by cause too.
    """

    reaching: np.ndarray
    surviving: np.ndarray
    alive: np.ndarray
    dying: np.ndarray


class _Panel(NamedTuple):
    """An interval of age, with each population's `_Stretch` over it."""

    start: float
    end: float
    stretches: list[_Stretch]

    @property
    def ages(self) -> np.ndarray:
        return self.start + (self.end - self.start) * _RULE.nodes

    def integral(self, at_nodes: np.ndarray) -> np.ndarray:
        return (self.end - self.start) * np.tensordot(_RULE.weights, at_nodes, 1)

    def error(self) -> float:
        """Return the largest error in the share that dies, among populations with survivors."""
        most = np.max([stretch.reaching for stretch in self.stretches], axis=0)
        errors = (
            np.abs(self.integral(stretch.dying).sum(axis=-1) - (1 - stretch.surviving))
            * np.where(stretch.reaching > _NOBODY, most, 0)
            for stretch in self.stretches
        )
        return max(float(np.nan_to_num(error).max()) for error in errors)

    def is_steep(self) -> bool:
        """Say whether survival falls so far that life expectancy at the nodes loses its digits."""
        return any(
            np.any((stretch.reaching > _NEGLIGIBLE_SHARE) & (stretch.surviving < _FEW_LEFT))
            for stretch in self.stretches
        )

    def deaths(self, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the first population's deaths by draw and cause, each weighted by its node."""
        stretch = self.stretches[0]
        scale = (
            stretch.reaching * (1 - stretch.surviving) / self.integral(stretch.dying).sum(axis=-1)
        )
        weighted = self.integral(np.reshape(weights, (-1, 1, 1)) * stretch.dying)
        return np.nan_to_num(scale[:, None] * weighted, posinf=0)


def _stretch(people: Population, start: float, end: float, labels: Sequence[Any]) -> _Stretch:
    if set(people.parts) != set(labels):
        raise DataError(
            f"The two sides have different causes: {listed(labels)}, and "
            f"{listed(people.parts) or 'none'}. Give both the same."
        )
    there = people.at(start)
    ages = start + (end - start) * _RULE.nodes
    alive, dying = map(np.array, zip(*map(there.densities, ages), strict=True))
    dying = dying[..., [people.parts.index(label) for label in labels]]
    amounts = (people.survival(start), there.survival(end), alive, dying)
    return _Stretch(*(np.nan_to_num(amount, posinf=0) for amount in amounts))


def _panels(
    populations: Sequence[Population], edges: np.ndarray, labels: Sequence[Any]
) -> Iterator[_Panel]:
    """Cover the ages up to the last of some edges, or until nobody is left.

    All draws share their panels, so the integrator sees one curve, whose integrand is a vector.
    """

    def estimate(rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> PanelEstimate[_Panel]:
        start, end = low.item(), high.item()
        panel = _Panel(start, end, [_stretch(people, start, end, labels) for people in populations])
        error = panel.error() if start < _FAR else 0.0
        steep = len(populations) > 1 and start < _FAR and panel.is_steep()
        accurate = not (steep or error > _TOLERANCE) or end - start <= _SHORTEST * (1 + start)
        finished = max((x.reaching * x.surviving).max() for x in panel.stretches) < _NOBODY
        growth = (2 if start < _FAR else 1.25) if error < _TOLERANCE / 50 else 1
        return PanelEstimate(panel, np.array([accurate]), np.array([finished]), np.array([growth]))

    first = np.array([populations[0].age], dtype=float)
    last = np.minimum(edges.max(), first + HORIZON)
    jumps = (np.append(people.cuts, people.limit.min()) for people in populations)
    breaks = np.concatenate([edges, *jumps])[None]
    rounds = adaptive_panels(estimate, first, last, breaks, np.array([_FIRST_PANEL]))
    return (panel.value for _, panel in rounds if panel.accurate.item())


def cumulative_incidence(people: Population, ends: np.ndarray, labels: Sequence[Any]) -> np.ndarray:
    """Return the share that has died by each of some ages, with the causes on a last axis."""
    incidence = np.zeros((len(people), ends.size, len(labels)))
    for panel in _panels([people], ends.ravel(), labels):
        incidence[:, ends.ravel() >= panel.end] += panel.deaths()[:, None]
    return incidence.reshape(len(people), *ends.shape, -1)


def years_lost(people: Population, labels: Sequence[Any]) -> np.ndarray:
    """Return the years before `max_age` that each cause takes."""
    lost = np.zeros((len(people), len(labels)))
    for panel in _panels([people], np.array([people.max_age]), labels):
        lost += panel.deaths(people.max_age - panel.ages)
    total = np.maximum(people.max_age - people.age - people.years_lived(), 0)
    return lost * np.nan_to_num(total / lost.sum(axis=1), posinf=0)[:, None]


def gap_by_cause(
    first: Population, second: Population, starts: np.ndarray, labels: Sequence[Any]
) -> np.ndarray:
    """Return Pollard's parts of the gap in life expectancy, by draw, band of age and cause."""
    panels = list(_panels([first, second], np.append(starts, first.max_age), labels))
    parts = np.zeros((len(first), len(starts), len(labels)))
    deaths = np.full(parts.shape, 1e-300)
    ahead = [_left_after(people, panels[-1].end) for people in (first, second) if panels]
    for panel in reversed(panels):
        rates, left, alive = [], [], []
        for side, stretch in enumerate(panel.stretches):
            rates.append(np.nan_to_num(stretch.dying / stretch.alive[..., None], posinf=0))
            alive.append(stretch.reaching * stretch.alive)
            ahead[side] = panel.integral(stretch.alive) + stretch.surviving * ahead[side]
            lived = (panel.end - panel.start) * _RULE.integrals @ stretch.alive
            # Where a side is all but gone, its panels are too long for that, and life is 1/μ.
            brief = np.minimum(1 / rates[-1].sum(axis=-1), _FAR)
            resolved = (stretch.reaching > _NOBODY) & (stretch.alive > _FEW_LEFT)
            years = np.where(resolved, (ahead[side] - lived) / stretch.alive, brief)
            left.append(np.nan_to_num(years, posinf=0, neginf=0))
        weight = (alive[0] * left[1] + alive[1] * left[0]) / 2
        band = np.searchsorted(starts, panel.start, "right") - 1
        if panel.start < _FAR:
            parts[:, band] += panel.integral((rates[1] - rates[0]) * weight[..., None])
        deaths[:, band] += np.abs(panel.deaths())
    rest = gap_by_age(first, second, starts) - parts.sum(axis=-1)
    return parts + rest[..., None] * deaths / deaths.sum(axis=-1, keepdims=True)


def _left_after(people: Population, age: float) -> np.ndarray:
    """Return the life expectancy of the few who reach an age."""
    if age >= people.max_age:
        return np.zeros(len(people))
    survivors = replace(people, age=age)
    return np.nan_to_num(survivors.years_lived(), posinf=0)
