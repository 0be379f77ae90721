"""What every frailty distribution provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from bayesfrail.hazards.parameter import Covariates, Parameter
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_PANELS = 24
_NEGLIGIBLE = 20.0  # minus the log of a share of the survivors that does not count


def _little_frailty(crude_rate: float) -> float:
    return 0.1


VARIANCE = Parameter(
    "variance",
    "v, for average covariates",
    Prior("Exponential", lam=2),
    symbol="log v",
    link="log",
    lowest=0,
    may_vanish=True,
    common=True,
    start=_little_frailty,
    covariates=Covariates("v", Prior("Normal", mu=0, sigma=0.5), "log ratio", 0.5),
)


class Frailty(ABC):
    """The distribution of Z, with mean 1 and variance v at the origin, that multiplies the hazard.

    A new frailty is a frozen dataclass with `log_laplace`, `log_tilted_moment` and `quantile`.
    They take the cumulative baseline hazard ``H`` and the variance ``v``, and must hold as v
    tends to 0. ``xp`` is the namespace to compute with, as in `Baseline`.

    Attributes
    ----------
    accurate_to : float
        The largest variance at which the logs that the methods give are right to 1e-6.
    one_mode : bool
        Whether its likelihood is known to have one maximum in v. If not, a second is looked for.
    """

    accurate_to: ClassVar[float] = np.inf
    one_mode: ClassVar[bool] = False

    @abstractmethod
    def log_laplace(self, xp: Namespace, H: Array, v: Array) -> Array:
        """Return log E[e^(−ZH)], the log of the population's survival."""

    @abstractmethod
    def log_tilted_moment(self, xp: Namespace, H: Array, v: Array, power: Array) -> Array:
        """Return log E[Z^power | alive], for constant whole powers from 0 up.

        Those alive are weighted by e^(−ZH). Power 1 is the survivors' mean frailty; relatives who
        share a frailty need the power that is their number of deaths.
        """

    @abstractmethod
    def quantile(self, probability: Array, v: Array) -> Array:
        """Return the quantile of Z at the origin, in NumPy."""

    def far_tail(self, xp: Namespace, log_H: Array, v: Array) -> tuple[Array, Array]:
        """Return `log_laplace` and the log mean of survivors from log H, for H above 1e100.

        A frailty that leaves survivors where H overflows computes them without H.
        """
        H = xp.exp(log_H)
        return self.log_laplace(xp, H, v), self.log_tilted_moment(xp, H, v, 1)

    def share_below(self, log_z: Array, H: Array, v: Array) -> np.ndarray:
        """Return P(Z ≤ z | alive), in NumPy. A closed form is faster than this default.

        With Q the `quantile`, and Q(u) = z::

            ∫ e^(−H·Q(w)) dw from 0 to u  /  E[e^(−ZH)]
        """
        log_alive = self.log_laplace(NUMPY, H, v)
        # In the log odds of w the integrand is smooth, however few have survived.
        first = log_alive - _NEGLIGIBLE + np.zeros(np.shape(log_z))
        low = first
        high = np.full_like(first, _NEGLIGIBLE)
        for _ in range(45):
            middle = (low + high) / 2
            below = self.quantile(special.expit(middle), v) < np.exp(log_z)
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        panel = (low - first) / _PANELS

        def term(place: float, weight: float) -> Array:
            odds = first + place * panel
            log_slope = special.log_expit(odds) + special.log_expit(-odds)
            z = self.quantile(special.expit(odds), v)
            return weight * np.exp(log_slope - H * z - log_alive)

        places = np.add.outer(np.arange(_PANELS), (_NODES + 1) / 2).ravel()
        return panel * NUMPY.sum_over(term, places, np.tile(_WEIGHTS / 2, _PANELS))

    def declare(self) -> tuple[Parameter, ...]:
        """Return its parameter, the variance."""
        return (VARIANCE,)
