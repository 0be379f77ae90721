"""A factor on the hazard for each calendar year.

With k and j the sums of the walks on the level and on the slope, a hazard in year t is multiplied
by::

    m = exp(k(t) + j(t)·(ρ(x) − ρ(pivot)))        ρ = ∂ log h/∂b, which for Gompertz is x

So k is the change in log hazard at the pivot. Along a life, x is the person's age in the middle of
the year, so that m is constant within it. Before the first year a common walk of the level goes
back along its mean trend, and every other keeps its early value.
"""

from dataclasses import dataclass, field

import numpy as np

from bayesfrail.hazards.baselines.base import SLOPE, Baseline
from bayesfrail.numerics.namespace import (
    NUMPY,
    Array,
    Lookup,
    Namespace,
    Parameters,
    minimum,
    whole,
)
from bayesfrail.numerics.repeats import repeated_rows

AT_ORIGIN = "time at the origin"  # its key in a mapping of parameters
INSTANT = 1e-7  # years; a time within this of New Year is New Year
_EARLY = 5  # years, whose mean is the early value


def year_of(time: Array) -> Array:
    """Give the calendar year in which a time lies. New Year starts one."""
    return whole(time + INSTANT)


def year_at(born: Array, x: Array, xp: Namespace = NUMPY) -> Array:
    """Give the calendar year at x after ``born``. New Year goes with the time at risk before it."""
    return whole(xp.maximum(whole(born + x - INSTANT), year_of(born)))


def block_key(name: str) -> str:
    """Give the key of the numbers that say which of a walk's blocks each row reads."""
    return f"block of {name}"


@dataclass(frozen=True, eq=False)
class Yearly(Lookup):
    """A walk's values: a block of `years` for each draw and group, as one vector.

    Attributes
    ----------
    known
        How many of those years are the data's.
    goes_back
        Whether its trend holds before them.
    """

    values: Array
    years: int
    known: int
    goes_back: bool
    _sums: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    def _summed(self, xp: Namespace, weights: np.ndarray, block: Array) -> Array:
        """Give a weighted sum over the first years of some blocks."""
        if (key := weights.tobytes()) not in self._sums:
            padded = np.pad(weights, (0, self.years - len(weights)))
            self._sums[key] = xp.by_blocks(padded[None], self.values)
        return xp.take(self._sums[key], block)

    def at(self, xp: Namespace, block: Array, year: Array) -> Array:
        """Give the values in years that are counted from the first. The last holds from then on."""
        block = whole(block)
        inside = whole(minimum(xp, xp.maximum(year, 0), self.years - 1))
        value = xp.take(self.values, block * self.years + inside)
        if isinstance(year, np.ndarray) and year.min(initial=0) >= 0:
            return value
        earlier = self._summed(xp, np.full(_EARLY, 1 / _EARLY), block)
        if self.goes_back:
            centred = np.arange(self.known) - (self.known - 1) / 2
            trend = self._summed(xp, centred / (centred @ centred), block)  # by least squares
            earlier = earlier + trend * (year - (_EARLY - 1) / 2)
        return xp.where(year < 0, earlier, value)


@dataclass(frozen=True)
class Walks:
    """The walks of a model. Each name is the key of a `Yearly` in a mapping of parameters.

    Attributes
    ----------
    first, last
        The data's years.
    pivot
        The age at which a walk of the slope changes nothing.
    """

    first: int
    last: int
    of_level: tuple[str, ...]
    of_slope: tuple[str, ...]
    pivot: float

    @property
    def keys(self) -> list[str]:
        """The entries by row that it reads."""
        return [AT_ORIGIN, *map(block_key, self.of_level + self.of_slope)]

    def total(self, xp: Namespace, names: tuple[str, ...], year: Array, p: Parameters) -> Array:
        """Give the sum of some walks in these calendar years."""
        blocks = [p[block_key(name)] for name in names]

        def summed(year: Array, *blocks: Array) -> Array:
            pairs = zip(names, blocks, strict=True)
            return sum(p[name].at(xp, block, year - self.first) for name, block in pairs)

        if not names or (alike := repeated_rows([year, *blocks])) is None:
            return summed(year, *blocks)
        example, number = alike
        return xp.take(summed(*(x[..., example] for x in (year, *blocks))), number)

    def lever(self, xp: Namespace, baseline: Baseline, x: Array, origin: float) -> Array:
        """Give ρ(x) − ρ(pivot)."""
        limit = baseline.limit({"origin": origin})
        if limit < np.inf:  # the middle of a person's last year may lie past it
            x = minimum(xp, x, limit - 1)

        def rise(x: Array) -> Array:
            steep, flat = ({"origin": origin, SLOPE.name: b} for b in (1.0, 0.0))
            return baseline.log_rise(xp, x, steep) - baseline.log_rise(xp, x, flat)

        return rise(x) - rise(np.array([self.pivot - origin]))

    def log_factor(self, xp: Namespace, baseline: Baseline, year: Array, p: Parameters) -> Array:
        """Give log m in these calendar years of each row's life."""
        total = self.total(xp, self.of_level, year, p)
        if not self.of_slope:
            return total
        lever = self.lever(xp, baseline, year + 0.5 - p[AT_ORIGIN], p["origin"])
        return total + self.total(xp, self.of_slope, year, p) * lever
