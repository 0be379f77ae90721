"""Design-based uncertainty for survey weights, by the sandwich formula."""

import numpy as np

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.likelihood.approximations import LikelihoodApproximation
from bayesfrail.likelihood.exact import grouped_log_likelihood
from bayesfrail.model.design import Design
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.optimise import differences, matrix_power

MOST_PARAMETERS = 3_000
_FEWEST_UNITS = 20
_WIDE = 0.05  # standard errors, over which a unit's curvature is measured
_INSIDE = 1e-6  # a step below this is for a point just inside a bound, where no wide one fits


def score_variance(
    design: Design,
    coordinates: Coordinates,
    point: np.ndarray,
    directions: np.ndarray,
    step: float = 1e-3,
) -> np.ndarray:
    """Return the design-based covariance of the log-likelihood's slopes along these columns.

    It is Σ_strata n/(n − 1)·Σ_units (s − s̄)(s − s̄)', for the n units' scores s in each stratum.
    Where few units inform an estimate, it follows them and their scores hide its error. Along such
    a direction the variance is kept at no less than that of independent people with such weights.
    """
    survey = design.data.survey
    assert survey is not None

    def by_unit(moves: np.ndarray) -> np.ndarray:
        return grouped_log_likelihood(design, coordinates.coefficients(point + moves), survey.unit)

    sides = (by_unit(np.outer([-step, step], direction)) for direction in directions.T)
    scores = survey.deviations(np.array([(ahead - behind) / (2 * step) for behind, ahead in sides]))
    assert isinstance(design.data, Lifetimes)
    unequal = np.average(design.data.weight, weights=design.data.shares)  # Kish's design effect
    values, vectors = np.linalg.eigh(scores @ scores.T)
    for j in np.flatnonzero(values < 1) if step > _INSIDE else ():
        behind, here, ahead = by_unit(np.outer([-_WIDE, 0, _WIDE], directions @ vectors[:, j]))
        curvatures = (2 * here - behind - ahead) / _WIDE**2
        units = np.abs(curvatures).sum() ** 2 / (np.sum(curvatures**2) + 1e-300)
        if units < min(_FEWEST_UNITS, len(here) / 3):
            values[j] = max(values[j], unequal * curvatures.sum())
    return vectors * values @ vectors.T


def check_correctable(design: Design, parametrisation: Parametrisation) -> None:
    """Refuse a survey's model that has too many parameters for `correct_draws`."""
    size = sum(parameter.size for parameter in parametrisation.free_parameters)
    if design.data.survey is not None and size > MOST_PARAMETERS:
        raise DataError(
            f"The model has {size:,} parameters; with survey weights the limit is "
            f"{MOST_PARAMETERS:,}. Use fewer groups."
        )


def correct_draws(
    design: Design,
    coordinates: Coordinates,
    approximation: LikelihoodApproximation,
    points: np.ndarray,
) -> np.ndarray:
    """Stretch draws of the weighted posterior about their mean, to the design-based covariance.

    With P the posterior's curvature, P₀ the prior's share of it and J the `score_variance`, the
    covariance goes from P⁻¹ to P⁻¹(J + P₀)P⁻¹.
    """
    if design.data.survey is None:
        return points
    check_correctable(design, coordinates.parametrisation)
    mode = np.zeros(coordinates.size)
    unit = np.eye(coordinates.size)
    curvature = differences(coordinates.kernel(approximation, priors=True), mode, unit)
    whiten = matrix_power(curvature, -0.5, floor=0.05)
    prior = matrix_power(differences(coordinates.kernel(None, priors=True), mode, unit), 1, floor=0)
    effects = score_variance(design, coordinates, mode, whiten) + whiten @ prior @ whiten
    # A group may lie inside one sampling unit, whose score then says nothing of its variance.
    grouped = any(block.groups for block in coordinates.parametrisation.random_blocks)
    stretch = matrix_power(effects, 0.5, floor=1 if grouped else 0)
    mean = points.mean(axis=(0, 1))
    return mean + (points - mean) @ (whiten @ stretch @ np.linalg.inv(whiten)).T
