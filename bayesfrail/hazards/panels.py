"""Cut the ages into panels, within each of which a log hazard is as good as a polynomial."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bayesfrail.hazards.lexis import LAST_AGE

_WIDEST = 5.0  # years
_GROWTH = 1.3  # of the panels, as they leave the knots behind


def panel_edges(
    origin: float, knots: Sequence[float], breaks: Sequence[float], limit: float, singular: bool
) -> np.ndarray:
    """Give the edges, as x = age − origin from 0.

    ``knots`` are ages; ``breaks`` and ``limit`` are values of x. Panels halve towards the limit,
    and towards the origin if the hazard is ``singular`` there.
    """
    places = np.array([*(np.array(knots) - origin), *breaks])
    end = max([LAST_AGE - origin, *(places + _WIDEST)])
    width = _WIDEST
    if len(knots):
        # Where the knots are close together, so is the time scale on which the hazard changes.
        width = min((knots[-1] - knots[0]) / 8, _WIDEST)
        reach = _outwards(width)
        places = np.r_[places, np.r_[knots[0] - reach, knots[-1] + reach] - origin]
    if singular:
        places = np.r_[places, _WIDEST * 0.5 ** np.arange(50)]
    if limit < np.inf:
        places = np.r_[places, limit * (1 - 0.7 ** np.arange(1, 30))]
        end = limit * (1 - 0.7**30)
    edges = np.unique([0, *places[(places > 0) & (places < end)], end])

    pieces = []
    for low, high in pairwise(edges):
        widest = _WIDEST
        if len(knots) and knots[0] < origin + (low + high) / 2 < knots[-1]:
            widest = min(width, (origin + high) / 5)  # a curve turns fast among the young
        count = np.ceil((high - low) / widest - 1e-9)
        pieces.append(np.linspace(low, high, max(int(count), 1), endpoint=False))
    return np.concatenate([*pieces, [end]])


def _outwards(width: float) -> np.ndarray:
    """Give the distances of edges whose panels grow from this width to the widest."""
    count = int(np.log(_WIDEST / width) / np.log(_GROWTH))
    return np.cumsum(width * _GROWTH ** np.arange(count))
