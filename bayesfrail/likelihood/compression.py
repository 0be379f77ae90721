"""Fewer terms for the same likelihood: identical rows collapsed, or else Chebyshev nodes.

Nodes stand for their rows exactly in every polynomial up to the grid's degree. So chunks of rows
can be compressed apart, and the results joined and compressed again, with no further loss.
"""

from dataclasses import replace
from math import prod
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.hazards.lexis import INSTANT, Lexis, year_of
from bayesfrail.hazards.survival import has_steps
from bayesfrail.likelihood.terms import Terms
from bayesfrail.model.spec import Spec
from bayesfrail.model.submodel import is_smooth_within_years
from bayesfrail.numerics import chebyshev
from bayesfrail.numerics.namespace import NUMPY


class Patches(NamedTuple):
    """The patches of the Lexis diagram on which terms are smooth, under a factor that steps yearly.

    A term has a kink wherever its own time, or the time ``born`` at which the life passed the
    origin, is New Year. So a patch is one calendar year of those who passed the origin in one year;
    or of all who passed it before the year `first`, where a random walk is a straight line. Its
    axes are the two times. The year of the origin is a triangle, whose first axis is the share of
    that year so far that came before the origin.
    """

    first: int

    def keys(self, born: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return two numbers that name each term's patch."""
        return np.column_stack([np.maximum(year_of(born), self.first - 1), _year_at(born, x)])

    def is_early(self, born: np.ndarray) -> np.ndarray:
        """Mark those who passed the origin before the data."""
        return year_of(born) < self.first

    def _is_triangle(self, born: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (_year_at(born, x) == year_of(born)) & ~self.is_early(born)

    def places(self, born: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the terms' places on the two axes."""
        time = born + x
        share = (born - year_of(born)) / np.maximum(time - year_of(born), INSTANT)
        return np.array([np.where(self._is_triangle(born, x), share, born), time])

    def terms_at(
        self, places: np.ndarray, born: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ``born`` and x at other places in the patches of these terms."""
        along, time = places
        start = year_of(born)
        moved = np.where(self._is_triangle(born, x), start + along * (time - start), along)
        return moved, np.maximum(time - moved, 0)


def _year_at(born: np.ndarray, x: np.ndarray) -> np.ndarray:
    return Lexis(0.0, born).year(NUMPY, x)


MOST_CONTINUOUS = 3
# A number with no more distinct values than this gets a grid for each, like a category.
_FEW = 4
_MANY_PIECES = 8
_ACROSS_STEPS = 24  # nodes over age


class Grid(NamedTuple):
    """The number of nodes over age, over each continuous covariate, and in a one-year cell."""

    age: int
    covariate: int
    cell: int = 2


def continuous_columns(spec: Spec, values: np.ndarray) -> list[int]:
    """Return the numeric encoded columns that have more than a few distinct values."""
    categories = {factor.encoded_column for factor in spec.factors if factor.levels is not None}
    categories |= spec.stepped_columns
    return [
        j
        for j, column in enumerate(values.T)
        if j not in categories and any(len(pd.unique(x)) > _FEW for x in (column[:99], column))
    ]


def collapse(terms: Terms) -> Terms:
    """Add up the weights of terms at the same age and covariates. This is exact."""
    if len(pd.unique(terms.x)) > 0.95 * len(terms):  # too few could be merged to pay for the search
        return terms
    example, index = distinct_rows(np.vstack([terms.values.T, terms.x]).T)
    weights = np.array([np.bincount(index, column) for column in terms.weights.T]).T
    return Terms(
        terms.x[example], terms.values[example], weights, np.full(len(example), -1), terms.kind
    )


def is_smooth(spec: Spec, terms: Terms) -> bool:
    """Say whether a polynomial can follow these terms over each of the `age_pieces`."""
    stepped = has_steps(spec.hazard, spec.origin)
    return terms.kind != "constant" and not (terms.intervals and stepped)


def compress_terms(spec: Spec, terms: Terms, grid: Grid | None) -> tuple[Terms, bool]:
    """Return the collapsed or the interpolated terms, whichever are fewer, and if they are exact.

    There is one grid for each pattern of discrete encoded columns and piece of the baseline. A
    pattern with fewer terms than a grid has nodes keeps its terms.
    """
    continuous = continuous_columns(spec, terms.values)
    if grid is None or len(continuous) > MOST_CONTINUOUS or not is_smooth(spec, terms):
        return collapse(terms), True
    if spec.hazard.steps:
        return _compress_by_year(spec, terms, grid, continuous)
    piece, count = age_pieces(spec, terms.x)
    orders = [grid.covariate] * len(continuous) + [age_order(spec, grid, count)]
    discrete = [column for j, column in enumerate(terms.values.T) if j not in continuous]
    example, pattern = distinct_rows(np.array([*discrete, piece]).T)
    counts = np.bincount(pattern)
    dense = (counts > prod(orders)) & (piece[example] > 0)
    size = int(np.where(dense, prod(orders), counts).sum())
    if size > 0.7 * len(terms):
        return collapse(terms), True
    sample = terms[:: max(len(terms) // (4 * size), 1)]  # which spares most data the full attempt
    if len(collapse(sample)) <= size and len(collapsed := collapse(terms)) <= size:
        return collapsed, True
    inside = dense[pattern]
    nodes = _on_nodes(
        spec, terms[inside], (np.cumsum(dense) - 1)[pattern[inside]], continuous, orders
    )
    return Terms.join([nodes, collapse(terms[~inside])]), False


def _compress_by_year(
    spec: Spec, terms: Terms, grid: Grid, continuous: list[int]
) -> tuple[Terms, bool]:
    """Give each pattern a grid in each of its `Patches`, where that leaves fewer terms."""
    if terms.intervals or not is_smooth_within_years(spec.hazard, spec.span):
        return collapse(terms), True
    assert spec.calendar is not None
    period = spec.calendar.encoded_column
    # The finer grids follow the small steps of the years before the data too.
    estimated = spec.hazard.estimated_years
    across = grid.age <= _ACROSS_STEPS and not any(term.by_cohort for term in spec.hazard.steps)
    patches = Patches(estimated[0] if estimated and across else 0)
    born = terms.values[:, period]
    early = patches.is_early(born)
    discrete = np.delete(terms.values, [*continuous, period], axis=1)
    pattern = distinct_rows(np.column_stack([discrete, patches.keys(born, terms.x)]))[1]
    counts = np.bincount(pattern)[pattern]
    short = 3 + grid.age // 24  # nodes over a year
    parts = []
    left = np.ones(len(terms), dtype=bool)
    for chosen, order in ((early, grid.age), (~early, short)):
        orders = [grid.covariate] * len(continuous) + [order, short]
        if (dense := chosen & (counts > prod(orders))).any():
            on_grid = terms[dense]
            axes = np.vstack(
                [on_grid.values[:, continuous].T, patches.places(born[dense], on_grid.x)]
            )
            nodes, places = _on_grids(on_grid, pd.factorize(pattern[dense])[0], axes, orders)
            times, x = patches.terms_at(places[-2:], nodes.values[:, period], nodes.x)
            nodes.values[:, [*continuous, period]] = np.vstack([places[:-2], times]).T
            parts.append(replace(nodes, x=x))
            left &= ~dense
    if sum(map(len, parts)) + left.sum() > 0.7 * len(terms):
        return collapse(terms), True
    return Terms.join([*parts, collapse(terms[left])]), False


def age_order(spec: Spec, grid: Grid, pieces: int) -> int:
    """Return the nodes for each piece of age. The many pieces of a tabulated curve need few."""
    if spec.hazard.tabulated and pieces > _MANY_PIECES:
        return 4 + grid.age // 16
    return max(grid.age // min(pieces, 3), 4)


def age_pieces(spec: Spec, x: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the intervals of age on which the hazard is smooth, and count them.

    The origin itself is piece 0, since a scale such as log age does not reach it.
    """
    edges = np.array(spec.hazard.breaks(spec.origin))
    side: Literal["left", "right"] = "left"
    if tabulated := spec.hazard.tabulated:
        edges = np.union1d(edges, np.array(tabulated.knots) - spec.origin)
        side = tabulated.side
    return np.where(x > 0, 1 + np.searchsorted(edges, x, side), 0), len(edges) + 1


def _on_nodes(
    spec: Spec, terms: Terms, pattern: np.ndarray, continuous: list[int], orders: list[int]
) -> Terms:
    """Give each pattern a grid over its own range of ages and continuous encoded columns."""
    baseline = spec.hazard.baseline
    axes = np.array([*terms.values[:, continuous].T, baseline.to_clock(terms.x, spec.span)])
    nodes, places = _on_grids(terms, pattern, axes, orders)
    nodes.values[:, continuous] = places[:-1].T
    # Rounding must not carry a node across a cut.
    youngest, oldest = (ends[0].repeat(prod(orders)) for ends in _ends(terms.x[None], pattern))
    return replace(nodes, x=np.clip(baseline.from_clock(places[-1], spec.span), youngest, oldest))


def _ends(axes: np.ndarray, pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and highest value on each axis, by pattern."""
    shape = len(axes), int(pattern.max()) + 1
    low, high = np.full(shape, np.inf), np.full(shape, -np.inf)
    for axis, lowest, highest in zip(axes, low, high, strict=True):
        np.minimum.at(lowest, pattern, axis)
        np.maximum.at(highest, pattern, axis)
    return low, high


def _on_grids(
    terms: Terms, pattern: np.ndarray, axes: np.ndarray, orders: list[int]
) -> tuple[Terms, np.ndarray]:
    """Return terms that carry each pattern's node weights, and the nodes as (axes, nodes)."""
    low, high = _ends(axes, pattern)
    count = low.shape[1]
    points = chebyshev.unit_interval(axes, low, high, pattern)
    moments = chebyshev.moments(pattern, count, points.T, terms.weights, orders)
    weights = chebyshev.node_weights(moments, orders).transpose(0, 2, 1)

    unit = chebyshev.nodes(orders)
    places = chebyshev.from_unit_interval(unit.T[:, None], low[..., None], high[..., None])
    example = np.empty(count, dtype=np.int64)
    example[pattern] = np.arange(len(pattern))
    copies = terms[example.repeat(len(unit))]
    nodes = replace(copies, weights=weights.reshape(len(copies), -1), row=np.full(len(copies), -1))
    return nodes, places.reshape(len(axes), -1)
