"""Take a population's rates out of the terms of lives, so that what is left is smooth.

The rates jump at every birthday and New Year. But their integral has no parameter, and at a death
the rate is one more number that the term depends on smoothly.
"""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from bayesfrail.hazards.components import known_rates_of
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.known_rates import POPULATION
from bayesfrail.likelihood.terms import Terms
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.background import RateLookup
from bayesfrail.structure.spec import Spec

_LOWEST_RATE = 1e-30


def over_known_rates(spec: Spec, points: Terms) -> list[Terms]:
    """Split points into the excess's survival, the deaths, and the population's survival."""
    lookup = next(x for x in of_kind(RateLookup, spec.derived) if x.key == POPULATION)
    p = {"origin": spec.origin, **lookup.inputs(points.values)}
    read = [set(x.slots) for x in spec.predictors] + [x.slots for x in spec.derived if x != lookup]
    values = points.values.copy()
    values[:, sorted(lookup.slots.difference(*read))] = 0
    on_hazard, on_survival, *on_causes = points.weights.T
    survival = replace(
        points, values=values, weights=points.weights * np.eye(2 + len(on_causes))[1]
    )

    # Causes that share out one table have shares that add up to 1, so it counts once.
    first, *later = tables = dict.fromkeys(map(known_rates_of, spec.hazard.known))
    rate = first.rate(NUMPY, points.x, p)
    for table in later:  # a death takes the rate of its own cause
        of_its_cause = on_causes[spec.hazard.causes.index(table.cause)] != 0
        rate = np.where(of_its_cause, table.rate(NUMPY, points.x, p), rate)
    with_rate = np.column_stack([values, np.log(rate + _LOWEST_RATE)])
    deaths = Terms(
        points.x, with_rate, np.column_stack(on_causes or [on_hazard]), points.row, "excess"
    )

    # With the same age and slots, these collapse into one.
    integrals = -on_survival * reduce(add, (table.integral(NUMPY, points.x, p) for table in tables))
    alike = np.broadcast_to(values[:1], values.shape)
    constant = Terms(np.zeros(len(points)), alike, integrals[:, None], points.row, "constant")
    return [survival, deaths[on_hazard != 0], constant]
