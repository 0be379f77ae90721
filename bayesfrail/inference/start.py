"""Where a search for the mode starts, and how far each coordinate may plausibly move."""

import numpy as np

from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Free, Parametrisation


def starting_values(design: Design, parametrisation: Parametrisation) -> Free:
    """Start at the priors' medians, with little frailty and the data's own crude death rate."""
    free = {
        one.name: np.full(one.size, one.prior.quantile(0.5)) for one in parametrisation.unknowns
    }
    log_rate = np.log(design.data.crude_rate(design.spec.origin))
    wishes = {"central_level": log_rate, "central_variance": 0.1, "makeham": np.exp(log_rate) / 20}
    if "level[Intercept]" in free:
        own = parametrisation.central_level(NUMPY, free | {"level[Intercept]": np.zeros(1)})
        wishes["level[Intercept]"] = log_rate - own[0]
    return _granted(parametrisation, free, wishes)


def other_selection(parametrisation: Parametrisation, free: Free, strong: bool) -> Free:
    """Move to much frailty and fast ageing, or to little and slow, at a like death rate.

    Under strong inverse Gaussian selection the population shows half the individual slope.
    """
    variance, factor = (5.0, 2.0) if strong else (0.1, 0.5)
    wishes = {"central_variance": variance, "log_variance[Intercept]": np.log(variance)}
    for name in {"central_slope", "slope[Intercept]", "steps_slope"} & set(free):
        wishes[name] = factor * free[name][0]
    if "central_level" in free:
        wishes["central_level"] = free["central_level"][0] + 2 * np.log(factor)
    return _granted(parametrisation, free, wishes)


def _granted(parametrisation: Parametrisation, free: Free, wishes: dict[str, float]) -> Free:
    """Take each wished value that its prior allows."""
    return dict(free) | {
        one.name: np.full(1, wishes[one.name])
        for one in parametrisation.unknowns
        if one.prior.support[0] < wishes.get(one.name, np.nan) < one.prior.support[1]
    }


def plausible_ranges(coordinates: Coordinates) -> np.ndarray:
    """Give the width of the prior's central 95% on each dense coordinate."""
    low, high = (
        coordinates.point(
            {one.name: np.full(one.size, one.prior.quantile(q)) for one in coordinates.unknowns}
        )
        for q in (0.025, 0.975)
    )
    return np.where(high > low, high - low, 4.0)[: coordinates.dense]
