"""The stochastic processes over calendar years of which ``walk(period)`` is the sum.

Each is a scale times a matrix times independent innovations, one a year. So the years of the data
need only their own innovations, and a forecast takes those and new ones. A saved fit holds its
processes, with their constants.
"""

from functools import lru_cache
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct
from scipy import linalg

from bayesfrail.hazards.lexis import years_of_life
from bayesfrail.hazards.priors import Prior
from bayesfrail.model.free_parameters import STANDARD

FURTHEST = 120  # years past the data, at which a period or a life may start
MOST_AHEAD = FURTHEST + years_of_life(0)

type _Positive = Annotated[float, Meta(gt=0, lt=1e6)]
type _Persistence = Annotated[float, Meta(ge=0, lt=1)]


class Process(Struct, frozen=True, forbid_unknown_fields=True, tag=True, tag_field="structure"):
    """A stochastic process in calendar time, with standard normal innovations.

    Attributes
    ----------
    meaning, size
        What its scale is, in words, and a plausible value of that in log hazard.
    """

    name: str
    meaning: str
    size: _Positive

    def matrix(self, observed: int) -> np.ndarray | None:
        """Return the matrix from innovations to values, `MOST_AHEAD` past the data. None is I."""
        raise NotImplementedError

    @property
    def innovation(self) -> Prior:
        """The distribution of an innovation."""
        return STANDARD

    def scale_prior(self, unit: float) -> Prior:
        """Return its scale's default prior. A change of ``unit`` is one of 1 in log hazard."""
        return Prior("HalfNormal", sigma=float(f"{self.size * unit:.2g}"))

    def draw(self, rng: np.random.Generator, years: int, draws: int) -> np.ndarray:
        """Draw innovations by draw and year. More years leave the earlier ones as they are."""
        return rng.standard_normal((years, draws)).T


class Independent(Process, frozen=True):
    """Shocks that last one year. They are Student's t, so that a pandemic is no step."""

    degrees_of_freedom: _Positive

    def matrix(self, observed: int) -> None:
        return None

    @property
    def innovation(self) -> Prior:
        return Prior("StudentT", nu=self.degrees_of_freedom, mu=0, sigma=1)

    def scale_prior(self, unit: float) -> Prior:
        """Keep the scale from 0, where one bad year lies so far out that the sampler diverges."""
        return Prior("Gamma", alpha=3, beta=float(f"{3 / (self.size * unit):.2g}"))

    def draw(self, rng: np.random.Generator, years: int, draws: int) -> np.ndarray:
        return rng.standard_t(self.degrees_of_freedom, (years, draws)).T


class RandomWalk(Process, frozen=True):
    """A first-order random walk, less its least-squares line through the data's years."""

    def matrix(self, observed: int) -> np.ndarray:
        return _integrated_ar1(observed, 0.0)


class IntegratedAR1(Process, frozen=True):
    """The running sum of a stationary AR(1) drift, less its line through the data's years."""

    persistence: _Persistence

    def matrix(self, observed: int) -> np.ndarray:
        return _integrated_ar1(observed, self.persistence)


class AR2(Process, frozen=True):
    """A stationary AR(2) process with a double root, which is smooth and stays bounded.

    Attributes
    ----------
    centred
        Whether its mean over the data's years is taken out.
    """

    root: _Persistence
    centred: bool

    def matrix(self, observed: int) -> np.ndarray:
        return _ar2(observed, self.root, self.centred)


type Processes = tuple[Independent | RandomWalk | IntegratedAR1 | AR2, ...]


@lru_cache(32)
def _integrated_ar1(observed: int, persistence: float) -> np.ndarray:
    """Return the matrix of an integrated AR(1), less its least-squares line through the data.

    The intercept and the mean drift hold that line, and so are as certain as the data make it.
    """
    lags = np.arange(observed + MOST_AHEAD)
    covariance = linalg.toeplitz(persistence**lags / (1 - persistence**2))
    running_sum = np.cumsum(np.linalg.cholesky(covariance), axis=0)
    line = np.vander(lags, 2)
    return running_sum - line @ np.linalg.lstsq(line[:observed], running_sum[:observed])[0]


@lru_cache(32)
def _ar2(observed: int, root: float, centred: bool) -> np.ndarray:
    lags = np.arange(observed + MOST_AHEAD)
    correlation = root**lags * (1 + lags * (1 - root**2) / (1 + root**2))
    factor = np.linalg.cholesky(linalg.toeplitz(correlation))
    return factor - factor[:observed].mean(axis=0) if centred else factor


# Each list runs from the smoothest to the roughest, the order in which the sampler standardises.
COMMON_WALK: Processes = (
    # A drift returns to its mean with a half-life of 14 years. If it never did, the level a
    # century ahead would be uncertain by a factor of fifty, and some slopes would turn negative.
    IntegratedAR1("drift", "SD of the yearly change in the drift of", 0.003, persistence=0.95),
    RandomWalk("step", "SD of the lasting yearly steps in", 0.03),
    Independent("shock", "scale of the shocks that last a year in", 0.015, degrees_of_freedom=4.0),
)


def group_deviation(*, centred: bool) -> Processes:
    """Return the processes of a group's deviation, which loses half its correlation in 20 years.

    It is ``centred`` where the group has a plain term too, which then holds its mean difference.
    """
    return (
        AR2("departure", "long-run SD of a group's deviation in", 0.1, root=0.92, centred=centred),
        Independent("shock", "scale of a group's own shocks in", 0.005, degrees_of_freedom=4.0),
    )
