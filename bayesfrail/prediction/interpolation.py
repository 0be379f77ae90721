"""Stand for many covariate profiles by a few weighted ones, with the same averages.

A quantity is a smooth function of a profile's covariates and parameters. So its average equals a
weighted sum of its values on a Chebyshev grid, as closely as the grid's order allows. The grid is
laid first over up to three continuous covariates, and then in each draw over the parameters.

With many covariates, finding the weights in every draw costs most. A profile's level is its
posterior mean plus a small shift, so `TaylorWeights` makes them a polynomial in the coefficients,
as `likelihood.anchored` derives. For 200,000 people with 15 covariates that is 76 times as fast.
`averaging` chooses among these, and checks each against a finer one.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.formulas.columns import encoded_columns_of
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.anchored.anchor import Anchor, columns_beside_level
from bayesfrail.likelihood.compression import MOST_CONTINUOUS, continuous_columns
from bayesfrail.model.effects.base import Coefficients, count_draws, mean_of
from bayesfrail.model.spec import Spec
from bayesfrail.numerics import chebyshev
from bayesfrail.numerics.gauss import halved
from bayesfrail.numerics.namespace import NUMPY, Array, Parameters
from bayesfrail.numerics.powers import Power
from bayesfrail.prediction.profiles import Cell

_ROUNDING = 1e-13


class WeightedProfiles(Protocol):
    """Rows of encoded covariates that stand for a covariate distribution."""

    @property
    def values(self) -> np.ndarray:
        """The rows, as (profiles, encoded columns)."""

    def at(self, coefficients: Coefficients) -> tuple[np.ndarray | None, np.ndarray]:
        """Return any shift of each row's level, and its weight, as (draws, profiles)."""


class FixedWeights(NamedTuple):
    """Profiles whose weights are the same in every draw."""

    values: np.ndarray
    shares: np.ndarray

    def at(self, coefficients: Coefficients) -> tuple[None, np.ndarray]:
        return None, np.broadcast_to(self.shares, (count_draws(coefficients), len(self.shares)))


def interpolate_profiles(spec: Spec, profiles: FixedWeights, order: int) -> FixedWeights:
    """Put a grid in place of the continuous covariates, where that leaves fewer profiles."""
    values, shares = profiles
    continuous = continuous_columns(spec, values[:, : sum(f.width for f in spec.factors)])
    orders = [order] * len(continuous)
    if not 0 < len(continuous) <= MOST_CONTINUOUS:
        return profiles
    example, pattern = distinct_rows(np.delete(values, continuous, axis=1))
    nodes = chebyshev.nodes(orders)
    if 2 * len(example) * len(nodes) > len(values):
        return profiles
    ends = values[:, continuous].min(axis=0), values[:, continuous].max(axis=0)
    points = chebyshev.unit_interval(values[:, continuous], *ends)
    moments = chebyshev.moments(pattern, len(example), points, shares[:, None], orders)
    grid = values[example].repeat(len(nodes), axis=0)
    grid[:, continuous] = np.tile(chebyshev.from_unit_interval(nodes, *ends), (len(example), 1))
    return FixedWeights(grid, chebyshev.node_weights(moments, orders).ravel())


def interpolate_parameters(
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
            {**p, **{k: p[k][:, members] for k in _spread(p)}}, weights[:, members], order, halve
        )
        for members in pattern == np.arange(pattern.max() + 1)[:, None]
    ]
    joined = {
        name: np.hstack(
            [np.broadcast_to(part[name], grid_weights.shape) for part, grid_weights in parts]
        )
        for name in _spread(p)
    }
    return {**p, **joined}, np.hstack([grid_weights for _, grid_weights in parts])


