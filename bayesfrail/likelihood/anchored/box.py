"""A Chebyshev grid over the level, any other continuous slots and each piece of age."""

from dataclasses import dataclass
from math import prod

import numpy as np

from bayesfrail.hazards.baselines.base import singular_at_origin
from bayesfrail.likelihood.compression import Grid, age_order, age_pieces
from bayesfrail.likelihood.terms import Kind, Terms
from bayesfrail.numerics import chebyshev
from bayesfrail.structure.spec import Spec

_NARROWEST = 0.5  # half of the level's range, so that derivatives along it keep their digits
_WIDEST = 6.0  # the same, beyond which a level is an outlier however many rows there are
_STRAYS = 10  # terms of all the data, that may lie beyond each end of an axis


@dataclass(frozen=True)
class Box:
    """One grid for each piece of age. A *sheet* is the grid of one piece, for one kind of weight.

    Attributes
    ----------
    low, high
        By axis and piece. The level is the first axis, and age is the last.
    """

    spec: Spec
    slots: list[int]
    orders: list[int]
    pieces: np.ndarray
    low: np.ndarray
    high: np.ndarray
    functions: int  # the kinds of weight that a term has
    kind: Kind

    @classmethod
    def around(
        cls, spec: Spec, terms: Terms, level: np.ndarray, slots: list[int], grid: Grid, rows: float
    ) -> "Box":
        """Give the box that holds most of these terms, which are a sample from so many."""
        share = min(_STRAYS / rows, 0.005)
        low, high = np.quantile([level, *terms.values[:, slots].T], [share, 1 - share], axis=1)
        middle = np.median(level)
        low[0] = np.clip(low[0], middle - _WIDEST, middle - _NARROWEST)
        high[0] = np.clip(high[0], middle + _NARROWEST, middle + _WIDEST)
        piece, count = age_pieces(spec, terms.x)
        pieces = np.flatnonzero(np.bincount(piece)[1:]) + 1
        ages = [terms.x[piece == number] for number in pieces]
        on_level = grid.covariate + 2 + int(1.5 * (high[0] - low[0]))
        on_age = age_order(spec, grid, count)
        if singular_at_origin(spec.hazard.baseline, spec.origin):  # its clock stretches the ages
            on_age += on_age // 2
        return cls(
            spec,
            slots,
            [on_level, *[grid.covariate] * len(slots), on_age],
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

    def _on_clock(self, axes: np.ndarray) -> np.ndarray:
        return np.vstack([axes[:-1], self.spec.hazard.baseline.to_clock(axes[-1], self.spec.span)])

    def entries(
        self, terms: Terms, level: np.ndarray, allowed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Give the term, sheet, point and weight of each weight of the allowed terms inside it."""
        piece = age_pieces(self.spec, terms.x)[0]
        number = np.searchsorted(self.pieces[:-1], piece)
        axes = np.array([level, *terms.values[:, self.slots].T, terms.x])
        within = (axes >= self.low.take(number, axis=1)) & (axes <= self.high.take(number, axis=1))
        inside = allowed & (self.pieces[number] == piece) & within.all(axis=0)
        function, term = np.nonzero((terms.weights.T != 0) & inside)
        ends = self._on_clock(self.low), self._on_clock(self.high)
        points = chebyshev.unit_interval(
            self._on_clock(axes.take(term, axis=1)), *ends, number[term]
        )
        sheet = function * len(self.pieces) + number[term]
        return term, sheet, points.T, terms.weights[term, function]

    def nodes(self, example: np.ndarray) -> tuple[Terms, np.ndarray]:
        """Give the nodes of every sheet, with the other slots of one row, and their levels."""
        unit = chebyshev.nodes(self.orders).T[:, None]
        low, high = (self._on_clock(ends)[..., None] for ends in (self.low, self.high))
        places = chebyshev.from_unit_interval(unit, low, high)
        ages = self.spec.hazard.baseline.from_clock(places[-1], self.spec.span)
        # Rounding must not carry a node across a cut.
        places[-1] = np.clip(ages, self.low[-1, :, None], self.high[-1, :, None])
        level, *others, x = np.tile(places.reshape(len(places), -1), self.functions)
        values = np.tile(example, (len(x), 1))
        values[:, self.slots] = np.reshape(others, (len(self.slots), len(x))).T
        weights = np.eye(self.functions).repeat(len(x) // self.functions, axis=0)
        return Terms(x, values, weights, np.full(len(x), -1), self.kind), level

    def series(self, values: np.ndarray, derivative: int) -> np.ndarray:
        """Give the Chebyshev series of a derivative in the level, by sheet and row of ``values``.

        Each row holds a function at the `nodes`.
        """
        by_sheet = values.reshape(len(values), *self.shape).swapaxes(0, 1)
        stretch = 2 / (self.high[0, 0] - self.low[0, 0])
        return chebyshev.series(by_sheet, self.orders, derivative) * stretch**derivative
