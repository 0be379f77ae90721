"""Penalised curves over age, for the plain columns and the groups of the shape's formula.

With R the R factor of the plain columns, R·f are the curves of uncorrelated columns of unit
variance. Each is its term's basis times standard normal weights z, times that term's scale. A
group's curve is the same without R::

    f = R⁻¹·(scale·basis·z)        f of a group = basis·(scale·z)
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import ClassVar, Self

import numpy as np
from scipy import linalg

from bayesfrail.data.table import Label
from bayesfrail.errors import DataError, require
from bayesfrail.formulas.columns import Column, Encoder, encoded_columns_of
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.parser import Special
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.priors import Prior
from bayesfrail.model.effects.base import Coefficients, Inputs, Reported, Scaling, SpecialTerm
from bayesfrail.model.effects.fixed import Fixed
from bayesfrail.model.effects.grouped import group_dimension, grouped_name, new_effect
from bayesfrail.model.free_parameters import (
    STANDARD,
    Free,
    FreeParameter,
    PriorBook,
    RandomEffectBlock,
)
from bayesfrail.model.smoothing import Basis, Held, group_basis, validate_basis
from bayesfrail.numerics.linear_algebra import inverse
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace

MOST_CURVES = 40
SCALE = Prior("Exponential", lam=15)
ONLY_IN_SHAPE = (
    "Beside plain terms, shape= takes only (1 | area), spatial(area) and walk(period). For a curve "
    "for each sex in each area, add (1 | area:sex). Any other term goes in level=."
)
PENALISED = (
    "shape=, whose curves are shrunk by an estimated scale. Use fit(), or an unpenalised curve "
    "with baseline=bf.Spline(knots)."
)


def by_term(columns: Sequence[Column]) -> list[list[int]]:
    """Return the positions of the columns of each term, which read the same encoded columns."""
    runs = groupby(range(len(columns)), lambda j: encoded_columns_of([columns[j]]))
    return [list(positions) for _, positions in runs]


@dataclass(frozen=True)
class Curves(Fixed):
    """A curve for each plain column. Its coefficients are a list of vectors over the knots.

    Attributes
    ----------
    bases
        Of each term.
    """

    bases: tuple[Basis, ...]

    @property
    def labels(self) -> list[str]:
        """None: no prior can be set on one value of a curve."""
        return []

    @property
    def random_block(self) -> RandomEffectBlock:
        vectors = tuple(f"{self.name}_z_{j}" for j in range(len(self.bases)))
        return RandomEffectBlock(vectors, f"{self.name}_sd_scaled")

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return each term's scale, and the weights of its curves."""
        scale = priors.free_parameter(
            f"{self.name}_sd",
            "typical distance of each term's curve from the law, in log hazard",
            name=self.random_block.scale,
            default=SCALE,
            lowest=0,
            size=len(self.bases),
        )
        terms = zip(self.random_block.vectors, by_term(self.columns), self.bases, strict=True)
        return [
            scale,
            *(FreeParameter(name, STANDARD, len(js) * len(b[0])) for name, js, b in terms),
        ]

    def objection_to_maximum(self) -> str:
        return PENALISED

    def _maps(self, scaling: Scaling) -> list[np.ndarray]:
        """Return the matrix from each term's weights to the curves, by column, knot and weight."""
        whitening = inverse(scaling.r_factors[self.name])
        return [
            np.kron(whitening[:, positions], basis).reshape(len(whitening), len(basis), -1)
            for positions, basis in zip(by_term(self.columns), self.bases, strict=True)
        ]

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Return f."""
        weights = [
            loadings[vector] * free[vector]
            for vector, loadings in zip(
                self.random_block.vectors, self.random_block.loadings(xp, free), strict=True
            )
        ]
        terms = list(zip(self._maps(scaling), weights, strict=True))
        return [
            sum(xp.matvec(matrix[j], weight) for matrix, weight in terms if matrix[j].any())
            for j in range(len(self.columns))
        ]

    def recast(self, free: Free, done: Coefficients, old: Scaling, new: Scaling) -> Free:
        """Solve for the weights that give the same curves, which may need `spanning` bases."""
        maps = [matrix.reshape(-1, matrix.shape[-1]) for matrix in self._maps(new)]
        curves = np.hstack(done[self.name]).T
        weights = np.linalg.lstsq(np.hstack(maps), curves)[0]
        parts = np.split(weights.T, np.cumsum([matrix.shape[1] for matrix in maps])[:-1], axis=1)
        scales = free[self.random_block.scale]
        return {
            name: parts[j] / scales[:, j, None] for j, name in enumerate(self.random_block.vectors)
        }

    def spanning(self) -> "Curves":
        """Return it with bases that give any curve through the knots.

        A term's basis leaves out the line or the constant that the slope and the level hold. But
        centring a covariate at another mean moves a part of its curve into the common one.
        """

        def completed(basis: Basis) -> Basis:
            columns = np.hstack([basis, linalg.null_space(np.transpose(basis))])
            return tuple(map(tuple, columns.tolist()))

        return replace(self, bases=tuple(map(completed, self.bases)))

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Return each term's scale, and each column's curve."""
        elements = self.parameter.elements
        assert elements is not None
        names = [column.name for column in self.columns]
        terms = [
            names[first] if not others else f"{names[first]}, …"
            for first, *others in by_term(self.columns)
        ]
        coords: dict[str, list] = {
            elements.dimension: list(elements.labels),
            f"{self.name}_term": names,
        }
        return {
            f"{self.name}_sd": Reported(
                free[self.random_block.scale], {f"{self.name}_curve": terms}
            ),
            self.name: Reported(coefficients, coords, by_group=True),
        }

    def read(self, reported: np.ndarray) -> Array:
        """Return a list over the columns."""
        return list(np.moveaxis(reported, -1, 0))

    def on_rows(self, xp: Namespace, coefficients: Array, inputs: Inputs) -> Array:
        """Return a list over the knots, of X·f."""
        values = []
        for knot in np.arange(len(self.bases[0]))[:, None]:
            total, *others = (xp.take(curve, knot) for curve in coefficients)
            for j, value in enumerate(others, 1):
                total = total + value * inputs[f"{self.name}_design"][:, j]
            values.append(total)
        return values


