"""Sample the posterior under the fastest approximation of the likelihood that proves accurate."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.geometry import standardise
from bayesfrail.inference.hamiltonian import sample_quarter_turns
from bayesfrail.inference.metropolis import reweighted, sample_metropolis
from bayesfrail.inference.modes import second_mode_problems
from bayesfrail.inference.nuts import sample_nuts
from bayesfrail.inference.refinement import Candidate, accurate_approximation, refine
from bayesfrail.inference.samplers import Chains, Sampled, Sampler, Settings, check_draw_count
from bayesfrail.inference.survey import correct_draws
from bayesfrail.likelihood.approximations import TOLERANCE, LikelihoodApproximation, exact_rows
from bayesfrail.likelihood.exact import log_likelihood, observations_of
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.threads import serial_blas

# In the order of trial.
_SAMPLERS: tuple[Sampler, ...] = (sample_metropolis, sample_quarter_turns, sample_nuts)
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
    attempts = _Attempts(design, parametrisation, settings, rng)
    approximation, coordinates, chains, error = refine(
        design, parametrisation, attempts.sample, compress=settings.compress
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


@dataclass(frozen=True)
class _NearMode:
    """Some coordinates, with their mode and a few draws of the Laplace approximation there."""

    design: Design
    coordinates: Coordinates
    rng: np.random.Generator

    @cached_property
    def _errs_in_the_tails(self) -> bool:
        return observations_of(self.design.sample()).errs_in_the_tails

    @property
    def allowed(self) -> float:
        """The error at those draws, with a margin for the posterior's own, which reach further."""
        return TOLERANCE / (4 if self._errs_in_the_tails else 2)

    @cached_property
    def _exact(self) -> tuple[Coefficients, np.ndarray]:
        count = max(check_count(self.design) // 4, 3 if self._errs_in_the_tails else 6)
        points = self.rng.normal(size=(count, self.coordinates.size))
        points[0] = 0
        coefficients = self.coordinates.coefficients(points)
        return coefficients, log_likelihood(self.design, coefficients)

    @np.errstate(all="ignore")
    def error(self, approximation: LikelihoodApproximation) -> float:
        """Return an approximation's error at those draws."""
        return 0.0 if approximation.exact else approximation.error(self.design, *self._exact)


@dataclass
class _Attempts:
    """Samples under one candidate after another.

    A candidate that fails only just has found coordinates which serve the next one too.
    """

    design: Design
    parametrisation: Parametrisation
    settings: Settings
    rng: np.random.Generator
    inherited: _NearMode | None = None

    def sample(self, candidate: Candidate) -> _Verified | None:
        """Return draws under a candidate, or None if its error is too large, before or after."""
        design, settings, rng = self.design, self.settings, self.rng
        approximation, start, coordinates, reweigh = candidate
        near, self.inherited = self.inherited, None
        if coordinates or not near:
            coordinates = coordinates or standardise(self.parametrisation, approximation, start)
            near = _NearMode(design, coordinates, rng)
        coordinates = near.coordinates
        if len(design.data) < _ROWS_PER_TERM * approximation.terms:
            error = near.error(approximation)
            self.inherited = near if error < _REWEIGHABLE else None
            if not error < (_REWEIGHABLE if reweigh else near.allowed):
                return None
        for diverged in range(len(settings.targets)):
            tries = (
                sampler(coordinates, approximation, settings, rng, diverged)
                for sampler in _SAMPLERS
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
