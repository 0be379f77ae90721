"""Coordinates in which the posterior is close to a standard normal, which suits NUTS.

A point u of the sampler becomes the free parameters in four steps, which `Coordinates` takes:

1. ``centre + basis·u`` puts the mode at 0 with unit curvature: basis·basis' is the inverse Hessian.
2. A bounded parameter is x = s·softplus(t/s) of its coordinate t, with s its standard error.
3. Near its bound, the others follow x and not t. With ``regression`` their slope on t at the mode,
   they move by A·x + B·t, where A = regression/(dx/dt) and B = −regression. This is a `Shear`.
   Where the variance has one covariate, x holds the variance at a low and a high value of it.
   A shear adds nothing to the Jacobian, and to first order it vanishes at the mode.
4. Pooled effects are standardised given the rest, as `pooling` derives.

With A minus the Hessian in all effects and other parameters u, the log-likelihood is about
``score'u − u'Au/2``. The last family b is standardised given the rest r. It is then integrated out
under its prior covariance Σ, which with M = (A[b, b] + Σ⁻¹)⁻¹ leaves, for the family before it::

    A[r, r] − A[r, b]·M·A[b, r]        score[r] − A[r, b]·M·score[b]

The curvature between the groups of two factors is taken as 0, unless one is nested in the other.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, special

from bayesfrail.formulas.factors import Factor
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.priors import Prior
from bayesfrail.inference.coordinates import Coordinates, Shape, Shear
from bayesfrail.inference.marginal import towards_marginal_mode
from bayesfrail.inference.modes import plausible_ranges
from bayesfrail.inference.pooling import (
    Conditional,
    Family,
    all_loadings,
    effect_of,
    families,
    linear_parameters,
)
from bayesfrail.likelihood.approximations import LikelihoodApproximation
from bayesfrail.model.effects.base import Scaling
from bayesfrail.model.effects.fixed import Fixed
from bayesfrail.model.free_parameters import Free, Loadings
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.kernel.trace import Kernel
from bayesfrail.numerics.namespace import NUMPY, Array, Matrix, Namespace
from bayesfrail.numerics.optimise import Peak, curvature_at, differences, matrix_power, maximise

# Quadratic approximations of the log-likelihood in the random effects

_STEP = 1e-3
_STUDENT_TAILS = 0.6  # the κ at which sinh(κu)/κ of a normal u is closest to Student's t with 4 df
_WORTH_BLOCKS = 5000  # entries of a sparse matrix
# The coordinates up to which the curvature is a dense matrix: beside any walk, and if most are
# walks.
_MOST_DENSE, _MOST_YEARLY = 2500, 7000


def conditionals_at(
    parametrisation: Parametrisation, likelihood: LikelihoodApproximation, free: Free
) -> list[Conditional]:
    """Approximate the log-likelihood by a quadratic in each family of random effects."""
    random_blocks = parametrisation.random_blocks
    if not random_blocks:
        return []
    loadings = all_loadings(NUMPY, parametrisation, free)
    plain, point = _as_effects(parametrisation, free, loadings)
    kernel = plain.kernel(likelihood, priors=False)
    ordered = families(parametrisation)
    curvature: Any = _curvature(kernel, point, plain, ordered, likelihood)
    yearly = {random_block.vectors[0] for random_block in random_blocks if random_block.yearly}
    if yearly and (plain.size <= _MOST_DENSE or _mostly_yearly(parametrisation)):
        curvature = curvature.toarray()
    score = kernel.value_and_gradient(point)[1] + curvature @ point

    conditionals = []
    linear = {parameter.name for parameter in linear_parameters(parametrisation)}
    earlier = dict(plain.index)
    on_maps = {block.vectors[0]: block for block in random_blocks if block.twin}
    twins = {block.twin: name for name, block in on_maps.items()}
    noises: dict[str, Any] = {}  # for each later process, the V with ∂A/∂scale² = −V'V
    for family in reversed(ordered):
        index = _by_group(family, plain)
        name = family.vectors[0]
        for vector in family.vectors:
            columns = earlier.pop(vector)
            if vector in twins:  # which stay, as those of the smooth effects on the same rows
                earlier[twins[vector]] = columns
        rows = curvature[index.ravel()]
        cross = {other: rows[:, columns] for other, columns in earlier.items()}
        seen = {later: V[:, index.ravel()] for later, V in noises.items()}
        measured = _blocks(curvature, index)
        blocks = measured if family.on_map else matrix_power(measured, 1, floor=0)
        own_score = score[index] + np.einsum("gij,gj->gi", blocks - measured, point[index])
        spread = _spread(parametrisation, name, free).reshape(len(index), -1)
        prior = _covariance(family, loadings)
        if family.on_map:
            assert family.on_map.root is not None
            root = np.kron(family.on_map.root, np.eye(family.on_map.width))
            prior = loadings[name][name] ** 2 * root @ root.T
            cross = {other: root.T @ matrix for other, matrix in cross.items()}
            conditional = _conditional(family, root.T @ blocks @ root, own_score @ root, cross)
            conditional = _with_noise(conditional, root, seen, loadings)
        elif name in yearly or name in linear:
            wider = sparse.diags_array(spread.ravel())
            prior = prior * spread[:, None, :] ** 2
            widened = spread[:, :, None] * blocks * spread[:, None, :]
            cross = {other: wider @ matrix for other, matrix in cross.items()}
            conditional = _conditional(family, widened, spread * own_score, cross)
            conditional = _with_noise(conditional, wider, seen, loadings)
            conditional = conditional._replace(spread=spread.ravel())
            if name in yearly and name in _student_priors(parametrisation):
                against_prior = loadings[name][name] ** 2 * np.einsum("gii->gi", widened).ravel()
                conditional = conditional._replace(tails=_STUDENT_TAILS / (1 + 4 * against_prior))
        else:
            conditional = _conditional(family, blocks, own_score, cross)
        by_group = {other: on_maps[other] for other in conditional.cross if other in on_maps}
        conditionals.append(conditional._replace(on_maps=by_group))

        if family is not ordered[0]:
            left = np.linalg.inv(np.eye(index.shape[1]) + blocks @ prior)
            inverse = _block_diagonal(prior @ left, like=curvature)
            rest = np.isin(np.arange(plain.size), np.concatenate(list(earlier.values())))
            rows = rows @ sparse.diags_array(rest.astype(float))
            shrunk = inverse @ rows
            score = score - rows.T @ (inverse @ own_score.ravel())
            curvature = curvature - rows.T @ shrunk
            curvature = sparse.csr_array(curvature) if sparse.issparse(curvature) else curvature
            noises = {later: V - seen[later] @ shrunk for later, V in noises.items()}
            # An outlier stays as large as it is, whatever the scale, so it has no spread here.
            for vector in (x for x in family.vectors if x in yearly or x in twins):
                own = np.flatnonzero(np.isin(index.ravel(), plain.index[vector]))
                noises[vector] = (_block_diagonal(left, like=curvature) @ rows)[own]
    return conditionals[::-1]


def _as_effects(
    parametrisation: Parametrisation, free: Free, loadings: Mapping[str, Loadings]
) -> tuple[Coordinates, np.ndarray]:
    """Return coordinates in which the standard normal vectors are the effects, and their point.

    So scales are 1, and correlations 0. A map's smooth effects are added to its independent ones.
    """
    held = {}
    effects = {name: effect_of(name, free, loadings) for name in free}
    for block in parametrisation.random_blocks:
        held[block.scale] = np.ones_like(free[block.scale])
        held |= {name: np.full_like(free[name], 0.5) for name in block.correlations}
        if block.twin and block.share:
            held |= {name: np.zeros_like(free[name]) for name in (block.share, *block.vectors)}
            smooth = block.on_groups(NUMPY, effects[block.vectors[0]])
            effects[block.twin] = effects[block.twin] + smooth
    shapes = dict[str, Shape]((x.name, "plain") for x in parametrisation.free_parameters)
    plain = Coordinates(parametrisation, held, shapes, apart=_measured_by_group(parametrisation))
    return plain, plain.point(effects)


def _measured_by_group(parametrisation: Parametrisation) -> list[str]:
    """Name the vectors whose curvature is measured in all groups at once."""
    by_group = (x for x in families(parametrisation) if x.groups and not x.on_map)
    return [vector for family in by_group for vector in family.vectors]


def _student_priors(parametrisation: Parametrisation) -> dict[str, Prior]:
    free_parameters = parametrisation.free_parameters
    return {x.name: x.prior for x in free_parameters if x.prior.family == "StudentT"}


def _spread(parametrisation: Parametrisation, name: str, free: Free) -> np.ndarray:
    """Return the SD of a normal approximation to the prior of each element of a vector."""
    for parameter in linear_parameters(parametrisation):
        if parameter.name == name:
            return (parameter.at_quantile(0.975) - parameter.at_quantile(0.025)) / 4
    if (prior := _student_priors(parametrisation).get(name)) is None:
        return np.ones(len(free[name]))
    return 1 + free[name] ** 2 / (prior.arguments["nu"] + 1)


def _with_noise(
    conditional: Conditional,
    to_effects: Any,
    later: Mapping[str, Any],
    loadings: Mapping[str, Loadings],
) -> Conditional:
    """Add the rate at which each later process's variance reduces this one's information.

    ``to_effects`` is the matrix from its rotated vector to the effects that ``later`` is for.
    """
    information = conditional.information[0, 0]
    scales = {name: float(loadings[name][name][0]) for name in later}
    turn = to_effects @ conditional.rotation
    turned = {name: V @ turn for name, V in later.items()}
    least = 1e-9 * information.max()
    rates = {name: (V * V).sum(axis=0) / (information + least) for name, V in turned.items()}
    # Rounding must not let the divisor reach 0 where all later scales do.
    excess = np.maximum(sum(rates[name] * scales[name] ** 2 for name in later) / 0.999, 1)
    return conditional._replace(noise={k: (rates[k] / excess, scales[k]) for k in later})


def _by_group(family: Family, plain: Coordinates) -> np.ndarray:
    """Return the coordinates of a family, with a row for each group, or one row for a whole map."""
    if family.on_map and family.on_map.twin:
        return plain.index[family.on_map.twin][None]
    return np.hstack([plain.index[vector].reshape(-1, family.width) for vector in family.vectors])


def _curvature(
    kernel: Kernel,
    point: np.ndarray,
    plain: Coordinates,
    ordered: list[Family],
    likelihood: LikelihoodApproximation,
) -> sparse.csr_array:
    """Return A by differences. Groups share no rows, so one step moves all of them at once."""
    size = plain.size
    dense = differences(kernel, point, _STEP * np.eye(plain.dense), central=False) / _STEP
    among_dense = (dense[: plain.dense] + dense[: plain.dense].T) / 2
    across = sparse.csr_array(dense[plain.dense :])
    total = sparse.block_array([[sparse.csr_array(among_dense), across.T], [across, None]])
    ordered = [family for family in ordered if family.vectors[0] in (plain.apart or ())]
    factors = list(dict.fromkeys(family.groups for family in ordered if family.groups))
    indices = [
        np.hstack([_by_group(family, plain) for family in ordered if family.groups == factor])
        for factor in factors
    ]
    for j, (factor, index) in enumerate(zip(factors, indices, strict=True)):
        directions = np.zeros((size, index.shape[1]))
        directions[index, np.arange(index.shape[1])] = _STEP
        changes = differences(kernel, point, directions, central=False) / _STEP
        half = _placed(changes[index] / 2, index, index, size)
        for finer, finer_index in zip(factors[j + 1 :], indices[j + 1 :], strict=True):
            if (parents := _parents(finer, factor, likelihood)) is not None:
                half = half + _placed(changes[finer_index], finer_index, index[parents], size)
        total = total + half + half.T
    return sparse.csr_array(total)


def _parents(
    finer: Factor, coarser: Factor, likelihood: LikelihoodApproximation
) -> np.ndarray | None:
    """Return the coarser group of each finer one, or None if some lie in several."""
    pairs = np.vstack(
        [
            part.values[:, [finer.encoded_column, coarser.encoded_column]]
            for part in likelihood.parts
        ]
    ).astype(int)
    parents = np.zeros(len(finer.levels or ()), dtype=int)
    parents[pairs[:, 0]] = pairs[:, 1]
    return parents if np.array_equal(parents[pairs[:, 0]], pairs[:, 1]) else None


def _placed(
    blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int
) -> sparse.coo_array:
    """Return the matrix that has each group's block at that group's rows and columns."""
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return sparse.coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def _block_diagonal(blocks: np.ndarray, like: Any = None) -> Any:
    """Return a sparse matrix, unless it is to be ``like`` a dense one."""
    if len(blocks) == 1 and not sparse.issparse(like):
        return blocks[0]
    size = blocks.shape[0] * blocks.shape[1]
    index = np.arange(size).reshape(len(blocks), -1)
    matrix = _placed(blocks, index, index, size)
    if like is None:
        return matrix
    return matrix.tocsr() if sparse.issparse(like) else matrix.toarray()


def _blocks(matrix: sparse.csr_array, index: np.ndarray) -> np.ndarray:
    """Return each group's block on the diagonal."""
    if len(index) == 1 and sparse.issparse(matrix):
        return matrix[index[0]][:, index[0]].toarray()[None]
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
    return matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)