@dataclass(frozen=True)
class GroupedCurves(SpecialTerm):
    """A partially pooled curve for each group, as ``(1 | area)`` in the shape's formula.

    Its coefficients are a list, with a vector over the groups for each column of the basis.
    """

    factor: Factor
    basis: Basis

    kind = "grouped curves"
    keywords = ()  # the bar asks for it, in the shape's formula
    of_shape = True
    components: ClassVar[int] = 8  # of the basis, at most

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, encoder: Encoder) -> Self:
        """Make it from ``(1 | by)``, with no basis yet: that depends on the other formulas."""
        if term.terms != ((),):
            raise DataError(ONLY_IN_SHAPE)
        factor = encoder.factor(term.by, grouping=True)
        return cls(grouped_name(parameter, factor), parameter, factor, ())

    def with_basis(self, knots: Sequence[float], span: Span, held: Callable[[set], Held]) -> Self:
        return replace(self, basis=group_basis(knots, span, held({self.factor}), self.components))

    def validate(self) -> None:
        require(self.factor.grouping, f"{self.factor.name!r} does not define groups")
        validate_basis(self.basis, self.parameter)

    def objection_to_maximum(self) -> str:
        return PENALISED

    @property
    def _width(self) -> int:
        return len(self.basis[0])

    @property
    def random_block(self) -> RandomEffectBlock:
        return RandomEffectBlock(
            (f"{self.name}_z",), f"{self.name}_sd", groups=self.factor, width=self._width
        )

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return the scale, and the weights of one group after another."""
        meaning = "typical distance of a group's curve from the common one, in log hazard"
        size = len(self.factor.levels or ()) * self._width
        return [
            priors.free_parameter(self.random_block.scale, meaning, default=SCALE, lowest=0),
            FreeParameter(self.random_block.vectors[0], STANDARD, size),
        ]

    def _weights(self, xp: Namespace, free: Free) -> Array:
        """Return scale·z, for one group after another."""
        ((vector, loading),) = self.random_block.loadings(xp, free)[0].items()
        return loading * free[vector]

    def _of_new_group(self, label: str, free: Free) -> np.ndarray:
        return new_effect(self.random_block.loadings(NUMPY, free)[0], label, free)

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Return each component's weights."""
        weights = self._weights(xp, free)
        firsts = np.arange(len(self.factor.levels or ())) * self._width
        if isinstance(weights, np.ndarray):  # as views, since there may be a great many
            return [weights[..., j :: self._width] for j in range(self._width)]
        return [xp.take(weights, firsts + j) for j in range(self._width)]

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Return the scale, and each group's weights."""
        coords: dict[str, list] = {
            group_dimension(self.factor): list(self.factor.levels or ()),
            f"{self.name}_component": list(range(1, self._width + 1)),
        }
        return {
            self.random_block.scale: Reported(free[self.random_block.scale], {}),
            self.name: Reported(coefficients, coords, by_group=True),
        }

    def read(self, reported: np.ndarray) -> Array:
        """Return a list over the columns of the basis."""
        return list(np.moveaxis(reported, -1, 0))

    @property
    def encoded_columns(self) -> set[int]:
        return {self.factor.encoded_column}

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return each row's group."""
        return {f"{self.name}_index": values[:, self.factor.encoded_column].astype(np.intp)}

    def on_rows(self, xp: Namespace, coefficients: Array, inputs: Inputs) -> Array:
        """Return a list over the knots, of the curve of each row's group."""
        index = inputs[f"{self.name}_index"]
        weights = [xp.take(column, index) for column in coefficients]
        if xp is NUMPY:
            return list(np.tensordot(self.basis, weights, 1))
        positions, weights = xp.flatten(weights)
        curves = xp.combine(np.array(self.basis), weights)
        return [xp.take(curves, positions * len(self.basis) + j) for j in range(len(self.basis))]

    def with_new_levels(
        self, factor: Factor, labels: list[Label], coefficients: Array, free: Free, scaling: Scaling
    ) -> Array:
        """Draw the curves of new groups."""
        if factor != self.factor:
            return coefficients
        return [
            np.hstack([known, *(self._of_new_group(f"{label} {j}", free) for label in labels)])
            for j, known in enumerate(coefficients)
        ]
