"""What every frailty distribution provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from bayesfrail.numerics.namespace import Array, Namespace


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
