"""Ever closer approximations of the likelihood, each with the mode of its posterior."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.geometry import standardise
from bayesfrail.likelihood.anchored.anchor import Fineness
from bayesfrail.likelihood.anchored.expansion import anchored_approximation
from bayesfrail.likelihood.approximations import (
    LikelihoodApproximation,
    approximations_of,
    exact_rows,
    grids_for,
)
from bayesfrail.likelihood.compression import Grid
from bayesfrail.likelihood.exact import log_likelihood
from bayesfrail.likelihood.terms import Terms
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.parametrisation import Parametrisation

_MANY = 2_000  # terms on grids, above which an anchor saves more time than it takes
_FEW_ROWS = 10_000
# The rough one only moves the anchor from the mode of a few rows to that of all.
ROUGH = Fineness(1.0, 3, (4,), 0, 0.05)
FINER = (
    Fineness(1.5, 5e-4, (10, 6, 3), 60_000, 1 / 300),
    Fineness(2.0, 5e-5, (16, 10, 6), 600_000, 1 / 1500),
)


class Candidate(NamedTuple):
    """A path, and coordinates that have its mode at 0.

    Attributes
    ----------
    reweigh
        Whether an error should be removed by the exact likelihood of every draw, because that is
        quicker than the next candidate.
    """

    approximation: LikelihoodApproximation
    coordinates: Coordinates
    reweigh: bool = False


def candidates(
    design: Design, parametrisation: Parametrisation, start: Free, *, compress: bool
) -> Iterator[Candidate]:
    """Yield the anchored paths where grids would leave many terms, and then all the others."""
    if compress and not design.spec.hazard.steps:  # under which no row is smooth in age
        yield from anchored_candidates(design, parametrisation, start)
    for approximation in approximations_of(design) if compress else [exact_rows(design)]:
        if coordinates := _at_mode(parametrisation, approximation, start):
            yield Candidate(approximation, coordinates)


def anchored_candidates(
    design: Design, parametrisation: Parametrisation, start: Free
) -> Iterator[Candidate]:
    """Yield paths that are each anchored at the mode of the one before."""
    if len(design.spec.submodels) > 1:  # a row then has a level for each, which no one grid follows
        return
    pilot = _pilot(design)
    first = next(approximations_of(pilot))
    if not _worth_an_anchor(first) or not (coordinates := _at_mode(parametrisation, first, start)):
        return
    grids = grids_for(design)
    if len(pilot.data) < len(design.data):
        coordinates = _for_all_rows(design, coordinates, grids[0])
    for grid, fineness in zip(grids, FINER, strict=False):
        approximation, moved = _anchored(design, coordinates, fineness._replace(grid=grid))
        if approximation is None or moved is None:
            return
        coordinates = moved
        cheap = len(design.data) <= _FEW_ROWS or fineness is FINER[-1]
        yield Candidate(approximation, coordinates, cheap and design.data.in_memory)


def _for_all_rows(design: Design, pilot: Coordinates, grid: Grid) -> Coordinates:
    """Move from the mode of a few rows to about that of all."""
    coarse = Grid(min(grid.age, 16), 4)
    for fineness in (ROUGH._replace(grid=coarse), FINER[0]._replace(grid=grid)):
        moved = _anchored(design, pilot, fineness)[1]
        if moved is not None and not _is_worse(design.sample(), moved, pilot):
            return moved
    return pilot


@np.errstate(all="ignore")
def _is_worse(sample: Design, new: Coordinates, old: Coordinates) -> bool:
    """Say whether the rows reject a mode. So rough an expansion may have one that they lack."""
    after, before = (
        log_likelihood(sample, each.coefficients(np.zeros((1, each.size))))[0]
        for each in (new, old)
    )
    # The old mode was fitted to some of these rows, which is worth about 1/2 for each parameter.
    return not after > before - 10 - new.size


def _worth_an_anchor(approximation: LikelihoodApproximation) -> bool:
    """Say whether many of its terms may give way. Parts that are exact and linked never do."""
    shrinking = (
        part for part in approximation.parts if isinstance(part, Terms) or not approximation.exact
    )
    return sum(len(part.row) for part in shrinking) > _MANY


def _at_mode(
    parametrisation: Parametrisation, approximation: LikelihoodApproximation, start: Free
) -> Coordinates | None:
    try:
        with np.errstate(all="ignore"):
            return standardise(parametrisation, approximation.parts, start)
    except (DataError, np.linalg.LinAlgError):
        if approximation.exact:
            raise
        return None  # too coarse an approximation may have no mode


def _anchored(
    design: Design, coordinates: Coordinates, fineness: Fineness
) -> tuple[LikelihoodApproximation | None, Coordinates | None]:
    approximation = anchored_approximation(
        design, partial(_around_mode, coordinates, fineness.spread), fineness
    )
    if approximation is None:
        return None, None
    mode = coordinates.values(np.zeros(coordinates.size))
    return approximation, _at_mode(coordinates.parametrisation, approximation, mode)


@np.errstate(all="ignore")
def _around_mode(coordinates: Coordinates, spread: float, count: int) -> Coefficients:
    """Return the mode, and draws of Laplace's approximation that are so many times as wide."""
    points = spread * np.random.default_rng(0).normal(size=(count, coordinates.size))
    points[0] = 0
    return coordinates.coefficients(points)


def _pilot(design: Design) -> Design:
    """Return as few rows as place the mode roughly."""
    sample = design.sample()
    dead = int(np.count_nonzero(sample.data.follow_up(design.spec.origin).deaths))
    share = max(1500, 40 * len(design.spec.fixed[0].columns)) / max(dead, 1)
    if share > 0.5:
        return sample
    return sample.extract(sample.data.some_units(share))
