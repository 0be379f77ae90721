"""Evaluate a formula's variables, such as ``log(income)``, without running them as Python."""

import ast
import operator
import re
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayesfrail.errors import DataError, listed, suggestion

# Each is a lambda, from which `_parts` reads its number of arguments.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "log": lambda x: np.log(x),
    "log2": lambda x: np.log2(x),
    "log10": lambda x: np.log10(x),
    "log1p": lambda x: np.log1p(x),
    "exp": lambda x: np.exp(x),
    "sqrt": lambda x: np.sqrt(x),
    "abs": lambda x: np.abs(x),
    "minimum": lambda x, y: np.minimum(x, y),
    "maximum": lambda x, y: np.maximum(x, y),
}
# Formulaic's transforms, which learn knots or moments from the data, with our defaults for them.
_LEARNING: dict[str, dict[str, Any]] = {
    "center": {},
    "scale": {},
    "bs": {},
    "cr": {"constraints": "center"},
}
_SPLINE_OPTIONS = ("df", "knots", "degree", "lower_bound", "upper_bound")
_MOST_SPLINE_COLUMNS = 100
LONGEST_EXPRESSION = 500
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


def quoted(name: str) -> str:
    """Write a column's name as an expression."""
    return f"`{name}`"


class Expression:
    """Arithmetic and a few functions of columns, or ``C(column, reference=...)``.

    Attributes
    ----------
    columns : tuple of str
        The columns that it reads.
    bare : bool
        Whether it is one column as it stands, which may then hold labels.
    categorical : bool
        Whether ``C()`` asks for categories.
    reference
        The category that ``C()`` asks to have first.
    """

    def __init__(self, text: str) -> None:
        if len(text) > LONGEST_EXPRESSION:  # which also bounds the depth of its tree
            raise DataError(
                f"A term of a formula may have at most {LONGEST_EXPRESSION} characters. "
                f"Compute {text[:40]}… as a column first."
            )
        self.text = text
        self._aliases: dict[str, str] = {}
        try:
            tree = ast.parse(re.sub(r"`([^`]*)`", self._alias, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise DataError(
                f"Cannot read {text!r} in the formula. Put odd column names in `backticks`."
            ) from None
        self.categorical = False
        self.reference = None
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
            if len(tree.args) != 1 or any(k.arg != "reference" for k in tree.keywords):
                raise DataError(f"Write {text!r} as C(column) or C(column, reference='label').")
            self.categorical = True
            self.reference = next((self._literal(k.value) for k in tree.keywords), None)
            tree = tree.args[0]
        self._tree = tree
        self.bare = self._column(tree) is not None
        self.columns = tuple(dict.fromkeys(self._check(tree)))
        if not self.columns:
            raise DataError(f"{text!r} in the formula names no column. Remove it.")

    @property
    def learns(self) -> bool:
        """Whether it takes knots or moments from the data."""
        calls = (node for node in ast.walk(self._tree) if isinstance(node, ast.Call))
        return any(isinstance(self._parts(call)[0], str) for call in calls)

    def _alias(self, match: re.Match[str]) -> str:
        alias = f"_quoted_{len(self._aliases)}"
        self._aliases[alias] = match[1]
        return alias

    def _column(self, node: ast.expr) -> str | None:
        if isinstance(node, ast.Name):
            return self._aliases.get(node.id, node.id)
        if isinstance(node, ast.Attribute) and (start := self._column(node.value)):
            return f"{start}.{node.attr}"  # a name with dots, as R writes them
        return None

    def _literal(self, node: ast.expr) -> Any:
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            raise DataError(
                f"In {self.text!r}, {ast.unparse(node)} must be written out as a number, "
                "a list of numbers or a label in quotes."
            ) from None

    def _parts(self, node: ast.expr) -> tuple[Any, list[ast.expr]]:
        """Return a node's function, or the name of a learning one, and its operands."""
        match node:
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], [operand]
            case ast.Call(function, arguments, keywords):
                name = ast.unparse(function).removeprefix("np.")
                known = [*_FUNCTIONS, *_LEARNING]
                if name not in known:
                    raise DataError(
                        f"A formula cannot call {name!r}.{suggestion(name, known)} It may call "
                        f"{listed(known)}, or C; compute anything else as a column first."
                    )
                options = _SPLINE_OPTIONS if name in ("bs", "cr") else ()
                count = _FUNCTIONS[name].__code__.co_argcount if name in _FUNCTIONS else 1
                if len(arguments) != count or any(k.arg not in options for k in keywords):
                    named = f" and, by name, {listed(options)}" if options else ""
                    raise DataError(f"In {self.text!r}, {name}() takes {count} argument(s){named}.")
                return _FUNCTIONS.get(name, name), arguments
        raise DataError(
            f"A formula cannot hold {ast.unparse(node)!r}. It may hold columns, numbers, "
            "arithmetic, comparisons and functions such as log; compute the rest as a column first."
        )

    def _check(self, node: ast.expr) -> list[str]:
        if (column := self._column(node)) is not None:
            return [column]
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            if node.value > sys.float_info.max:
                raise DataError("A number in the formula is too large to compute with.")
            return []
        return [column for operand in self._parts(node)[1] for column in self._check(operand)]

    def evaluate(self, columns: Mapping[str, np.ndarray], learnt: dict[str, Any]) -> np.ndarray:
        """Compute it from float columns. ``learnt`` holds, or receives, knots and moments."""
        with np.errstate(all="ignore"):
            return self._value(self._tree, columns, learnt)

    # A method, since a closure that calls itself would keep each partition's columns alive.
    def _value(
        self, node: ast.expr, columns: Mapping[str, np.ndarray], learnt: dict[str, Any]
    ) -> Any:
        if (column := self._column(node)) is not None:
            return columns[column]
        if isinstance(node, ast.Constant):
            return np.float64(node.value)  # type: ignore[arg-type]
        function, operands = self._parts(node)
        arguments = [
            np.asarray(self._value(operand, columns, learnt), dtype=float) for operand in operands
        ]
        if node is not self._tree and function in ("bs", "cr"):
            raise DataError(f"In {self.text!r}, the spline must be the outermost function.")
        if not isinstance(function, str):
            return function(*arguments)
        if not np.isfinite(arguments[0]).all():
            return arguments[0]  # so that the caller names those rows
        assert isinstance(node, ast.Call)
        state = learnt.setdefault(ast.unparse(node), {})
        return self._transform(function, arguments[0], node.keywords, state)

    def _transform(
        self, name: str, x: np.ndarray, keywords: list[ast.keyword], state: dict[str, Any]
    ) -> np.ndarray:
        from formulaic.transforms import TRANSFORMS

        options = _LEARNING[name] | {str(k.arg): self._literal(k.value) for k in keywords}
        try:
            if any(np.iscomplexobj(value) for value in options.values()):
                raise ValueError("its options must be real numbers")
            if max(options.get("df", 0), options.get("degree", 0)) > _MOST_SPLINE_COLUMNS:
                raise ValueError(f"a spline may have at most {_MOST_SPLINE_COLUMNS} columns")
            working = {k: np.array(v) if k == "constraints" else v for k, v in state.items()}
            result = TRANSFORMS[name](x, _state=working, **options)
        except (ValueError, TypeError, OverflowError) as error:
            raise DataError(f"Cannot compute {self.text!r}: {error}") from None
        if isinstance(result, dict) and not result:
            raise DataError(f"{self.text!r} gives no column. Raise its df=.")
        state.update({key: np.asarray(value).tolist() for key, value in working.items()})
        return np.column_stack(list(result.values())) if isinstance(result, dict) else result
