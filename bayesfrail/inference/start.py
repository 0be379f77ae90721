"""Where a search for the mode starts, and how far each coordinate may plausibly move."""

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.unknowns import Free


def starting_values(design: Design, parametrisation: Parametrisation) -> Free:
    """Start at the priors' medians, or where a parameter asks to for the data's death rate."""
    rate = design.data.crude_rate(design.spec.origin)
    totals = design.data.cause_totals() if design.spec.hazard.causes else {}
    deaths = np.array([totals.get(label, (0.5,))[0] for label in design.spec.hazard.causes] or [1])
    each = zip(parametrisation.each_cause(parametrisation.medians()), deaths, strict=True)
    return parametrisation.of_all_causes(
        [_at_rate(*cause, rate * count / deaths.sum()) for cause, count in each]
    )


def _at_rate(parametrisation: Parametrisation, free: Free, rate: float) -> Free:
    wishes = {
        unknown.name: unknown.parameter.start(rate)
        for unknown in parametrisation.unknowns
        if unknown.role == "central" and unknown.parameter and unknown.parameter.start
    }
    if intercept := parametrisation.find(LEVEL, "intercept"):
        at_zero = parametrisation.central_level(NUMPY, {**free, intercept.name: np.zeros(1)})
        wishes[intercept.name] = np.log(rate) - at_zero[0]
    return _granted(parametrisation, free, wishes)


def other_selection(parametrisation: Parametrisation, free: Free, strong: bool) -> Free:
    """Move to much frailty and fast ageing, or to little and slow, at a like death rate.

    Under strong inverse Gaussian selection the population shows half the individual slope.
    """
    each = parametrisation.each_cause(free)
    return parametrisation.of_all_causes([_selected(*cause, strong) for cause in each])


def _selected(parametrisation: Parametrisation, free: Free, strong: bool) -> Free:
    v, factor = (5.0, 2.0) if strong else (0.1, 0.5)
    wishes = {}
    if variance := parametrisation.find(VARIANCE, "central", "intercept"):
        wishes[variance.name] = v if variance.role == "central" else np.log(v)
    if slope := parametrisation.find(SLOPE, "central", "intercept"):
        wishes[slope.name] = factor * free[slope.name][0]
    if level := parametrisation.find(LEVEL, "central"):
        wishes[level.name] = free[level.name][0] + 2 * np.log(factor)
    return _granted(parametrisation, free, wishes)


def _granted(parametrisation: Parametrisation, free: Free, wishes: dict[str, float]) -> Free:
    """Take each wished value that its prior allows."""
    return dict(free) | {
        unknown.name: np.full(1, wishes[unknown.name])
        for unknown in parametrisation.unknowns
        if unknown.prior.support[0] < wishes.get(unknown.name, np.nan) < unknown.prior.support[1]
    }


def plausible_ranges(coordinates: Coordinates) -> np.ndarray:
    """Give the width of the prior's central 95% on each dense coordinate."""
    low, high = (
        coordinates.point(
            {unknown.name: unknown.at_quantile(q) for unknown in coordinates.unknowns}
        )
        for q in (0.025, 0.975)
    )
    return np.where(high > low, high - low, 4.0)[: coordinates.dense]
