"""Centre, scale and decorrelate covariates, so that priors do not depend on how they are coded."""

from collections.abc import Callable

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
