"""Time at risk, cut at the edges of bands, and the deaths that the model expects in each piece.

A piece's expected deaths are the integral of its own person's hazard over the time that the person
was observed in it. Under the model they have the same mean as the deaths, however people entered
and left, so the two sides share their risk sets and their mix of covariates.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesfrail.checks.bands import TOUCHING, death_intervals, inside
from bayesfrail.checks.pointwise import some_rows
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.likelihood.cells import cell_parts
from bayesfrail.likelihood.lives import carried_hazard
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.design import Design
from bayesfrail.structure.spec import Coefficients, Spec

_CHUNK = 2**18  # pieces at a time


class Pieces(NamedTuple):
    """Parts of rows, each inside one band. Amounts include the row's weight."""

    row: np.ndarray
    band: np.ndarray
    low: np.ndarray  # as an age
    high: np.ndarray
    deaths: np.ndarray
    exposure: np.ndarray
    dying: np.ndarray  # whether it is part of an interval that holds a death

    def only(self, index: np.ndarray) -> "Pieces":
        """Keep some of them."""
        return Pieces(*(column[index] for column in self))


def joined(parts: list[Pieces]) -> Pieces:
    """Put pieces together."""
    return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


def records_only(data: object) -> bool:
    """Say whether some people are missing from the data because they outlived a window."""
    return isinstance(data, Lifetimes) and data.until is not None and data.until.min() < np.inf


def splits_deaths(data: Lifetimes, edges: np.ndarray) -> bool:
    """Say whether an edge falls inside a death's interval; refuse if that cannot be neglected."""
    start, end = death_intervals(data)
    wide = end - start > min(1, np.diff(edges).max()) + TOUCHING
    if (split := edges[inside(edges, start[wide], end[wide])]).size:
        raise DataError(
            f"Some deaths are known only to an interval around age {split[0]:g} that is longer "
            "than a year or than a band, so they cannot be put on either side of it. Use "
            "check_rates(ages=[...]) with edges that no such interval spans; one band will do."
        )
    return bool(inside(edges, start, end).any())


