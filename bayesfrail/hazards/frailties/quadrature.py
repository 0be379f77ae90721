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

from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.frailties.gamma import Gamma
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace

# Below this variance rounding swamps the integrand's shape, and gamma frailty stands in.
_LEAST_VARIANCE = 1e-20
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class Rule(NamedTuple):
    """A quadrature rule, tuned to the fewest nodes that keep an error below 1e-6."""

    nodes: int
    left: float  # how far the log integrand has fallen at each end
    right: float
    even: float  # the larger, the less the nodes crowd towards a steep right end
    grading: float  # the power by which they crowd


@dataclass(frozen=True)
class Integrand(ABC):
    """The integrand as a function of u, the standard variable's distance from the peak."""

    xp: Namespace
    place: Array  # the standard variable at the peak
    log_frailty: Array  # log Z at the peak
    spread: Array  # the slope of log Z in u
    cumulative_hazard: Array  # ZH at the peak

    @abstractmethod
    def log_density(self) -> Array:
        """Return the standard variable's log density at the peak, up to a constant."""

    @abstractmethod
    def bend(self, u: Array) -> Array:
        """Return how far the log density at u lies below its tangent at the peak."""

    @abstractmethod
    def bend_slope(self, u: Array) -> Array:
        """Return the derivative of `bend`."""

    @abstractmethod
    def reach(self, depth: float, side: int) -> Array:
        """Return a distance to the right (1) or left (−1) at which `bend` exceeds ``depth``."""

    def growth(self, u: Array) -> Array:
        """Return Z at u over Z at the peak, less 1."""
        return self.xp.expm1(self.spread * u)

    def fall(self, u: Array) -> Array:
        """Return how far the log integrand at u lies below the peak."""
        return self.bend(u) + self.cumulative_hazard * (self.growth(u) - self.spread * u)

    def end(self, depth: float, side: int) -> tuple[Array, Array]:
        """Return a u on one side where `fall` just exceeds ``depth``, and the slope near there."""
        xp = self.xp
        ratio = depth / (self.cumulative_hazard + 1e-30)
        # e^x − 1 − x passes r by x = log(1 + r + √(2r)), and by x = −(r + √(2r)).
        bound = ratio + xp.sqrt(2 * ratio)
        by_hazard = (xp.log1p(bound) if side > 0 else bound) / self.spread
        by_density = self.reach(depth, side)
        u = side * xp.where(by_hazard < by_density, by_hazard, by_density)
        slope = self.bend_slope(u) + self.cumulative_hazard * self.spread * self.growth(u)
        return u - (self.fall(u) - depth) / slope, slope

    def integrals(self, rule: Rule, *factors: Callable[[Array], Array]) -> list[Array]:
        """Integrate e^(−fall) over u, and then its product with each of ``factors``."""
        left, _ = self.end(rule.left, -1)
        right, slope = self.end(rule.right, 1)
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


class Integrated(Frailty):
    """A frailty that is integrated out by quadrature around an `Integrand`."""

    _rule: ClassVar[Rule]

    @abstractmethod
    def _peak(self, xp: Namespace, log_H: Array, v: Array, power: Array) -> Integrand:
        """Find the peak of Z^power·e^(−ZH)·density."""

    def _peak_at(self, xp: Namespace, H: Array, v: Array, power: Array = 0) -> Integrand:
        # A smaller floor can underflow when PyTensor gathers a gradient's denominators.
        return self._peak(xp, xp.log(H + 1e-150), xp.maximum(v, _LEAST_VARIANCE), power)

    def _log_area(self, peak: Integrand) -> Array:
        return (
            peak.log_density() - peak.cumulative_hazard + peak.xp.log(*peak.integrals(self._rule))
        )

    def _log_mean(self, peak: Integrand) -> Array:
        area, growth = peak.integrals(self._rule, peak.growth)
        return peak.log_frailty + peak.xp.log1p(growth / area)

    def _like_gamma(self, xp: Namespace, H: Array, v: Array) -> Array:
        # Frailties of one variance differ only in the cube of H·√v. Where that is tiny a closed
        # form is better than quadrature, since it keeps relative accuracy.
        return xp.where(v < _LEAST_VARIANCE, 0.0, H * xp.sqrt(v + _LEAST_VARIANCE)) < 3e-5

    def log_laplace(self, xp: Namespace, H: Array, v: Array) -> Array:
        """Return log E[e^(−ZH)], by quadrature."""
        integrated = self._log_area(self._peak_at(xp, H, v)) - _log_whole_area(self)
        return xp.where(self._like_gamma(xp, H, v), Gamma().log_laplace(xp, H, v), integrated)

    def log_tilted_moment(self, xp: Namespace, H: Array, v: Array, power: Array) -> Array:
        """Return log E[Z^power·e^(−ZH)] − log E[e^(−ZH)], by quadrature."""
        peak = self._peak_at(xp, H, v)
        gamma = Gamma().log_tilted_moment
        if np.max(power) <= 1:  # the nodes of log_laplace serve, which a likelihood has already
            close = self._like_gamma(xp, H, v)
            return power * xp.where(close, gamma(xp, H, v, 1), self._log_mean(peak))
        tilted = self._peak_at(xp, H, v, power)
        # The peaks' heights can be huge and nearly equal, so their gap is found from the fall.
        gap = power * tilted.log_frailty - peak.fall(tilted.place - peak.place)
        (area,) = peak.integrals(self._rule)
        (tilted_area,) = tilted.integrals(self._rule)
        integrated = gap + xp.log(tilted_area / area)
        return xp.where(v < _LEAST_VARIANCE, power * gamma(xp, H, v, 1), integrated)

    def far_tail(self, xp: Namespace, log_H: Array, v: Array) -> tuple[Array, Array]:
        """Return `log_laplace` and the log mean of survivors, by quadrature."""
        peak = self._peak(xp, log_H, xp.maximum(v, _LEAST_VARIANCE), 0)
        return self._log_area(peak) - _log_whole_area(self), self._log_mean(peak)

    def share_below(self, log_z: Array, H: Array, v: Array) -> np.ndarray:
        """Return P(Z ≤ z | alive), by quadrature on each side of the peak."""
        peak = self._peak_at(NUMPY, H, np.maximum(v, 1e-16))
        left, _ = peak.end(20, -1)
        right, _ = peak.end(20, 1)

        def area(u: Array) -> Array:
            """Integrate from the peak to u, with the nodes crowded towards the peak."""

            def term(t: float, weight: float) -> Array:
                return weight * t * np.exp(-peak.fall(u * t * t))

            return u * NUMPY.sum_over(term, (_NODES + 1) / 2, _WEIGHTS)

        below = -area(left)
        u = np.clip((log_z - peak.log_frailty) / peak.spread, left, right)
        return (below + area(u)) / (below + area(right))


@cache
def _log_whole_area(frailty: Integrated) -> float:
    # At H = 0 the integrand is the standard variable's density, whatever the variance.
    return float(frailty._log_area(frailty._peak_at(NUMPY, 0.0, 1.0)))
