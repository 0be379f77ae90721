"""Standardise random effects by their approximate posterior given the other parameters.

This is the non-centred form for a group with few deaths, the centred form for one with many, and
in between for the rest, so that no group makes a funnel.

A group's effects are w = Cz, where z is standard normal under the prior and C holds the loadings.
Near the mode its log-likelihood is quadratic, with ``pull`` linear in the other parameters::

    pull'w − w'·information·w/2        pull = score − Σ cross[name]·free[name]

Given those, z is then normal with precision LL' = I + C'·information·C and mean L'⁻¹y, where
Ly = C'·pull. So the sampler moves e = L'z − y, which is close to standard normal whatever C is.

Families of effects are standardised one after another. The pull on each is linear in the earlier
families' effects too, and the later families are integrated out of its approximation.

The data see only the sum of a random walk's processes. What they say of one then depends on how
large the later ones are, which act as noise. So its information and its pull are both divided by::

    1 + Σ noise[later]·(scale[later]² − its value at the mode)

That is exact where the processes have the same eigenvectors, as they nearly do.

The data likewise see only the sum of a map's smooth and independent effects.

A shock about which the data say little keeps the heavy tails of its Student prior. The sampler
then moves arsinh(κe)/κ, which is close to normal again. The more the data say, the smaller is κ.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from bayesfrail.formulas.factors import Factor
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.model.free_parameters import Free, FreeParameter, Loadings, RandomEffectBlock
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.namespace import NUMPY, Array, Matrix, Namespace, times

_FEW_YEARS = 300  # of all groups together in one process, up to which they are one family


class Family(NamedTuple):
    """Standard normal vectors that are standardised together.

    Attributes
    ----------
    groups, width
        Each ``width`` elements of a vector belong to one of the groups, or all to everyone.
    """

    vectors: list[str]
    groups: Factor | None
    width: int
    on_map: RandomEffectBlock | None = None  # its block, if its effects are smooth over a map


def families(parametrisation: Parametrisation) -> list[Family]:
    """Return the families from the coarsest groups to the finest.

    A family's conditional is exact in the scales of earlier ones, and only roughly follows those of
    later ones. So walks, whose scales are uncertain, come before curves and `linear_parameters`.
    Among the families of one factor, smooth effects over a map come first, and scalars before
    curves.
    """
    sizes = {parameter.name: parameter.size for parameter in parametrisation.free_parameters}
    yearly, shared = [], []
    numbers: dict[Factor, Family] = {}
    smooth, curves = [], []
    for block in parametrisation.random_blocks:
        size = sizes[block.vectors[0]]
        if block.twin:
            smooth.append(Family(list(block.vectors), block.groups, sizes[block.twin], block))
        elif block.yearly and (block.groups is None or size <= _FEW_YEARS):
            yearly.append(Family(list(block.vectors), None, size))
        elif block.groups is None:
            shared += [Family([vector], None, sizes[vector]) for vector in block.vectors]
        elif block.width == 1:
            numbers.setdefault(block.groups, Family([], block.groups, 1)).vectors.extend(
                block.vectors
            )
        else:
            curves += [Family([vector], block.groups, block.width) for vector in block.vectors]
    shared += [Family([x.name], None, x.size) for x in linear_parameters(parametrisation)]
    by_groups = [*smooth, *numbers.values(), *curves]
    by_groups.sort(key=lambda x: len((x.groups and x.groups.levels) or ()))
    return [*yearly, *shared, *by_groups]


def linear_parameters(parametrisation: Parametrisation) -> list[FreeParameter]:
    """Return the unbounded parameters of a model with walks, which are standardised given those."""
    blocks = parametrisation.random_blocks
    if not any(block.yearly for block in blocks):
        return []
    random = {name for block in blocks for name in block.names}
    unbounded = (x for x in parametrisation.free_parameters if np.isinf(x.prior.support).all())
    return [x for x in unbounded if x.name not in random and x.parameter != VARIANCE]


def effect_of(name: str, free: Free, loadings: Mapping[str, Loadings]) -> Array:
    """Return the effect that goes by a standard normal vector's name, or else the parameter."""
    if name not in loadings:
        return free[name]
    return sum(weight * free[vector] for vector, weight in loadings[name].items())


def all_loadings(
    xp: Namespace, parametrisation: Parametrisation, free: Free
) -> dict[str, Loadings]:
    """Return each effect, under the name of its own vector, as multiples of vectors."""
    return {x.name: {x.name: np.ones(1)} for x in linear_parameters(parametrisation)} | {
        vector: row
        for block in parametrisation.random_blocks
        for vector, row in zip(block.vectors, block.loadings(xp, free), strict=True)
    }


