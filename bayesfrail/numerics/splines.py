"""Natural cubic splines, described by their values at the knots."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
from scipy.interpolate import CubicSpline

from bayesfrail.numerics.namespace import Array, Namespace


def natural_weights(xp: Namespace, knots: Sequence[float], x: Array) -> list[Array]:
    """Return the weight of each knot's value in the spline at x, which is data.

    The spline is cubic between the knots, and goes on in a straight line beyond the outer two.
    """
    edges, powers = np.array(knots), _natural_pieces(tuple(knots))
    piece = xp.locate(edges, x, "right")
    distance = x - xp.take(np.append(edges[0], edges), piece)
    return [
        polynomial([xp.take(power, piece) for power in of_knot], distance)
        for of_knot in np.moveaxis(powers, -1, 0)
    ]


def natural_basis(knots: Sequence[float], x: np.ndarray) -> np.ndarray:
    """Return `natural_weights` in NumPy, with the knots on a new last axis."""
    piece = np.searchsorted(knots, x, "right")
    distance = x - np.append(knots[0], knots)[piece]
    return polynomial(list(_natural_pieces(tuple(knots))[:, piece]), distance[..., None])


@lru_cache(32)
def _natural_pieces(knots: tuple[float, ...]) -> np.ndarray:
    """Return the coefficients by power, piece and knot, with a straight piece at each end."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    outer = np.array(knots)[[0, -1]]
    ends = np.array([0 * spline(outer)] * 2 + [spline(outer, order) for order in (1, 0)])
    return np.concatenate([ends[:, :1], spline.c, ends[:, 1:]], axis=1)


def polynomial(coefficients: Sequence[Array], x: Array) -> Array:
    """Return its value by Horner's rule. The highest power comes first."""
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients)


def rw2_basis(ages: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the basis of a second-order random walk, whose weights are standard normal.

    Its slope changes at each inner age, with these ``variances``. The straight line that fits it
    best under the ages' ``weights`` is taken out.
    """
    kinks = np.maximum(ages[:, None] - ages[1:-1], 0) * np.sqrt(variances)
    line = np.column_stack([np.ones_like(ages), ages])
    root = np.sqrt(weights)[:, None]
    return kinks - line @ np.linalg.pinv(root * line) @ (root * kinks)


def root_mean_square(columns: np.ndarray, weights: np.ndarray) -> float:
    """Return the RMS, over weighted rows, of the columns' sum with standard normal weights."""
    return float(np.sqrt(np.average(np.sum(columns**2, axis=1), weights=weights)))