def cut(design: Design, edges: np.ndarray) -> Iterator[Pieces]:
    """Give the pieces, a chunk at a time. Time outside the edges is left out."""
    data = design.data
    if isinstance(data, Counts):
        yield _cells(data, edges)
        return
    assert isinstance(data, Lifetimes)
    entry, rows = data.entries(design.spec.origin), np.flatnonzero(data.weight > 0)
    # A record could have fallen anywhere in its window, so the model is asked about all of it.
    end = data.until if data.until is not None and records_only(data) else data.exit
    counts = 2 + np.searchsorted(edges, end[rows]) - np.searchsorted(edges, entry[rows])
    for chunk in np.split(rows, np.flatnonzero(np.diff(np.cumsum(counts) // _CHUNK)) + 1):
        row, band, low, high = _overlaps(chunk, entry[chunk], end[chunk], edges)
        exact = data.died[row] & (True if data.width is None else data.width[row] == 0)
        # A band holds the deaths at its upper edge, as the time at risk that led to them is its.
        age = data.exit[row]
        dies = exact & (low + TOUCHING * (low > entry[row]) < age) & (age <= high + TOUCHING)
        weight, no = data.weight[row], np.zeros(len(row), dtype=bool)
        parts = [Pieces(row, band, low, high, weight * dies, weight * (high - low), no)]
        if data.width is not None:
            parts.append(_intervals(data, chunk[data.width[chunk] > 0], edges))
        yield joined(parts)


def _overlaps(
    rows: np.ndarray, start: np.ndarray, end: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Give the row, band, start and end of each overlap of a row's interval with a band."""
    first = np.maximum(np.searchsorted(edges, start + TOUCHING, "right") - 1, 0)
    last = np.searchsorted(edges, np.maximum(end - TOUCHING, start + 2 * TOUCHING))
    count = np.maximum(np.minimum(last, len(edges) - 1) - first, 0) * (end > start)
    own = np.arange(len(rows)).repeat(count)
    band = first[own] + np.arange(len(own)) - (np.cumsum(count) - count)[own]
    low, high = np.maximum(start[own], edges[band]), np.minimum(end[own], edges[band + 1])
    return rows[own], band, low, high


def _intervals(data: Lifetimes, rows: np.ndarray, edges: np.ndarray) -> Pieces:
    """Spread each death evenly over its interval, with the time at risk that this implies."""
    assert data.width is not None
    end = data.exit + data.width
    row, band, low, high = _overlaps(rows, data.exit[rows], end[rows], edges)
    deaths = data.weight[row] * (high - low) / data.width[row]
    exposure = deaths * (end[row] - (low + high) / 2)
    return Pieces(row, band, low, high, deaths, exposure, np.ones(len(row), dtype=bool))


def _cells(data: Counts, edges: np.ndarray) -> Pieces:
    rows = np.flatnonzero(data.exposure > 0)
    start, end = data.age[rows], (data.age + data.width)[rows]
    if (split := edges[inside(edges, start, end) & (edges < np.inf)]).size:
        raise DataError(
            f"Age {split[0]:g} lies inside a cell of the counts, which cannot be split. Use ages "
            "at which cells start; the edge after an open last group is np.inf."
        )
    row, band, low, high = _overlaps(rows, start, end, edges)
    no = np.zeros(len(row), dtype=bool)
    return Pieces(row, band, low, high, data.deaths[row], data.exposure[row], no)


def individual(spec: Spec) -> Spec:
    """Give the model of someone whose frailty is 1."""
    return replace(spec, hazard=Hazard(spec.hazard.baseline, None))


def related_rows(design: Design, rows: np.ndarray) -> np.ndarray:
    """Give the rows on which the frailty of these depends, sorted by person and age."""
    data = design.data
    if not isinstance(data, Lifetimes) or design.spec.hazard.frailty is None:
        return np.empty(0, dtype=int)
    if data.cluster is None and data.spells is None:
        return np.empty(0, dtype=int)
    order = np.arange(len(data)) if data.spells is None else data.spells.order
    return order[np.isin(data.units[order], data.units[rows])]


def expected_deaths(
    design: Design, pieces: Pieces, related: np.ndarray, coefficients: Coefficients
) -> np.ndarray:
    """Give them by draw and piece. ``related`` is from `related_rows`."""
    data, spec = design.data, design.spec
    if isinstance(data, Counts):
        return _in_cells(design, pieces.row, coefficients)
    assert isinstance(data, Lifetimes)
    law, row = spec.hazard, pieces.row
    p = spec.parameters(NUMPY, coefficients, design.values[row])
    carried = None
    if law.frailty is not None and len(related):
        sorter = np.argsort(related)
        own = sorter[np.searchsorted(related, row, sorter=sorter)]
        carried = _carried(design, data, related, coefficients)[:, own]

    def log_survival(age: np.ndarray) -> np.ndarray:
        x = age - spec.origin
        if carried is None:
            return np.where(np.isinf(x), -np.inf, law.log_survival_anywhere(x, p))
        return law.log_survival(NUMPY, x, p, law.cumulative_baseline(NUMPY, x, p) + carried)

    with np.errstate(all="ignore"):
        low, high = log_survival(pieces.low), log_survival(pieces.high)
        expected = low - high
        if data.until is not None and records_only(data):
            start, end = log_survival(data.entries(spec.origin)[row]), log_survival(data.until[row])
            expected = np.where(pieces.dying, 0, _share(low, high, start, end))
        elif data.width is not None:
            # The integral of the hazard times the chance of being alive, given death by the end.
            start, end = log_survival(data.exit[row]), log_survival((data.exit + data.width)[row])
            within = _share(low, high, start, end) - expected / np.expm1(start - end)
            expected = np.where(pieces.dying, within, expected)
    return data.weight[row] * expected


def _share(low: np.ndarray, high: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Give the share of the deaths from start to end that lie from low to high; all are log S."""
    return (np.exp(low - start) - np.exp(high - start)) / -np.expm1(end - start)


def _carried(
    design: Design, data: Lifetimes, rows: np.ndarray, coefficients: Coefficients
) -> np.ndarray:
    """Give what each row adds to its own H: earlier spells, and relatives' survival to entry."""
    spec, values = design.spec, design.values[rows]
    entry = data.entries(spec.origin)[rows] - spec.origin
    person = rows if data.spells is None else data.spells.person[rows]
    _, first, owner = np.unique(person, return_index=True, return_inverse=True)
    rank = np.arange(len(rows)) - first[owner]
    with np.errstate(all="ignore"):
        carried = carried_hazard(NUMPY, spec, coefficients, entry, values, rank)
        if data.cluster is None:
            return carried
        p = spec.parameters(NUMPY, coefficients, values[first])
        entered = spec.hazard.cumulative_baseline(NUMPY, entry[first], p)
    clusters, cluster = np.unique(data.cluster[rows[first]], return_inverse=True)
    others = NUMPY.segment_sum(entered, cluster, len(clusters))[:, cluster] - entered
    return carried + others[:, owner]


def _in_cells(design: Design, rows: np.ndarray, coefficients: Coefficients) -> np.ndarray:
    part = some_rows(design, rows)
    assert isinstance(part.data, Counts)
    expected = np.empty((len(coefficients["level"]), len(rows)))
    for cells in cell_parts(part.data, design.spec, part.values, 4096):
        with np.errstate(all="ignore"):
            rate = np.exp(cells.log_rate(NUMPY, design.spec, coefficients))
        expected[:, cells.row] = rate * cells.exposure
    return expected
