"""Find the rows of an array that are the same."""

import numpy as np
import pandas as pd


def distinct_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the position of one of each distinct row, and each row's number among those."""
    index, size = np.zeros(len(array), dtype=np.int64), 1
    for column in array.T:
        if len(column) and column.min() < column.max():
            codes, levels = pd.factorize(column)
            if size > 1:
                codes, levels = pd.factorize(index * len(levels) + codes)
            index, size = codes, len(levels)
    one = np.empty(min(size, len(array)), dtype=np.int64)
    one[index] = np.arange(len(array))
    return one, index
