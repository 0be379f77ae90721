"""Find repeated rows, for which a likelihood would compute the same number many times."""

from collections.abc import Sequence

import numpy as np

from bayesfrail.numerics.namespace import Array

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
