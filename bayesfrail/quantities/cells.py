"""One side of a result, and its mix of profiles in one cell."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bayesfrail.data.table import plain
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.survival import CLOSING
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.quantities.conditions import Conditions
from bayesfrail.quantities.coverage import Coverage, Window
from bayesfrail.quantities.evidence import Evidence
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.quantities.prevalence import HEALTH_DRAW, HEALTH_GROUP
from bayesfrail.quantities.profiles import Cell, Profiles
from bayesfrail.quantities.reuse import Thinner
from bayesfrail.quantities.shifting import ShiftingMix
from bayesfrail.structure.draws import select
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec

_NO_DATA = Evidence(Coverage(Window(0, np.inf), {}, {}))

type Rows = tuple[np.ndarray, np.ndarray] | ShiftingMix  # the first is slots and shares


@dataclass(frozen=True)
class Side:
    """One posterior in a result, with the covariates and conditions that were asked for."""

    posterior: Posterior
    profiles: Profiles
    conditions: Conditions
    compared: Collection[str] = ()  # the covariates that set it apart from another side
    labels: Mapping[str, Any] = field(default_factory=dict)  # the posterior's, in its stack

    @property
    def evidence(self) -> Evidence:
        """What is known of its data. Draws that have none are past no age."""
        return self.posterior.evidence or _NO_DATA

    @property
    def has_mix_error(self) -> bool:
        """Whether it is averaged over a survey's own mix."""
        own_mix = bool(self.profiles.averaged) and self.profiles.mix is self.posterior.mix
        return own_mix and self.evidence.mix_error is not None

    def mix_error(self, coefficients: Coefficients, cell: Cell) -> np.ndarray | None:
        """Give what the sampling error of a survey's own mix adds to the level, in each draw."""
        posterior = self.posterior
        error = self.evidence.mix_error
        if error is None or not self.has_mix_error:
            return None
        group = [plain(cell.frame[name].iloc[0]) for name in self.profiles.within]
        seed = f"{posterior.draw_set.digest} {group}"
        return error.shifts(posterior.spec, coefficients, cell, self.profiles.averaged, seed)


class Mixed(NamedTuple):
    """One side's mix of profiles, in one cell of a result.

    Each profile's slots are followed by its group in any prevalence, and then by its schedule in
    any rates that it is closed with.
    """

    spec: Spec
    coefficients: Coefficients
    cell: Cell
    conditions: Conditions
    thinner: Thinner
    shift: np.ndarray | None = None  # of the level in each draw, for a survey's uncertain mix

    @classmethod
    def of(cls, side: Side, coefficients: Coefficients, cell: Cell) -> "Mixed":
        """Prepare a cell, whose slots these coefficients cover."""
        spec = side.posterior.spec.period_table if cell.period else side.posterior.spec
        shift = side.mix_error(coefficients, cell)
        closing, prevalence = side.conditions.closing, side.conditions.prevalence
        if closing or prevalence:
            frame = cell.frame.assign(**{**side.labels, **cell.frame})
            numbers = [prevalence.group_of(frame, side.conditions.ages.min())] if prevalence else []
            numbers += [closing.schedules(frame, cell.period)] if closing else []
            cell = cell._replace(values=np.column_stack([cell.values, *numbers]))
        conditions = replace(side.conditions, hazard=spec.hazard)
        return cls(spec, coefficients, cell, conditions, Thinner(cell), shift)

    def mortality(self, draws: np.ndarray, values: np.ndarray) -> Mortality:
        """Return the hazard in some draws, for these rows of slots."""
        in_a_row = np.all(np.diff(draws) == 1)  # a slice then saves copying every group's effects
        chosen = slice(draws[0], draws[-1] + 1) if in_a_row else draws
        with np.errstate(all="ignore"):
            mortality = self.spec.mortality(NUMPY, select(self.coefficients, chosen), values)
        mortality = mortality.broadcast_draws(len(draws))
        if self.shift is not None:
            mortality = mortality.raised(self.shift[draws, None])
        keys = [HEALTH_GROUP] if self.conditions.prevalence else []
        if self.conditions.closing:
            keys.append(CLOSING)
        entries = {
            key: np.broadcast_to(values[:, slot].astype(int), (len(draws), len(values)))
            for slot, key in enumerate(keys, -len(keys))
        }
        if self.conditions.prevalence:
            entries[HEALTH_DRAW] = draws[:, None]
        return mortality.assign(entries)

    def mix_in(self, draws: np.ndarray, mix: Rows) -> tuple[Mortality, np.ndarray]:
        """Return the hazard and the weights of some profiles, by draw."""
        if not isinstance(mix, ShiftingMix):
            values, shares = mix
            return self.mortality(draws, values), np.broadcast_to(shares, (len(draws), len(shares)))
        level, weights = mix.at(select(self.coefficients, draws))
        return self.mortality(draws, mix.values).raised(level), weights
