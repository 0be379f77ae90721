"""What a sum, difference, product or ratio of estimates is called, and what its unit is."""

import operator
from collections.abc import Callable
from typing import NamedTuple

from bayesfrail.errors import DataError


class Operand(NamedTuple):
    """One side, in words. A plain number has the unit None."""

    name: str
    unit: str | None = None
    null: float | None = None


class Operation(NamedTuple):
    """A sign, what it computes, and the words for it where both sides have one name."""

    sign: str
    compute: Callable
    of_like: str

    def describe(self, first: Operand, second: Operand) -> Operand:
        """Give the result's name, unit and value of no difference."""
        alike = first.name == second.name
        name = (
            f"{self.of_like} {first.name}" if alike else f"{first.name} {self.sign} {second.name}"
        )
        estimates = [side for side in (first, second) if side.unit is not None]
        units = [side.unit or "" for side in estimates]
        gaps = [side.null == 0 for side in estimates]
        if self is MULTIPLY:
            ratios = first.null == second.null == 1
            return Operand(name, _product(units), 0.0 if any(gaps) else 1.0 if ratios else None)
        if len(set(units)) > 1:
            raise DataError(
                f"{first.name} and {second.name} have different units, {first.unit!r} and "
                f"{second.unit!r}. Compare like with like, or work on their draws."
            )
        if self is DIVIDE:
            return Operand(name, "", 1.0)
        return Operand(name, units[0], 0.0 if self is SUBTRACT or gaps == [True, True] else None)

    def subject(self, first: str, second: str) -> str:
        """Say whom the result describes, from whom each side does."""
        if first == second:
            return first
        whom = first.partition(",")[0]
        same_people = whom in ("population", "patients") and whom == second.partition(",")[0]
        same_causes = first.partition(", without ")[2] == second.partition(", without ")[2]
        if same_people and same_causes:  # one side only says more, as of its frailty
            return max(first, second, key=len)
        link = "and" if self in (ADD, MULTIPLY) else "against"
        return f"{first} {link} the {second}"


def _product(units: list[str]) -> str:
    return "" if set(units) == {"years", "per year"} else " × ".join(filter(None, units))


ADD = Operation("+", operator.add, "sum of")
SUBTRACT = Operation("−", operator.sub, "gap in")
MULTIPLY = Operation("×", operator.mul, "product of")
DIVIDE = Operation("/", operator.truediv, "ratio of")
