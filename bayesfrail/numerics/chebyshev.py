"""Replace a weighted sum over many points by one over a small grid of Chebyshev nodes.

If f is close to its interpolant Σ_k f(node_k)·ℓ_k, then Σ_i w_i·f(x_i) is close to
Σ_k f(node_k)·W_k, where W_k = Σ_i w_i·ℓ_k(x_i) does not depend on f. The sums are gathered as
moments of Chebyshev polynomials, which add across chunks of points.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import pairwise, product
from math import prod

import numpy as np
from numpy.polynomial import chebyshev

_BLOCK = 512  # points at a time, whose products then stay in cache
_CHUNK = 16 * _BLOCK


def nodes(orders: Sequence[int]) -> np.ndarray:
    """Return the grid in [−1, 1] on each axis, one node a row; the last axis changes fastest."""
    axes = np.meshgrid(*map(chebyshev.chebpts2, orders), indexing="ij")
    return np.column_stack([axis.ravel() for axis in axes])


def node_weights(moments: np.ndarray, orders: Sequence[int]) -> np.ndarray:
    """Turn moments, on the last axis, into the weights of `nodes`."""
    return _along_each_axis(moments, [_to_series(order) for order in orders])


@cache
def _to_series(order: int) -> np.ndarray:
    return np.linalg.inv(polynomials(chebyshev.chebpts2(order), order).T)


def _along_each_axis(array: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    result = array.reshape(-1, *map(len, matrices))
    for matrix in matrices:  # each step takes the first grid axis and leaves it last
        result = np.tensordot(result, matrix, axes=(1, 0))
    return result.reshape(array.shape)


def unit_interval(
    x: np.ndarray, low: np.ndarray, high: np.ndarray, index: np.ndarray | None = None
) -> np.ndarray:
    """Map [low, high] to [−1, 1]. ``index`` picks each point's bounds from their last axis."""
    middle = (high + low) / 2
    stretch = 2 / np.where(high > low, high - low, 1)
    if index is not None:
        middle, stretch = middle.take(index, axis=-1), stretch.take(index, axis=-1)
    return (x - middle) * stretch


def from_unit_interval(u: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Map [−1, 1] to [low, high]."""
    return (high + low) / 2 + u * (high - low) / 2


def polynomials(points: np.ndarray, order: int) -> np.ndarray:
    """Return T_j at these points, with a row for each degree j below the order."""
    rows = np.ones((order, len(points)))
    rows[1:2] = points
    twice = 2 * points
    for j in range(2, order):  # in place, which is several times faster than NumPy's own
        np.subtract(np.multiply(twice, rows[j - 1], out=rows[j]), rows[j - 2], out=rows[j])
    return rows


def products(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply every combination of one row from each. The last changes fastest."""
    first, *others = factors
    for factor in others:
        first = (first[:, None] * factor).reshape(-1, first.shape[1])
    return first


def series(values: np.ndarray, orders: Sequence[int], derivative: int = 0) -> np.ndarray:
    """Turn values at `nodes`, on the last axis, into the coefficients of `products`.

    They give the interpolant, or one of its derivatives along the grid's first axis.
    """
    matrices = [_to_series(order) for order in orders]
    lowered = chebyshev.chebder(matrices[0], derivative)
    matrices[0] = np.pad(lowered, ((0, orders[0] - len(lowered)), (0, 0)))
    return _along_each_axis(values, [matrix.T for matrix in matrices])


def blocks(
    grid: np.ndarray, points: np.ndarray, orders: Sequence[int]
) -> Iterator[tuple[int, np.ndarray, list[np.ndarray]]]:
    """Yield a few points of one grid at a time: its number, their positions and `polynomials`.

    ``points`` has a column in [−1, 1] for each axis, and ``grid`` says which grid each is on.
    """
    ranked = np.argsort(grid.astype(np.min_scalar_type(grid.max(initial=0))), kind="stable")
    for start in range(0, len(ranked), _CHUNK):
        chosen = ranked[start : start + _CHUNK]
        by_axis = [polynomials(x[chosen], n) for x, n in zip(points.T, orders, strict=True)]
        numbers = grid[chosen]
        changes = np.flatnonzero(np.diff(numbers)) + 1
        for low, high in pairwise(sorted({*range(0, len(chosen), _BLOCK), *changes, len(chosen)})):
            yield numbers[low], chosen[low:high], [rows[:, low:high] for rows in by_axis]


def moments(
    grid: np.ndarray, grids: int, points: np.ndarray, weights: np.ndarray, orders: Sequence[int]
) -> np.ndarray:
    """Return Σ weight·∏ T_j(coordinate), by grid, column of weights and combination of degrees."""
    result = np.zeros((grids, weights.shape[1], prod(orders)))
    for number, chosen, (*first, last) in blocks(grid, points, orders):
        outer = products([weights[chosen].T, *first])
        result[number] += (outer @ last.T).reshape(result.shape[1:])
    return result


def moments_of_each(
    points: Sequence[np.ndarray], weights: np.ndarray, orders: Sequence[int]
) -> np.ndarray:
    """Return the `moments` where each row of ``weights``, and of each axis's points, is a grid."""
    grids, count = weights.shape
    result = np.zeros((grids, prod(orders)))
    height = max(_CHUNK // count, 1)
    for top, left in product(range(0, grids, height), range(0, count, _CHUNK)):
        tile = np.s_[top : top + height, left : left + _CHUNK]
        *first, last = (
            polynomials(x[tile].ravel(), n) for x, n in zip(points, orders, strict=True)
        )
        outer = products([weights[tile].reshape(1, -1), *first])
        outer, last = (x.reshape(len(x), *weights[tile].shape) for x in (outer, last))
        sums = outer.transpose(1, 0, 2) @ last.transpose(1, 2, 0)
        result[tile[0]] += sums.reshape(len(sums), -1)
    return result


_ORDERS = {1: (14, 24), 2: (12, 18), 3: (9, 14)}  # to try, by the number of axes
_SAVING = 4  # points for each node, below which a grid is not worth trying
_TOLERANCE = 1e-8  # on the terms of the highest degrees, which bound those left out
_POINTS_AT_ONCE = 4096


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
        residual, *rest = from_unit_interval(nodes(orders), *ends).T
        values = function([residual + sum(map(np.multiply, slopes, rest)), *rest])
        if not np.isfinite(values).all():
            return None
        coefficients = series(values, orders).reshape(orders)
        # Two degrees, since every other one vanishes where the function is symmetric.
        highest = (np.abs(coefficients.take([-2, -1], axis)).sum() for axis in range(len(orders)))
        if max(highest) < _TOLERANCE:
            return _evaluated(coefficients, unit_interval(axes.T, *ends))
    return None


def _evaluated(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    parts = []
    for chunk in np.split(points, range(_POINTS_AT_ONCE, len(points), _POINTS_AT_ONCE)):
        *first, last = (polynomials(x, len(coefficients)) for x in chunk.T)
        inner = coefficients.reshape(-1, len(coefficients)) @ last
        parts.append(np.einsum("ij,ij->j", products(first), inner) if first else inner[0])
    return np.concatenate(parts)
