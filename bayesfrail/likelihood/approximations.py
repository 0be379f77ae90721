"""The approximations of a model's likelihood, from the fastest to the exact one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayesfrail.likelihood.cells.terms import Cells
from bayesfrail.likelihood.compression import Grid, compress_terms
from bayesfrail.likelihood.exact import exact_parts, log_likelihood, observations_of
from bayesfrail.likelihood.size import check_size
from bayesfrail.likelihood.terms import Part, Terms
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.kernel.trace import Subroutine
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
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
# The error grows with the number of rows, so each of these counts starts one grid finer.
_STARTS = (5e3, 1e5, 2e6, 2e7)
_PASS = 2**17  # rows at a time in a pass over the data
SECTION = 1024  # terms at a time in the kernel, whose workspace then stays in cache


@dataclass(frozen=True)
class LikelihoodApproximation:
    """A log-likelihood as a sum of parts. An ``anchored`` one holds only near one mode."""

    name: str
    spec: Spec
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

    @cached_property
    def subroutine(self) -> Subroutine:
        """It as a function of the coefficients, which is traced once for all kernels."""
        return Subroutine(partial(_summed, part, self.spec) for part in self.parts)

    def log_likelihood(self, coefficients: Coefficients) -> np.ndarray:
        """Return the log-likelihood for each draw."""
        with np.errstate(all="ignore"):
            sums = [_summed(part, self.spec, NUMPY, coefficients)[..., 0] for part in self.parts]
        return np.sum(sums, axis=0)

    def error(
        self, design: Design, coefficients: Coefficients, exact: np.ndarray | None = None
    ) -> float:
        """Return the range, across draws, of the difference from the row-wise log-likelihood.

        A constant difference does not change the posterior, so only its range matters. Pass the
        ``exact`` values if they are at hand.
        """
        if self.exact:
            return 0.0
        approximate = self.log_likelihood(coefficients)
        exact = log_likelihood(design, coefficients) if exact is None else exact
        if not np.isfinite([approximate, exact]).all():
            return np.inf
        rounding = np.spacing(np.abs(exact).max())  # which hides any smaller error
        return float(np.ptp(approximate - exact) + rounding)


def _summed(part: Part, spec: Spec, xp: Namespace, coefficients: Coefficients) -> Array:
    return xp.sum(part.evaluate(xp, spec, coefficients))


def section_size(design: Design) -> int:
    """Return how many terms make one section of the kernel."""
    return SECTION * observations_of(design.sample()).section_scale


def exact_rows(design: Design) -> LikelihoodApproximation:
    """Return the likelihood row by row."""
    check_size(design, 2 * len(design.data))
    parts = [part for parts in design.map(_rows) for part in parts]
    return LikelihoodApproximation("rows", design.spec, parts)


def _rows(design: Design) -> list[Part]:
    return list(exact_parts(design, section_size(design)))


def grids_for(design: Design) -> list[Grid]:
    """Return ever finer grids, from the coarsest that may do for so many rows."""
    candidates = REFINEMENTS[np.searchsorted(_STARTS, len(design.data)) :]
    return [grid._replace(cell=grid.cell + step) for step, grid in enumerate(candidates)]


def approximations_of(design: Design) -> Iterator[LikelihoodApproximation]:
    """Yield ever finer compressions while they save terms, and last the exact likelihood."""
    for grid in (*grids_for(design), None):
        compressed = _merge(design, grid, design.map(partial(_compress_rows, grid)))
        check_size(design, compressed.size)
        size = section_size(design)
        parts = [
            part for terms in compressed.terms for part in sections(terms, size)
        ] + compressed.linked
        if compressed.exact:
            yield LikelihoodApproximation(
                "collapsed" if compressed.size < 0.9 * compressed.rows else "rows",
                design.spec,
                parts,
            )
            return
        yield LikelihoodApproximation("compressed", design.spec, parts)


class _Compressed(NamedTuple):
    """Terms after compression, with the parts that cannot be compressed."""

    terms: list[Terms]
    exact: bool
    rows: int  # the number of terms before compression
    linked: list[Part]  # such as clusters

    @property
    def size(self) -> int:
        return sum(map(len, self.terms))


def _compress_rows(grid: Grid | None, design: Design) -> _Compressed:
    def compress_part(part: Part) -> _Compressed:
        if not isinstance(part, Terms):
            return _Compressed([], not isinstance(part, Cells) or part.exact, 0, [part])
        terms, exact = compress_terms(design.spec, part, grid)
        return _Compressed([terms], exact, len(part), [])

    nodes = None if grid is None else grid.cell
    parts = observations_of(design).parts(_PASS, section_size(design), nodes)
    return _merge(design, grid, threaded(compress_part, parts))


def _merge(design: Design, grid: Grid | None, chunks: Iterable[_Compressed]) -> _Compressed:
    """Join compressed chunks as they come, and compress again whenever they have grown fourfold."""

    def compressed(whole: _Compressed) -> _Compressed:
        results = [compress_terms(design.spec, terms, grid) for terms in Terms.by_kind(whole.terms)]
        exact = whole.exact and all(exact for _, exact in results)
        return whole._replace(terms=[terms for terms, _ in results], exact=exact)

    whole = _Compressed([], True, 0, [])
    most = 4 * _PASS
    for chunk in chunks:
        whole = _Compressed(
            whole.terms + chunk.terms,
            whole.exact and chunk.exact,
            whole.rows + chunk.rows,
            whole.linked + chunk.linked,
        )
        if whole.size > most:
            whole = compressed(whole)
            check_size(design, whole.size)
            most = max(most, 4 * whole.size)
    return compressed(whole)


def sections(terms: Terms, size: int = SECTION) -> list[Part]:
    """Cut terms into parts of a size that suits the kernel."""
    # With the terms that need no hazard together, their sections do not compute it.
    terms = terms[np.argsort(terms.weights[:, 0] == 0, kind="stable")]
    return [terms[start : start + size] for start in range(0, len(terms), size)]
