"""Replace a weighted sum over many points by one over a small grid of Chebyshev nodes.

If f is close to its interpolant Σ_k f(node_k)·ℓ_k, then Σ_i w_i·f(x_i) is close to
Σ_k f(node_k)·W_k, where W_k = Σ_i w_i·ℓ_k(x_i) does not depend on f. The sums are gathered as
moments of Chebyshev polynomials, which add across chunks of points.
"""

from collections.abc import Sequence
from math import prod

import numba
import numpy as np
from numpy.polynomial import chebyshev

_BLOCK = 128


def nodes(orders: Sequence[int]) -> np.ndarray:
    """Give the grid in [−1, 1] on each axis, one node a row; the last axis changes fastest."""
    axes = np.meshgrid(*map(chebyshev.chebpts2, orders), indexing="ij")
    return np.column_stack([axis.ravel() for axis in axes])


def node_weights(moments: np.ndarray, orders: Sequence[int]) -> np.ndarray:
    """Turn moments, on the last axis, into the weights of `nodes`."""
    weights = moments.reshape(-1, *orders)
    for order in orders:  # each step takes the first grid axis and leaves it last
        basis = chebyshev.chebvander(chebyshev.chebpts2(order), order - 1)
        weights = np.tensordot(weights, np.linalg.inv(basis), axes=(1, 0))
    return weights.reshape(moments.shape)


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


def moments(
    grid: np.ndarray, grids: int, points: np.ndarray, weights: np.ndarray, orders: Sequence[int]
) -> np.ndarray:
    """Give Σ weight·∏ T_j(coordinate), by grid, column of weights and combination of degrees.

    ``points`` has a column in [−1, 1] for each axis, and ``grid`` says which grid each is on.
    """
    result = np.zeros((grids, weights.shape[1], prod(orders)))
    order = np.argsort(grid.astype(np.min_scalar_type(grids)), kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(grid, minlength=grids))])
    arrays = (np.ascontiguousarray(array.T, dtype=float) for array in (points, weights))
    _accumulate(order, starts, *arrays, np.array(orders), result)
    return result


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _accumulate(
    order: np.ndarray,
    starts: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    orders: np.ndarray,
    result: np.ndarray,
) -> None:
    # Points go in blocks, and the innermost loops run over a block, so that they vectorise.
    last = len(orders) - 1
    outer = result.shape[2] // orders[last]
    basis = np.ones((len(orders), max(orders.max(), 2), _BLOCK))
    product = np.empty((outer, _BLOCK))  # the weight times the polynomials of all axes but the last
    for grid in range(len(result)):
        for start in range(starts[grid], starts[grid + 1], _BLOCK):
            n = min(_BLOCK, starts[grid + 1] - start)
            for axis in range(len(orders)):
                for i in range(n):
                    basis[axis, 1, i] = points[axis, order[start + i]]
                for j in range(2, orders[axis]):
                    x, new = basis[axis, 1], basis[axis, j]
                    before, earlier = basis[axis, j - 1], basis[axis, j - 2]
                    for i in range(n):
                        new[i] = 2 * x[i] * before[i] - earlier[i]
            for column in range(len(weights)):
                for i in range(_BLOCK):
                    product[0, i] = weights[column, order[start + i]] if i < n else 0.0
                if not product[0].any():
                    continue
                done = 1
                for axis in range(last - 1, -1, -1):
                    for row in range(done, done * orders[axis]):
                        new = product[row]
                        old = product[row % done]
                        factor = basis[axis, row // done]
                        for i in range(_BLOCK):
                            new[i] = old[i] * factor[i]
                    done *= orders[axis]
                result[grid, column] += (product @ basis[last, : orders[last]].T).ravel()
