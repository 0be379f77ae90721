"""The likelihood near an anchor, from sums over the rows that add up across partitions."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesfrail.likelihood.anchored.anchor import Anchor, Expanded, Resolution
from bayesfrail.likelihood.anchored.plan import SNAPSHOTS, Plan, nodes_of, plans
from bayesfrail.likelihood.approximations import (
    SECTION,
    LikelihoodApproximation,
    sections,
)
from bayesfrail.likelihood.compression import collapse
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.size import check_size
from bayesfrail.likelihood.terms import Part, Terms
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.numerics import chebyshev
from bayesfrail.numerics.powers import SINGLE
from bayesfrail.numerics.threads import threaded


@dataclass(frozen=True)
class Sums:
    """Sums over rows, of the anchor's terms and then of each basis function.

    Attributes
    ----------
    lowest
        By group and function: the sum of its values, and then of its derivative times each z.
    powers
        By function, for each `Power`: the sums of its derivative times the products of z.
    squares
        By group and each of the first few functions: the sum of its second derivative times z·z'.
    sizes
        Of each group's second derivatives.
    """

    lowest: np.ndarray
    powers: list[np.ndarray]
    squares: np.ndarray
    sizes: np.ndarray

    def __add__(self, other: "Sums") -> "Sums":
        powers = list(map(np.add, self.powers, other.powers))
        return Sums(
            self.lowest + other.lowest,
            powers,
            self.squares + other.squares,
            self.sizes + other.sizes,
        )


def gather(plan: Plan, terms: Terms) -> tuple[Sums, np.ndarray]:
    """Return the `Sums` of those terms that can be expanded, and a mask of them."""
    anchor, groups, box = plan.anchor, plan.groups, plan.box
    _, first, row = np.unique(terms.row, return_index=True, return_inverse=True)
    values = terms.values[first]
    group = groups.number(values)
    design = anchor.design(values)
    z = anchor.shifts(design, groups.means, group).astype(SINGLE)
    allowed = (group >= 0) & (np.sum(z * z, axis=0) <= plan.limit)
    term, sheet, points, weight = box.entries(
        terms, anchor.levels(design, values)[row], allowed[row]
    )
    taken = np.zeros(len(terms), dtype=bool)
    taken[term] = True

    row = row[term]
    lowest, squares, derivatives = _interpolated(
        plan, group[row], sheet, points, weight, z.T.copy().take(row, axis=0)
    )
    to_rows = sparse.csc_array(
        (np.ones(len(row), SINGLE), row, np.arange(len(row) + 1)), (len(first), len(row))
    )
    by_row = (to_rows @ derivatives).T.copy()
    z[:, ~allowed] = 0  # their derivatives are 0, but their products may overflow
    anchors, functions = np.split(by_row, [len(plan.powers)])
    ends = np.cumsum([power.functions for power in plan.powers])
    powers = [
        power.sums(np.vstack([anchors[j], functions[end - power.functions : end]]), z)
        for j, (power, end) in enumerate(zip(plan.powers, ends, strict=True))
    ]
    sizes = np.bincount(np.maximum(group, 0), np.abs(anchors[:1]).sum(axis=0), len(groups))
    return Sums(lowest, powers, squares, sizes), taken


def _interpolated(
    plan: Plan,
    group: np.ndarray,
    sheet: np.ndarray,
    points: np.ndarray,
    weight: np.ndarray,
    z: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sums by group, and each point's higher derivatives, with the anchor's first."""
    sheets = plan.box.shape[0]
    values, slopes, *higher = plan.series
    of_functions = np.concatenate([values[:, :0], *higher], axis=1, dtype=SINGLE)
    lowest = np.zeros((len(plan.groups), 1 + values.shape[1], 1 + z.shape[1]))
    squares = np.zeros((len(plan.groups), plan.by_group, z.shape[1], z.shape[1]))
    derivatives = np.zeros((len(weight), len(higher) + of_functions.shape[1]), SINGLE)
    for key, chosen, factors in chebyshev.blocks(group * sheets + sheet, points, plan.box.orders):
        g, s = divmod(key, sheets)
        of_anchor = plan.anchor_series[s, g]
        outer = chebyshev.products([weight[None, chosen], *factors[:-1]])
        moments = (outer @ factors[-1].T).ravel()
        lowest[g, 0, 0] += of_anchor[0] @ moments
        lowest[g, 1:, 0] += values[s] @ moments
        if higher:
            basis = chebyshev.products([outer.astype(SINGLE), factors[-1].astype(SINGLE)])
            moments = (basis @ z[chosen]).astype(float)
            lowest[g, 0, 1:] += of_anchor[1] @ moments
            lowest[g, 1:, 1:] += slopes[s] @ moments
            series = np.concatenate([of_anchor[2:], of_functions[s]], dtype=SINGLE)
            at_points = series @ basis
            derivatives[chosen] = at_points.T
            if plan.by_group:
                second = at_points[len(higher) :][: plan.by_group]
                squares[g] += (second[:, None] * z[chosen].T) @ z[chosen]
    return lowest, squares, derivatives


