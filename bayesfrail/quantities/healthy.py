"""The years lived in good health, by Sullivan's method."""

import numpy as np

from bayesfrail.numerics.namespace import whole
from bayesfrail.quantities.integration import years_lived
from bayesfrail.quantities.population import Population
from bayesfrail.quantities.prevalence import HEALTH_DRAW, HEALTH_GROUP, Prevalence


def healthy_years(people: Population, prevalence: Prevalence) -> np.ndarray:
    """Give Σ (1 − prevalence)·years lived over the bands of age, for each profile, averaged."""
    p = dict(people.p)
    group = whole(p.pop(HEALTH_GROUP, 0))
    draw = p.pop(HEALTH_DRAW, None)
    shares = prevalence.shares[None] if draw is None else prevalence.draws(int(draw.max()) + 1)
    draw = 0 if draw is None else whole(draw)

    starts = np.clip(prevalence.groups.ages, people.age, people.max_age)
    ends = np.append(starts[1:], people.max_age)
    log_alive = people.risk.log_survival_anywhere(people.x(people.age), p)
    total = np.zeros(people.weights.shape)
    for band in np.flatnonzero(ends > starts):
        start, end = people.x(starts[band]), people.x(ends[band])
        reaching = np.exp(people.risk.log_survival_anywhere(start, p) - log_alive)
        healthy = reaching * (1 - shares[draw, prevalence.estimate[group, band]])
        if healthy.any():
            total = total + np.where(
                healthy > 0, healthy * years_lived(people.risk, p, start, end), 0
            )
    return people.average(total)
