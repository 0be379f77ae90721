"""Starting values for a search for the mode, and the plausible range of each coordinate."""

from functools import reduce
from operator import or_

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.likelihood.observations import total_by_transition
from bayesfrail.model.design import Design
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.parametrisation import Block, Parametrisation
from bayesfrail.numerics.namespace import NUMPY


def starting_values(design: Design, parametrisation: Parametrisation) -> Free:
    """Return the priors' medians, with levels that match the crude death rates."""
    rate = design.data.crude_rate(design.spec.origin)
    deaths = total_by_transition(design.data, design.spec.hazard)
    free = parametrisation.medians()
    for block, count in zip(parametrisation.blocks, deaths, strict=True):
        free |= block.scope(_at_rate(block, block.view(free), rate * count / deaths.sum()))
    return free


def _at_rate(block: Block, free: Free, rate: float) -> Free:
    """Set one transition's starting values from its crude death rate."""
    proposed = {
        free_parameter.name: free_parameter.parameter.start(rate)
        for free_parameter in block.free_parameters
        if free_parameter.role == "central"
        and free_parameter.parameter
        and free_parameter.parameter.start
    }
    if intercept := block.find(LEVEL, "intercept"):
        at_zero = block.central_level(NUMPY, {**free, intercept.name: np.zeros(1)})
        proposed[intercept.name] = np.log(rate) - at_zero[0]
    return _apply_initial_values(block, free, proposed)


def alternative_start(parametrisation: Parametrisation, free: Free, strong: bool) -> Free:
    """Return a start with strong frailty and fast ageing, or weak and slow, at a like rate.

    Under strong inverse Gaussian selection the population shows half the individual slope.
    """
    by_block = (x.scope(_selected(x, x.view(free), strong)) for x in parametrisation.blocks)
    return reduce(or_, by_block)


def _selected(block: Block, free: Free, strong: bool) -> Free:
    v, factor = (5.0, 2.0) if strong else (0.1, 0.5)
    proposed = {}
    if variance := block.find(VARIANCE, "central", "intercept"):
        proposed[variance.name] = v if variance.role == "central" else np.log(v)
    if slope := block.find(SLOPE, "central", "intercept"):
        proposed[slope.name] = factor * free[slope.name][0]
    if level := block.find(LEVEL, "central"):
        proposed[level.name] = free[level.name][0] + 2 * np.log(factor)
    return _apply_initial_values(block, free, proposed)


def _apply_initial_values(block: Block, free: Free, proposed: dict[str, float]) -> Free:
    """Use each proposed starting value that lies in its prior's support."""
    return dict(free) | {
        parameter.name: np.full(1, proposed[parameter.name])
        for parameter in block.free_parameters
        if parameter.prior.support[0]
        < proposed.get(parameter.name, np.nan)
        < parameter.prior.support[1]
    }


def plausible_ranges(coordinates: Coordinates) -> np.ndarray:
    """Return the width of the prior's central 95% on each dense coordinate."""
    low, high = (
        coordinates.point(
            {parameter.name: parameter.at_quantile(q) for parameter in coordinates.free_parameters}
        )
        for q in (0.025, 0.975)
    )
    return np.where(high > low, high - low, 4.0)[: coordinates.dense]
