"""Find the rows of an array that are the same, so that each is computed only once."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayesfrail.numerics.namespace import Array


def distinct_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the position of one of each distinct row, and each row's number among those."""
    return distinct_in(array.T, len(array))


def distinct_in(columns: Iterable[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `distinct_rows` from an iterable of columns, read only until all rows differ."""
    index = np.zeros(rows, dtype=np.int64)
    size = 1
    for column in columns:
        if rows and column.min() < column.max():
            codes, levels = pd.factorize(column)
            if size > 1:
                codes, levels = pd.factorize(index * len(levels) + codes)
            index = codes
            size = len(levels)
        if size == rows:
            break
    example = np.empty(min(size, rows), dtype=np.int64)
    example[index] = np.arange(rows)
    return example, index


_FEWEST = 500  # rows


def repeated_rows(columns: Sequence[Array]) -> tuple[np.ndarray, np.ndarray] | None:
    """Return one of each distinct row and each row's number among those, if they are far fewer.

    The first column must be a vector of data, and for anything else it returns None. The others may
    have draws on a first axis, if they tell the rows apart alike in each.
    """
    if not all(isinstance(column, np.ndarray) and column.ndim for column in columns):
        return None
    if columns[0].ndim > 1:
        return None
    columns = [column[(0,) * (column.ndim - 1)] for column in columns]
    if len({len(column) for column in columns}) > 1 or len(columns[0]) < _FEWEST:
        return None
    number = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        levels, codes = np.unique(column, return_inverse=True)
        combined = number * len(levels) + codes
        _, example, number = np.unique(combined, return_index=True, return_inverse=True)
        if 4 * len(example) > len(number):
            return None
    return example, number
