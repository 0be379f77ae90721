"""The likelihood of lifetimes, row by row. Delayed entry is allowed for here, and only here."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.units import varies_within
from bayesfrail.errors import DataError
from bayesfrail.likelihood.terms import Part, Terms
from bayesfrail.numerics.namespace import Array, Namespace, Parameters
from bayesfrail.numerics.special import logaddexp
from bayesfrail.structure.spec import Coefficients, Spec

# A Makeham term expands a cluster's deaths into a polynomial of this degree.
MOST_DEATHS_WITH_MAKEHAM = 30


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
        yield from row_terms(data, spec.origin, values, rows)


def _whole_units(order: np.ndarray, units: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Cut rows that are sorted by unit into chunks, between units."""
    if len(order):
        starts = np.flatnonzero(np.diff(units[order], prepend=-1))
        yield from np.split(order, starts[1:][np.diff(starts // size) > 0])


def row_terms(data: Lifetimes, origin: float, values: np.ndarray, rows: np.ndarray) -> list[Terms]:
    """Give each row's ``d·log μ(exit) + log S(exit) − log S(entry)``, times its weight.

    A death within an interval has ``log(S(exit) − S(exit + width))`` for the first two terms, and
    a record from a window has ``log(S(entry) − S(until))`` for the last.
    """
    entry, exit = data.entries(origin)[rows] - origin, data.exit[rows] - origin
    weight, slots = data.weight[rows], values[rows]
    counts = weight > 0
    terms = []

    def add(x: np.ndarray, width: np.ndarray | None, hazard: np.ndarray, sign: float) -> None:
        ranged = np.zeros(len(x), dtype=bool) if width is None else (width > 0) & (width < np.inf)
        weights = np.array([hazard, sign * weight]).T
        terms.append(Terms(x, slots, weights, rows)[counts & ~ranged & (x > 0)])  # log S(0) is 0
        if width is not None:
            # Rounding makes one value of widths that differ by the error of a subtraction.
            wide = np.column_stack([slots, np.log(np.where(ranged, width, 1)).round(11)])
            terms.append(Terms(x, wide, weights[:, 1:], rows)[counts & ranged])

    add(exit, None if data.width is None else data.width[rows], weight * data.died[rows], 1)
    window = None if data.until is None else data.until[rows] - origin - entry
    add(entry, window, np.zeros(len(rows)), -1)
    return [part for part in terms if len(part)]


@dataclass(frozen=True)
class Histories:
    """Spells of people whose covariates change, sorted by person and age.

    A person's H accumulates over the spells. Each spell's covariates hold until the next entry,
    and the first spell's hold from the origin.
    """

    row: np.ndarray
    entry: np.ndarray
    values: np.ndarray
    rank: np.ndarray  # 0 for a person's first spell, 1 for the next
    terms: list[tuple[Terms, np.ndarray]]  # with the position of each term's spell

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Give each spell's log-likelihood, conditional on survival to its entry."""
        spell = np.arange(len(self.row))
        carried = carried_hazard(xp, spec, coefficients, self.entry, self.values, self.rank)
        return sum(
            xp.segment_sum(
                terms.evaluate(xp, spec, coefficients, xp.take(carried, owner)), owner, len(spell)
            )
            for terms, owner in self.terms
        ) + np.zeros(len(spell))


def carried_hazard(
    xp: Namespace,
    spec: Spec,
    coefficients: Coefficients,
    entry: np.ndarray,
    values: np.ndarray,
    rank: np.ndarray,
) -> Array:
    """Give what earlier spells add to each spell's own H. The arrays are as in `Histories`."""
    spell = np.arange(len(rank))
    before, after = (
        spec.hazard.cumulative_baseline(xp, entry, spec.parameters(xp, coefficients, slots))
        for slots in (values[spell - (rank > 0)], values)
    )
    # A running sum of the jumps within each person, in steps that double.
    carried, reach = before - after, 1
    while reach <= rank.max():
        far = rank >= reach
        carried = carried + far.astype(float) * xp.take(carried, spell - reach * far)
        reach *= 2
    return carried


def _ranks(units: np.ndarray) -> np.ndarray:
    """Count from 0 within each run of equal values."""
    position = np.arange(len(units))
    return position - np.maximum.accumulate(position * (np.diff(units, prepend=-1) != 0))


def _histories(data: Lifetimes, spec: Spec, values: np.ndarray, rows: np.ndarray) -> Histories:
    sorter = np.argsort(rows)
    terms = [
        (part, sorter[np.searchsorted(rows, part.row, sorter=sorter)])
        for part in row_terms(data, spec.origin, values, rows)
    ]
    entry = data.entries(spec.origin)[rows] - spec.origin
    return Histories(rows, entry, values[rows], _ranks(data.units[rows]), terms)


@dataclass(frozen=True)
class Clusters:
    """People who share a frailty, sorted by cluster (van den Berg and Drepper 2016).

    With A the sum of the members' H at exit, B that at entry and D their deaths, a cluster has::

        Σ d·log h(exit) + log E[Z^D·e^(−ZA)] − log E[e^(−ZB)]
    """

    row: np.ndarray  # the first of each cluster
    weight: np.ndarray  # of each cluster
    cluster: np.ndarray  # of each spell, as are the rest
    entry: np.ndarray
    exit: np.ndarray
    values: np.ndarray
    first: np.ndarray  # whether it is a person's first
    deaths: np.ndarray  # the positions of those that end in death

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Give each cluster's log-likelihood, conditional on all members' survival to entry."""
        law, count, frailty = spec.hazard, len(self.row), spec.hazard.frailty
        assert frailty is not None
        p = spec.parameters(xp, coefficients, self.values)
        entered, left = (law.cumulative_baseline(xp, x, p) for x in (self.entry, self.exit))
        B = xp.segment_sum(self.first.astype(float) * entered, self.cluster, count)
        A = B + xp.segment_sum(left - entered, self.cluster, count)
        starts = np.flatnonzero(_ranks(self.cluster) == 0)
        v = spec.parameters(xp, coefficients, self.values[starts])["variance"]
        total = frailty.log_laplace(xp, A, v) - frailty.log_laplace(xp, B, v)
        if spec.makeham:
            total = total - p["makeham"] * np.bincount(self.cluster, self.exit - self.entry)
        if len(self.deaths):
            p = spec.parameters(xp, coefficients, self.values[self.deaths])
            total = total + self._log_deaths(xp, spec, p, A, v)
        return self.weight * total

    def _log_deaths(self, xp: Namespace, spec: Spec, p: Parameters, A: Array, v: Array) -> Array:
        """Give log E[∏(c + Z·h)], over each cluster's deaths and with Z tilted by e^(−ZA)."""
        frailty, count, owner = spec.hazard.frailty, len(self.row), self.cluster[self.deaths]
        assert frailty is not None
        log_h = spec.hazard.log_baseline(xp, self.exit[self.deaths], p)
        deaths = np.bincount(owner, minlength=count).astype(float)
        if not spec.makeham:
            return xp.segment_sum(log_h, owner, count) + frailty.log_tilted_moment(xp, A, v, deaths)
        # The product is ∏(c + h) times a polynomial in Z, which has q = h/(c + h) for each death.
        log_both = logaddexp(xp, log_h, xp.log(p["makeham"]))
        share, polynomial = xp.exp(log_h - log_both), [1.0]
        for rank in range(int(deaths.max())):
            q = xp.segment_sum(share * (_ranks(owner) == rank).astype(float), owner, count)
            shifted = zip([*polynomial, 0.0], [0.0, *polynomial], strict=True)
            polynomial = [(1 - q) * same + q * lower for same, lower in shifted]
        mean = sum(
            coefficient * xp.exp(frailty.log_tilted_moment(xp, A, v, np.minimum(deaths, power)))
            for power, coefficient in enumerate(polynomial)
        )
        return xp.segment_sum(log_both, owner, count) + xp.log(mean)


def _clusters(data: Lifetimes, spec: Spec, values: np.ndarray, rows: np.ndarray) -> Clusters:
    _, starts, cluster = np.unique(data.units[rows], return_index=True, return_inverse=True)
    most = int(np.bincount(cluster, data.died[rows]).max())
    if spec.makeham and most > MOST_DEATHS_WITH_MAKEHAM:
        raise DataError(
            f"A cluster has {most:,} deaths; with a Makeham term the limit is "
            f"{MOST_DEATHS_WITH_MAKEHAM}. For large groups, use (1 | group) in place of cluster=."
        )
    return Clusters(
        rows[starts],
        data.weight[rows[starts]],
        cluster,
        data.entries(spec.origin)[rows] - spec.origin,
        data.exit[rows] - spec.origin,
        values[rows],
        np.ones(len(rows), bool) if data.spells is None else data.spells.previous[rows] == rows,
        np.flatnonzero(data.died[rows]),
    )
