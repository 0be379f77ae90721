"""Stand for the covariates of many people by a bounded number of weighted rows."""

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import special

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.data.table import Table
from bayesfrail.formulas.factors import encode
from bayesfrail.model.spec import Spec

# A number with no more distinct values than this is kept as it is, like a category.
MOST_KEPT = 100
_BINS = {1: 64, 2: 24, 3: 10}  # on each axis, by the number of continuous columns


def condense(
    spec: Spec,
    frame: pd.DataFrame,
    shares: np.ndarray,
    bins: int | None = None,
    *,
    only_if_fewer: bool = False,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return rows of covariates and weights over which smooth functions have the same average.

    Categories keep their shares exactly. Continuous columns are cut into cells, and the rows of a
    cell give way to a few that have the same mean and covariance. The shares keep their sum.
    With ``only_if_fewer``, rows that would give way to more come back as they are.
    """
    frame = frame[shares > 0]
    shares = shares[shares > 0]
    if not len(frame):
        return frame, shares
    bare = {name for f in spec.factors if f.levels is not None and f.bare for name in f.columns}
    numeric = [name for name in frame if types.is_numeric_dtype(frame[name]) and name not in bare]
    smooth = [name for name in numeric if _many(frame[name].to_numpy())]
    x = frame[smooth].to_numpy(dtype=float)
    keys = [frame[name] for name in frame if name not in smooth]
    # No cell may straddle a step, such as that of I(income > 20000).
    steps = tuple(f for f in spec.factors if set(f.columns) & set(smooth))
    keys += [
        encoded_column
        for encoded_column in encode(steps, Table(frame)).T
        if not _many(encoded_column)
    ]
    # Edges at equal steps of a normal score are closer in the tails, where cells are widest.
    edges = special.ndtr(np.linspace(-4, 4, (bins or _BINS.get(len(smooth), 4)) + 1)[1:-1])
    keys += [
        np.searchsorted(np.quantile(column[:: len(x) // 50_000 + 1], edges), column)
        for column in x.T
    ]
    codes = np.array([pd.factorize(key)[0] for key in keys]).reshape(len(keys), len(frame))
    example, cell = distinct_rows(codes.T)
    weight = np.bincount(cell, shares)
    if not smooth:
        return frame.iloc[example].reset_index(drop=True), weight
    if only_if_fewer and 2 * len(smooth) * len(example) >= len(frame):
        return frame, shares
    points = _sigma_points(x, shares / weight[cell], cell)
    rows = frame.iloc[example.repeat(points.shape[1])].reset_index(drop=True)
    rows = rows.assign(**dict(zip(smooth, points.reshape(len(rows), -1).T, strict=True)))
    return rows, weight.repeat(points.shape[1]) / points.shape[1]


def _many(column: np.ndarray) -> bool:
    return any(len(pd.unique(x)) > MOST_KEPT for x in (column[: 10 * MOST_KEPT], column))


def sigma_axes(x: np.ndarray, share: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's mean, and √k times each of the k axes of its covariance."""
    k = x.shape[1]
    mean = np.array([np.bincount(cell, share * column) for column in x.T]).T
    apart = x - mean[cell]
    covariance = np.array([[np.bincount(cell, share * a * b) for a in apart.T] for b in apart.T]).T
    scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))[:, :, None] + 1e-150
    values, vectors = np.linalg.eigh(covariance / scale / scale.mT)
    return mean, (scale * vectors * np.sqrt(k * np.maximum(values, 0))[:, None]).mT


def _sigma_points(x: np.ndarray, share: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Return 2k points for each cell, at its mean ± each axis, within its range."""
    mean, axes = sigma_axes(x, share, cell)
    by_cell = pd.DataFrame(x).groupby(cell)
    low, high = (ends.to_numpy()[:, None] for ends in (by_cell.min(), by_cell.max()))
    return np.clip(mean[:, None] + np.concatenate([axes, -axes], axis=1), low, high)
