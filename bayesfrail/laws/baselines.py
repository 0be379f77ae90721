"""Baseline hazards: how one person's risk of death changes with age."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, NamedTuple

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.laws.namespace import Array, Namespace, Parameters
from bayesfrail.laws.priors import Prior
from bayesfrail.laws.special import exprel


def _trend_rule() -> tuple[np.ndarray, np.ndarray]:
    # Gauss-Legendre in u, with s/x = 3u² − 2u³, which crowds the nodes towards both ends:
    # a Weibull H is singular at one, and a DeMoivre H nearly so at the other.
    u, weights = np.polynomial.legendre.leggauss(24)
    u = (u + 1) / 2
    return u * u * (3 - 2 * u), 3 * weights * u * (1 - u)


_TREND_RULE = _trend_rule()


class Span(NamedTuple):
    """Where the data lie, as ages in years."""

    origin: float
    youngest: float
    central: float
    oldest: float


class Baseline(ABC):
    """The hazard h(x) of a person of frailty 1, at x = age − origin.

    A new baseline is a frozen dataclass with `log_hazard` and `cumulative_hazard`. Both take the
    namespace ``xp`` to compute with and the mapping ``p``, which holds ``"level"`` (log a),
    ``"slope"`` (b), ``"origin"`` and each name in `extras`. The other methods have defaults.
    """

    has_slope: ClassVar[bool] = True
    overflows: ClassVar[bool] = False  # whether H can pass the largest float at a human age
    exponential: ClassVar[bool] = False  # whether a trend in calendar time just adds to the slope

    @abstractmethod
    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log h(x)."""

    @abstractmethod
    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give H(x), the integral of h from 0 to x."""

    def log1p_cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log(1 + H(x)). A baseline that `overflows` computes it without H."""
        return xp.log1p(self.cumulative_hazard(xp, x, p))

    def cumulative_with_trend(self, xp: Namespace, x: Array, p: Parameters, trend: Array) -> Array:
        """Give the integral of h(s)·e^(trend·s) from 0 to x, by parts and by quadrature."""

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
        """Give default priors for ``central_slope``, ``slope_effects`` and each of `extras`."""
        return {
            # Adult human slopes lie near 0.1; the heavy tails let other data overrule that.
            "central_slope": Prior("StudentT", nu=4, mu=0.09, sigma=0.05),
            "slope_effects": Prior("Normal", mu=0, sigma=0.02),
        }

    def log_rise(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give the rise of log h from log a to its value at x, which moves the level to age x."""
        return self.log_hazard(xp, x, {**p, "level": 0.0})

    def limit(self, p: Parameters) -> Array:
        """Give the x that nobody outlives."""
        return np.inf

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Give the x at which the hazard jumps. Interpolation and integration split there."""
        return ()

    def to_clock(self, x: np.ndarray, span: Span) -> np.ndarray:
        """Change to a rising time scale on which the law is smooth, for interpolation."""
        return x

    def from_clock(self, u: np.ndarray, span: Span) -> np.ndarray:
        """Undo `to_clock`."""
        return u

    def objection(self, p: Parameters) -> str | None:
        """Say why some of these NumPy parameters do not make a law, if that is so."""
        return None

    def objection_to_ages(self, span: Span) -> str | None:
        """Say why it cannot be fitted to data of these ages, if that is so."""
        return None


@dataclass(frozen=True)
class Gompertz(Baseline):
    """The hazard that rises exponentially with age.

    With x = age − origin::

        h(x) = a·e^(bx)        H(x) = (a/b)·(e^(bx) − 1)

    Any b is allowed. Where b < 0 some people never die, and life expectancy is infinite.
    """

    exponential: ClassVar[bool] = True

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log a + bx."""
        return p["level"] + p["slope"] * x

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give (a/b)·(e^(bx) − 1), which is ax at b = 0."""
        return xp.exp(p["level"]) * x * exprel(xp, p["slope"] * x)


@dataclass(frozen=True)
class DeMoivre(Baseline):
    """The modified DeMoivre hazard of Kohler and Kohler (2000), which is infinite at omega.

    With x = age − origin and w = omega − origin::

        h(x) = a·(1 − x/w)^(−bw)        H(x) = aw/(bw − 1)·((1 − x/w)^(1 − bw) − 1)

    It needs b > 1/w for everyone to die before omega, and tends to `Gompertz` as omega grows.

    Parameters
    ----------
    omega : float or None, default 122.45
        The age that nobody reaches. The default is the longest life on record. None estimates it.
    """

    omega: float | None = 122.45

    def __post_init__(self) -> None:
        if self.omega is not None and not (
            isinstance(self.omega, Real) and 0 < self.omega < np.inf
        ):
            raise DataError(
                f"omega must be a positive, finite age in years, not {self.omega!r}. "
                "Use None to estimate it, or Gompertz() for no limit."
            )

    @property
    def extras(self) -> tuple[str, ...]:
        """Omega, where it is estimated."""
        return ("omega",) if self.omega is None else ()

    def priors(self, span: Span) -> dict[str, Prior]:
        """Give an estimated omega a prior that starts at the oldest age in the data."""
        priors = super().priors(span)
        if self.omega is None:
            priors["omega"] = Prior(
                "TruncatedNormal", mu=120, sigma=20, lower=span.oldest, upper=span.oldest + 150
            )
        return priors

    def limit(self, p: Parameters) -> Array:
        """Give w = omega − origin."""
        return (p["omega"] if self.omega is None else self.omega) - p["origin"]

    def _stretched(self, xp: Namespace, x: Array, w: Array) -> Array:
        # On the time scale u = −w·log(1 − x/w) the law is a Gompertz: h = a·e^(bu).
        return -w * xp.log1p(-x / w)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log a − bw·log(1 − x/w)."""
        return Gompertz().log_hazard(xp, self._stretched(xp, x, self.limit(p)), p)

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give aw/(bw − 1)·((1 − x/w)^(1 − bw) − 1), which stays exact as bw tends to 1."""
        w = self.limit(p)
        flatter = {**p, "slope": p["slope"] - 1 / w}
        return Gompertz().cumulative_hazard(xp, self._stretched(xp, x, w), flatter)

    def _pole(self, span: Span) -> float:
        # An estimated omega may come close to the oldest age.
        return (span.oldest + 1 if self.omega is None else self.omega) - span.origin

    def to_clock(self, x: np.ndarray, span: Span) -> np.ndarray:
        """Give −log(1 − x/w), which moves the singularity at omega to infinity."""
        return -np.log1p(-x / self._pole(span))

    def from_clock(self, u: np.ndarray, span: Span) -> np.ndarray:
        """Give w·(1 − e^(−u))."""
        return -self._pole(span) * np.expm1(-u)

    def objection(self, p: Parameters) -> str | None:
        """Object to an omega before the origin, and to b ≤ 1/w."""
        if np.any(self.limit(p) <= 0):
            return "DeMoivre needs omega to be after the origin"
        if np.any(p["slope"] * self.limit(p) <= 1):
            return (
                "DeMoivre needs a slope above 1/(omega − origin), "
                "or some people are still alive at omega"
            )
        return None


@dataclass(frozen=True)
class VaupelYashin(Baseline):
    """The hazard that, under gamma frailty of variance 1, gives a Gompertz population.

    With x = age − origin and G(x) = (a/b)·(e^(bx) − 1), the `Gompertz` cumulative hazard::

        h(x) = a·e^(bx)·e^G(x)        H(x) = e^G(x) − 1

    Each person ages much faster than the population seems to.
    """

    overflows: ClassVar[bool] = True
    exponential: ClassVar[bool] = True

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log a + bx + G(x)."""
        return Gompertz().log_hazard(xp, x, p) + self.log1p_cumulative_hazard(xp, x, p)

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give e^G(x) − 1, which overflows where G passes 709."""
        return xp.expm1(self.log1p_cumulative_hazard(xp, x, p))

    def log1p_cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give G(x)."""
        return Gompertz().cumulative_hazard(xp, x, p)

    def log_rise(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give bx. The rest of the rise depends on the level, so it cannot serve to move it."""
        return p["slope"] * x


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
        # Time since a diagnosis gives shapes near 1, and adult age since birth shapes near 9.
        return {
            "central_slope": Prior("LogNormal", mu=1.1, sigma=0.8),
            "slope_effects": Prior("Normal", mu=0, sigma=1),
        }

    def _log_age(self, xp: Namespace, x: Array) -> Array:
        # Finite at x = 0, so that the gradient is; callers put in their own limit there.
        return xp.log(xp.where(x > 0, x, 1.0))

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log a + log b + (b − 1)·log x, which is infinite at x = 0 unless b = 1."""
        b = p["slope"]
        at_origin = xp.where(b > 1, -np.inf, xp.where(b < 1, np.inf, 0.0))
        return p["level"] + xp.log(b) + xp.where(x > 0, (b - 1) * self._log_age(xp, x), at_origin)

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give a·x^b."""
        return xp.where(x > 0, xp.exp(p["level"] + p["slope"] * self._log_age(xp, x)), 0.0)

    def to_clock(self, x: np.ndarray, span: Span) -> np.ndarray:
        """Give log x, which moves the singularity at the origin to −infinity."""
        return np.log(x)

    def from_clock(self, u: np.ndarray, span: Span) -> np.ndarray:
        """Give e^u."""
        return np.exp(u)

    def objection(self, p: Parameters) -> str | None:
        """Object to b ≤ 0."""
        if np.any(p["slope"] <= 0):
            return "Weibull needs a positive slope, which is its shape"
        return None
