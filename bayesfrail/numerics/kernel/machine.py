"""The interpreter of programs, which Numba compiles to one C function and caches.

An instruction is a row ``(op, n, out, a, b, c, k, m)``, and writes n numbers to the workspace from
the offset ``out``. ``a``, ``b`` and ``c`` are offsets in the workspace or, as ~offset, among the
constants. They are vectors of length n, unless the list below says otherwise.

The code uses pointers and not arrays, since those take Numba several times longer to compile.
"""

import hashlib
import inspect
import math
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir

from bayesfrail.numerics.kernel import elementary


def c_function(signature: Any, function: Any) -> Any:
    """Compile a function that C can call, with Numba's cache where that works.

    Numba notices a change only in the function's own file, and names the cached code after the
    function. So the name takes a digest of all other source that is compiled in.
    """
    source = inspect.getsource(elementary) + repr(elementary.SMALL)
    function.__qualname__ = (
        f"{function.__name__}_{hashlib.sha256(source.encode()).hexdigest()[:12]}"
    )
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(function)
    except Exception:  # no folder is writable, a disk is full, or a cached file is damaged
        return numba.cfunc(signature, error_model="numpy")(function)


(
    MULTIPLY_ADD,  # a·b + c
    MULTIPLY_SHIFT,  # the same, where c is one number
    SCALE_ADD,  # where a is one number
    SCALE_SHIFT,  # where a and c are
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
    DIGAMMA,
    EXPREL,
    EXPREL_SLOPE,  # at a, where its value is b
    LOG1P_RATIO,  # of x = a and v = b
    LOG1P_RATIO_SLOPE,  # in v, where its value is c
    REPEAT,  # the one number a
    SUM,  # of the k elements of a
    DOTS,  # of the k elements of a with each k of b
    PRODUCT,  # of the matrices a, with k columns, and b, with m; both are stored by row
    TAKE,  # a at the integers b, each of which may start a run of m elements
    ADD_AT,  # a, with the k elements of b added at the integers c, or their runs; ``out`` may be a
    RUNNING_SUM,  # of the elements before each, or with m after it, within each k of a
    CALL,  # another program at the k elements of a: any gradient, and then its value
) = range(27)

# The entries of the directory, which tells the C function what to run.
_CODE, _STEPS, _CONSTANTS, _WORKSPACE, _VALUE, _GRADIENT, _POINTS = range(7)
_WIDTH = 8  # of an instruction
_BYTES = 8  # of a number

_CACHE_LINE = 8  # numbers; the workspace starts on one, as `program` assumes
_OUTSIDE = 3  # nutpie's status for a point outside the domain

_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# These sums may be reordered, so that they vectorise; infinities and NaN keep their meaning.
_summing = numba.njit(fastmath={"reassoc", "contract"}, forceinline=True, **_OPTIONS)


def _pointer_to(kind: Any) -> Any:
    """Return a compiled function from an address to a pointer."""
    pointer = numba.types.CPointer(kind)

    @numba.extending.intrinsic
    def convert(context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(pointer))

        return pointer(numba.types.int64), generate

    return convert


_floats = _pointer_to(numba.types.float64)
_integers = _pointer_to(numba.types.int64)


