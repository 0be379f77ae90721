"""Compute a quantity for one cell of a result, averaged over its covariate distribution."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from bayesfrail.data.table import plain
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.survival import CLOSING
from bayesfrail.model.effects.base import Coefficients, count_draws, select
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.threads import serial_blas, threaded
from bayesfrail.prediction.conditions import Conditions
from bayesfrail.prediction.data_support import Coverage, DataSupport, Window
from bayesfrail.prediction.interpolation import (
    TaylorWeights,
    interpolate_at_central_age,
    interpolate_pairs,
    interpolate_profiles,
    joined,
    taylor_weights,
)
from bayesfrail.prediction.population import Population, Quantity
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.prevalence import HEALTH_DRAW, HEALTH_GROUP
from bayesfrail.prediction.profiles import Cell, Profiles

# Thin a large mix once, for all the cells of a result that are averaged over it.


class GridCache:
    """Keeps the thinned mixes of one side's first cell.

    A later cell takes them over if it has the same profiles, apart from encoded columns that are
    constant in each of the two. Only those encoded columns are then replaced.
    """

    def __init__(self, first: Cell) -> None:
        self._first = first
        self._compared: tuple[Cell, list[int] | None] = first, []
        self._grids: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._shifting: TaylorWeights | None = None

    def on_grid(self, spec: Spec, cell: Cell, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `interpolate_profiles` of a cell."""
        if (changed := self._changed(cell)) is None:
            return interpolate_profiles(spec, cell.values, cell.shares, order)
        if order not in self._grids:
            self._grids[order] = interpolate_profiles(spec, self._first.values, cell.shares, order)
        values, shares = self._grids[order]
        if values is self._first.values:
            return cell.values, cell.shares
        return _with_columns_of(cell, changed, values), shares

    def keep(self, cell: Cell, distribution: TaylorWeights) -> None:
        """Keep a cell's shifting mix, which has proved accurate, if that cell is the first."""
        if cell is self._first:
            self._shifting = distribution

    def kept(self, spec: Spec, cell: Cell) -> TaylorWeights | None:
        """Return that mix for a cell, unless an interaction moves its profiles' levels apart."""
        if self._shifting is None or (changed := self._changed(cell)) is None:
            return None
        for column in spec.fixed[0].columns:
            encoded_columns = [encoded_column for encoded_column, _ in column.parts]
            if set(encoded_columns) & set(changed) and not _constant(cell, encoded_columns):
                return None
        return replace(
            self._shifting, values=_with_columns_of(cell, changed, self._shifting.values)
        )

    def _changed(self, cell: Cell) -> list[int] | None:
        if self._compared[0] is not cell:
            self._compared = cell, _changed_columns(self._first, cell)
        return self._compared[1]


def _changed_columns(first: Cell, cell: Cell) -> list[int] | None:
    """Return the encoded columns in which two cells differ, or None if one of them varies."""
    if not np.array_equal(first.shares, cell.shares):
        return None
    changed = np.flatnonzero((first.values != cell.values).any(axis=0)).tolist()
    return changed if _constant(first, changed) and _constant(cell, changed) else None


def _constant(cell: Cell, encoded_columns: Sequence[int]) -> bool:
    return all(np.ptp(cell.values[:, encoded_column]) == 0 for encoded_column in encoded_columns)


def _with_columns_of(cell: Cell, encoded_columns: list[int], values: np.ndarray) -> np.ndarray:
    values = values.copy()
    values[:, encoded_columns] = cell.values[0, encoded_columns]
    return values


# One side of a result, and its mix of profiles in one cell.

_NO_DATA = DataSupport(Coverage(Window(0, np.inf), {}, {}))

type Rows = tuple[np.ndarray, np.ndarray] | TaylorWeights  # the first is encoded columns and shares


