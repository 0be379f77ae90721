"""Take a population's rates out of the terms of lives, so that what is left is smooth.

The rates jump at every birthday and New Year. But their integral has no parameter, and at a death
the rate is one more number that the term depends on smoothly.
"""

from dataclasses import replace

import numpy as np

from bayesfrail.hazards.components import known_rates_of
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.likelihood.terms import Terms
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.background import RateLookup
from bayesfrail.structure.spec import Spec

_LOWEST_RATE = 1e-30


def over_known_rates(spec: Spec, points: Terms) -> list[Terms]:
    """Split points into the excess's survival, the deaths, and the population's survival."""
    (known,) = map(known_rates_of, spec.hazard.known)
    lookup = next(x for x in of_kind(RateLookup, spec.derived) if x.key == known.key)
    p = {"origin": spec.origin, **lookup.inputs(points.values)}
    on_hazard, on_survival, *_ = points.weights.T
    read = [set(x.slots) for x in spec.predictors] + [x.slots for x in spec.derived if x != lookup]
    values = points.values.copy()
    values[:, sorted(lookup.slots.difference(*read))] = 0
    survival = replace(points, values=values, weights=points.weights * [0, 1])
    log_rate = np.log(known.rate(NUMPY, points.x, p) + _LOWEST_RATE)
    with_rate = np.column_stack([values, log_rate])
    deaths = Terms(points.x, with_rate, on_hazard[:, None], points.row, "excess")
    # With the same age and slots, these collapse into one.
    integrals = -on_survival * known.integral(NUMPY, points.x, p)
    alike = np.broadcast_to(values[:1], values.shape)
    constant = Terms(np.zeros(len(points)), alike, integrals[:, None], points.row, "constant")
    return [survival, deaths[on_hazard != 0], constant]
