"""The marginal mode of the scales of processes that the data see only as a sum.

Such scales compete, and where there are many the joint mode is no guide to them. So the
log-posterior is replaced by a quadratic in all other parameters, which are then integrated out, as
in Laplace's method. With m and V the resulting mean and variance of a process's standard
innovations, the marginal density of log σ has the derivative::

    Σ m² − Σ (1 − V) + (that of its prior)

MacKay's (1992) iteration multiplies σ² by the ratio of the positive terms to the negative ones. A
Student innovation counts as a normal one of variance (ν + m² + V)/(ν + 1).
"""

import numpy as np
from scipy import linalg

from bayesfrail.hazards.priors import Prior
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.likelihood.approximations import LikelihoodApproximation
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.optimise import differences

_ITERATIONS = 5
_STEP = 1e-4


def towards_marginal_mode(
    parametrisation: Parametrisation, likelihood: LikelihoodApproximation, free: Free
) -> Free:
    """Return the walks' scales and the unbounded parameters, from one quadratic around ``free``."""
    blocks = parametrisation.random_blocks
    priors = {parameter.name: parameter.prior for parameter in parametrisation.free_parameters}
    held = {name: free[name] for name, prior in priors.items() if np.isfinite(prior.support).any()}
    coordinates = Coordinates(parametrisation, held)
    point = coordinates.point(free)
    kernel = coordinates.kernel(likelihood, priors=False)
    curvature = differences(kernel, point, _STEP * np.eye(len(point)), central=False) / _STEP
    curvature = (curvature + curvature.T) / 2

    # The priors are independent, so one difference gives all their curvatures.
    of_priors = coordinates.kernel(None, priors=True)
    precision = np.abs(differences(of_priors, point, np.ones((len(point), 1)))[:, 0])
    pull = of_priors.value_and_gradient(point)[1] + precision * point
    processes = {
        x.scale: (coordinates.index[x.vectors[0]], priors[x.vectors[0]]) for x in blocks if x.yearly
    }
    growth = dict.fromkeys(processes, 1.0)  # of each σ²
    for index, prior in processes.values():
        precision[index], pull[index] = 1 / _variance(prior, 1 + point[index] ** 2), 0

    if linalg.lapack.dpotrf(curvature + np.diag(precision / 10))[1]:  # as frailty can make it
        values, vectors = linalg.eigh(curvature, np.diag(precision))
        vectors *= precision[:, None]
        curvature = (vectors * np.abs(values)) @ vectors.T
    score = kernel.value_and_gradient(point)[1] + curvature @ point

    for iteration in range(_ITERATIONS + 1):
        factor, failed = linalg.lapack.dpotrf(curvature + np.diag(precision), lower=True)
        if failed and iteration:
            break
        mean = linalg.cho_solve((factor, True), score + pull, check_finite=False)
        if iteration == _ITERATIONS:
            break
        variance = np.sum(
            linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0] ** 2, axis=0
        )
        for scale, (index, prior) in processes.items():
            rise, fall = _prior_slopes(priors[scale], free[scale] * np.sqrt(growth[scale]))
            rise += precision[index] @ mean[index] ** 2
            fall += np.sum(1 - precision[index] * variance[index])
            squares = (mean[index] ** 2 + variance[index]) / growth[scale]
            growth[scale] *= float(np.clip(rise / max(fall, 1e-9), 0.1, 10))
            precision[index] = 1 / (growth[scale] * _variance(prior, squares))

    # Far from the mode, Newton's step may overshoot.
    ends = (point + (mean - point) / 2**halvings for halvings in range(8))
    moved = coordinates.values(
        max(
            ends,
            key=lambda x: np.nan_to_num(
                kernel.value(x) + pull @ x - precision @ x**2 / 2, nan=-np.inf
            ),
        )
    )
    for block in (block for block in blocks if block.yearly):
        moved[block.scale] = free[block.scale] * np.sqrt(growth[block.scale])
        moved[block.vectors[0]] = moved[block.vectors[0]] / np.sqrt(growth[block.scale])
    return moved


def _variance(prior: Prior, squares: np.ndarray) -> np.ndarray:
    """Return the variance of the normal that stands for an innovation of this mean square."""
    nu = prior.arguments.get("nu")
    return np.ones(len(squares)) if nu is None else (nu + squares) / (nu + 1)


def _prior_slopes(prior: Prior, scale: np.ndarray) -> tuple[float, float]:
    """Split the derivative of the log prior of log σ into its value near 0 and its fall since."""
    ends = np.log(np.r_[scale / 100, scale])[:, None] + [-_STEP, _STEP]
    near_zero, here = 1 + np.diff(prior.log_density(NUMPY, np.exp(ends)))[:, 0] / (2 * _STEP)
    return near_zero, near_zero - here
