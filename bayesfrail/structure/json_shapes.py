"""The shapes of JSON values, by which parts of a model say how they are saved.

Beside `Many`, `Named` and `Maybe`: a dict is an object with just those keys, a set holds the
allowed strings, ``int`` is a whole number from 0, ``float`` a finite number, and ``object``
anything.
"""

import math
from typing import Any, NamedTuple


class DamageError(ValueError):
    """What is wrong inside a file, as a clause for a message that names the file."""


def require(condition: Any, problem: str) -> None:
    """Raise unless the condition holds."""
    if not condition:
        raise DamageError(problem)


class Many(NamedTuple):
    """A list of one shape."""

    shape: Any
    least: int = 0
    most: float = math.inf


class Named(NamedTuple):
    """An object with any keys, and values of one shape."""

    shape: Any


class Maybe(NamedTuple):
    """A shape, or null."""

    shape: Any


def check(value: Any, shape: Any, where: str) -> None:
    """Raise `DamageError`, naming the place, unless a value from JSON has this shape."""
    wrong = f"{where} is not as the format lays down"
    match shape:
        case Maybe(inner):
            if value is not None:
                check(value, inner, where)
        case Many(inner, least, most):
            require(isinstance(value, list) and least <= len(value) <= most, wrong)
            for i, item in enumerate(value):
                check(item, inner, f"{where}[{i}]")
        case Named(inner):
            require(isinstance(value, dict), wrong)
            for key, item in value.items():
                check(item, inner, f"{where}.{key}")
        case dict():
            require(isinstance(value, dict) and set(value) == set(shape), wrong)
            for key, inner in shape.items():
                check(value[key], inner, f"{where}.{key}")
        case set():
            require(isinstance(value, str) and value in shape, wrong)
        case _ if shape is int:
            require(type(value) is int and 0 <= value < 2**53, wrong)
        case _ if shape is float:
            require(type(value) in (int, float) and math.isfinite(value), wrong)
        case _:
            require(isinstance(value, shape), wrong)
