"""The interpreter of traced programs, and the derivative of each instruction.

An instruction is a row ``(op, n, out, a, b, c)`` with two floats ``(k, l)``. ``out``, ``a``, ``b``
and ``c`` are offsets of vectors in the workspace, unless the list below says otherwise, and ``n``
is the length of ``out``.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np

from bayesfrail.numerics.kernel import elementary

(
    AFFINE,  # k·a + l
    ADD,
    SUBTRACT,
    MULTIPLY,
    DIVIDE,
    LESS,
    WHERE,  # b where a, else c
    ABS,
    SQRT,
    EXP,
    EXPM1,
    LOG,
    LOG1P,
    GAMMALN,
    LOAD,  # floats from offset a
    CONSTANT,  # l, n times
    REPEAT,  # the one element of a, n times
    SUM,  # of the c elements of a
    TAKE,  # a at the integers from offset b
    SEGMENT_SUM,  # the c elements of a, into the slots at the integers from offset b
    MATVEC,  # each c elements of a, times the matrix of k rows whose columns are the floats from b
    RUNNING_SUM,  # of the elements of a before each, starting again after every c
) = range(22)

# Sums may be reordered, so that they vectorise; infinities and NaN keep their meaning.
_compile = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
_index = np.uint64  # Numba checks signed indices for negative values, which stops vectorising.


@_compile
def _digamma(x: float) -> float:
    shift = 0.0
    if not x > 0:
        return math.nan
    while x < 15:
        shift -= 1 / x
        x += 1
    r = 1 / (x * x)  # Abramowitz and Stegun 6.3.18
    return shift + math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))


@_compile
def _forward(
    code: np.ndarray, scalars: np.ndarray, floats: np.ndarray, integers: np.ndarray, w: np.ndarray
) -> None:
    for step in range(len(code)):
        op = int(code[step, 0])
        n = code[step, 1]
        out = code[step, 2]
        a, b, c = code[step, 3], code[step, 4], code[step, 5]
        scale, shift = scalars[step, 0], scalars[step, 1]
        if op == AFFINE:
            for i in range(n):
                w[out + i] = scale * w[a + i] + shift
        elif op == ADD:
            for i in range(n):
                w[out + i] = w[a + i] + w[b + i]
        elif op == SUBTRACT:
            for i in range(n):
                w[out + i] = w[a + i] - w[b + i]
        elif op == MULTIPLY:
            for i in range(n):
                w[out + i] = w[a + i] * w[b + i]
        elif op == DIVIDE:
            for i in range(n):
                w[out + i] = w[a + i] / w[b + i]
        elif op == LESS:
            for i in range(n):
                w[out + i] = 1.0 if w[a + i] < w[b + i] else 0.0
        elif op == WHERE:
            for i in range(n):
                yes, no = w[b + i], w[c + i]
                w[out + i] = yes if w[a + i] != 0 else no
        elif op == ABS:
            for i in range(n):
                w[out + i] = abs(w[a + i])
        elif op == SQRT:
            for i in range(n):
                w[out + i] = np.sqrt(w[a + i])
        elif op == EXP:
            for i in range(n):
                w[out + i] = elementary.exp(w[a + i])
        elif op == EXPM1:
            for i in range(n):
                w[out + i] = elementary.expm1(w[a + i])
        elif op == LOG:
            for i in range(n):
                w[out + i] = elementary.log(w[a + i])
        elif op == LOG1P:
            for i in range(n):
                w[out + i] = elementary.log1p(w[a + i])
        elif op == GAMMALN:
            for i in range(n):
                w[out + i] = math.lgamma(w[a + i])
        elif op == LOAD:
            for i in range(n):
                w[out + i] = floats[a + i]
        elif op in (CONSTANT, REPEAT):
            value = shift if op == CONSTANT else w[a]
            for i in range(n):
                w[out + i] = value
        elif op == SUM:
            total = 0.0
            for i in range(c):
                total += w[a + i]
            w[out] = total
        elif op == TAKE:
            for i in range(n):
                w[out + i] = w[a + integers[b + i]]
        elif op == SEGMENT_SUM:
            for i in range(n):
                w[out + i] = 0.0
            for i in range(c):
                w[out + integers[b + i]] += w[a + i]
        elif op == MATVEC:
            for i in range(n):
                w[out + i] = 0.0
            rows = _index(scale)
            for block in range(n // rows):
                product = out + block * rows
                for j in range(c):
                    value = w[a + block * c + j]
                    column = b + j * rows
                    for i in range(rows):
                        w[product + i] += floats[column + i] * value
        elif op == RUNNING_SUM:
            for block in range(n // c):
                total = 0.0
                for i in range(block * c, block * c + c):
                    w[out + i] = total
                    total += w[a + i]


@_compile
def _backward(
    code: np.ndarray,
    scalars: np.ndarray,
    floats: np.ndarray,
    integers: np.ndarray,
    w: np.ndarray,
    g: np.ndarray,
) -> None:
    for step in range(len(code) - 1, -1, -1):
        op = int(code[step, 0])
        n = code[step, 1]
        out = code[step, 2]
        a, b, c = code[step, 3], code[step, 4], code[step, 5]
        if op in (AFFINE, ADD, SUBTRACT):
            scale = scalars[step, 0] if op == AFFINE else 1.0
            for i in range(n):
                g[a + i] += scale * g[out + i]
            if op != AFFINE:
                scale = 1.0 if op == ADD else -1.0
                for i in range(n):
                    g[b + i] += scale * g[out + i]
        elif op == MULTIPLY:
            for i in range(n):
                g[a + i] += g[out + i] * w[b + i]
            for i in range(n):
                g[b + i] += g[out + i] * w[a + i]
        elif op == DIVIDE:
            for i in range(n):
                g[out + i] /= w[b + i]
            for i in range(n):
                g[a + i] += g[out + i]
            for i in range(n):
                g[b + i] -= g[out + i] * w[out + i]
        elif op == WHERE:
            for i in range(n):
                passed = g[out + i]
                g[b + i] += passed if w[a + i] != 0 else 0.0
            for i in range(n):
                passed = g[out + i]
                g[c + i] += 0.0 if w[a + i] != 0 else passed
        elif op == ABS:
            for i in range(n):
                passed = g[out + i]
                g[a + i] += -passed if w[a + i] < 0 else passed
        elif op == SQRT:
            for i in range(n):
                g[a + i] += 0.5 * g[out + i] / w[out + i]
        elif op in (EXP, EXPM1):
            shift = 0.0 if op == EXP else 1.0
            for i in range(n):
                g[a + i] += g[out + i] * (w[out + i] + shift)
        elif op in (LOG, LOG1P):
            shift = 0.0 if op == LOG else 1.0
            for i in range(n):
                g[a + i] += g[out + i] / (w[a + i] + shift)
        elif op == GAMMALN:
            for i in range(n):
                g[a + i] += g[out + i] * _digamma(w[a + i])
        elif op == REPEAT:
            total = 0.0
            for i in range(n):
                total += g[out + i]
            g[a] += total
        elif op == SUM:
            total = g[out]
            for i in range(c):
                g[a + i] += total
        elif op == TAKE:
            for i in range(n):
                g[a + integers[b + i]] += g[out + i]
        elif op == SEGMENT_SUM:
            for i in range(c):
                g[a + i] += g[out + integers[b + i]]
        elif op == MATVEC:
            rows = _index(scalars[step, 0])
            for block in range(n // rows):
                product = out + block * rows
                for j in range(c):
                    total = 0.0
                    column = b + j * rows
                    for i in range(rows):
                        total += floats[column + i] * g[product + i]
                    g[a + block * c + j] += total
        elif op == RUNNING_SUM:
            for block in range(n // c):
                total = 0.0
                last = block * c + c - _index(1)
                for i in range(c):
                    g[a + last - i] += total
                    total += g[out + last - i]


@_compile
def run(
    code: np.ndarray,
    scalars: np.ndarray,
    floats: np.ndarray,
    integers: np.ndarray,
    sections: np.ndarray,
    workspace: np.ndarray,
    point: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Add up the sections' results at ``point``, and fill ``gradient`` unless it is empty.

    A section is a row ``(first step, last step + 1, result, workspace used)``. The first one's
    values stay in the workspace for the others, which share the rest of it in turn.
    """
    w, g = workspace[0], workspace[1]
    differentiate = len(gradient) > 0
    for i in range(len(point)):
        w[i] = point[i]
    total = 0.0
    kept = _index(0)
    for section in range(len(sections)):
        first, last = sections[section, 0], sections[section, 1]
        result, used = sections[section, 2], sections[section, 3]
        _forward(code[first:last], scalars[first:last], floats, integers, w)
        total += w[result]
        if differentiate:
            for i in range(kept, used):
                g[i] = 0.0
            g[result] += 1.0
            if section > 0:
                _backward(code[first:last], scalars[first:last], floats, integers, w, g)
        kept = sections[0, 3]
    if differentiate:
        last = sections[0, 1]
        _backward(code[:last], scalars[:last], floats, integers, w, g)
        for i in range(len(gradient)):
            gradient[i] = g[i]
    return total


