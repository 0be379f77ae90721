"""Frailty among those who are still alive."""

import numpy as np
from scipy.optimize import elementwise

from bayesfrail.errors import DataError
from bayesfrail.hazards.frailties.base import VARIANCE, Frailty
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.quantities.population import Population


def _selection(people: Population) -> tuple[Frailty, np.ndarray, np.ndarray]:
    """Return the frailty's distribution, the H that has selected from it, and its variance v."""
    mortality = people.risk.mortality
    if mortality.hazard.frailty is None:
        raise DataError("This model has no frailty to describe. Give it one, such as bf.Gamma().")
    H = people.risk.cumulative_hazard(people.x(people.age))
    H = np.minimum(H, 1e150)  # beyond which every Z is as good as 0
    return mortality.hazard.frailty, H, mortality.p[VARIANCE.name]


def frailty_mean(people: Population) -> np.ndarray:
    """Give E[Z | alive]."""
    frailty, H, v = _selection(people)
    return people.average(np.exp(frailty.log_tilted_moment(NUMPY, H, v, 1)))


def frailty_variance(people: Population) -> np.ndarray:
    """Give Var[Z | alive]: that within the profiles, and that between their means."""
    frailty, H, v = _selection(people)
    first, second = (frailty.log_tilted_moment(NUMPY, H, v, k) for k in (1, 2))
    means = np.exp(first)
    between = (means - people.average(means)[:, None]) ** 2
    return np.maximum(people.average(means**2 * np.expm1(second - 2 * first) + between), 0)


def frailty_quantile(people: Population, probability: float) -> np.ndarray:
    """Give the frailty that this share of survivors lie below."""

    def excess(log_z: np.ndarray, index: np.ndarray) -> np.ndarray:
        some = people.rows(index.ravel())
        frailty, H, v = _selection(some)
        below = frailty.share_below(log_z.reshape(-1, 1), H, v)
        return some.average(below).reshape(log_z.shape) - probability

    mean = frailty_mean(people)
    args = (np.arange(len(people)),)
    centre = np.log(mean)
    reach = 2 * np.sqrt(frailty_variance(people)) / mean + 1e-7
    bracket = elementwise.bracket_root(excess, centre - reach, centre + reach, args=args).bracket
    return np.exp(elementwise.find_root(excess, bracket, args=args, tolerances={"xatol": 1e-9}).x)
