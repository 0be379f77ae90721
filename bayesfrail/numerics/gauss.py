"""Gauss's rule on [0, 1], with the polynomial through its nodes."""

from collections.abc import Iterable
from functools import cache, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bayesfrail.numerics.namespace import Array


class Gauss(NamedTuple):
    """Nodes and weights, and two matrices that act on the values at the nodes.

    Attributes
    ----------
    to_powers
        Gives the polynomial's coefficients in 2t − 1, with the highest power first.
    integrals
        Gives its integral from 0 to each node.
    """

    nodes: np.ndarray
    weights: np.ndarray
    to_powers: np.ndarray
    integrals: np.ndarray


@cache
def gauss(count: int) -> Gauss:
    """Return the rule with so many nodes."""
    u, weights = np.polynomial.legendre.leggauss(count)
    to_powers = np.linalg.inv(np.vander(u))
    raised = np.arange(count, 0, -1)
    areas = (u[:, None] ** raised - (-1.0) ** raised) / raised / 2
    return Gauss((u + 1) / 2, weights / 2, to_powers, areas @ to_powers)


def weighted_sum(weights: np.ndarray, values: Iterable[Array]) -> Array:
    """Return the sum of arrays of any namespace, each times its weight."""
    pairs = zip(weights.tolist(), values, strict=True)
    return reduce(add, (weight * value for weight, value in pairs))


def halved(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return Gauss's rule for each row of ``weights``: half the nodes, with the same moments.

    The weights may be signed, but must have the moments of a distribution over the nodes' range.
    Where some row's do not, return None. The method is Stieltjes's.
    """
    count = len(nodes) // 2
    total = weights.sum(axis=1, keepdims=True)
    jacobi = np.zeros((len(weights), count, count))
    now = np.ones_like(weights)  # the orthonormal polynomial of each degree in turn
    before = link = np.zeros(1)
    with np.errstate(all="ignore"):
        shares = weights / total
        for j in range(count):
            jacobi[:, j, j] = (shares * now**2) @ nodes
            if j + 1 < count:
                following = (nodes - jacobi[:, j, j, None]) * now - link * before
                link = np.sqrt(np.sum(shares * following**2, axis=1, keepdims=True))
                jacobi[:, j + 1, j, None] = link
                before, now = now, following / link
    if not np.isfinite(jacobi).all():
        return None
    places, vectors = np.linalg.eigh(jacobi)
    if places.min() < nodes.min() or places.max() > nodes.max():
        return None
    return places, total * vectors[:, 0] ** 2
