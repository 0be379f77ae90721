"""Which areas border on each other, from a table of pairs or from their shapes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.data.frames import as_pandas
from bayesfrail.data.table import Label, folded, plain
from bayesfrail.errors import DataError, listed, suggestion

type Pairs = tuple[tuple[int, int], ...]  # of the areas' numbers, each once and the lower first


def neighbouring_pairs(given: Any, name: str, areas: Sequence[Label]) -> Pairs:
    """Return the pairs of neighbours among the data's areas, which the column ``name`` holds.

    ``given`` has two columns of labels, or is a GeoDataFrame. Labels are compared as text.
    """
    numbers = {str(label): number for number, label in enumerate(areas)}
    given = as_pandas(given)
    has_shapes = isinstance(given, pd.DataFrame) and hasattr(given, "total_bounds")
    pairs = _touching(given, name, numbers) if has_shapes else _listed(given, name, numbers)
    distinct = sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})
    if not distinct:
        raise DataError(
            f"In neighbours=, no two of the data's {name} border on each other. Check the map, or "
            f"use (1 | {name})."
        )
    return tuple(distinct)


def _texts(labels: Any) -> list[str]:
    return [str(plain(label)) for label in labels]


def _listed(given: Any, name: str, numbers: dict[str, int]) -> list[tuple[int, int]]:
    """Read a table or a list of pairs. An area without a neighbour beside it is an island."""
    is_list = isinstance(given, list | tuple | np.ndarray)
    try:
        table = pd.DataFrame(list(given), dtype=object) if is_list else given
    except (TypeError, ValueError):
        table = None
    if not isinstance(table, pd.DataFrame) or table.shape[1] != 2:
        found = listed(table.columns, 6) if isinstance(table, pd.DataFrame) else ""
        raise DataError(
            f"neighbours= takes for {name!r} a table with two columns of labels, in which each row "
            "is a pair of neighbours; or a GeoDataFrame of the areas. "
            + (f"This table has the columns {found}." if found else f"Not {type(given).__name__}.")
        )
    first, second = (table.iloc[:, j] for j in range(2))
    labels = _texts([*first.dropna(), *second.dropna()])
    if unknown := list(dict.fromkeys(label for label in labels if label not in numbers)):
        raise DataError(
            f"neighbours= names {listed(unknown, 6)}, which the data do not have as {name}."
            f"{suggestion(unknown[0], numbers)} Write the labels alike in both, or remove those "
            "pairs."
        )
    both = first.notna() & second.notna()
    return [
        (numbers[one], numbers[other])
        for one, other in zip(_texts(first[both]), _texts(second[both]), strict=True)
    ]


def _touching(shapes: Any, name: str, numbers: dict[str, int]) -> list[tuple[int, int]]:
    """Find the shapes that share a point. An area may have several, and others are left aside."""
    columns = {folded(column): shapes[column] for column in shapes.columns}
    columns.setdefault(folded(shapes.index.name), shapes.index)
    if folded(name) not in columns:
        raise DataError(
            f"The shapes in neighbours= need a column {name!r}, and have "
            f"{listed(shapes.columns, 12)}. Rename theirs, with shapes.rename(columns=...)."
        )
    drawn = ~(shapes.geometry.isna() | shapes.geometry.is_empty).to_numpy()
    labels = _texts(np.asarray(columns[folded(name)], dtype=object)[drawn])
    if lacking := sorted(set(numbers) - set(labels), key=numbers.__getitem__):
        raise DataError(
            f"The shapes in neighbours= lack the {name} {listed(lacking, 6)}."
            f"{suggestion(lacking[0], labels)} Write the labels alike in both, or leave those rows "
            "out of the data."
        )
    geometry = shapes.geometry[drawn]
    touching = geometry.sindex.query(geometry, predicate="intersects").T.tolist()
    pairs = ((labels[one], labels[other]) for one, other in touching)
    return [(numbers[a], numbers[b]) for a, b in pairs if a in numbers and b in numbers]
