"""The stochastic processes over calendar years, or years of birth, of which a walk is the sum.

Each is a scale times a matrix times independent innovations, one a year. So the years of the data
need only their own innovations, and a forecast takes those and new ones. A saved fit holds its
processes, with their constants.

A smooth process needs fewer numbers than it has years. Given a ``spacing``, it has one innovation
for so many of the data's years: the weights of its leading principal components there.
"""

from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct, structs
from scipy import linalg

from bayesfrail.hazards.lexis import years_of_life
from bayesfrail.hazards.priors import Prior
from bayesfrail.model.free_parameters import STANDARD

FURTHEST = 120  # years past the data, at which a period or a life may start
MOST_AHEAD = FURTHEST + years_of_life(0)

type _Positive = Annotated[float, Meta(gt=0, lt=1e6)]
type _Persistence = Annotated[float, Meta(ge=0, lt=1)]
type _Spacing = Annotated[int, Meta(ge=1, le=1000)]


class _OverAge(Struct, frozen=True, kw_only=True):
    components: Annotated[int, Meta(ge=1)] | None = None


class Process(_OverAge, frozen=True, forbid_unknown_fields=True, tag=True, tag_field="structure"):
    """A stochastic process in calendar time, with standard normal innovations.

    Attributes
    ----------
    meaning, size
        What its scale is, in words, and a plausible value of that in log hazard.
    components
        In a walk of the shape, the most of the basis's columns that have it.
    """

    name: str
    meaning: str
    size: _Positive

    def matrix(self, observed: int) -> np.ndarray | None:
        """Return the matrix from innovations to values, `MOST_AHEAD` past the data. None is I."""
        raise NotImplementedError

    def innovations(self, observed: int) -> int:
        """Return the number of innovations that the data's years have."""
        return observed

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
    """Shocks that last one year. They are Student's t, so that a pandemic is no step.

    An outlier of size r still pulls on the trend in proportion to (degrees_of_freedom + 1)/r.

    Attributes
    ----------
    largest
        The most scales that a future one may reach, so that no draw has an absurd year.
    """

    degrees_of_freedom: _Positive
    largest: _Positive | None = None

    def matrix(self, observed: int) -> None:
        return None

    @property
    def innovation(self) -> Prior:
        return Prior("StudentT", nu=self.degrees_of_freedom, mu=0, sigma=1)

    def scale_prior(self, unit: float) -> Prior:
        """Keep the scale from 0, where one bad year lies so far out that the sampler diverges."""
        return Prior("Gamma", alpha=3, beta=float(f"{3 / (self.size * unit):.2g}"))

    def draw(self, rng: np.random.Generator, years: int, draws: int) -> np.ndarray:
        largest = self.largest or np.inf
        return rng.standard_t(self.degrees_of_freedom, (years, draws)).T.clip(-largest, largest)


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
    trendless
        Whether it is conditioned on a least-squares line of 0 through the data's years. Unlike
        one from which that line is taken out, it still returns to 0 afterwards.
    """

    root: _Persistence
    centred: bool
    trendless: bool = False
    spacing: _Spacing = 1

    def innovations(self, observed: int) -> int:
        return observed if self.spacing == 1 else _fewer(observed, self.spacing)

    def matrix(self, observed: int) -> np.ndarray:
        return _ar2(self, observed)


class DampedTrend(Process, frozen=True):
    """The running sum of an AR(1) pace with mean 0 and SD 1, less its mean in the data."""

    persistence: _Persistence
    spacing: _Spacing

    def innovations(self, observed: int) -> int:
        return _fewer(observed, self.spacing)

    def matrix(self, observed: int) -> np.ndarray:
        return _damped_trend(self, observed)


type Processes = tuple[Independent | RandomWalk | IntegratedAR1 | AR2 | DampedTrend, ...]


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
def _ar2(process: AR2, observed: int) -> np.ndarray:
    lags, root = np.arange(observed + MOST_AHEAD), process.root
    correlation = root**lags * (1 + lags * (1 - root**2) / (1 + root**2))
    factor = np.linalg.cholesky(linalg.toeplitz(correlation))
    if process.centred:
        factor = factor - factor[:observed].mean(axis=0)
    if process.trendless:
        of_line = linalg.orth(factor[:observed].T @ np.vander(lags[:observed], 2))
        factor = factor - factor @ of_line @ of_line.T
    return _leading(factor, observed, process.innovations(observed))


@lru_cache(32)
def _damped_trend(process: DampedTrend, observed: int) -> np.ndarray:
    correlation = process.persistence ** np.arange(observed + MOST_AHEAD)
    running_sum = np.cumsum(np.linalg.cholesky(linalg.toeplitz(correlation)), axis=0)
    centred = running_sum - running_sum[:observed].mean(axis=0)
    return _leading(centred, observed, process.innovations(observed))


def _fewer(observed: int, spacing: int) -> int:
    return min(observed // spacing + 1, observed - 2)


def _leading(matrix: np.ndarray, observed: int, count: int) -> np.ndarray:
    """Replace the columns of the data's years by so many of their principal components."""
    if count == observed:
        return matrix
    directions = np.linalg.svd(matrix[:observed, :observed])[2][:count]
    # The sign of a singular vector differs between machines, and a saved fit's must not.
    directions *= np.sign(directions @ np.exp(-3 * np.arange(observed) / observed))[:, None]
    return np.hstack([matrix[:, :observed] @ directions.T, matrix[:, observed:]])


