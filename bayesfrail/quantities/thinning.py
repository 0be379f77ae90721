"""Average over a large mix of profiles at the cost of a small one, by Chebyshev interpolation."""

import numpy as np

from bayesfrail.design.spec import Spec
from bayesfrail.laws.namespace import Array, Parameters
from bayesfrail.likelihood import chebyshev
from bayesfrail.likelihood.compression import MOST_CONTINUOUS, continuous_slots, distinct_rows


def thin_profiles(
    spec: Spec, values: np.ndarray, shares: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Put a grid in place of the continuous covariates, where that leaves fewer profiles."""
    slots = continuous_slots(spec, values)
    orders = [order] * len(slots)
    if not 0 < len(slots) <= MOST_CONTINUOUS:
        return values, shares
    one, pattern = distinct_rows(np.delete(values, slots, axis=1))
    nodes = chebyshev.nodes(orders)
    ends = values[:, slots].min(axis=0), values[:, slots].max(axis=0)
    if 2 * len(one) * len(nodes) > len(values):
        return values, shares
    points = chebyshev.unit_interval(values[:, slots], *ends)
    moments = chebyshev.moments(pattern, len(one), points, shares[:, None], orders)
    grid = values[one].repeat(len(nodes), axis=0)
    grid[:, slots] = np.tile(chebyshev.from_unit_interval(nodes, *ends), (len(one), 1))
    return grid, chebyshev.node_weights(moments, orders).ravel()


def thin_parameters(
    p: Parameters, weights: np.ndarray, order: int
) -> tuple[Parameters, np.ndarray]:
    """Put a grid for each draw in place of the parameters that differ between profiles.

    However many covariates and groups there are, they act only through those few numbers.
    """
    draws, profiles = weights.shape
    names = [name for name, value in p.items() if np.ndim(value) and np.ptp(value, axis=-1).any()]
    orders = [order] * len(names)
    if 2 * order ** len(names) > profiles:
        return p, weights
    thin: dict[str, Array] = {k: v[..., :1] if np.ndim(v) else v for k, v in p.items()}
    if not names:
        return thin, np.ones((draws, 1))
    nodes, points = chebyshev.nodes(orders), []
    for axis, name in enumerate(names):
        low, high = p[name].min(axis=-1, keepdims=True), p[name].max(axis=-1, keepdims=True)
        points.append(chebyshev.unit_interval(p[name], low, high).ravel())
        thin[name] = chebyshev.from_unit_interval(nodes[:, axis], low, high)
    draw = np.arange(draws).repeat(profiles)
    moments = chebyshev.moments(draw, draws, np.array(points).T, weights.reshape(-1, 1), orders)
    return thin, chebyshev.node_weights(moments, orders)[:, 0]
