"""The likelihood of lifetimes, row by row, as the terms that the sampler adds up.

A background's known rates jump at every birthday and New Year. But their integral has no parameter,
and at a death the rate is one more number on which the term depends smoothly. So they are taken
out, and what is left can be compressed.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.units import varies_within
from bayesfrail.errors import DataError
from bayesfrail.hazards.components import known_rates_of
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.known_rates import POPULATION
from bayesfrail.likelihood.lives.correlated_frailty import Pairs
from bayesfrail.likelihood.lives.shared_frailty import (
    MOST_DEATHS_WITH_MAKEHAM,
    Clusters,
    Histories,
    Members,
    ranks,
)
from bayesfrail.likelihood.observations import transition_shares
from bayesfrail.likelihood.terms import Part, Terms
from bayesfrail.model.known_rates import RateLookup
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY

_LOWEST_RATE = 1e-30


def over_known_rates(spec: Spec, points: Terms) -> list[Terms]:
    """Split terms into the excess's survival, the deaths, and the population's survival."""
    lookup = next(x for x in of_kind(RateLookup, spec.derived) if x.key == POPULATION)
    p = {"origin": spec.origin, **lookup.inputs(points.values)}
    read = [set(x.encoded_columns) for x in spec.predictors] + [
        x.encoded_columns for x in spec.derived if x != lookup
    ]
    values = points.values.copy()
    values[:, sorted(lookup.encoded_columns.difference(*read))] = 0
    on_hazard, on_survival, *on_causes = points.weights.T
    survival = replace(
        points, values=values, weights=points.weights * np.eye(2 + len(on_causes))[1]
    )

    # Causes that share out one table have shares that add up to 1, so it counts once.
    first, *later = tables = dict.fromkeys(map(known_rates_of, spec.hazard.known))
    rate = first.rate(NUMPY, points.x, p)
    for table in later:  # a death takes the rate of its own cause
        of_table_cause = on_causes[spec.hazard.causes.index(table.cause)] != 0
        rate = np.where(of_table_cause, table.rate(NUMPY, points.x, p), rate)
    with_rate = np.column_stack([values, np.log(rate + _LOWEST_RATE)])
    deaths = Terms(
        points.x, with_rate, np.column_stack(on_causes or [on_hazard]), points.row, "excess"
    )

    # With the same age and encoded columns, these collapse into one.
    integrals = -on_survival * reduce(add, (table.integral(NUMPY, points.x, p) for table in tables))
    alike = np.broadcast_to(values[:1], values.shape)
    constant = Terms(np.zeros(len(points)), alike, integrals[:, None], points.row, "constant")
    return [survival, deaths[on_hazard != 0], constant]


def sorted_rows(data: Lifetimes) -> np.ndarray:
    """Return the rows that have weight, sorted by cluster, person and age."""
    rows = np.arange(len(data)) if data.spells is None else data.spells.order
    rows = rows[np.argsort(data.units[rows], kind="stable")]
    return rows[data.weight[rows] > 0]


def members_of(data: Lifetimes, spec: Spec, rows: np.ndarray) -> Members:
    """Describe the clusters of some rows, which are sorted by cluster."""
    members = (Pairs if spec.predictor(CORRELATION) else Members).of(data, rows)
    most = np.bincount(members.cluster[members.deaths], minlength=1).max()
    # Without frailty a cluster only adds up its members, and needs no polynomial.
    if spec.hazard.frailty and spec.hazard.not_frail and most > MOST_DEATHS_WITH_MAKEHAM:
        raise DataError(
            f"A cluster has {most:,} deaths; with a Makeham term or a background the limit is "
            f"{MOST_DEATHS_WITH_MAKEHAM}. For large groups, use (1 | group) in place of cluster=."
        )
    return members


def life_parts(
    data: Lifetimes, spec: Spec, values: np.ndarray, size: int, linked_size: int
) -> Iterator[Part]:
    """Yield the exact log-likelihood, in parts of ``size`` rows or ``linked_size`` spells."""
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
    """Return each row's ``d·log μ(exit) + log S(exit) − log S(entry)``, times its weight.

    A death within an interval has ``log(S(exit) − S(exit + width))`` for the first two terms, and
    a record from a window has ``log(S(entry) − S(until))`` for the last.
    """
    origin = spec.origin
    entry = data.entries(origin)[rows] - origin
    exit = data.exit[rows] - origin
    weight = data.weight[rows]
    covariates = values[rows]
    counts = weight > 0
    terms = []

    def add(x: np.ndarray, width: np.ndarray | None, weights: np.ndarray) -> None:
        ranged = np.zeros(len(x), dtype=bool) if width is None else (width > 0) & (width < np.inf)
        points = Terms(x, covariates, weights, rows)[counts & ~ranged & (x > 0)]  # log S(0) is 0
        terms.extend(over_known_rates(spec, points) if spec.hazard.known else [points])
        if width is not None:
            # Rounding makes one value of widths that differ by the error of a subtraction.
            wide = np.column_stack([covariates, np.log(np.where(ranged, width, 1)).round(11)])
            terms.append(Terms(x, wide, weights[:, 1:], rows, "interval")[counts & ranged])

    by_transition = weight * transition_shares(data, spec.hazard, rows).T
    at_exit = np.array([weight * data.died[rows], weight, *by_transition]).T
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
    members = members_of(data, spec, rows)
    first = rows[members.starts]
    entry = data.entries(spec.origin)[rows] - spec.origin
    exit = data.exit[rows] - spec.origin
    transitions = list(transition_shares(data, spec.hazard, rows).T)
    return Clusters(first, data.weight[first], members, entry, exit, values[rows], transitions)
