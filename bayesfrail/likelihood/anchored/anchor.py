"""The anchor of an expansion, and the few nodes that stand for many rows near it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesfrail.formulas.columns import matrix
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.likelihood.compression import Grid
from bayesfrail.likelihood.terms import Terms
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
from bayesfrail.numerics.optimise import matrix_power
from bayesfrail.numerics.powers import Monomials, Power

_BARRIER = 12.0  # typical distances from the anchor


class Resolution(NamedTuple):
    """How closely an expansion follows the likelihood.

    Attributes
    ----------
    spread
        The draws over which it must hold are so many times as wide as the posterior.
    residual
        The error that the basis functions may leave in a typical draw, if the rows' errors add up.
    functions
        How many basis functions each power of s keeps, from the second power up.
    entries
        The most coefficients of the third power, and of the fourth. Each keeps at least the
        anchor's.
    allowance
        By how much the variance of a row's s may exceed that of typical rows.
    """

    spread: float
    residual: float
    functions: tuple[int, ...]
    entries: int
    allowance: float
    grid: Grid = Grid(16, 6)


@dataclass(frozen=True)
class Anchor:
    """Coefficients at a mode, and the scale on which those of the level's columns vary around it.

    With β the level's coefficients but for the intercept, β = β at the anchor + root·δ, and δ has
    uncorrelated elements of unit variance.
    """

    spec: Spec
    centre: Coefficients
    root: np.ndarray

    @classmethod
    def of(cls, spec: Spec, centre: Coefficients, draws: Coefficients) -> "Anchor":
        """Return the anchor at the draw ``centre``, scaled by the covariance of many ``draws``."""
        apart = (draws[LEVEL.name] - centre[LEVEL.name])[:, 1:]
        scale = np.sqrt(np.mean(apart**2, axis=0))
        correlation = (apart / scale).T @ (apart / scale) / len(apart)
        # The symmetric root leaves each element of δ as close to one covariate as can be.
        root = scale[:, None] * matrix_power(correlation, 0.5, floor=1e-14)
        return cls(spec, centre, root)

    @property
    def width(self) -> int:
        """The number of elements of δ."""
        return len(self.root)

    def distance(self, xp: Namespace, coefficients: Coefficients) -> Array:
        """Return δ."""
        apart = coefficients[LEVEL.name] - self.centre[LEVEL.name][0]
        return xp.matvec(np.pad(np.linalg.inv(self.root), ((0, 0), (1, 0))), apart)

    def design(self, values: np.ndarray) -> np.ndarray:
        """Return the level's plain columns for these rows of encoded columns."""
        return matrix(self.spec.fixed[0].columns, values)

    def shifts(self, design: np.ndarray, means: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Return z, with a column for each row of the design, from the means of each group."""
        centres = means.T[1:] if len(means) == 1 else means.T[1:].take(group, axis=1)
        return self.root.T @ (design.T[1:] - centres)

    def levels(self, design: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return η for each row."""
        plain = self.centre[LEVEL.name] @ design.T
        return (plain + added_level(NUMPY, self.spec, self.centre, values))[0]


def barrier(xp: Namespace, distances: Array, count: int) -> Array:
    """Return a penalty that is negligible within the posterior, and steep far outside it.

    Far from the anchor an expansion may rise without bound. Each of the ``count`` distances is
    about 1 in a typical draw.
    """
    return (xp.sum(distances * distances) / (_BARRIER**2 * count)) ** 8


def added_level(xp: Namespace, spec: Spec, coefficients: Coefficients, values: np.ndarray) -> Array:
    """Return what the level's special terms add to it, such as each row's group effects."""
    effects = spec.predictors[0].special_terms
    return sum(e.on_rows(xp, coefficients[e.name], e.inputs(values)) for e in effects)


def columns_beside_level(spec: Spec, *, looked_up: bool = False) -> list[int]:
    """Return the encoded columns that act other than through the level's fixed effects.

    Leave out those that only known rates read, if the rates were ``looked_up`` already.
    """
    level, *others = spec.predictors
    encoded_columns = {
        column for effect in level.special_terms for column in effect.encoded_columns
    }
    encoded_columns |= {column for predictor in others for column in predictor.encoded_columns}
    derived = (x for x in spec.derived if not (looked_up and x.precomputed))
    return sorted(encoded_columns.union(*(x.encoded_columns for x in derived)))


@dataclass(frozen=True)
class Nodes:
    """Terms whose level follows the mean row of their group, at a constant distance from it."""

    terms: Terms
    group: np.ndarray
    means: np.ndarray  # of the level's plain columns, by group
    offset: np.ndarray

    @classmethod
    def at(
        cls, anchor: Anchor, terms: Terms, level: np.ndarray, group: np.ndarray, means: np.ndarray
    ) -> "Nodes":
        """Return the nodes that have these levels at the anchor."""
        unmoved = cls(terms, group, means, np.zeros(len(terms)))
        return replace(unmoved, offset=level - unmoved._level(NUMPY, anchor.spec, anchor.centre)[0])

    def _level(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        plain = xp.take(xp.matvec(self.means, coefficients[LEVEL.name]), self.group)
        return self.offset + plain + added_level(xp, spec, coefficients, self.terms.values)

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Return each term."""
        mortality = spec.mortality(xp, coefficients, self.terms.values)
        return self.terms.given(mortality.assign({LEVEL.name: self._level(xp, spec, coefficients)}))


@dataclass(frozen=True)
class Expanded:
    """The log-likelihood of many rows, from the change in their nodes' terms since the anchor.

    Attributes
    ----------
    at_anchor, typical
        The nodes' terms, and by how much they change in a typical draw.
    total, weights
        The log-likelihood at the anchor and each node's weight, each followed by its slopes in δ.
    powers, squares
        The sums that go with the groups' average weights on the basis functions, and with each
        group's own.
    to_weights
        Gives a group's weights on the basis functions from the change in its nodes.
    share
        Of each node's group in the average.
    """

    anchor: Anchor
    nodes: Nodes
    at_anchor: np.ndarray
    typical: np.ndarray
    total: np.ndarray
    weights: np.ndarray
    powers: list[tuple[Power, np.ndarray]]
    squares: np.ndarray
    to_weights: np.ndarray
    share: np.ndarray

    @property
    def row(self) -> np.ndarray:
        """−1 for each node."""
        return self.nodes.terms.row

    @property
    def values(self) -> np.ndarray:
        """The nodes' encoded columns."""
        return self.nodes.terms.values

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Return each node's part, with an equal share of what the anchor's own terms add."""
        change = self.nodes.evaluate(xp, spec, coefficients) - self.at_anchor
        total = self.total[0] - barrier(xp, change * (1 / self.typical), len(self.row))
        if not self.anchor.width:
            return self.weights[:, 0] * change + total / len(self.row)
        distance = self.anchor.distance(xp, coefficients)
        weights = self.weights[:, 0] + xp.matvec(self.weights[:, 1:], distance)
        total = total + xp.matvec(self.total[None, 1:], distance)
        total = total - barrier(xp, distance, self.anchor.width)

        count = len(self.to_weights)
        position = np.arange(len(self.row)) % count
        mean = xp.segment_sum(self.share * change, position, count)
        on_functions = (
            xp.matvec(np.pad(self.to_weights, ((1, 0), (0, 0))), mean) + np.eye(1, count + 1)[0]
        )
        for power, sums in self.powers:
            each = power.evaluate(xp, sums, distance)
            total = total + xp.sum(each * xp.take(on_functions, np.arange(len(sums))))
        if self.squares.size:
            apart = change - xp.take(mean, position)
            total = total + xp.sum(apart * self._second_weights(xp, distance))
        return weights * change + total / len(self.row)

    def _second_weights(self, xp: Namespace, distance: Array) -> Array:
        """Return each node's weight from the second power in its own group."""
        pairs = Monomials.of(self.anchor.width, 2)
        by_function = self.squares[..., *pairs.factors].swapaxes(0, 1) * pairs.count / 2
        return sum(
            xp.take(xp.matvec(sums, pairs.at(xp, distance)), self.nodes.group)
            * np.tile(row, len(sums))
            for sums, row in zip(by_function, self.to_weights, strict=False)
        )
