"""Compute a quantity for one cell of a result, averaged over its covariate distribution.

A large distribution is replaced by `WeightedProfiles`. One rule, `_agree`, accepts every such
replacement: on some test draws it must match a finer one.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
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
from bayesfrail.prediction.conditions import Conditions, Quantity
from bayesfrail.prediction.data_support import Coverage, DataSupport, Window
from bayesfrail.prediction.interpolation import (
    FixedWeights,
    GridCache,
    TaylorWeights,
    WeightedProfiles,
    interpolate_at_central_age,
    interpolate_pairs,
    joined,
    taylor_weights,
)
from bayesfrail.prediction.population import Population
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.prevalence import HEALTH_DRAW, HEALTH_GROUP
from bayesfrail.prediction.profiles import Cell, Profiles

_NO_DATA = DataSupport(Coverage(Window(0, np.inf), {}, {}))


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
        """What is known of its data. Draws without data are never said to extrapolate."""
        return self.posterior.data_support or _NO_DATA

    @property
    def has_covariate_uncertainty(self) -> bool:
        """Whether it is averaged over a survey's own covariate distribution."""
        own_distribution = bool(self.profiles.averaged) and self.profiles.of_sample
        return own_distribution and self.data_support.covariate_uncertainty is not None

    def covariate_uncertainty(self, coefficients: Coefficients, cell: Cell) -> np.ndarray | None:
        """Return the level's shift by draw, for the sampling error of that distribution."""
        posterior = self.posterior
        error = self.data_support.covariate_uncertainty
        if error is None or not self.has_covariate_uncertainty:
            return None
        group = [plain(cell.frame[name].iloc[0]) for name in self.profiles.within]
        seed = f"{posterior.draw_set.digest} {group}"
        return error.shifts(posterior.spec, coefficients, cell, self.profiles.averaged, seed)


class CellProfiles(NamedTuple):
    """One side's covariate profiles in one cell of a result, with the draws that cover them.

    Each profile's encoded columns are followed by its group in any prevalence, and then by its
    schedule in any rates that it is closed with.
    """

    spec: Spec
    coefficients: Coefficients
    cell: Cell
    conditions: Conditions
    grid_cache: GridCache
    shift: np.ndarray | None = None  # of the level in each draw, for a survey's sampling error

    @classmethod
    def of(
        cls, side: Side, coefficients: Coefficients, cell: Cell, cache: GridCache | None = None
    ) -> "CellProfiles":
        """Prepare a cell. ``cache`` is that of the table's first cell, if this is a later one."""
        spec = side.posterior.spec.period_table if cell.period else side.posterior.spec
        shift = side.covariate_uncertainty(coefficients, cell)
        closing, prevalence = side.conditions.closing, side.conditions.prevalence
        if closing or prevalence:
            frame = cell.frame.assign(**{**side.labels, **cell.frame})
            numbers = [prevalence.group_of(frame, side.conditions.ages.min())] if prevalence else []
            numbers += [closing.schedules(frame, cell.period)] if closing else []
            cell = cell._replace(values=np.column_stack([cell.values, *numbers]))
        conditions = replace(side.conditions, hazard=spec.hazard)
        return cls(spec, coefficients, cell, conditions, cache or GridCache(cell), shift)

    def mortality(self, draws: np.ndarray, values: np.ndarray) -> Mortality:
        """Return the hazard in some draws, for these rows of encoded columns."""
        with np.errstate(all="ignore"):
            mortality = self.spec.mortality(NUMPY, self._in_draws(draws), values)
        mortality = mortality.broadcast_draws(len(draws))
        if self.shift is not None:
            mortality = mortality.raised(self.shift[draws, None])
        keys = [HEALTH_GROUP] if self.conditions.prevalence else []
        if self.conditions.closing:
            keys.append(CLOSING)
        entries = {
            key: np.broadcast_to(values[:, j].astype(int), (len(draws), len(values)))
            for j, key in enumerate(keys, -len(keys))
        }
        if self.conditions.prevalence:
            entries[HEALTH_DRAW] = draws[:, None]
        return mortality.assign(entries)

    def weighted(
        self, draws: np.ndarray, profiles: WeightedProfiles
    ) -> tuple[Mortality, np.ndarray]:
        """Return the hazard of some profiles in some draws, and their weights there."""
        shift, weights = profiles.at(self._in_draws(draws))
        mortality = self.mortality(draws, profiles.values)
        return mortality if shift is None else mortality.raised(shift), weights

    def _in_draws(self, draws: np.ndarray) -> Coefficients:
        in_a_row = np.all(np.diff(draws) == 1)  # a slice then saves copying every group's effects
        return select(self.coefficients, slice(draws[0], draws[-1] + 1) if in_a_row else draws)


# Averaging, for every draw and age, in bounded memory

