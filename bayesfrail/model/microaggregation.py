"""Microaggregation: replace many people's continuous covariates by a few weighted points.

People with the same categories are split into cells of at least `FEWEST_PEOPLE`. Each cell gives
way to 2k sigma points, for k continuous columns, which have its mean and covariance and are
nobody's own values. A smooth function of the covariates then has nearly the same average over the
points as over the people. Saved fits use this to hide their rows, and partitioned data to bound
their size.
"""

from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from bayesfrail.data.covariate_distribution import FEWEST_PEOPLE
from bayesfrail.data.distinct import distinct_rows
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError
from bayesfrail.formulas.expressions import Expression
from bayesfrail.formulas.factors import Factor, encode
from bayesfrail.model.spec import Spec

# A number with no more distinct values than this is kept as it is, like a category.
MOST_KEPT = 100
_MOST_CELLS = 2_000  # after which no cell is split
_ROUNDS = 7  # of halving the cells, for one column
_CLOSE = 1e-6  # to a person's own value, as a share of a cell's range
_MOST_CONDENSED_COLUMNS = 8  # the covariances of more take longer than the rest of a fit


def enough(people: np.ndarray, fewest: float = FEWEST_PEOPLE) -> np.ndarray:
    """Mark the counts of people that reach ``fewest``, allowing for rounding in spells' shares."""
    return people > fewest - 1e-6


