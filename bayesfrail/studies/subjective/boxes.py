"""The probability that a respondent's curve passes through two rounded answers.

Given the slope b, each answer confines the level to an interval, and the level is normal. So::

    P = ∫ Normal(b) · [Φ(upper(b)) − Φ(lower(b))] db

The bounds do not depend on the parameters, so a rule in b holds them as constants. A point is
(β, γ, log τ, log σ, κ): b has mean z'γ and SD σ, and the level has mean x'β + κ(b − z'γ) and SD τ.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfrail.studies.subjective.curves import log_exposure, slope_for

_REACH = 9  # SDs of the slope, on each side
_PIECE = 1.5  # SDs of the slope, for one Gauss-Legendre rule
_TINY = 1e-300


class Nodes(NamedTuple):
    """Slopes in the order of their respondents, with weights and the level's bounds at each."""

    person: np.ndarray
    slope: np.ndarray
    weight: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Boxes:
    """For each respondent, the range of log H at both targets that their answers allow."""

    def __init__(
        self,
        x: np.ndarray,
        z: np.ndarray,
        bounds: np.ndarray,
        elapsed: np.ndarray,
        ahead: np.ndarray,
    ) -> None:
        """``bounds`` holds the lowest and highest probabilities, by target and respondent."""
        self.x = x
        self.z = z
        self.elapsed = elapsed
        self.ahead = ahead
        with np.errstate(all="ignore"):
            self._high, self._low = high, low = np.log(-np.log(np.clip(bounds, 0, 1)))
            # The slopes at the corners: the range of b, and the two kinks within it.
            ratios = [low[1] - high[0], low[1] - low[0], high[1] - high[0], high[1] - low[0]]
        self._corners = np.sort([slope_for(ratio, *ahead) for ratio in ratios], axis=0).T

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float, float]:
        """Give each respondent's mean level and slope, and τ, σ and κ."""
        beta, gamma = np.split(point[:-3], [self.x.shape[1]])
        return self.x @ beta, self.z @ gamma, np.exp(point[-3]), np.exp(point[-2]), point[-1]

    def nodes(self, point: np.ndarray, order: int, negligible: float) -> Nodes:
        """Give a rule for points near this one, without nodes that add only a negligible share."""
        _, mean, _, sigma, _ = self.unpack(point)
        centre = np.clip(mean, self._corners[:, 0], self._corners[:, -1])[:, None]
        edges = np.clip(self._corners, centre - _REACH * sigma, centre + _REACH * sigma)
        widths = np.diff(edges).ravel()
        counts = np.ceil(widths / (_PIECE * sigma)).astype(int)
        panel = np.repeat(np.arange(len(widths)), counts)
        width = (widths[panel] / counts[panel])[:, None]
        rank = np.arange(len(panel)) - (np.cumsum(counts) - counts)[panel]
        u, weights = np.polynomial.legendre.leggauss(order)
        slope = (
            edges[:, :-1].reshape(-1, 1)[panel] + width * (rank[:, None] + (u + 1) / 2)
        ).ravel()
        person = np.repeat(panel // 3, order)
        rise = log_exposure(slope, self.ahead[:, person]) + slope * self.elapsed[person]
        lower = np.max(self._low[:, person] - rise, axis=0).clip(-1e6, 1e6)
        upper = np.min(self._high[:, person] - rise, axis=0).clip(lower, 1e6)
        nodes = Nodes(person, slope, (width * weights / 2).ravel(), lower, upper)
        if not negligible:
            return nodes
        _, density, _, _, mass = self._terms(point, nodes)
        keep = density * mass >= negligible * self._totals(nodes, density * mass)[person]
        return Nodes(*(column[keep] for column in nodes))

    def _totals(self, nodes: Nodes, terms: np.ndarray) -> np.ndarray:
        return np.bincount(nodes.person, terms, len(self.x))

    def _terms(self, point: np.ndarray, nodes: Nodes) -> tuple[np.ndarray, ...]:
        level, slope, tau, sigma, kappa = self.unpack(point)
        away = nodes.slope - slope[nodes.person]
        mean = level[nodes.person] + kappa * away
        low = (nodes.lower - mean) / tau
        high = (nodes.upper - mean) / tau
        side = np.copysign(1, -low - high)  # mirror into the lower tail, where Φ keeps its digits
        mass = np.abs(special.ndtr(side * high) - special.ndtr(side * low))
        return away, nodes.weight / sigma * _normal(away / sigma), low, high, mass

    def value(self, point: np.ndarray, nodes: Nodes) -> float:
        """Give the log-likelihood."""
        _, density, _, _, mass = self._terms(point, nodes)
        return float(np.log(self._totals(nodes, density * mass) + _TINY).sum())

    def scores(self, point: np.ndarray, nodes: Nodes) -> tuple[float, np.ndarray]:
        """Give the log-likelihood, and each respondent's gradient of it."""
        _, _, tau, sigma, kappa = self.unpack(point)
        away, density, low, high, mass = self._terms(point, nodes)
        at_low = density * _normal(low)
        at_high = density * _normal(high)
        term = density * mass
        by_level = (at_low - at_high) / tau
        standard = away / sigma
        parts = [
            by_level,
            term * standard / sigma - kappa * by_level,
            at_low * low - at_high * high,
            term * (standard * standard - 1),
            by_level * away,
        ]
        total = self._totals(nodes, term) + _TINY
        level, slope, *rest = ((self._totals(nodes, part) / total)[:, None] for part in parts)
        return float(np.log(total).sum()), np.hstack([self.x * level, self.z * slope, *rest])


def _normal(z: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.minimum(z * z, 1400)) * (1 / np.sqrt(2 * np.pi))
