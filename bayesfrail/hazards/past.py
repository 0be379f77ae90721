"""How the walks of earlier years have selected those who are alive in one calendar year.

With H₁ the load that this year's rates would have left, and mᵢ the walks' factor i years ago over
this year's, those aged x have survived::

    H(x) = H₁(x)·R(x)        R(x) = Σ mᵢ·ΔH₁(x − i) / Σ ΔH₁(x − i)

R is computed for every fifth cohort, and its log is a cubic spline between those. That moves a
life expectancy by less than 0.001 years.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.trend import TREND
from bayesfrail.hazards.walks import AT_ORIGIN, Walks, year_of
from bayesfrail.numerics.namespace import NUMPY, Array, Lookup, Parameters, whole
from bayesfrail.numerics.splines import polynomial

_OLDEST = 115.0  # the age from which R is constant
_FEWEST_YEARS = 10


@dataclass(frozen=True, eq=False)
class Past(Lookup):
    """The pieces of log R, by power, interval between the knots, and curve."""

    knots: np.ndarray
    powers: np.ndarray

    @classmethod
    def of(cls, today: Hazard, walks: Walks, p: Parameters) -> "Past":
        """Give it for each element of parameters that have a last axis of length 1."""
        origin = p["origin"]
        count = int(min(max(_OLDEST - origin, _FEWEST_YEARS), np.min(today.limit(p)) - 1))
        years = np.arange(count)
        loads = today.curve.cumulative_hazard(NUMPY, years + 1.0, {**p, LEVEL.name: 0.0})
        steps = np.diff(loads, prepend=0)
        lever = np.zeros(count)
        if walks.of_slope:
            lever = walks.lever(NUMPY, today.baseline, years + 0.5, origin)

        def change(names: tuple[str, ...]) -> Array:
            """Give the walks in each earlier year, less this year's."""
            values = walks.total(NUMPY, names, year_of(p[AT_ORIGIN]) - years, p)
            return values - values[..., :1] if names else np.zeros(count)

        level, slope = change(walks.of_level), change(walks.of_slope)
        ages = np.union1d([0, 1, 2, count - 1], years[::5])
        log_ratios = []
        for age in ages:  # in the middle of the year, so half of it has been lived
            back = np.arange(age + 1)
            weights = steps[..., age - back] * np.where(back, 1, 0.5)
            weights = weights * np.exp(-p.get(TREND.name, 0) * back)
            tilt = slope[..., back] * lever[age - back]
            moved = np.sum(weights * np.exp(level[..., back] + tilt), axis=-1)
            log_ratios.append(np.log(moved / weights.sum(axis=-1)))
        shape = np.broadcast_shapes(*map(np.shape, p.values()))[:-1]
        by_curve = np.array([np.broadcast_to(value, shape).ravel() for value in log_ratios])
        return cls(ages + 0.5, CubicSpline(ages + 0.5, np.nan_to_num(by_curve)).c)

    def ratio(self, x: Array, curve: Array) -> np.ndarray:
        """Give R(x)."""
        x = np.clip(x, self.knots[0], self.knots[-1])
        interval = np.searchsorted(self.knots[1:-1], x)
        powers = [power[interval, whole(curve)] for power in self.powers]
        return np.exp(polynomial(powers, x - self.knots[interval]))
