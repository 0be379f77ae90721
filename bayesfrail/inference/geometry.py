"""Coordinates in which the posterior is close to a standard normal, which suits NUTS.

A point u of the sampler becomes the free parameters in four steps, which `Coordinates` takes:

1. ``centre + basis·u`` puts the mode at 0 with unit curvature: basis·basis' is the inverse Hessian.
2. A bounded parameter is x = s·softplus(t/s) of its coordinate t, with s its standard error.
3. Near its bound, the others follow x and not t. With ``regression`` their slope on t at the mode,
   they move by A·x + B·t, where A = regression/(dx/dt) and B = −regression. This is a ``bend``.
   Where the variance has one covariate, x holds the variance at a low and a high value of it.
   It is a shear, so it adds nothing to the Jacobian, and to first order it is nothing at the mode.
4. Pooled effects are standardised given the rest, as `pooling` derives.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.inference.coordinates import Bend, Coordinates, Shape
from bayesfrail.inference.quadratic import conditionals_at
from bayesfrail.inference.start import plausible_ranges
from bayesfrail.likelihood.terms import Part
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
from bayesfrail.numerics.optimise import Peak, maximise
from bayesfrail.structure.effects.base import Scaling
from bayesfrail.structure.effects.fixed import Fixed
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
    logged = _scales_of_outliers(parametrisation)
    for unknown in coordinates.unknowns:
        low, high = unknown.prior.support
        if low > -np.inf and high == np.inf and unknown.name not in logged:
            error_of_log = errors[coordinates.index[unknown.name]]
            shapes[unknown.name] = (free[unknown.name] - low) * error_of_log
    if shapes:
        conditionals = conditionals_at(parametrisation, parts, free)
        coordinates = replace(coordinates, shapes=shapes, conditionals=conditionals)
        peak = _climb(coordinates, parts, free)
    return _whitened(coordinates, peak)


def _scales_of_outliers(parametrisation: Parametrisation) -> set[str]:
    """Name the scales of heavy tails, which have their wall near 0 and so keep their log."""
    heavy = {u.name for u in parametrisation.unknowns if u.prior.family == "StudentT"}
    return {pool.scale for pool in parametrisation.pools if heavy & set(pool.vectors)}


def _near_the_mode(parametrisation: Parametrisation, parts: list[Part], free: Free) -> Free:
    """Climb with the scales and the groups' effects held, as a place for a quadratic approximation.

    Where the data pull a curve far beyond its scale, raise that and climb again.
    """
    pools = parametrisation.pools
    shared = [vector for pool in pools if pool.dense for vector in pool.vectors]
    held = [name for pool in pools for name in pool.names if name not in shared]
    highest = {unknown.name: unknown.prior.support[1] for unknown in parametrisation.unknowns}
    for _ in range(_RESCALINGS):
        fixed = Coordinates(parametrisation, held={name: free[name] for name in held})
        free = found = fixed.values(_climb(fixed, parts, free).point)
        for pool in (pool for pool in pools if pool.dense):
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
    mode = peak.point[: coordinates.dense]
    bends = list(_bends(coordinates, mode))
    if not bends:
        return replace(coordinates, centre=mode, basis=peak.basis)
    near = coordinates.index_of(unknown for bend in bends for unknown in bend.unknowns)
    regression = np.zeros((len(mode), len(mode)))
    regression[:, near] = peak.basis @ np.linalg.pinv(peak.basis[near])
    regression[near] = 0
    for j, bend in enumerate(bends):
        index = coordinates.index_of(bend.unknowns)
        steps = 1e-4 * np.diag(np.linalg.norm(peak.basis, axis=1))[index]
        ahead, behind = (coordinates.followed(NUMPY, bend, mode + s) for s in (steps, -steps))
        slopes = (ahead - behind).T / (2 * steps.sum(axis=1))
        A = regression[:, index] @ np.linalg.pinv(slopes, rtol=1e-4)
        bends[j] = bend._replace(A=A, B=-A @ slopes)
    centre = mode - sum(coordinates.bent(NUMPY, bend, mode) for bend in bends)
    return replace(coordinates, centre=centre, basis=peak.basis, bends=bends)


def _bends(coordinates: Coordinates, mode: np.ndarray) -> Iterator[Bend]:
    """Give those that are needed, without their matrices."""
    parametrisation = coordinates.parametrisation
    unset = np.zeros(0)
    done = []
    variance = parametrisation.spec.predictor(VARIANCE)
    if variance is not None and len(variance.fixed.columns) == 2:
        fixed = variance.fixed
        names = {*fixed.labels, VARIANCE.central_name, VARIANCE.effects_name}
        done = [unknown for unknown in coordinates.unknowns if unknown.name in names]
        yield Bend(
            done, partial(_variances, fixed, parametrisation.blocks[0].scaling), unset, unset
        )
    for unknown in coordinates.unknowns:
        scale = coordinates.shapes.get(unknown.name)
        if scale is None or unknown in done:
            continue
        if special.expit(mode[coordinates.index[unknown.name]] / scale).min() < 0.99:
            yield Bend([unknown], partial(_itself, unknown.name), unset, unset)


def _itself(name: str, xp: Namespace, free: Free) -> Array:
    return free[name]


def _variances(fixed: Fixed, scaling: Scaling, xp: Namespace, free: Free) -> Array:
    """Give the variance with its covariate low, and with it high.

    Those are 0 and 1 for an indicator, and otherwise an SD either side of the mean. With several
    covariates such corners may be far from anybody, and following them makes NUTS diverge.
    """
    triangle = scaling.triangles[fixed.name]
    mean, sd = triangle[0], np.linalg.norm(triangle[1:], axis=0)
    indicator = np.isclose(sd**2, mean * (1 - mean)) & (sd > 0)
    rows = np.where(indicator, 0, mean - sd) + np.diag(np.where(indicator, 1, 2 * sd))
    return xp.exp(xp.matvec(rows, fixed.coefficients(xp, free, scaling, {})))


def _climb(coordinates: Coordinates, parts: list[Part], free: Free) -> Peak:
    kernel = coordinates.kernel(parts, priors=True)
    start = coordinates.point(free)
    if coordinates.conditionals:
        # The effects' approximate mode is the better start, unless the approximation overshoots.
        as_they_are = coordinates.points({name: value[None] for name, value in free.items()})[0]
        start = start if kernel.value(start) > kernel.value(as_they_are) else as_they_are
    return maximise(kernel, start, plausible_ranges(coordinates), 0.02)
