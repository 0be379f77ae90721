"""Fewer terms for the same likelihood: identical rows collapsed, or else Chebyshev nodes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd

from bayesfrail.design.spec import Spec
from bayesfrail.likelihood import chebyshev
from bayesfrail.likelihood.terms import Terms

MOST_CONTINUOUS = 3
# A number with no more distinct values than this gets a grid for each, like a category.
_FEW = 6

type Stream = Callable[[], Iterable[Terms]]  # terms of one kind, which can be read again


def distinct_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the position of one of each distinct row, and each row's number among those."""
    index, size = np.zeros(len(array), dtype=np.int64), 1
    for column in array.T:
        codes, levels = pd.factorize(column)
        index, size = index * len(levels) + codes, size * len(levels)
        if size > len(array):
            index, levels = pd.factorize(index)
            size = len(levels)
    index, levels = pd.factorize(index)
    one = np.empty(len(levels), dtype=np.int64)
    one[index] = np.arange(len(array))
    return one, index


def collapse(terms: Terms) -> Terms:
    """Add up the weights of terms at the same age and covariates. This is exact."""
    one, index = distinct_rows(np.column_stack([terms.values, terms.x]))
    weights = np.column_stack([np.bincount(index, column) for column in terms.weights.T])
    return Terms(terms.x[one], terms.values[one], weights, np.full(len(one), -1))


def collapse_within(stream: Stream, most: float) -> Terms | None:
    """Collapse all terms, or give None as soon as more than ``most`` are distinct."""
    seen: list[Terms] = []
    for terms in stream():
        seen.append(terms)
        if sum(map(len, seen[1:])) > max(len(seen[0]), most):
            seen = [collapse(Terms.join(seen))]
            if len(seen[0]) > most:
                return None
    result = collapse(Terms.join(seen))
    return result if len(result) <= most else None


def continuous_slots(categories: set[int], chunks: Iterable[np.ndarray]) -> dict[int, np.ndarray]:
    """Give the smallest and largest value of each numeric slot that has more than a few."""
    kept: dict[int, np.ndarray] = {}  # a slot's distinct values, or those so far and its extremes
    for values in chunks:
        for slot in set(range(values.shape[1])) - categories:
            column, known = values[:, slot], kept.get(slot, np.empty(0))
            new = [column.min(), column.max()] if len(known) > _FEW else pd.unique(column)
            known = np.union1d(known, new)
            kept[slot] = np.append(known[:_FEW], known[-1]) if len(known) > _FEW else known
    return {slot: known[[0, -1]] for slot, known in sorted(kept.items()) if len(known) > _FEW}


@dataclass(frozen=True)
class Layout:
    """The grids that some terms need: one for each pattern of discrete slots and piece of age."""

    spec: Spec
    continuous: dict[int, np.ndarray]  # the range of each continuous slot
    patterns: np.ndarray  # the discrete slots, and last the piece
    counts: np.ndarray  # of terms in each pattern
    clock: np.ndarray  # each pattern's first and last time on the baseline's clock

    def orders(self, age_order: int, covariate_order: int) -> list[int]:
        """Give the number of nodes on each axis; age is the last."""
        pieces = len(self.spec.mortality.baseline.breaks(self.spec.origin)) + 1
        age_order = max(age_order // min(pieces, 3), 4)
        return [covariate_order] * len(self.continuous) + [age_order]

    def size(self, orders: list[int]) -> int:
        """Give the number of terms after compression."""
        return int(np.minimum(self.counts, prod(orders)).sum())


def _place(spec: Spec, terms: Terms, continuous: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    """Give each term's pattern, and its time on the baseline's clock."""
    baseline = spec.mortality.baseline
    piece = np.searchsorted(baseline.breaks(spec.origin), terms.x)
    piece[terms.x == 0] = -1  # a piece of its own, as a clock need not reach the origin
    clock = baseline.to_clock(
        np.where(terms.x > 0, terms.x, spec.span.central - spec.origin), spec.span
    )
    discrete = np.delete(terms.values, list(continuous), axis=1)
    return np.vstack([discrete.T, piece]).T, clock


def lay_out(spec: Spec, stream: Stream) -> Layout | None:
    """Find the grids for these terms, or give None where they cannot be compressed."""
    categories = {factor.slot for factor in spec.factors if factor.levels is not None}
    continuous = continuous_slots(categories, (terms.values for terms in stream()))
    kinked = next(iter(stream())).intervals and spec.mortality.baseline.breaks(spec.origin)
    if len(continuous) > MOST_CONTINUOUS or kinked:
        return None

    def merge(keys: np.ndarray, counts: np.ndarray, clock: np.ndarray) -> list[np.ndarray]:
        one, index = distinct_rows(keys)
        ends = clock[one]
        np.minimum.at(ends[:, 0], index, clock[:, 0])
        np.maximum.at(ends[:, 1], index, clock[:, 1])
        return [keys[one], np.bincount(index, counts), ends]

    found = []
    for terms in stream():
        keys, clock = _place(spec, terms, continuous)
        found.append(merge(keys, np.ones(len(terms)), np.vstack([clock, clock]).T))
    return Layout(spec, continuous, *merge(*map(np.concatenate, zip(*found, strict=True))))


def compress(layout: Layout, stream: Stream, orders: list[int]) -> Terms:
    """Give the terms on nodes. A pattern with fewer terms than a grid has nodes keeps them."""
    dense = layout.counts > prod(orders)
    patterns, clock = layout.patterns[dense], layout.clock[dense]
    ranges = np.array(list(layout.continuous.values())).reshape(-1, 2)
    slots, kept, moments = list(layout.continuous), [], np.zeros(())
    for terms in stream():
        keys, time = _place(layout.spec, terms, slots)
        grid = distinct_rows(np.concatenate([patterns, keys]))[1][len(patterns) :]
        inside = grid < len(patterns)  # rows are numbered in order of first appearance
        if not inside.all():
            kept.append(terms[~inside])
            terms, grid, time = terms[inside], grid[inside], time[inside]
        covariates = chebyshev.unit_interval(terms.values[:, slots], *ranges.T)
        points = np.vstack([covariates.T, chebyshev.unit_interval(time, *clock[grid].T)]).T
        moments = moments + chebyshev.moments(grid, len(patterns), points, terms.weights, orders)
    weights = chebyshev.node_weights(moments, orders)
    return collapse(Terms.join([*_on_nodes(layout, patterns, clock, weights, orders), *kept]))


def _on_nodes(
    layout: Layout, patterns: np.ndarray, clock: np.ndarray, weights: np.ndarray, orders: list[int]
) -> Iterator[Terms]:
    nodes, spec = chebyshev.nodes(orders), layout.spec
    values = np.empty((len(nodes), patterns.shape[1] - 1 + len(layout.continuous)))
    for axis, (slot, ends) in enumerate(layout.continuous.items()):
        values[:, slot] = chebyshev.from_unit_interval(nodes[:, axis], *ends)
    discrete = np.delete(np.arange(values.shape[1]), list(layout.continuous))
    for pattern, ends, weight in zip(patterns, clock, weights, strict=True):
        values[:, discrete] = pattern[:-1]
        time = chebyshev.from_unit_interval(nodes[:, -1], *ends)
        x = spec.mortality.baseline.from_clock(time, spec.span) * (pattern[-1] >= 0)
        yield Terms(x, values.copy(), weight.T, np.full(len(nodes), -1))