@dataclass(frozen=True)
class Side:
    """One posterior in a result, with the covariates and conditions that were asked for."""

    posterior: Posterior
    profiles: Profiles
    conditions: Conditions
    compared: Collection[str] = ()  # the covariates that set it apart from another side
    labels: Mapping[str, Any] = field(default_factory=dict)  # the posterior's, in its stack

    @property
    def data_support(self) -> DataSupport:
        """What is known of its data. Draws that have none are past no age."""
        return self.posterior.data_support or _NO_DATA

    @property
    def has_covariate_uncertainty(self) -> bool:
        """Whether it is averaged over a survey's own mix."""
        own_distribution = (
            bool(self.profiles.averaged)
            and self.profiles.distribution is self.posterior.distribution
        )
        return own_distribution and self.data_support.covariate_uncertainty is not None

    def covariate_uncertainty(self, coefficients: Coefficients, cell: Cell) -> np.ndarray | None:
        """Return what the sampling error of a survey's own mix adds to the level, in each draw."""
        posterior = self.posterior
        error = self.data_support.covariate_uncertainty
        if error is None or not self.has_covariate_uncertainty:
            return None
        group = [plain(cell.frame[name].iloc[0]) for name in self.profiles.within]
        seed = f"{posterior.draw_set.digest} {group}"
        return error.shifts(posterior.spec, coefficients, cell, self.profiles.averaged, seed)


class CellProfiles(NamedTuple):
    """One side's mix of profiles, in one cell of a result.

    Each profile's encoded columns are followed by its group in any prevalence, and then by its
    schedule in any rates that it is closed with.
    """

    spec: Spec
    coefficients: Coefficients
    cell: Cell
    conditions: Conditions
    grid_cache: GridCache
    shift: np.ndarray | None = None  # of the level in each draw, for a survey's uncertain mix

    @classmethod
    def of(cls, side: Side, coefficients: Coefficients, cell: Cell) -> "CellProfiles":
        """Prepare a cell, whose encoded columns these coefficients cover."""
        spec = side.posterior.spec.period_table if cell.period else side.posterior.spec
        shift = side.covariate_uncertainty(coefficients, cell)
        closing, prevalence = side.conditions.closing, side.conditions.prevalence
        if closing or prevalence:
            frame = cell.frame.assign(**{**side.labels, **cell.frame})
            numbers = [prevalence.group_of(frame, side.conditions.ages.min())] if prevalence else []
            numbers += [closing.schedules(frame, cell.period)] if closing else []
            cell = cell._replace(values=np.column_stack([cell.values, *numbers]))
        conditions = replace(side.conditions, hazard=spec.hazard)
        return cls(spec, coefficients, cell, conditions, GridCache(cell), shift)

    def mortality(self, draws: np.ndarray, values: np.ndarray) -> Mortality:
        """Return the hazard in some draws, for these rows of encoded columns."""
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
            key: np.broadcast_to(values[:, encoded_column].astype(int), (len(draws), len(values)))
            for encoded_column, key in enumerate(keys, -len(keys))
        }
        if self.conditions.prevalence:
            entries[HEALTH_DRAW] = draws[:, None]
        return mortality.assign(entries)

    def mix_in(self, draws: np.ndarray, distribution: Rows) -> tuple[Mortality, np.ndarray]:
        """Return the hazard and the weights of some profiles, by draw."""
        if not isinstance(distribution, TaylorWeights):
            values, shares = distribution
            return self.mortality(draws, values), np.broadcast_to(shares, (len(draws), len(shares)))
        level, weights = distribution.at(select(self.coefficients, draws))
        return self.mortality(draws, distribution.values).raised(level), weights


# Compute a quantity for every draw and age of one cell of a result, in bounded memory.

_ELEMENTS = 2**19  # draws × profiles at a time
_BATCH = 1000  # draws, so that threads can share the work
_MANY = 3000  # profiles, above which their weights may as well shift with the draw
_WORK = (1e10, 2e11)  # multiplications that a shifting mix may take, at each try
_OF_SD = 5e-3  # the share of the posterior SD by which a shifting mix may be off
_TABLE_COST = 32  # times the memory, where each takes a table of its curve
_ORDERS = (5, 8, 12, 18, 27, 40, 60)


