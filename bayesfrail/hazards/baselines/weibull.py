"""The baseline that is a power of age."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import Array, Namespace, Parameters

# Time since a diagnosis gives shapes near 1, and adult age since birth shapes near 9.
SHAPE_PRIOR = Prior("LogNormal", mu=1.1, sigma=0.8)


@dataclass(frozen=True)
class Weibull(Baseline):
    """The hazard that is a power of age.

    With x = age − origin, and the slope b > 0 as the shape::

        h(x) = a·b·x^(b − 1)        H(x) = a·x^b

    The hazard falls with age where b < 1, and is constant where b = 1. Unlike a Gompertz law, a
    Weibull law changes with the choice of origin.
    """

    def priors(self, span: Span) -> dict[str, Prior]:
        """Give the shape a prior with 95% between 0.6 and 14."""
        return {"central_slope": SHAPE_PRIOR, "slope_effects": Prior("Normal", mu=0, sigma=1)}

    def declare(self) -> tuple[Parameter, ...]:
        """Return the level, and a slope whose effects have no unit."""
        level, slope, *extras = super().declare()
        assert slope.covariates is not None
        return (level, replace(slope, covariates=slope.covariates._replace(unit="")), *extras)

    def _log_age(self, xp: Namespace, x: Array) -> Array:
        # Finite at x = 0, so that the gradient is; callers put in their own limit there.
        return xp.log(xp.where(x > 0, x, 1.0))

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log a + log b + (b − 1)·log x, which is infinite at x = 0 unless b = 1."""
        b = p["slope"]
        at_origin = xp.where(b > 1, -np.inf, xp.where(b < 1, np.inf, 0.0))
        return p["level"] + xp.log(b) + xp.where(x > 0, (b - 1) * self._log_age(xp, x), at_origin)

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return a·x^b."""
        return xp.where(x > 0, xp.exp(p["level"] + p["slope"] * self._log_age(xp, x)), 0.0)

    def to_clock(self, x: np.ndarray, span: Span) -> np.ndarray:
        """Return log x, which moves the singularity at the origin to −infinity."""
        return np.log(x)

    def from_clock(self, u: np.ndarray, span: Span) -> np.ndarray:
        """Return e^u."""
        return np.exp(u)

    def objection(self, p: Parameters) -> str | None:
        """Object to b ≤ 0."""
        if np.any(p["slope"] <= 0):
            return "Weibull needs a positive slope, which is its shape"
        return None