def interpolate_at_central_age(
    spec: Spec, mortality: Mortality, weights: np.ndarray, order: int
) -> tuple[Mortality, np.ndarray]:
    """Apply `interpolate_parameters`, with the level at the central age if slopes differ.

    Their levels are pooled at that age. At the origin they lie further apart, and need more nodes.
    """
    slope = spec.predictor(SLOPE)
    if slope is None or not slope.special_terms or len(spec.submodels) > 1:
        p, weights = interpolate_parameters(mortality.p, weights, order)
        return mortality.at(p), weights

    def moved(p: Parameters, years: float) -> Parameters:
        return {**p, LEVEL.name: p[LEVEL.name] + years * p[SLOPE.name]}

    years = spec.span.central - spec.origin
    p, weights = interpolate_parameters(moved(mortality.p, years), weights, order)
    return mortality.at(moved(p, -years)), weights


def _spread(p: Parameters) -> list[str]:
    """Name the parameters that have an axis over the profiles."""
    return [name for name, value in p.items() if np.ndim(value) and np.shape(value)[-1] > 1]


def _varying(p: Parameters) -> list[str]:
    """Name the parameters that differ between profiles."""
    return [name for name in _spread(p) if np.ptp(p[name], axis=-1).max() > _ROUNDING]


def _on_grid(
    p: Parameters, weights: np.ndarray, order: int, halve: bool
) -> tuple[Parameters, np.ndarray]:
    """Replace the profiles by a Chebyshev grid over the parameters that vary, in each draw."""
    names = _varying(p)
    orders = [order] * len(names)
    if order ** len(names) >= weights.shape[1]:
        return p, weights
    at_nodes: dict[str, Array] = {k: v[..., :1] if np.ndim(v) else v for k, v in p.items()}
    if not names:
        return at_nodes, weights.sum(axis=1, keepdims=True)
    ends = [(p[k].min(axis=-1, keepdims=True), p[k].max(axis=-1, keepdims=True)) for k in names]
    points = [chebyshev.unit_interval(p[k], *end) for k, end in zip(names, ends, strict=True)]
    weights = chebyshev.node_weights(chebyshev.moments_of_each(points, weights, orders), orders)
    nodes = list(chebyshev.nodes(orders).T)
    if halve and len(names) == 1 and (rule := halved(nodes[0], weights)):
        nodes[0], weights = rule
    for name, unit, end in zip(names, nodes, ends, strict=True):
        at_nodes[name] = chebyshev.from_unit_interval(unit, *end)
    return at_nodes, weights


def interpolate_pairs(
    first: Mortality, second: Mortality, weights: np.ndarray, order: int
) -> tuple[Mortality, Mortality, np.ndarray]:
    """Interpolate two hazards of the same profiles, so that they still match one to one."""
    # Their differences are mostly the same in every profile, and then add no axis to the grid.
    keys = [key for key, value in second.p.items() if np.ndim(value)]
    differences = {("difference", key): second.p[key] - first.p.get(key, 0) for key in keys}
    p, weights = interpolate_parameters({**first.p, **differences}, weights, order, halve=False)
    of_second = {key: p.get(key, 0) + p["difference", key] for key in keys}
    return first.at({key: p[key] for key in first.p}), second.assign(of_second), weights


type _Sides = list[tuple[Mortality, np.ndarray]]  # the hazard and weights of each


def joined(batches: Iterable[_Sides], most: int) -> Iterator[_Sides]:
    """Join batches of draws whose grids have the same shape, until they hold ``most`` weights."""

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
            yield [_stacked(of_side) for of_side in zip(first, *more, strict=True)]


def _stacked(batches: Sequence[tuple[Mortality, np.ndarray]]) -> tuple[Mortality, np.ndarray]:
    if len(batches) == 1:
        return batches[0]
    first = batches[0][0]
    by_draw = [key for key, value in first.p.items() if np.ndim(value) == 2]
    stacked = {key: np.vstack([mortality.p[key] for mortality, _ in batches]) for key in by_draw}
    return first.assign(stacked), np.vstack([weights for _, weights in batches])


# The Taylor expansion of the weights

_FEWEST_DRAWS = 200
_FEWEST_PROFILES = 1000
_FEWEST_ALIKE = 60  # profiles that share a grid
_LARGEST_SHIFT = 0.2  # as an SD over the draws; a profile with more stays as it is
_WIDEST = 4.0  # from the typical level to each end of the grid
_MOST_ENTRIES = 10**6  # in a power above the second


