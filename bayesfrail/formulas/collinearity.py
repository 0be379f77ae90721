"""Refuse columns whose effects cannot be told apart."""

import numpy as np
from scipy import linalg

from bayesfrail.errors import DataError, listed
from bayesfrail.formulas.columns import Column


def refuse_collinear(r: np.ndarray, columns: tuple[Column, ...], formula: str, rows: int) -> None:
    """Raise if a column is constant, or is a combination of those before it."""
    first = 0 if columns[0].parts else 1
    with np.errstate(over="ignore"):
        size = np.linalg.norm(r, axis=0)
        spread = np.linalg.norm(r[first:], axis=0)
    for j in range(first, len(columns)):
        name = columns[j].name
        if not np.isfinite(size[j]):
            raise DataError(
                f"In the formula {formula!r}, {name!r} is too large to compute with. Divide it by "
                "a constant, or take its logarithm."
            )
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
