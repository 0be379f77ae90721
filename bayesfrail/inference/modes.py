"""Look for a second mode of the posterior, which chains that start at the first may never visit."""

from collections.abc import Callable, Iterator

import numpy as np

from bayesfrail.errors import DataError, Diagnostic, SamplingWarning
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.start import alternative_start, plausible_ranges
from bayesfrail.likelihood.approximations import LikelihoodApproximation
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.optimise import maximise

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
    kernel = coordinates.kernel(approximation().parts, priors=True)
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
