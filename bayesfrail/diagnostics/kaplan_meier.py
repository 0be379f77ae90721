"""The Kaplan-Meier and Aalen-Johansen estimates, with delayed entry and weights.

With S the Kaplan-Meier curve, and dAₖ a cause's deaths over the number at risk, the cumulative
incidence of Aalen and Johansen is::

    Fₖ(t) = Σ S(s−)·dAₖ(s),   over the ages s up to t
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.likelihood.bands import TOUCHING
from bayesfrail.likelihood.lives.observations import sampling_units
from bayesfrail.likelihood.tally import design_variance


@dataclass(frozen=True)
class Lives:
    """Some rows of the data, each at risk after `entry` and up to `exit`."""

    data: Lifetimes
    rows: np.ndarray
    entry: np.ndarray
    exit: np.ndarray

    @classmethod
    def of(cls, data: Lifetimes, origin: float, rows: np.ndarray) -> "Lives":
        """Take the rows that have weight. An interval-censored death is put at the midpoint."""
        rows = rows[data.weight[rows] > 0]
        exit = data.exit[rows] + (0 if data.width is None else data.width[rows] / 2)
        # After rounding, a spell's exit equals the next one's entry.
        entry, exit = (np.round(x, 8) for x in (data.entries(origin)[rows], exit))
        return cls(
            data, rows, entry, np.where(data.died[rows], np.fmax(exit, entry + TOUCHING), exit)
        )

    def at_risk(
        self, ages: np.ndarray, *, after: bool = False, weighted: bool = True
    ) -> np.ndarray:
        """Count those at risk at each age, or with ``after`` just after it."""
        weight = self.data.weight[self.rows] if weighted else np.ones(len(self.rows))

        def passed(times: np.ndarray) -> np.ndarray:
            order = np.argsort(times)
            position = np.searchsorted(times[order], ages, "right" if after else "left")
            return np.append(0, np.cumsum(weight[order]))[position]

        return passed(self.entry) - passed(self.exit)

    def people(self, ages: np.ndarray) -> np.ndarray:
        """Count the sampled people who are at risk just after each age."""
        return self.at_risk(ages, after=True, weighted=self.data.survey is None)

    def end(self, start: float) -> float:
        """Return the first age from ``start`` on after which nobody is at risk."""
        ages = np.unique(np.append(self.exit[self.exit > start], start))
        return float(ages[np.argmax(self.at_risk(ages, after=True, weighted=False) == 0)])

    def steps(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each age at which some died, the deaths then and the number at risk."""
        dead = self.data.died[self.rows] & (self.exit > start) & (self.exit <= end)
        ages, which = np.unique(self.exit[dead], return_inverse=True)
        deaths = np.bincount(which, self.data.weight[self.rows][dead], len(ages))
        at_risk = self.at_risk(ages)
        # Running sums of weights leave a rounding error where everyone at risk dies.
        last = self.at_risk(ages, weighted=False) == np.bincount(which, minlength=len(ages))
        return ages, deaths, np.where(last, deaths, at_risk)

    def curve(self, start: float, end: float, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return S = ∏(1 − deaths/at risk) from ``start`` to each age, and the variance of log S.

        The variance is Greenwood's, or between the sampling units of a survey or of clusters.
        """
        times, deaths, at_risk = self.steps(start, end)
        reached = np.searchsorted(times, ages, "right")
        survival = np.append(1, np.cumprod(1 - deaths / at_risk))[reached]
        inverse = np.divide(1, at_risk - deaths, out=0 * deaths, where=at_risk > deaths)
        greenwood = np.append(0, np.cumsum(deaths / at_risk * inverse))
        if (units := sampling_units(self.data)) is None:
            return survival, greenwood[reached]
        first, last = (np.searchsorted(times, x, "right") for x in (self.entry, self.exit))
        dead = self.data.died[self.rows] & (self.exit > start) & (self.exit <= end)
        jump = dead * np.append(0, inverse)[last]
        weight = self.data.weight[self.rows]

        def variance(k: int) -> float:
            """Return it from each row's influence on log S, after k steps."""
            exposed = greenwood[np.minimum(last, k)] - greenwood[np.minimum(first, k)]
            return design_variance(units, self.rows, weight * (jump * (last <= k) - exposed))[0]

        return survival, np.array([variance(k) for k in reached])


def log_log_interval(
    survival: np.ndarray, variance: np.ndarray, ci_prob: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the interval that is symmetric in log(−log S); there is none where S is 0 or 1."""
    with np.errstate(all="ignore"):
        power = np.exp(special.ndtri((1 + ci_prob) / 2) * np.sqrt(variance) / -np.log(survival))
        ends = survival**power, survival ** (1 / power)
    lower, upper = np.where((survival > 0) & (survival < 1), ends, np.nan)
    return lower, upper


# Cumulative incidence

type Curve = tuple[np.ndarray, np.ndarray]  # F at some ages, and its variance


def _running(steps: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(steps))


def aalen_johansen(
    lives: Lives, marks: np.ndarray, start: float, end: float, ages: np.ndarray
) -> Iterator[Curve]:
    """Yield each cause's cumulative incidence, with its variance by the influence function.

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
    """Return F at the edges of bands, from each cause's cumulative hazard in each.

    The causes are on the first axis, and the bands on the last.
    """
    total = hazards.sum(axis=0)
    dying = np.exp(total - np.cumsum(total, axis=-1)) * -np.expm1(-total)
    deaths = dying * hazards / np.where(total > 0, total, 1)
    return np.cumsum(np.insert(deaths, 0, 0, axis=-1), axis=-1)


def life_table_incidence(hazards: np.ndarray, variances: np.ndarray) -> Iterator[Curve]:
    """Return each cause's cumulative incidence, with its variance by the delta method."""
    curves = from_hazards(hazards)
    variance = np.zeros(curves.shape)
    step = 1e-6
    for cause, band in np.argwhere(variances > 0):
        moved = hazards.copy()
        moved[cause, band] += step
        variance += ((from_hazards(moved) - curves) / step) ** 2 * variances[cause, band]
    return zip(curves, variance, strict=True)
