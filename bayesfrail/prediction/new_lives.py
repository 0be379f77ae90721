"""The posterior predictive distribution of the years that new people will live."""

import zlib
from collections.abc import Callable
from functools import partial
from numbers import Integral

import numpy as np
from scipy import stats

from bayesfrail.errors import DataError
from bayesfrail.hazards.simulation import remaining_lives
from bayesfrail.hazards.survival import map_rows
from bayesfrail.prediction.conditions import Quantity
from bayesfrail.prediction.lifespan import moment
from bayesfrail.prediction.population import Population
from bayesfrail.results.estimate import Estimate, derived

_ALWAYS_SIMULATED = 100  # people in a cohort
_MOST_SIMULATED = 20_000
_MOST_SKEW = 0.5  # of a cohort's mean, for three moments to describe it
_LIVES = 2**17  # at a time


def predict(
    evaluate: Callable[[Quantity], Estimate],
    sides: int,
    size: int,
    seed: int | np.random.Generator | None,
) -> Estimate:
    """Return the mean years lived by one new cohort in each draw, or by one less another.

    ``evaluate`` gives the posterior of a quantity that takes so many populations.
    """
    if not isinstance(size, Integral) or isinstance(size, bool) or size < 1:
        raise DataError(f"size= is the number of people in a cohort, 1 or more, not {size!r}.")
    rng = np.random.default_rng(seed)
    signs = np.array([1, -1][:sides])
    name = (
        "years lived by a new person" if size == 1 else f"mean years lived by {size:,} new people"
    )
    notes = ("A prediction: it holds the chance in their lifetimes, beside the uncertainty.",)

    if size > _ALWAYS_SIMULATED:
        coords = {"_side": list(range(sides)), "_power": [1, 2, 3]}
        moments = evaluate(Quantity(name, "years", _moments, coords, notes=notes, random=True))
        if (means := _from_moments(moments.draws.values, size, rng)) is not None:
            draws = moments.draws.isel(_side=0, _power=0, drop=True)
            return derived(moments, draws=draws.copy(data=means @ signs))
        if size > _MOST_SIMULATED:
            raise DataError(
                f"These lifetimes are so skewed that each must be simulated, which is done for up "
                f"to {_MOST_SIMULATED:,} people. Lower size=, or cut a long tail with max_age=."
            )

    def simulated(*populations: Population) -> np.ndarray:
        return np.column_stack([_simulate(people, size, rng) for people in populations]) @ signs

    return evaluate(Quantity(name, "years", simulated, tolerance=None, notes=notes, random=True))


def _stream(rng: np.random.Generator, *about: np.ndarray | float) -> np.random.Generator:
    """Return random numbers that differ between populations, even if two calls share a seed."""
    salt = [zlib.crc32(np.asarray(value, dtype=float).tobytes()) for value in about]
    return np.random.default_rng([int(rng.integers(2**63)), *salt])


def _moments(*populations: Population) -> np.ndarray:
    by_side = [[moment(people, power) for power in (1, 2, 3)] for people in populations]
    return np.moveaxis(np.array(by_side), -1, 0)


def _from_moments(moments: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray | None:
    """Draw cohorts' means from a shifted gamma with their first three moments, if that is close."""
    mean, square, cube = np.moveaxis(moments, -1, 0)
    with np.errstate(all="ignore"):
        variance = square - mean**2
        skew = (cube - 3 * mean * variance - mean**3) / variance**1.5 / np.sqrt(size)
    if not np.all(np.abs(skew) <= _MOST_SKEW):
        return None
    spread = np.sqrt(variance / size)
    return stats.pearson3.rvs(skew, mean, spread, random_state=_stream(rng, mean)).reshape(
        mean.shape
    )


def _simulate(people: Population, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a covariate profile and a lifetime for each new person. Return the means by draw."""
    rng = _stream(rng, people.age, people.weights[0], *people.risk.mortality.p.values())
    means = []
    step = max(_LIVES // size, 1)
    for draws in np.split(np.arange(len(people)), range(step, len(people), step)):
        in_draws = people.rows(draws)
        profiles = np.array(
            [rng.choice(len(shares), size, p=shares) for shares in in_draws.weights]
        )
        survival = map_rows(in_draws.risk, partial(_of_profiles, profiles, in_draws.weights.shape))
        entry = np.full(profiles.size, people.age - people.origin)
        limit = np.full(profiles.size, people.max_age - people.age)
        years = np.minimum(remaining_lives(survival, entry, limit, rng), limit)
        means.append(years.reshape(profiles.shape).mean(axis=1))
    return np.concatenate(means)


def _of_profiles(profiles: np.ndarray, shape: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    """Return a parameter for each person, from its values by draw and profile."""
    return np.take_along_axis(np.broadcast_to(values, shape), profiles, 1).ravel()
