"""Plan an expansion from a sample of the rows: which to expand, on what grid and in what basis."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.hazards.baselines.base import singular_at_origin
from bayesfrail.likelihood.anchored.anchor import Anchor, Nodes, Resolution, columns_beside_level
from bayesfrail.likelihood.compression import (
    MOST_CONTINUOUS,
    Grid,
    age_order,
    age_pieces,
    continuous_columns,
    is_smooth,
)
from bayesfrail.likelihood.size import MOST_ANCHORED
from bayesfrail.likelihood.terms import Kind, Terms
from bayesfrail.model.effects.base import Coefficients, count_draws, select
from bayesfrail.model.spec import Spec
from bayesfrail.numerics import chebyshev
from bayesfrail.numerics.linear_algebra import ReducedBasis, reduced_basis
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.powers import Power

_NARROWEST = 0.5  # half of the level's range, so that derivatives along it keep their digits
_WIDEST = 6.0  # the same, beyond which a level is an outlier however many rows there are
_STRAYS = 10  # terms of all the data, that may lie beyond each end of an axis


@dataclass(frozen=True)
class Box:
    """A Chebyshev grid over the level, any other continuous columns and age.

    There is one grid, called a sheet, for each smooth interval of age and each kind of weight.

    Attributes
    ----------
    pieces
        The numbers of those intervals, as `age_pieces` gives them.
    low, high
        The bounds, by axis and interval. The level is the first axis, and age is the last.
    """

    spec: Spec
    encoded_columns: list[int]
    orders: list[int]
    pieces: np.ndarray
    low: np.ndarray
    high: np.ndarray
    functions: int  # the kinds of weight that a term has
    kind: Kind

    @classmethod
    def around(
        cls,
        spec: Spec,
        terms: Terms,
        level: np.ndarray,
        encoded_columns: list[int],
        grid: Grid,
        rows: float,
    ) -> "Box":
        """Return the box that holds most of these terms, a sample from ``rows`` of them."""
        share = min(_STRAYS / rows, 0.005)
        low, high = np.quantile(
            [level, *terms.values[:, encoded_columns].T], [share, 1 - share], axis=1
        )
        middle = np.median(level)
        low[0] = np.clip(low[0], middle - _WIDEST, middle - _NARROWEST)
        high[0] = np.clip(high[0], middle + _NARROWEST, middle + _WIDEST)
        piece, count = age_pieces(spec, terms.x)
        pieces = np.flatnonzero(np.bincount(piece)[1:]) + 1
        ages = [terms.x[piece == number] for number in pieces]
        on_level = grid.covariate + 2 + int(1.5 * (high[0] - low[0]))
        on_age = age_order(spec, grid, count)
        if singular_at_origin(spec.hazard.baseline, spec.origin):  # log age stretches the range
            on_age += on_age // 2
        return cls(
            spec,
            encoded_columns,
            [on_level, *[grid.covariate] * len(encoded_columns), on_age],
            pieces,
            np.array([[*low, x.min()] for x in ages]).T,
            np.array([[*high, x.max()] for x in ages]).T,
            terms.weights.shape[1],
            terms.kind,
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of sheets, and of nodes in each."""
        return self.functions * len(self.pieces), prod(self.orders)

    def _on_smooth_scale(self, axes: np.ndarray) -> np.ndarray:
        """Transform the last axis, age, to the scale on which the baseline is smooth."""
        return np.vstack([axes[:-1], self.spec.hazard.baseline.to_clock(axes[-1], self.spec.span)])

    def entries(
        self, terms: Terms, level: np.ndarray, allowed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the term, sheet, point and value of each nonzero weight inside the box."""
        piece = age_pieces(self.spec, terms.x)[0]
        number = np.searchsorted(self.pieces[:-1], piece)
        axes = np.array([level, *terms.values[:, self.encoded_columns].T, terms.x])
        within = (axes >= self.low.take(number, axis=1)) & (axes <= self.high.take(number, axis=1))
        inside = allowed & (self.pieces[number] == piece) & within.all(axis=0)
        function, term = np.nonzero((terms.weights.T != 0) & inside)
        ends = self._on_smooth_scale(self.low), self._on_smooth_scale(self.high)
        points = chebyshev.unit_interval(
            self._on_smooth_scale(axes.take(term, axis=1)), *ends, number[term]
        )
        sheet = function * len(self.pieces) + number[term]
        return term, sheet, points.T, terms.weights[term, function]

    def nodes(self, example: np.ndarray) -> tuple[Terms, np.ndarray]:
        """Return each sheet's nodes, with one row's other encoded columns, and their levels."""
        unit = chebyshev.nodes(self.orders).T[:, None]
        low, high = (self._on_smooth_scale(ends)[..., None] for ends in (self.low, self.high))
        places = chebyshev.from_unit_interval(unit, low, high)
        ages = self.spec.hazard.baseline.from_clock(places[-1], self.spec.span)
        # Rounding must not carry a node across a cut.
        places[-1] = np.clip(ages, self.low[-1, :, None], self.high[-1, :, None])
        level, *others, x = np.tile(places.reshape(len(places), -1), self.functions)
        values = np.tile(example, (len(x), 1))
        values[:, self.encoded_columns] = np.reshape(others, (len(self.encoded_columns), len(x))).T
        weights = np.eye(self.functions).repeat(len(x) // self.functions, axis=0)
        return Terms(x, values, weights, np.full(len(x), -1), self.kind), level

    def series(self, values: np.ndarray, derivative: int) -> np.ndarray:
        """Return the Chebyshev series of a derivative in the level, by sheet and row of ``values``.

        Each row holds a function at the `nodes`.
        """
        by_sheet = values.reshape(len(values), *self.shape).swapaxes(0, 1)
        stretch = 2 / (self.high[0, 0] - self.low[0, 0])
        return chebyshev.series(by_sheet, self.orders, derivative) * stretch**derivative


# The plan

_FEWEST = 40  # terms in a group; its nodes would be about as many
_FEWEST_ALIKE = 300  # terms in all groups that share a box
_QUICK = 300_000  # terms; more are slower to sum and shift less, so they get fewer entries
_BY_GROUP = 3
_MOST_SQUARES = 2 * 10**6
_TYPICAL = 3  # times the median variance of s
_EXAMPLES = 24  # groups, whose functions stand for those of all
SNAPSHOTS = (128, 384, 1024)  # draws, in which the functions are sought
_FOR_DENSITY = 2000  # terms
_ELEMENTS = 2**17  # nodes at a time


@dataclass(frozen=True)
class Groups:
    """The pooled groups among terms of one kind that agree in the `fixed` encoded columns.

    Attributes
    ----------
    encoded_columns
        Those that tell the groups apart.
    examples, means
        For each group, a row of encoded columns and the mean of the level's plain columns.
    """

    kind: Kind
    fixed: list[int]
    encoded_columns: list[int]
    examples: np.ndarray
    means: np.ndarray

    def __len__(self) -> int:
        return len(self.examples)

    def holds(self, terms: Terms) -> np.ndarray:
        """Mark the terms that have its kind and its fixed encoded columns."""
        if terms.kind != self.kind:
            return np.zeros(len(terms), dtype=bool)
        return np.all(terms.values[:, self.fixed] == self.examples[0, self.fixed], axis=1)

    def number(self, values: np.ndarray) -> np.ndarray:
        """Return each row's group, or −1."""
        keys = np.vstack([self.examples[:, self.encoded_columns], values[:, self.encoded_columns]])
        example, index = distinct_rows(keys)
        known = np.full(len(example), -1)
        known[index[: len(self)]] = np.arange(len(self))
        return known[index[len(self) :]]


@dataclass(frozen=True)
class Plan:
    """All that a pass over the rows needs, to expand some groups.

    Attributes
    ----------
    limit
        The highest variance of s in a row that is expanded.
    at_anchor, typical
        Each group's terms at the nodes of the box, and by how much they change in a draw.
    """

    anchor: Anchor
    groups: Groups
    limit: float
    box: Box
    at_anchor: np.ndarray
    typical: np.ndarray
    reduced: ReducedBasis
    powers: list[Power]

    @cached_property
    def by_group(self) -> int:
        """The number of basis functions whose second power is kept for each group apart."""
        if len(self.groups) == 1 or not self.powers:
            return 0
        room = _MOST_SQUARES // (len(self.groups) * self.anchor.width**2)
        return min(_BY_GROUP, self.powers[0].functions) if room >= _BY_GROUP else 0

    @cached_property
    def anchor_series(self) -> np.ndarray:
        """The series of the anchor's terms, by sheet, group and derivative."""
        degrees = range(2 + len(self.powers))
        return np.stack([self.box.series(self.at_anchor, degree) for degree in degrees], axis=2)

    @cached_property
    def series(self) -> list[np.ndarray]:
        """The series of the functions by sheet, for each derivative."""
        counts = [None, None, *(power.functions for power in self.powers)]
        functions = self.reduced.functions
        return [self.box.series(functions[:n], degree) for degree, n in enumerate(counts)]


def plans(
    sample: Terms, scale: float, draws: Coefficients, anchor: Anchor, resolution: Resolution
) -> Iterator[Plan]:
    """Plan for the terms of one kind. All the data have ``scale`` times as many as the sample."""
    spec = anchor.spec
    beside = columns_beside_level(spec, looked_up=True) + sample.further_columns
    axes = [j for j in continuous_columns(spec, sample.values) if j in beside]
    if len(axes) >= MOST_CONTINUOUS or not is_smooth(spec, sample) or anchor.width > MOST_ANCHORED:
        return
    pooled = {factor.encoded_column for factor in spec.factors if factor.grouping}
    encoded_columns = [j for j in beside if j in pooled]
    fixed = [j for j in beside if j not in pooled and j not in axes]
    pattern = distinct_rows(sample.values[:, fixed])[1]
    for number in np.flatnonzero(np.bincount(pattern) * scale > _FEWEST_ALIKE + anchor.width**2):
        terms = sample[(pattern == number) & (sample.x > 0)]
        group = distinct_rows(terms.values[:, encoded_columns])[1]
        terms = terms[np.bincount(group)[group] * scale > _FEWEST]
        if len(terms) * scale < _FEWEST_ALIKE:
            continue
        example, group = distinct_rows(terms.values[:, encoded_columns])
        sizes = np.bincount(group)
        design = anchor.design(terms.values)
        means = np.array([np.bincount(group, column) for column in design.T]).T / sizes[:, None]
        groups = Groups(terms.kind, fixed, encoded_columns, terms.values[example], means)
        variance = np.sum(anchor.shifts(design, means, group) ** 2, axis=0)
        limit = _TYPICAL * float(np.median(variance)) + resolution.allowance
        level = anchor.levels(design, terms.values)[variance <= limit]
        terms = terms[variance <= limit]
        box = Box.around(spec, terms, level, axes, resolution.grid, scale * len(terms))
        at_anchor = _at_anchor(anchor, box, groups)
        if not np.isfinite(at_anchor).all():
            continue
        # The errors of separate groups partly cancel.
        total = scale * np.abs(terms.weights).sum() / len(groups) ** 0.25
        importance = total * _density(box, terms, level)
        if basis := _functions(anchor, box, groups, sizes, draws, importance, resolution.residual):
            reduced, typical = basis
            entries = int(resolution.entries * min(_QUICK / (scale * len(terms)), 1))
            powers = [
                Power.of(degree, anchor.width, min(n, len(reduced.functions)), entries)
                for degree, n in enumerate(resolution.functions if anchor.width else (), 2)
            ]
            yield Plan(anchor, groups, limit, box, at_anchor, typical, reduced, powers)


def nodes_of(
    anchor: Anchor,
    box: Box,
    groups: Groups,
    numbers: np.ndarray,
    kept: slice | np.ndarray = slice(None),
) -> Nodes:
    """Return the ``kept`` nodes of the box, for each of some groups in turn."""
    terms, level = box.nodes(groups.examples[0])
    position = np.arange(len(terms))[kept]
    group = np.arange(len(numbers)).repeat(len(position))
    position = np.tile(position, len(numbers))
    terms = terms[position]
    terms.values[:, groups.encoded_columns] = groups.examples[:, groups.encoded_columns][
        numbers[group]
    ]
    return Nodes.at(anchor, terms, level[position], group, groups.means[numbers])


def _at_anchor(anchor: Anchor, box: Box, groups: Groups) -> np.ndarray:
    """Return every group's terms at the nodes of the box, as (groups, nodes)."""
    step = max(_ELEMENTS // prod(box.shape), 1)
    batches = np.split(np.arange(len(groups)), range(step, len(groups), step))
    nodes = (nodes_of(anchor, box, groups, batch) for batch in batches)
    values = [of_batch.evaluate(NUMPY, anchor.spec, anchor.centre) for of_batch in nodes]
    return np.hstack(values).reshape(len(groups), -1)


def _density(box: Box, terms: Terms, level: np.ndarray) -> np.ndarray:
    """Return the square root of the share of terms near each node, which weights its error."""
    sampled = slice(None, None, len(terms) // _FOR_DENSITY + 1)
    _, sheet, points, weight = box.entries(terms[sampled], level[sampled], np.array(True))
    shares = np.zeros(box.shape)
    for number, chosen, factors in chebyshev.blocks(sheet, points, box.orders):
        cardinal = chebyshev.node_weights(chebyshev.products(factors).T, box.orders)
        shares[number] += np.abs(weight[chosen]) @ cardinal**2
    return np.sqrt(shares.ravel() / (shares.sum() + 1e-300) + 1e-3 / shares.size)


def _functions(
    anchor: Anchor,
    box: Box,
    groups: Groups,
    sizes: np.ndarray,
    draws: Coefficients,
    importance: np.ndarray,
    residual: float,
) -> tuple[ReducedBasis, np.ndarray] | None:
    """Return a reduced basis for the terms' changes over the draws, and those changes' RMS."""
    ranks = np.unique(np.linspace(0, len(groups) - 1, _EXAMPLES).astype(int))
    chosen = np.argsort(sizes)[ranks]
    for count in SNAPSHOTS:
        snapshots, weights = [], []
        for j, number in enumerate(chosen):
            of_group = np.arange(1 + j, min(count, count_draws(draws)), len(chosen))
            nodes = nodes_of(anchor, box, groups, number[None])
            values = nodes.evaluate(NUMPY, anchor.spec, select(draws, np.append(0, of_group)))
            snapshots.append((values[1:] - values[0])[np.isfinite(values[1:]).all(axis=1)])
            weights += [sizes[number] / sizes.mean()] * len(snapshots[-1])
        changes = np.vstack(snapshots)
        if len(changes) < SNAPSHOTS[0] / 2:
            return None
        reduced = reduced_basis(changes * np.array(weights)[:, None], importance, residual)
        if len(reduced.functions) < 0.4 * len(changes):  # or else new draws would need others
            break
    return reduced, np.sqrt(np.mean(changes**2, axis=0))
