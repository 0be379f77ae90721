"""Record a formula's operations on a tape, by running it in an array namespace of placeholders."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesfrail.numerics import special
from bayesfrail.numerics.kernel import machine as m
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace

# Operations that the machine does not have: `program` joins sums and products into its own.
INPUT, ADD, MULTIPLY = -1, -2, -3


@dataclass(frozen=True, eq=False, slots=True)
class Constant:
    """A vector of data that an operation reads."""

    data: np.ndarray
    size: int


type Operand = Traced | Constant


class Tape:
    """The operations so far, in an order in which they can be computed."""

    def __init__(self, inputs: int) -> None:
        self.point = Traced(self, INPUT, inputs, (), (0, 0))
        self.steps = [self.point]
        self._known: dict[tuple, Traced] = {}  # so that a repeated expression is computed once
        self._kept: dict[tuple, Traced] | None = None
        self._constants: dict[bytes, Constant] = {}
        self.called: list[Any] = []  # the kernels whose addresses it holds

    def emit(self, op: int, size: int, *operands: Operand, k: int = 0, m: int = 0) -> "Traced":
        """Record an operation, with the arguments that `machine` describes."""
        key = (op, size, k, m, *map(id, operands))
        if (result := self._known.get(key)) is None:
            result = self._known[key] = Traced(self, op, size, operands, (k, m))
            self.steps.append(result)
        return result

    def end_section(self) -> None:
        """Share no later expression with this section, unless it is the first."""
        self._kept = self._known if self._kept is None else self._kept
        self._known = dict(self._kept)

    def constant(self, data: np.ndarray) -> Constant:
        """Return the one operand that holds these floats or 64-bit integers."""
        key = data.tobytes()
        if key not in self._constants:
            self._constants[key] = Constant(np.frombuffer(key), data.size)
        return self._constants[key]

    def index(self, index: np.ndarray, size: int) -> Constant:
        """Return positions in a vector of this size. The machine does not check them."""
        index = np.asarray(index)
        if len(index) and index.dtype.kind not in "iu":
            raise IndexError("an index must hold whole numbers")
        if len(index) and not 0 <= index.min() <= index.max() < size:
            raise IndexError(f"an index is outside a vector of length {size}")
        return self.constant(index.astype(np.int64))

    def operand(self, value: Array, n: int) -> Operand:
        """Return a value as it is, which must have length 1 or n."""
        if length(value) not in (1, n):
            raise ValueError(f"cannot broadcast a vector of length {length(value)} to {n}")
        if isinstance(value, Traced):
            return value
        data = np.asarray(value, dtype=float)
        if data.size != 1 and data.shape[-1] != n:
            raise ValueError(f"a constant must be a vector, not of shape {data.shape}")
        return self.constant(data)

    def vector(self, value: Array, n: int) -> Operand:
        """Return a value with length n."""
        operand = self.operand(value, n)
        if operand.size == n:
            return operand
        if isinstance(operand, Constant):
            return self.constant(operand.data.repeat(n))
        return self.emit(m.REPEAT, n, operand)

    def traced(self, value: Array, n: int) -> "Traced":
        """Return a value with length n in the workspace, even if it is a constant."""
        operand = self.vector(value, n)
        if isinstance(operand, Traced):
            return operand
        return self.emit(MULTIPLY, n, operand, self.operand(1.0, 1))


class Traced:
    """The result of an operation. Arithmetic on it adds to its tape."""

    __slots__ = ("counts", "op", "operands", "size", "tape")
    __array_ufunc__ = None  # makes NumPy hand mixed arithmetic over to the methods below

    def __init__(
        self, tape: Tape, op: int, size: int, operands: tuple[Operand, ...], counts: tuple[int, int]
    ) -> None:
        self.tape = tape
        self.op = op
        self.size = size
        self.operands = operands
        self.counts = counts

    def __bool__(self) -> bool:
        raise TypeError("A formula cannot branch on a parameter with `if`. Use xp.where.")

    def __eq__(self, other: object) -> bool:
        # Python's answer would be False, and the formula would quietly differ from NumPy's.
        raise TypeError("A formula cannot compare a parameter with == or !=. Use < or >.")

    __hash__ = object.__hash__

    def _arithmetic(self, op: int, other: Array, neutral: float) -> "Traced":
        n = length(other) if self.size == 1 else self.size
        operand = self.tape.operand(other, n)
        if isinstance(operand, Constant) and n == self.size and _is_uniform(operand.data):
            number = operand.data[0]
            if op == MULTIPLY and self.op == MULTIPLY:  # two constant factors make one
                inner, factor = self.operands
                if isinstance(inner, Traced) and isinstance(factor, Constant) and factor.size == 1:
                    return inner * (factor.data[0] * number)
            if number == neutral:
                return self
            operand = self.tape.constant(operand.data[:1])
        return self.tape.emit(op, n, self, operand)

    def __add__(self, other: Array) -> "Traced":
        return self._arithmetic(ADD, other, 0.0)

    def __mul__(self, other: Array) -> "Traced":
        return self._arithmetic(MULTIPLY, other, 1.0)

    def __neg__(self) -> "Traced":
        return self * -1.0

    def __sub__(self, other: Array) -> "Traced":
        return self + -1.0 * other

    def __rsub__(self, other: Array) -> "Traced":
        return -self + other

    def __truediv__(self, other: Array) -> "Traced":
        if isinstance(other, Traced) and (other.size > 1 or self.size == 1):
            return elementwise(m.DIVIDE, self, other)
        return self * (1 / other)

    def __rtruediv__(self, other: Array) -> "Traced":
        return elementwise(m.DIVIDE, other, self)

    def __pow__(self, power: Array) -> "Traced":
        plain = not isinstance(power, Traced) and np.size(power) == 1
        if not (plain and float(np.asarray(power).item()).is_integer()):
            return elementwise(m.EXP, power * elementwise(m.LOG, self))
        whole = int(np.asarray(power).item())  # by products, which hold for bases of 0 or less too
        if whole < 0:
            return 1 / self**-whole
        if whole < 2:
            return self if whole else self.tape.traced(1.0, self.size)
        return self ** (whole // 2) * self ** (whole - whole // 2)

    def __rpow__(self, base: Array) -> "Traced":
        return elementwise(m.EXP, self * np.log(base))

    def __lt__(self, other: Array) -> "Traced":
        return elementwise(m.LESS, self, other)

    def __gt__(self, other: Array) -> "Traced":
        return elementwise(m.LESS, other, self)

    __radd__ = __add__
    __rmul__ = __mul__


def _is_uniform(data: np.ndarray) -> bool:
    return len(data) == 1 or (
        len(data) > 1 and data[0] == data[-1] and bool(np.all(data == data[0]))
    )


def length(value: Array) -> int:
    """Return the number of elements of a traced value or a constant."""
    return getattr(value, "size", 1) if not isinstance(value, list | tuple) else len(value)


def elementwise(op: int, *values: Array) -> Traced:
    """Record an operation on values, of which at least one is traced, broadcast to one length."""
    tape = next(value.tape for value in values if isinstance(value, Traced))
    n = next((size for size in map(length, values) if size != 1), 1)
    return tape.emit(op, n, *(tape.vector(value, n) for value in values))


# The namespace


def _folding(plain: Callable[..., Array], traced: Callable[..., Array]) -> Callable[..., Array]:
    """Return a function that NumPy computes at once where every argument is a constant."""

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
    if x.op == m.REPEAT:
        return x.tape.emit(m.REPEAT, positions.size, *x.operands)
    if x.op == m.TAKE:
        source, earlier = x.operands
        assert isinstance(source, Traced) and isinstance(earlier, Constant)
        return _take(source, earlier.data.view(np.int64)[positions.data.view(np.int64)])
    if positions.size == x.size and np.array_equal(index, np.arange(x.size)):
        return x
    return x.tape.emit(m.TAKE, positions.size, x, positions)


def add_at(base: Array, x: Array, index: np.ndarray, size: int) -> Array:
    """Return a vector of this size: ``base``, with each element of x added where ``index`` says."""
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
