"""A model as some people see it, for predictions: those who enter at one age, or one profile."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayesfrail.hazards.entered import Entered
from bayesfrail.hazards.parameter import Span
from bayesfrail.hazards.walked import by_draw
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.structure.draws import count_draws
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec


@dataclass(frozen=True, kw_only=True)
class Entering(Spec):
    """A model of the time since entry, on the scale of age. Its origin is the age at entry."""

    whole: Spec

    @classmethod
    def at(cls, spec: Spec, age: float) -> "Entering":
        """Give it for those who enter at an age."""
        span = Span(*(age + time for time in spec.span))
        moved = replace(spec, hazard=Entered.of(spec.hazard), span=span)
        return cls(**moved.parts(), whole=spec)

    def as_period_table(self) -> Spec:
        """Give that of the whole model, for the same people."""
        return Entering.at(self.whole.as_period_table(), self.origin)

    def each_cause(self, coefficients: Coefficients) -> list[Coefficients]:
        """Ask the whole model."""
        return self.whole.each_cause(coefficients)

    def of_all_causes(self, each: Sequence[Coefficients]) -> dict[str, Array]:
        """Ask the whole model."""
        return self.whole.of_all_causes(each)

    def parameters(
        self, xp: Namespace, coefficients: Coefficients, values: np.ndarray
    ) -> dict[str, Array]:
        """Give the whole model's, with this origin."""
        return self.whole.parameters(xp, coefficients, values) | {"origin": self.origin}

    def prepared(
        self, xp: Namespace, coefficients: Coefficients, values: np.ndarray
    ) -> dict[str, Array]:
        """Give the whole model's, with this origin."""
        return self.whole.prepared(xp, coefficients, values) | {"origin": self.origin}


@dataclass(frozen=True, kw_only=True)
class AtProfile(Spec):
    """A model without covariates: what the `whole` one says of one row of `slots`."""

    whole: Spec
    slots: np.ndarray = field(compare=False)

    @classmethod
    def of(cls, spec: Spec, slots: np.ndarray) -> "AtProfile":
        """Give it for these slots."""
        return cls(spec.hazard, spec.span, patients=spec.patients, whole=spec, slots=slots)

    def parameters(
        self, xp: Namespace, coefficients: Coefficients, values: np.ndarray
    ) -> dict[str, Array]:
        """Give those of its own slots, whatever the values."""
        p = self.whole.parameters(xp, coefficients, self.slots)
        return by_draw(p, count_draws(coefficients))

    prepared = parameters
