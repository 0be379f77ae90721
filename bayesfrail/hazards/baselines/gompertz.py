"""The baseline that rises exponentially with age."""

from dataclasses import dataclass
from typing import ClassVar

from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.numerics.namespace import Array, Namespace, Parameters
from bayesfrail.numerics.special import exprel


@dataclass(frozen=True)
class Gompertz(Baseline):
    """The hazard that rises exponentially with age.

    With x = age − origin::

        h(x) = a·e^(bx)        H(x) = (a/b)·(e^(bx) − 1)

    Any b is allowed. Where b < 0 some people never die, and life expectancy is infinite.
    """

    exponential: ClassVar[bool] = True

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log a + bx."""
        return p["level"] + p["slope"] * x

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return (a/b)·(e^(bx) − 1), which is ax at b = 0."""
        return xp.exp(p["level"]) * x * exprel(xp, p["slope"] * x)
