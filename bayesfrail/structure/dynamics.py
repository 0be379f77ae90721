"""The random processes over calendar years that a walk is a sum of.

Each is a matrix times independent innovations, one a year. So the years of the
data need only their own innovations, and later years take those and new ones.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.walked import years_of_life
from bayesfrail.structure.unknowns import STANDARD

FURTHEST = 120  # years past the data, at which a period or a life may start
MOST_AHEAD = FURTHEST + years_of_life(0)
# A drift returns to its mean with a half-life of 14 years. If it never did, the level a century
# ahead would be uncertain by a factor of fifty, and some slopes would turn negative.
_DRIFT_KEPT = 0.95
# A group's departure loses half of its correlation in 20 years.
_DEPARTURE_KEPT = 0.92
_TAILS = 4  # degrees of freedom, so that a pandemic is a shock and not a step
HEAVY = Prior("StudentT", nu=_TAILS, mu=0, sigma=1)


class Process(NamedTuple):
    """One part of a walk.

    Attributes
    ----------
    meaning, size
        What its scale is, and a plausible value of that in log hazard.
    matrix
        Gives the matrix for so many years of data. None stands for the identity.
    """

    name: str
    meaning: str
    size: float
    matrix: Callable[[int], np.ndarray] | None = None

    @property
    def innovation(self) -> Prior:
        """The distribution of an innovation."""
        return STANDARD if self.matrix else HEAVY

    def prior(self, unit: float) -> Prior:
        """Give the default prior of its scale, where ``unit`` counts as much as 1 in log hazard.

        No population is without shocks. A scale near 0 would also put one bad year so far out that
        the sampler diverges.
        """
        if self.matrix:
            return Prior("HalfNormal", sigma=float(f"{self.size * unit:.2g}"))
        return Prior("Gamma", alpha=3, beta=float(f"{3 / (self.size * unit):.2g}"))

    def draw(self, rng: np.random.Generator, years: int, draws: int) -> np.ndarray:
        """Give new innovations by draw and year. More years leave the earlier ones as they are."""
        shape = (years, draws)
        return (rng.standard_normal(shape) if self.matrix else rng.standard_t(_TAILS, shape)).T


def _summed(changes: np.ndarray, known: int) -> np.ndarray:
    """Add up yearly changes, and take out their line through the data's years.

    The intercept and the mean drift hold that line, and so are as certain as the data make it.
    """
    path = np.cumsum(changes, axis=0)
    line = np.vander(np.arange(len(path)), 2)
    return path - line @ np.linalg.lstsq(line[:known], path[:known])[0]


@lru_cache(16)
def _steps(known: int) -> np.ndarray:
    return _summed(np.eye(known + MOST_AHEAD), known)


@lru_cache(16)
def _wandering(known: int) -> np.ndarray:
    lags = np.arange(known + MOST_AHEAD)
    covariance = linalg.toeplitz(_DRIFT_KEPT**lags / (1 - _DRIFT_KEPT**2))
    return _summed(np.linalg.cholesky(covariance), known)


@lru_cache(16)
def _departing(known: int) -> np.ndarray:
    # An autoregression of second order with a double root, which is smooth and stays bounded.
    lags = np.arange(known + MOST_AHEAD)
    square = _DEPARTURE_KEPT**2
    correlation = _DEPARTURE_KEPT**lags * (1 + lags * (1 - square) / (1 + square))
    return np.linalg.cholesky(linalg.toeplitz(correlation))


@lru_cache(16)
def _departing_from_mean(known: int) -> np.ndarray:
    return _departing(known) - _departing(known)[:known].mean(axis=0)


# From the smoothest to the roughest, which is the order in which the sampler standardises them.
COMMON = (
    Process("drift", "SD of the yearly change in the drift of", 0.003, _wandering),
    Process("step", "SD of the lasting yearly steps in", 0.03, _steps),
    Process("shock", "scale of the shocks that last a year in", 0.015),
)
OF_GROUPS = (
    Process("departure", "long-run SD of a group's departure in", 0.1, _departing),
    Process("shock", "scale of a group's own shocks in", 0.005),
)
# Where the groups have a plain term too, which then holds their mean difference in the data.
OF_CENTRED_GROUPS = (OF_GROUPS[0]._replace(matrix=_departing_from_mean), OF_GROUPS[1])
