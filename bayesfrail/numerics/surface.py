"""A Chebyshev surrogate: a smooth, costly function at many points, from its values on a grid."""

from collections.abc import Callable
from math import prod

import numpy as np

from bayesfrail.numerics import chebyshev

_ORDERS = {1: (14, 24), 2: (12, 18), 3: (9, 14)}  # to try, by the number of axes
_SAVING = 4  # points for each node, below which a grid is not worth trying
_TOLERANCE = 1e-8  # on the terms of the highest degrees, which bound those left out
_CHUNK = 4096


def interpolated(
    function: Callable[[list[np.ndarray]], np.ndarray], columns: list[np.ndarray]
) -> np.ndarray | None:
    """Return a function of some columns to about 1e-9, or None if no small grid is that accurate.

    Its first argument must have no bounds, as the grid reaches past that column's range.
    """
    first, *others = columns
    if len(columns) not in _ORDERS or not np.isfinite(columns).all():
        return None
    # The grid is smaller if its first axis is the residual of a regression on the others.
    slopes = np.linalg.lstsq(np.column_stack([np.ones(len(first)), *others]), first)[0][1:]
    axes = np.array([first - sum(map(np.multiply, slopes, others)), *others])
    ends = axes.min(axis=1), axes.max(axis=1)
    for order in _ORDERS[len(columns)]:
        orders = [order] * len(columns)
        if _SAVING * prod(orders) > len(first):
            return None
        residual, *rest = chebyshev.from_unit_interval(chebyshev.nodes(orders), *ends).T
        values = function([residual + sum(map(np.multiply, slopes, rest)), *rest])
        if not np.isfinite(values).all():
            return None
        series = chebyshev.series(values, orders).reshape(orders)
        # Two degrees, since every other one vanishes where the function is symmetric.
        highest = (np.abs(series.take([-2, -1], axis)).sum() for axis in range(len(orders)))
        if max(highest) < _TOLERANCE:
            return _evaluated(series, chebyshev.unit_interval(axes.T, *ends))
    return None


def _evaluated(series: np.ndarray, points: np.ndarray) -> np.ndarray:
    parts = []
    for chunk in np.split(points, range(_CHUNK, len(points), _CHUNK)):
        *first, last = (chebyshev.polynomials(x, len(series)) for x in chunk.T)
        inner = series.reshape(-1, len(series)) @ last
        parts.append(np.einsum("ij,ij->j", chebyshev.products(first), inner) if first else inner[0])
    return np.concatenate(parts)
