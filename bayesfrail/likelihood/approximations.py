"""The ways to compute a model's likelihood, from the fastest to the exact one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesfrail.likelihood.cells.terms import Cells
from bayesfrail.likelihood.compression import Grid, shrink
from bayesfrail.likelihood.exact import exact_parts, log_likelihood
from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.likelihood.size import check_size
from bayesfrail.likelihood.terms import Part, Terms
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.threads import threaded

# The compressed log-likelihood's error may vary by this much over the posterior.
TOLERANCE = 0.01
REFINEMENTS = (
    Grid(12, 5),
    Grid(16, 6),
    Grid(20, 7),
    Grid(24, 8),
    Grid(32, 10),
    Grid(48, 14),
    Grid(72, 20),
)
# The error grows with the number of rows, so each of these counts moves the start up a candidate.
_STARTS = (5e3, 1e5, 2e6, 2e7)
_PASS = 2**17  # rows at a time in a pass over the data
SECTION = 1024  # terms at a time in the kernel, whose workspace then stays in cache


@dataclass(frozen=True)
class LikelihoodApproximation:
    """A log-likelihood as a sum of parts. An ``anchored`` one holds only near one mode."""

    name: str
    parts: list[Part]
    anchored: bool = False

    @property
    def exact(self) -> bool:
        """Whether it is the row-wise likelihood, but for rounding."""
        return self.name != "compressed"

    @property
    def terms(self) -> int:
        """The number of terms."""
        return sum(len(part.row) for part in self.parts)

    def log_likelihood(self, spec: Spec, coefficients: Coefficients) -> np.ndarray:
        """Return the log-likelihood for each draw."""
        with np.errstate(all="ignore"):
            sums = [part.evaluate(NUMPY, spec, coefficients).sum(axis=-1) for part in self.parts]
        return np.sum(sums, axis=0)

    def error(self, design: Design, coefficients: Coefficients) -> float:
        """Return the range, across draws, of the difference from the row-wise log-likelihood.

        A constant difference does not change the posterior, so only its range matters.
        """
        if self.exact:
            return 0.0
        approximate = self.log_likelihood(design.spec, coefficients)
        exact = log_likelihood(design, coefficients)
        if not np.isfinite([approximate, exact]).all():
            return np.inf
        rounding = np.spacing(np.abs(exact).max())  # which hides any smaller error
        return float(np.ptp(approximate - exact) + rounding)


def section_size(design: Design) -> int:
    """Return the terms at a time. Under a walk each section has a table of its own cohorts."""
    return SECTION * (
        observations_of(design.sample()).share_cohorts if design.spec.hazard.steps else 1
    )


def exact_rows(design: Design) -> LikelihoodApproximation:
    """Return the likelihood row by row."""
    check_size(design, 2 * len(design.data))
    return LikelihoodApproximation("rows", [part for parts in design.map(_rows) for part in parts])


def _rows(design: Design) -> list[Part]:
    return list(exact_parts(design, section_size(design)))


def grids_for(design: Design) -> list[Grid]:
    """Return ever finer grids, from the coarsest that may do for so many rows."""
    candidates = REFINEMENTS[np.searchsorted(_STARTS, len(design.data)) :]
    return [grid._replace(cell=grid.cell + step) for step, grid in enumerate(candidates)]


def approximations_of(design: Design) -> Iterator[LikelihoodApproximation]:
    """Yield ever finer compressions while they save terms, and last an exact path."""
    for grid in (*grids_for(design), None):
        shrunk = _merge(design, grid, design.map(partial(_shrink_rows, grid)))
        check_size(design, shrunk.size)
        size = section_size(design)
        parts = [part for terms in shrunk.terms for part in sections(terms, size)] + shrunk.linked
        if shrunk.exact:
            yield LikelihoodApproximation(
                "collapsed" if shrunk.size < 0.9 * shrunk.rows else "rows", parts
            )
            return
        yield LikelihoodApproximation("compressed", parts)


class _Shrunk(NamedTuple):
    terms: list[Terms]
    exact: bool
    rows: int  # the number of terms before shrinking
    linked: list[Part]  # which cannot be shrunk

    @property
    def size(self) -> int:
        return sum(map(len, self.terms))


def _shrink_rows(grid: Grid | None, design: Design) -> _Shrunk:
    def shrink_part(part: Part) -> _Shrunk:
        if not isinstance(part, Terms):
            return _Shrunk([], not isinstance(part, Cells) or part.exact, 0, [part])
        terms, exact = shrink(design.spec, part, grid)
        return _Shrunk([terms], exact, len(part), [])

    nodes = None if grid is None else grid.cell
    parts = observations_of(design).parts(_PASS, section_size(design), nodes)
    return _merge(design, grid, threaded(shrink_part, parts))


def _merge(design: Design, grid: Grid | None, pieces: Iterable[_Shrunk]) -> _Shrunk:
    """Join the pieces as they come, and shrink the whole again whenever it has grown fourfold."""

    def shrunk(whole: _Shrunk) -> _Shrunk:
        results = [shrink(design.spec, terms, grid) for terms in Terms.by_kind(whole.terms)]
        exact = whole.exact and all(exact for _, exact in results)
        return whole._replace(terms=[terms for terms, _ in results], exact=exact)

    whole = _Shrunk([], True, 0, [])
    most = 4 * _PASS
    for piece in pieces:
        whole = _Shrunk(
            whole.terms + piece.terms,
            whole.exact and piece.exact,
            whole.rows + piece.rows,
            whole.linked + piece.linked,
        )
        if whole.size > most:
            whole = shrunk(whole)
            check_size(design, whole.size)
            most = max(most, 4 * whole.size)
    return shrunk(whole)


def sections(terms: Terms, size: int = SECTION) -> list[Part]:
    """Cut terms into parts of a size that suits the kernel."""
    # With the terms that need no hazard together, their sections do not compute it.
    terms = terms[np.argsort(terms.weights[:, 0] == 0, kind="stable")]
    return [terms[start : start + size] for start in range(0, len(terms), size)]
