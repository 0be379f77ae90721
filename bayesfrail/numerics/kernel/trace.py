"""Record a formula as instructions for the machine, by running it on stand-ins for arrays."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfrail.numerics.kernel import machine as m
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace

_CACHE_LINE = 8  # floats; vectors that start on one are read and written faster


class _Tape:
    """The instructions so far, with the constants that they read."""

    def __init__(self, inputs: int) -> None:
        self.steps: list[tuple[Any, ...]] = []
        self.floats: list[np.ndarray] = [np.empty(0)]
        self.integers: list[np.ndarray] = [np.empty(0, np.uint64)]
        self.sections: list[tuple[int, int, int, int]] = []
        self.used = inputs
        self._stored = {"floats": 0, "integers": 0}
        self._offsets: dict[tuple[str, bytes], int] = {}  # of this section's constants
        self._kept_offsets: dict[tuple[str, bytes], int] = {}
        self._known: dict[Any, Traced] = {}  # so that a repeated expression is computed once
        self._kept: dict[Any, Traced] = {}

    def emit(
        self,
        op: int,
        n: int,
        a: int = 0,
        b: int = 0,
        c: int = 0,
        scale: float = 0,
        shift: float = 0,
    ) -> "Traced":
        key = (op, n, a, b, c, scale, shift)
        if key not in self._known:
            self.used += -self.used % _CACHE_LINE if n >= _CACHE_LINE else 0
            self.steps.append((op, n, self.used, a, b, c, scale, shift))
            self._known[key] = Traced(self, self.used, n)
            self.used += n
        return self._known[key]

    def store(self, pool: str, values: np.ndarray) -> int:
        key = (pool, values.tobytes())
        if key not in self._offsets:
            self._offsets[key] = self._stored[pool]
            getattr(self, pool).append(np.frombuffer(key[1], values.dtype))
            self._stored[pool] += len(values)
        return self._offsets[key]

    def store_index(self, index: np.ndarray, size: int) -> int:
        # The machine does not check bounds.
        if len(index) and np.asarray(index).dtype.kind not in "iu":
            raise IndexError("an index must hold whole numbers")
        if len(index) and not 0 <= np.min(index) <= np.max(index) < size:
            raise IndexError(f"an index is outside a vector of length {size}")
        return self.store("integers", np.asarray(index).astype(np.uint64))

    def vector(self, value: Array, n: int) -> "Traced":
        """Bring a constant or a traced value into the workspace, with length n."""
        if _length(value) not in (1, n):
            raise ValueError(f"cannot broadcast a vector of length {_length(value)} to {n}")
        if isinstance(value, Traced):
            return value if value.size == n else self.emit(m.REPEAT, n, value.offset)
        if _length(value) == 1:
            return self.emit(m.CONSTANT, n, shift=_number(value))
        if np.shape(value)[-1] != n:
            raise ValueError(f"a constant must be a vector, not of shape {np.shape(value)}")
        return self.emit(m.LOAD, n, self.store("floats", np.asarray(value, dtype=float).ravel()))

    def end_section(self, result: Array) -> None:
        offset = self.vector(result, 1).offset
        first = self.sections[-1][1] if self.sections else 0
        self.sections.append((first, len(self.steps), offset, self.used))
        if len(self.sections) == 1:
            self._kept = self._known
            self._kept_offsets = self._offsets
        self._offsets = dict(self._kept_offsets)
        self._known = dict(self._kept)
        self.used = self.sections[0][3]


class Traced:
    """A vector in the machine's workspace. Arithmetic on it adds instructions to its tape."""

    __array_ufunc__ = None  # makes NumPy hand mixed arithmetic over to the methods below

    def __init__(self, tape: _Tape, offset: int, size: int) -> None:
        self.tape = tape
        self.size = size
        self._offset = offset
        self._section = len(tape.sections)

    @property
    def offset(self) -> int:
        """Where the vector starts in the workspace."""
        if self._section not in (0, len(self.tape.sections)):
            raise ValueError("a value of an earlier part is overwritten: compute it in the head")
        return self._offset

    def __bool__(self) -> bool:
        raise TypeError("A formula cannot branch on a parameter with `if`. Use xp.where.")

    def __eq__(self, other: object) -> bool:
        # Python's answer would be False, and the formula would quietly differ from NumPy's.
        raise TypeError("A formula cannot compare a parameter with == or !=. Use < or >.")

    __hash__ = object.__hash__

    def _affine(self, scale: float, shift: float) -> "Traced":
        if (scale, shift) == (1, 0):
            return self
        return self.tape.emit(m.AFFINE, self.size, self.offset, scale=scale, shift=shift)

    def __neg__(self) -> "Traced":
        return self._affine(-1, 0)

    def __add__(self, other: Array) -> "Traced":
        return self._affine(1, _number(other)) if _plain(other) else _apply(m.ADD, self, other)

    def __sub__(self, other: Array) -> "Traced":
        return self + -_number(other) if _plain(other) else _apply(m.SUBTRACT, self, other)

    def __rsub__(self, other: Array) -> "Traced":
        return (
            self._affine(-1, _number(other)) if _plain(other) else _apply(m.SUBTRACT, other, self)
        )

    def __mul__(self, other: Array) -> "Traced":
        return self._affine(_number(other), 0) if _plain(other) else _apply(m.MULTIPLY, self, other)

    def __truediv__(self, other: Array) -> "Traced":
        return _apply(m.DIVIDE, self, other) if isinstance(other, Traced) else self * (1 / other)

    def __rtruediv__(self, other: Array) -> "Traced":
        return _apply(m.DIVIDE, other, self)

    def __pow__(self, power: Array) -> "Traced":
        if not (_plain(power) and _number(power).is_integer()):
            return TRACER.exp(power * TRACER.log(self))
        whole = int(_number(power))  # by products, which hold for bases of 0 or less too
        if whole < 0:
            return 1 / self**-whole
        if whole < 2:
            return self if whole else self.tape.vector(1.0, self.size)
        return self ** (whole // 2) * self ** (whole - whole // 2)

    def __rpow__(self, base: Array) -> "Traced":
        return TRACER.exp(self * np.log(base))

    def __lt__(self, other: Array) -> "Traced":
        return _apply(m.LESS, self, other)

    def __gt__(self, other: Array) -> "Traced":
        return _apply(m.LESS, other, self)

    __radd__ = __add__
    __rmul__ = __mul__


def _length(value: Array) -> int:
    return value.size if isinstance(value, Traced) else np.size(value)


def _plain(value: Array) -> bool:
    return not isinstance(value, Traced) and np.size(value) == 1


def _number(value: Array) -> float:
    return float(np.asarray(value).item())


def _apply(op: int, *operands: Array) -> Traced:
    tape = next(value.tape for value in operands if isinstance(value, Traced))
    n = next((length for length in map(_length, operands) if length != 1), 1)
    return tape.emit(op, n, *(tape.vector(value, n).offset for value in operands))


def _folding(name: str, traced: Callable[..., Traced]) -> Callable[..., Array]:
    """Wrap a function so that NumPy computes it at once where every argument is a constant."""

    def function(*arguments: Array) -> Array:
        if any(isinstance(value, Traced) for value in arguments):
            return traced(*arguments)
        return getattr(NUMPY, name)(*arguments)

    return function


def _elementwise(name: str, op: int) -> Callable[..., Array]:
    return _folding(name, lambda *operands: _apply(op, *operands))


def _maximum(x: Array, y: Array) -> Traced:
    # Both comparisons fail at a tie, where the mean is right, and at NaN, which the mean passes on.
    return _apply(m.WHERE, x < y, y, _apply(m.WHERE, x > y, x, 0.5 * (x + y)))


def _take(x: Traced, index: np.ndarray) -> Traced:
    offset = x.tape.store_index(index, x.size)
    return x.tape.emit(m.TAKE, len(index), x.offset, offset)


def _segment_sum(x: Traced, index: np.ndarray, size: int) -> Traced:
    x = x.tape.vector(x, len(index))
    return x.tape.emit(m.SEGMENT_SUM, size, x.offset, x.tape.store_index(index, size), x.size)


def _matvec(matrix: np.ndarray, x: Traced, blocks: int = 1) -> Traced:
    rows, columns = matrix.shape
    if blocks * columns != x.size:
        raise ValueError(f"cannot multiply a {matrix.shape} matrix by a vector of length {x.size}")
    offset = x.tape.store("floats", np.asarray(matrix, dtype=float).ravel(order="F"))
    return x.tape.emit(m.MATVEC, blocks * rows, x.offset, offset, columns, scale=max(rows, 1))


def _flatten(arrays: Sequence[Array]) -> tuple[np.ndarray, list[Array]]:
    n = max(map(_length, arrays), default=1)
    return np.arange(n), [
        x.tape.vector(x, n) if isinstance(x, Traced) else np.broadcast_to(x, n) for x in arrays
    ]


def _combine(matrix: np.ndarray, vectors: Sequence[Array]) -> Array:
    tape = next((x.tape for x in vectors if isinstance(x, Traced)), None)
    if tape is None:
        return NUMPY.combine(matrix, vectors)
    n = _length(vectors[0])
    # Taken from the workspace as a whole, the vectors' elements come to lie side by side.
    places = np.add.outer(np.arange(n), [tape.vector(x, n).offset for x in vectors]).ravel()
    side_by_side = tape.emit(m.TAKE, len(places), 0, tape.store_index(places, tape.used))
    return _matvec(matrix, side_by_side, n)


def _running_sum(x: Traced, width: int) -> Traced:
    if x.size % width:
        raise ValueError(f"cannot cut a vector of length {x.size} into blocks of {width}")
    return x.tape.emit(m.RUNNING_SUM, x.size, x.offset, 0, width)


TRACER = Namespace(
    exp=_elementwise("exp", m.EXP),
    expm1=_elementwise("expm1", m.EXPM1),
    log=_elementwise("log", m.LOG),
    log1p=_elementwise("log1p", m.LOG1P),
    sqrt=_elementwise("sqrt", m.SQRT),
    abs=_elementwise("abs", m.ABS),
    gammaln=_elementwise("gammaln", m.GAMMALN),
    where=_elementwise("where", m.WHERE),
    maximum=_folding("maximum", _maximum),
    sum=_folding("sum", lambda x: x.tape.emit(m.SUM, 1, x.offset, 0, x.size)),
    take=_folding("take", _take),
    segment_sum=_folding("segment_sum", _segment_sum),
    matvec=_folding("matvec", _matvec),
    sum_over=NUMPY.sum_over,
    flatten=_flatten,
    combine=_combine,
    running_sum=_folding("running_sum", _running_sum),
    locate=NUMPY.locate,
)


def _workspace(length: int) -> np.ndarray:
    """Give a row for values and a row for gradients, each starting on a cache line."""
    length += -length % _CACHE_LINE
    memory = np.empty(2 * length + _CACHE_LINE)
    start = -(memory.ctypes.data // memory.itemsize) % _CACHE_LINE
    return memory[start : start + 2 * length].reshape(2, length)


@dataclass(frozen=True)
class Kernel:
    """A traced function from a vector of length `size` to a number. Use one `copy` a thread."""

    size: int
    program: tuple[np.ndarray, ...]
    workspace: np.ndarray

    def copy(self) -> "Kernel":
        """Give the same program with a workspace of its own."""
        return Kernel(self.size, self.program, _workspace(self.workspace.shape[1]))

    def directory(self) -> np.ndarray:
        """Give the addresses that `machine.c_functions` take. They last as long as the kernel."""
        rows = [(array.ctypes.data, len(array)) for array in self.program]
        return np.array([*rows, (0, self.workspace.shape[1])], dtype=np.int64)

    def _run(self, point: np.ndarray, gradient: np.ndarray) -> float:
        point = np.ascontiguousarray(point, dtype=float)
        if point.shape != (self.size,):
            raise ValueError(f"expected a point of length {self.size}, not {point.shape}")
        return m.run(*self.program, self.workspace, point, gradient)

    def value(self, point: np.ndarray) -> float:
        """Give the function's value."""
        return self._run(point, np.empty(0))

    def values(self, points: np.ndarray) -> np.ndarray:
        """Give the function's value at each row of ``points``."""
        return np.array([self.value(point) for point in points])

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the function's value and its gradient."""
        gradient = np.empty(self.size)
        return self._run(point, gradient), gradient


def trace[State](
    size: int,
    head: Callable[[Namespace, Array], tuple[Array, State]],
    parts: Iterable[Callable[[Namespace, State], Array]] = (),
) -> Kernel:
    """Trace ``value + sum(part(xp, state))``, where ``value, state = head(xp, point)``.

    The parts share one workspace, so memory follows the largest part and not their number.
    """
    tape = _Tape(size)
    value, state = head(TRACER, Traced(tape, 0, size))
    tape.end_section(value)
    for part in parts:
        tape.end_section(part(TRACER, state))
    sections = np.array(tape.sections, dtype=np.uint64)
    program = (
        np.array([step[:6] for step in tape.steps], dtype=np.uint64).reshape(-1, 6),
        np.array([step[6:] for step in tape.steps], dtype=float).reshape(-1, 2),
        np.concatenate(tape.floats),
        np.concatenate(tape.integers),
        sections,
    )
    return Kernel(size, program, _workspace(int(sections[:, 3].max())))
