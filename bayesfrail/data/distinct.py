"""Find the rows of an array that are the same."""

import numpy as np
import pandas as pd


def distinct_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the position of one of each distinct row, and each row's number among those."""
    index = np.zeros(len(array), dtype=np.int64)
    size = 1
    for column in array.T:
        if len(column) and column.min() < column.max():
            codes, levels = pd.factorize(column)
            if size > 1:
                codes, levels = pd.factorize(index * len(levels) + codes)
            index = codes
            size = len(levels)
    example = np.empty(min(size, len(array)), dtype=np.int64)
    example[index] = np.arange(len(array))
    return example, index
