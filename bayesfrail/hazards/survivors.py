"""The distribution function of frailty among survivors, in NumPy."""

import numpy as np
from scipy import special

from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.frailties.gamma import Gamma
from bayesfrail.hazards.frailties.inverse_gaussian import InverseGaussian
from bayesfrail.hazards.frailties.quadrature import Integrated
from bayesfrail.numerics.namespace import NUMPY, Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def share_below(frailty: Frailty, log_z: Array, H: Array, v: Array) -> np.ndarray:
    """Give P(Z ≤ z | alive), where the density at the origin is weighted by e^(−ZH)."""
    v = np.maximum(v, 1e-16)
    if isinstance(frailty, Gamma):
        return special.gammainc(1 / v, np.exp(log_z) * (1 / v + H))
    if isinstance(frailty, InverseGaussian):
        # Survivors are inverse Gaussian with the mean m = 1/√(1 + 2vH), and the same shape 1/v.
        root = np.sqrt(1 + 2 * v * H)
        t = 2 * np.sinh((log_z + np.log(root)) / 2) * np.sqrt(root / v)
        mirrored = special.erfcx(np.sqrt(t * t / 2 + 2 * root / v)) * np.exp(-t * t / 2) / 2
        return special.ndtr(t) + mirrored
    assert isinstance(frailty, Integrated)
    peak = frailty._peak_at(NUMPY, H, v)
    (left, _), (right, _) = peak.end(20, -1), peak.end(20, 1)

    def area(u: Array) -> Array:
        """Integrate from the peak to u, with the nodes crowded towards the peak."""
        t = (_NODES + 1) / 2
        return u * NUMPY.sum_over(lambda t, w: w * t * np.exp(-peak.fall(u * t * t)), t, _WEIGHTS)

    below = -area(left)
    u = np.clip((log_z - peak.log_frailty) / peak.spread, left, right)
    return (below + area(u)) / (below + area(right))
