"""Columns of design matrices as JSON, in which they name factors by number and not by slot."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bayesfrail.formulas.columns import MOST_COLUMNS, Column
from bayesfrail.formulas.factors import Factor
from bayesfrail.structure.json_shapes import Many, require

COLUMN = {"name": str, "parts": Many({"factor": int, "element": int}, 0, MOST_COLUMNS)}


def columns_to_json(columns: Iterable[Column], factors: Sequence[Factor]) -> list[dict[str, Any]]:
    """Describe columns, in the shape of `COLUMN`."""
    owner = {f.slot + j: number for number, f in enumerate(factors) for j in range(f.width)}

    def part(slot: int, level: int | None) -> dict[str, int]:
        element = slot - factors[owner[slot]].slot if level is None else level
        return {"factor": owner[slot], "element": element}

    return [
        {"name": column.name, "parts": [part(*pair) for pair in column.parts]} for column in columns
    ]


def columns_from_json(
    entries: Iterable[Mapping[str, Any]], factors: Sequence[Factor]
) -> tuple[Column, ...]:
    """Undo `columns_to_json`."""
    return tuple(_column(entry, factors) for entry in entries)


def numbered(factors: Sequence[Factor], number: int) -> Factor:
    """Give the factor that a file names by its number."""
    require(number < len(factors), f"it has no factor {number}")
    return factors[number]


def _column(entry: Mapping[str, Any], factors: Sequence[Factor]) -> Column:
    parts: list[tuple[int, int | None]] = []
    for part in entry["parts"]:
        factor = numbered(factors, part["factor"])
        element = part["element"]
        size = factor.width if factor.levels is None else len(factor.levels)
        require(element < size and not factor.grouping, f"{entry['name']!r} is not in its factor")
        parts.append((factor.slot, element) if factor.levels else (factor.slot + element, None))
    return Column(entry["name"], tuple(parts))