def at_each_age(
    quantity: Quantity, sides: Sequence[tuple[Conditions, Mortality, np.ndarray]]
) -> np.ndarray:
    """Return a quantity by draw, age and its own axes, from each side's parameters and weights."""

    def populations(conditions: Conditions, mortality: Mortality, weights: np.ndarray) -> Iterator:
        applied = None
        for age in conditions.ages.ravel():
            if applied is None or conditions.without:
                applied = conditions.apply(mortality, age)
            start = age if conditions.mix_age is None else conditions.mix_age
            mixed = Population(applied, weights, start, conditions.max_age)
            yield mixed.living().at(age).living()

    with np.errstate(all="ignore"):
        together = zip(*(populations(*side) for side in sides), strict=True)
        return np.stack([quantity.compute(*people) for people in together], axis=1)


def compute_cell(
    parts: Sequence[CellProfiles], quantity: Quantity, some: np.ndarray | None = None
) -> np.ndarray:
    """Return the quantity by draw, age and its own axes; or roughly, in ``some`` of the draws."""

    @cache
    def distributions(order: int) -> Sequence[Rows]:
        whole = [(part.cell.values, part.cell.shares) for part in parts]
        if not order:
            return whole
        interpolate = [part.grid_cache.on_grid(part.spec, part.cell, order) for part in parts]
        return (
            whole
            if quantity.matched and not np.array_equal(interpolate[0][1], interpolate[1][1])
            else interpolate
        )

    def compute(draws: np.ndarray, order: int, quantity: Quantity = quantity) -> np.ndarray:
        return _over_distributions(parts, distributions(order), draws, order, quantity)

    many = (
        quantity.tolerance is not None and max(len(p.cell.shares) for p in parts) > 2 * _ORDERS[0]
    )
    if some is not None:
        return compute(some, _ORDERS[1] if many else 0)
    everything = np.arange(count_draws(parts[0].coefficients))
    if not many:
        return compute(everything, 0)
    order, chosen = _choose_interpolation(parts, distributions, quantity)
    result = _over_distributions(parts, chosen, everything, order, quantity)
    # A corner of the grid may have an infinite value that no real profile has.
    odd = np.isinf(result) if quantity.event else ~np.isfinite(result)
    doubtful = everything[odd.reshape(len(result), -1).any(axis=1)]
    if order and len(doubtful):
        result[doubtful] = compute(doubtful, 0)
    return result


