"""Thin a large mix once, for all the cells of a result that are averaged over it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesfrail.quantities.profiles import Cell
from bayesfrail.quantities.shifting import ShiftingMix
from bayesfrail.quantities.thinning import thin_profiles
from bayesfrail.structure.spec import Spec


class Thinner:
    """Keeps the thinned mixes of one side's first cell.

    A later cell takes them over if it has the same profiles, apart from slots that are constant in
    each of the two. Only those slots are then replaced.
    """

    def __init__(self, first: Cell) -> None:
        self._first = first
        self._compared: tuple[Cell, list[int] | None] = first, []
        self._grids: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._shifting: ShiftingMix | None = None

    def on_grid(self, spec: Spec, cell: Cell, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Give `thin_profiles` of a cell."""
        if (changed := self._changed(cell)) is None:
            return thin_profiles(spec, cell.values, cell.shares, order)
        if order not in self._grids:
            self._grids[order] = thin_profiles(spec, self._first.values, cell.shares, order)
        values, shares = self._grids[order]
        if values is self._first.values:
            return cell.values, cell.shares
        return _with_slots_of(cell, changed, values), shares

    def keep(self, cell: Cell, mix: ShiftingMix) -> None:
        """Keep a cell's shifting mix, which has proved accurate, if that cell is the first."""
        if cell is self._first:
            self._shifting = mix

    def kept(self, spec: Spec, cell: Cell) -> ShiftingMix | None:
        """Give that mix for a cell, unless an interaction moves its profiles' levels apart."""
        if self._shifting is None or (changed := self._changed(cell)) is None:
            return None
        for column in spec.fixed[0].columns:
            slots = [slot for slot, _ in column.parts]
            if set(slots) & set(changed) and not _constant(cell, slots):
                return None
        return replace(self._shifting, values=_with_slots_of(cell, changed, self._shifting.values))

    def _changed(self, cell: Cell) -> list[int] | None:
        if self._compared[0] is not cell:
            self._compared = cell, _changed_slots(self._first, cell)
        return self._compared[1]


def _changed_slots(first: Cell, cell: Cell) -> list[int] | None:
    """Give the slots in which two cells differ, or None unless all those are constant in each."""
    if not np.array_equal(first.shares, cell.shares):
        return None
    changed = np.flatnonzero((first.values != cell.values).any(axis=0)).tolist()
    return changed if _constant(first, changed) and _constant(cell, changed) else None


def _constant(cell: Cell, slots: Sequence[int]) -> bool:
    return all(np.ptp(cell.values[:, slot]) == 0 for slot in slots)


def _with_slots_of(cell: Cell, slots: list[int], values: np.ndarray) -> np.ndarray:
    values = values.copy()
    values[:, slots] = cell.values[0, slots]
    return values
