"""Record a formula's operations, by running it on stand-ins for arrays."""

from dataclasses import dataclass

import numpy as np

from bayesfrail.numerics.kernel import machine as m
from bayesfrail.numerics.namespace import Array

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

    def emit(self, op: int, size: int, *operands: Operand, k: int = 0, m: int = 0) -> "Traced":
        """Record an operation, with the arguments that `machine` describes."""
        key = (op, size, k, m, *map(id, operands))
        if (found := self._known.get(key)) is None:
            found = self._known[key] = Traced(self, op, size, operands, (k, m))
            self.steps.append(found)
        return found

    def end_section(self) -> None:
        """Share no later expression with this section, unless it is the first."""
        self._kept = self._known if self._kept is None else self._kept
        self._known = dict(self._kept)

    def constant(self, data: np.ndarray) -> Constant:
        """Give the one operand that holds these floats or 64-bit integers."""
        key = data.tobytes()
        if key not in self._constants:
            self._constants[key] = Constant(np.frombuffer(key), data.size)
        return self._constants[key]

    def index(self, index: np.ndarray, size: int) -> Constant:
        """Give positions in a vector of this size. The machine does not check them."""
        index = np.asarray(index)
        if len(index) and index.dtype.kind not in "iu":
            raise IndexError("an index must hold whole numbers")
        if len(index) and not 0 <= index.min() <= index.max() < size:
            raise IndexError(f"an index is outside a vector of length {size}")
        return self.constant(index.astype(np.int64))

    def operand(self, value: Array, n: int) -> Operand:
        """Give a value as it is, which must have length 1 or n."""
        if length(value) not in (1, n):
            raise ValueError(f"cannot broadcast a vector of length {length(value)} to {n}")
        if isinstance(value, Traced):
            return value
        data = np.asarray(value, dtype=float)
        if data.size != 1 and data.shape[-1] != n:
            raise ValueError(f"a constant must be a vector, not of shape {data.shape}")
        return self.constant(data)

    def vector(self, value: Array, n: int) -> Operand:
        """Give a value with length n."""
        operand = self.operand(value, n)
        if operand.size == n:
            return operand
        if isinstance(operand, Constant):
            return self.constant(operand.data.repeat(n))
        return self.emit(m.REPEAT, n, operand)

    def traced(self, value: Array, n: int) -> "Traced":
        """Give a value with length n in the workspace, even if it is a constant."""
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
        if isinstance(operand, Constant) and n == self.size and _all_are(neutral, operand.data):
            return self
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


def _all_are(number: float, data: np.ndarray) -> bool:
    return len(data) > 0 and data[0] == number and (len(data) == 1 or bool(np.all(data == number)))


def length(value: Array) -> int:
    """Give the number of elements of a traced value or a constant."""
    return getattr(value, "size", 1) if not isinstance(value, list | tuple) else len(value)


def elementwise(op: int, *values: Array) -> Traced:
    """Record an operation on values, of which at least one is traced, broadcast to one length."""
    tape = next(value.tape for value in values if isinstance(value, Traced))
    n = next((size for size in map(length, values) if size != 1), 1)
    return tape.emit(op, n, *(tape.vector(value, n) for value in values))
