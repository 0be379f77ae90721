"""The term ``spatial(area)``: effects of areas that resemble their neighbours'.

The prior is BYM2 (Riebler, Sørbye, Simpson and Rue 2016). With v standard normal, and s an
intrinsic conditional autoregression on the map::

    u = σ·(√(1 − φ)·v + √φ·s)        s = K·z

So σ is the effects' SD, and φ the share of their variance that is smooth over the map. Within each
connected part of the map, s sums to 0 and its variances have a geometric mean of 1. An island's s
is standard normal. In the shape, each component of an area's curve has this prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import linalg, sparse

from bayesfrail.data.neighbours import Pairs, neighbouring_pairs
from bayesfrail.data.table import Label
from bayesfrail.errors import DataError, counted, listed, require
from bayesfrail.formulas.columns import Column, Encoder
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.parser import Special
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.priors import Prior
from bayesfrail.model.effects.base import Coefficients, Effect, Reported, Scaling
from bayesfrail.model.effects.curves import GroupedCurves
from bayesfrail.model.effects.grouped import Grouped, new_effect
from bayesfrail.model.free_parameters import (
    STANDARD,
    Free,
    FreeParameter,
    PriorBook,
    RandomEffectBlock,
)
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace

MOST_EFFECTS = 4000  # of one term, as K is a dense matrix
_CURVE_COMPONENTS = 4  # which hold 99% of the prior variance of a group's curve


@lru_cache(4)
def autoregression_root(pairs: Pairs, areas: int) -> np.ndarray:
    """Return K, whose KK' is the scaled covariance of an intrinsic conditional autoregression.

    With one area of a part held at 0, the precision of the others has a Cholesky factor, which
    unlike eigenvectors is unique. Taking out the part's mean then gives the sum of 0.
    """
    borders = sparse.coo_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), (areas, areas))
    precision = sparse.csgraph.laplacian(borders + borders.T).tocsr()
    part = sparse.csgraph.connected_components(borders, directed=False)[1]
    root = np.eye(areas)
    for number in np.flatnonzero(np.bincount(part) > 1):
        members = np.flatnonzero(part == number)
        upper = linalg.cholesky(precision[members[:-1]][:, members[:-1]].toarray())
        block = np.pad(linalg.solve_triangular(upper, np.eye(len(upper))), (0, 1))
        block -= block.mean(axis=0)
        variances = np.sum(block**2, axis=1)
        root[np.ix_(members, members)] = block / np.exp(np.log(variances).mean() / 2)
    return root


@dataclass(frozen=True)
class Neighbourhood:
    """The areas of a grouping factor, and which of them border on each other."""

    factor: Factor
    pairs: Pairs

    @classmethod
    def learn(cls, term: Special, encoder: Encoder, effects_each: int) -> Self:
        """Read the map that was given for a term's areas."""
        factor = encoder.factor(term.by, grouping=True)
        areas = factor.levels or ()
        if len(areas) * effects_each > MOST_EFFECTS:
            raise DataError(
                f"{factor.name!r} has {len(areas):,} areas, and spatial() can have "
                f"{MOST_EFFECTS:,} in level= and {MOST_EFFECTS // _CURVE_COMPONENTS:,} in shape=. "
                f"Use (1 | {factor.name}) there, and spatial() for larger regions."
            )
        return cls(factor, neighbouring_pairs(encoder.map_of(factor), factor.name, areas))

    @property
    def areas(self) -> int:
        """The number of areas."""
        return len(self.factor.levels or ())

    def validate(self) -> None:
        """`require` that pairs from a file are of its areas."""
        in_order = all(0 <= one < other < self.areas for one, other in self.pairs)
        sound = in_order and 0 < len(self.pairs) == len(set(self.pairs))
        require(sound and self.areas <= MOST_EFFECTS, "a map's neighbours are impossible")

    def blocks(self, name: str, independent: RandomEffectBlock) -> tuple[RandomEffectBlock, ...]:
        """Return the blocks of v and of z, from that of a term without a map."""
        own = replace(independent, share=f"{name}_share")
        root = autoregression_root(self.pairs, self.areas)
        return own, replace(own, vectors=(f"{name}_smooth_z",), root=root, twin=own.vectors[0])

    def note(self) -> str:
        """Describe the map, so that a pair that is missing by mistake shows."""
        bordering = {area for pair in self.pairs for area in pair}
        islands = [x for j, x in enumerate(self.factor.levels or ()) if j not in bordering]
        text = f"The map of {self.factor.name} has {counted(len(self.pairs), 'pair')} of neighbours"
        if not islands:
            return f"{text}, and no island."
        return f"{text}, and {counted(len(islands), 'island')} with none: {listed(islands, 12)}."


def _smooth_parameters(smooth: RandomEffectBlock, priors: PriorBook) -> list[FreeParameter]:
    """Return φ and z."""
    assert smooth.share is not None and smooth.root is not None
    meaning = "share of that variance which is smooth over the map"
    share = priors.free_parameter(smooth.share, meaning, default=Prior("Beta", alpha=1, beta=1))
    if share.prior.support[0] < 0 or share.prior.support[1] > 1:
        raise DataError(
            f"{smooth.share} lies between 0 and 1, but the prior {share.prior} allows more. Use a "
            "Beta prior."
        )
    size = len(smooth.root) * smooth.width
    return [share, FreeParameter(smooth.vectors[0], STANDARD, size)]


