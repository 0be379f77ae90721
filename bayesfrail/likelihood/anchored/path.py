"""The likelihood near an anchor, as a path."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bayesfrail.likelihood.anchored.anchor import Anchor, Fineness
from bayesfrail.likelihood.anchored.plan import SNAPSHOTS, Plan, plans
from bayesfrail.likelihood.anchored.sums import Sums, expanded, gather
from bayesfrail.likelihood.compression import collapse
from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.likelihood.paths import SECTION, Path, sections
from bayesfrail.likelihood.size import check_size
from bayesfrail.likelihood.terms import Part, Terms
from bayesfrail.numerics.threads import threaded
from bayesfrail.structure.design import Design
from bayesfrail.structure.effects.base import Coefficients

_PASS = 2**17  # rows at a time
_MOST_SLOTS = 2**21  # of those rows


class _Found(NamedTuple):
    """Each plan's sums, and the parts that stay as they are."""

    sums: dict[int, Sums]
    left: list[Part]


@np.errstate(all="ignore")
def anchored_path(
    design: Design, draw: Callable[[int], Coefficients], fineness: Fineness
) -> Path | None:
    """Give a likelihood that holds where some draws are, or None if no rows can be expanded.

    ``draw`` gives so many of them, of which the first is the anchor.
    """
    centre = draw(1)
    sample = design.sample()
    observations = observations_of(sample)
    if near := observations.parts_near(centre, SECTION, fineness.grid.cell):
        return Path("compressed", near, anchored=True)
    draws = draw(SNAPSHOTS[-1])
    anchor = Anchor.of(design.spec, centre, draws)
    scale = len(design.data) / len(sample.data)
    chosen = [
        plan
        for terms in _by_kind(observations.parts(len(sample.data), SECTION))
        if isinstance(terms, Terms)
        for plan in plans(terms, scale, draws, anchor, fineness)
    ]
    if not chosen:
        return None
    sums, left = _added(design, design.map(partial(_on_rows, chosen)))
    parts: list[Part] = [expanded(chosen[number], its) for number, its in sums.items()]
    for part in _by_kind(left):
        parts += sections(part) if isinstance(part, Terms) else [part]
    return Path("compressed", parts, anchored=True)


def _by_kind(parts: Iterable[Part]) -> list[Part]:
    """Join the terms of each kind."""
    parts = list(parts)
    terms = [part for part in parts if isinstance(part, Terms) and len(part)]
    return [*Terms.by_kind(terms), *(part for part in parts if not isinstance(part, Terms))]


def _chunks(design: Design) -> Iterator[list[Part]]:
    """Give the terms of the same rows together, since they share their covariates."""
    size = min(_PASS, _MOST_SLOTS // max(design.values.shape[1], 1))
    parts = observations_of(design).parts(size, SECTION)
    return (list(chunk) for _, chunk in groupby(parts, lambda part: part.row[0] // size))


def _on_rows(chosen: list[Plan], design: Design) -> _Found:
    @np.errstate(all="ignore")
    def on_chunk(chunk: list[Part]) -> _Found:
        found = _Found({}, [])
        for part in _by_kind(chunk):
            if isinstance(part, Terms):
                left = np.ones(len(part), dtype=bool)
                for number, plan in enumerate(chosen):
                    if (held := plan.groups.holds(part)).any():
                        found.sums[number], taken = gather(plan, part[held])
                        left[held] = ~taken
                part = collapse(part) if part.kind == "constant" else part[left]
            found.left.append(part)
        return found

    return _added(design, threaded(on_chunk, _chunks(design)))


def _added(design: Design, pieces: Iterable[_Found]) -> _Found:
    whole = _Found({}, [])
    for piece in pieces:
        for number, sums in piece.sums.items():
            whole.sums[number] = whole.sums[number] + sums if number in whole.sums else sums
        whole.left.extend(piece.left)
        check_size(design, sum(len(part.row) for part in whole.left))
    return whole