def _covariance(family: Family, loadings: Mapping[str, Loadings]) -> np.ndarray:
    """Return Σ for one group."""
    zero = np.zeros(1)
    names = family.vectors
    root = np.array([[loadings[row].get(column, zero)[0] for column in names] for row in names])
    return np.kron(root @ root.T, np.eye(family.width))


def _conditional(
    family: Family, blocks: np.ndarray, score: np.ndarray, cross: Mapping[str, sparse.csr_array]
) -> Conditional:
    """Lay out a family's approximation, which is by group, with its vectors on the first axis."""
    count = len(family.vectors)
    cross = {name: matrix for name, matrix in cross.items() if _filled(matrix)}
    if family.width == 1 and family.groups:
        by_vector = {
            name: [_compact(matrix[j::count]) for j in range(count)]
            for name, matrix in cross.items()
        }
        return Conditional(family.vectors, blocks.T, score.T, by_vector, None)
    values, vectors = np.linalg.eigh(blocks)
    rotation = _block_diagonal(vectors)
    return Conditional(
        family.vectors,
        np.abs(values).reshape(1, 1, -1),
        (rotation.T @ score.ravel())[None],
        {name: [_compact(rotation.T @ matrix, len(blocks))] for name, matrix in cross.items()},
        _compact(rotation, len(blocks)),
    )


