"""The observed share who have died of each cause, with its variance.

For people it is the estimate of Aalen and Johansen. With S the product-limit curve, and dAₖ a
cause's deaths over the number at risk::

    Fₖ(t) = Σ S(s−)·dAₖ(s),   over the ages s up to t
"""

from collections.abc import Iterator

import numpy as np

from bayesfrail.checks.product_limit import Lives
from bayesfrail.likelihood.lives.observations import sampling_units
from bayesfrail.likelihood.tally import design_variance

type Curve = tuple[np.ndarray, np.ndarray]  # F at some ages, and its variance


def _running(steps: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(steps))


def aalen_johansen(
    lives: Lives, marks: np.ndarray, start: float, end: float, ages: np.ndarray
) -> Iterator[Curve]:
    """Give each cause's, with the variance from each row's influence on it.

    ``marks`` has a column for each cause, which is 1 in the rows that end in it.
    """
    data, units = lives.data, sampling_units(lives.data)
    times, deaths, at_risk = lives.steps(start, end)
    before = np.append(1, np.cumprod(1 - deaths / at_risk))[:-1]
    per_survivor = np.divide(1, at_risk - deaths, out=0 * deaths, where=at_risk > deaths)
    first, last = (np.searchsorted(times, x, "right") for x in (lives.entry, lives.exit))
    dead = data.died[lives.rows] & (lives.exit > start) & (lives.exit <= end)
    weight = data.weight[lives.rows]
    reached = np.searchsorted(times, ages, "right")

    def residuals(value: np.ndarray, died: np.ndarray, hazard: np.ndarray, k: int) -> np.ndarray:
        """Sum a value at each row's own death, less its expectation, over the first k steps."""
        expected = _running(value * hazard)
        exposed = expected[np.minimum(last, k)] - expected[np.minimum(first, k)]
        return died * (last <= k) * np.append(0, value)[last] - exposed

    for mark in marks.T:
        died = dead * mark
        hazard = np.bincount(last, weight * died, len(times) + 1)[1:] / at_risk
        curve = _running(before * hazard)
        variances = []
        for k in reached:
            later = (curve[k] - curve[1:]) * per_survivor
            influence = residuals(before / at_risk, died, hazard, k)
            influence -= residuals(later, dead, deaths / at_risk, k)
            if units is None:
                variances.append(weight @ influence**2)
            else:
                variances.append(design_variance(units, lives.rows, weight * influence)[0])
        yield curve[reached], np.array(variances)


def from_hazards(hazards: np.ndarray) -> np.ndarray:
    """Give F at the edges of bands, from each cause's cumulative hazard in each.

    The causes are on the first axis, and the bands on the last.
    """
    total = hazards.sum(axis=0)
    dying = np.exp(total - np.cumsum(total, axis=-1)) * -np.expm1(-total)
    deaths = dying * hazards / np.where(total > 0, total, 1)
    return np.cumsum(np.insert(deaths, 0, 0, axis=-1), axis=-1)


def life_table_incidence(hazards: np.ndarray, variances: np.ndarray) -> Iterator[Curve]:
    """Give each cause's from hazards by cause and band, with the variance by the delta method."""
    curves = from_hazards(hazards)
    variance = np.zeros(curves.shape)
    step = 1e-6
    for cause, band in np.argwhere(variances > 0):
        moved = hazards.copy()
        moved[cause, band] += step
        variance += ((from_hazards(moved) - curves) / step) ** 2 * variances[cause, band]
    return zip(curves, variance, strict=True)
