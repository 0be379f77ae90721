"""Inverse Gaussian frailty."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.numerics.special import softplus


@dataclass(frozen=True)
class InverseGaussian(Frailty):
    """Inverse Gaussian frailty, with mean 1 and variance v at the origin.

    With h the baseline hazard and H its integral::

        S = exp((1 − √(1 + 2vH))/v)        population hazard = h / √(1 + 2vH)

    Survivors' frailty stays inverse Gaussian, and they grow more alike with age.
    """

    def log_laplace(self, xp: Namespace, H: Array, v: Array) -> Array:
        """Return (1 − √(1 + 2vH))/v, as −2H/(1 + √(1 + 2vH))."""
        return -2 * (H / (1 + xp.sqrt(1 + 2 * v * H)))

    def log_tilted_moment(self, xp: Namespace, H: Array, v: Array, power: Array) -> Array:
        """Return the log moment of the inverse Gaussian of mean 1/√(1 + 2vH) and shape 1/v."""
        root = xp.sqrt(1 + 2 * v * H)
        log_moment = -power * xp.log(root)
        # The recurrence of the Bessel function K, for the ratios r(k) = E[Z^k] / (m·E[Z^(k−1)]).
        ratio = 1.0
        for k in range(1, int(np.max(power))):
            ratio = (2 * k - 1) * (v / root) + 1 / ratio
            log_moment = log_moment + xp.where(k < power, xp.log(ratio), 0.0)
        return log_moment

    def quantile(self, probability: Array, v: Array) -> Array:
        """Return the quantile of the inverse Gaussian distribution with mean 1 and shape 1/v."""

        # SciPy's invgauss.ppf is slow, and fails for small v. In t = (z − 1)/√(vz) the
        # distribution function lies between Φ(t) and 2Φ(t), which brackets the root.
        def excess(t: Array, probability: Array, v: Array) -> Array:
            return _distribution(t, v) - probability

        v = np.maximum(v, 1e-40)
        inside = (probability > 0) & (probability < 1)
        safe = np.where(inside, probability, 0.5)
        bracket = special.ndtri(safe / 2) - 1, special.ndtri(safe) + 1
        t = elementwise.find_root(excess, bracket, args=(safe, v)).x
        t = np.where(inside, t, special.ndtri(probability))
        return np.exp(2 * np.arcsinh(t * np.sqrt(v) / 2))

    def far_tail(self, xp: Namespace, log_H: Array, v: Array) -> tuple[Array, Array]:
        """Return −2H/(1 + √(1 + 2vH)) and −log √(1 + 2vH)."""
        log_root = softplus(xp, xp.log(2 * v + 1e-120) + log_H) / 2
        return -2 * xp.exp(log_H - softplus(xp, log_root)), -log_root

    def share_below(self, log_z: Array, H: Array, v: Array) -> np.ndarray:
        """Return P(Z ≤ z | alive). Survivors have the mean 1/√(1 + 2vH), and the same shape 1/v."""
        v = np.maximum(v, 1e-16)
        root = np.sqrt(1 + 2 * v * H)
        t = 2 * np.sinh((log_z + np.log(root)) / 2) * np.sqrt(root / v)
        return _distribution(t, v / root)


def _distribution(t: Array, v: Array) -> Array:
    """Return the distribution function for mean 1 and variance v, at t = (z − 1)/√(vz)."""
    mirrored = special.erfcx(np.sqrt(t * t / 2 + 2 / v)) * np.exp(-t * t / 2) / 2
    return special.ndtr(t) + mirrored
