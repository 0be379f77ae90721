"""The ways to compute a model's likelihood, from the fastest to the exact one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesfrail.design.build import Design
from bayesfrail.design.spec import Coefficients, Spec
from bayesfrail.laws.namespace import NUMPY
from bayesfrail.likelihood.compression import Stream, collapse_within, compress, lay_out
from bayesfrail.likelihood.exact import exact_parts, log_likelihood
from bayesfrail.likelihood.terms import Part, Terms

# Nodes over age and over each continuous covariate, in the order in which they are tried.
LADDER = ((12, 5), (16, 6), (24, 8), (32, 10), (48, 14), (72, 20))
_PASS = 2**17  # rows at a time in a pass over the data
_SECTION = 1024  # terms at a time in the kernel, whose workspace then stays in cache


@dataclass(frozen=True)
class Path:
    """A log-likelihood as a sum of parts."""

    name: str
    parts: list[Part]

    @property
    def exact(self) -> bool:
        """Whether it is the row-wise likelihood, but for rounding."""
        return self.name != "compressed"

    @property
    def terms(self) -> int:
        """The number of terms."""
        return sum(len(part.row) for part in self.parts)

    def log_likelihood(self, spec: Spec, coefficients: Coefficients) -> np.ndarray:
        """Give the log-likelihood for each draw."""
        with np.errstate(all="ignore"):
            sums = [part.evaluate(NUMPY, spec, coefficients).sum(axis=-1) for part in self.parts]
        return np.sum(sums, axis=0)

    def error(self, design: Design, coefficients: Coefficients) -> float:
        """Give the range, across draws, of the difference from the row-wise log-likelihood.

        A constant difference does not change the posterior, so only its range matters.
        """
        if self.exact:
            return 0.0
        own, exact = (
            self.log_likelihood(design.spec, coefficients),
            log_likelihood(design, coefficients),
        )
        return float(np.ptp(own - exact)) if np.isfinite([own, exact]).all() else np.inf


def row_path(design: Design) -> Path:
    """Give the likelihood row by row."""
    return Path("rows", list(exact_parts(design, _SECTION)))


def paths(design: Design) -> Iterator[Path]:
    """Give ever finer compressions while they save terms, and last an exact path."""
    sizes, linked = {False: 0, True: 0}, False
    for part in exact_parts(design, _PASS):
        if isinstance(part, Terms):
            sizes[part.intervals] += len(part)
        else:
            linked = True
    if not any(sizes.values()):
        yield row_path(design)
        return
    others = (
        [p for p in exact_parts(design, _SECTION) if not isinstance(p, Terms)] if linked else []
    )
    streams = {kind: partial(_terms, design, kind) for kind, size in sizes.items() if size}
    layouts = {kind: lay_out(design.spec, stream) for kind, stream in streams.items()}
    exact: dict[bool, Terms] = {}

    def reduced(kind: bool, stream: Stream, rung: tuple[int, int] | None) -> Terms:
        layout, most = layouts[kind], np.inf
        if rung and layout and 2 * layout.size(layout.orders(*rung)) < sizes[kind]:
            most = layout.size(layout.orders(*rung))
        if kind not in exact and (collapsed := collapse_within(stream, most)) is not None:
            exact[kind] = collapsed
        if kind in exact:
            return exact[kind]
        assert layout and rung
        return compress(layout, stream, layout.orders(*rung))

    # The error grows with the number of rows, so many rows start higher up.
    first = int(np.searchsorted([1e3, 1e5, 2e7], sum(sizes.values()) / 20))
    for rung in (*LADDER[first:], None):
        terms = [reduced(kind, stream, rung) for kind, stream in streams.items()]
        parts = [part for one in terms for part in _sections(one)] + others
        if len(exact) == len(streams):
            saves = sum(map(len, terms)) < 0.9 * sum(sizes.values())
            yield Path("collapsed" if saves else "rows", parts)
            return
        yield Path("compressed", parts)


def _terms(design: Design, intervals: bool) -> Iterator[Terms]:
    for part in exact_parts(design, _PASS):
        if isinstance(part, Terms) and part.intervals == intervals:
            yield part


def _sections(terms: Terms) -> list[Part]:
    # With the terms that need no hazard together, their sections do not compute it.
    terms = terms[np.argsort(terms.weights[:, 0] == 0, kind="stable")]
    return [terms[start : start + _SECTION] for start in range(0, len(terms), _SECTION)]
