"""Coordinates in which the posterior is close to a standard normal, which suits NUTS.

A point u of the sampler becomes the free parameters in four steps, which `Coordinates` takes:

1. ``centre + basis·u`` puts the mode at 0 with unit curvature: basis·basis' is the inverse Hessian.
2. A bounded parameter is x = s·softplus(t/s) of its coordinate t, with s its standard error.
3. Near its bound, the others follow x and not t. With ``regression`` their slope on t at the mode,
   they move by A·x + B·t, where A = regression/(dx/dt) and B = −regression. This is a ``bend``.
   It is a shear, so it adds nothing to the Jacobian, and to first order it is nothing at the mode.
4. Pooled effects are standardised given the rest, as `pooling` derives.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayesfrail.inference.coordinates import Coordinates, Shape
from bayesfrail.inference.pooling import Conditional, all_loadings, families
from bayesfrail.inference.start import plausible_ranges
from bayesfrail.likelihood.terms import Part
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.optimise import Peak, differences, matrix_power, maximise
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.unknowns import Free


def standardise(parametrisation: Parametrisation, parts: list[Part], start: Free) -> Coordinates:
    """Give coordinates that have the posterior's mode at 0, and unit curvature there."""
    coordinates = Coordinates(parametrisation)
    free = start
    if pools := parametrisation.pools:
        pooled = [name for pool in pools for name in pool.names]
        fixed = Coordinates(parametrisation, held={name: start[name] for name in pooled})
        free = fixed.values(_climb(fixed, parts, free).point)
        coordinates = replace(coordinates, conditionals=_conditionals(parametrisation, parts, free))
    peak = _climb(coordinates, parts, free)
    free = coordinates.values(peak.point)

    # The data are close to normal in a variance itself, so in its log they put up a steep wall
    # that makes NUTS diverge. Use the log only within a standard error of the bound.
    errors = np.linalg.norm(peak.basis, axis=1)
    shapes = dict[str, Shape]()
    for unknown in coordinates.unknowns:
        low, high = unknown.prior.support
        if low > -np.inf and high == np.inf:
            shapes[unknown.name] = (free[unknown.name] - low) * errors[
                coordinates.index[unknown.name]
            ]
    if shapes:
        conditionals = _conditionals(parametrisation, parts, free)
        coordinates = replace(coordinates, shapes=shapes, conditionals=conditionals)
        peak = _climb(coordinates, parts, free)
    return _whitened(coordinates, peak)


def _whitened(coordinates: Coordinates, peak: Peak) -> Coordinates:
    """Move the peak to 0 with unit curvature, and straighten the ridges that a bound would bend.

    The slope rises in line with the variance, and so levels off as the variance's coordinate runs
    to −infinity. So let the others follow such a parameter itself, in place of its coordinate.
    """
    centre = peak.point[: coordinates.dense].copy()
    index = coordinates.index
    slopes = {n: special.expit(centre[index[n]] / s) for n, s in coordinates.shapes.items()}
    slopes = {name: slope for name, slope in slopes.items() if slope.min() < 0.99}
    bends = {}
    if slopes:
        near = np.concatenate([index[name] for name in slopes])
        free = coordinates.values(peak.point)
        regression = np.zeros((len(centre), len(centre)))
        regression[:, near] = peak.basis @ np.linalg.pinv(peak.basis[near])
        regression[near] = 0
        for name, slope in slopes.items():
            A, B = bends[name] = regression[:, index[name]] / slope, -regression[:, index[name]]
            centre -= A @ free[name] + B @ centre[index[name]]
    return replace(coordinates, centre=centre, basis=peak.basis, bends=bends)


def _climb(coordinates: Coordinates, parts: list[Part], free: Free) -> Peak:
    kernel = coordinates.kernel(parts, priors=True)
    return maximise(kernel, coordinates.point(free), plausible_ranges(coordinates), 0.02)


def _conditionals(
    parametrisation: Parametrisation, parts: list[Part], free: Free
) -> list[Conditional]:
    """Approximate the log-likelihood in each vector of pooled effects, around these values."""
    pools = parametrisation.pools
    if not pools:
        return []
    # With scales of 1 and no correlation, the standard normal vectors are the effects themselves.
    held = {pool.scale: np.ones_like(free[pool.scale]) for pool in pools}
    held |= {name: np.full_like(free[name], 0.5) for pool in pools for name in pool.correlations}
    effects = {
        vector: sum(weight * free[name] for name, weight in loadings.items())
        for vector, loadings in all_loadings(NUMPY, parametrisation, free).items()
    }
    plain = Coordinates(
        parametrisation, held, {unknown.name: "plain" for unknown in parametrisation.unknowns}
    )
    kernel = plain.kernel(parts, priors=False)
    point = plain.point({**free, **effects})
    gradient = kernel.value_and_gradient(point)[1]

    def curvature(name: str, together: bool = False) -> np.ndarray:
        index = plain.index[name]
        directions = np.zeros((plain.size, 1 if together else len(index)))
        directions[index] = 1 if together else np.eye(len(index))
        return differences(kernel, point, 1e-3 * directions) / 1e-3

    columns = {name: curvature(name) for name in plain.index if name not in effects}
    result = []
    for vectors in families(parametrisation):
        index = np.array([plain.index[vector] for vector in vectors])
        w = np.array([effects[vector] for vector in vectors])
        cross = {name: column[index] for name, column in columns.items()}
        score = gradient[index] + sum(matrix @ free[name] for name, matrix in cross.items())
        if any(pool.groups and vectors[0] in pool.vectors for pool in pools):
            # Groups share no rows, so one step in all of them at once gives each one's curvature.
            blocks = np.array([curvature(vector, together=True)[index, 0] for vector in vectors])
            information = matrix_power(blocks.T, 1, floor=0).T
            rotation = None
        else:
            values, rotation = np.linalg.eigh(
                matrix_power(curvature(vectors[0])[index[0]], 1, floor=0)
            )
            information = np.abs(values)[None, None]
            w = w @ rotation
            score = score @ rotation
            cross = {name: rotation.T @ matrix for name, matrix in cross.items()}
        score = score + np.einsum("ijg,jg->ig", information, w)
        result.append(Conditional(vectors, information, score, cross, rotation))
    return result
