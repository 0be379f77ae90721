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
from bayesfrail.inference.quadratic import conditionals_at
from bayesfrail.inference.start import plausible_ranges
from bayesfrail.likelihood.terms import Part
from bayesfrail.numerics.optimise import Peak, maximise
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.unknowns import Free

_FAR = 2.0  # the typical size of standard normal weights whose scale is too small
_RESCALINGS = 4


def standardise(parametrisation: Parametrisation, parts: list[Part], start: Free) -> Coordinates:
    """Give coordinates that have the posterior's mode at 0, and unit curvature there."""
    coordinates = Coordinates(parametrisation)
    free = start
    if parametrisation.pools:
        free = _near_the_mode(parametrisation, parts, start)
        coordinates = replace(
            coordinates, conditionals=conditionals_at(parametrisation, parts, free)
        )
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
        conditionals = conditionals_at(parametrisation, parts, free)
        coordinates = replace(coordinates, shapes=shapes, conditionals=conditionals)
        peak = _climb(coordinates, parts, free)
    return _whitened(coordinates, peak)


def _near_the_mode(parametrisation: Parametrisation, parts: list[Part], free: Free) -> Free:
    """Climb with the scales and the groups' effects held, as a place for a quadratic approximation.

    Where the data pull a curve far beyond its scale, raise that and climb again.
    """
    pools = parametrisation.pools
    shared = [vector for pool in pools if not pool.groups for vector in pool.vectors]
    held = [name for pool in pools for name in pool.names if name not in shared]
    highest = {unknown.name: unknown.prior.support[1] for unknown in parametrisation.unknowns}
    for _ in range(_RESCALINGS):
        fixed = Coordinates(parametrisation, held={name: free[name] for name in held})
        free = found = fixed.values(_climb(fixed, parts, free).point)
        for pool in (pool for pool in pools if not pool.groups):
            sizes = np.array([np.sqrt(np.mean(free[vector] ** 2)) for vector in pool.vectors])
            sizes[(sizes < _FAR) | (sizes * free[pool.scale] >= highest[pool.scale])] = 1
            if np.any(sizes > 1):
                free = {**free, pool.scale: sizes * free[pool.scale]}
                free |= {name: free[name] / sizes[j] for j, name in enumerate(pool.vectors)}
        if free is found:
            break
    return free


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
    start = coordinates.point(free)
    if coordinates.conditionals:
        # The effects' approximate mode is the better start, unless the approximation overshoots.
        as_they_are = coordinates.points({name: value[None] for name, value in free.items()})[0]
        start = start if kernel.value(start) > kernel.value(as_they_are) else as_they_are
    return maximise(kernel, start, plausible_ranges(coordinates), 0.02)
