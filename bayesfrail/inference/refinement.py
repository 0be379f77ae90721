"""Propose ever closer approximations of the likelihood, until the rows verify one.

`refine` is the one loop. Sampling, maximum likelihood and the checks of a fit each give it their
own test of a candidate, and the exact likelihood comes last.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.geometry import standardise
from bayesfrail.inference.modes import starting_values
from bayesfrail.likelihood.anchored.anchor import Resolution
from bayesfrail.likelihood.anchored.expansion import anchored_approximation
from bayesfrail.likelihood.approximations import (
    TOLERANCE,
    LikelihoodApproximation,
    approximations_of,
    exact_rows,
    grids_for,
)
from bayesfrail.likelihood.compression import Grid
from bayesfrail.likelihood.exact import log_likelihood
from bayesfrail.likelihood.terms import Terms
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients, count_draws, select
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.parametrisation import Parametrisation

_MANY = 2_000  # terms on grids, above which an anchor saves more time than it takes
_FEW_ROWS = 10_000
# The rough expansion only moves the anchor from the mode of a few rows to that of all.
ROUGH = Resolution(1.0, 3, (4,), 0, 0.05)
FINER = (
    Resolution(1.5, 5e-4, (10, 6, 3), 60_000, 1 / 300),
    Resolution(2.0, 5e-5, (16, 10, 6), 600_000, 1 / 1500),
)
# Too coarse an approximation may have no mode, which a search for one reports in these ways.
_NO_MODE = (DataError, np.linalg.LinAlgError)


class Candidate(NamedTuple):
    """An approximation of the likelihood, and where to start a search for its mode.

    Attributes
    ----------
    coordinates
        Those that have the posterior's mode at 0, if that has been found already.
    reweigh
        Whether its error should be removed by importance weights from the exact likelihood,
        because that is quicker than the next candidate.
    """

    approximation: LikelihoodApproximation
    start: Free
    coordinates: Coordinates | None = None
    reweigh: bool = False


def refine[Result](
    design: Design,
    parametrisation: Parametrisation,
    attempt: Callable[[Candidate], Result | None],
    *,
    anchored: bool = True,
    compress: bool = True,
) -> Result:
    """Return the result of the first candidate that ``attempt`` does not reject with None.

    ``anchored`` allows approximations that hold only near one mode. Without ``compress``, the only
    candidate is the likelihood row by row.
    """
    start = starting_values(design, parametrisation)
    near_mode = anchored_candidates(design, parametrisation, start) if anchored and compress else ()
    on_grids = approximations_of(design) if compress else [exact_rows(design)]
    for candidate in chain(near_mode, (Candidate(x, start) for x in on_grids)):
        try:
            if (result := attempt(candidate)) is not None:
                return result
        except _NO_MODE:
            if candidate.approximation.exact:
                raise
    raise AssertionError("The exact likelihood is never rejected.")


def accurate_approximation(
    design: Design, parametrisation: Parametrisation, coefficients: Coefficients
) -> LikelihoodApproximation:
    """Return the fastest approximation that holds everywhere, as verified at a few of the draws."""
    probes = select(coefficients, slice(None, None, max(count_draws(coefficients) // 6, 1)))

    def verified(candidate: Candidate) -> LikelihoodApproximation | None:
        approximation = candidate.approximation
        return approximation if approximation.error(design, probes) < TOLERANCE else None

    return refine(design, parametrisation, verified, anchored=False)


def anchored_candidates(
    design: Design, parametrisation: Parametrisation, start: Free
) -> Iterator[Candidate]:
    """Yield ever finer expansions, each around the mode of the one before, if they save time."""
    # No one grid follows the levels of several transitions, or a hazard that steps in age.
    if len(design.spec.submodels) > 1 or design.spec.hazard.steps:
        return
    pilot = _pilot(design)
    first = next(approximations_of(pilot))
    if not _worth_an_anchor(first) or not (coordinates := _at_mode(parametrisation, first, start)):
        return
    grids = grids_for(design)
    if len(pilot.data) < len(design.data):
        coordinates = _for_all_rows(design, coordinates, grids[0])
    for grid, resolution in zip(grids, FINER, strict=False):
        approximation, moved = _anchored(design, coordinates, resolution._replace(grid=grid))
        if approximation is None or moved is None:
            return
        coordinates = moved
        mode = coordinates.values(np.zeros(coordinates.size))
        cheap = len(design.data) <= _FEW_ROWS or resolution is FINER[-1]
        yield Candidate(approximation, mode, coordinates, cheap and design.data.in_memory)


def _for_all_rows(design: Design, pilot: Coordinates, grid: Grid) -> Coordinates:
    """Move from the mode of the pilot sample to about that of all rows."""
    coarse = Grid(min(grid.age, 16), 4)
    for resolution in (ROUGH._replace(grid=coarse), FINER[0]._replace(grid=grid)):
        moved = _anchored(design, pilot, resolution)[1]
        if moved is not None and not _is_worse(design.sample(), moved, pilot):
            return moved
    return pilot


@np.errstate(all="ignore")
def _is_worse(sample: Design, new: Coordinates, old: Coordinates) -> bool:
    """Say whether the exact likelihood rejects a new mode, which may be the expansion's own."""
    after, before = (
        log_likelihood(sample, coordinates.coefficients(np.zeros((1, coordinates.size))))[0]
        for coordinates in (new, old)
    )
    # The old mode was fitted to some of these rows, which is worth about 1/2 for each parameter.
    return not after > before - 10 - new.size


def _worth_an_anchor(approximation: LikelihoodApproximation) -> bool:
    """Say whether an expansion could replace many of its terms. Linked parts always stay."""
    return sum(len(part) for part in approximation.parts if isinstance(part, Terms)) > _MANY


def _at_mode(
    parametrisation: Parametrisation, approximation: LikelihoodApproximation, start: Free
) -> Coordinates | None:
    """Return the coordinates around an approximation's posterior mode, or None if it has none."""
    try:
        return standardise(parametrisation, approximation, start)
    except _NO_MODE:
        return None


def _anchored(
    design: Design, coordinates: Coordinates, resolution: Resolution
) -> tuple[LikelihoodApproximation | None, Coordinates | None]:
    """Expand the likelihood around the mode of some coordinates, and find the expansion's own."""
    approximation = anchored_approximation(
        design, partial(_around_mode, coordinates, resolution.spread), resolution
    )
    if approximation is None:
        return None, None
    mode = coordinates.values(np.zeros(coordinates.size))
    return approximation, _at_mode(coordinates.parametrisation, approximation, mode)


@np.errstate(all="ignore")
def _around_mode(coordinates: Coordinates, spread: float, count: int) -> Coefficients:
    """Return the mode, and then draws of the Laplace approximation widened by ``spread``."""
    points = spread * np.random.default_rng(0).normal(size=(count, coordinates.size))
    points[0] = 0
    return coordinates.coefficients(points)


def _pilot(design: Design) -> Design:
    """Return a sample with just enough deaths to place the mode roughly."""
    sample = design.sample()
    dead = int(np.count_nonzero(sample.data.follow_up(design.spec.origin).deaths))
    share = max(1500, 40 * len(design.spec.fixed[0].columns)) / max(dead, 1)
    if share > 0.5:
        return sample
    return sample.extract(sample.data.subsample_units(share))
