"""Take a population's rates out of the terms of lives, so that what is left is smooth.

The rates jump at every birthday and New Year. But their integral has no parameter, and at a death
the rate is one more number that the term depends on smoothly.
"""

from dataclasses import replace

import numpy as np

from bayesfrail.likelihood.terms import Terms
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.spec import Spec

_LOWEST_RATE = 1e-30


def over_known_rates(spec: Spec, points: Terms) -> list[Terms]:
    """Split points into the excess's survival, the deaths, and the population's survival."""
    known = spec.hazard.known_rates
    assert known is not None
    assert spec.rate_slots is not None
    p = {"origin": spec.origin, **spec.rate_slots.inputs(points.values)}
    on_hazard, on_survival = points.weights.T
    values = points.values.copy()
    values[:, [factor.slot for factor in spec.background_only]] = 0
    survival = replace(points, values=values, weights=points.weights * [0, 1])

    log_rate = np.log(known.hazard(NUMPY, points.x, p) + _LOWEST_RATE)
    with_rate = np.column_stack([values, log_rate])
    deaths = Terms(points.x, with_rate, on_hazard[:, None], points.row, "excess")

    # With the same age and slots, these collapse into one.
    integrals = -on_survival * known.cumulative_hazard(NUMPY, points.x, p)
    alike = np.broadcast_to(values[:1], values.shape)
    constant = Terms(np.zeros(len(points)), alike, integrals[:, None], points.row, "constant")
    return [survival, deaths[on_hazard != 0], constant]
