"""Frailty distributions whose Laplace transform has no closed form.

In each, log Z is linear in a standard variable, and the integrand Z^power·e^(−ZH)·density has one
peak in that variable, with a concave log. The rule finds the peak, and the point on each side where
the integrand has become negligible, and takes the midpoint rule between the two.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import optimize, special

from bayesfrail.laws.frailties import Frailty, Gamma
from bayesfrail.laws.namespace import NUMPY, Array, Namespace
from bayesfrail.laws.special import log_omega, softplus

# Below this variance rounding swamps the integrand's shape, and gamma frailty stands in.
_LEAST_VARIANCE = 1e-20


class _Rule(NamedTuple):
    """A quadrature rule, tuned to the fewest nodes that keep an error below 1e-6."""

    nodes: int
    left: float  # how far the log integrand has fallen at each end
    right: float
    even: float  # the larger, the less the nodes crowd towards a steep right end
    grading: float  # the power by which they crowd


@dataclass(frozen=True)
class _Peak(ABC):
    """The integrand as a function of u, the standard variable's distance from the peak."""

    xp: Namespace
    place: Array  # the standard variable at the peak
    log_frailty: Array  # log Z at the peak
    spread: Array  # the slope of log Z in u
    load: Array  # ZH at the peak

    @abstractmethod
    def log_density(self) -> Array:
        """Give the standard variable's log density at the peak, up to a constant."""

    @abstractmethod
    def bend(self, u: Array) -> Array:
        """Give how far that log density at u lies below its tangent at the peak."""

    @abstractmethod
    def bend_slope(self, u: Array) -> Array:
        """Give the derivative of `bend`."""

    @abstractmethod
    def reach(self, depth: float, side: int) -> Array:
        """Give a distance, to the right (1) or left (−1), by which `bend` has passed ``depth``."""

    def growth(self, u: Array) -> Array:
        """Give Z at u over Z at the peak, less 1."""
        return self.xp.expm1(self.spread * u)

    def fall(self, u: Array) -> Array:
        """Give how far the log integrand at u lies below the peak."""
        return self.bend(u) + self.load * (self.growth(u) - self.spread * u)

    def end(self, depth: float, side: int) -> tuple[Array, Array]:
        """Give a u on one side where the fall is just past ``depth``, and the slope near it."""
        xp, ratio = self.xp, depth / (self.load + 1e-30)
        # e^x − 1 − x passes r by x = log(1 + r + √(2r)), and by x = −(r + √(2r)).
        bound = ratio + xp.sqrt(2 * ratio)
        by_load = (xp.log1p(bound) if side > 0 else bound) / self.spread
        by_density = self.reach(depth, side)
        u = side * xp.where(by_load < by_density, by_load, by_density)
        slope = self.bend_slope(u) + self.load * self.spread * self.growth(u)
        return u - (self.fall(u) - depth) / slope, slope

    def integrals(self, rule: _Rule, *factors: Callable[[Array], Array]) -> list[Array]:
        """Integrate e^(−fall) over u, and then its product with each of ``factors``."""
        (left, _), (right, slope) = self.end(rule.left, -1), self.end(rule.right, 1)
        # u = right − even·t − graded·t^grading for t in (0, 1). The right side can be a cliff
        # thousands of times narrower than the left, and then nearly all the width is graded.
        width = right - left
        even = width / (1 + width * slope / rule.even)
        graded = width - even

        def term(factor: Callable | None, t: Array, curve: Array, curve_slope: Array) -> Array:
            u = right - even * t - graded * curve
            mass = (even + graded * curve_slope) * self.xp.exp(-self.fall(u))
            return mass if factor is None else mass * factor(u)

        t = (np.arange(rule.nodes) + 0.5) / rule.nodes
        nodes = t, t**rule.grading, rule.grading * t ** (rule.grading - 1)
        return [self.xp.sum_over(partial(term, factor), *nodes) for factor in (None, *factors)]


