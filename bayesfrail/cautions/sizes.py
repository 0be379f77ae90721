"""Turn a difference between two sets of death rates into years of life expectancy."""

from typing import NamedTuple

import numpy as np

from bayesfrail.cautions.case import matters
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.special import exprel

_REACHED = 0.05  # life expectancy is compared at the ages that this share lives to


class Size(NamedTuple):
    """The largest difference in life expectancy, and the age at which it lies."""

    years: float
    age: float
    matters: bool

    @property
    def words(self) -> str:
        """Such as ``0.42 years higher``."""
        amount = f"{abs(self.years):.2f}" if abs(self.years) >= 0.02 else f"{abs(self.years):.1g}"
        return f"{amount} years {'higher' if self.years > 0 else 'lower'}"


def size_of(edges: np.ndarray, rates: np.ndarray, factors: np.ndarray) -> Size:
    """Give how much life expectancy at these rates by band exceeds that at the rates × factors."""
    ours, alive = _expectancies(edges, rates)
    change = ours - _expectancies(edges, rates * factors)[0]
    change = np.where((rates > 0) & (alive >= _REACHED) & np.isfinite(change), change, 0)
    j = np.abs(change).argmax()
    return Size(float(change[j]), float(edges[j]), bool(matters(change[j], ours[j])))


def _expectancies(edges: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the years left at each band's start, and the share that is alive there."""
    rates = rates[: np.flatnonzero(rates).max(initial=0) + 1]
    widths = np.diff(edges)[: len(rates)]
    with np.errstate(all="ignore"):
        lived = np.where(np.isinf(widths), 1 / rates, widths * exprel(NUMPY, -rates * widths))
        alive = np.exp(-np.cumsum(np.r_[0, (rates * widths)[:-1]]))
        left = np.cumsum((alive * lived)[::-1])[::-1] / alive
    padding = (0, len(edges) - 1 - len(rates))
    return np.pad(left, padding), np.pad(alive, padding)
