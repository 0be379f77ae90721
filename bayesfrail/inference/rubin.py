"""Combine the posteriors of imputed copies of the data, so that they follow Rubin's rules.

With m copies, W the mean variance within a copy and B the variance between their means, Rubin's
total variance is W + (1 + 1/m)·B. All the draws together have only W + (1 − 1/m)·B. So each copy's
draws are moved away from the overall mean, until its own mean is √((m + 1)/(m − 1)) times as far.
That is done in unconstrained coordinates, so no draw leaves its bounds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.parametrisation import Parametrisation, element_names
from bayesfrail.structure.unknowns import Free


class Missing(NamedTuple):
    """What the imputations leave unknown, for the parameter where that is most."""

    label: str
    share: float  # of its total variance
    degrees_of_freedom: float  # of Rubin's t distribution


def combine_copies(
    parametrisation: Parametrisation, copies: Sequence[Free]
) -> dict[str, np.ndarray]:
    """Give all copies' free parameters, with the copy on a new first axis and the draws next."""
    coordinates = Coordinates(parametrisation)
    m = len(copies)
    points = np.array([coordinates.points(free) for free in copies])
    means = points.mean(axis=1, keepdims=True)
    stretch = np.sqrt((m + 1) / (m - 1))
    return coordinates.values(points + (stretch - 1) * (means - means.mean(axis=0)))


def most_missing(parametrisation: Parametrisation, copies: Sequence[Free]) -> Missing:
    """Find the parameter whose variance owes most to the imputations, among all but groups' own."""
    shown = {
        name: variable for name, variable in parametrisation.layout.items() if not variable.by_group
    }
    labels = [
        x for name, variable in shown.items() for x in element_names(name, variable.coords.values())
    ]
    reports = [parametrisation.reported(NUMPY, free) for free in copies]
    draws = np.array([np.hstack([report[name].value for name in shown]) for report in reports])
    m = len(copies)
    between = (1 + 1 / m) * draws.mean(axis=1).var(axis=0, ddof=1)
    shares = between / (between + draws.var(axis=1, ddof=1).mean(axis=0))
    worst = int(np.nanargmax(shares))
    return Missing(labels[worst], shares[worst], (m - 1) / max(shares[worst], 1e-9) ** 2)
