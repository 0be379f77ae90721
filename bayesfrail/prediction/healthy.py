"""The years lived in good health, by Sullivan's method."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from bayesfrail.numerics.namespace import whole
from bayesfrail.prediction.integration import years_lived
from bayesfrail.prediction.population import Population
from bayesfrail.prediction.prevalence import HEALTH_DRAW, HEALTH_GROUP, Prevalence

_NEAR = 5.0  # years
_TOLERANCE = 2e-6  # years, in one band


def healthy_years(people: Population, prevalence: Prevalence) -> np.ndarray:
    """Return Σ (1 − prevalence)·years lived over the bands of age, for each profile, averaged."""
    p = dict(people.risk.mortality.p)
    group = whole(p.pop(HEALTH_GROUP, 0))
    draw = p.pop(HEALTH_DRAW, None)
    shares = prevalence.shares[None] if draw is None else prevalence.draws(int(draw.max()) + 1)
    draw = 0 if draw is None else whole(draw)

    starts = np.clip(prevalence.groups.ages, people.age, people.max_age)
    ends = np.append(starts[1:], people.max_age)
    survival = people.risk.over(people.risk.mortality.at(p))
    log_alive = survival.log_survival(people.x(people.age))

    @lru_cache(maxsize=3)
    def alive(age: float) -> np.ndarray:
        return np.exp(survival.log_survival(people.x(age)) - log_alive)

    total = np.zeros(people.weights.shape)
    for band in np.flatnonzero(ends > starts):
        start, end = starts[band], ends[band]
        if not alive(start).any():
            break
        lived = _by_simpson(alive, start, end) if _is_smooth(people, start, end) else None
        if lived is None:
            years = years_lived(survival, people.x(start), people.x(end))
            lived = np.where(alive(start) > 0, alive(start) * years, 0)
        healthy = 1 - shares[draw, prevalence.estimate[group, band]]
        total = total + np.where(healthy > 0, healthy * lived, 0)
    return people.average(total)


def _is_smooth(people: Population, start: float, end: float) -> bool:
    """Say whether a band is a year or less, with no jump, and far from any pole of the hazard."""
    inside = (people.cuts > start + 1e-9) & (people.cuts < end - 1e-9)
    far = start > people.origin + _NEAR and end < people.limit.min() - _NEAR
    return bool(end - start <= 1 and far and not inside.any())


def _by_simpson(
    alive: Callable[[float], np.ndarray], start: float, end: float
) -> np.ndarray | None:
    """Return the years lived in a band by Simpson's rule, unless too many die there for that."""
    first, middle, last = map(alive, (start, (start + end) / 2, end))
    error = first * np.log((first + 1e-300) / (last + 1e-300)) ** 4 / 2880
    return (end - start) * (first + 4 * middle + last) / 6 if error.max() < _TOLERANCE else None
