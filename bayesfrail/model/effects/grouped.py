"""Effects that vary between groups and are partially pooled, as in ``(1 + x | region)``.

With z a standard normal vector for each column, L the Cholesky factor that the scales and
correlations make, and R the R factor of the columns, a group's effects are::

    u = R⁻¹·L·z − shift·w

So the priors hold for centred and scaled columns. Only the level has a shift: it moves them to the
central age, where the same group's effects w on the slope have added to it.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import ClassVar, Self, cast

import numpy as np

from bayesfrail.data.table import Label
from bayesfrail.errors import DataError, require
from bayesfrail.formulas.columns import Column, Encoder, encoded_columns_of, matrix
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.parser import Special
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.priors import Prior
from bayesfrail.model.effects.base import (
    Coefficients,
    Effect,
    Inputs,
    Reported,
    Scaling,
    SpecialTerm,
    on_level_and_slope,
    pair_name,
)
from bayesfrail.model.free_parameters import (
    STANDARD,
    Free,
    FreeParameter,
    Loadings,
    PriorBook,
    RandomEffectBlock,
    between_groups,
)
from bayesfrail.numerics.linear_algebra import inverse, upper
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace

MOST_GROUP_COLUMNS = 10
# Names that the dimension of a group term has never been allowed to take, in any model.
_RESERVED = {"chain", "draw", "cut", "level", "slope", "variance", "omega", "steps", "makeham"}


@dataclass(frozen=True)
class Grouped(SpecialTerm):
    """Effects of some columns that vary between the levels of a grouping factor.

    Its coefficients are a list, with a vector over the groups for each column.
    """

    factor: Factor
    columns: tuple[Column, ...]
    correlated: bool

    kind = "grouped"
    keywords: ClassVar[tuple[str, ...]] = ("|", "||")
    in_shape = "grouped curves"

    @property
    def stands_for(self) -> Factor | None:
        return None if self.columns[0].parts else self.factor

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, encoder: Encoder) -> Self:
        """Make it from ``(terms | by)``. With two bars its effects are uncorrelated."""
        factor = encoder.factor(term.by, grouping=True)
        columns = encoder.columns(term.terms, MOST_GROUP_COLUMNS)
        name = grouped_name(parameter, factor)
        return cls(name, parameter, factor, columns, term.keyword == "|" and len(columns) > 1)

    def validate(self) -> None:
        require(self.factor.grouping, f"{self.factor.name!r} does not define groups")
        require(1 <= len(self.columns) <= MOST_GROUP_COLUMNS, f"{self.name} has the wrong columns")

    def objection_to_repeat(self) -> str:
        return (
            f"groups by {self.factor.name!r} twice. Join the terms, as in "
            f"(1 + x | {self.factor.name}); write || for effects that are uncorrelated."
        )

    def objection_to_maximum(self) -> str:
        return (
            "(… | group) terms, whose effects have to be integrated out. Use fit(), or give each "
            "group a fixed effect with C(group)."
        )

    @property
    def dimension(self) -> str:
        """The name of the posterior's dimension over the groups."""
        return group_dimension(self.factor)

    @property
    def random_block(self) -> RandomEffectBlock:
        width = len(self.columns)
        vectors = tuple(f"{self.name}_z_{j}" for j in range(width))
        count = width - 1 if self.correlated else 0
        correlations = tuple(f"{self.name}_corr_{j}" for j in range(count))
        # The SD on the user's scale is reported under the name of the prior.
        return RandomEffectBlock(vectors, f"{self.name}_sd_scaled", correlations, self.factor)

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return the scales, the partial correlations and the standard normal vectors."""
        meaning = f"SD of {self.parameter.symbol} between groups"
        meaning += ", for centred and scaled covariates" if self.columns[-1].parts else ""
        scale = priors.free_parameter(
            f"{self.name}_sd",
            meaning,
            name=self.random_block.scale,
            default=Prior("HalfNormal", sigma=between_groups(self.parameter, priors.defaults)),
            lowest=0,
            size=len(self.columns),
        )
        groups = len(self.factor.levels or ())
        vectors = [FreeParameter(name, STANDARD, groups) for name in self.random_block.vectors]
        return [scale, *self._correlations(priors), *vectors]

    def _correlations(self, priors: PriorBook) -> Iterator[FreeParameter]:
        key = f"{self.name}_corr"
        width = len(self.columns)
        beta = priors.given.get(key, Prior("Beta", alpha=2, beta=2))
        if self.correlated and beta.family != "Beta":
            raise DataError(f"{key} takes a Beta prior, for (1 + correlation)/2; not {beta}.")
        for j, name in enumerate(self.random_block.correlations):
            # Lewandowski, Kurowicka and Joe (2009): these partial correlations give LKJ(alpha).
            shapes = {k: value + (width - 2 - j) / 2 for k, value in beta.arguments.items()}
            partial_correlations = FreeParameter(name, Prior("Beta", **shapes), width - 1 - j)
            if partial_correlations.size == 1:  # the last, which has the prior as it was given
                meaning = "(1 + correlation)/2; Beta(η, η) is LKJ(η)"
                partial_correlations = replace(partial_correlations, key=key, meaning=meaning)
            yield partial_correlations

    def designs(self, effects: Sequence[Effect]) -> dict[str, tuple[Column, ...]]:
        """Name its design matrix, and the level's beside the slope's for the same groups."""
        designs = {self.name: self.columns}
        for other in effects:
            same_groups = isinstance(other, Grouped) and other.factor == self.factor
            if same_groups and on_level_and_slope(self, other):
                designs[pair_name(self, other)] = self.columns + cast(Grouped, other).columns
        return designs

    def loadings(self, xp: Namespace, free: Free, scaling: Scaling) -> list[Loadings]:
        """Return u as multiples of standard normal vectors, for each column."""
        scaled = self.random_block.loadings(xp, free)
        rows = [
            [(float(weight), scaled[j]) for j, weight in enumerate(row) if weight]
            for row in inverse(scaling.r_factors[self.name])
        ]
        if partner := scaling.partner(self):
            slope, shift = partner
            effects = cast(Grouped, slope).loadings(xp, free, scaling)
            for row, weights in zip(rows, shift, strict=True):
                row += zip(map(float, -weights), effects, strict=True)
        return [_combined(row) for row in rows]

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Return u."""
        return [
            sum(weight * free[vector] for vector, weight in loadings.items())
            for loadings in self.loadings(xp, free, scaling)
        ]

    def recast(self, free: Free, done: Coefficients, old: Scaling, new: Scaling) -> Free:
        """Keep each group's effects, and their covariance as far as the correlations allow."""
        block = self.random_block
        r_factor = new.r_factors[self.name]
        effects = np.stack(done[self.name], axis=1)  # by draw, column and group
        if partner := new.partner(self):
            slope, shift = partner
            effects = effects + shift @ np.stack(done[slope.name], axis=1)
        root = r_factor @ inverse(old.r_factors[self.name]) @ _cholesky(block, free)
        changed = {block.scale: np.linalg.norm(root, axis=-1)}
        lower = upper(root.mT).mT
        for j, name in enumerate(block.correlations):
            below = lower[:, j + 1 :, j:]
            changed[name] = (1 + below[..., 0] / np.linalg.norm(below, axis=-1)) / 2
        z = np.linalg.solve(_cholesky(block, changed), r_factor @ effects)
        return changed | dict(zip(block.vectors, np.moveaxis(z, 1, 0), strict=True))

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Return the effects' SDs and correlations on the user's scale, and each group's own."""
        names = [column.name for column in self.columns]
        loadings = self.loadings(xp, free, scaling)
        terms = {f"{self.name}_term": names}

        def covariance(i: int, j: int) -> Array:
            return sum(w * loadings[j][k] for k, w in loadings[i].items() if k in loadings[j])

        sd = [xp.sqrt(covariance(i, i)) for i in range(len(names))]
        variables = {f"{self.name}_sd": Reported(_vector(sd), terms)}
        if pairs := list(combinations(range(len(names)), 2)):
            values = [covariance(i, j) / (sd[i] * sd[j]) for i, j in pairs]
            coords = {f"{self.name}_pair": [f"{names[i]}, {names[j]}" for i, j in pairs]}
            variables[f"{self.name}_corr"] = Reported(_vector(values), coords)
        groups: dict[str, list] = {self.dimension: list(self.factor.levels or ())}
        return variables | {self.name: Reported(coefficients, groups | terms, by_group=True)}

    def read(self, reported: np.ndarray) -> Array:
        """Return a list over the columns."""
        return list(np.moveaxis(reported, -1, 0))

    @property
    def encoded_columns(self) -> set[int]:
        return {self.factor.encoded_column, *encoded_columns_of(self.columns)}

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return each row's group, and the design matrix unless it is an intercept alone."""
        inputs = {f"{self.name}_index": values[:, self.factor.encoded_column].astype(np.intp)}
        if encoded_columns_of(self.columns):
            inputs[f"{self.name}_design"] = matrix(self.columns, values)
        return inputs

    def on_rows(self, xp: Namespace, coefficients: Array, inputs: Inputs) -> Array:
        """Return x'u, with the u of each row's group."""
        terms = []
        for j, (column, effects) in enumerate(zip(self.columns, coefficients, strict=True)):
            effect = xp.take(effects, inputs[f"{self.name}_index"])
            terms.append(effect * inputs[f"{self.name}_design"][:, j] if column.parts else effect)
        return sum(terms[1:], terms[0])

    def with_new_levels(
        self, factor: Factor, labels: list[Label], coefficients: Array, free: Free, scaling: Scaling
    ) -> Array:
        """Draw the effects of new groups."""
        if factor != self.factor:
            return coefficients
        return [
            np.hstack([known, *(new_effect(loadings, label, free) for label in labels)])
            for known, loadings in zip(
                coefficients, self.loadings(NUMPY, free, scaling), strict=True
            )
        ]


