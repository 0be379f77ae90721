"""The share of some people's years of life that lie outside a window of ages."""

import numpy as np

from bayesfrail.hazards.survival import Survival
from bayesfrail.numerics.namespace import Array
from bayesfrail.quantities.integration import years_lived


def years_outside(
    survival: Survival, age: float, end: float, window: tuple[Array, Array, float]
) -> np.ndarray:
    """Give the years lived from ``age`` to ``end``: in all, before a window, and after it.

    A fourth row has the years after it of those who reach its end. The window has a first and a
    last age, and then an age from which rates are known again.
    """
    first, last, until = (np.clip(edge, age, end) for edge in window)
    p = survival.mortality.p
    shape = np.broadcast_shapes(*map(np.shape, (first, last, *p.values())))
    starts, stops = (
        np.array([np.broadcast_to(edge, shape) for edge in edges]) - p["origin"]
        for edges in ((age, age, np.minimum(last, until)), (end, np.minimum(first, until), until))
    )
    empty = ~(starts < stops)
    starts = np.where(empty, starts[0], starts)
    with np.errstate(all="ignore"):
        log_alive = survival.log_survival(starts)
        empty |= ~(log_alive - log_alive[0] > -50)
        starts = np.where(empty, starts[0], starts)
        years = years_lived(survival, starts, np.where(empty, starts, stops))
        lived = np.where(empty, 0, np.exp(log_alive - log_alive[0]) * years)
    return np.concatenate([lived, years[-1:]])


def share_of(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Divide years by years. An endless tail is all of an endless life."""
    with np.errstate(all="ignore"):
        return np.where(np.isinf(part), 1, np.nan_to_num(part / whole))
