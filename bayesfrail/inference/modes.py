"""Starting values for a search for the mode, and the search for a second mode."""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import or_

import numpy as np

from bayesfrail.errors import DataError, Diagnostic, SamplingWarning
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.likelihood.approximations import LikelihoodApproximation
from bayesfrail.likelihood.observations import total_by_transition
from bayesfrail.model.design import Design
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.parametrisation import Block, Parametrisation
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.optimise import maximise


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


# A second mode, which chains that start at the first may never visit

_MATTERS = 0.01  # the share of the posterior from which a mode can move a 95% interval


def second_mode_problems(
    parametrisation: Parametrisation,
    approximation: Callable[[], LikelihoodApproximation],
    free: Free,
) -> Iterator[Diagnostic]:
    """Warn where two modes both matter, or where the draws are at the one that does not.

    ``free`` holds the draws, by chain and draw. Group effects stay at their posterior medians.
    ``approximation`` is called only if there may be a second mode, and must hold far from the draws
    too.
    """
    frailty = parametrisation.spec.hazard.frailty
    variance = parametrisation.find(VARIANCE, "central", "intercept")
    if variance is None or frailty is None or frailty.one_mode:
        return
    key = variance.name
    logged = variance.role == "intercept"
    typical = {name: np.median(value, axis=(0, 1)) for name, value in free.items()}
    pooled = [name for block in parametrisation.random_blocks for name in block.names]
    coordinates = Coordinates(parametrisation, {name: typical[name] for name in pooled})
    kernel = coordinates.kernel(approximation(), priors=True)
    ranges = plausible_ranges(coordinates)
    weak = typical[key][0] < (np.log(1.5) if logged else 1.5)
    starts = (typical, alternative_start(parametrisation, typical, strong=weak))
    try:
        peaks = [maximise(kernel, coordinates.point(start), ranges, 0.02) for start in starts]
    except (DataError, np.linalg.LinAlgError):  # the other start lies outside the model's domain
        return
    low, high = sorted(peaks, key=lambda peak: peak.point[coordinates.index[key][0]])
    distance = np.linalg.norm(np.linalg.solve(high.basis, high.point - low.point))
    if not (low.converged and high.converged) or distance < 1:
        return
    # Laplace's approximation to the mass of each.
    log_low, log_high = (peak.value + np.linalg.slogdet(peak.basis)[1] for peak in (low, high))
    share = np.exp(log_high - np.logaddexp(log_low, log_high))
    values = [coordinates.values(peak.point)[key][0] for peak in (low, high)]
    variances = np.exp(values) if logged else values
    border = coordinates.values((low.point + high.point) / 2)[key][0]
    drawn = np.mean(free[key] > border)
    if min(share, 1 - share) > _MATTERS or abs(drawn - share) > 0.5:
        yield Diagnostic(
            "second_mode",
            f"The posterior has two modes, at frailty variances of about {variances[0]:.2g} and "
            f"{variances[1]:.2g}. The second holds about {share:.0%} of the posterior, and "
            f"{drawn:.0%} of the draws. They fit alike, but imply different rates of ageing. "
            "Choose one with a prior on the variance, or report both.",
            SamplingWarning,
        )
