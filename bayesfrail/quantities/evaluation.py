"""Compute a quantity for every draw, age and cell, in bounded memory."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from bayesfrail.design.spec import Coefficients, Spec
from bayesfrail.errors import DataError
from bayesfrail.laws.namespace import NUMPY
from bayesfrail.quantities.conditions import Ages, Conditions, Options
from bayesfrail.quantities.draws import Draws, select
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.population import Population, Quantity
from bayesfrail.quantities.profiles import Cell, Mix, Profiles
from bayesfrail.quantities.thinning import thin_parameters, thin_profiles

MOST_VALUES = 2 * 10**8  # in one result
_ELEMENTS = 2**19  # draws × profiles at a time
_ORDERS = (5, 8, 12, 18, 27)


def estimate(
    draws: Draws, sample: Mix, quantity: Quantity, age: Ages, options: Options
) -> Estimate:
    """Give the posterior of a quantity."""
    spec = draws.spec
    conditions = Conditions.read(spec.mortality, spec.origin, age, options)
    profiles = Profiles.read(spec, sample, options)
    ours = {"age": conditions.ages, **quantity.coords}
    # A covariate may be called "age" too.
    taken = {"chain", "draw", *ours}
    spread = {f"{k}_covariate" if k in taken else k: v for k, v in profiles.spread.items()}
    fixed = {f"{k}_covariate" if k in taken else k: v for k, v in profiles.fixed.items()}
    coords: dict[str, Any] = (
        {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])} | spread | ours
    )
    sizes = {name: len(values) for name, values in coords.items() if np.ndim(values)}
    if (count := np.prod(list(sizes.values()), dtype=float)) > MOST_VALUES:
        raise DataError(
            f"This result would hold {count:,.0f} numbers, {sizes}; the limit is "
            f"{MOST_VALUES:,}. Ask for fewer ages or profiles at a time."
        )

    results, notes = [], profiles.notes
    for cell in profiles.cells():
        coefficients, values, new = draws.for_cell(cell)
        notes += [note for note in new if note not in notes]
        results.append(
            _cell(spec, coefficients, cell._replace(values=values), quantity, conditions)
        )
    array = xr.DataArray(
        np.stack(results, axis=1).reshape(tuple(sizes.values())),
        coords | fixed,
        tuple(sizes),
        name=quantity.name,
    )
    if conditions.max_age < np.inf:
        notes.insert(0, f"Restricted to age {conditions.max_age:g}.")
    interval = {k: v for k, v in options.items() if k.startswith("ci_") and v is not None}
    return Estimate(array, unit=quantity.unit, subject=conditions.subject, notes=notes, **interval)  # type: ignore[arg-type]


def _cell(
    spec: Spec, coefficients: Coefficients, cell: Cell, quantity: Quantity, conditions: Conditions
) -> np.ndarray:
    """Give the quantity by draw, age and its own axes."""
    profiles = cache(
        lambda order: (
            thin_profiles(spec, cell.values, cell.shares, order)
            if order
            else (cell.values, cell.shares)
        )
    )

    def compute(draws: np.ndarray, order: int) -> np.ndarray:
        """Interpolate the mix with this many nodes on each axis, or with 0 not at all."""
        values, shares = profiles(order)
        results, step = [], max(_ELEMENTS // len(values), 1)
        for batch in np.split(draws, range(step, len(draws), step)):
            p = spec.parameters(NUMPY, select(coefficients, batch), values)
            if cell.period:
                del p["trend"]
            weights = np.broadcast_to(shares, (len(batch), len(shares)))
            thin, weights = thin_parameters(p, weights, order) if order else (p, weights)
            thin = conditions.apply(thin)
            populations = (
                Population(spec.mortality, thin, weights, age, conditions.max_age)
                for age in conditions.ages.ravel()
            )
            results.append(np.stack([quantity.compute(one) for one in populations], axis=1))
        return np.concatenate(results)

    everything = np.arange(len(coefficients["level"]))
    order = _sufficient_order(compute, everything) if len(cell.shares) > 2 * _ORDERS[0] else 0
    result = compute(everything, order)
    # A corner of the grid may have an infinite value that no real profile has.
    doubtful = everything[~np.isfinite(result).reshape(len(result), -1).all(axis=1)]
    if order and len(doubtful):
        result[doubtful] = compute(doubtful, 0)
    return result


def _sufficient_order(compute: Callable[[np.ndarray, int], np.ndarray], draws: np.ndarray) -> int:
    """Give the first order that the next one confirms to 1 in a million on some draws, or 0."""
    probe = draws[:: max(len(draws) // 16, 1)]
    for (order, coarse), (_, fine) in pairwise((n, compute(probe, n)) for n in _ORDERS):
        if np.allclose(coarse, fine, rtol=1e-6, atol=1e-12, equal_nan=True):
            return order
    return 0
