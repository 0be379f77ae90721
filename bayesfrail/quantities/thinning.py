"""Average over a large mix of profiles at the cost of a small one, by Chebyshev interpolation."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice

import numpy as np
import pandas as pd

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.compression import MOST_CONTINUOUS, continuous_slots
from bayesfrail.numerics import chebyshev
from bayesfrail.numerics.gauss import halved
from bayesfrail.numerics.namespace import Array, Parameters
from bayesfrail.structure.spec import Spec

_ROUNDING = 1e-13


def thin_profiles(
    spec: Spec, values: np.ndarray, shares: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Put a grid in place of the continuous covariates, where that leaves fewer profiles."""
    slots = continuous_slots(spec, values[:, : sum(factor.width for factor in spec.factors)])
    orders = [order] * len(slots)
    if not 0 < len(slots) <= MOST_CONTINUOUS:
        return values, shares
    example, pattern = distinct_rows(np.delete(values, slots, axis=1))
    nodes = chebyshev.nodes(orders)
    ends = values[:, slots].min(axis=0), values[:, slots].max(axis=0)
    if 2 * len(example) * len(nodes) > len(values):
        return values, shares
    points = chebyshev.unit_interval(values[:, slots], *ends)
    moments = chebyshev.moments(pattern, len(example), points, shares[:, None], orders)
    grid = values[example].repeat(len(nodes), axis=0)
    grid[:, slots] = np.tile(chebyshev.from_unit_interval(nodes, *ends), (len(example), 1))
    return grid, chebyshev.node_weights(moments, orders).ravel()


def thin_parameters(
    p: Parameters, weights: np.ndarray, order: int, *, halve: bool = True
) -> tuple[Parameters, np.ndarray]:
    """Put a grid for each draw in place of the parameters that differ between profiles.

    However many covariates and groups there are, they act only through those few numbers.
    Whole numbers select a curve or a schedule, so nothing lies between them. With ``halve``, a
    single axis takes Gauss's rule, which has half the nodes and is a little less accurate.
    """
    names = _varying(p)
    numbered = [name for name in names if p[name].dtype.kind == "i"]
    few = [name for name in names if name in numbered or len(pd.unique(p[name][0])) <= order]
    if not numbered and not 0 < len(few) < len(names):
        return _on_grid(p, weights, order, halve)
    # A slope that differs only by sex needs no axis: each sex gets a grid of its own.
    pattern = distinct_rows(np.column_stack([p[name][0] for name in few]))[1]
    if pattern.max() + 1 == len(pattern):
        return p, weights
    parts = [
        _on_grid(
            {**p, **{k: p[k][:, inside] for k in _spread(p)}}, weights[:, inside], order, halve
        )
        for inside in pattern == np.arange(pattern.max() + 1)[:, None]
    ]
    joined = {
        name: np.hstack(
            [np.broadcast_to(part[name], grid_weights.shape) for part, grid_weights in parts]
        )
        for name in _spread(p)
    }
    return {**p, **joined}, np.hstack([grid_weights for _, grid_weights in parts])


def thin_at_central_age(
    spec: Spec, mortality: Mortality, weights: np.ndarray, order: int
) -> tuple[Mortality, np.ndarray]:
    """Apply `thin_parameters`, with the level taken at the central age if groups differ in slope.

    Their levels are pooled at that age. At the origin they lie further apart, and need more nodes.
    """
    slope = spec.predictor(SLOPE)
    if slope is None or not slope.added or len(spec.submodels) > 1:
        p, weights = thin_parameters(mortality.p, weights, order)
        return mortality.at(p), weights

    def moved(p: Parameters, years: float) -> Parameters:
        return {**p, LEVEL.name: p[LEVEL.name] + years * p[SLOPE.name]}

    years = spec.span.central - spec.origin
    p, weights = thin_parameters(moved(mortality.p, years), weights, order)
    return mortality.at(moved(p, -years)), weights


def _spread(p: Parameters) -> list[str]:
    return [name for name, value in p.items() if np.ndim(value) and np.shape(value)[-1] > 1]


def _varying(p: Parameters) -> list[str]:
    return [name for name in _spread(p) if np.ptp(p[name], axis=-1).max() > _ROUNDING]


def _on_grid(
    p: Parameters, weights: np.ndarray, order: int, halve: bool
) -> tuple[Parameters, np.ndarray]:
    names = _varying(p)
    orders = [order] * len(names)
    if order ** len(names) >= weights.shape[1]:
        return p, weights
    thin: dict[str, Array] = {k: v[..., :1] if np.ndim(v) else v for k, v in p.items()}
    if not names:
        return thin, weights.sum(axis=1, keepdims=True)
    ends = [(p[k].min(axis=-1, keepdims=True), p[k].max(axis=-1, keepdims=True)) for k in names]
    points = [chebyshev.unit_interval(p[k], *end) for k, end in zip(names, ends, strict=True)]
    weights = chebyshev.node_weights(chebyshev.moments_of_each(points, weights, orders), orders)
    nodes = list(chebyshev.nodes(orders).T)
    if halve and len(names) == 1 and (rule := halved(nodes[0], weights)):
        nodes[0], weights = rule
    for name, unit, end in zip(names, nodes, ends, strict=True):
        thin[name] = chebyshev.from_unit_interval(unit, *end)
    return thin, weights


def thin_pairs(
    first: Mortality, second: Mortality, weights: np.ndarray, order: int
) -> tuple[Mortality, Mortality, np.ndarray]:
    """Interpolate two hazards of the same profiles, so that they still match one to one."""
    # Their differences are mostly the same in every profile, and then add no axis to the grid.
    keys = [key for key, value in second.p.items() if np.ndim(value)]
    differences = {("difference", key): second.p[key] - first.p.get(key, 0) for key in keys}
    p, weights = thin_parameters({**first.p, **differences}, weights, order, halve=False)
    of_second = {key: p.get(key, 0) + p["difference", key] for key in keys}
    return first.at({key: p[key] for key in first.p}), second.assign(of_second), weights


type _Sides = list[tuple[Mortality, np.ndarray]]  # the hazard and weights of each


def joined(batches: Iterable[_Sides], most: int) -> Iterator[_Sides]:
    """Join batches of draws that were thinned alike, until they hold the ``most`` weights."""

    def layout(sides: _Sides) -> list:
        return [
            np.shape(value)[1:]
            for mortality, weights in sides
            for value in (weights, *mortality.p.values())
        ]

    for _, run in groupby(batches, layout):
        alike = iter(run)
        for first in alike:
            # Each batch's rows point into tables of its own.
            apart = any(mortality.hazard.has_tables or mortality.series for mortality, _ in first)
            more = islice(alike, 0 if apart else most // max(weights.size for _, weights in first))
            yield [_stacked(mixes) for mixes in zip(first, *more, strict=True)]


def _stacked(batches: Sequence[tuple[Mortality, np.ndarray]]) -> tuple[Mortality, np.ndarray]:
    if len(batches) == 1:
        return batches[0]
    first = batches[0][0]
    by_draw = [key for key, value in first.p.items() if np.ndim(value) == 2]
    stacked = {key: np.vstack([mortality.p[key] for mortality, _ in batches]) for key in by_draw}
    return first.assign(stacked), np.vstack([weights for _, weights in batches])