def _filled(matrix: Any) -> float:
    """Return the share of its entries that are not 0."""
    count = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    return float(count / np.prod(matrix.shape))


def _compact(matrix: Any, groups: int = 1) -> Matrix:
    """Return the form in which the kernel multiplies by it fastest.

    It may have a block on its diagonal for each of so many ``groups``.
    """
    if _filled(matrix) > 0.1:
        return matrix.toarray() if sparse.issparse(matrix) else matrix
    entries = sparse.coo_array(matrix)
    (height, width), rest = np.divmod(entries.shape, groups)
    if entries.nnz > _WORTH_BLOCKS and not rest.any() and width:
        on_diagonal = np.array_equal(entries.row // height, entries.col // width)
        if on_diagonal and len(np.unique(entries.row // height)) == groups:
            return entries.tobsr((height, width))
    return entries


# Standardising the whole posterior

_FAR = 2.0  # the typical size of standard normal weights whose scale is too small
_RESCALINGS = 4
_MOST_QUADRATICS, _SETTLED = 8, 0.4  # for the marginal mode, until no log scale moves by so much
_MOST_ROUNDS, _NEAR = 3, 3.0  # of finding the mode, until it moves by fewer standard errors


@np.errstate(all="ignore")
def standardise(
    parametrisation: Parametrisation, likelihood: LikelihoodApproximation, start: Free
) -> Coordinates:
    """Return coordinates that have the posterior's mode at 0, and unit curvature there."""
    coordinates = Coordinates(parametrisation)
    free = start
    held: Free = {}
    if parametrisation.random_blocks:
        free = _near_the_mode(parametrisation, likelihood, start)
        if _mostly_yearly(parametrisation):
            free = _at_marginal_mode(parametrisation, likelihood, free)
            held = {x.scale: free[x.scale] for x in parametrisation.random_blocks if x.yearly}
        else:
            free = _with_groups(parametrisation, likelihood, free)
        conditionals = conditionals_at(parametrisation, likelihood, free)
        coordinates = replace(coordinates, conditionals=conditionals)
    peak = _mode_given(held, coordinates, likelihood, free)
    for number in range(_MOST_ROUNDS):
        # The quadratic approximations hold only near the point at which they were made.
        moved = np.abs(peak.point - coordinates.point(free))[: coordinates.dense]
        far = np.any(moved > _NEAR * np.linalg.norm(peak.basis, axis=1))
        if not (shapes := _near_bounds(coordinates, peak)) or (number and not far):
            break
        free = coordinates.values(peak.point)
        if far or not held:
            conditionals = conditionals_at(parametrisation, likelihood, free)
            coordinates = replace(coordinates, conditionals=conditionals)
        coordinates = replace(coordinates, shapes=shapes)
        peak = _mode_given(held, coordinates, likelihood, free)
    return _whitened(coordinates, peak)


def _mostly_yearly(parametrisation: Parametrisation) -> bool:
    """Say whether most parameters are the innovations of walks that no one group has."""
    yearly = {block.vectors[0] for block in parametrisation.random_blocks if block.yearly}
    shared = (x for x in families(parametrisation) if x.vectors[0] in yearly and not x.groups)
    return Coordinates(parametrisation).size < min(2 * sum(x.width for x in shared), _MOST_YEARLY)


def _at_marginal_mode(
    parametrisation: Parametrisation, likelihood: LikelihoodApproximation, free: Free
) -> Free:
    """Move the walks and their scales, and in turn any bounded parameter such as the variance."""
    random = [name for block in parametrisation.random_blocks for name in block.names]
    bounded = [x.name for x in parametrisation.free_parameters if x.prior.support[0] > -np.inf]
    for number in range(_MOST_QUADRATICS):
        before, free = free, towards_marginal_mode(parametrisation, likelihood, free)
        if set(bounded) - set(random):
            rest = Coordinates(parametrisation, {name: free[name] for name in random})
            free = rest.values(_find_mode(rest, likelihood, free).point)
        changes = [np.log(free[x.scale] / before[x.scale]) for x in parametrisation.random_blocks]
        if number and np.abs(np.hstack(changes)).max() < _SETTLED:
            break
    return free


def _mode_given(
    held: Free, coordinates: Coordinates, likelihood: LikelihoodApproximation, free: Free
) -> Peak:
    """Find the mode of all but some parameters, and the curvature in all of them there."""
    given = replace(coordinates, held=held)
    peak = _find_mode(given, likelihood, free)
    if not held:
        return peak
    point = coordinates.points({k: x[None] for k, x in given.values(peak.point).items()})[0]
    kernel = coordinates.kernel(likelihood, priors=True)
    return curvature_at(kernel, point, plausible_ranges(coordinates))


def _near_bounds(coordinates: Coordinates, peak: Peak) -> dict[str, Shape]:
    """Return the standard error of each parameter that has a lower bound, as its `Shape`.

    The data are close to normal in a variance itself, so in its log they put up a steep wall that
    makes NUTS diverge. So the log is used only within a standard error of the bound.
    """
    step = 1e-4 * np.pad(
        np.linalg.norm(peak.basis, axis=1), (0, coordinates.size - coordinates.dense)
    )
    here, ahead = (coordinates.values(peak.point + x) for x in (0, step))
    logged = _scales_of_outliers(coordinates.parametrisation)
    return {
        x.name: (ahead[x.name] - here[x.name]) / 1e-4
        for x in coordinates.free_parameters
        if x.prior.support[0] > -np.inf and x.prior.support[1] == np.inf and x.name not in logged
    }


def _scales_of_outliers(parametrisation: Parametrisation) -> set[str]:
    """Name the scales of Student innovations, which are sampled as their logs."""
    heavy = set(_student_priors(parametrisation))
    return {block.scale for block in parametrisation.random_blocks if heavy & set(block.vectors)}


def _near_the_mode(
    parametrisation: Parametrisation, likelihood: LikelihoodApproximation, free: Free
) -> Free:
    """Maximise with the scales and group effects fixed, to place the quadratic approximations.

    Where the data pull a curve far beyond its scale, raise that scale and maximise again.
    """
    random_blocks = parametrisation.random_blocks
    shared = [vector for block in random_blocks if block.dense for vector in block.vectors]
    held = [name for block in random_blocks for name in block.names if name not in shared]
    highest = {
        parameter.name: parameter.prior.support[1] for parameter in parametrisation.free_parameters
    }
    for _ in range(_RESCALINGS):
        fixed = Coordinates(parametrisation, held={name: free[name] for name in held})
        free = before = fixed.values(_find_mode(fixed, likelihood, free).point)
        for block in (block for block in random_blocks if block.dense):
            sizes = np.array([np.sqrt(np.mean(free[vector] ** 2)) for vector in block.vectors])
            sizes[(sizes < _FAR) | (sizes * free[block.scale] >= highest[block.scale])] = 1
            if np.any(sizes > 1):
                free = {**free, block.scale: sizes * free[block.scale]}
                free |= {name: free[name] / sizes[j] for j, name in enumerate(block.vectors)}
        if free is before:
            break
    return free


def _with_groups(
    parametrisation: Parametrisation, likelihood: LikelihoodApproximation, free: Free
) -> Free:
    """Move the groups' effects from 0 by one step of Newton's method, unless that overshoots.

    At 0 every group has large residuals. Their part in the curvature adds up over thousands of
    groups, and would lead the search for the common curves astray.
    """
    grouped = {name for x in parametrisation.random_blocks if x.groups for name in x.vectors}
    if not grouped:
        return free
    conditionals = conditionals_at(parametrisation, likelihood, free)
    of_groups = [conditional for conditional in conditionals if conditional.vectors[0] in grouped]
    coordinates = Coordinates(parametrisation, conditionals=of_groups)
    moved = coordinates.values(coordinates.point(free))
    both = {name: np.array([free[name], moved[name]]) for name in moved}
    before, after = likelihood.log_likelihood(parametrisation.coefficients(NUMPY, both))
    return moved if after > before else free


def _whitened(coordinates: Coordinates, peak: Peak) -> Coordinates:
    """Move the peak to 0 with unit curvature, and straighten the ridges that a bound would bend.

    The slope rises in line with the variance, and so levels off as the variance's coordinate runs
    to −infinity. So let the others follow such a parameter itself, in place of its coordinate.
    """
    mode = peak.point[: coordinates.dense]
    shears = list(_shears(coordinates, mode))
    if not shears:
        return replace(coordinates, centre=mode, basis=peak.basis)
    near = coordinates.index_of(
        parameter for shear in shears for parameter in shear.free_parameters
    )
    regression = np.zeros((len(mode), len(mode)))
    regression[:, near] = peak.basis @ np.linalg.pinv(peak.basis[near])
    regression[near] = 0
    for j, shear in enumerate(shears):
        index = coordinates.index_of(shear.free_parameters)
        steps = 1e-4 * np.diag(np.linalg.norm(peak.basis, axis=1))[index]
        ahead, behind = (coordinates.followed(NUMPY, shear, mode + s) for s in (steps, -steps))
        slopes = (ahead - behind).T / (2 * steps.sum(axis=1))
        A = regression[:, index] @ np.linalg.pinv(slopes, rtol=1e-4)
        shears[j] = shear._replace(A=A, B=-A @ slopes)
    centre = mode - sum(coordinates.sheared(NUMPY, shear, mode) for shear in shears)
    return replace(coordinates, centre=centre, basis=peak.basis, shears=shears)


def _shears(coordinates: Coordinates, mode: np.ndarray) -> Iterator[Shear]:
    """Yield the shears that bounded parameters need, without their matrices."""
    parametrisation = coordinates.parametrisation
    unset = np.zeros(0)
    done = []
    variance = parametrisation.spec.predictor(VARIANCE)
    if variance is not None and len(variance.fixed.columns) == 2:
        fixed = variance.fixed
        names = {*fixed.labels, VARIANCE.central_name, VARIANCE.effects_name}
        done = [parameter for parameter in coordinates.free_parameters if parameter.name in names]
        yield Shear(
            done, partial(_variances, fixed, parametrisation.blocks[0].scaling), unset, unset
        )
    for parameter in coordinates.free_parameters:
        scale = coordinates.shapes.get(parameter.name)
        if scale is None or parameter in done:
            continue
        if special.expit(mode[coordinates.index[parameter.name]] / scale).min() < 0.99:
            yield Shear([parameter], partial(_itself, parameter.name), unset, unset)


def _itself(name: str, xp: Namespace, free: Free) -> Array:
    return free[name]


def _variances(fixed: Fixed, scaling: Scaling, xp: Namespace, free: Free) -> Array:
    """Return the variance with its covariate low, and with it high.

    Those are 0 and 1 for an indicator, and otherwise an SD either side of the mean. With several
    covariates such corners may be far from anybody, and following them makes NUTS diverge.
    """
    r_factor = scaling.r_factors[fixed.name]
    mean, sd = r_factor[0], np.linalg.norm(r_factor[1:], axis=0)
    indicator = np.isclose(sd**2, mean * (1 - mean)) & (sd > 0)
    rows = np.where(indicator, 0, mean - sd) + np.diag(np.where(indicator, 1, 2 * sd))
    return xp.exp(xp.matvec(rows, fixed.coefficients(xp, free, scaling, {})))


def _find_mode(coordinates: Coordinates, likelihood: LikelihoodApproximation, free: Free) -> Peak:
    """Find the posterior's mode in these coordinates."""
    kernel = coordinates.kernel(likelihood, priors=True)
    start = coordinates.point(free)
    if coordinates.conditionals:
        # The effects' approximate mode is the better start, unless the approximation overshoots.
        as_they_are = coordinates.points({name: value[None] for name, value in free.items()})[0]
        start = start if kernel.value(start) > kernel.value(as_they_are) else as_they_are
    return maximise(kernel, start, plausible_ranges(coordinates), 0.02)
