"""Compiling does not depend on the state of Numba's cache."""

import numba

from bayesfrail.numerics.kernel.machine import c_function


def test_a_function_that_cannot_be_cached_is_compiled_anyway():
    names = {}
    exec(compile("def twice(x): return 2 * x", "no such file", "exec"), names)
    assert c_function(numba.float64(numba.float64), names["twice"]).ctypes(1.5) == 3
