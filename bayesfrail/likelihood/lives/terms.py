"""The likelihood of lifetimes, row by row, as the terms that the sampler adds up."""

from collections.abc import Iterator

import numpy as np

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.units import varies_within
from bayesfrail.likelihood.lives.clusters import Clusters, Members
from bayesfrail.likelihood.lives.excess import over_known_rates
from bayesfrail.likelihood.lives.histories import Histories, ranks
from bayesfrail.likelihood.terms import Part, Terms
from bayesfrail.structure.spec import Spec


def life_parts(
    data: Lifetimes, spec: Spec, values: np.ndarray, size: int, linked_size: int
) -> Iterator[Part]:
    """Give the exact log-likelihood in parts of about ``size`` rows, or ``linked_size`` linked."""
    linked = np.zeros(len(data), dtype=bool)
    if spec.hazard.frailty is not None and data.cluster is not None:
        order = np.argsort(data.cluster, kind="stable")
        for rows in _whole_units(order[data.weight[order] > 0], data.cluster, linked_size):
            yield _clusters(data, spec, values, rows)
        return
    if spec.hazard.frailty is not None and data.spells is not None and values.shape[1]:
        # Spells with the same covariates need no link: their H is that of one unbroken life.
        linked = varies_within(data.spells.person, values)
        order = data.spells.order
        for rows in _whole_units(
            order[(linked & (data.weight > 0))[order]], data.spells.person, linked_size
        ):
            yield _histories(data, spec, values, rows)
    for start in range(0, len(data), size):
        rows = start + np.flatnonzero(~linked[start : start + size])
        yield from row_terms(data, spec, values, rows)


def _whole_units(order: np.ndarray, units: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Cut rows that are sorted by unit into chunks, between units."""
    if len(order):
        starts = np.flatnonzero(np.diff(units[order], prepend=-1))
        yield from np.split(order, starts[1:][np.diff(starts // size) > 0])


def row_terms(data: Lifetimes, spec: Spec, values: np.ndarray, rows: np.ndarray) -> list[Terms]:
    """Give each row's ``d·log μ(exit) + log S(exit) − log S(entry)``, times its weight.

    A death within an interval has ``log(S(exit) − S(exit + width))`` for the first two terms, and
    a record from a window has ``log(S(entry) − S(until))`` for the last.
    """
    origin = spec.origin
    entry = data.entries(origin)[rows] - origin
    exit = data.exit[rows] - origin
    weight = data.weight[rows]
    slots = values[rows]
    counts = weight > 0
    terms = []

    def add(x: np.ndarray, width: np.ndarray | None, weights: np.ndarray) -> None:
        ranged = np.zeros(len(x), dtype=bool) if width is None else (width > 0) & (width < np.inf)
        points = Terms(x, slots, weights, rows)[counts & ~ranged & (x > 0)]  # log S(0) is 0
        terms.extend(over_known_rates(spec, points) if spec.hazard.known else [points])
        if width is not None:
            # Rounding makes one value of widths that differ by the error of a subtraction.
            wide = np.column_stack([slots, np.log(np.where(ranged, width, 1)).round(11)])
            terms.append(Terms(x, wide, weights[:, 1:], rows, "interval")[counts & ranged])

    causes = spec.hazard.causes
    by_cause = weight * data.cause_shares(causes, rows).T if causes else []
    at_exit = np.array([weight * data.died[rows], weight, *by_cause]).T
    at_entry = np.zeros_like(at_exit)
    at_entry[:, 1] = -weight
    add(exit, None if data.width is None else data.width[rows], at_exit)
    add(entry, None if data.until is None else data.until[rows] - origin - entry, at_entry)
    return [part for part in terms if len(part)]


def _histories(data: Lifetimes, spec: Spec, values: np.ndarray, rows: np.ndarray) -> Histories:
    sorter = np.argsort(rows)
    terms = [
        (part, sorter[np.searchsorted(rows, part.row, sorter=sorter)])
        for part in row_terms(data, spec, values, rows)
    ]
    entry = data.entries(spec.origin)[rows] - spec.origin
    return Histories(rows, entry, values[rows], ranks(data.units[rows]), terms)


def _clusters(data: Lifetimes, spec: Spec, values: np.ndarray, rows: np.ndarray) -> Clusters:
    members = Members.of(data, spec.hazard, rows)
    first = rows[members.starts]
    entry = data.entries(spec.origin)[rows] - spec.origin
    exit = data.exit[rows] - spec.origin
    causes = data.cause_shares(spec.hazard.causes, rows) if spec.hazard.causes else None
    return Clusters(first, data.weight[first], members, entry, exit, values[rows], causes)
