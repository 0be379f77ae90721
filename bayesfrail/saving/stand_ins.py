"""Stand for people's continuous covariates by points that are nobody's own values."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.mix import FEWEST_PEOPLE
from bayesfrail.structure.condense import sigma_axes

_MOST_CELLS = 2_000  # after which none is split
_ROUNDS = 7
_CLOSE = 1e-6  # of a cell's range


def enough(people: np.ndarray, fewest: float = FEWEST_PEOPLE) -> np.ndarray:
    """Say where there are enough people, whose shares in spells add up only to rounding."""
    return people > fewest - 1e-6


class Numbers(NamedTuple):
    """Continuous columns, by row."""

    x: np.ndarray
    scaled: np.ndarray  # on the scale that the model reads, such as log x; it rises with x
    scales: list[np.ndarray | None]  # for each column, points on that scale over their x
    steps: np.ndarray  # the outcomes of comparisons such as I(x > 5)
    stepped: np.ndarray  # for each column, whether such a comparison reads it
    shares: np.ndarray
    people: np.ndarray

    def select(self, rows: np.ndarray, columns: list[int] | None = None) -> "Numbers":
        """Keep some rows and columns."""
        columns = list(range(len(self.scales))) if columns is None else columns
        stepped = self.stepped[columns]
        scales = [self.scales[j] for j in columns]
        x = self.x[rows][:, columns]
        scaled = self.scaled[rows][:, columns]
        steps = self.steps[rows] if stepped.any() else self.steps[rows, :0]
        return Numbers(x, scaled, scales, steps, stepped, self.shares[rows], self.people[rows])


def stand_ins(numbers: Numbers, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give points, their shares, and for each a row that is in the same one of the ``start`` cells.

    The cells are split while each keeps `FEWEST_PEOPLE`. Then 2k points stand for each, with its
    mean and, as far as the range allows, its covariance.
    """
    cell = _split(numbers, start)
    t = numbers.scaled
    weight = np.bincount(cell, numbers.shares)
    mean, axes = sigma_axes(t, numbers.shares / weight[cell], cell)
    by_cell = pd.DataFrame(t).groupby(cell)
    low, high = (ends.to_numpy()[:, None] for ends in (by_cell.min(), by_cell.max()))
    # Past a step lies another category, and past the data a spline is not defined.
    least = np.where(numbers.stepped, low, t.min(0))
    most = np.where(numbers.stepped, high, t.max(0))
    margin = _CLOSE * (high - low)
    mean = mean[:, None]
    for _ in range(60):
        both = np.array([mean + axes, mean - axes])
        # A cell of two values, equally weighted, would give just those back.
        at_an_end = (np.abs(both - low) < margin) | (np.abs(both - high) < margin)
        unfit = ((at_an_end | (both < least) | (both > most)) & (high > low)).any(axis=(0, 3))
        if not unfit.any():
            break
        axes[unfit] *= 0.8
    points = np.concatenate(both, axis=1)
    for j, scale in enumerate(numbers.scales):
        if scale is not None:
            points[..., j] = np.interp(points[..., j], *scale)
    row = np.empty(len(weight), dtype=np.intp)
    row[cell] = np.arange(len(cell))
    points = np.where(high > low, points, numbers.x[row, None])  # a value that they all share
    count = points.shape[1]
    points = points.reshape(-1, t.shape[1])
    return points, weight.repeat(count) / count, row.repeat(count)


def _split(numbers: Numbers, cell: np.ndarray) -> np.ndarray:
    width = numbers.x.shape[1]
    fewest = max(FEWEST_PEOPLE, 2 * width)  # so that there are no more points than people
    cell = pd.factorize(cell)[0]

    def halved(cell: np.ndarray, upper: np.ndarray) -> np.ndarray:
        sides = [np.bincount(cell, numbers.people * side) for side in (upper, ~upper)]
        return pd.factorize(2 * cell + (upper & enough(np.minimum(*sides), fewest)[cell]))[0]

    for step in numbers.steps.T:
        for value in np.unique(step)[1:]:
            cell = halved(cell, step >= value)
    for turn in range(_ROUNDS + min(width, 4) - 1):
        if cell.max() >= _MOST_CELLS:
            break
        t = numbers.scaled[:, turn % width]
        # Means cut finer in the tails, but an outlier leaves too few people beyond them.
        upper = t > (np.bincount(cell, t) / np.bincount(cell))[cell]
        sides = [np.bincount(cell, numbers.people * side) for side in (upper, ~upper)]
        lopsided = ~enough(np.minimum(*sides), fewest)[cell]
        by_cell = pd.Series(t[lopsided]).groupby(cell[lopsided])
        upper[lopsided] = t[lopsided] > by_cell.transform("median").to_numpy()
        cell = halved(cell, upper)
    return cell
