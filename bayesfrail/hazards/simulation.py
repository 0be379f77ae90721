"""Simulate lives from a law, for people who are known to be alive at entry."""

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.numerics.namespace import Parameters
from bayesfrail.quantities.integration import rows_of, time_until


def stock_ages(
    law: Hazard, p: Parameters, count: int, low: float, high: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw x between two bounds with a density that follows S(x), as in a stationary population."""
    x, waiting = np.empty(count), np.arange(count)
    for _ in range(10_000):
        x[waiting], own = rng.uniform(low, high, len(waiting)), rows_of(p, waiting)
        drop = law.log_survival_anywhere(x[waiting], own) - law.log_survival_anywhere(low, own)
        waiting = waiting[~(drop > -rng.exponential(size=len(waiting)))]
        if not len(waiting):
            return x
    raise DataError("Almost nobody is alive in entry_range. Choose younger ages.")


def remaining_lives(
    law: Hazard, p: Parameters, entry: np.ndarray, limit: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the years that each person lives after x = ``entry``; inf if more than ``limit``.

    Inverting S(entry + t)/S(entry) is the same as drawing frailty from the survivors at entry,
    who are less frail than the newborn, and then a life from that frailty.
    """
    alive = law.log_survival_anywhere(entry, p)
    if np.isinf(alive).any():
        raise DataError("Nobody is alive at some of these entry ages. Choose younger ages.")
    target = alive - rng.exponential(size=len(entry))
    endless = np.isinf(limit)
    last = law.log_survival_anywhere(entry + np.where(endless, 0, limit), p)
    dying = np.flatnonzero(endless | (last < target))

    def log_survival(years: np.ndarray, index: np.ndarray) -> np.ndarray:
        rows = dying[index]
        return law.log_survival_anywhere(entry[rows] + years, rows_of(p, rows))

    years = np.full(len(entry), np.inf)
    years[dying] = time_until(log_survival, target[dying])
    return years
