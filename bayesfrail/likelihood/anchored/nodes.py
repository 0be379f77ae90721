"""The few terms that stand for many rows, with weights that are a polynomial in δ."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.likelihood.anchored.anchor import Anchor, added_level, barrier
from bayesfrail.likelihood.terms import Terms
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
from bayesfrail.numerics.powers import Monomials, Power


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
