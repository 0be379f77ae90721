"""The likelihood of deaths and exposures."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayesfrail.data.counts import OVERDISPERSION, Counts
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.likelihood.terms import ALL, ByRow, from_slots
from bayesfrail.numerics.namespace import Array, Namespace, Parameters
from bayesfrail.numerics.special import log1mexp, log1prel
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec

# An open age group is followed to this age, or for this many years if that is longer.
_OPEN_UNTIL, _OPEN_FOR = 130.0, 20.0
# Panels of the integral of S, as years into a cell: short ones first, where most deaths may be.
_PANELS = np.concatenate([[0, 0.05, 0.25, 1, 2.5], np.arange(5, 171, 5)])
_GONE = 400.0  # a rise in log H that nobody survives
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def cell_parts(data: Counts, spec: Spec, values: np.ndarray, size: int) -> Iterator["Cells"]:
    """Give the log-likelihood in parts of about ``size`` evaluations of the law."""
    open_width = np.maximum(_OPEN_UNTIL - data.age, _OPEN_FOR)
    width = np.where(np.isinf(data.width), open_width, data.width)
    for wide, step in ((False, size), (True, max(size // 32, 1))):
        chosen = np.flatnonzero((data.exposure > 0) & ((width > 1) == wide))
        for start in range(0, len(chosen), step):
            rows = chosen[start : start + step]
            x = data.age[rows] - spec.origin
            yield Cells(rows, x, width[rows], values[rows], data.deaths[rows], data.exposure[rows])


@dataclass(frozen=True)
class Cells:
    """Cells that are all a year or less, or all wider."""

    row: np.ndarray
    x: np.ndarray
    width: np.ndarray
    values: np.ndarray
    deaths: np.ndarray
    exposure: np.ndarray

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Give each cell's Poisson or negative binomial log-probability."""
        parameters = from_slots(xp, spec, coefficients, self.values)
        log_mean = self.log_rate(xp, spec.hazard, parameters) + np.log(self.exposure)
        return log_probability(xp, self.deaths, log_mean, coefficients.get(OVERDISPERSION.name))

    def log_rate(self, xp: Namespace, hazard: Hazard, parameters: ByRow) -> Array:
        """Give log μ at mid-cell, or for wide cells log of (S(x) − S(x + width)) / ∫ S."""
        p = parameters(ALL)
        if self.width[0] <= 1:
            return hazard.log_hazard(xp, self.x + self.width / 2, p)
        end = hazard.before_limit(xp, self.x + self.width, p)
        start = hazard.log_survival(xp, self.x, p)
        cell, fraction, weight = self._quadrature(hazard.breaks(p["origin"]))
        length = end - self.x
        x = self.x[cell] + fraction * xp.take(length, cell)
        at_nodes = parameters(cell)
        alive = xp.exp(_log_later(xp, hazard, self.x[cell], x, at_nodes) - xp.take(start, cell))
        years = length * xp.segment_sum(weight * alive, cell, len(self.x))
        return log1mexp(xp, _log_later(xp, hazard, self.x, end, p) - start) - xp.log(years)

    def _quadrature(self, breaks: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each Gauss-Legendre node's cell, and its place and weight as shares of the width."""
        panels = [
            (cell, low / width, (high - low) / width)
            for cell, (x, width) in enumerate(zip(self.x, self.width, strict=True))
            for low, high in pairwise(np.unique(np.clip([*_PANELS, *(breaks - x)], 0, width)))
        ]
        cell, low, length = (np.array(column)[:, None] for column in zip(*panels, strict=True))
        fraction = low + length * (_NODES + 1) / 2
        return cell.repeat(len(_NODES)), fraction.ravel(), (length * _WEIGHTS / 2).ravel()


def log_probability(xp: Namespace, deaths: Array, log_mean: Array, overdispersion: Array) -> Array:
    """Give that of the deaths: Poisson, or negative binomial unless ``overdispersion`` is None."""
    mean = xp.exp(log_mean)
    total = deaths * log_mean - xp.gammaln(deaths + 1)
    if overdispersion is None:
        return total - mean
    # The variance is mean + φ·mean². Written so, it tends to the Poisson as φ tends to 0.
    phi = overdispersion * overdispersion
    shrunk = (1 + deaths * phi) * mean * log1prel(xp, phi * mean)
    return total + _log_rising(xp, deaths, phi) - shrunk


def _log_later(xp: Namespace, hazard: Hazard, start: np.ndarray, x: Array, p: Parameters) -> Array:
    """Give log S(x). Where H is about to overflow nobody is left, and the gradient stays finite."""
    if not hazard.curve.overflows:
        return hazard.log_survival(xp, x, p)
    log_H, at_start = (hazard.curve.log1p_cumulative_hazard(xp, age, p) for age in (x, start))
    gone = log_H - at_start > _GONE
    log_survival = hazard.log_survival(xp, xp.where(gone, start, x), p)
    return xp.where(gone, log_survival - _GONE, log_survival)


def _log_rising(xp: Namespace, deaths: Array, phi: Array) -> Array:
    """Give log Γ(d + 1/φ) − log Γ(1/φ) + d·log φ, by Stirling's series where φ is small."""
    small = phi < 1e-3
    size = 1 / xp.where(small, 1.0, phi)
    exact = xp.gammaln(deaths + size) - xp.gammaln(size) - deaths * xp.log(size)
    grown = deaths * phi
    series = deaths * ((1 + grown - phi / 2) * log1prel(xp, grown) - 1)
    return xp.where(small, series - phi * grown / (12 * (1 + grown)), exact)
