"""A baseline and a frailty together: the hazard and survival that the data see."""

from dataclasses import dataclass

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.laws.baselines import Baseline
from bayesfrail.laws.frailties import Frailty
from bayesfrail.laws.namespace import NUMPY, Array, Namespace, Parameters
from bayesfrail.laws.special import logaddexp


@dataclass(frozen=True)
class Mortality:
    """The hazard c + Z·h(x), with Z integrated out unless it is given.

    Beside the baseline's own parameters, ``p`` holds ``"variance"`` where there is frailty. It may
    hold ``"makeham"``, the constant c, and ``"frailty"``, a value of Z that describes one person
    in place of the population.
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

    def cumulative_baseline(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give H(x), the integral of the part of the hazard that frailty multiplies."""
        return self.baseline.cumulative_hazard(xp, x, p)

    def log_baseline(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log h(x), for the part of the hazard that frailty multiplies."""
        return self.baseline.log_hazard(xp, x, p)

    def log_survival(self, xp: Namespace, x: Array, p: Parameters, H: Array = None) -> Array:
        """Give log S(x) = log L(H(x)) − cx. Pass ``H`` where it is known."""
        H = self.cumulative_baseline(xp, x, p) if H is None else H
        if self.frailty is None or "frailty" in p:
            log_survival = -H * p.get("frailty", 1.0)
        else:
            log_survival = self.frailty.log_laplace(xp, H, p["variance"])
        return log_survival - p["makeham"] * x if "makeham" in p else log_survival

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters, H: Array = None) -> Array:
        """Give log(c + h(x)·E[Z | alive at x]). Pass ``H`` where it is known."""
        log_hazard = self.log_baseline(xp, x, p)
        if "frailty" in p:
            log_hazard = log_hazard + xp.log(p["frailty"])
        elif self.frailty is not None:
            H = self.cumulative_baseline(xp, x, p) if H is None else H
            log_hazard = log_hazard + self.frailty.log_tilted_moment(xp, H, p["variance"], 1)
        return logaddexp(xp, log_hazard, xp.log(p["makeham"])) if "makeham" in p else log_hazard

    def log_survival_anywhere(self, x: Array, p: Parameters) -> np.ndarray:
        """Give log S(x) in NumPy, with −inf past the baseline's limit and where H overflows."""
        with np.errstate(all="ignore"):
            H = self.cumulative_baseline(NUMPY, x, p)
            gone = (x >= self.baseline.limit(p)) | (H > 1e300)
            return np.where(gone, -np.inf, self.log_survival(NUMPY, x, p, H))
