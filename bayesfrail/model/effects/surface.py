"""The term ``walk(period)`` in the shape: each age's own pace of improvement.

The log hazard at age a in year t gains::

    s(a, t) = Σ basis[a, k]·wₖ(t)

The basis makes neighbouring ages change alike. Each weight wₖ is the sum of a trend whose pace
returns to 0, lasting steps, and shocks that last a year. Every year's s has a mean of 0 over the
ages at death, since the walk of the level holds that. With ``by=``, each group has a smooth
deviation at every age, which stays bounded.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesfrail.errors import DataError, require
from bayesfrail.formulas.columns import Encoder
from bayesfrail.formulas.parser import Formula, Special
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.lexis import AnnualCurves
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.terms import SHAPE, WalkOfShape
from bayesfrail.model.dynamics import AGE_WALK, Process, age_deviation
from bayesfrail.model.effects.base import Inputs, SpecialTerm
from bayesfrail.model.effects.random_walks import (
    FEWEST_YEARS,
    Contrasts,
    GroupDeviations,
    RandomWalkTerm,
    SharedWalk,
    calendar_years,
)
from bayesfrail.model.smoothing import Basis, Held, surface_basis
from bayesfrail.numerics.namespace import Array

_MOST_COMPONENTS, _MOST_OF_A_GROUP = 40, 8


class _OverAge(RandomWalkTerm):
    """A walk of the weights on a `basis`, which is by whole ages from the origin."""

    basis: Basis

    may_be_in = (SHAPE,)
    of_shape = True
    term = WalkOfShape

    @property
    def components(self) -> int:
        return len(self.basis[0])

    def _copies(self, process: Process) -> int:
        return min(self.components, process.components or self.components)

    def validate(self) -> None:
        sound = len(set(map(len, self.basis))) == 1 and 1 <= self.components <= _MOST_COMPONENTS
        require(sound and np.isfinite(self.basis).all(), "the basis of a shape's walk is unsound")
        super().validate()

    def series(self, coefficients: Array, inputs: Inputs) -> tuple[Any, Array]:
        weights, block = super().series(coefficients, inputs)
        layout = weights.years, weights.early, self.series_count
        return AnnualCurves(weights.values, *layout, np.array(self.basis)), block


@dataclass(frozen=True)
class Surface(_OverAge, SharedWalk):
    """The changes by age that everyone shares."""

    basis: Basis

    kind = "surface"
    keywords = ()  # walk() asks for it, in the shape's formula

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, encoder: Encoder) -> Self:
        """Make it over the years of the data, with no basis yet."""
        years = calendar_years(term, encoder)
        return cls(f"{parameter.name}_walk", parameter, *years, AGE_WALK, FEWEST_YEARS, ())

    def deviations(self, term: Special, encoder: Encoder, formula: Formula) -> SpecialTerm:
        return SurfaceDeviations.of(self, term, encoder, formula, age_deviation, ())

    def with_basis(self, knots: Sequence[float], span: Span, held: Callable[[set], Held]) -> Self:
        if not held({self.stands_for}).constant:
            raise DataError(
                f"walk({PERIOD}) in shape= says how each age departs from the walk of the level, "
                f"and level= has none. Add walk({PERIOD}) there too."
            )
        most = min(_MOST_COMPONENTS, len(knots) - 2)
        return replace(self, basis=surface_basis(span, most, constant=False))


@dataclass(frozen=True)
class SurfaceDeviations(_OverAge, Contrasts, GroupDeviations):
    """Each group's deviation from those changes."""

    basis: Basis

    kind = "surface departures"

    def with_basis(self, knots: Sequence[float], span: Span, held: Callable[[set], Held]) -> Self:
        most = min(_MOST_OF_A_GROUP, len(knots) // 2 + 1)
        constant = not held({self.stands_for}).constant
        return replace(self, basis=surface_basis(span, most, constant=constant))
