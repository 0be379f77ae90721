"""Compute a quantity for every draw, age and cell, in bounded memory."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.errors import DataError
from bayesfrail.hazards.closed import CLOSING
from bayesfrail.numerics.namespace import NUMPY, Parameters
from bayesfrail.quantities.conditions import Conditions, Options
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.pairing import INDEPENDENT
from bayesfrail.quantities.population import Population, Quantity
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.quantities.profiles import Cell, Profiles, categories
from bayesfrail.quantities.thinning import thin_pairs, thin_parameters, thin_profiles
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec, count_draws, select

MOST_VALUES = 2 * 10**8  # in one result
_ELEMENTS = 2**19  # draws × profiles at a time
_TABLE_COST = 32  # times the memory, where each takes a table of its curve
_ORDERS = (5, 8, 12, 18, 27, 40, 60)


@dataclass(frozen=True)
class Side:
    """One posterior in a result, with the covariates and conditions that were asked for."""

    posterior: Posterior
    profiles: Profiles
    conditions: Conditions
    compared: Collection[str] = ()  # the covariates that set it apart from another side
    labels: Mapping[str, Any] = field(default_factory=dict)  # the posterior's, in its stack


class _Mixed(NamedTuple):
    """One side's mix of profiles, in one cell of a result.

    If it is closed with rates, each profile's schedule follows its slots.
    """

    spec: Spec
    coefficients: Coefficients
    cell: Cell
    conditions: Conditions

    @classmethod
    def of(cls, side: Side, coefficients: Coefficients, cell: Cell) -> "_Mixed":
        spec = side.posterior.spec.at_one_time() if cell.period else side.posterior.spec
        if closing := side.conditions.closing:
            frame = cell.frame.assign(**{**side.labels, **cell.frame})
            schedules = closing.schedules(frame, cell.period)
            cell = cell._replace(values=np.column_stack([cell.values, schedules]))
        return cls(spec, coefficients, cell, replace(side.conditions, hazard=spec.hazard))

    def parameters(self, draws: np.ndarray, values: np.ndarray) -> Parameters:
        with np.errstate(all="ignore"):
            p = self.spec.prepared(NUMPY, select(self.coefficients, draws), values)
        if self.conditions.closing:
            p[CLOSING] = np.broadcast_to(values[:, -1].astype(int), (len(draws), len(values)))
        return p


def at_each_age(
    quantity: Quantity, sides: Sequence[tuple[Conditions, Parameters, np.ndarray]]
) -> np.ndarray:
    """Give a quantity by draw, age and its own axes, from each side's parameters and weights."""

    def populations(conditions: Conditions, p: Parameters, weights: np.ndarray) -> Iterator:
        hazard, p = conditions.apply(p)
        for age in conditions.ages.ravel():
            start = age if conditions.mix_age is None else conditions.mix_age
            mixed = Population(hazard, p, weights, start, conditions.max_age)
            yield mixed.living().at(age).living()

    with np.errstate(all="ignore"):
        together = zip(*(populations(*side) for side in sides), strict=True)
        return np.stack([quantity.compute(*people) for people in together], axis=1)


