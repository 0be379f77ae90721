"""The rough fit around which the likelihood is expanded, and the resolution of the expansion."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfrail.formulas.columns import matrix
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.likelihood.compression import Grid
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
from bayesfrail.numerics.optimise import matrix_power

_BARRIER = 12.0  # typical distances from the anchor


class Resolution(NamedTuple):
    """How closely an expansion follows the likelihood.

    Attributes
    ----------
    spread
        The draws over which it must hold are so many times as wide as the posterior.
    residual
        The error that the basis functions may leave in a typical draw, if the rows' errors add up.
    functions
        How many basis functions each power of s keeps, from the second power up.
    entries
        The most coefficients of the third power, and of the fourth. Each keeps at least the
        anchor's.
    allowance
        By how much the variance of a row's s may exceed that of typical rows.
    """

    spread: float
    residual: float
    functions: tuple[int, ...]
    entries: int
    allowance: float
    grid: Grid = Grid(16, 6)


@dataclass(frozen=True)
class Anchor:
    """Coefficients at a mode, and the scale on which those of the level's columns vary around it.

    With β the level's coefficients but for the intercept, β = β at the anchor + root·δ, and δ has
    uncorrelated elements of unit variance.
    """

    spec: Spec
    centre: Coefficients
    root: np.ndarray

    @classmethod
    def of(cls, spec: Spec, centre: Coefficients, draws: Coefficients) -> "Anchor":
        """Return the anchor at the draw ``centre``, scaled by the covariance of many ``draws``."""
        apart = (draws[LEVEL.name] - centre[LEVEL.name])[:, 1:]
        scale = np.sqrt(np.mean(apart**2, axis=0))
        correlation = (apart / scale).T @ (apart / scale) / len(apart)
        # The symmetric root leaves each element of δ as close to one covariate as can be.
        root = scale[:, None] * matrix_power(correlation, 0.5, floor=1e-14)
        return cls(spec, centre, root)

    @property
    def width(self) -> int:
        """The number of elements of δ."""
        return len(self.root)

    def distance(self, xp: Namespace, coefficients: Coefficients) -> Array:
        """Return δ."""
        apart = coefficients[LEVEL.name] - self.centre[LEVEL.name][0]
        return xp.matvec(np.pad(np.linalg.inv(self.root), ((0, 0), (1, 0))), apart)

    def design(self, values: np.ndarray) -> np.ndarray:
        """Return the level's plain columns for these rows of encoded columns."""
        return matrix(self.spec.fixed[0].columns, values)

    def shifts(self, design: np.ndarray, means: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Return z, with a column for each row of the design, from the means of each group."""
        centres = means.T[1:] if len(means) == 1 else means.T[1:].take(group, axis=1)
        return self.root.T @ (design.T[1:] - centres)

    def levels(self, design: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return η for each row."""
        plain = self.centre[LEVEL.name] @ design.T
        return (plain + added_level(NUMPY, self.spec, self.centre, values))[0]


def barrier(xp: Namespace, distances: Array, count: int) -> Array:
    """Return a penalty that is negligible within the posterior, and steep far outside it.

    Far from the anchor an expansion may rise without bound. Each of the ``count`` distances is
    about 1 in a typical draw.
    """
    return (xp.sum(distances * distances) / (_BARRIER**2 * count)) ** 8


def added_level(xp: Namespace, spec: Spec, coefficients: Coefficients, values: np.ndarray) -> Array:
    """Return what the level's special terms add to it, such as each row's group effects."""
    effects = spec.predictors[0].special_terms
    return sum(e.on_rows(xp, coefficients[e.name], e.inputs(values)) for e in effects)


def columns_beside_level(spec: Spec, *, looked_up: bool = False) -> list[int]:
    """Return the encoded columns that act other than through the level's fixed effects.

    Leave out those that only known rates read, if the rates were ``looked_up`` already.
    """
    level, *others = spec.predictors
    encoded_columns = {
        column for effect in level.special_terms for column in effect.encoded_columns
    }
    encoded_columns |= {column for predictor in others for column in predictor.encoded_columns}
    derived = (x for x in spec.derived if not (looked_up and x.precomputed))
    return sorted(encoded_columns.union(*(x.encoded_columns for x in derived)))
