"""Combine the posteriors of imputed copies of the data, so that they follow Rubin's rules.

With m copies, W the mean variance within a copy and B the variance between their means, Rubin's
total variance is W + (1 + 1/m)·B. All the draws together have only W + (1 − 1/m)·B. So each copy's
draws are moved away from the overall mean, until its own mean is √((m + 1)/(m − 1)) times as far.
That is done in unconstrained coordinates, so no draw leaves its bounds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.parametrisation import Parametrisation, element_names
from bayesfrail.numerics.namespace import NUMPY


class MissingInformation(NamedTuple):
    """The fraction of missing information, for the parameter in which it is largest."""

    label: str
    share: float  # of its total variance
    degrees_of_freedom: float  # of Rubin's t distribution


def combine_copies(
    parametrisation: Parametrisation, copies: Sequence[Free]
) -> dict[str, np.ndarray]:
    """Return all copies' free parameters, with the copy on a new first axis and the draws next."""
    coordinates = Coordinates(parametrisation)
    points = np.array([coordinates.points(free) for free in copies])
    return coordinates.values(_stretched(points))


def spread_apart(draws: np.ndarray, m: int) -> np.ndarray:
    """Apply that correction to any variable, as (chain, draw), with m copies' chains in turn.

    Its bounds are not known, so it is kept positive, or between 0 and 1, if all its draws are.
    """
    if draws.dtype.kind != "f" or not np.isfinite(draws).all():
        return draws
    values = draws.reshape(m, -1, *draws.shape[2:])
    if draws.min() <= 0:
        values = _stretched(values)
    elif draws.max() < 1:
        values = special.expit(_stretched(special.logit(values)))
    else:
        values = np.exp(_stretched(np.log(values)))
    return values.reshape(draws.shape)


def _stretched(points: np.ndarray) -> np.ndarray:
    """Move the copies, on the first axis, apart. Their draws are on the second."""
    m = len(points)
    means = points.mean(axis=1, keepdims=True)
    return points + (np.sqrt((m + 1) / (m - 1)) - 1) * (means - means.mean(axis=0))


def most_missing(parametrisation: Parametrisation, copies: Sequence[Free]) -> MissingInformation:
    """Find the largest fraction of missing information, leaving out the groups' own effects."""
    shown = {
        name: variable for name, variable in parametrisation.layout.items() if not variable.by_group
    }
    labels = [
        x for name, variable in shown.items() for x in element_names(name, variable.coords.values())
    ]
    reports = [parametrisation.reported(NUMPY, free) for free in copies]
    draws = np.array([np.hstack([report[name].flat() for name in shown]) for report in reports])
    m = len(copies)
    between = (1 + 1 / m) * draws.mean(axis=1).var(axis=0, ddof=1)
    shares = between / (between + draws.var(axis=1, ddof=1).mean(axis=0))
    worst = int(np.nanargmax(shares))
    return MissingInformation(labels[worst], shares[worst], (m - 1) / max(shares[worst], 1e-9) ** 2)
