"""Compute a quantity for every draw and age of one cell of a result, in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, pairwise

import numpy as np

from bayesfrail.hazards.mortality import Mortality
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.threads import serial_blas, threaded
from bayesfrail.quantities.cells import Mixed, Rows
from bayesfrail.quantities.conditions import Conditions
from bayesfrail.quantities.population import Population, Quantity
from bayesfrail.quantities.shifting import ShiftingMix, shifting_mix
from bayesfrail.quantities.thinning import joined, thin_at_central_age, thin_pairs
from bayesfrail.structure.draws import count_draws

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
    """Give a quantity by draw, age and its own axes, from each side's parameters and weights."""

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
    parts: Sequence[Mixed], quantity: Quantity, some: np.ndarray | None = None
) -> np.ndarray:
    """Give the quantity by draw, age and its own axes; or roughly, in ``some`` of the draws."""

    @cache
    def mixes(order: int) -> Sequence[Rows]:
        whole = [(part.cell.values, part.cell.shares) for part in parts]
        if not order:
            return whole
        thin = [part.thinner.on_grid(part.spec, part.cell, order) for part in parts]
        return whole if quantity.matched and not np.array_equal(thin[0][1], thin[1][1]) else thin

    def compute(draws: np.ndarray, order: int, quantity: Quantity = quantity) -> np.ndarray:
        return _over_mixes(parts, mixes(order), draws, order, quantity)

    many = (
        quantity.tolerance is not None and max(len(p.cell.shares) for p in parts) > 2 * _ORDERS[0]
    )
    if some is not None:
        return compute(some, _ORDERS[1] if many else 0)
    everything = np.arange(count_draws(parts[0].coefficients))
    if not many:
        return compute(everything, 0)
    order, chosen = _quickest(parts, mixes, quantity)
    result = _over_mixes(parts, chosen, everything, order, quantity)
    # A corner of the grid may have an infinite value that no real profile has.
    odd = np.isinf(result) if quantity.event else ~np.isfinite(result)
    doubtful = everything[odd.reshape(len(result), -1).any(axis=1)]
    if order and len(doubtful):
        result[doubtful] = compute(doubtful, 0)
    return result


def _over_mixes(
    parts: Sequence[Mixed],
    mixes: Sequence[Rows],
    draws: np.ndarray,
    order: int,
    quantity: Quantity,
) -> np.ndarray:
    """Interpolate each mix with this many nodes on each axis, or with 0 not at all."""

    def thinned(batch: np.ndarray) -> list[tuple[Mortality, np.ndarray]]:
        thin = [part.mix_in(batch, mix) for part, mix in zip(parts, mixes, strict=True)]
        if order and quantity.matched:
            first, second, both = thin_pairs(thin[0][0], thin[1][0], thin[0][1], order)
            return [(first, both), (second, both)]
        if not order:
            return thin
        return [
            thin_at_central_age(p.spec, *mix, order) for p, mix in zip(parts, thin, strict=True)
        ]

    def compute(batch: np.ndarray) -> list[np.ndarray]:
        results = []
        for thin in joined(map(thinned, _split(batch, step)), _ELEMENTS // 8):
            sides = [(part.conditions, *mix) for part, mix in zip(parts, thin, strict=True)]
            results.append(at_each_age(quantity, sides))
        return results

    cost = _TABLE_COST if any(part.spec.hazard.has_tables for part in parts) else 1
    step = max(_ELEMENTS // (cost * max(map(_size, mixes))), 1)
    batches = _split(draws, _BATCH if order and cost == 1 else step)
    in_turn = quantity.random or len(batches) == 1
    return np.concatenate(list(chain(*(map if in_turn else threaded)(compute, batches))))


def _split(draws: np.ndarray, step: int) -> list[np.ndarray]:
    return np.split(draws, range(step, len(draws), step))


def _size(mix: Rows) -> int:
    return len(mix.values if isinstance(mix, ShiftingMix) else mix[0])


@serial_blas
def _quickest(
    parts: Sequence[Mixed], mixes: Callable[[int], Sequence[Rows]], quantity: Quantity
) -> tuple[int, Sequence[Rows]]:
    """Give an order and the smallest mixes that prove accurate in a few draws."""
    tolerance = quantity.tolerance
    assert tolerance is not None
    probes = _probes(parts, np.arange(count_draws(parts[0].coefficients)))
    gauge = replace(quantity, compute=quantity.gauge or quantity.compute)

    def order_for(shifting: Sequence[ShiftingMix]) -> int:
        def compute(order: int) -> np.ndarray:
            return _over_mixes(parts, shifting or mixes(order), probes, order, gauge)

        return _sufficient_order(compute, tolerance, _OF_SD / 50 if shifting else 0)

    kept = [mix for part in parts if (mix := part.thinner.kept(part.spec, part.cell))]
    if len(kept) == len(parts) and (order := order_for(kept)):
        return order, kept
    size = max(map(_size, mixes(_ORDERS[2])))
    for work in _WORK if size > _MANY and not quantity.matched else ():
        each = (
            shifting_mix(p.spec, p.coefficients, p.cell.values, p.cell.shares, work) for p in parts
        )
        found = [mix for mix in each if mix is not None]
        if len(found) < len(parts) or not (order := order_for(found)):
            break
        hardest = found[0].hardest(parts[0].coefficients, int(np.clip(1e6 / size, 2, 12)))
        quick, direct = (
            _over_mixes(parts, m, hardest, order, gauge) for m in (found, mixes(order))
        )
        spread = _OF_SD * _over_mixes(parts, found, probes, order, gauge)
        if _agree(quick, direct, tolerance, spread):
            for part, mix in zip(parts, found, strict=True):
                part.thinner.keep(part.cell, mix)
            return order, found
    order = order_for([])
    return order, mixes(order)


def _agree(first: np.ndarray, second: np.ndarray, tolerance: float, spread: np.ndarray) -> bool:
    """Allow the tolerance, 1 in a million, and the SD of ``spread`` over its first axis."""
    with np.errstate(all="ignore"):
        allowed = tolerance + np.nan_to_num(spread.std(axis=0), posinf=0)
        return np.allclose(first, second, rtol=1e-6, atol=allowed, equal_nan=True)


def _probes(parts: Sequence[Mixed], draws: np.ndarray) -> np.ndarray:
    """Choose some draws evenly, and those in which profiles differ most, which are the hardest."""
    chosen = list(draws[:: max(len(draws) // 12, 1)])
    for part in parts:
        values = part.cell.values
        inputs = part.spec.inputs(values[:: max(len(values) // 64, 1)])
        p = part.spec.untabulated(NUMPY, part.coefficients, inputs).p
        chosen += [np.ptp(value, axis=-1).argmax() for value in p.values() if np.ndim(value) > 1]
    return np.unique(chosen)


def _sufficient_order(compute: Callable[[int], np.ndarray], tolerance: float, of_sd: float) -> int:
    """Give the first order that the next one confirms, or 0."""
    for (order, coarse), (_, fine) in pairwise((n, compute(n)) for n in _ORDERS):
        if _agree(coarse, fine, tolerance, of_sd * fine):
            return order
    return 0