def estimate(sides: Sequence[Side], quantity: Quantity, options: Options, copies: int) -> Estimate:
    """Give a quantity of one side, or of a comparison. The result will hold so many ``copies``."""
    sources = frozenset(side.posterior.draw_set for side in sides)
    separate = len(sources) > 1
    shape = (1, min(source.size for source in sources)) if separate else sides[0].posterior.shape
    coords = _coordinates(shape, sides, {"age": sides[0].conditions.ages, **quantity.coords})
    sizes = {name: len(values) for name, values in coords.items() if np.ndim(values)}
    if (count := copies * np.prod(list(sizes.values()), dtype=float)) > MOST_VALUES:
        raise DataError(
            f"This result would hold {count:,.0f} numbers, {sizes}; the limit is "
            f"{MOST_VALUES:,}. Ask for fewer ages or profiles at a time."
        )

    results = []
    notes = [*quantity.notes, *_notes(sides, separate), *_extrapolations(sides, quantity)]
    if quantity.pointed and any(_has_steps(side.conditions) for side in sides):
        notes.append(
            "The hazard rises in steps, so this age tends to fall on one of them, and its interval "
            "may be too narrow."
        )
    if (
        separate
        and sides[0].profiles.averaged
        and not isinstance(options.get("over"), pd.DataFrame)
    ):
        notes.append("Each fit has its own sample's mix; give both the same one with over=.")
    for cells in zip(*(side.profiles.cells() for side in sides), strict=True):
        mixes = []
        for side, cell in zip(sides, cells, strict=True):
            for check in side.posterior.checks:
                notes += check(cell, side.conditions, quantity)
            coefficients, values, new = side.posterior.for_cell(cell)
            if separate:
                coefficients = select(coefficients, side.posterior.draw_set.shuffled()[: shape[1]])
            mixes.append(_Mixed.of(side, coefficients, cell._replace(values=values)))
            notes += new
        if quantity.matched:
            _require_same_mix(quantity, [side.profiles for side in sides], cells)
        results.append(_cell(mixes, quantity))
    result = np.stack(results, axis=1).reshape(tuple(sizes.values()))
    array = xr.DataArray(result, coords, tuple(sizes), name=quantity.name)
    for name in categories(sides[0].posterior.spec) & set(sizes):
        array[name].attrs["categorical"] = 1  # so that numbered groups are not drawn as a curve
    notes += [note for side in sides for note in side.posterior.provenance.notes]
    interval: Any = {k: v for k, v in options.items() if k.startswith("ci_") and v is not None}
    return Estimate(
        array,
        unit=quantity.unit,
        subject=_subject(sides, quantity),
        notes=dict.fromkeys(notes),
        null=quantity.null,
        event=quantity.event,
        sources=sources,
        **interval,
    )


def _has_steps(conditions: Conditions) -> bool:
    return bool(conditions.closing or conditions.hazard.breaks(conditions.origin))


def _subject(sides: Sequence[Side], quantity: Quantity) -> str:
    subject = max((side.conditions.subject for side in sides), key=len)
    if quantity.matched and subject.startswith("individual"):
        subject = f"population, beside the {subject}"
    each = (side.posterior.provenance.describe(subject) for side in sides)
    return ", against the ".join(dict.fromkeys(each))


def _coordinates(
    shape: tuple[int, int], sides: Sequence[Side], ours: dict[str, Any]
) -> dict[str, Any]:
    first = sides[0].profiles
    last = sides[-1].profiles
    if first.spread != last.spread:
        raise DataError(
            f"The two fits have different groups: {first.spread} and {last.spread}. "
            "Choose those that both have, with at=."
        )
    compared = {name for side in sides for name in side.compared}
    fixed = {name: value for name, value in first.fixed.items() if name not in compared}
    taken = {"chain", "draw", *ours}  # a covariate may be called "age" too
    theirs = {f"{k}_covariate" if k in taken else k: v for k, v in (first.spread | fixed).items()}
    return {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])} | theirs | ours


def _notes(sides: Sequence[Side], separate: bool) -> Iterator[str]:
    profiles = [side.profiles for side in sides]
    conditions = sides[0].conditions
    if conditions.max_age < np.inf:
        yield f"Restricted to age {conditions.max_age:g}."
    for side in sides:
        yield from side.conditions.closing.notes() if side.conditions.closing else ()
    averaged = any(asked.averaged for asked in profiles)
    alike = profiles[0].averaged == profiles[-1].averaged
    for asked in profiles:
        yield from asked.notes(compared=len(profiles) > 1 and alike and not separate)
    if averaged and conditions.mix_age is not None:
        yield f"That mix holds at age {conditions.mix_age:g}, and changes as people die."
    elif averaged and conditions.ages.size > 1:
        yield "That mix holds at every age; with mix_age= it changes as people die."
    if separate:
        yield INDEPENDENT


def _extrapolations(sides: Sequence[Side], quantity: Quantity) -> Iterator[str]:
    """Say where an age that was asked for lies outside the data."""
    conditions = sides[0].conditions
    given = [quantity.coords.get(name) for name in ("age", "to", "second_age")]
    given += [conditions.ages, conditions.mix_age, quantity.reaches]
    given += [conditions.max_age] * (conditions.max_age < np.inf)
    ages = np.hstack([values for values in given if values is not None])
    for side in sides:
        span = side.posterior.spec.span
        closing = side.conditions.closing
        last = min(ages.max(), closing.age) if closing else ages.max()
        if ages.min() < span.youngest - 1 or last > span.oldest + 1:
            yield f"Extrapolated beyond the data's ages, {span.youngest:.0f} to {span.oldest:.0f}."


