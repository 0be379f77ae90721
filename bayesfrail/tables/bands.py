"""Drawn rates as a hazard and a spec, so that every quantity can be computed from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, Baseline
from bayesfrail.hazards.causes import named_for
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters, whole
from bayesfrail.numerics.special import exprel
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec
from bayesfrail.tables.counting import count_groups, groups_of

DRAW = LEVEL.name  # the one coefficient: each draw's number, by which draws are counted
_ROW = "draw and group"  # the one parameter


@dataclass(frozen=True, eq=False, repr=False)
class Bands(Baseline):
    """The hazard c·e^(kt), at t years into each band. The last has no end. It runs in NumPy.

    Attributes
    ----------
    starts
        Of the bands, as x = age − origin.
    hazards
        c, by draw, group and band. With causes of death, each draw's follow one another.
    tilts
        k, by group and band.
    """

    starts: np.ndarray
    hazards: np.ndarray
    tilts: np.ndarray

    def declare(self) -> tuple[Parameter, ...]:
        """Give none: it holds its own draws."""
        return ()

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Give the starts of the later bands."""
        return tuple(self.starts[1:].tolist())

    @cached_property
    def _before(self) -> np.ndarray:
        widths = np.diff(self.starts, append=self.starts[-1])
        areas = self.hazards * (widths * exprel(NUMPY, self.tilts * widths))
        return NUMPY.running_sum(areas.ravel(), len(widths))

    def _place(self, x: Array, p: Parameters) -> tuple[np.ndarray, np.ndarray, Array]:
        """Give the position in the flat arrays, the years into the band, and k times those."""
        band = np.searchsorted(self.starts[1:], np.add(x, 1e-11), "right")
        index = whole(p[_ROW]) * len(self.starts) + band
        years = x - self.starts[band]
        if not self.tilts.any():
            return index, years, 0.0
        tilt = self.tilts.ravel()[index % self.tilts.size]
        return index, years, np.where(tilt == 0, 0, tilt * years)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log c + kt."""
        index, _, rise = self._place(x, p)
        return np.log(self.hazards.ravel()[index]) + rise

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give the integral of the earlier bands, and c·(e^(kt) − 1)/k."""
        index, years, rise = self._place(x, p)
        return self._before[index] + self.hazards.ravel()[index] * years * exprel(NUMPY, rise)


@dataclass(frozen=True)
class BandsSpec(Spec):
    """A model in which each draw and group selects a row of `Bands`."""

    def parameters(
        self, xp: Namespace, coefficients: Coefficients, values: np.ndarray
    ) -> dict[str, Array]:
        """Give the rows."""
        groups = count_groups(self)
        slots = values[:, : len(self.factors)]
        causes = len(self.hazard.causes)
        first = max(causes, 1) * groups * coefficients[DRAW] + groups_of(slots)
        p: dict[str, Array] = {"origin": self.origin} | ({} if causes else {_ROW: first})
        for k in range(causes):
            p |= named_for(k, {_ROW: first + k * groups})
        return p