@numba.extending.intrinsic
def _call(context: Any, function: Any, size: Any, point: Any, out: Any, value: Any, of: Any) -> Any:
    """Call the interpreter at the address ``function``. All but ``size`` are addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = context.get_value_type(numba.types.int64)
        kind = ir.FunctionType(whole, [whole] * 5).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], kind), arguments[1:])

    return numba.types.int64(*[numba.types.int64] * 6), generate


@_summing
def _sum(a: Any, k: int) -> float:
    total = 0.0
    for i in range(k):
        total += a[i]
    return total


@_summing
def _dots(out: Any, a: Any, b: Any, n: int, k: int) -> None:
    for row in range(n):
        total = 0.0
        for i in range(k):
            total += a[i] * b[row * k + i]
        out[row] = total


@_summing
def _product(out: Any, a: Any, b: Any, n: int, k: int, m: int) -> None:
    for i in range(n):
        out[i] = 0.0
    for row in range(n // max(m, 1)):
        j = 0
        while j + 4 <= k:  # four rows of b at a time, which saves passes over the result
            at = row * k + j
            first, second, third, fourth = a[at], a[at + 1], a[at + 2], a[at + 3]
            for i in range(m):
                pair = first * b[j * m + i] + second * b[(j + 1) * m + i]
                out[row * m + i] += pair + third * b[(j + 2) * m + i] + fourth * b[(j + 3) * m + i]
            j += 4
        while j < k:
            factor = a[row * k + j]
            for i in range(m):
                out[row * m + i] += factor * b[j * m + i]
            j += 1


def _run(size: int, point: Any, gradient: Any, value: Any, directory: Any) -> int:
    memory = np.empty(directory[_WORKSPACE] + _CACHE_LINE)  # of its own, as chains call it at once
    start = np.int64(memory.ctypes.data)
    start += -start % (_CACHE_LINE * _BYTES)
    constants = directory[_CONSTANTS]
    work = _floats(start)
    for number in range(directory[_POINTS]):
        for i in range(size):
            work[i] = point[number * size + i]
        for step in range(directory[_STEPS]):
            row = _integers(directory[_CODE] + step * _WIDTH * _BYTES)
            op, n, k, m = row[0], row[1], row[6], row[7]
            out = _floats(start + _BYTES * row[2])
            at_a = start + _BYTES * row[3] if row[3] >= 0 else constants + _BYTES * ~row[3]
            at_b = start + _BYTES * row[4] if row[4] >= 0 else constants + _BYTES * ~row[4]
            at_c = start + _BYTES * row[5] if row[5] >= 0 else constants + _BYTES * ~row[5]
            a, b, c = _floats(at_a), _floats(at_b), _floats(at_c)
            scale, shift = a[0], c[0]
            if op == MULTIPLY_ADD:
                for i in range(n):
                    out[i] = a[i] * b[i] + c[i]
            elif op == MULTIPLY_SHIFT:
                for i in range(n):
                    out[i] = a[i] * b[i] + shift
            elif op == SCALE_ADD:
                for i in range(n):
                    out[i] = scale * b[i] + c[i]
            elif op == SCALE_SHIFT:
                for i in range(n):
                    out[i] = scale * b[i] + shift
            elif op == DIVIDE:
                for i in range(n):
                    out[i] = a[i] / b[i]
            elif op == LESS:
                for i in range(n):
                    out[i] = 1.0 if a[i] < b[i] else 0.0
            elif op == WHERE:
                for i in range(n):
                    yes, no = b[i], c[i]
                    out[i] = yes if a[i] != 0 else no
            elif op == ABS:
                for i in range(n):
                    out[i] = abs(a[i])
            elif op == SQRT:
                for i in range(n):
                    out[i] = math.sqrt(a[i])
            elif op == EXP:
                for i in range(n):
                    out[i] = elementary.exp(a[i])
            elif op == EXPM1:
                for i in range(n):
                    out[i] = elementary.expm1(a[i])
            elif op == LOG:
                for i in range(n):
                    out[i] = elementary.log(a[i])
            elif op == LOG1P:
                for i in range(n):
                    out[i] = elementary.log1p(a[i])
            elif op == GAMMALN:
                for i in range(n):
                    out[i] = math.lgamma(a[i])
            elif op == DIGAMMA:
                for i in range(n):
                    out[i] = elementary.digamma(a[i])
            elif op == EXPREL:
                for i in range(n):
                    out[i] = elementary.exprel(a[i])
            elif op == EXPREL_SLOPE:
                for i in range(n):
                    out[i] = elementary.exprel_slope(a[i], b[i])
            elif op == LOG1P_RATIO:
                for i in range(n):
                    out[i] = elementary.log1p_ratio(a[i], b[i])
            elif op == LOG1P_RATIO_SLOPE:
                for i in range(n):
                    out[i] = elementary.log1p_ratio_slope(a[i], b[i], c[i])
            elif op == REPEAT:
                for i in range(n):
                    out[i] = scale
            elif op == SUM:
                out[0] = _sum(a, k)
            elif op == DOTS:
                _dots(out, a, b, n, k)
            elif op == PRODUCT:
                _product(out, a, b, n, k, m)
            elif op == TAKE and m:
                for run in range(n // m):
                    source = _floats(at_a + _BYTES * _integers(at_b)[run])
                    target = _floats(start + _BYTES * (row[2] + run * m))
                    for i in range(m):
                        target[i] = source[i]
            elif op == TAKE:
                index = _integers(at_b)
                for i in range(n):
                    out[i] = a[index[i]]
            elif op == ADD_AT:
                for i in range(0 if row[2] == row[3] else n):
                    out[i] = a[i]
                index = _integers(at_c)
                for run in range(k // m if m else 0):
                    source = _floats(at_b + _BYTES * run * m)
                    target = _floats(start + _BYTES * (row[2] + index[run]))
                    for i in range(m):
                        target[i] += source[i]
                for i in range(0 if m else k):
                    out[index[i]] += b[i]
            elif op == RUNNING_SUM:
                for block in range(n // k):
                    total = 0.0
                    for i in range(k):
                        at = block * k + (k - 1 - i if m else i)
                        out[at] = total
                        total += a[at]
            elif op == CALL:  # b holds the interpreter's address, and then a directory
                at_out = start + _BYTES * row[2]
                _call(_integers(at_b)[0], k, at_a, at_out, at_out + _BYTES * (n - 1), at_b + _BYTES)
        value[number] = work[directory[_VALUE]]
    total = work[directory[_VALUE]]
    for i in range(size if directory[_GRADIENT] >= 0 else 0):
        gradient[i] = work[directory[_GRADIENT] + i]
        total += gradient[i]
    memory[0] = total  # Numba frees an array after its last use, whatever points into it
    return 0 if math.isfinite(total) else _OUTSIDE


def _copy(size: int, same: int, point: Any, copy: Any, directory: Any) -> int:
    for i in range(size):
        copy[i] = point[i]
    return 0


@cache
def c_functions() -> tuple[Any, Any]:
    """Return the interpreter, and a function that copies a point, as nutpie calls them.

    The interpreter takes the point's length, the addresses of the point, the gradient and the
    value, and that of a `directory`.
    """
    whole = numba.types.int64
    floats = numba.types.CPointer(numba.types.float64)
    entries = numba.types.CPointer(whole)
    return (
        c_function(whole(whole, floats, floats, floats, entries), _run),
        c_function(whole(whole, whole, floats, floats, entries), _copy),
    )


def directory(
    code: np.ndarray, constants: np.ndarray, workspace: int, results: tuple[int, int], points: int
) -> np.ndarray:
    """Describe a run on so many points. It holds the arrays' addresses, so keep them alive.

    ``results`` are the offsets of the value and the gradient; the second is −1 if there is none.
    """
    entries = [code.ctypes.data, len(code), constants.ctypes.data, workspace, *results, points]
    return np.array(entries, dtype=np.int64)
