"""Compute a quantity for every draw and age of one cell of a result, in bounded memory."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bayesfrail.data.table import plain
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.closed import CLOSING
from bayesfrail.numerics.namespace import NUMPY, Parameters
from bayesfrail.quantities.conditions import Conditions
from bayesfrail.quantities.coverage import Coverage, Window
from bayesfrail.quantities.evidence import Evidence
from bayesfrail.quantities.population import Population, Quantity
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.quantities.profiles import Cell, Profiles
from bayesfrail.quantities.thinning import thin_pairs, thin_parameters, thin_profiles
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec, count_draws, select

_ELEMENTS = 2**19  # draws × profiles at a time
_TABLE_COST = 32  # times the memory, where each takes a table of its curve
_NO_DATA = Evidence(Coverage(Window(0, np.inf), {}, {}))
_ORDERS = (5, 8, 12, 18, 27, 40, 60)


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

    If it is closed with rates, each profile's schedule follows its slots.
    """

    spec: Spec
    coefficients: Coefficients
    cell: Cell
    conditions: Conditions
    shift: np.ndarray | None = None  # of the level in each draw, for a survey's uncertain mix

    @classmethod
    def of(cls, side: Side, coefficients: Coefficients, cell: Cell) -> "Mixed":
        """Prepare a cell, whose slots these coefficients cover."""
        spec = side.posterior.spec.as_period_table() if cell.period else side.posterior.spec
        shift = side.mix_error(coefficients, cell)
        if closing := side.conditions.closing:
            frame = cell.frame.assign(**{**side.labels, **cell.frame})
            schedules = closing.schedules(frame, cell.period)
            cell = cell._replace(values=np.column_stack([cell.values, schedules]))
        return cls(spec, coefficients, cell, replace(side.conditions, hazard=spec.hazard), shift)

    def parameters(self, draws: np.ndarray, values: np.ndarray) -> Parameters:
        """Give the hazard's parameters in some draws, for these rows of slots."""
        with np.errstate(all="ignore"):
            p = self.spec.prepared(NUMPY, select(self.coefficients, draws), values)
        if self.shift is not None:
            p[LEVEL.name] = p[LEVEL.name] + self.shift[draws, None]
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


def compute_cell(
    parts: Sequence[Mixed], quantity: Quantity, some: np.ndarray | None = None
) -> np.ndarray:
    """Give the quantity by draw, age and its own axes; or roughly, in ``some`` of the draws."""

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

    many = (
        quantity.tolerance is not None and max(len(p.cell.shares) for p in parts) > 2 * _ORDERS[0]
    )
    if some is not None:
        return compute(some, _ORDERS[1] if many else 0)
    everything = np.arange(count_draws(parts[0].coefficients))
    order = 0
    if many:
        assert quantity.tolerance is not None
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


def _probes(parts: Sequence[Mixed], draws: np.ndarray) -> np.ndarray:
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
