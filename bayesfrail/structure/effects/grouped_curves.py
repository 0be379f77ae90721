"""A partially pooled curve over age for each group, as ``(1 | area)`` in the shape's formula.

With z standard normal, a group's curve at the knots is::

    f = basis·(scale·z)
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesfrail.data.table import Label
from bayesfrail.errors import DataError, require
from bayesfrail.formulas.columns import Learner
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.parser import Special
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
from bayesfrail.structure.effects.base import Added, Coefficients, Inputs, Reported, Scaling
from bayesfrail.structure.effects.curves import PENALISED, SCALE
from bayesfrail.structure.effects.grouped import Grouped, group_dimension, grouped_name, new_effect
from bayesfrail.structure.smoothing import Basis, validate_basis
from bayesfrail.structure.unknowns import STANDARD, Free, Pool, PriorBook, Unknown


@dataclass(frozen=True)
class GroupedCurves(Added):
    """Its coefficients are a list, with a vector over the groups for each column of the basis."""

    factor: Factor
    basis: Basis

    kind = "grouped curves"
    keywords = ()  # the bar asks for it, in the shape's formula

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, learner: Learner) -> Self:
        """Make it from ``(1 | by)``, with no basis yet: that depends on the other formulas."""
        if term.keyword not in Grouped.keywords or term.terms != ((),):
            raise DataError(
                "Beside plain terms, shape= takes only terms such as (1 | area). For a curve for "
                "each sex in each area, add (1 | area:sex)."
            )
        factor = learner.factor(term.by, grouping=True)
        return cls(grouped_name(parameter, factor), parameter, factor, ())

    def validate(self) -> None:
        require(self.factor.grouping, f"{self.factor.name!r} does not define groups")
        validate_basis(self.basis, self.parameter)

    def objection_to_maximum(self) -> str:
        """Object: the curves are penalised."""
        return PENALISED

    @property
    def _width(self) -> int:
        return len(self.basis[0])

    @property
    def pool(self) -> Pool:
        """All of its unknowns."""
        return Pool((f"{self.name}_z",), f"{self.name}_sd", groups=self.factor, width=self._width)

    def unknowns(self, priors: PriorBook) -> list[Unknown]:
        """Give the scale, and the weights of one group after another."""
        meaning = "typical distance of a group's curve from the common one, in log hazard"
        size = len(self.factor.levels or ()) * self._width
        return [
            priors.unknown(self.pool.scale, meaning, default=SCALE, lowest=0),
            Unknown(self.pool.vectors[0], STANDARD, size),
        ]

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Give scale·z."""
        weights = free[self.pool.scale] * free[self.pool.vectors[0]]
        firsts = np.arange(len(self.factor.levels or ())) * self._width
        return [xp.take(weights, firsts + j) for j in range(self._width)]

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Give the scale, and each group's weights."""
        coords: dict[str, list] = {
            group_dimension(self.factor): list(self.factor.levels or ()),
            f"{self.name}_component": list(range(1, self._width + 1)),
        }
        return {
            self.pool.scale: Reported(free[self.pool.scale], {}),
            self.name: Reported(coefficients, coords, by_group=True),
        }

    def read(self, reported: np.ndarray) -> Array:
        """Give a list over the columns of the basis."""
        return list(np.moveaxis(reported, -1, 0))

    @property
    def slots(self) -> set[int]:
        """The slot of its factor."""
        return {self.factor.slot}

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Give each row's group."""
        return {f"{self.name}_index": values[:, self.factor.slot].astype(np.intp)}

    def on_rows(self, xp: Namespace, coefficients: Array, inputs: Inputs) -> Array:
        """Give a list over the knots, of the curve of each row's group."""
        index = inputs[f"{self.name}_index"]
        positions, weights = xp.flatten([xp.take(column, index) for column in coefficients])
        curves = xp.combine(np.array(self.basis), weights)
        return [xp.take(curves, positions * len(self.basis) + j) for j in range(len(self.basis))]

    def with_new_levels(
        self, factor: Factor, labels: list[Label], coefficients: Array, free: Free, scaling: Scaling
    ) -> Array:
        """Draw the curves of new groups."""
        if factor != self.factor:
            return coefficients
        (loadings,) = self.pool.loadings(NUMPY, free)
        return [
            np.hstack([known, *(new_effect(loadings, f"{label} {j}", free) for label in labels)])
            for j, known in enumerate(coefficients)
        ]
