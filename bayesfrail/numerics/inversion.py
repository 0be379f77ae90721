"""Find when falling curves reach their targets, for many curves at once."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import elementwise

HORIZON = 1e60  # years; beyond it a survival curve is taken to be a power of time


def time_until(
    log_survival: Callable[[np.ndarray, np.ndarray], np.ndarray], target: np.ndarray
) -> np.ndarray:
    """Return the years until each curve falls to its ``target`` log survival; inf if it never does.

    ``log_survival(years, index)`` evaluates the curves with these indices, which start at 0.
    """
    index = np.arange(len(target))
    low = np.zeros(len(target))
    high = np.full(len(target), 16.0)
    short = index
    while len(short := short[log_survival(high[short], short) > target[short]]):
        low[short] = high[short]
        high[short] = 4 * high[short]
        high[short[high[short] > HORIZON]] = np.inf
        short = short[high[short] < np.inf]

    def excess(years: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.maximum(log_survival(years, index) - target[index], -50)

    ends = high < np.inf
    if ends.any():
        tolerances = {"xatol": 1e-13, "xrtol": 1e-12}
        bracket = (low[ends], high[ends])
        high[ends] = elementwise.find_root(
            excess, bracket, args=(index[ends],), tolerances=tolerances
        ).x
    return high
