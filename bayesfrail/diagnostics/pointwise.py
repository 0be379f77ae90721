"""The pointwise log-likelihood of each person, cluster or cell, in blocks of bounded size."""

from collections.abc import Iterator

import numpy as np

from bayesfrail.likelihood.exact import grouped_log_likelihood
from bayesfrail.likelihood.observations import Points
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import (
    Coefficients,
    count_draws,
    mean_of,
)
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.posterior import Posterior

_ELEMENTS = 2**21  # draws × rows at a time


def centre(posterior: Posterior) -> Coefficients:
    """Return one set of coefficients at the posterior's mean, as a single draw.

    The mean is that of the free parameters, in which the likelihood is closest to linear. Pooled
    effects are products of those, so they are averaged themselves.
    """
    assert posterior.parametrisation is not None
    means = {name: value.mean(axis=0, keepdims=True) for name, value in posterior.free.items()}
    coefficients = posterior.parametrisation.coefficients(NUMPY, means)
    for submodel in posterior.spec.submodels:
        draws = submodel.transition.view(posterior.coefficients)
        pooled = {
            effect.name: draws[effect.name] for effect in submodel.effects if effect.random_blocks
        }
        coefficients |= mean_of(submodel.scope(pooled))
    return coefficients


def at_one_draw(design: Design, points: Points, coefficients: Coefficients) -> np.ndarray:
    """Return the log-likelihood of one copy of every point."""
    return grouped_log_likelihood(design, coefficients, points.of_row + 1)[0, 1:] / points.weight


def pointwise(
    design: Design, points: Points, chosen: np.ndarray, coefficients: Coefficients
) -> Iterator[np.ndarray]:
    """Yield the log-likelihood of one copy of each chosen point, in blocks of draws by points.

    ``chosen`` is sorted. The terms are the likelihood's own, truncation included.
    """
    rows = np.flatnonzero(np.isin(points.of_row, chosen))
    rows = rows[np.argsort(points.of_row[rows], kind="stable")]
    step = max(_ELEMENTS // count_draws(coefficients), 1)
    for block in np.split(rows, np.searchsorted(points.of_row[rows], chosen[step::step])):
        present, number = np.unique(points.of_row[block], return_inverse=True)
        values = grouped_log_likelihood(design.extract(block), coefficients, number)
        yield values / points.weight[present]
