"""The baseline whose population looks like a Gompertz one."""

from dataclasses import dataclass
from typing import ClassVar

from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.numerics.namespace import Array, Namespace, Parameters


@dataclass(frozen=True)
class VaupelYashin(Baseline):
    """The hazard that, under gamma frailty of variance 1, gives a Gompertz population.

    With x = age − origin and G(x) = (a/b)·(e^(bx) − 1), the `Gompertz` cumulative hazard::

        h(x) = a·e^(bx)·e^G(x)        H(x) = e^G(x) − 1

    Each person ages much faster than the population seems to.
    """

    overflows: ClassVar[bool] = True
    exponential: ClassVar[bool] = True
    proportional: ClassVar[bool] = False

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log a + bx + G(x)."""
        return Gompertz().log_hazard(xp, x, p) + self.log1p_cumulative_hazard(xp, x, p)

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return e^G(x) − 1, which overflows where G passes 709."""
        return xp.expm1(self.log1p_cumulative_hazard(xp, x, p))

    def log1p_cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return G(x)."""
        return Gompertz().cumulative_hazard(xp, x, p)

    def log_rise(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return bx. The rest of the rise depends on the level, so it cannot serve to move it."""
        return p["slope"] * x
