"""Round steps, for bands and bins."""

import numpy as np


def round_step(length: float, count: float) -> float:
    """Return the 1, 2 or 5 times a power of ten that cuts a length into at most so many parts."""
    steps = 10 ** np.floor(np.log10(length / count)) * np.array([1, 2, 5, 10])
    return float(steps[steps >= length / count][0])