class _Integrated(Frailty):
    """A frailty that is integrated out by quadrature around a `_Peak`."""

    _rule: ClassVar[_Rule]

    @abstractmethod
    def _peak(self, xp: Namespace, log_H: Array, v: Array, power: Array) -> _Peak:
        """Find the peak of Z^power·e^(−ZH)·density."""

    def _peak_at(self, xp: Namespace, H: Array, v: Array, power: Array = 0) -> _Peak:
        # A smaller floor can underflow when PyTensor gathers a gradient's denominators.
        return self._peak(xp, xp.log(H + 1e-150), xp.maximum(v, _LEAST_VARIANCE), power)

    def _log_area(self, peak: _Peak) -> Array:
        return peak.log_density() - peak.load + peak.xp.log(*peak.integrals(self._rule))

    def _log_mean(self, peak: _Peak) -> Array:
        area, growth = peak.integrals(self._rule, peak.growth)
        return peak.log_frailty + peak.xp.log1p(growth / area)

    def _like_gamma(self, xp: Namespace, H: Array, v: Array) -> Array:
        # Frailties of one variance differ only in the cube of H·√v. Where that is tiny a closed
        # form is better than quadrature, since it keeps relative accuracy.
        return xp.where(v < _LEAST_VARIANCE, 0.0, H * xp.sqrt(v + _LEAST_VARIANCE)) < 3e-5

    def log_laplace(self, xp: Namespace, H: Array, v: Array) -> Array:
        """Give log E[e^(−ZH)], by quadrature."""
        integrated = self._log_area(self._peak_at(xp, H, v)) - _log_whole_area(self)
        return xp.where(self._like_gamma(xp, H, v), Gamma().log_laplace(xp, H, v), integrated)

    def log_tilted_moment(self, xp: Namespace, H: Array, v: Array, power: Array) -> Array:
        """Give log E[Z^power·e^(−ZH)] − log E[e^(−ZH)], by quadrature."""
        peak, gamma = self._peak_at(xp, H, v), Gamma().log_tilted_moment
        if np.max(power) <= 1:  # the nodes of log_laplace serve, which a likelihood has already
            close = self._like_gamma(xp, H, v)
            return power * xp.where(close, gamma(xp, H, v, 1), self._log_mean(peak))
        tilted = self._peak_at(xp, H, v, power)
        # The peaks' heights can be huge and nearly equal, so their gap is found from the fall.
        gap = power * tilted.log_frailty - peak.fall(tilted.place - peak.place)
        (area,), (tilted_area,) = peak.integrals(self._rule), tilted.integrals(self._rule)
        integrated = gap + xp.log(tilted_area / area)
        return xp.where(v < _LEAST_VARIANCE, power * gamma(xp, H, v, 1), integrated)

    def far_tail(self, xp: Namespace, log_H: Array, v: Array) -> tuple[Array, Array]:
        """Give `log_laplace` and the log mean of survivors, by quadrature."""
        peak = self._peak(xp, log_H, xp.maximum(v, _LEAST_VARIANCE), 0)
        return self._log_area(peak) - _log_whole_area(self), self._log_mean(peak)


@cache
def _log_whole_area(frailty: _Integrated) -> float:
    # At H = 0 the integrand is the standard variable's density, whatever the variance.
    return float(frailty._log_area(frailty._peak_at(NUMPY, 0.0, 1.0)))


class _NormalPeak(_Peak):
    """A peak in a standard normal variable."""

    def log_density(self) -> Array:
        return -0.5 * self.place * self.place

    def bend(self, u: Array) -> Array:
        return 0.5 * u * u

    def bend_slope(self, u: Array) -> Array:
        return u

    def reach(self, depth: float, side: int) -> Array:
        return np.sqrt(2 * depth)


