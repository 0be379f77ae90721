"""Matrix factorisations: R factors of design matrices, and reduced bases of functions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

_ELEMENTS = 2**18  # of the design matrix at a time


def r_factor(design: Callable[[slice], np.ndarray], shares: np.ndarray) -> np.ndarray:
    """Return the upper triangular R with R'R = X'WX, for shares W of a total of 1.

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
    """Return the R of a QR decomposition, with no negative number on its diagonal.

    Any axes before the last two number separate matrices.
    """
    r = np.linalg.qr(x, mode="r")
    return r * np.where(np.linalg.diagonal(r) < 0, -1.0, 1.0)[..., None]


def inverse(r: np.ndarray) -> np.ndarray:
    """Invert an upper triangular matrix."""
    return linalg.solve_triangular(r, np.eye(len(r)))


class ReducedBasis(NamedTuple):
    """A member f of the family is close to ``(to_weights @ f[points]) @ functions``."""

    functions: np.ndarray  # a row each, with the most important first
    points: np.ndarray
    to_weights: np.ndarray


def reduced_basis(members: np.ndarray, importance: np.ndarray, residual: float) -> ReducedBasis:
    """Return the basis that spans these rows, up to a typical weighted error of ``residual``.

    This is empirical interpolation, with the points chosen as by Drmač and Gugercin (2016).
    """
    loadings, sizes, directions = linalg.svd(members * importance, full_matrices=False)
    left_out = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / len(members))
    count = max(np.count_nonzero((left_out > residual) & (sizes > 1e-13 * sizes[0])), 1)
    # As sums of members, the functions are as smooth as those are, whatever the importance is.
    functions = loadings[:, :count].T @ members / sizes[:count, None]
    points = linalg.qr(directions[:count], mode="r", pivoting=True)[1][:count]
    return ReducedBasis(functions, points, np.linalg.inv(functions[:, points].T))