@dataclass(frozen=True)
class TaylorWeights:
    """`WeightedProfiles` whose weights are a polynomial in δ, the draw's distance from the mean.

    Its rows are the nodes of each pattern of the other covariates, and then any unchanged profiles.

    Attributes
    ----------
    offset, apart
        The nodes' levels are those of their ``values``, plus offset + apart·coefficients.
    constant, linear, powers
        The nodes' weights, and the sums that give their change with δ.
    """

    anchor: Anchor
    values: np.ndarray
    offset: np.ndarray
    apart: np.ndarray
    constant: np.ndarray
    linear: np.ndarray
    powers: list[tuple[Power, np.ndarray]]

    def at(self, coefficients: Coefficients) -> tuple[np.ndarray, np.ndarray]:
        distance = self.anchor.distance(NUMPY, coefficients)
        change = distance @ self.linear.T
        for power, sums in self.powers:
            change += power.at_many(sums, distance)
        level = self.offset + coefficients[LEVEL.name] @ self.apart.T
        kept = ((0, 0), (0, len(self.values) - len(self.offset)))
        return np.pad(level, kept), self.constant + np.pad(change, kept)

    def furthest_draws(self, coefficients: Coefficients, count: int) -> np.ndarray:
        """Return the indices of the ``count`` draws that lie furthest from the mean."""
        distance = np.linalg.norm(self.anchor.distance(NUMPY, coefficients), axis=1)
        return np.argsort(distance)[-count:]


@np.errstate(all="ignore")
def taylor_weights(
    spec: Spec, coefficients: Coefficients, values: np.ndarray, shares: np.ndarray, work: float
) -> TaylorWeights | None:
    """Return the expansion, or None if it saves little. ``work`` bounds its higher powers."""
    few = count_draws(coefficients) < _FEWEST_DRAWS or len(values) < _FEWEST_PROFILES
    if few or len(spec.submodels) > 1:  # each of which has a level of its own
        return None
    if not spec.fixed[0].encoded_columns or not np.ptp(coefficients[LEVEL.name], axis=0).all():
        return None
    anchor = Anchor.of(spec, mean_of(coefficients), coefficients)
    appended = range(sum(factor.width for factor in spec.factors), values.shape[1])
    example, pattern = distinct_rows(values[:, [*columns_beside_level(spec), *appended]])
    if len(example) * _FEWEST_ALIKE > len(values):
        return None
    design = anchor.design(values)
    means = np.array([np.bincount(pattern, column) for column in design.T]).T
    means = means / np.bincount(pattern)[:, None]
    z = anchor.shifts(design, means, pattern)
    level = anchor.levels(design, values)
    variance = np.einsum("ij,ij->j", z, z)
    inside = (variance < _LARGEST_SHIFT**2) & (np.abs(level - level @ shares) < _WIDEST)
    if inside.mean() < 0.5:
        return None

    ends = level[inside].min() - 0.25, level[inside].max() + 0.25
    order = 10 + int(2 * (ends[1] - ends[0]))
    room = int(min(_MOST_ENTRIES / len(example), work / len(values)) / order)
    powers = [Power.of(degree, anchor.width, 0, room) for degree in (2, 3, 4)]
    powers = [p for p in powers if p.degree == 2 or len(p.left) * len(p.right) <= room]
    weights = np.where(inside, shares, 0)
    z[:, ~inside] = 0
    points = chebyshev.unit_interval(np.clip(level, *ends), *ends)
    constant, linear, *higher = (
        _on_nodes(sums, degree, ends)
        for degree, sums in enumerate(_moments(pattern, points, weights, z, order, powers))
    )

    rows = values[example].repeat(order, axis=0)
    apart = means.repeat(order, axis=0) - anchor.design(rows)
    nodes = np.tile(chebyshev.from_unit_interval(chebyshev.nodes([order])[:, 0], *ends), len(means))
    return TaylorWeights(
        anchor,
        np.vstack([rows, values[~inside]]),
        nodes - anchor.levels(means.repeat(order, axis=0), rows),
        apart,
        np.append(constant, shares[~inside]),
        linear,
        list(zip(powers, higher, strict=True)),
    )


