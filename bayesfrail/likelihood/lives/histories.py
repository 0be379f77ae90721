"""The likelihood of people whose covariates change from one spell to the next."""

from dataclasses import dataclass

import numpy as np

from bayesfrail.likelihood.terms import ALL, ByRow, Terms, from_slots
from bayesfrail.numerics.namespace import Array, Namespace, running_sum_within
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec


@dataclass(frozen=True)
class Histories:
    """Spells of people whose covariates change, sorted by person and age.

    A person's H accumulates over the spells. Each spell's covariates hold until the next entry,
    and the first spell's hold from the origin.
    """

    row: np.ndarray
    entry: np.ndarray
    values: np.ndarray
    rank: np.ndarray  # 0 for a person's first spell, 1 for the next
    terms: list[tuple[Terms, np.ndarray]]  # with the position of each term's spell

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Give each spell's log-likelihood, conditional on survival to its entry."""
        spell = np.arange(len(self.row))
        by_row = from_slots(xp, spec, coefficients, self.values)
        carried = carried_hazard(by_row, self.entry, self.rank)
        return sum(
            xp.segment_sum(
                terms.evaluate(xp, spec, coefficients, xp.take(carried, owner)), owner, len(spell)
            )
            for terms, owner in self.terms
        ) + np.zeros(len(spell))


def carried_hazard(by_row: ByRow, entry: Array, rank: np.ndarray) -> Array:
    """Return what earlier spells add to each spell's own H. The arrays are as in `Histories`."""
    earlier, own = by_row(np.arange(len(rank)) - (rank > 0)), by_row(ALL)
    jumps = earlier.cumulative_hazard(entry) - own.cumulative_hazard(entry)
    return running_sum_within(own.xp, jumps, rank)


def ranks(units: np.ndarray) -> np.ndarray:
    """Count from 0 within each run of equal values."""
    position = np.arange(len(units))
    return position - np.maximum.accumulate(position * (np.diff(units, prepend=-1) != 0))