_ELEMENTS = 2**19  # draws × profiles at a time
_BATCH = 1000  # draws, so that threads can share the work
_MANY = 3000  # profiles, above which a Taylor expansion of their weights is tried
_WORK = (1e10, 2e11)  # multiplications that the Taylor expansion may take, at each try
_OF_SD = 5e-3  # the share of the posterior SD by which the expansion may be off
_TABLE_COST, _STEPS_COST = 12, 100  # times the memory, with a table of each curve, or of each year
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
            people = Population(applied, weights, start, conditions.max_age)
            yield people.living().at(age).living()

    with np.errstate(all="ignore"):
        together = zip(*(populations(*side) for side in sides), strict=True)
        return np.stack([quantity.compute(*sides_at_age) for sides_at_age in together], axis=1)


def _are_few(cells: Iterable[Cell]) -> bool:
    return all(len(cell.shares) <= 2 * _ORDERS[0] for cell in cells)


def batch_key(sides: Sequence[Side], cells: Sequence[Cell], quantity: Quantity) -> object:
    """Return a value that is equal for the cells which `compute_cells` can take together."""
    if quantity.random or not _are_few(cells) or any(x.has_covariate_uncertainty for x in sides):
        return object()
    key: list = []
    for side, cell in zip(sides, cells, strict=True):
        spec = side.posterior.spec
        if any(x.grouping and cell.values[:, x.encoded_column].min() < 0 for x in spec.factors):
            return object()  # each new group is drawn and announced by itself
        # The hazards must step at the same ages, and so the lives start on the same days.
        dates = cell.values[:, [] if cell.period else sorted(spec.stepped_columns)]
        key += [len(cell.shares), (dates % 1).round(9).tolist()]
    return key


def compute_cells(cells: Sequence[Sequence[CellProfiles]], quantity: Quantity) -> np.ndarray:
    """Return the quantity by draw, cell, age and its own axes. Each cell has one or two sides.

    Several cells have one `batch_key` and the same coefficients. They are computed as if each
    were further draws of the first.
    """
    if len(cells) == 1:
        return compute_cell(cells[0], quantity)[:, None]
    by_side = [
        (side[0], np.vstack([x.cell.values for x in side]), np.array([x.cell.shares for x in side]))
        for side in zip(*cells, strict=True)
    ]

    def compute(draws: np.ndarray) -> np.ndarray:
        def as_draws(values: np.ndarray) -> np.ndarray:
            if values.shape[1] == 1:
                return np.broadcast_to(values, (len(draws), len(cells))).reshape(-1, 1)
            return values.reshape(len(draws) * len(cells), -1)

        sides = [
            (
                first.conditions,
                first.mortality(draws, values).map(as_draws),
                np.tile(shares, (len(draws), 1)),
            )
            for first, values, shares in by_side
        ]
        result = at_each_age(quantity, sides)
        return result.reshape(len(draws), len(cells), *result.shape[1:])

    step = _draws_at_once(cells[0], max(len(values) for _, values, _ in by_side))
    batches = _split(np.arange(count_draws(cells[0][0].coefficients)), min(step, _BATCH))
    return np.concatenate(list(threaded(compute, batches)))