def patterns(frame: pd.DataFrame, columns: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of each combination of these columns, and the number of every row's."""
    codes = np.array([pd.factorize(frame[name])[0] for name in columns])
    return distinct_rows(codes.reshape(len(columns), len(frame)).T)


def numeric_columns(spec: Spec) -> list[str]:
    """Name the model's covariates, but for those that it reads as categories."""
    texts = [text for f in spec.factors if f.levels is not None for text in f.expressions]
    labelled = {expression.columns[0] for expression in map(Expression, texts) if expression.bare}
    return [name for name in spec.columns if name not in labelled]


class ContinuousColumns(NamedTuple):
    """The columns to aggregate, as (rows, columns), with each row's weight.

    Attributes
    ----------
    transformed
        The values on the scale that the model reads, such as log x. It rises with x.
    scales
        For each column that is transformed, a table of that scale over its x.
    steps, stepped
        The outcomes of comparisons such as ``I(x > 5)``, and which columns those read.
    shares, people
        Each row's weight in an average, and the number of people that it counts for.
    """

    x: np.ndarray
    transformed: np.ndarray
    scales: list[np.ndarray | None]
    steps: np.ndarray
    stepped: np.ndarray
    shares: np.ndarray
    people: np.ndarray

    @classmethod
    def of(
        cls,
        spec: Spec,
        frame: pd.DataFrame,
        names: list[str],
        shares: np.ndarray,
        people: np.ndarray,
    ) -> "ContinuousColumns":
        """Read the named columns of a frame of covariates, and find how the model uses them."""
        table = Table(frame)
        x = np.array([table.numbers(name) for name in names]).reshape(-1, len(frame)).T
        readers = [f for f in spec.factors if f.width == 1 and set(f.columns) & set(names)]
        encoded = encode(tuple(readers), table)
        is_step = [
            bool(factor.levels) or _is_step(factor.columns, values, frame)
            for factor, values in zip(readers, encoded.T, strict=True)
        ]
        steps = list(compress(readers, is_step))
        transformed = x.copy()
        scales = list[np.ndarray | None]()
        for j, name in enumerate(names):
            smooth = [f for f in readers if set(f.columns) == {name} and f not in steps]
            scale = _scale(smooth[0], x[:, j]) if len(smooth) == 1 and not smooth[0].bare else None
            if scale is not None:
                transformed[:, j] = np.interp(x[:, j], scale[1], scale[0])
            scales.append(scale)
        stepped = np.array([any(name in f.columns for f in steps) for name in names], dtype=bool)
        return cls(x, transformed, scales, encoded[:, is_step], stepped, shares, people)

    def select(self, rows: np.ndarray, columns: list[int] | None = None) -> "ContinuousColumns":
        """Keep some rows and columns."""
        columns = list(range(len(self.scales))) if columns is None else columns
        stepped = self.stepped[columns]
        return ContinuousColumns(
            self.x[rows][:, columns],
            self.transformed[rows][:, columns],
            [self.scales[j] for j in columns],
            self.steps[rows] if stepped.any() else self.steps[rows, :0],
            stepped,
            self.shares[rows],
            self.people[rows],
        )


def _scale(factor: Factor, x: np.ndarray) -> np.ndarray | None:
    """Tabulate a monotone transformation over the range of x, signed so that it rises."""
    near = np.concatenate([np.geomspace(1e-9, 0.01, 2000), np.linspace(0.0101, 1, 5000)])
    grid = np.unique(np.minimum(x.min() + np.ptp(x) * np.append(0, near), x.max()))
    try:
        t = factor.encode(Table(pd.DataFrame({factor.columns[0]: grid})))[:, 0]
    except DataError:
        return None
    t = t if t[-1] > t[0] else -t
    return np.array([t, grid]) if np.all(np.diff(t) >= 0) else None


def _is_step(columns: Iterable[str], encoded: np.ndarray, frame: pd.DataFrame) -> bool:
    """Say whether an expression takes far fewer values than the columns that it reads."""
    if _has_many_values(encoded):
        return False
    return 2 * len(pd.unique(encoded)) <= max(frame[name].nunique() for name in columns)


def _has_many_values(column: np.ndarray) -> bool:
    return any(len(pd.unique(x)) > MOST_KEPT for x in (column[: 10 * MOST_KEPT], column))


def microaggregate(
    columns: ContinuousColumns, start: np.ndarray, most_cells: int = _MOST_CELLS
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points, their shares, and for each point a row of the cell that it stands for.

    ``start`` numbers the groups of rows that may not be mixed. Points have their cell's covariance
    as far as the range of the data allows.
    """
    cell = _split(columns, start, most_cells)
    t = columns.transformed
    weight = np.bincount(cell, columns.shares)
    mean, axes = _sigma_axes(t, columns.shares / weight[cell], cell)
    by_cell = pd.DataFrame(t).groupby(cell)
    low, high = (ends.to_numpy()[:, None] for ends in (by_cell.min(), by_cell.max()))
    # Past a step lies another category, and past the data a spline is not defined.
    least = np.where(columns.stepped, low, t.min(0))
    most = np.where(columns.stepped, high, t.max(0))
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
    for j, scale in enumerate(columns.scales):
        if scale is not None:
            points[..., j] = np.interp(points[..., j], *scale)
    row = np.empty(len(weight), dtype=np.intp)
    row[cell] = np.arange(len(cell))
    points = np.where(high > low, points, columns.x[row, None])  # a value that they all share
    count = points.shape[1]
    return points.reshape(-1, t.shape[1]), weight.repeat(count) / count, row.repeat(count)


def _split(columns: ContinuousColumns, cell: np.ndarray, most_cells: int) -> np.ndarray:
    """Split cells at any steps, and then along each column in turn, while both halves are large."""
    width = columns.x.shape[1]
    fewest = max(FEWEST_PEOPLE, 2 * width)  # so that there are no more points than people
    cell = pd.factorize(cell)[0]

    def may_split(cell: np.ndarray, upper: np.ndarray) -> np.ndarray:
        halves = np.bincount(2 * cell + upper, columns.people, 2 * cell.max() + 2)
        return enough(halves.reshape(-1, 2).min(axis=1), fewest)

    def halved(cell: np.ndarray, upper: np.ndarray, splits: np.ndarray) -> np.ndarray:
        first = np.cumsum(1 + splits) - (1 + splits)
        return first[cell] + (upper & splits[cell])

    for step in columns.steps.T:
        for value in np.unique(step)[1:]:
            cell = halved(cell, step >= value, may_split(cell, step >= value))
    for turn in range(_ROUNDS + min(width, 4) - 1):
        if cell.max() >= most_cells:
            break
        t = columns.transformed[:, turn % width]
        # Means cut finer in the tails, but an outlier leaves too few people beyond them.
        upper = t > (np.bincount(cell, t) / np.bincount(cell))[cell]
        if not (splits := may_split(cell, upper)).all():
            lopsided = ~splits[cell]
            by_cell = pd.Series(t[lopsided]).groupby(cell[lopsided])
            upper[lopsided] = t[lopsided] > by_cell.transform("median").to_numpy()
            splits = may_split(cell, upper)
        cell = halved(cell, upper, splits)
    return cell


def _sigma_axes(
    x: np.ndarray, share: np.ndarray, cell: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's mean, and √k times each of the k principal axes of its covariance."""
    k = x.shape[1]
    mean = np.array([np.bincount(cell, share * column) for column in x.T]).T
    centred = (x - mean[cell]).T
    covariance = np.array([[np.bincount(cell, share * a * b) for a in centred] for b in centred]).T
    scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))[:, :, None] + 1e-150
    values, vectors = np.linalg.eigh(covariance / scale / scale.mT)
    return mean, (scale * vectors * np.sqrt(k * np.maximum(values, 0))[:, None]).mT


def condense(
    spec: Spec, frame: pd.DataFrame, people: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return fewer rows of covariates, and the people that each stands for.

    Categories keep their shares exactly. Rows that would give way to more come back as they are.
    """
    frame, people = frame[people > 0], people[people > 0]
    if not len(frame):
        return frame, people
    numeric = (name for name in numeric_columns(spec) if types.is_numeric_dtype(frame[name]))
    continuous = [name for name in numeric if _has_many_values(frame[name].to_numpy())]
    if len(continuous) > _MOST_CONDENSED_COLUMNS:
        return frame, people
    example, pattern = patterns(frame, [name for name in frame if name not in continuous])
    if not continuous:
        return frame.iloc[example].reset_index(drop=True), np.bincount(pattern, people)
    columns = ContinuousColumns.of(spec, frame, continuous, people, people)
    start = distinct_rows(np.column_stack([pattern, columns.steps]))[1]
    most_cells = len(frame) // (4 * len(continuous))
    if start.max() >= 2 * most_cells:
        return frame, people
    points, weights, rows = microaggregate(columns, start, most_cells)
    condensed = frame.iloc[rows].reset_index(drop=True)
    return condensed.assign(**dict(zip(continuous, points.T, strict=True))), weights
