"""Find the rows of an array that are the same."""

from collections.abc import Iterable

import numpy as np
import pandas as pd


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