def _draws_at_once(sides: Sequence[CellProfiles], profiles: int) -> int:
    hazards = [side.spec.hazard for side in sides]
    cost = max(_STEPS_COST if x.steps else _TABLE_COST if x.has_tables else 1 for x in hazards)
    return max(_ELEMENTS // (cost * profiles), 1)


def compute_cell(
    sides: Sequence[CellProfiles], quantity: Quantity, rough_draws: np.ndarray | None = None
) -> np.ndarray:
    """Return the quantity by draw, age and its own axes; or roughly, in only ``rough_draws``."""

    @cache
    def on_grids(order: int) -> Sequence[FixedWeights]:
        everyone = [FixedWeights(side.cell.values, side.cell.shares) for side in sides]
        if not order:
            return everyone
        grids = [side.grid_cache.on_grid(side.spec, side.cell, order) for side in sides]
        unmatched = quantity.matched and not np.array_equal(grids[0].shares, grids[1].shares)
        return everyone if unmatched else grids

    def compute(draws: np.ndarray, order: int) -> np.ndarray:
        return _average(sides, on_grids(order), draws, order, quantity)

    many = quantity.tolerance is not None and not _are_few(side.cell for side in sides)
    if rough_draws is not None:
        return compute(rough_draws, _ORDERS[1] if many else 0)
    all_draws = np.arange(count_draws(sides[0].coefficients))
    if not many:
        return compute(all_draws, 0)
    order, profiles = _choose_interpolation(sides, on_grids, quantity)
    result = _average(sides, profiles, all_draws, order, quantity)
    # A corner of the grid may have an infinite value that no real profile has.
    suspect = np.isinf(result) if quantity.event else ~np.isfinite(result)
    repeated = all_draws[suspect.reshape(len(result), -1).any(axis=1)]
    if order and len(repeated):
        result[repeated] = compute(repeated, 0)
    return result


def _average(
    sides: Sequence[CellProfiles],
    profiles: Sequence[WeightedProfiles],
    draws: np.ndarray,
    order: int,
    quantity: Quantity,
) -> np.ndarray:
    """Average over each side's profiles, with ``order`` nodes for each parameter, or 0 for none."""

    def interpolated(batch: np.ndarray) -> list[tuple[Mortality, np.ndarray]]:
        weighted = [side.weighted(batch, x) for side, x in zip(sides, profiles, strict=True)]
        if not order:
            return weighted
        if quantity.matched:
            (first, weights), (second, _) = weighted
            first, second, weights = interpolate_pairs(first, second, weights, order)
            return [(first, weights), (second, weights)]
        return [
            interpolate_at_central_age(side.spec, mortality, weights, order)
            for side, (mortality, weights) in zip(sides, weighted, strict=True)
        ]

    def compute(batch: np.ndarray) -> list[np.ndarray]:
        conditions = [side.conditions for side in sides]
        return [
            at_each_age(quantity, [(x, *pair) for x, pair in zip(conditions, pairs, strict=True)])
            for pairs in joined(map(interpolated, _split(batch, step)), _ELEMENTS // 8)
        ]

    step = _draws_at_once(sides, max(len(x.values) for x in profiles))
    tables = any(side.spec.hazard.has_tables for side in sides)
    batches = _split(draws, _BATCH if order and not tables else step)
    in_turn = quantity.random or len(batches) == 1
    return np.concatenate(list(chain(*(map if in_turn else threaded)(compute, batches))))


def _split(draws: np.ndarray, step: int) -> list[np.ndarray]:
    return np.split(draws, range(step, len(draws), step))


@serial_blas
def _choose_interpolation(
    sides: Sequence[CellProfiles],
    on_grids: Callable[[int], Sequence[FixedWeights]],
    quantity: Quantity,
) -> tuple[int, Sequence[WeightedProfiles]]:
    """Return the lowest Chebyshev order within tolerance on test draws, and each side's profiles.

    An order of 0 means no interpolation.
    """
    tolerance = quantity.tolerance
    assert tolerance is not None
    test_draws = _test_draws(sides)
    proxy = replace(quantity, compute=quantity.proxy or quantity.compute)

    def furthest_draws(expansions: Sequence[TaylorWeights]) -> np.ndarray:
        count = int(np.clip(1e6 / max(len(side.cell.shares) for side in sides), 2, 12))
        return expansions[0].furthest_draws(sides[0].coefficients, count)

    def lowest_order(expansions: Sequence[TaylorWeights]) -> int:
        """Return the first order that the next one confirms, or 0."""
        draws = test_draws
        if expansions:  # which is checked in these draws, where too low an order would fail it
            draws = np.union1d(draws, furthest_draws(expansions))
        results = (_average(sides, expansions or on_grids(n), draws, n, proxy) for n in _ORDERS)
        of_sd = _OF_SD / 50 if expansions else 0
        for order, (coarse, fine) in zip(_ORDERS, pairwise(results), strict=False):
            if _agree(coarse, fine, tolerance, of_sd * fine):
                return order
        return 0

    kept = [x for side in sides if (x := side.grid_cache.kept(side.spec, side.cell))]
    if len(kept) == len(sides) and (order := lowest_order(kept)):
        return order, kept
    size = max(len(profiles.values) for profiles in on_grids(_ORDERS[2]))
    for work in _WORK if size > _MANY and not quantity.matched else ():
        tried = (
            taylor_weights(side.spec, side.coefficients, side.cell.values, side.cell.shares, work)
            for side in sides
        )
        expansions = [expansion for expansion in tried if expansion is not None]
        if len(expansions) < len(sides) or not (order := lowest_order(expansions)):
            break
        furthest = furthest_draws(expansions)
        expanded, direct = (
            _average(sides, profiles, furthest, order, proxy)
            for profiles in (expansions, on_grids(order))
        )
        spread = _OF_SD * _average(sides, expansions, test_draws, order, proxy)
        if _agree(expanded, direct, tolerance, spread):
            for side, expansion in zip(sides, expansions, strict=True):
                side.grid_cache.keep(side.cell, expansion)
            return order, expansions
    order = lowest_order([])
    return order, on_grids(order)


def _agree(first: np.ndarray, second: np.ndarray, tolerance: float, spread: np.ndarray) -> bool:
    """Say whether results match within the tolerance, 1e-6 of their size and ``spread``'s SD."""
    with np.errstate(all="ignore"):
        allowed = tolerance + np.nan_to_num(spread.std(axis=0), posinf=0)
        return np.allclose(first, second, rtol=1e-6, atol=allowed, equal_nan=True)


def _test_draws(sides: Sequence[CellProfiles]) -> np.ndarray:
    """Choose a dozen draws evenly, and those in which the profiles' parameters differ most."""
    count = count_draws(sides[0].coefficients)
    chosen = list(np.arange(0, count, max(count // 12, 1)))
    for side in sides:
        values = side.cell.values
        rows = 8 if side.spec.hazard.tabulated else 64  # each of which has a value at every knot
        inputs = side.spec.inputs(values[:: max(len(values) // rows, 1)])
        p = side.spec.untabulated(NUMPY, side.coefficients, inputs).p
        chosen += [np.ptp(value, axis=-1).argmax() for value in p.values() if np.ndim(value) > 1]
    return np.unique(chosen)
