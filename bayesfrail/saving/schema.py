"""The shape of a file's JSON description, and the check that a description has it."""

import math
from typing import Any, NamedTuple

from bayesfrail.formulas.columns import MOST_COLUMNS, MOST_GROUP_COLUMNS
from bayesfrail.formulas.factors import MOST_GROUPS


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


# Other shapes: a dict is an object with just those keys, a set holds the allowed strings, `int` is
# a whole number from 0, `float` a finite number, and `object` anything.
_LABEL = str | int | float | bool
_COMPONENT = {"name": str, "module": Maybe(str), "arguments": Maybe(Named(object))}
_COLUMN = {"name": str, "parts": Many({"factor": int, "element": int}, 0, MOST_COLUMNS)}
_MODEL = {
    "baseline": _COMPONENT,
    "frailty": Maybe(_COMPONENT),
    "ages": dict.fromkeys(("origin", "youngest", "central", "oldest"), float),
    "makeham": bool,
    "overdispersion": bool,
    "period": Maybe({"factor": int, "rate": float}),
    "factors": Many(
        {
            "name": str,
            "expressions": Many(str, 1, MOST_COLUMNS),
            "width": int,
            "levels": Maybe(Many(_LABEL, 2, MOST_GROUPS)),
            "grouping": bool,
            "learnt": Named(Named(object)),
        },
        0,
        3 * MOST_COLUMNS,
    ),
    "predictors": Many(
        {
            "name": {"level", "slope", "log_variance"},
            "formula": str,
            "columns": Many(_COLUMN, 1, MOST_COLUMNS),
            "groups": Many(
                {
                    "name": str,
                    "factor": int,
                    "columns": Many(_COLUMN, 1, MOST_GROUP_COLUMNS),
                    "correlated": bool,
                },
                0,
                MOST_COLUMNS,
            ),
        },
        1,
        3,
    ),
}
_TABLE = Many({"name": str, "kind": {"numbers", "dates", "labels"}, "labels": Maybe(Many(_LABEL))})
DESCRIPTION = {
    "libraries": Named(str),
    "model": _MODEL,
    "priors": Named({"family": str, "arguments": Named(float)}),
    "scaling": Many(str),
    "sampling": Named(_LABEL),
    "notes": Many(str),
    "mix": Maybe(
        {"columns": _TABLE, "smoothed": Many(str), "synthetic": bool, "error": Maybe(float)}
    ),
    "rows": Maybe(
        {
            "columns": _TABLE,
            "kind": {"Lifetimes", "Counts"},
            "arguments": Named(object),
            "dropped": int,
        }
    ),
    "witness": Many(Maybe(float)),
}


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