def _over_distributions(
    parts: Sequence[CellProfiles],
    distributions: Sequence[Rows],
    draws: np.ndarray,
    order: int,
    quantity: Quantity,
) -> np.ndarray:
    """Interpolate each mix with this many nodes on each axis, or with 0 not at all."""

    def subsampled(batch: np.ndarray) -> list[tuple[Mortality, np.ndarray]]:
        interpolate = [
            part.mix_in(batch, distribution)
            for part, distribution in zip(parts, distributions, strict=True)
        ]
        if order and quantity.matched:
            first, second, both = interpolate_pairs(
                interpolate[0][0], interpolate[1][0], interpolate[0][1], order
            )
            return [(first, both), (second, both)]
        if not order:
            return interpolate
        return [
            interpolate_at_central_age(p.spec, *distribution, order)
            for p, distribution in zip(parts, interpolate, strict=True)
        ]

    def compute(batch: np.ndarray) -> list[np.ndarray]:
        results = []
        for interpolate in joined(map(subsampled, _split(batch, step)), _ELEMENTS // 8):
            sides = [
                (part.conditions, *distribution)
                for part, distribution in zip(parts, interpolate, strict=True)
            ]
            results.append(at_each_age(quantity, sides))
        return results

    cost = _TABLE_COST if any(part.spec.hazard.has_tables for part in parts) else 1
    step = max(_ELEMENTS // (cost * max(map(_size, distributions))), 1)
    batches = _split(draws, _BATCH if order and cost == 1 else step)
    in_turn = quantity.random or len(batches) == 1
    return np.concatenate(list(chain(*(map if in_turn else threaded)(compute, batches))))


def _split(draws: np.ndarray, step: int) -> list[np.ndarray]:
    return np.split(draws, range(step, len(draws), step))


def _size(distribution: Rows) -> int:
    return len(distribution.values if isinstance(distribution, TaylorWeights) else distribution[0])


@serial_blas
def _choose_interpolation(
    parts: Sequence[CellProfiles],
    distributions: Callable[[int], Sequence[Rows]],
    quantity: Quantity,
) -> tuple[int, Sequence[Rows]]:
    """Return an order and the smallest mixes that prove accurate in a few draws."""
    tolerance = quantity.tolerance
    assert tolerance is not None
    probes = _probes(parts, np.arange(count_draws(parts[0].coefficients)))
    gauge = replace(quantity, compute=quantity.gauge or quantity.compute)

    def order_for(shifting: Sequence[TaylorWeights]) -> int:
        def compute(order: int) -> np.ndarray:
            return _over_distributions(
                parts, shifting or distributions(order), probes, order, gauge
            )

        return _sufficient_order(compute, tolerance, _OF_SD / 50 if shifting else 0)

    kept = [
        distribution
        for part in parts
        if (distribution := part.grid_cache.kept(part.spec, part.cell))
    ]
    if len(kept) == len(parts) and (order := order_for(kept)):
        return order, kept
    size = max(map(_size, distributions(_ORDERS[2])))
    for work in _WORK if size > _MANY and not quantity.matched else ():
        each = (
            taylor_weights(p.spec, p.coefficients, p.cell.values, p.cell.shares, work)
            for p in parts
        )
        found = [distribution for distribution in each if distribution is not None]
        if len(found) < len(parts) or not (order := order_for(found)):
            break
        hardest = found[0].hardest(parts[0].coefficients, int(np.clip(1e6 / size, 2, 12)))
        quick, direct = (
            _over_distributions(parts, m, hardest, order, gauge)
            for m in (found, distributions(order))
        )
        spread = _OF_SD * _over_distributions(parts, found, probes, order, gauge)
        if _agree(quick, direct, tolerance, spread):
            for part, distribution in zip(parts, found, strict=True):
                part.grid_cache.keep(part.cell, distribution)
            return order, found
    order = order_for([])
    return order, distributions(order)


def _agree(first: np.ndarray, second: np.ndarray, tolerance: float, spread: np.ndarray) -> bool:
    """Allow the tolerance, 1 in a million, and the SD of ``spread`` over its first axis."""
    with np.errstate(all="ignore"):
        allowed = tolerance + np.nan_to_num(spread.std(axis=0), posinf=0)
        return np.allclose(first, second, rtol=1e-6, atol=allowed, equal_nan=True)


def _probes(parts: Sequence[CellProfiles], draws: np.ndarray) -> np.ndarray:
    """Choose some draws evenly, and those in which profiles differ most, which are the hardest."""
    chosen = list(draws[:: max(len(draws) // 12, 1)])
    for part in parts:
        values = part.cell.values
        inputs = part.spec.inputs(values[:: max(len(values) // 64, 1)])
        p = part.spec.untabulated(NUMPY, part.coefficients, inputs).p
        chosen += [np.ptp(value, axis=-1).argmax() for value in p.values() if np.ndim(value) > 1]
    return np.unique(chosen)


def _sufficient_order(compute: Callable[[int], np.ndarray], tolerance: float, of_sd: float) -> int:
    """Return the first order that the next one confirms, or 0."""
    for (order, coarse), (_, fine) in pairwise((n, compute(n)) for n in _ORDERS):
        if _agree(coarse, fine, tolerance, of_sd * fine):
            return order
    return 0
