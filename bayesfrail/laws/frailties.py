"""Frailty distributions: how people who look alike differ in their risk of death."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesfrail.laws.namespace import Array, Namespace
from bayesfrail.laws.special import log1prel


class Frailty(ABC):
    """The distribution of Z, with mean 1 and variance v at the origin, that multiplies the hazard.

    Each method takes the cumulative baseline hazard ``H`` and the variance ``v``, and holds at
    v = 0 too.
    """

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


@dataclass(frozen=True)
class Gamma(Frailty):
    """Gamma frailty, with mean 1 and variance v at the origin.

    With h the baseline hazard and H its integral::

        S = (1 + vH)^(−1/v)        population hazard = h / (1 + vH)

    Survivors' frailty stays gamma, with the same coefficient of variation at every age.
    """

    def log_laplace(self, xp: Namespace, H: Array, v: Array) -> Array:
        """Give −log(1 + vH)/v."""
        return -H * log1prel(xp, v * H)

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
