"""Drawn rates as a hazard and a spec, so that every quantity can be computed from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, Baseline
from bayesfrail.hazards.hazard import Component, Hazard
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters, whole
from bayesfrail.numerics.special import exprel
from bayesfrail.structure.derived import Derived, Entries
from bayesfrail.structure.effects.base import Coefficients, Inputs
from bayesfrail.structure.spec import Spec
from bayesfrail.structure.submodel import Submodel
from bayesfrail.tables.counting import count_groups, groups_of

DRAW = LEVEL.name  # the one coefficient: each draw's number, by which draws are counted
_ROW = "draw and group"  # the one parameter

_GROUP = "group"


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
class _RowOfBands(Derived):
    """The row of `Bands` that a draw and a group select, for one of so many transitions."""

    groups: int
    transition: int
    transitions: int
    grouped: bool

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {_GROUP: groups_of(values[:, : int(self.grouped)])}

    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        block = self.transitions * coefficients[DRAW] + self.transition
        entries.p[_ROW] = self.groups * block + inputs[_GROUP]


def spec_of_bands(bands: Bands, counted: Spec, span: Span) -> Spec:
    """Return the model of drawn rates, with the groups and causes of one that ``counted`` them."""
    transitions = counted.hazard.transitions
    submodels = []
    for number, transition in enumerate(transitions):
        component = Component("observed rates", bands, transition=transition)
        row = _RowOfBands(count_groups(counted), number, len(transitions), bool(counted.factors))
        submodels.append(Submodel(Hazard((component,), None), span, derived=(row,)))
    return Spec(tuple(submodels), span, counted.factors)
