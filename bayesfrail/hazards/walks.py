"""The factor that random walks in calendar time put on a hazard.

With k and j the sums of the walks of the level and of the slope, the hazard in year t is
multiplied by::

    m = exp(k(t) + j(t)·(ρ(x) − ρ(pivot)))        ρ = ∂ log h/∂b, which for Gompertz is x

So k is the change in log hazard at the pivot. Along a life, x is the person's age in the middle of
the year, so that m is constant within the year.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesfrail.hazards.baselines.base import SLOPE, Baseline
from bayesfrail.hazards.lexis import STARTING_TIME, Series, StepTerm, year_of, years_of_life
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters, minimum
from bayesfrail.numerics.repeats import repeated_rows


def block_key(name: str) -> str:
    """Return the key of the numbers that say which block of a walk's series each row reads."""
    return f"block of {name}"


@dataclass(frozen=True)
class Walks(StepTerm):
    """All the walks on one baseline.

    Attributes
    ----------
    first, last
        The data's calendar years.
    of_level, of_slope
        The names of the walks' series.
    pivot
        The age at which a walk of the slope changes nothing.
    """

    baseline: Baseline
    first: int
    last: int
    of_level: tuple[str, ...]
    of_slope: tuple[str, ...]
    pivot: float

    runs = True

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(map(block_key, self.of_level + self.of_slope))

    def _sum(
        self, xp: Namespace, names: tuple[str, ...], year: Array, p: Parameters, series: Series
    ) -> Array:
        """Return the sum of some walks in these calendar years, once for rows that are alike."""
        blocks = [p[block_key(name)] for name in names]

        def summed(year: Array, *blocks: Array) -> Array:
            pairs = zip(names, blocks, strict=True)
            return sum(series[name].at(xp, block, year - self.first) for name, block in pairs)

        if not names or (alike := repeated_rows([year, *blocks])) is None:
            return summed(year, *blocks)
        example, number = alike
        return xp.take(summed(*(x[..., example] for x in (year, *blocks))), number)

    def leverage(self, xp: Namespace, x: Array, origin: float) -> Array:
        """Return ρ(x) − ρ(pivot), the change in log hazard for a unit change in the slope."""
        baseline = self.baseline
        limit = baseline.limit({"origin": origin})
        if limit < np.inf:  # the middle of a person's last year may lie past it
            x = minimum(xp, x, limit - 1)

        def rise(x: Array) -> Array:
            steep, flat = ({"origin": origin, SLOPE.name: b} for b in (1.0, 0.0))
            return baseline.log_rise(xp, x, steep) - baseline.log_rise(xp, x, flat)

        return rise(x) - rise(np.array([self.pivot - origin]))

    def log_factor(
        self, xp: Namespace, year: Array, age: Array, p: Parameters, series: Series
    ) -> Array:
        total = self._sum(xp, self.of_level, year, p, series)
        if not self.of_slope:
            return total
        leverage = self.leverage(xp, year + 0.5 - p[STARTING_TIME], p["origin"])
        return total + self._sum(xp, self.of_slope, year, p, series) * leverage

    def breakpoints(self, p: Parameters) -> list[np.ndarray]:
        time = np.reshape(p[STARTING_TIME], (-1, 1))
        return [year_of(time) - time + np.arange(1, years_of_life(p["origin"]))]

    def history(
        self, p: Parameters, series: Series, years: int
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        def change(names: tuple[str, ...]) -> np.ndarray:
            earlier = year_of(p[STARTING_TIME]) - np.arange(years)
            values = self._sum(NUMPY, names, earlier, p, series)
            return values - values[..., :1] if names else np.zeros(years)

        level, slope = change(self.of_level), change(self.of_slope)
        leverage = np.zeros(years)
        if self.of_slope:
            leverage = self.leverage(NUMPY, np.arange(years) + 0.5, p["origin"])
        return lambda ago, x: level[..., ago] + slope[..., ago] * leverage[x]
