"""Gamma frailty."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.numerics.special import log1p_ratio, softplus


@dataclass(frozen=True)
class Gamma(Frailty):
    """Gamma frailty, with mean 1 and variance v at the origin.

    With h the baseline hazard and H its integral::

        S = (1 + vH)^(−1/v)        population hazard = h / (1 + vH)

    Survivors' frailty stays gamma, with the same coefficient of variation at every age.
    """

    one_mode: ClassVar[bool] = True

    def log_laplace(self, xp: Namespace, H: Array, v: Array) -> Array:
        """Return −log(1 + vH)/v."""
        return -log1p_ratio(xp, H, v)

    def log_tilted_moment(self, xp: Namespace, H: Array, v: Array, power: Array) -> Array:
        """Return the sum over k < power of log((1 + kv)/(1 + vH))."""
        # −log(1 + vH) is v times log_laplace, which a likelihood has computed already.
        shrunk = power * v * self.log_laplace(xp, H, v)
        if np.max(power) <= 1:
            return shrunk
        steps = np.arange(1.0, np.max(power))
        return shrunk + xp.sum_over(lambda k: xp.where(k < power, xp.log1p(k * v), 0.0), steps)

    def quantile(self, probability: Array, v: Array) -> Array:
        """Return the quantile of the gamma distribution with shape 1/v and scale v."""
        v = np.maximum(v, 1e-30)
        return v * special.gammaincinv(1 / v, probability)

    def far_tail(self, xp: Namespace, log_H: Array, v: Array) -> tuple[Array, Array]:
        """Return −log(1 + vH)/v and −log(1 + vH)."""
        v = v + 1e-120
        log_mean = -softplus(xp, xp.log(v) + log_H)
        return log_mean / v, log_mean

    def share_below(self, log_z: Array, H: Array, v: Array) -> np.ndarray:
        """Return P(Z ≤ z | alive). Survivors are gamma with shape 1/v and rate 1/v + H."""
        v = np.maximum(v, 1e-16)
        return special.gammainc(1 / v, np.exp(log_z) * (1 / v + H))
