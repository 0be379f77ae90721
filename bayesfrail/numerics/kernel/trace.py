"""Make a kernel of a formula: a function that gives its value and gradient at machine speed."""

import ctypes
import gc
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from bayesfrail.numerics.kernel import machine
from bayesfrail.numerics.kernel.derivatives import Adjoints, add_adjoint, pass_back
from bayesfrail.numerics.kernel.program import Program, assemble
from bayesfrail.numerics.kernel.tape import TRACER, Tape, Traced, add_at, length
from bayesfrail.numerics.namespace import Array, Namespace


@cache
def _interpreter() -> Callable[..., int]:
    """Return the machine as Python calls it. Other threads run meanwhile."""
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)
    return signature(machine.c_functions()[0].address)


@dataclass(frozen=True)
class Kernel:
    """A traced function from a vector of length `size` to a number. Threads may share it."""

    size: int
    program: Program
    called: tuple["Kernel", ...] = ()

    @property
    def work(self) -> int:
        """The numbers that a run writes, and the constants that it reads: a measure of its time."""
        own = int(self.program.code[:, 1].sum()) + self.program.constants.size
        return own + sum(kernel.work for kernel in self.called)

    def of(self, point: Traced) -> Array:
        """Return its value within another formula that is being traced."""
        tape, size = point.tape, 1 + self.size * (len(self.program.results) - 1)
        tape.called.append(self)
        addresses = tape.constant(np.append(machine.c_functions()[0].address, self.directory()))
        return TRACER.take(tape.emit(machine.CALL, size, point, addresses, k=self.size), [size - 1])

    def directory(self, points: int = 1) -> np.ndarray:
        """Return what `machine.c_functions` need to run it. It lasts as long as the kernel."""
        code, constants, workspace, (value, *gradient) = self.program
        results = (value, gradient[0] if gradient else -1)
        return machine.directory(code, constants, workspace, results, points)

    def _run(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value at each row of ``points``, and the gradient at the last."""
        points = np.ascontiguousarray(points, dtype=float)
        if points.shape[1:] != (self.size,):
            raise ValueError(f"expected a point of length {self.size}, not {points.shape[1:]}")
        values = np.empty(len(points))
        gradient = np.empty(self.size)
        arrays = (points, gradient, values, self.directory(len(points)))
        _interpreter()(self.size, *(array.ctypes.data for array in arrays))
        return values, gradient

    def value(self, point: np.ndarray) -> float:
        """Return the function's value."""
        return float(self.values(np.asarray(point)[None])[0])

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the function's value at each row of ``points``."""
        return self._run(points)[0]

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the function's value and its gradient."""
        if len(self.program.results) == 1:
            raise ValueError("this kernel was traced without its gradient")
        values, gradient = self._run(np.asarray(point)[None])
        return float(values[0]), gradient


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause it, as a tape's many small objects would set off collections that find nothing."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_without_garbage_collection()
@np.errstate(all="ignore")  # constants are folded, and behave as they would in the machine
def trace[State](
    size: int,
    head: Callable[[Namespace, Array], tuple[Array, State]],
    parts: Iterable[Callable[[Namespace, State], Array]] = (),
    *,
    gradient: bool = True,
) -> Kernel:
    """Trace ``value + sum(part(xp, state))``, where ``value, state = head(xp, point)``.

    Each part is differentiated before the next is computed, so memory follows the largest part
    and not their number.
    """
    tape = Tape(size)
    value, state = head(TRACER, tape.point)
    total = tape.traced(value, 1)
    of_head = tape.steps[1:]
    tape.end_section()
    adjoints: Adjoints = {}
    add_adjoint(adjoints, value, 1.0)
    for part in parts:
        first = len(tape.steps)
        value = tape.traced(part(TRACER, state), 1)
        if gradient:
            add_adjoint(adjoints, value, 1.0)
            pass_back(reversed(tape.steps[first:]), adjoints)
        total = total + value
        tape.end_section()
    if not gradient:
        return Kernel(size, assemble(tape, [total]), tuple(tape.called))
    pass_back(reversed(of_head), adjoints)
    in_point = tape.traced(adjoints.pop(id(tape.point), 0.0), size)
    if adjoints:
        raise ValueError("a part uses a value of an earlier part: compute that in the head")
    return Kernel(size, assemble(tape, [total, in_point]), tuple(tape.called))


class Subroutine:
    """A sum of parts that is traced once, and then called from any number of formulas.

    The parts are functions of a mapping, whose values are vectors or lists of vectors.
    """

    def __init__(self, parts: Iterable[Callable[[Namespace, Mapping], Array]]) -> None:
        self._parts = list(parts)
        self._kernels: dict[tuple, Kernel] = {}

    def __call__(self, tape: Tape, arguments: Mapping[Any, Array], *, gradient: bool) -> Array:
        """Record a call on the tape, and return the sum."""
        vectors = [x for value in arguments.values() for x in _as_list(value)]
        edges = np.cumsum([0, *map(length, vectors)]).tolist()
        places = [np.arange(*pair) for pair in pairwise(edges)]

        def head(xp: Namespace, point: Array) -> tuple[float, Mapping]:
            taken = (xp.take(point, index) for index in places)
            return 0.0, {
                name: [next(taken) for _ in value] if isinstance(value, list) else next(taken)
                for name, value in arguments.items()
            }

        key = (gradient, *arguments, *edges)
        if key not in self._kernels:
            self._kernels[key] = trace(edges[-1], head, self._parts, gradient=gradient)
        joined: Array = 0.0
        for vector, index in zip(vectors, places, strict=True):
            joined = add_at(joined, vector, index, edges[-1])
        return self._kernels[key].of(tape.traced(joined, edges[-1]))


def _as_list(value: Array) -> list[Array]:
    return value if isinstance(value, list) else [value]