class Conditional(NamedTuple):
    """The quadratic approximation of the log-likelihood, in each group's k effects.

    The arrays have the k effects on their first axes and the groups next. Effects that are not
    those of separate groups are first turned by `rotation`, which makes them independent.
    """

    vectors: list[str]
    information: np.ndarray
    score: np.ndarray
    cross: Mapping[str, list[Matrix]]
    rotation: Matrix | None
    noise: Mapping[str, tuple[np.ndarray, float]] = MappingProxyType({})  # with the mode's scale
    spread: np.ndarray | float = 1.0  # of each z, where its prior has heavy tails
    tails: np.ndarray | None = None  # the κ of each e there
    on_maps: Mapping[str, RandomEffectBlock] = MappingProxyType({})  # whose `cross` is by group

    def _factorised(
        self, xp: Namespace, free: Free, loadings: Mapping[str, Loadings]
    ) -> tuple[list[list[Array]], list[Array]]:
        """Return the rows of L, and y."""
        k = range(len(self.vectors))
        C = [[loadings[row].get(column) for column in self.vectors] for row in self.vectors]

        def times_c(values: list[Array], j: int) -> Array:
            return sum(C[i][j] * values[i] for i in k if C[i][j] is not None)

        others = {name: effect_of(name, free, loadings) for name in self.cross}
        others |= {name: x.on_groups(xp, others[name]) for name, x in self.on_maps.items()}
        pull = [
            self.score[i] - sum(times(xp, m[i], others[name]) for name, m in self.cross.items())
            for i in k
        ]
        information: Array = self.information
        if self.noise:
            changes = (
                rate * (loadings[name][name] ** 2 - scale**2)
                for name, (rate, scale) in self.noise.items()
            )
            kept = 1 / sum(changes, 1.0)
            information, pull = [[kept * information[0, 0]]], [kept * pull[0]]
        L: list[list[Array]] = []
        y: list[Array] = []
        for i in k:  # a row of the Cholesky factor, and of the solution of Ly = C'·pull
            column = [times_c(list(information[m]), i) for m in k]
            L.append([])
            for j in range(i + 1):
                rest = times_c(column, j) - sum(L[i][m] * L[j][m] for m in range(j))
                L[i].append(xp.sqrt(1 + rest) if j == i else rest / L[j][j])
            y.append((times_c(pull, i) - sum(L[i][m] * y[m] for m in range(i))) / L[i][i])
        return L, y

    def apply(
        self, xp: Namespace, free: Free, loadings: Mapping[str, Loadings]
    ) -> tuple[dict[str, Array], Array]:
        """Turn each e in ``free`` into z. Return those, and the log Jacobian."""
        L, y = self._factorised(xp, free, loadings)
        k = range(len(self.vectors))
        e = [free[vector] for vector in self.vectors]
        log_jacobian = -sum(xp.sum(xp.log(L[i][i])) for i in k)
        if self.tails is not None and self.rotation is not None:
            up = xp.exp(self.tails * e[0])
            e = [times(xp, self.rotation.T, (up - 1 / up) / (2 * self.tails))]
            log_jacobian = log_jacobian + xp.sum(xp.log(up + 1 / up))
        z: dict[int, Array] = {}
        for i in reversed(k):
            later = sum(L[m][i] * z[m] for m in z)
            z[i] = (y[i] + e[i] - later) / L[i][i]
        if self.rotation is not None:
            z = {i: self.spread * times(xp, self.rotation, value) for i, value in z.items()}
        return {self.vectors[i]: z[i] for i in k}, log_jacobian

    def undo(self, free: Free, loadings: Mapping[str, Loadings]) -> dict[str, np.ndarray]:
        """Turn each z in ``free`` into e."""
        L, y = self._factorised(NUMPY, free, loadings)
        z = [free[vector] for vector in self.vectors]
        if self.rotation is not None:
            z = [times(NUMPY, self.rotation.T, value / self.spread) for value in z]
        e = [sum(L[m][i] * z[m] for m in range(i, len(z))) - y[i] for i in range(len(z))]
        if self.tails is not None and self.rotation is not None:
            e = [np.arcsinh(self.tails * times(NUMPY, self.rotation, e[0])) / self.tails]
        return dict(zip(self.vectors, e, strict=True))
