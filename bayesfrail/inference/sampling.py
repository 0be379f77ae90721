"""Sample the posterior under the fastest approximation of the likelihood that proves accurate."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.geometry import standardise
from bayesfrail.inference.metropolis import reweighted, sample_metropolis
from bayesfrail.inference.modes import second_mode_problems
from bayesfrail.inference.nuts import sample_nuts
from bayesfrail.inference.refinement import Candidate, accurate_approximation, refine
from bayesfrail.inference.samplers import Chains, Sampled, Sampler, Settings, check_draw_count
from bayesfrail.inference.survey import correct_draws
from bayesfrail.likelihood.approximations import TOLERANCE, LikelihoodApproximation, exact_rows
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.model.design import Design
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.threads import serial_blas

_SAMPLERS: tuple[Sampler, ...] = (sample_metropolis, sample_nuts)  # in the order of trial
# With more rows than this for each term, a check before sampling costs more than it could save.
_ROWS_PER_TERM = 2_000
_REWEIGHABLE = 0.7  # an error near the mode, which weights can still remove
_ASTRAY = 10  # an error at the draws so large that it explains any divergence


def check_count(design: Design) -> int:
    """Return the number of draws at which an approximation is compared with the exact rows."""
    work = len(design.data) * observations_of(design.sample()).cost
    return int(np.clip(2e6 / work, 6, 100))


@serial_blas
def sample_posterior(
    design: Design, parametrisation: Parametrisation, settings: Settings
) -> Sampled:
    """Try ever finer compressions, and last the exact likelihood, until one passes its checks."""
    check_draw_count(parametrisation, settings.chains * (settings.draws + settings.tune))
    rng = np.random.default_rng(settings.seed)
    attempt = partial(_sample_on, design, parametrisation, settings, rng)
    approximation, coordinates, chains, error = refine(
        design, parametrisation, attempt, compress=settings.compress
    )
    points = correct_draws(design, coordinates, approximation, chains.points)
    record = {
        "path": approximation.name,
        "terms": approximation.terms,
        "likelihood_error": error,
        **chains.record,
    }
    free = coordinates.values(points)

    def everywhere() -> LikelihoodApproximation:
        if not approximation.anchored:
            return approximation
        return accurate_approximation(design, parametrisation, coordinates.coefficients(points[0]))

    problems = list(second_mode_problems(parametrisation, everywhere, free))
    corrected = design.data.survey is not None
    return Sampled(free, chains.statistics, record, problems, design_corrected=corrected)


class _Verified(NamedTuple):
    """Draws, the likelihood that they follow, and its `LikelihoodApproximation.error` at them."""

    approximation: LikelihoodApproximation
    coordinates: Coordinates
    chains: Chains
    error: float


def _sample_on(
    design: Design,
    parametrisation: Parametrisation,
    settings: Settings,
    rng: np.random.Generator,
    candidate: Candidate,
) -> _Verified | None:
    """Sample under one candidate. Return None if its error is too large, before or afterwards."""
    approximation, start, coordinates, reweigh = candidate
    coordinates = coordinates or standardise(parametrisation, approximation.parts, start)
    if len(design.data) < _ROWS_PER_TERM * approximation.terms:
        # The posterior's own draws reach further, hence the margin.
        allowed = _REWEIGHABLE if reweigh else TOLERANCE / 4
        if not _error_near_mode(design, approximation, coordinates, rng) < allowed:
            return None
    for diverged in range(len(settings.targets)):
        tries = (
            sampler(coordinates, approximation, settings, rng, diverged) for sampler in _SAMPLERS
        )
        chains = next(chains for chains in tries if chains is not None)
        extremes = _extremes(chains, coordinates, check_count(design))
        error = approximation.error(design, coordinates.coefficients(extremes))
        if not chains.statistics["diverging"].any() or error > _ASTRAY:
            break
    if error < TOLERANCE:
        return _Verified(approximation, coordinates, chains, error)
    if reweigh and (exact := reweighted(chains, coordinates, rows := exact_rows(design), rng)):
        return _Verified(rows, coordinates, exact, 0.0)
    return None


def _error_near_mode(
    design: Design,
    approximation: LikelihoodApproximation,
    coordinates: Coordinates,
    rng: np.random.Generator,
) -> float:
    """Return the approximation's error at a few draws of the Laplace approximation."""
    near = rng.normal(size=(max(check_count(design) // 4, 3), coordinates.size))
    near[0] = 0
    with np.errstate(all="ignore"):
        return approximation.error(design, coordinates.coefficients(near))


def _extremes(chains: Chains, coordinates: Coordinates, count: int) -> np.ndarray:
    """Return the mode, the draws furthest out, where interpolation is worst, and some others."""
    points = chains.points.reshape(-1, coordinates.size)
    dense = points[:, : coordinates.dense]
    density = chains.statistics["lp"].ravel()
    ends = np.concatenate([dense.argmin(axis=0), dense.argmax(axis=0)])
    ends = ends[np.argsort(-np.abs(dense[ends]).max(axis=1))]
    even = np.linspace(0, len(points) - 1, count).astype(int)
    chosen = list(dict.fromkeys([density.argmax(), density.argmin(), *ends, *even]))[: count - 1]
    return np.vstack([np.zeros(coordinates.size), points[chosen]])