# Each list runs from the smoothest to the roughest, the order in which the sampler standardises.
COMMON_WALK: Processes = (
    # A drift returns to its mean with a half-life of 14 years. If it never did, the level a
    # century ahead would be uncertain by a factor of fifty, and some slopes would turn negative.
    IntegratedAR1("drift", "SD of the yearly change in the drift of", 0.003, persistence=0.95),
    RandomWalk("step", "SD of the lasting yearly steps in", 0.03),
    Independent("shock", "scale of the shocks that last a year in", 0.015, degrees_of_freedom=4.0),
)
# Epidemics and wars strike the level, so its shocks have heavier tails. With 4 degrees of freedom,
# nearly twice as much of a pandemic in the last year would pass into the forecast.
WALK_OF_LEVEL: Processes = (
    *COMMON_WALK[:-1],
    structs.replace(COMMON_WALK[-1], degrees_of_freedom=2.0, largest=30.0),
)


def group_deviation(*, centred: bool) -> Processes:
    """Return the processes of a group's deviation, which loses half its correlation in 20 years.

    It is ``centred`` where the group has a plain term too, which then holds its mean difference.
    """
    return (
        AR2("departure", "long-run SD of a group's deviation in", 0.1, root=0.92, centred=centred),
        Independent("shock", "scale of a group's own shocks in", 0.005, degrees_of_freedom=4.0),
    )


# An age's own pace returns to the common one with a half-life of 23 years. If it never did, the
# rates of neighbouring ages would draw apart without bound. The pace has every column of the basis:
# with fewer, a large nation's cohort effects swell to stand in for those that are missing.
AGE_WALK: Processes = (
    DampedTrend("pace", "SD of an age's own pace of change in", 0.02, persistence=0.97, spacing=10),
    DampedTrend(
        "step",
        "SD of an age's lasting yearly steps in",
        0.03,
        persistence=0,
        spacing=2,
        components=16,
    ),
    Independent(
        "shock", "scale of an age's shocks in", 0.01, degrees_of_freedom=4.0, components=12
    ),
)


def age_deviation(*, centred: bool) -> Processes:
    """Return the process of a group's deviation at each age, which is as in `group_deviation`."""
    meaning = "long-run SD of a group's deviation at an age in"
    return (AR2("departure", meaning, 0.1, root=0.92, centred=centred, spacing=4),)


# Generations lose half of their correlation in 10 years. Single years of birth stand out too, as
# those born around the end of a war do.
_OF_GENERATIONS: dict[str, Any] = {"root": 0.85, "centred": False, "trendless": True, "spacing": 3}
COHORT_WALK: Processes = (
    AR2("generation", "SD of the smooth effects of cohorts on", 0.1, **_OF_GENERATIONS),
    Independent("year", "scale of single cohorts' effects on", 0.01, degrees_of_freedom=4.0),
)
COHORT_DEVIATION: Processes = (
    AR2("departure", "SD of a group's own effects of cohorts on", 0.05, **_OF_GENERATIONS),
)
