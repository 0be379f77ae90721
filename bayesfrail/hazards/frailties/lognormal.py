"""Log-normal frailty."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from bayesfrail.hazards.frailties.quadrature import Integrand, Integrated, Rule
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.numerics.special import log_omega


class _NormalIntegrand(Integrand):
    """The integrand in a standard normal variable."""

    def log_density(self) -> Array:
        return -0.5 * self.place * self.place

    def bend(self, u: Array) -> Array:
        return 0.5 * u * u

    def bend_slope(self, u: Array) -> Array:
        return u

    def reach(self, depth: float, side: int) -> Array:
        return np.sqrt(2 * depth)


@dataclass(frozen=True)
class LogNormal(Integrated):
    """Log-normal frailty, with mean 1 and variance v at the origin.

    ::

        log Z ~ Normal(−s/2, variance s)        s = log(1 + v)

    Software that gives log Z a mean of 0 reports s as the variance, and a level lower by s/2.
    Z is integrated out by adaptive quadrature, which is right to 1e-6 for v up to `accurate_to`.
    """

    accurate_to: ClassVar[float] = 3.0
    _rule: ClassVar[Rule] = Rule(nodes=11, left=13, right=17.5, even=500, grading=2.6)

    def _peak(self, xp: Namespace, log_H: Array, v: Array, power: Array) -> Integrand:
        # At the peak log Z = (power − 1/2)·s − W, where W·e^W = sH·e^((power − 1/2)·s).
        s = xp.log1p(v)
        untilted = (power - 0.5) * s
        target = log_H + (xp.log(s) + untilted)
        log_W = log_omega(xp, target)
        for _ in range(3):
            W = xp.exp(log_W)
            log_W = log_W - (W + log_W - target) / (W + 1)
        W = xp.exp(log_W)
        spread = xp.sqrt(s)
        return _NormalIntegrand(xp, (power * s - W) / spread, untilted - W, spread, W / s)

    def quantile(self, probability: Array, v: Array) -> Array:
        """Return exp(√s·Φ⁻¹(probability) − s/2)."""
        s = np.log1p(np.maximum(v, 1e-40))
        return np.exp(np.sqrt(s) * special.ndtri(probability) - s / 2)