# The C interface is in this file because Numba renews a cache only when its own file changes.


@numba.extending.intrinsic
def _pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], numba.core.cgutils.voidptr_t)

    return numba.types.voidptr(address), generate


def _density(size: int, point: Any, gradient: Any, value: Any, directory: Any) -> int:
    entry = numba.carray(directory, (6, 2), np.int64)
    code = numba.carray(_pointer(entry[0, 0]), (entry[0, 1], 6), np.uint64)
    scalars = numba.carray(_pointer(entry[1, 0]), (entry[1, 1], 2), np.float64)
    floats = numba.carray(_pointer(entry[2, 0]), entry[2, 1], np.float64)
    integers = numba.carray(_pointer(entry[3, 0]), entry[3, 1], np.uint64)
    sections = numba.carray(_pointer(entry[4, 0]), (entry[4, 1], 4), np.uint64)
    workspace = np.empty((2, entry[5, 1]))  # of its own, since chains call this at once
    slopes = numba.carray(gradient, size)
    value[0] = run(
        code, scalars, floats, integers, sections, workspace, numba.carray(point, size), slopes
    )
    return 0 if np.isfinite(value[0] + slopes.sum()) else 3


def _identity(size: int, same: int, point: Any, copy: Any, directory: Any) -> int:
    for i in range(size):
        copy[i] = point[i]
    return 0


@cache
def c_functions() -> tuple[Any, Any]:
    """Give `run`, and a function that copies a point, with the C signatures that nutpie calls.

    Their last argument points to six rows ``(address, length)``, for the first six arguments of
    `run`. The status 3 says that the point is outside the domain.
    """
    size = numba.types.uint64
    floats = numba.types.CPointer(numba.types.double)
    status, directory = numba.types.int64, numba.types.voidptr
    return (
        numba.cfunc(status(size, floats, floats, floats, directory), cache=True)(_density),
        numba.cfunc(status(size, size, floats, floats, directory), cache=True)(_identity),
    )