def expanded(plan: Plan, sums: Sums) -> Expanded:
    """Return the part of the likelihood that stands for the rows in these sums."""
    reduced = plan.reduced
    count = len(reduced.points)
    nodes = nodes_of(
        plan.anchor, plan.box, plan.groups, np.arange(len(plan.groups)), reduced.points
    )
    node_weights = reduced.to_weights.T @ sums.lowest[:, 1:]
    return Expanded(
        plan.anchor,
        nodes,
        plan.at_anchor[:, reduced.points].ravel(),
        np.tile(plan.typical[reduced.points], len(plan.groups)),
        sums.lowest[:, 0].sum(axis=0),
        node_weights.reshape(-1, node_weights.shape[-1]),
        list(zip(plan.powers, sums.powers, strict=True)),
        sums.squares,
        reduced.to_weights,
        (sums.sizes / (sums.sizes.sum() + 1e-300)).repeat(count),
    )


# The passes over the rows

_PASS = 2**17  # rows at a time
_MOST_VALUES = 2**21  # of encoded columns, in those rows


class _Gathered(NamedTuple):
    """The `Sums` of each plan, and the parts of the likelihood that were not expanded."""

    sums: dict[int, Sums]
    left: list[Part]


@np.errstate(all="ignore")
def anchored_approximation(
    design: Design, draw: Callable[[int], Coefficients], resolution: Resolution
) -> LikelihoodApproximation | None:
    """Return a likelihood that holds near an anchor, or None if no row can be expanded.

    ``draw(n)`` gives n draws around the anchor, of which the first is the anchor itself.
    """
    centre = draw(1)
    sample = design.sample()
    observations = observations_of(sample)

    draws = draw(SNAPSHOTS[-1])
    anchor = Anchor.of(design.spec, centre, draws)
    scale = len(design.data) / len(sample.data)
    chosen = [
        plan
        for terms in _by_kind(observations.parts(len(sample.data), SECTION))
        if isinstance(terms, Terms)
        for plan in plans(terms, scale, draws, anchor, resolution)
    ]
    if not chosen:
        return None
    sums, left = _added(design, design.map(partial(_on_rows, chosen)))
    parts: list[Part] = [expanded(chosen[number], total) for number, total in sums.items()]
    for part in _by_kind(left):
        parts += sections(part) if isinstance(part, Terms) else [part]
    return LikelihoodApproximation("compressed", design.spec, parts, anchored=True)


def _by_kind(parts: Iterable[Part]) -> list[Part]:
    """Join the terms of each kind."""
    parts = list(parts)
    terms = [part for part in parts if isinstance(part, Terms) and len(part)]
    return [*Terms.by_kind(terms), *(part for part in parts if not isinstance(part, Terms))]


def _chunks(design: Design) -> Iterator[list[Part]]:
    """Yield the parts of a chunk of rows together, since they share their covariates."""
    size = min(_PASS, _MOST_VALUES // max(design.values.shape[1], 1))
    parts = observations_of(design).parts(size, SECTION)
    return (list(chunk) for _, chunk in groupby(parts, lambda part: part.row[0] // size))


def _on_rows(chosen: list[Plan], design: Design) -> _Gathered:
    """Make one pass over a design's rows, under all the chosen plans."""

    @np.errstate(all="ignore")
    def on_chunk(chunk: list[Part]) -> _Gathered:
        gathered = _Gathered({}, [])
        for part in _by_kind(chunk):
            if isinstance(part, Terms):
                left = np.ones(len(part), dtype=bool)
                for number, plan in enumerate(chosen):
                    if (held := plan.groups.holds(part)).any():
                        gathered.sums[number], taken = gather(plan, part[held])
                        left[held] = ~taken
                part = collapse(part) if part.kind == "constant" else part[left]
            gathered.left.append(part)
        return gathered

    return _added(design, threaded(on_chunk, _chunks(design)))


def _added(design: Design, chunks: Iterable[_Gathered]) -> _Gathered:
    """Add up the results of chunks or partitions."""
    whole = _Gathered({}, [])
    for chunk in chunks:
        for number, sums in chunk.sums.items():
            whole.sums[number] = whole.sums[number] + sums if number in whole.sums else sums
        whole.left.extend(chunk.left)
        check_size(design, sum(len(part.row) for part in whole.left))
    return whole
