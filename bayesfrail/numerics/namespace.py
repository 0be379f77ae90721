"""The array namespace that every formula is written against.

A formula takes a namespace ``xp`` and uses only its functions, ``+ - * /``, ``<`` and ``>``.
NumPy runs it for predictions, PyTensor builds the PyMC model from it, and the tracer in
`kernel` compiles it for the sampler, so the three cannot disagree.

Symbolic arrays are vectors, and a scalar is a vector of length one. NumPy arrays may have leading
axes too, for draws. Both branches of ``where`` are differentiated, so each must stay finite
wherever the other is chosen.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

type Array = Any
type Matrix = np.ndarray | sparse.coo_array | sparse.bsr_array
type Parameters = Mapping[Any, Array]


@dataclass(frozen=True)
class Namespace:
    """The functions that a formula may use.

    Attributes
    ----------
    exp, expm1, log, log1p, sqrt, abs, gammaln, maximum, where
        Elementwise, as in NumPy and SciPy.
    sum
        ``sum(x)`` adds along the last axis, leaving it with length one.
    take
        ``take(x, index)`` is ``x[..., index]``, for a constant index.
    segment_sum
        ``segment_sum(x, index, size)`` adds each element into the one of ``size`` sums that
        ``index`` names.
    matvec
        ``matvec(matrix, x)`` multiplies by a constant matrix.
    sum_over
        ``sum_over(f, a, b, ...)`` is the sum over k of ``f(a[k], b[k], ...)``, for constant
        vectors such as the nodes and weights of a quadrature rule. ``f`` must be elementwise.
    flatten
        ``flatten(arrays)`` broadcasts a list of arrays, and gives the position of each element
        with each array as one vector. In NumPy that vector holds all draws.
    combine
        ``combine(matrix, vectors)`` multiplies a constant matrix by the first elements of a list
        of vectors, then by the second and so on, and lays the products end to end.
    by_blocks
        ``by_blocks(matrix, x)`` cuts x into blocks as long as a constant matrix's rows, multiplies
        each by the matrix, and lays the products end to end.
    running_sum
        ``running_sum(x, width)`` gives the sum of the elements before each, and starts again
        after every ``width`` elements of the vector.
    locate
        ``locate(edges, x, side)`` is NumPy's ``searchsorted``, for an x that is data.
    exprel, log1p_ratio
        Quicker ways to the functions of these names in `special`, if it has any. Call those.
    """

    exp: Callable[..., Array]
    expm1: Callable[..., Array]
    log: Callable[..., Array]
    log1p: Callable[..., Array]
    sqrt: Callable[..., Array]
    abs: Callable[..., Array]
    gammaln: Callable[..., Array]
    maximum: Callable[..., Array]
    where: Callable[..., Array]
    sum: Callable[..., Array]
    take: Callable[..., Array]
    segment_sum: Callable[..., Array]
    matvec: Callable[..., Array]
    sum_over: Callable[..., Array]
    flatten: Callable[..., tuple[Array, list[Array]]]
    combine: Callable[..., Array]
    by_blocks: Callable[..., Array]
    running_sum: Callable[..., Array]
    locate: Callable[..., Array]
    exprel: Callable[..., Array] | None = None
    log1p_ratio: Callable[..., Array] | None = None


def _take(x: Array, index: Array) -> np.ndarray:
    x = np.atleast_1d(x)
    # `take` is the quicker, unless it must first copy a view.
    return x.take(index, axis=-1) if x.flags.c_contiguous else x[..., index]


def _segment_sum(x: Array, index: np.ndarray, size: int) -> np.ndarray:
    count = len(index)
    leading = np.shape(x)[:-1]
    membership = sparse.csr_array((np.ones(count), (np.arange(count), index)), shape=(count, size))
    rows = np.broadcast_to(x, (*leading, count)).reshape(math.prod(leading), count)
    return (rows @ membership).reshape(*leading, size)


def _flatten(arrays: Sequence[Array]) -> tuple[np.ndarray, list[np.ndarray]]:
    shape = np.broadcast_shapes((1,), *map(np.shape, arrays))
    vectors = [np.broadcast_to(array, shape).ravel() for array in arrays]
    return np.arange(math.prod(shape)).reshape(shape), vectors


def _by_blocks(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (x.reshape(-1, matrix.shape[1]) @ matrix.T).reshape(*x.shape[:-1], -1)


def _running_sum(x: np.ndarray, width: int) -> np.ndarray:
    blocks = x.reshape(-1, width)
    sums = np.zeros_like(blocks)
    np.cumsum(blocks[:, :-1], axis=1, out=sums[:, 1:])
    return sums.ravel()


def _ratio(top: Array, bottom: Array, at_zero: Array) -> np.ndarray:
    """Divide, and return ``at_zero`` where ``bottom`` is 0 or so small that it has lost digits."""
    if not np.any(tiny := np.abs(bottom) < 1e-200):
        return top / bottom
    return np.where(tiny, at_zero, top / np.where(tiny, 1.0, bottom))


NUMPY = Namespace(
    exp=np.exp,
    expm1=np.expm1,
    log=np.log,
    log1p=np.log1p,
    sqrt=np.sqrt,
    abs=np.abs,
    gammaln=special.gammaln,
    maximum=np.maximum,
    where=np.where,
    sum=lambda x: np.sum(np.atleast_1d(x), axis=-1, keepdims=True),
    take=_take,
    segment_sum=_segment_sum,
    matvec=lambda matrix, x: x @ matrix.T,
    sum_over=lambda f, *vectors: sum(f(*row) for row in zip(*vectors, strict=True)),
    flatten=_flatten,
    combine=lambda matrix, vectors: (np.transpose(vectors) @ matrix.T).ravel(),
    by_blocks=_by_blocks,
    running_sum=_running_sum,
    locate=np.searchsorted,
    exprel=lambda x: _ratio(np.expm1(x), x, 1.0),
    log1p_ratio=lambda x, v: _ratio(np.log1p(v * x), v, x),
)


def rows_of(p: Parameters, index: slice | np.ndarray) -> dict[Any, Array]:
    """Index the first axis of each parameter that is an array."""
    return {name: value[index] if np.ndim(value) else value for name, value in p.items()}


def times(xp: Namespace, matrix: Matrix, x: Array) -> Array:
    """Multiply by a constant matrix, which may be sparse."""
    if isinstance(matrix, np.ndarray):
        return xp.matvec(matrix, x)
    if isinstance(x, np.ndarray):
        return (matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1)
    if isinstance(matrix, sparse.bsr_array):
        return _times_blocks(xp, matrix, x)
    return xp.segment_sum(matrix.data * xp.take(x, matrix.col), matrix.row, matrix.shape[0])


def _times_blocks(xp: Namespace, matrix: sparse.bsr_array, x: Array) -> Array:
    """Multiply by one block for each stretch of rows.

    A few large blocks are taken one by one, and of many small ones an element of all at a time.
    """
    height, width = matrix.blocksize
    if 8 * len(matrix.data) < height * width:
        total = 0.0
        for i, (j, block) in enumerate(zip(matrix.indices, matrix.data, strict=True)):
            rows = xp.matvec(block, xp.take(x, int(j) * width + np.arange(width)))
            total = total + xp.segment_sum(rows, i * height + np.arange(height), matrix.shape[0])
        return total
    columns = [xp.take(x, matrix.indices * width + j) for j in range(width)]
    total = 0.0
    for i, factors in enumerate(matrix.data.transpose(1, 2, 0)):
        row = sum(factor * column for factor, column in zip(factors, columns, strict=True))
        total = total + xp.segment_sum(row, np.arange(i, matrix.shape[0], height), matrix.shape[0])
    return total


def running_sum_within(xp: Namespace, x: Array, rank: np.ndarray) -> Array:
    """Add to each element those before it in its run. ``rank`` counts from 0 within each run."""
    position = np.arange(len(rank))
    reach = 1
    while reach <= rank.max():  # in steps that double
        far = rank >= reach
        x = x + far.astype(float) * xp.take(x, position - reach * far)
        reach *= 2
    return x


def minimum(xp: Namespace, x: Array, y: Array) -> Array:
    """Return the smaller, elementwise."""
    return np.minimum(x, y) if xp is NUMPY else -xp.maximum(-x, -y)


def whole(numbers: Array) -> Array:
    """Convert an array of data, in any namespace, to integers for use as an index."""
    return (numbers if hasattr(numbers, "astype") else np.asarray(numbers)).astype("int64")
