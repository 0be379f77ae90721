"""Simulate lives from a hazard, for people who are known to be alive at entry."""

import numpy as np
from scipy.optimize import elementwise

from bayesfrail.errors import DataError
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.survival import Survival, death_shares, take_rows
from bayesfrail.numerics.inversion import time_until
from bayesfrail.numerics.namespace import NUMPY, Array

_TRIES = 10


def stock_ages(
    survival: Survival, count: int, low: float, high: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw x between two bounds with a density that follows S(x), as in a stationary population."""
    x = np.empty(count)
    waiting = np.arange(count)
    for _ in range(10_000):
        x[waiting] = rng.uniform(low, high, len(waiting))
        candidates = take_rows(survival, waiting)
        drop = candidates.log_survival(x[waiting]) - candidates.log_survival(low)
        waiting = waiting[~(drop > -rng.exponential(size=len(waiting)))]
        if not len(waiting):
            return x
    raise DataError("Almost nobody is alive in entry_range. Choose younger ages.")


def remaining_lives(
    survival: Survival,
    entry: np.ndarray,
    limit: np.ndarray,
    rng: np.random.Generator,
    *,
    window: np.ndarray | None = None,
) -> np.ndarray:
    """Draw the years that each person lives after x = ``entry``; inf if more than ``limit``.

    Inverting S(entry + t)/S(entry) is the same as drawing frailty from the survivors at entry,
    who are less frail than the newborn, and then a life from that frailty. People are known to
    die within any ``window`` of years.
    """

    def log_survival(years: Array, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        return take_rows(survival, rows).log_survival(entry[rows] + years)

    alive = log_survival(0)
    if np.isinf(alive).any():
        raise DataError("Nobody is alive at some of these entry ages. Choose younger ages.")
    target = alive - rng.exponential(size=len(entry))
    if window is not None:
        closes = np.isfinite(window)
        outlive = np.where(closes, log_survival(np.where(closes, window, 0)) - alive, -np.inf)
        target = alive + np.log1p(-np.expm1(target - alive) * np.expm1(outlive))
    endless = np.isinf(limit)
    dying = np.flatnonzero(endless | (log_survival(np.where(endless, 0, limit)) < target))
    years = np.full(len(entry), np.inf)
    years[dying] = time_until(lambda t, index: log_survival(t, dying[index]), target[dying])
    return years


def causes_of_death(survival: Survival, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the index of the cause of death, for people who die at x."""
    with np.errstate(all="ignore"):
        below = np.cumsum(death_shares(survival, x), axis=0)[:-1]
    return np.sum(rng.random(len(x)) > below, axis=0)


def frailty_of_survivors(
    frailty: Frailty, H: np.ndarray, v: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw Z for people who have survived a cumulative hazard H, by rejection."""
    z = np.empty(len(H))
    waiting = np.arange(len(H))
    for _ in range(_TRIES):  # as in nature: draw at the origin, and keep whoever survives
        z[waiting] = frailty.quantile(rng.random(len(waiting)), v[waiting])
        waiting = waiting[z[waiting] * H[waiting] > rng.exponential(size=len(waiting))]
        if not len(waiting):
            return z
    z[waiting] = survivors_quantile(frailty, rng.random(len(waiting)), H[waiting], v[waiting])
    return z


def survivors_quantile(
    frailty: Frailty, probability: np.ndarray, H: np.ndarray, v: np.ndarray
) -> np.ndarray:
    """Return a quantile of frailty among those who have survived a cumulative hazard H."""

    def excess(log_z: Array, probability: Array, H: Array, v: Array) -> np.ndarray:
        return frailty.share_below(log_z, H, v) - probability

    centre = frailty.log_tilted_moment(NUMPY, H, v, 1)
    args = (probability, H, v)
    with np.errstate(all="ignore"):
        bracket = elementwise.bracket_root(excess, centre - 1, centre + 1, args=args).bracket
        root = elementwise.find_root(excess, bracket, args=args, tolerances={"xatol": 1e-6}).x
    return np.exp(root)
