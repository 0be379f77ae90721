"""A few functions that span a family, and as many points that say which mix of them a member is.

This is empirical interpolation, with the points chosen as by Drmač and Gugercin (2016).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg


class Reduced(NamedTuple):
    """A member f of the family is close to ``(to_mix @ f[points]) @ functions``."""

    functions: np.ndarray  # a row each, with the most important first
    points: np.ndarray
    to_weights: np.ndarray


def reduce(members: np.ndarray, importance: np.ndarray, residual: float) -> Reduced:
    """Span these rows, until a typical one times ``importance`` is missed by ``residual``."""
    distributions, sizes, directions = linalg.svd(members * importance, full_matrices=False)
    left_out = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / len(members))
    count = max(np.count_nonzero((left_out > residual) & (sizes > 1e-13 * sizes[0])), 1)
    # As sums of members, the functions are as smooth as those are, whatever the importance is.
    functions = distributions[:, :count].T @ members / sizes[:count, None]
    points = linalg.qr(directions[:count], mode="r", pivoting=True)[1][:count]
    return Reduced(functions, points, np.linalg.inv(functions[:, points].T))
