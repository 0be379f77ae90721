"""The logistic baseline, which levels off among the oldest."""

from dataclasses import dataclass, replace
from typing import ClassVar

from bayesfrail.hazards.baselines.base import LEVEL, SLOPE, Baseline
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.numerics.namespace import Array, Namespace, Parameters
from bayesfrail.numerics.special import exprel, log1p_ratio, softplus

_FAR = 30.0  # a rise in the log odds, beyond which H is a difference of two softplus functions


@dataclass(frozen=True)
class Kannisto(Baseline):
    """The logistic hazard, which rises as a Gompertz one does and levels off at 1 a year.

    With x = age − origin::

        h(x) = a·e^(bx) / (1 + a·e^(bx))        H(x) = log((1 + a·e^(bx)) / (1 + a)) / b

    Covariates of the level act on log(h/(1 − h)), so their hazard ratios fade towards 1 with age.
    The law is meant for the whole population, and so usually goes with ``frailty=None``.
    """

    exponential: ClassVar[bool] = True
    proportional: ClassVar[bool] = False

    def declare(self) -> tuple[Parameter, ...]:
        """Return the level and the slope."""
        slope = replace(
            SLOPE,
            note="Under this law the level's effects are log odds ratios of the hazard. Their "
            "hazard ratios fade with age.",
            note_with_frailty="This baseline levels off as frailty makes a population's hazard do, "
            "so v holds only the further bend. Kannisto's own law has frailty=None.",
        )
        return (LEVEL, slope)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return −log(1 + 1/(a·e^(bx)))."""
        return -softplus(xp, -p["level"] - p["slope"] * x)

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log(1 + h(0)·(e^(bx) − 1))/b, which is h(0)·x at b = 0."""
        level, b = p["level"], p["slope"]
        far = xp.abs(b * x) > _FAR
        near_x = xp.where(far, 0.0, x)
        gompertz = xp.exp(-softplus(xp, -level)) * near_x * exprel(xp, b * near_x)
        difference = softplus(xp, level + b * x) - softplus(xp, level)
        return xp.where(far, difference / xp.where(far, b, 1.0), log1p_ratio(xp, gompertz, b))

    def log_rise(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return bx, the rise in the log odds."""
        return p["slope"] * x
