"""The pass over the rows, whose sums add up across chunks and partitions."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesfrail.likelihood.anchored.nodes import Expanded
from bayesfrail.likelihood.anchored.plan import Plan, nodes_of
from bayesfrail.likelihood.terms import Terms
from bayesfrail.numerics import chebyshev
from bayesfrail.numerics.powers import SINGLE


@dataclass(frozen=True)
class Sums:
    """Sums over rows, of the anchor's terms and then of each function.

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
    """Add up those of some rows' terms that can be expanded, and mark them."""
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
    """Give the sums by group, and each point's higher derivatives, with the anchor's first."""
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
            found = series @ basis
            derivatives[chosen] = found.T
            if plan.by_group:
                second = found[len(higher) :][: plan.by_group]
                squares[g] += (second[:, None] * z[chosen].T) @ z[chosen]
    return lowest, squares, derivatives


def expanded(plan: Plan, sums: Sums) -> Expanded:
    """Give the part of the likelihood that stands for the rows in these sums."""
    reduced = plan.reduced
    count = len(reduced.points)
    nodes = nodes_of(
        plan.anchor, plan.box, plan.groups, np.arange(len(plan.groups)), reduced.points
    )
    weights = reduced.to_mix.T @ sums.lowest[:, 1:]
    return Expanded(
        plan.anchor,
        nodes,
        plan.at_anchor[:, reduced.points].ravel(),
        np.tile(plan.typical[reduced.points], len(plan.groups)),
        sums.lowest[:, 0].sum(axis=0),
        weights.reshape(-1, weights.shape[-1]),
        list(zip(plan.powers, sums.powers, strict=True)),
        sums.squares,
        reduced.to_mix,
        (sums.sizes / (sums.sizes.sum() + 1e-300)).repeat(count),
    )
