"""Each cause's share in the deaths of an interval of age.

Over a short step, the frail hazard's integral is shared out as ΔHₖ/ΔH, and each cause adds the
integral of its other components. The steps count by their deaths, which leaves an
error that falls as the square of their length. Richardson's rule removes that, from 2 steps and 4.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from operator import add, mul

import numpy as np

from bayesfrail.hazards.mortality import Mortality
from bayesfrail.numerics.namespace import Array

_STEPS = 4
_SHORT = 2.0  # years
_TINY = 1e-300
_SMALL = 1e-100  # the same, where a gradient divides by its square


def weighted(weights: Sequence[Array], values: Sequence[Array]) -> Array:
    """Give the sum of the products."""
    return reduce(add, map(mul, weights, values))


def log_shares_between(
    mortality: Mortality, x: Array, width: Array, *, at_risk: bool = False
) -> list[Array]:
    """Return the log of each cause's share in the deaths from x to x + width.

    With ``at_risk`` it is the share in the integral of the hazard, for someone who stayed alive.
    That is for NumPy, and one step does where frailty has no time to change.
    """
    xp, hazard = mortality.xp, mortality.hazard
    one_step = at_risk and (not mortality.selects or np.max(width, initial=0) <= _SHORT)
    count = 1 if one_step else _STEPS
    edges = [mortality.before_limit(x + width * (j / count)) for j in range(count + 1)]
    frail = [mortality.cumulative_baselines(edge) for edge in edges]
    if one_step and not hazard.not_frail:  # frailty then drops out
        rises = np.abs(np.subtract(frail[1], frail[0])) + _TINY
        return list(np.log(rises / rises.sum(axis=0)))
    others = [
        [mortality.cumulative_constant_part(edge, move) for move in hazard.transitions]
        for edge in edges
    ]
    totals = [mortality.total_of(each) for each in frail]
    log_laplace = [mortality.log_laplace(edge, H) for edge, H in zip(edges, totals, strict=True)]
    log_alive = [value - reduce(add, each) for value, each in zip(log_laplace, others, strict=True)]
    gone = [log_alive[0] - value for value in log_alive]
    gone = gone if at_risk else [-xp.expm1(-value) for value in gone]

    def deaths_in_step(i: int, j: int) -> list[Array]:
        """Return each cause's deaths between two of the edges."""
        frail_rises = [after - before for before, after in zip(frail[i], frail[j], strict=True)]
        if not hazard.not_frail:
            weight = (gone[j] - gone[i] + _TINY) / (totals[j] - totals[i] + _TINY)
            return [weight * rise for rise in frail_rises]
        mean_frailty = (log_laplace[i] - log_laplace[j]) / (totals[j] - totals[i] + _SMALL)
        weight = (gone[j] - gone[i] + _SMALL) / (log_alive[i] - log_alive[j] + _SMALL)
        each = zip(frail_rises, others[i], others[j], strict=True)
        return [weight * (mean_frailty * rise + after - before) for rise, before, after in each]

    def log_shares(stride: int) -> list[Array]:
        by_step = (deaths_in_step(i, j) for i, j in pairwise(range(0, count + 1, stride)))
        deaths = (reduce(add, of_cause) for of_cause in zip(*by_step, strict=True))
        return [xp.log((xp.abs(number) + _TINY) / (gone[-1] + _TINY)) for number in deaths]

    if one_step:
        return log_shares(1)
    return [(4 * fine - coarse) / 3 for fine, coarse in zip(*map(log_shares, (1, 2)), strict=True)]