def grouped_name(parameter: Parameter, factor: Factor) -> str:
    """Name the effects of these groups on a parameter."""
    return f"{parameter.linked_name}_by_{factor.name}".replace("/", "_")


def group_dimension(factor: Factor) -> str:
    """Name the posterior's dimension over these groups."""
    name = factor.name.replace("/", "_")
    taken = name in _RESERVED or name.startswith(("level_", "slope_", "central_", "log_var"))
    return f"{name}_group" if taken else name


def new_effect(loadings: Loadings, label: Label, free: Free) -> np.ndarray:
    """Draw a new group's effect. A label gets the same draws in every call, so results pair."""
    total = 0.0
    for vector, weight in loadings.items():
        seed = hashlib.sha256(f"{vector} {label}".encode() + free[vector][:8].tobytes())
        noise = np.random.default_rng(list(seed.digest())).normal(size=(len(free[vector]), 1))
        total = total + weight * noise
    return np.asarray(total)


def _cholesky(random_block: RandomEffectBlock, free: Free) -> np.ndarray:
    """Return L for each draw."""
    zero = np.zeros((len(free[random_block.scale]), 1))
    rows = random_block.loadings(NUMPY, free)
    return np.stack(
        [np.hstack([row.get(v, zero) for v in random_block.vectors]) for row in rows], axis=1
    )


def _combined(parts: list[tuple[float, Loadings]]) -> Loadings:
    """Return a linear combination of loadings, from each one with its factor."""
    total: Loadings = {}
    for factor, loadings in parts:
        for vector, weight in loadings.items():
            total[vector] = total.get(vector, 0) + factor * weight
    return total


def _vector(scalars: list[Array]) -> Array:
    return sum(unit * value for unit, value in zip(np.eye(len(scalars)), scalars, strict=True))
