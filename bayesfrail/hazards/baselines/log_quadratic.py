"""The baseline whose log is a parabola in age."""

from dataclasses import dataclass

from bayesfrail.hazards.baselines.base import LEVEL, SLOPE, Baseline
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.short_lives import pace_of
from bayesfrail.hazards.tabulated import TabulatedBaseline
from bayesfrail.numerics.namespace import Array, Namespace, Parameters

_CURVATURE = Parameter(
    "curvature",
    "c, the coefficient of x² in the log hazard",
    note="Here b is the slope at the origin; x years later it is b + 2·curvature·x.",
    note_with_frailty="The curvature and frailty both bend the hazard, so only effects that fade "
    "with age, or relatives, tell them apart. The usual form of this law has frailty=None.",
)


@dataclass(frozen=True)
class LogQuadratic(TabulatedBaseline):
    """The hazard whose log is a parabola, which lets ageing slow down or speed up.

    With x = age − origin, and c the parameter ``curvature``::

        log h(x) = log a + bx + cx²

    Where c < 0 the hazard peaks at x = −b/(2c), and then falls. Past age 130 its log goes on in a
    straight line that does not fall, so that everybody dies.
    """

    @property
    def extras(self) -> tuple[str, ...]:
        """The curvature."""
        return (_CURVATURE.name,)

    @property
    def knot_ages(self) -> tuple[float, ...]:
        """Ages that keep the quadrature's panels short enough for lives of weeks."""
        return tuple(2.0**power for power in range(-6, 3))

    def declare(self) -> tuple[Parameter, ...]:
        """Return the level, the slope at the origin and the curvature."""
        return (LEVEL, SLOPE, _CURVATURE)

    def priors(self, span: Span) -> dict[str, Prior]:
        """Add a prior under which the slope may change by about 0.1 in 25 years."""
        scale = float(f"{0.002 * pace_of(span) ** 2:.2g}")
        return super().priors(span) | {_CURVATURE.name: Prior("Normal", mu=0, sigma=scale)}

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log a + bx + cx²."""
        return p["level"] + (p["slope"] + p[_CURVATURE.name] * x) * x

    def contains(self, other: Baseline) -> bool:
        """Include the Gompertz law, which has c = 0."""
        return other in (self, Gompertz())
