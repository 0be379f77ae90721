"""The array namespace whose functions are recorded on a tape."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bayesfrail.numerics import special
from bayesfrail.numerics.kernel import machine as m
from bayesfrail.numerics.kernel.tape import Constant, Traced, elementwise, length
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace


def _folding(plain: Callable[..., Array], traced: Callable[..., Array]) -> Callable[..., Array]:
    """Give a function that NumPy computes at once where every argument is a constant."""

    def function(*arguments: Array) -> Array:
        if any(isinstance(value, Traced) for value in arguments):
            return traced(*arguments)
        return plain(*arguments)

    return function


def _elementwise(plain: Callable[..., Array], op: int) -> Callable[..., Array]:
    return _folding(plain, partial(elementwise, op))


def _maximum(x: Array, y: Array) -> Traced:
    # Both comparisons fail at a tie, where the mean is right, and at NaN, which the mean passes on.
    return elementwise(m.WHERE, x < y, y, elementwise(m.WHERE, x > y, x, 0.5 * (x + y)))


def _sum(x: Traced) -> Traced:
    return x if x.size == 1 else x.tape.emit(m.SUM, 1, x, k=x.size)


def _take(x: Traced, index: np.ndarray) -> Traced:
    positions = x.tape.index(index, x.size)
    if x.size == 1:
        return x.tape.traced(x, positions.size)
    if x.op == m.TAKE:
        source, earlier = x.operands
        assert isinstance(source, Traced) and isinstance(earlier, Constant)
        return _take(source, earlier.data.view(np.int64)[positions.data.view(np.int64)])
    if positions.size == x.size and np.array_equal(index, np.arange(x.size)):
        return x
    return x.tape.emit(m.TAKE, positions.size, x, positions)


def add_at(base: Array, x: Array, index: np.ndarray, size: int) -> Array:
    """Give a vector of this size: ``base``, with each element of x added where ``index`` says."""
    tape = next((value.tape for value in (base, x) if isinstance(value, Traced)), None)
    if tape is None:
        return base + np.bincount(index, np.broadcast_to(x, len(index)), size)
    operands = tape.vector(base, size), tape.vector(x, len(index)), tape.index(index, size)
    return tape.emit(m.ADD_AT, size, *operands, k=len(index))


def product(a: Array, b: Array, rows: int, inner: int, columns: int) -> Array:
    """Multiply two matrices that are stored by row as vectors. At most one is traced."""
    tape = next((value.tape for value in (a, b) if isinstance(value, Traced)), None)
    if tape is None:
        return (np.reshape(a, (rows, inner)) @ np.reshape(b, (inner, columns))).ravel()
    operands = tape.vector(a, rows * inner), tape.vector(b, inner * columns)
    return tape.emit(m.PRODUCT, rows * columns, *operands, k=inner, m=columns)


def dots(x: Array, matrix: np.ndarray) -> Array:
    """Multiply by a matrix along its rows, which suits one that has few."""
    if not isinstance(x, Traced):
        return matrix @ x
    stored = x.tape.constant(np.asarray(matrix, dtype=float))
    return x.tape.emit(m.DOTS, len(matrix), x, stored, k=x.size)


def _matvec(matrix: np.ndarray, x: Traced) -> Traced:
    rows, columns = matrix.shape
    if columns != x.size:
        raise ValueError(f"cannot multiply a {matrix.shape} matrix by a vector of length {x.size}")
    return dots(x, matrix) if rows < columns else product(x, matrix.T.ravel(), 1, columns, rows)


def _flatten(arrays: Sequence[Array]) -> tuple[np.ndarray, list[Array]]:
    n = max(map(length, arrays), default=1)
    return np.arange(n), [
        x.tape.vector(x, n) if isinstance(x, Traced) else np.broadcast_to(x, n) for x in arrays
    ]


def _combine(matrix: np.ndarray, vectors: Sequence[Array]) -> Array:
    if not any(isinstance(x, Traced) for x in vectors):
        return NUMPY.combine(matrix, vectors)
    rows, inner = matrix.shape
    n = length(vectors[0])
    # A product is quick along the rows of its result, so those must be the longer side.
    long = n > rows
    places = np.arange(inner * n).reshape((inner, n), order="C" if long else "F")
    stacked: Array = 0.0
    for vector, index in zip(vectors, places, strict=True):
        stacked = add_at(stacked, vector, index, inner * n)
    if not long:
        return product(stacked, matrix.T.ravel(), n, inner, rows)
    by_row = product(matrix.ravel(), stacked, rows, inner, n)
    return _take(by_row, np.arange(rows * n).reshape(rows, n).T.ravel())


def _by_blocks(matrix: np.ndarray, x: Traced) -> Traced:
    rows, inner = matrix.shape
    return product(x, matrix.T.ravel(), x.size // inner, inner, rows)


def _running_sum(x: Traced, width: int) -> Traced:
    if x.size % width:
        raise ValueError(f"cannot cut a vector of length {x.size} into blocks of {width}")
    return x.tape.emit(m.RUNNING_SUM, x.size, x, k=width)


TRACER = Namespace(
    exp=_elementwise(NUMPY.exp, m.EXP),
    expm1=_elementwise(NUMPY.expm1, m.EXPM1),
    log=_elementwise(NUMPY.log, m.LOG),
    log1p=_elementwise(NUMPY.log1p, m.LOG1P),
    sqrt=_elementwise(NUMPY.sqrt, m.SQRT),
    abs=_elementwise(NUMPY.abs, m.ABS),
    gammaln=_elementwise(NUMPY.gammaln, m.GAMMALN),
    where=_elementwise(NUMPY.where, m.WHERE),
    maximum=_folding(NUMPY.maximum, _maximum),
    sum=_folding(NUMPY.sum, _sum),
    take=_folding(NUMPY.take, _take),
    segment_sum=_folding(NUMPY.segment_sum, partial(add_at, 0.0)),
    matvec=_folding(NUMPY.matvec, _matvec),
    sum_over=NUMPY.sum_over,
    flatten=_flatten,
    combine=_combine,
    by_blocks=_folding(NUMPY.by_blocks, _by_blocks),
    running_sum=_folding(NUMPY.running_sum, _running_sum),
    locate=NUMPY.locate,
    exprel=_elementwise(partial(special.exprel, NUMPY), m.EXPREL),
    log1p_ratio=_elementwise(partial(special.log1p_ratio, NUMPY), m.LOG1P_RATIO),
)
