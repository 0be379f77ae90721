"""The patches of the Lexis diagram on which a life's terms are smooth, under a walk.

They have a kink wherever the term's own time, or the time at which the life passed the origin, is
New Year. So a patch is one calendar year of those who passed the origin in one year; or of all who
passed it before the data, where the walk is a straight line. Its axes are the two times. The year
of the origin is a triangle, whose first axis is the share of that year so far that came before it.
"""

from typing import NamedTuple

import numpy as np

from bayesfrail.hazards.lexis import INSTANT, Lexis, year_of
from bayesfrail.numerics.namespace import NUMPY


class Patches(NamedTuple):
    """The patches of a walk that starts in the year `first`.

    Its methods take terms at x, in lives that passed the origin at the time ``born``.
    """

    first: int

    def keys(self, born: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Give two numbers that name each term's patch."""
        return np.column_stack([np.maximum(year_of(born), self.first - 1), _year_at(born, x)])

    def is_early(self, born: np.ndarray) -> np.ndarray:
        """Mark those who passed the origin before the data."""
        return year_of(born) < self.first

    def _is_triangle(self, born: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (_year_at(born, x) == year_of(born)) & ~self.is_early(born)

    def places(self, born: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Give the terms' places on the two axes."""
        time = born + x
        share = (born - year_of(born)) / np.maximum(time - year_of(born), INSTANT)
        return np.array([np.where(self._is_triangle(born, x), share, born), time])

    def terms_at(
        self, places: np.ndarray, born: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give ``born`` and x at other places in the patches of these terms."""
        along, time = places
        start = year_of(born)
        moved = np.where(self._is_triangle(born, x), start + along * (time - start), along)
        return moved, np.maximum(time - moved, 0)


def _year_at(born: np.ndarray, x: np.ndarray) -> np.ndarray:
    return Lexis(0.0, born).year(NUMPY, x)