@dataclass(frozen=True)
class LogNormal(_Integrated):
    """Log-normal frailty, with mean 1 and variance v at the origin.

    ::

        log Z ~ Normal(−s/2, variance s)        s = log(1 + v)

    Software that gives log Z a mean of 0 reports s as the variance, and a level lower by s/2.
    Z is integrated out by adaptive quadrature, which is right to 1e-6 for v up to `accurate_to`.
    """

    accurate_to: ClassVar[float] = 3.0
    _rule: ClassVar[_Rule] = _Rule(nodes=11, left=13, right=17.5, even=500, grading=2.6)

    def _peak(self, xp: Namespace, log_H: Array, v: Array, power: Array) -> _Peak:
        # At the peak log Z = (power − 1/2)·s − W, where W·e^W = sH·e^((power − 1/2)·s).
        s = xp.log1p(v)
        untilted = (power - 0.5) * s
        target = log_H + (xp.log(s) + untilted)
        log_W = log_omega(xp, target)
        for _ in range(3):
            W = xp.exp(log_W)
            log_W = log_W - (W + log_W - target) / (W + 1)
        W, spread = xp.exp(log_W), xp.sqrt(s)
        return _NormalPeak(xp, (power * s - W) / spread, untilted - W, spread, W / s)

    def quantile(self, probability: Array, v: Array) -> Array:
        """Give exp(√s·Φ⁻¹(probability) − s/2)."""
        s = np.log1p(np.maximum(v, 1e-40))
        return np.exp(np.sqrt(s) * special.ndtri(probability) - s / 2)


@dataclass(frozen=True)
class _GumbelPeak(_Peak):
    """A peak in log E, where E is a standard exponential variable."""

    exponential: Array  # E at the peak, which may underflow

    def log_density(self) -> Array:
        return self.place - self.exponential

    def bend(self, u: Array) -> Array:
        return self.bend_slope(u) - self.exponential * u

    def bend_slope(self, u: Array) -> Array:
        return self.xp.exp(self.place + u) - self.exponential

    def reach(self, depth: float, side: int) -> Array:
        xp, E = self.xp, self.exponential + 1e-30
        bound = depth + xp.sqrt(2 * depth * E)  # as for the load, in `end`
        return xp.log(E + bound) - self.place if side > 0 else bound / E


@dataclass(frozen=True)
class WeibullFrailty(_Integrated):
    """Weibull frailty, with mean 1 and variance v at the origin.

    With E a standard exponential variable, and k the shape that gives the variance::

        Z = E^(1/k) / Γ(1 + 1/k)        1 + v = Γ(1 + 2/k) / Γ(1 + 1/k)²

    At v = 1 it is the same as `Gamma`. Z is integrated out by adaptive quadrature, which is right
    to 1e-6 for v up to `accurate_to`.
    """

    accurate_to: ClassVar[float] = 4.0
    _rule: ClassVar[_Rule] = _Rule(nodes=28, left=15, right=13.6, even=333, grading=4.1)

    def _peak(self, xp: Namespace, log_H: Array, v: Array, power: Array) -> _Peak:
        # With c = 1/k, the peak is where E + c·ZH = 1 + c·power. If z is the log odds of E's share
        # of that sum, then (1 − c)·softplus(z) + cz = target.
        c = _inverse_shape(xp, v)
        log_c, log_scale, total = xp.log(c), -xp.gammaln(1 + c), 1 + c * power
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
        place, load = xp.log(total) + (z - w), total / c * xp.exp(-w)
        return _GumbelPeak(xp, place, log_scale + c * place, c, load, xp.exp(place))

    def quantile(self, probability: Array, v: Array) -> Array:
        """Give (−log(1 − probability))^(1/k) / Γ(1 + 1/k)."""
        c = _inverse_shape(NUMPY, np.maximum(v, 1e-40))
        return (-special.log1p(-probability)) ** c / special.gamma(1 + c)


def _inverse_shape(xp: Namespace, v: Array) -> Array:
    """Give 1/k for the Weibull distribution with mean 1 and variance v."""
    root = xp.sqrt(xp.log1p(v))
    t, ratio = (root - 2) / (root + 2), 0.0
    for coefficient in _shape_polynomial():
        ratio = ratio * t + coefficient
    return root * (root + 2) * ratio


@cache
def _shape_polynomial() -> list[float]:
    """Interpolate the ratio in `_inverse_shape`, and give the coefficients from the highest."""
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
