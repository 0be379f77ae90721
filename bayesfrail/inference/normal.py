"""A normal curve around a maximum, in the free parameters, where the likelihood is nearest one."""

from typing import NamedTuple

import numpy as np

from bayesfrail.inference.estimates import Estimates
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.parametrisation import Parametrisation


class NormalCurve(NamedTuple):
    """The mean and covariance of the free parameters, laid end to end."""

    mean: np.ndarray
    covariance: np.ndarray


def unpack(parametrisation: Parametrisation, points: np.ndarray) -> dict[str, np.ndarray]:
    """Give the free parameters that are laid end to end on the last axis."""
    ends = np.cumsum([unknown.size for unknown in parametrisation.unknowns])
    names = [unknown.name for unknown in parametrisation.unknowns]
    return dict(zip(names, np.split(points, ends[:-1], axis=-1), strict=True))


def normal_curve(estimates: Estimates) -> NormalCurve:
    """Give that of a model whose reported parameters are its formulas' coefficients alone."""
    parametrisation = estimates.parametrisation
    mean = np.concatenate(
        [estimates.maximum.free[unknown.name] for unknown in parametrisation.unknowns]
    )

    def reported(points: np.ndarray) -> np.ndarray:
        coefficients = parametrisation.coefficients(NUMPY, unpack(parametrisation, points))
        return np.hstack([coefficients[effect.name] for effect in parametrisation.spec.fixed])

    steps = 1e-6 * np.eye(len(mean))
    back = np.linalg.inv((reported(mean + steps) - reported(mean - steps)).T / 2e-6)
    return NormalCurve(mean, back @ estimates.covariance.to_numpy() @ back.T)
