"""The baseline whose log is a natural cubic spline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesfrail.errors import listed
from bayesfrail.hazards.baselines.base import LEVEL, Baseline
from bayesfrail.hazards.parameter import Elements, Parameter, Span, rising_ages
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.tabulated import TabulatedBaseline
from bayesfrail.hazards.terms import MOST_KNOTS
from bayesfrail.numerics.namespace import Array, Namespace, Parameters
from bayesfrail.numerics.splines import natural_weights

_VALUES = Parameter("spline", symbol="log hazard")


@dataclass(frozen=True)
class Spline(TabulatedBaseline):
    """A hazard whose log is a natural cubic spline in age, with no penalty.

    With s cubic between the knots, straight beyond the outer two, and 0 at the first::

        log h = log a + s(age)

    So the level is the log hazard at the first knot, and the parameter ``spline`` holds the rise
    from there to each later knot. `Model.mle` can estimate it, which it cannot do for ``shape=``.

    Parameters
    ----------
    knots : sequence of float
        Two or more rising ages in years, the boundary knots included. Put them where the deaths
        are: five or six at quantiles of the age at death suit adults.
    """

    knots: Sequence[float]
    has_slope = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", rising_ages("knots", self.knots, 2, MOST_KNOTS))

    @property
    def knot_ages(self) -> tuple[float, ...]:
        """The knots."""
        return tuple(self.knots)

    @property
    def extras(self) -> tuple[str, ...]:
        """The spline's values."""
        return (_VALUES.name,)

    def priors(self, span: Span) -> dict[str, Prior]:
        """Return priors for a line, and wide ones for the inner knots' distances from it."""
        return {
            "spline_slope": super().priors(span)["central_slope"],
            "spline_bends": Prior("Normal", mu=0, sigma=5),
        }

    def declare(self) -> tuple[Parameter, ...]:
        """Return the level, and the spline's values as a vector over the later knots."""
        first, *later = self.knots
        values = replace(
            _VALUES,
            meaning=f"the rise in log hazard from the first knot to the {len(later)} others",
            elements=Elements("knot", tuple(later), self._basis, shrunk=False),
            note=f"Here a is the hazard at the first knot, age {first:g}, and spline the rise of "
            "its log from there.",
        )
        return (LEVEL, values)

    def _basis(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        """Return the line through the outer knots, and a column that moves each inner one."""
        later = np.array(self.knots[1:])
        return (later - self.knots[0])[:, None], np.eye(len(later))[:, :-1]

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log a + s(age)."""
        weights = natural_weights(xp, self.knots, p["origin"] + x)[1:]
        rises = (weight * p[_VALUES.element_name(j)] for j, weight in enumerate(weights))
        return p["level"] + sum(rises)

    def contains(self, other: Baseline) -> bool:
        """Include the splines that have only some of its knots."""
        return isinstance(other, Spline) and set(other.knots) <= set(self.knots)

    def objection_to_ages(self, span: Span) -> str | None:
        """Object to inner knots that lie outside the data."""
        outside = [age for age in self.knots[1:-1] if not span.youngest < age < span.oldest]
        if not outside:
            return None
        return (
            f"The knots {listed(outside)} are not inside the ages in the data, {span.youngest:g} "
            f"to {span.oldest:g}. Only the first and the last may lie outside; give ages in years."
        )
