"""Each cause's share in the deaths of an interval of age.

Over a short step, a cause has the share ΔHₖ/ΔH. The steps count by their deaths, which leaves an
error that falls as the square of their length. Richardson's rule removes that, from 2 steps and 4.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from operator import add, mul

import numpy as np

from bayesfrail.hazards.hazard import Hazard
from bayesfrail.numerics.namespace import Array, Namespace, Parameters

_STEPS = 4
_SHORT = 2.0  # years
_TINY = 1e-300


def weighted(weights: Sequence[Array], values: Sequence[Array]) -> Array:
    """Give the sum of the products."""
    return reduce(add, map(mul, weights, values))


def log_shares_between(
    xp: Namespace,
    hazard: Hazard,
    x: Array,
    width: Array,
    p: Parameters,
    carried: Array = None,
    *,
    at_risk: bool = False,
) -> list[Array]:
    """Give the log of each cause's share in the deaths from x to x + width.

    With ``at_risk`` it is the share in the integral of the hazard, for someone who stayed alive.
    That is for NumPy, and one step does where frailty has no time to change.
    """
    if at_risk and (not hazard.selects or np.max(width, initial=0) <= _SHORT):
        ends = (hazard.before_limit(xp, edge, p) for edge in (x, x + width))
        before, after = (hazard.all_causes.cumulative_hazards(xp, edge, p) for edge in ends)
        rises = np.abs(np.subtract(after, before)) + _TINY
        return list(np.log(rises / rises.sum(axis=0)))
    edges = [hazard.before_limit(xp, x + width * (j / _STEPS), p) for j in range(_STEPS + 1)]
    loads = [hazard.all_causes.cumulative_hazards(xp, edge, p) for edge in edges]
    totals = [reduce(add, each) for each in loads]
    log_alive = [
        hazard.log_survival(xp, edge, p, H if carried is None else H + carried)
        for edge, H in zip(edges, totals, strict=True)
    ]
    gone = [log_alive[0] - value for value in log_alive]
    gone = gone if at_risk else [-xp.expm1(-value) for value in gone]

    def log_shares(stride: int) -> list[Array]:
        steps = list(pairwise(range(0, _STEPS + 1, stride)))
        weights = [(gone[j] - gone[i] + _TINY) / (totals[j] - totals[i] + _TINY) for i, j in steps]
        deaths = (
            weighted(weights, [H[j] - H[i] for i, j in steps]) for H in zip(*loads, strict=True)
        )
        return [xp.log((xp.abs(count) + _TINY) / (gone[-1] + _TINY)) for count in deaths]

    return [(4 * fine - coarse) / 3 for fine, coarse in zip(*map(log_shares, (1, 2)), strict=True)]
