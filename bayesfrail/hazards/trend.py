"""A straight trend in calendar time, which a cohort meets as it ages."""

from dataclasses import dataclass

import numpy as np

from bayesfrail.hazards.baselines.base import SLOPE, Baseline
from bayesfrail.hazards.hazard import Multiplier
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.numerics.namespace import Array, Namespace, Parameters

TREND = Parameter("trend", "the yearly change in log hazard with calendar time")


@dataclass(frozen=True)
class Trend(Multiplier):
    """The factor e^(trend·x)."""

    def declare(self) -> tuple[Parameter, ...]:
        """Give the trend."""
        return (TREND,)

    def times(self, curve: Baseline) -> Baseline:
        """Add the trend to the slope where the baseline allows that, and else multiply."""
        return _Steeper(curve) if curve.exponential else _Multiplied(curve)

    def reach(self, curve: Baseline, p: Parameters) -> Array:
        """Give where a falling trend has won. The quadrature of H fails far beyond that."""
        if curve.exponential or np.any(curve.limit(p) < np.inf):
            return np.inf
        trend = np.asarray(p[TREND.name])
        return np.where(trend < 0, -50 / trend, np.inf)


class _Trended(Baseline):
    """A baseline under a trend, which leaves its limit and its jumps where they are."""

    def __init__(self, curve: Baseline) -> None:
        self.curve = curve
        vars(self).update(overflows=curve.overflows, exponential=curve.exponential)

    def limit(self, p: Parameters) -> Array:
        return self.curve.limit(p)

    def breaks(self, origin: float) -> tuple[float, ...]:
        return self.curve.breaks(origin)


class _Steeper(_Trended):
    def _absorbed(self, p: Parameters) -> Parameters:
        return {**p, SLOPE.name: p[SLOPE.name] + p[TREND.name]}

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.curve.log_hazard(xp, x, self._absorbed(p))

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.curve.cumulative_hazard(xp, x, self._absorbed(p))

    def log1p_cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.curve.log1p_cumulative_hazard(xp, x, self._absorbed(p))


class _Multiplied(_Trended):
    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.curve.log_hazard(xp, x, p) + p[TREND.name] * x

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.curve.cumulative_with_trend(xp, x, p, p[TREND.name])