def _smooth_part(xp: Namespace, smooth: RandomEffectBlock, free: Free) -> Array:
    """Return σ·√φ·s."""
    ((vector, loading),) = smooth.loadings(xp, free)[0].items()
    return smooth.on_groups(xp, loading * free[vector])


def _of_new_area(smooth: RandomEffectBlock, label: Label, free: Free) -> np.ndarray:
    """Draw the smooth part of an area that is on no map, as of an island."""
    return new_effect(smooth.loadings(NUMPY, free)[0], label, free)


@dataclass(frozen=True)
class Spatial(Grouped):
    """``spatial(area)`` in the level: each area's intercept, as `Grouped` has it, plus σ·√φ·s."""

    pairs: Pairs

    kind = "spatial"
    keywords = ("spatial",)
    of_groups = True
    in_shape = "spatial curves"

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, encoder: Encoder) -> Self:
        """Make it from ``spatial(area)`` and that column's map."""
        if parameter.name != LEVEL.name:
            raise DataError(
                f"spatial() goes in level= or shape=, and not in {parameter.name}=. In shape= it "
                "lets the rise with age differ too."
            )
        areas = Neighbourhood.learn(term, encoder, 1)
        name = _spatial_name(parameter, areas.factor)
        return cls(name, parameter, areas.factor, encoder.columns(((),)), False, areas.pairs)

    @property
    def _map(self) -> Neighbourhood:
        return Neighbourhood(self.factor, self.pairs)

    def validate(self) -> None:
        super().validate()
        require(len(self.columns) == 1 and not self.columns[0].parts, "spatial() has columns")
        self._map.validate()

    def objection_to_repeat(self) -> str:
        return f"has spatial({self.factor.name}) twice. Keep one."

    def notes(self) -> list[str]:
        return [self._map.note()]

    @property
    def random_blocks(self) -> tuple[RandomEffectBlock, ...]:
        return self._map.blocks(self.name, super().random_block)

    @property
    def random_block(self) -> RandomEffectBlock:
        return self.random_blocks[0]

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return σ, v, φ and z."""
        return super().free_parameters(priors) + _smooth_parameters(self.random_blocks[1], priors)

    def designs(self, effects: Sequence[Effect]) -> dict[str, tuple[Column, ...]]:
        """Pair it with the areas' slopes, unless another term of the level is paired with them."""
        taken = any(
            type(other) is Grouped
            and (other.factor, other.parameter) == (self.factor, self.parameter)
            for other in effects
        )
        return super().designs([] if taken else effects)

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        (independent,) = super().coefficients(xp, free, scaling, done)
        return [independent + _smooth_part(xp, self.random_blocks[1], free)]

    def recast(self, free: Free, done: Coefficients, old: Scaling, new: Scaling) -> Free:
        """Keep each area's effect, by a change in v where the slopes' shift has changed."""
        ((vector, loading),) = self.random_block.loadings(NUMPY, free)[0].items()
        change = done[self.name][0] - self.coefficients(NUMPY, free, new, done)[0]
        return {vector: free[vector] + change / loading}

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Return σ, φ and each area's effect."""
        block = self.random_block
        return {
            f"{self.name}_sd": Reported(free[block.scale], {}),
            f"{self.name}_share": Reported(free[f"{self.name}_share"], {}),
            self.name: super().report(xp, free, scaling, coefficients)[self.name],
        }

    def with_new_levels(
        self, factor: Factor, labels: list[Label], coefficients: Array, free: Free, scaling: Scaling
    ) -> Array:
        if factor != self.factor:
            return coefficients
        (effects,) = super().with_new_levels(factor, labels, coefficients, free, scaling)
        smooth = [_of_new_area(self.random_blocks[1], label, free) for label in labels]
        effects[:, -len(labels) :] += np.hstack(smooth)
        return [effects]


@dataclass(frozen=True)
class SpatialCurves(GroupedCurves):
    """``spatial(area)`` in the shape: each area's curve, whose weights are smooth over the map."""

    pairs: Pairs

    kind = "spatial curves"
    components = _CURVE_COMPONENTS

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, encoder: Encoder) -> Self:
        """Make it from ``spatial(area)`` and that column's map, with no basis yet."""
        areas = Neighbourhood.learn(term, encoder, cls.components)
        return cls(_spatial_name(parameter, areas.factor), parameter, areas.factor, (), areas.pairs)

    @property
    def _map(self) -> Neighbourhood:
        return Neighbourhood(self.factor, self.pairs)

    def validate(self) -> None:
        super().validate()
        self._map.validate()

    def notes(self) -> list[str]:
        return [self._map.note()]

    @property
    def random_blocks(self) -> tuple[RandomEffectBlock, ...]:
        return self._map.blocks(self.name, super().random_block)

    @property
    def random_block(self) -> RandomEffectBlock:
        return self.random_blocks[0]

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return σ, v, φ and z."""
        return super().free_parameters(priors) + _smooth_parameters(self.random_blocks[1], priors)

    def _weights(self, xp: Namespace, free: Free) -> Array:
        return super()._weights(xp, free) + _smooth_part(xp, self.random_blocks[1], free)

    def _of_new_group(self, label: str, free: Free) -> np.ndarray:
        return super()._of_new_group(label, free) + _of_new_area(self.random_blocks[1], label, free)

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Return φ too."""
        share = {f"{self.name}_share": Reported(free[f"{self.name}_share"], {})}
        return super().report(xp, free, scaling, coefficients) | share


def _spatial_name(parameter: Parameter, factor: Factor) -> str:
    return f"{parameter.linked_name}_spatial_{factor.name}".replace("/", "_")
