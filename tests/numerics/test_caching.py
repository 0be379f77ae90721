"""Compiling does not depend on the state of Numba's cache."""

import numba

from bayesfrail.numerics.kernel import machine
from bayesfrail.numerics.kernel.machine import c_function


def test_a_function_that_cannot_be_cached_is_compiled_anyway():
    names = {}
    exec(compile("def twice(x): return 2 * x", "no such file", "exec"), names)
    assert c_function(numba.float64(numba.float64), names["twice"]).ctypes(1.5) == 3


def test_the_cached_code_is_named_after_all_that_is_compiled_in(monkeypatch):
    def name():
        monkeypatch.setattr(numba, "cfunc", lambda *_, **__: lambda function: function.__qualname__)
        return machine.c_function(None, lambda: 0)

    before = name()
    monkeypatch.setattr(machine.inspect, "getsource", lambda module: "an edited exp()")
    assert name() != before
