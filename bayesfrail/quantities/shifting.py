"""Average over many people's covariates without going through them in every draw.

A profile's level is its mean over the draws, which has a place on a Chebyshev grid, plus a small
shift. So the nodes' weights are a polynomial in the draw, as `likelihood.anchored` derives.
"""

from dataclasses import dataclass

import numpy as np

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.likelihood.anchored.anchor import Anchor, slots_beside_level
from bayesfrail.numerics import chebyshev
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.powers import Power
from bayesfrail.structure.draws import count_draws, mean_of
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec

_FEWEST_DRAWS = 200
_FEWEST_PROFILES = 1000
_FEWEST_ALIKE = 60  # profiles that share a grid
_LARGEST_SHIFT = 0.2  # as an SD over the draws; a profile with more stays as it is
_WIDEST = 4.0  # from the typical level to each end of the grid
_MOST_ENTRIES = 10**6  # in a power above the second


@dataclass(frozen=True)
class ShiftingMix:
    """Nodes for each pattern of the other slots, and then the profiles that stay as they are.

    Attributes
    ----------
    offset, apart
        The nodes' levels are those of their ``values``, plus offset + apart·coefficients.
    constant, linear, powers
        The nodes' weights, and the sums that give their change with δ.
    """

    anchor: Anchor
    values: np.ndarray
    offset: np.ndarray
    apart: np.ndarray
    constant: np.ndarray
    linear: np.ndarray
    powers: list[tuple[Power, np.ndarray]]

    def at(self, coefficients: Coefficients) -> tuple[np.ndarray, np.ndarray]:
        """Give what to add to the level of each row of `values`, and its weight, by draw."""
        distance = self.anchor.distance(NUMPY, coefficients)
        change = distance @ self.linear.T
        for power, sums in self.powers:
            change += power.at_many(sums, distance)
        level = self.offset + coefficients[LEVEL.name] @ self.apart.T
        kept = ((0, 0), (0, len(self.values) - len(self.offset)))
        return np.pad(level, kept), self.constant + np.pad(change, kept)

    def hardest(self, coefficients: Coefficients, count: int) -> np.ndarray:
        """Give the numbers of so many draws, whose shifts are the largest."""
        distance = np.linalg.norm(self.anchor.distance(NUMPY, coefficients), axis=1)
        return np.argsort(distance)[-count:]


@np.errstate(all="ignore")
def shifting_mix(
    spec: Spec, coefficients: Coefficients, values: np.ndarray, shares: np.ndarray, work: float
) -> ShiftingMix | None:
    """Give it, unless it would save little. A higher power may take ``work`` multiplications."""
    few = count_draws(coefficients) < _FEWEST_DRAWS or len(values) < _FEWEST_PROFILES
    if few or len(spec.submodels) > 1:  # each of which has a level of its own
        return None
    if not spec.fixed[0].slots or not np.ptp(coefficients[LEVEL.name], axis=0).all():
        return None
    anchor = Anchor.of(spec, mean_of(coefficients), coefficients)
    appended = range(sum(factor.width for factor in spec.factors), values.shape[1])
    example, pattern = distinct_rows(values[:, [*slots_beside_level(spec), *appended]])
    if len(example) * _FEWEST_ALIKE > len(values):
        return None
    design = anchor.design(values)
    means = np.array([np.bincount(pattern, column) for column in design.T]).T
    means = means / np.bincount(pattern)[:, None]
    z = anchor.shifts(design, means, pattern)
    level = anchor.levels(design, values)
    variance = np.einsum("ij,ij->j", z, z)
    inside = (variance < _LARGEST_SHIFT**2) & (np.abs(level - level @ shares) < _WIDEST)
    if inside.mean() < 0.5:
        return None

    ends = level[inside].min() - 0.25, level[inside].max() + 0.25
    order = 10 + int(2 * (ends[1] - ends[0]))
    room = int(min(_MOST_ENTRIES / len(example), work / len(values)) / order)
    powers = [Power.of(degree, anchor.width, 0, room) for degree in (2, 3, 4)]
    powers = [p for p in powers if p.degree == 2 or len(p.left) * len(p.right) <= room]
    weights = np.where(inside, shares, 0)
    z[:, ~inside] = 0
    points = chebyshev.unit_interval(np.clip(level, *ends), *ends)
    constant, linear, *higher = (
        _on_nodes(sums, degree, ends)
        for degree, sums in enumerate(_moments(pattern, points, weights, z, order, powers))
    )

    rows = values[example].repeat(order, axis=0)
    apart = means.repeat(order, axis=0) - anchor.design(rows)
    nodes = np.tile(chebyshev.from_unit_interval(chebyshev.nodes([order])[:, 0], *ends), len(means))
    return ShiftingMix(
        anchor,
        np.vstack([rows, values[~inside]]),
        nodes - anchor.levels(means.repeat(order, axis=0), rows),
        apart,
        np.append(constant, shares[~inside]),
        linear,
        list(zip(powers, higher, strict=True)),
    )


def _moments(
    pattern: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    z: np.ndarray,
    order: int,
    powers: list[Power],
) -> list[np.ndarray]:
    """Sum each power of z, from the 0th, by pattern and Chebyshev polynomial."""
    shapes = [(), (len(z),), *((len(power.left), len(power.right)) for power in powers)]
    found = [np.zeros((pattern.max() + 1, order, *shape)) for shape in shapes]
    for number, chosen, (polynomials,) in chebyshev.blocks(pattern, points[:, None], [order]):
        f, some = weights[chosen] * polynomials, z[:, chosen]
        parts = [f.sum(axis=1), f @ some.T, *(power.sums(f, some) for power in powers)]
        for total, part in zip(found, parts, strict=True):
            total[number] += part
    return found


def _on_nodes(moments: np.ndarray, degree: int, ends: tuple[float, float]) -> np.ndarray:
    """Turn moments into the weights that sum a function's derivative from its values at nodes."""
    order = moments.shape[1]
    series = chebyshev.series(np.eye(order), [order], degree) * (2 / np.ptp(ends)) ** degree
    return (series @ moments.reshape(len(moments), order, -1)).reshape(-1, *moments.shape[2:])
