"""Compile with Numba's cache where that works, and without it where it does not."""

from collections.abc import Callable
from typing import Any

import numba


def c_function(signature: Any, function: Callable) -> Any:
    """Compile a function that C can call."""
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(function)
    except Exception:  # no folder is writable, a disk is full, or a cached file is damaged
        return numba.cfunc(signature, error_model="numpy")(function)
