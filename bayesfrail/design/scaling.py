"""Centre, scale and decorrelate covariates, so that priors do not depend on how they are coded."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from bayesfrail.design.predictors import Column
from bayesfrail.errors import DataError, listed

_ELEMENTS = 2**18  # of the design matrix at a time


def triangle(design: Callable[[slice], np.ndarray], shares: np.ndarray) -> np.ndarray:
    """Give the upper triangular R with R'R = X'WX, for shares W of a total of 1.

    X·R⁻¹ has uncorrelated columns of unit variance. Where X starts with ones, R's first row holds
    the means. ``design`` gives some rows of X, so X is never held whole.
    """
    width = design(slice(0)).shape[1]
    r = np.zeros((width, width))
    chunk = max(_ELEMENTS // width, 4 * width)
    for start in range(0, len(shares), chunk):
        rows = slice(start, start + chunk)
        weighted = design(rows) * np.sqrt(shares[rows])[:, None]
        r = upper(np.vstack([r, upper(weighted)]))
    return r


def upper(x: np.ndarray) -> np.ndarray:
    """Give the R of a QR decomposition, with no negative number on its diagonal."""
    r = np.linalg.qr(x, mode="r")
    return r * np.where(np.diag(r) < 0, -1.0, 1.0)[:, None]


def inverse(r: np.ndarray) -> np.ndarray:
    """Invert an upper triangular matrix."""
    return linalg.solve_triangular(r, np.eye(len(r)))


def refuse_collinear(r: np.ndarray, columns: tuple[Column, ...], formula: str, rows: int) -> None:
    """Raise if a column is constant, or is a combination of those before it."""
    first = 0 if columns[0].parts else 1
    size, spread = np.linalg.norm(r, axis=0), np.linalg.norm(r[first:], axis=0)
    for j in range(first, len(columns)):
        name = columns[j].name
        if spread[j] <= 1e-11 * size[j]:
            raise DataError(
                f"In the formula {formula!r}, {name!r} has the same value in all {rows:,} rows, so "
                "it is collinear with the intercept and its effect cannot be estimated. Remove "
                "it, or merge categories so that every combination occurs."
            )
        if r[j, j] <= max(1e-8 * spread[j], 1e-13 * size[j]):
            weights = linalg.solve_triangular(r[:j, :j], r[:j, j]) * spread[:j]
            others = [columns[i].name for i in np.flatnonzero(np.abs(weights) > 1e-5 * spread[j])]
            raise DataError(
                f"In the formula {formula!r}, {name!r} is collinear with {listed(others)}: it can "
                f"be computed from them in all {rows:,} rows, so their effects cannot be told "
                "apart. Remove one of them."
            )
