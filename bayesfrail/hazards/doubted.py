"""A hazard whose rates are put wrong outside some ages, to see how much a result rests on them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfrail.hazards.wrapped import Wrapped
from bayesfrail.numerics.namespace import Array, Parameters


class Doubt(NamedTuple):
    """Before the age `first`, and from `last` to `until`, rates are multiplied by `factor`."""

    first: float
    last: float
    until: float
    factor: float


@dataclass(frozen=True, kw_only=True)
class Doubted(Wrapped):
    """The inner hazard under a `Doubt`."""

    doubt: Doubt

    def _edges(self, p: Parameters) -> np.ndarray:
        first, last, until = np.maximum(np.array(self.doubt[:3]) - p["origin"], 0)
        return np.array([min(first, until), min(max(last, first), until), until])

    def rate(self, x: Array, p: Parameters) -> np.ndarray:
        """Give μ(x)."""
        first, last, until = self._edges(p)
        outside = (x < first) | ((x > last) & (x < until))
        return self.plain.rate(x, p) * np.where(outside, self.doubt.factor, 1)

    def log_survival_anywhere(self, x: Array, p: Parameters, carried: Array = None) -> np.ndarray:
        """Give log S(x)."""
        whole, early, to_last, to_until = (
            self.plain.log_survival_anywhere(np.minimum(x, edge), p)
            for edge in (np.inf, *self._edges(p))
        )
        with np.errstate(invalid="ignore"):
            changed = whole + (self.doubt.factor - 1) * (early + to_until - to_last)
        return np.where(whole == -np.inf, whole, changed)
