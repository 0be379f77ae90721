"""The baseline that is infinite at an age that nobody reaches."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.hazards.baselines.base import OMEGA, Baseline
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.parameter import Span
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import Array, Namespace, Parameters


def human_omega(oldest: float) -> Prior:
    """Return the default prior of omega, for data in which this is the oldest age."""
    return Prior("TruncatedNormal", mu=120, sigma=20, lower=oldest, upper=oldest + 150)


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
        return (OMEGA.name,) if self.omega is None else ()

    def priors(self, span: Span) -> dict[str, Prior]:
        """Add the prior of an estimated omega, which starts at the oldest age in the data."""
        priors = super().priors(span)
        if self.omega is None:
            priors["omega"] = human_omega(span.oldest)
        return priors

    def limit(self, p: Parameters) -> Array:
        """Return w = omega − origin."""
        return (p["omega"] if self.omega is None else self.omega) - p["origin"]

    def _gompertz_time(self, xp: Namespace, x: Array, w: Array) -> Array:
        # On the time scale u = −w·log(1 − x/w) the law is a Gompertz: h = a·e^(bu).
        return -w * xp.log1p(-x / w)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log a − bw·log(1 − x/w)."""
        return Gompertz().log_hazard(xp, self._gompertz_time(xp, x, self.limit(p)), p)

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return aw/(bw − 1)·((1 − x/w)^(1 − bw) − 1), which stays exact as bw tends to 1."""
        w = self.limit(p)
        flatter = {**p, "slope": p["slope"] - 1 / w}
        return Gompertz().cumulative_hazard(xp, self._gompertz_time(xp, x, w), flatter)

    def _pole(self, span: Span) -> float:
        # An estimated omega may come close to the oldest age.
        return (span.oldest + 1 if self.omega is None else self.omega) - span.origin

    def to_clock(self, x: np.ndarray, span: Span) -> np.ndarray:
        """Return −log(1 − x/w), which moves the singularity at omega to infinity."""
        return -np.log1p(-x / self._pole(span))

    def from_clock(self, u: np.ndarray, span: Span) -> np.ndarray:
        """Return w·(1 − e^(−u))."""
        return -self._pole(span) * np.expm1(-u)

    def contains(self, other: Baseline) -> bool:
        """Include every fixed omega, if this one is estimated."""
        return other == self or (self.omega is None and type(other) is type(self))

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
