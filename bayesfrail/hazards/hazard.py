"""A baseline and a frailty together: the hazard and survival that the data see."""

from dataclasses import dataclass

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters
from bayesfrail.numerics.special import logaddexp

_FAR = 230.0  # the log of an H beyond which frailties work from log H


@dataclass(frozen=True)
class Hazard:
    """The hazard c + Z·h(x), with Z integrated out unless it is given.

    Beside the baseline's own parameters, ``p`` holds ``"variance"`` where there is frailty. It may
    hold ``"makeham"``, the constant c; ``"trend"``, which multiplies h(x) by e^(trend·x); and
    ``"frailty"``, a value of Z that describes one person in place of the population.
    """

    baseline: Baseline
    frailty: Frailty | None

    def __post_init__(self) -> None:
        if not isinstance(self.baseline, Baseline):
            raise DataError(
                f"baseline must be an object such as bf.Gompertz(), not {self.baseline!r}. "
                "Mind the parentheses."
            )
        if not isinstance(self.frailty, Frailty | None):
            raise DataError(
                f"frailty must be None or an object such as bf.Gamma(), not {self.frailty!r}. "
                "Mind the parentheses."
            )

    def _absorbed(self, p: Parameters) -> Parameters:
        """Fold the trend into the slope, where the baseline allows that."""
        if "trend" not in p or not self.baseline.exponential:
            return p
        return {k: v for k, v in p.items() if k != "trend"} | {"slope": p["slope"] + p["trend"]}

    def cumulative_baseline(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give H(x), the integral of the part of the hazard that frailty multiplies."""
        p = self._absorbed(p)
        if "trend" in p:
            return self.baseline.cumulative_with_trend(xp, x, p, p["trend"])
        return self.baseline.cumulative_hazard(xp, x, p)

    def log_baseline(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log h(x), for the part of the hazard that frailty multiplies."""
        p = self._absorbed(p)
        log_hazard = self.baseline.log_hazard(xp, x, p)
        return log_hazard + p["trend"] * x if "trend" in p else log_hazard

    def _selection(self, xp: Namespace, x: Array, p: Parameters, H: Array, mean: bool) -> Array:
        """Give log E[e^(−ZH)], or with ``mean`` log E[Z | alive]."""
        frailty, v = self.frailty, p["variance"]
        assert frailty is not None

        def near(H: Array) -> Array:
            return frailty.log_tilted_moment(xp, H, v, 1) if mean else frailty.log_laplace(xp, H, v)

        if H is not None or not self.baseline.overflows:
            return near(self.cumulative_baseline(xp, x, p) if H is None else H)
        log_H = self.baseline.log1p_cumulative_hazard(xp, x, self._absorbed(p))
        far = log_H > _FAR
        tail = frailty.far_tail(xp, xp.where(far, log_H, _FAR), v)[mean]
        return xp.where(far, tail, near(xp.expm1(xp.where(far, _FAR, log_H))))

    def log_survival(self, xp: Namespace, x: Array, p: Parameters, H: Array = None) -> Array:
        """Give log S(x) = log L(H(x)) − cx. Pass ``H`` where earlier spells have added to it."""
        if self.frailty is None or "frailty" in p:
            H = self.cumulative_baseline(xp, x, p) if H is None else H
            log_survival = -H * p.get("frailty", 1.0)
        else:
            log_survival = self._selection(xp, x, p, H, mean=False)
        return log_survival - p["makeham"] * x if "makeham" in p else log_survival

    def log_mean_frailty(self, xp: Namespace, x: Array, p: Parameters, H: Array = None) -> Array:
        """Give log E[Z | alive at x]."""
        if "frailty" in p:
            return xp.log(p["frailty"])
        return 0.0 if self.frailty is None else self._selection(xp, x, p, H, mean=True)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters, H: Array = None) -> Array:
        """Give log(c + h(x)·E[Z | alive at x]). ``H`` is as in `log_survival`."""
        log_hazard = self.log_baseline(xp, x, p) + self.log_mean_frailty(xp, x, p, H)
        return logaddexp(xp, log_hazard, xp.log(p["makeham"])) if "makeham" in p else log_hazard

    def before_limit(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give x, or just short of the baseline's limit if that comes first."""
        limit = self.baseline.limit(p)
        if isinstance(limit, float) and limit == np.inf:
            return x
        return -xp.maximum(-x, -(1 - 1e-12) * limit)

    def log_survival_anywhere(self, x: Array, p: Parameters) -> np.ndarray:
        """Give log S(x) in NumPy, with −inf past the baseline's limit and where H overflows."""
        with np.errstate(all="ignore"):
            if self.baseline.overflows:
                log_survival = self.log_survival(NUMPY, x, p)
                return np.where(np.isnan(log_survival), -np.inf, log_survival)
            limit, reach = self.baseline.limit(p), x
            if "trend" in p and not self.baseline.exponential and np.all(limit == np.inf):
                # Under a falling trend H stops growing, and its quadrature fails far beyond that.
                reach = np.minimum(x, np.where(p["trend"] < 0, -50 / p["trend"], np.inf))
            H = self.cumulative_baseline(NUMPY, reach, p)
            gone = (x >= limit) | (H > 1e300)
            beyond: Array = -np.inf
            if self.baseline.exponential and self.frailty and "frailty" not in p and gone.any():
                # Where the variance is large, many outlive the overflow of H, which is h/b there.
                log_H = self.log_baseline(NUMPY, x, p) - np.log(self._absorbed(p)["slope"])
                beyond = self.frailty.far_tail(NUMPY, log_H, p["variance"])[0]
                beyond = np.where(beyond < 0, beyond - p.get("makeham", 0) * x, -np.inf)
            return np.where(gone, beyond, self.log_survival(NUMPY, x, p, H))

    def inaccuracy(self, p: Parameters) -> str | None:
        """Say if some variance is larger than the frailty's quadrature was made for."""
        if self.frailty is None or np.max(p["variance"]) <= self.frailty.accurate_to:
            return None
        return (
            f"{type(self.frailty).__name__} frailty is computed to 1e-6 only up to a variance of "
            f"{self.frailty.accurate_to:g}, and here the variance reaches "
            f"{np.max(p['variance']):.3g}. Gamma() and InverseGaussian() are exact at any variance."
        )
