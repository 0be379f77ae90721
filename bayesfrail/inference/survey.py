"""Design-based uncertainty for survey weights, by the sandwich formula."""

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.likelihood.exact import grouped_log_likelihood
from bayesfrail.likelihood.paths import Path
from bayesfrail.numerics.optimise import differences, matrix_power
from bayesfrail.structure.design import Design

MOST_PARAMETERS = 3_000


def score_variance(
    design: Design,
    coordinates: Coordinates,
    point: np.ndarray,
    directions: np.ndarray,
    step: float = 1e-3,
) -> np.ndarray:
    """Give the design-based covariance of the log-likelihood's slopes along these columns.

    It is Σ_strata n/(n − 1)·Σ_units (s − s̄)(s − s̄)', for the n units' scores s in each stratum.
    """
    survey = design.data.survey
    assert survey is not None
    scores = []
    for direction in directions.T:
        points = point + np.outer([-step, step], direction)
        behind, ahead = grouped_log_likelihood(
            design, coordinates.coefficients(points), survey.unit
        )
        score = (ahead - behind) / (2 * step)
        n = np.bincount(survey.stratum)[survey.stratum]
        mean = np.bincount(survey.stratum, score)[survey.stratum] / n
        scores.append((score - mean) * np.sqrt(n / (n - 1)))
    return np.array(scores) @ np.array(scores).T


def correct_draws(
    design: Design, coordinates: Coordinates, path: Path, points: np.ndarray
) -> np.ndarray:
    """Stretch draws of the weighted posterior about their mean, to the design-based covariance.

    With P the posterior's curvature, P₀ the prior's share of it and J the `score_variance`, the
    covariance goes from P⁻¹ to P⁻¹(J + P₀)P⁻¹.
    """
    if design.data.survey is None:
        return points
    if coordinates.size > MOST_PARAMETERS:
        raise DataError(
            f"The model has {coordinates.size:,} parameters; with survey weights the limit is "
            f"{MOST_PARAMETERS:,}. Use fewer groups."
        )
    mode = np.zeros(coordinates.size)
    unit = np.eye(coordinates.size)
    curvature = differences(coordinates.kernel(path.parts, priors=True), mode, unit)
    whiten = matrix_power(curvature, -0.5, floor=0.05)
    prior = matrix_power(differences(coordinates.kernel([], priors=True), mode, unit), 1, floor=0)
    effects = score_variance(design, coordinates, mode, whiten) + whiten @ prior @ whiten
    # A group may lie inside one sampling unit, whose score then says nothing of its variance.
    grouped = any(pool.groups for pool in coordinates.parametrisation.pools)
    stretch = matrix_power(effects, 0.5, floor=1 if grouped else 0)
    mean = points.mean(axis=(0, 1))
    return mean + (points - mean) @ (whiten @ stretch @ np.linalg.inv(whiten)).T