def _moments(
    pattern: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    z: np.ndarray,
    order: int,
    powers: list[Power],
) -> list[np.ndarray]:
    """Sum each power of z, from the 0th, by pattern and Chebyshev polynomial."""
    shapes = [(), (len(z),), *((len(power.left), len(power.right)) for power in powers)]
    totals = [np.zeros((pattern.max() + 1, order, *shape)) for shape in shapes]
    for number, chosen, (polynomials,) in chebyshev.blocks(pattern, points[:, None], [order]):
        f, of_block = weights[chosen] * polynomials, z[:, chosen]
        parts = [f.sum(axis=1), f @ of_block.T, *(power.sums(f, of_block) for power in powers)]
        for total, part in zip(totals, parts, strict=True):
            total[number] += part
    return totals


def _on_nodes(moments: np.ndarray, degree: int, ends: tuple[float, float]) -> np.ndarray:
    """Turn moments into the weights that sum a function's derivative from its values at nodes."""
    order = moments.shape[1]
    series = chebyshev.series(np.eye(order), [order], degree) * (2 / np.ptp(ends)) ** degree
    return (series @ moments.reshape(len(moments), order, -1)).reshape(-1, *moments.shape[2:])


# Sharing between the cells of a table


class GridCache:
    """Keeps the interpolated profiles of a table's first cell, for its later cells.

    A later cell takes them over if it has the same profiles, apart from encoded columns that are
    constant within each of the two, as ``by=`` makes them. Only those columns are then replaced.
    """

    def __init__(self, first: Cell) -> None:
        self._first = first
        self._compared: tuple[Cell, list[int] | None] = first, []
        self._grids: dict[int, FixedWeights] = {}
        self._expansion: TaylorWeights | None = None

    def on_grid(self, spec: Spec, cell: Cell, order: int) -> FixedWeights:
        """Return `interpolate_profiles` of a cell."""
        everyone = FixedWeights(cell.values, cell.shares)
        if (changed := self._changed(cell)) is None:
            return interpolate_profiles(spec, everyone, order)
        if order not in self._grids:
            of_first = FixedWeights(self._first.values, cell.shares)
            self._grids[order] = interpolate_profiles(spec, of_first, order)
        values, shares = self._grids[order]
        if values is self._first.values:
            return everyone
        return FixedWeights(_with_columns_of(cell, changed, values), shares)

    def keep(self, cell: Cell, expansion: TaylorWeights) -> None:
        """Keep an expansion that has proved accurate, if it is of the first cell."""
        if cell is self._first:
            self._expansion = expansion

    def kept(self, spec: Spec, cell: Cell) -> TaylorWeights | None:
        """Return that expansion for a cell, unless an interaction changes its levels unevenly."""
        if self._expansion is None or (changed := self._changed(cell)) is None:
            return None
        for column in spec.fixed[0].columns:
            read = encoded_columns_of([column])
            if read & set(changed) and not _constant(cell, read):
                return None
        values = _with_columns_of(cell, changed, self._expansion.values)
        return replace(self._expansion, values=values)

    def _changed(self, cell: Cell) -> list[int] | None:
        if self._compared[0] is not cell:
            self._compared = cell, _changed_columns(self._first, cell)
        return self._compared[1]


def _changed_columns(first: Cell, cell: Cell) -> list[int] | None:
    """Return the encoded columns in which two cells differ, or None if one varies within a cell."""
    if not np.array_equal(first.shares, cell.shares):
        return None
    changed = np.flatnonzero((first.values != cell.values).any(axis=0)).tolist()
    return changed if _constant(first, changed) and _constant(cell, changed) else None


def _constant(cell: Cell, columns: Iterable[int]) -> bool:
    return all(np.ptp(cell.values[:, j]) == 0 for j in columns)


def _with_columns_of(cell: Cell, columns: list[int], values: np.ndarray) -> np.ndarray:
    values = values.copy()
    values[:, columns] = cell.values[0, columns]
    return values
