"""Standardise pooled effects by their approximate posterior given the other parameters.

This is the non-centred form for a group with few deaths, the centred form for one with many, and
in between for the rest, so that no group makes a funnel.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.structure.parametrisation import Free, Loadings, Parametrisation


def families(parametrisation: Parametrisation) -> list[list[str]]:
    """Give the standard normal vectors, with those of one grouping factor together."""
    factors = {group.name: group.factor for group in parametrisation.spec.groups}
    found: dict[object, list[str]] = {}
    for name, pool in parametrisation.pools.items():
        found.setdefault(factors.get(name, name), []).extend(pool.vectors)
    return list(found.values())


def all_loadings(
    xp: Namespace, parametrisation: Parametrisation, free: Free
) -> dict[str, Loadings]:
    """Give each effect, under the name of its own vector, as multiples of vectors."""
    return {
        vector: row
        for pool in parametrisation.pools.values()
        for vector, row in zip(pool.vectors, parametrisation.cholesky(xp, free, pool), strict=True)
    }


class Conditional(NamedTuple):
    """A quadratic approximation of the log-likelihood in each group's k effects w.

    It is ``(score − Σ cross[name]·free[name])'w − w'·information·w/2``. The arrays have the k
    effects on their first axes and the groups next. Effects that are not those of separate groups
    are first turned by `rotation`, which makes them independent.
    """

    vectors: list[str]
    information: np.ndarray
    score: np.ndarray
    cross: Mapping[str, np.ndarray]
    rotation: np.ndarray | None

    def apply(
        self, xp: Namespace, free: Free, loadings: Mapping[str, Loadings]
    ) -> tuple[dict[str, Array], Array]:
        """Turn standardised vectors in ``free`` into those with the prior, with the log Jacobian.

        With w = Cz, z is close to normal with precision LL' = I + C'·information·C.
        """
        k = range(len(self.vectors))
        C = [[loadings[row].get(column) for column in self.vectors] for row in self.vectors]

        def times_c(values: list[Array], j: int) -> Array:
            return sum(C[i][j] * values[i] for i in k if C[i][j] is not None)

        pull = [
            self.score[i] - sum(xp.matvec(m[i], free[name]) for name, m in self.cross.items())
            for i in k
        ]
        L: list[list[Array]] = []
        y: list[Array] = []
        for i in k:  # a row of the Cholesky factor, and of the solution of Ly = C'·pull
            column = [times_c(list(self.information[m]), i) for m in k]
            L.append([])
            for j in range(i + 1):
                rest = times_c(column, j) - sum(L[i][m] * L[j][m] for m in range(j))
                L[i].append(xp.sqrt(1 + rest) if j == i else rest / L[j][j])
            y.append((times_c(pull, i) - sum(L[i][m] * y[m] for m in range(i))) / L[i][i])
        z: dict[int, Array] = {}
        for i in reversed(k):
            later = sum(L[m][i] * z[m] for m in z)
            z[i] = (y[i] + free[self.vectors[i]] - later) / L[i][i]
        if self.rotation is not None:
            z = {i: xp.matvec(self.rotation, value) for i, value in z.items()}
        return {self.vectors[i]: z[i] for i in k}, -sum(xp.sum(xp.log(L[i][i])) for i in k)
