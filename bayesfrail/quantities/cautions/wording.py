"""How shares and windows are judged and written, in every word on extrapolation."""

import numpy as np

from bayesfrail.quantities.coverage import Window

MUCH = 1 / 3  # of a life; so much is worth a warning, however wide the interval
TINY = 0.001
STRAIGHT = (
    "The straight line takes the trend as certain. For intervals that hold the doubt about the "
    "future, use walk(period) in level=."
)


def percent(share: float) -> str:
    """Write a share."""
    return "under 0.1%" if share < TINY else f"{share:.{int(share < 0.1)}%}"


def between(window: Window) -> str:
    """Write ``60 to 95``, or ``60 and over``."""
    first, last = (f"{end:.0f}" if end >= 10 else f"{end:.2g}" for end in window)
    return f"{first} and over" if window.last == np.inf else f"{first} to {last}"
