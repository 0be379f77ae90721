"""Weibull frailty."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
from scipy import optimize, special

from bayesfrail.hazards.frailties.quadrature import Integrand, Integrated, Rule
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
from bayesfrail.numerics.special import log_omega, softplus
from bayesfrail.numerics.splines import polynomial


@dataclass(frozen=True)
class _GumbelIntegrand(Integrand):
    """The integrand in log E, where E is a standard exponential variable."""

    exponential: Array  # E at the peak, which may underflow

    def log_density(self) -> Array:
        return self.place - self.exponential

    def bend(self, u: Array) -> Array:
        return self.bend_slope(u) - self.exponential * u

    def bend_slope(self, u: Array) -> Array:
        return self.xp.exp(self.place + u) - self.exponential

    def reach(self, depth: float, side: int) -> Array:
        xp = self.xp
        E = self.exponential + 1e-30
        bound = depth + xp.sqrt(2 * depth * E)  # the same bound as in `Integrand.end`
        return xp.log(E + bound) - self.place if side > 0 else bound / E


@dataclass(frozen=True)
class WeibullFrailty(Integrated):
    """Weibull frailty, with mean 1 and variance v at the origin.

    With E a standard exponential variable, and k the shape that gives the variance::

        Z = E^(1/k) / Γ(1 + 1/k)        1 + v = Γ(1 + 2/k) / Γ(1 + 1/k)²

    At v = 1 it is the same as `Gamma`. Z is integrated out by adaptive quadrature, which is right
    to 1e-6 for v up to `accurate_to`.
    """

    accurate_to: ClassVar[float] = 4.0
    _rule: ClassVar[Rule] = Rule(nodes=28, left=15, right=13.6, even=333, grading=4.1)

    def _peak(self, xp: Namespace, log_H: Array, v: Array, power: Array) -> Integrand:
        # With c = 1/k, the peak is where E + c·ZH = 1 + c·power. If z is the log odds of E's share
        # of that sum, then (1 − c)·softplus(z) + cz = target.
        c = _inverse_shape(xp, v)
        log_c = xp.log(c)
        log_scale = -xp.gammaln(1 + c)
        total = 1 + c * power
        rest = 1 - c
        target = rest * xp.log(total) - log_c - log_scale - log_H
        # Start from w = softplus(z), for which the equation is near w + c·log(w/(1 + w)) = target.
        log_w = log_c + log_omega(xp, target / c + xp.log1p(xp.maximum(target, 0.0)) - log_c)
        w = xp.exp(log_w)
        z = w + log_w - xp.log1p(w)
        for _ in range(4):
            w = softplus(xp, z)
            z = z - (rest * w + c * z - target) / (c - rest * xp.expm1(-w))
        w = softplus(xp, z)
        place = xp.log(total) + (z - w)
        cumulative_hazard = total / c * xp.exp(-w)
        return _GumbelIntegrand(
            xp, place, log_scale + c * place, c, cumulative_hazard, xp.exp(place)
        )

    def quantile(self, probability: Array, v: Array) -> Array:
        """Return (−log(1 − probability))^(1/k) / Γ(1 + 1/k)."""
        c = _inverse_shape(NUMPY, np.maximum(v, 1e-40))
        return (-special.log1p(-probability)) ** c / special.gamma(1 + c)


def _inverse_shape(xp: Namespace, v: Array) -> Array:
    """Return 1/k for the Weibull distribution with mean 1 and variance v."""
    root = xp.sqrt(xp.log1p(v))
    t = (root - 2) / (root + 2)
    ratio = polynomial(_shape_polynomial(), t)
    return root * (root + 2) * ratio


@cache
def _shape_polynomial() -> list[float]:
    """Return the coefficients, highest first, of the ratio in `_inverse_shape`."""
    n = np.arange(2.0, 60)
    series = (-1) ** n * special.zeta(n) * (2**n - 2) / n  # from that of log Γ(1 + c), DLMF 5.7.3

    def excess(c: float, s: float) -> float:
        if c < 0.25:  # where the two log gammas nearly cancel
            return series @ c**n - s
        return special.gammaln(1 + 2 * c) - 2 * special.gammaln(1 + c) - s

    def ratio(t: float) -> float:
        root = 2 * (1 + t) / (1 - t)
        return optimize.brentq(excess, 0, 1e3, (root**2,), xtol=1e-300) / (root * (root + 2))

    chebyshev = np.polynomial.Chebyshev.interpolate(np.vectorize(ratio), 22, domain=(-1, 0.4))
    return chebyshev.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
