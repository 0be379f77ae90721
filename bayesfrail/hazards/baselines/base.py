"""What every baseline hazard provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from bayesfrail.hazards.parameter import Covariates, Parameter, Span
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import Array, Namespace, Parameters


def _trend_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes, as shares of x, and the weights of the quadrature under a trend."""
    # Gauss-Legendre in u, with s/x = 3u² − 2u³, which crowds the nodes towards both ends:
    # a Weibull H is singular at one, and a DeMoivre H nearly so at the other.
    u, weights = np.polynomial.legendre.leggauss(24)
    u = (u + 1) / 2
    return u * u * (3 - 2 * u), 3 * weights * u * (1 - u)


_TREND_RULE = _trend_rule()


LEVEL = Parameter(
    "level",
    "log hazard at age {central:.1f}, for frailty 1 and average covariates",
    Prior("Normal", mu=-4, sigma=2.5),
    symbol="log hazard",
    start=np.log,
    covariates=Covariates("log a", Prior("Normal", mu=0, sigma=1), "log hazard ratio", 0.5),
)
SLOPE = Parameter(
    "slope",
    "b, for average covariates",
    # Adult human slopes lie near 0.1; the heavy tails let other data overrule that.
    Prior("StudentT", nu=4, mu=0.09, sigma=0.05),
    symbol="b",
    covariates=Covariates("b", Prior("Normal", mu=0, sigma=0.02), "per year"),
)
# Declared for any baseline with an extra of this name. Its prior must start at the oldest age.
OMEGA = Parameter(
    "omega",
    "the age that nobody reaches",
    past_oldest=True,
    diagnostic="An estimated omega follows the oldest age in the data, {oldest:g}, and describes "
    "how the hazard bends. It is not evidence of a limit to the lifespan.",
)


class Baseline(ABC):
    """The hazard h(x) of a person of frailty 1, at x = age − origin.

    A new baseline is a frozen dataclass with `log_hazard` and `cumulative_hazard`. Both take the
    namespace ``xp`` to compute with and the mapping ``p``, which holds ``"level"`` (log a),
    ``"slope"`` (b), ``"origin"`` and each name in `extras`. The other methods have defaults.
    """

    has_slope: ClassVar[bool] = True
    overflows: ClassVar[bool] = False  # whether H can pass the largest float at a human age
    exponential: ClassVar[bool] = False  # whether a trend in calendar time just adds to the slope
    proportional: ClassVar[bool] = True  # whether a multiplies all of h

    @abstractmethod
    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log h(x)."""

    @abstractmethod
    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return H(x), the integral of h from 0 to x."""

    def log1p_cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log(1 + H(x)). A baseline that `overflows` computes it without H."""
        return xp.log1p(self.cumulative_hazard(xp, x, p))

    def cumulative_with_trend(self, xp: Namespace, x: Array, p: Parameters, trend: Array) -> Array:
        """Return the integral of h(s)·e^(trend·s) from 0 to x, by parts and by quadrature."""

        def weighted(s: Array) -> Array:
            return xp.exp(trend * s) * self.cumulative_hazard(xp, s, p)

        end = weighted(x)
        area = xp.sum_over(lambda node, weight: weight * weighted(node * x), *_TREND_RULE)
        return xp.where(end < 1e300, end - trend * x * area, np.inf)

    @property
    def extras(self) -> tuple[str, ...]:
        """The names of parameters beyond level and slope. Everyone shares their values."""
        return ()

    def priors(self, span: Span) -> dict[str, Prior]:
        """Return default priors for ``central_slope``, ``slope_effects`` and each of `extras`."""
        return SLOPE.default_priors()

    def declare(self) -> tuple[Parameter, ...]:
        """Return its parameters. A subclass changes them through `has_slope` and `extras`."""
        extras = (OMEGA if name == OMEGA.name else Parameter(name) for name in self.extras)
        return (LEVEL, SLOPE, *extras) if self.has_slope else (LEVEL, *extras)

    def log_rise(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log h(x) − log a, by which the level's prior is moved from the origin to x."""
        return self.log_hazard(xp, x, {**p, "level": 0.0})

    def limit(self, p: Parameters) -> Array:
        """Return the x that nobody outlives."""
        return np.inf

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Return the x at which the hazard jumps. Interpolation and integration split there."""
        return ()

    def to_clock(self, x: np.ndarray, span: Span) -> np.ndarray:
        """Transform x to a rising scale on which the law is smooth, for interpolation."""
        return x

    def from_clock(self, u: np.ndarray, span: Span) -> np.ndarray:
        """Undo `to_clock`."""
        return u

    def contains(self, other: "Baseline") -> bool:
        """Say whether another baseline is this one, perhaps with some parameters fixed."""
        return other == self

    def objection(self, p: Parameters) -> str | None:
        """Return why some of these NumPy parameters make no valid law, or None."""
        return None

    def objection_to_ages(self, span: Span) -> str | None:
        """Return why it cannot be fitted to data of these ages, or None."""
        return None


def singular_at_origin(baseline: Baseline, origin: float) -> bool:
    """Say whether a baseline has a singularity at the origin, as a Weibull one does."""
    with np.errstate(divide="ignore"):
        return bool(np.isinf(baseline.to_clock(np.zeros(1), Span(*[origin] * 4))).any())


def bends_by_itself(baseline: Baseline) -> bool:
    """Say whether a baseline overflows, or has an estimated omega."""
    return baseline.overflows or OMEGA.name in baseline.extras


def cannot_be_tabulated(baseline: Baseline) -> bool:
    """Say whether one table of H cannot serve every level, as a shape and a random walk need."""
    return bends_by_itself(baseline) or not baseline.proportional
