"""Frailty distributions: how people who look alike differ in their risk of death."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from bayesfrail.laws.namespace import Array, Namespace
from bayesfrail.laws.special import log1p_ratio, softplus


class Frailty(ABC):
    """The distribution of Z, with mean 1 and variance v at the origin, that multiplies the hazard.

    Each method takes the cumulative baseline hazard ``H`` and the variance ``v``, and holds at
    v = 0 too.

    Attributes
    ----------
    accurate_to : float
        The largest variance at which the logs that the methods give are right to 1e-6.
    """

    accurate_to: ClassVar[float] = np.inf

    @abstractmethod
    def log_laplace(self, xp: Namespace, H: Array, v: Array) -> Array:
        """Give log E[e^(−ZH)], the log of the population's survival."""

    @abstractmethod
    def log_tilted_moment(self, xp: Namespace, H: Array, v: Array, power: Array) -> Array:
        """Give log E[Z^power | alive], for constant whole powers from 0 up.

        Those alive are weighted by e^(−ZH). Power 1 is the survivors' mean frailty; relatives who
        share a frailty need the power that is their number of deaths.
        """

    @abstractmethod
    def quantile(self, probability: Array, v: Array) -> Array:
        """Give the quantile of Z at the origin, in NumPy."""

    def far_tail(self, xp: Namespace, log_H: Array, v: Array) -> tuple[Array, Array]:
        """Give `log_laplace` and the log mean of survivors from log H, for H above 1e100.

        A frailty that leaves survivors where H overflows computes them without H.
        """
        H = xp.exp(log_H)
        return self.log_laplace(xp, H, v), self.log_tilted_moment(xp, H, v, 1)


@dataclass(frozen=True)
class Gamma(Frailty):
    """Gamma frailty, with mean 1 and variance v at the origin.

    With h the baseline hazard and H its integral::

        S = (1 + vH)^(−1/v)        population hazard = h / (1 + vH)

    Survivors' frailty stays gamma, with the same coefficient of variation at every age.
    """

    def log_laplace(self, xp: Namespace, H: Array, v: Array) -> Array:
        """Give −log(1 + vH)/v."""
        return -log1p_ratio(xp, H, v)

    def log_tilted_moment(self, xp: Namespace, H: Array, v: Array, power: Array) -> Array:
        """Give the sum over k < power of log((1 + kv)/(1 + vH))."""
        # −log(1 + vH) is v times log_laplace, which a likelihood has computed already.
        shrunk = power * v * self.log_laplace(xp, H, v)
        if np.max(power) <= 1:
            return shrunk
        steps = np.arange(1.0, np.max(power))
        return shrunk + xp.sum_over(lambda k: xp.where(k < power, xp.log1p(k * v), 0.0), steps)

    def quantile(self, probability: Array, v: Array) -> Array:
        """Give the quantile of the gamma distribution with shape 1/v and scale v."""
        v = np.maximum(v, 1e-30)
        return v * special.gammaincinv(1 / v, probability)

    def far_tail(self, xp: Namespace, log_H: Array, v: Array) -> tuple[Array, Array]:
        """Give −log(1 + vH)/v and −log(1 + vH)."""
        v = v + 1e-120
        log_mean = -softplus(xp, xp.log(v) + log_H)
        return log_mean / v, log_mean


@dataclass(frozen=True)
class InverseGaussian(Frailty):
    """Inverse Gaussian frailty, with mean 1 and variance v at the origin.

    With h the baseline hazard and H its integral::

        S = exp((1 − √(1 + 2vH))/v)        population hazard = h / √(1 + 2vH)

    Survivors' frailty stays inverse Gaussian, and they grow more alike with age.
    """

    def log_laplace(self, xp: Namespace, H: Array, v: Array) -> Array:
        """Give (1 − √(1 + 2vH))/v, as −2H/(1 + √(1 + 2vH))."""
        return -2 * (H / (1 + xp.sqrt(1 + 2 * v * H)))

    def log_tilted_moment(self, xp: Namespace, H: Array, v: Array, power: Array) -> Array:
        """Give the log moment of the inverse Gaussian with mean m = 1/√(1 + 2vH) and shape 1/v."""
        root = xp.sqrt(1 + 2 * v * H)
        log_moment = -power * xp.log(root)
        # The recurrence of the Bessel function K, for the ratios r(k) = E[Z^k] / (m·E[Z^(k−1)]).
        ratio = 1.0
        for k in range(1, int(np.max(power))):
            ratio = (2 * k - 1) * (v / root) + 1 / ratio
            log_moment = log_moment + xp.where(k < power, xp.log(ratio), 0.0)
        return log_moment

    def quantile(self, probability: Array, v: Array) -> Array:
        """Give the quantile of the inverse Gaussian distribution with mean 1 and shape 1/v."""

        # SciPy's invgauss.ppf is slow, and fails for small v. In t = (z − 1)/√(vz) the
        # distribution function lies between Φ(t) and 2Φ(t), which brackets the root.
        def excess(t: Array, probability: Array, v: Array) -> Array:
            mirrored = special.erfcx(np.sqrt(t * t / 2 + 2 / v)) * np.exp(-t * t / 2) / 2
            return special.ndtr(t) + mirrored - probability

        v, inside = np.maximum(v, 1e-40), (probability > 0) & (probability < 1)
        safe = np.where(inside, probability, 0.5)
        bracket = special.ndtri(safe / 2) - 1, special.ndtri(safe) + 1
        t = elementwise.find_root(excess, bracket, args=(safe, v)).x
        t = np.where(inside, t, special.ndtri(probability))
        return np.exp(2 * np.arcsinh(t * np.sqrt(v) / 2))

    def far_tail(self, xp: Namespace, log_H: Array, v: Array) -> tuple[Array, Array]:
        """Give −2H/(1 + √(1 + 2vH)) and −log √(1 + 2vH)."""
        log_root = softplus(xp, xp.log(2 * v + 1e-120) + log_H) / 2
        return -2 * xp.exp(log_H - softplus(xp, log_root)), -log_root