def _require_same_mix(quantity: Quantity, profiles: list[Profiles], cells: Sequence[Cell]) -> None:
    names = sorted(profiles[0].averaged)
    if names == sorted(profiles[1].averaged):
        first, second = (cell.frame[names].to_numpy() for cell in cells)
        if np.array_equal(first, second) and np.allclose(cells[0].shares, cells[1].shares, atol=0):
            return
    raise DataError(
        f"The {quantity.name} needs the same mix of other covariates on both sides. Fix the same "
        'covariates on each, leave out over="within", and give separate fits one frame as over=.'
    )


def _cell(parts: list[_Mixed], quantity: Quantity) -> np.ndarray:
    """Give the quantity by draw, age and its own axes."""

    @cache
    def mixes(order: int) -> list[tuple[np.ndarray, np.ndarray]]:
        whole = [(part.cell.values, part.cell.shares) for part in parts]
        if not order:
            return whole
        thin = [thin_profiles(p.spec, *mix, order) for p, mix in zip(parts, whole, strict=True)]
        return whole if quantity.matched and not np.array_equal(thin[0][1], thin[1][1]) else thin

    def compute(draws: np.ndarray, order: int, quantity: Quantity = quantity) -> np.ndarray:
        """Interpolate the mix with this many nodes on each axis, or with 0 not at all."""
        values, shares = zip(*mixes(order), strict=True)
        sets = [part.conditions for part in parts]
        results = []
        cost = _TABLE_COST if any(part.spec.hazard.tabulated for part in parts) else 1
        step = max(_ELEMENTS // (cost * max(map(len, values))), 1)
        for batch in np.split(draws, range(step, len(draws), step)):
            ps = [part.parameters(batch, slots) for part, slots in zip(parts, values, strict=True)]
            weights = [
                np.broadcast_to(row_shares, (len(batch), len(row_shares))) for row_shares in shares
            ]
            thin = list(zip(ps, weights, strict=True))
            if order and quantity.matched:
                first, second, both = thin_pairs(ps[0], ps[1], weights[0], order)
                thin = [(first, both), (second, both)]
            elif order:
                thin = [thin_parameters(p, row_weights, order) for p, row_weights in thin]
            sides = [(asked, *mix) for asked, mix in zip(sets, thin, strict=True)]
            results.append(at_each_age(quantity, sides))
        return np.concatenate(results)

    everything = np.arange(count_draws(parts[0].coefficients))
    order = 0
    if quantity.tolerance is not None and max(len(p.cell.shares) for p in parts) > 2 * _ORDERS[0]:
        gauge = partial(
            compute, quantity=replace(quantity, compute=quantity.gauge or quantity.compute)
        )
        order = _sufficient_order(gauge, _probes(parts, everything), quantity.tolerance)
    result = compute(everything, order)
    # A corner of the grid may have an infinite value that no real profile has.
    odd = np.isinf(result) if quantity.event else ~np.isfinite(result)
    doubtful = everything[odd.reshape(len(result), -1).any(axis=1)]
    if order and len(doubtful):
        result[doubtful] = compute(doubtful, 0)
    return result


def _probes(parts: list[_Mixed], draws: np.ndarray) -> np.ndarray:
    """Choose some draws evenly, and those in which profiles differ most, which are the hardest."""
    chosen = list(draws[:: max(len(draws) // 12, 1)])
    for part in parts:
        values = part.cell.values
        p = part.spec.parameters(NUMPY, part.coefficients, values[:: max(len(values) // 64, 1)])
        chosen += [np.ptp(value, axis=-1).argmax() for value in p.values() if np.ndim(value) > 1]
    return np.unique(chosen)


def _sufficient_order(
    compute: Callable[[np.ndarray, int], np.ndarray], probes: np.ndarray, tolerance: float
) -> int:
    """Give the first order that the next one confirms to 1 in a million, or 0."""
    for (order, coarse), (_, fine) in pairwise((n, compute(probes, n)) for n in _ORDERS):
        if np.allclose(coarse, fine, rtol=1e-6, atol=tolerance, equal_nan=True):
            return order
    return 0
