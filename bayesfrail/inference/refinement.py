"""Ever closer approximations of the likelihood, each with the mode of its posterior."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.geometry import standardise
from bayesfrail.likelihood.anchored.anchor import Fineness
from bayesfrail.likelihood.anchored.expansion import anchored_path
from bayesfrail.likelihood.approximations import Path, grids_for, paths, row_path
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


class Rung(NamedTuple):
    """A path, and coordinates that have its mode at 0.

    Attributes
    ----------
    reweigh
        Whether an error should be removed by the exact likelihood of every draw, because that is
        quicker than the next rung.
    """

    path: Path
    coordinates: Coordinates
    reweigh: bool = False


def rungs(
    design: Design, parametrisation: Parametrisation, start: Free, *, compress: bool
) -> Iterator[Rung]:
    """Give the anchored paths where grids would leave many terms, and then all the others."""
    if compress and not design.spec.hazard.steps:  # under which no row is smooth in age
        yield from anchored_rungs(design, parametrisation, start)
    for path in paths(design) if compress else [row_path(design)]:
        if coordinates := _at_mode(parametrisation, path, start):
            yield Rung(path, coordinates)


def anchored_rungs(design: Design, parametrisation: Parametrisation, start: Free) -> Iterator[Rung]:
    """Give paths that are each anchored at the mode of the one before."""
    if len(design.spec.submodels) > 1:  # a row then has a level for each, which no one grid follows
        return
    pilot = _pilot(design)
    first = next(paths(pilot))
    if not _worth_an_anchor(first) or not (coordinates := _at_mode(parametrisation, first, start)):
        return
    grids = grids_for(design)
    if len(pilot.data) < len(design.data):
        coordinates = _for_all_rows(design, coordinates, grids[0])
    for grid, fineness in zip(grids, FINER, strict=False):
        path, moved = _anchored(design, coordinates, fineness._replace(grid=grid))
        if path is None or moved is None:
            return
        coordinates = moved
        cheap = len(design.data) <= _FEW_ROWS or fineness is FINER[-1]
        yield Rung(path, coordinates, cheap and design.data.in_memory)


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


def _worth_an_anchor(path: Path) -> bool:
    """Say whether many of its terms may give way. Parts that are exact and linked never do."""
    shrinking = (part for part in path.parts if isinstance(part, Terms) or not path.exact)
    return sum(len(part.row) for part in shrinking) > _MANY


def _at_mode(parametrisation: Parametrisation, path: Path, start: Free) -> Coordinates | None:
    try:
        with np.errstate(all="ignore"):
            return standardise(parametrisation, path.parts, start)
    except (DataError, np.linalg.LinAlgError):
        if path.exact:
            raise
        return None  # too coarse an approximation may have no mode


def _anchored(
    design: Design, coordinates: Coordinates, fineness: Fineness
) -> tuple[Path | None, Coordinates | None]:
    path = anchored_path(design, partial(_around_mode, coordinates, fineness.spread), fineness)
    if path is None:
        return None, None
    mode = coordinates.values(np.zeros(coordinates.size))
    return path, _at_mode(coordinates.parametrisation, path, mode)


@np.errstate(all="ignore")
def _around_mode(coordinates: Coordinates, spread: float, count: int) -> Coefficients:
    """Give the mode, and draws of Laplace's approximation that are so many times as wide."""
    points = spread * np.random.default_rng(0).normal(size=(count, coordinates.size))
    points[0] = 0
    return coordinates.coefficients(points)


def _pilot(design: Design) -> Design:
    """Give as few rows as place the mode roughly."""
    sample = design.sample()
    dead = int(np.count_nonzero(sample.data.follow_up(design.spec.origin).deaths))
    share = max(1500, 40 * len(design.spec.fixed[0].columns)) / max(dead, 1)
    if share > 0.5:
        return sample
    return sample.extract(sample.data.some_units(share))
