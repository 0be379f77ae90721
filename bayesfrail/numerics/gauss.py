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
    """Give the rule with so many nodes."""
    u, weights = np.polynomial.legendre.leggauss(count)
    to_powers = np.linalg.inv(np.vander(u))
    raised = np.arange(count, 0, -1)
    areas = (u[:, None] ** raised - (-1.0) ** raised) / raised / 2
    return Gauss((u + 1) / 2, weights / 2, to_powers, areas @ to_powers)


def weighted_sum(weights: np.ndarray, values: Iterable[Array]) -> Array:
    """Give the sum of arrays of any namespace, each times its weight."""
    pairs = zip(weights.tolist(), values, strict=True)
    return reduce(add, (weight * value for weight, value in pairs))
