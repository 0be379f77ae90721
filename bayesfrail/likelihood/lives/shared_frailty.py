"""The likelihood of rows that share a frailty: a person's spells, and relatives.

That of relatives follows van den Berg and Drepper (2016).

With A the sum of the members' H at exit, B that at entry and D their deaths, a cluster has::

    Σ d·log h(exit) + log E[Z^D·e^(−ZA)] − log E[e^(−ZB)]
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.simulation import frailty_of_survivors
from bayesfrail.likelihood.terms import ALL, ByRow, Terms, from_encoded, weighted
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, running_sum_within
from bayesfrail.numerics.special import logaddexp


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
        """Return each spell's log-likelihood, conditional on survival to its entry."""
        spell = np.arange(len(self.row))
        by_row = from_encoded(xp, spec, coefficients, self.values)
        carried = carried_hazard(by_row, self.entry, self.rank)
        return sum(
            xp.segment_sum(
                terms.evaluate(xp, spec, coefficients, xp.take(carried, owner)), owner, len(spell)
            )
            for terms, owner in self.terms
        ) + np.zeros(len(spell))


def carried_hazard(by_row: ByRow, entry: Array, rank: np.ndarray) -> Array:
    """Return what earlier spells add to each spell's own H. The arrays are as in `Histories`."""
    earlier, own = by_row(np.arange(len(rank)) - (rank > 0)), by_row(ALL)
    jumps = earlier.cumulative_hazard(entry) - own.cumulative_hazard(entry)
    return running_sum_within(own.xp, jumps, rank)


def ranks(units: np.ndarray) -> np.ndarray:
    """Count from 0 within each run of equal values."""
    position = np.arange(len(units))
    return position - np.maximum.accumulate(position * (np.diff(units, prepend=-1) != 0))


# Relatives

# With a component that frailty does not multiply, deaths give a polynomial of this degree in Z.
MOST_DEATHS_WITH_MAKEHAM = 30


class Deaths(NamedTuple):
    """The logs of h and of any c at each death, for the transition by which it came."""

    log_h: Array
    log_c: Array | None


@dataclass(frozen=True)
class Members:
    """The clusters and people to which some spells belong. The spells are sorted by cluster."""

    cluster: np.ndarray  # of each spell, numbered from 0
    person: np.ndarray  # the same
    first_spells: np.ndarray  # the position of each person's first
    deaths: np.ndarray  # the positions of those that end in death

    @classmethod
    def of(cls, data: Lifetimes, rows: np.ndarray) -> Self:
        """Describe these rows."""
        cluster = np.unique(data.units[rows], return_inverse=True)[1]
        person, is_first = np.arange(len(rows)), np.ones(len(rows), dtype=bool)
        if data.spells is not None:
            person = pd.factorize(data.spells.person[rows])[0]
            is_first = data.spells.previous[rows] == rows
        first_spells = np.flatnonzero(is_first)[np.argsort(person[is_first])]
        return cls(cluster, person, first_spells, np.flatnonzero(data.died[rows]))

    @property
    def starts(self) -> np.ndarray:
        """The position of each cluster's first spell."""
        return np.flatnonzero(ranks(self.cluster) == 0)

    def _of_clusters(self, xp: Namespace, by_person: Array) -> Array:
        return xp.segment_sum(by_person, self.cluster[self.first_spells], len(self.starts))

    def at_entry(self, xp: Namespace, entered: Array) -> Array:
        """Return each person's H at the first entry, from that of each spell."""
        return xp.take(entered, self.first_spells)

    def hazards_at_death(
        self, by_row: ByRow, exit: Array, transitions: Sequence[Array]
    ) -> Deaths | None:
        """Return them if anyone died. Each of several ``transitions`` marks the spells it ends."""
        if not len(self.deaths):
            return None
        dead = by_row(self.deaths)
        x, hazard = dead.xp.take(exit, self.deaths), dead.hazard
        marks = [indicator[self.deaths] for indicator in transitions] or [1.0]
        log_c = None
        if hazard.not_frail:
            log_c = weighted(marks, [dead.log_constant_part(x, to) for to in hazard.transitions])
        return Deaths(weighted(marks, dead.log_baselines(x)), log_c)

    def log_likelihood(
        self, by_row: ByRow, entry: Array, exit: Array, transitions: Sequence[Array]
    ) -> Array:
        """Return each cluster's log-likelihood, conditional on all members' survival to entry."""
        mortality = by_row(ALL)
        xp = mortality.xp
        entered, left = mortality.cumulative_hazard(entry), mortality.cumulative_hazard(exit)
        B = self.at_entry(xp, entered)
        A = B + xp.segment_sum(left - entered, self.person, len(self.first_spells))
        total = self._frail_part(by_row, B, A, self.hazards_at_death(by_row, exit, transitions))
        if not mortality.hazard.not_frail:
            return total
        before, after = map(mortality.cumulative_constant_part, (entry, exit))
        return total - xp.segment_sum(after - before, self.cluster, len(self.starts))

    def _frail_part(self, by_row: ByRow, B: Array, A: Array, deaths: Deaths | None) -> Array:
        """Return all of it but the survival from c, given each person's H at entry and at exit."""
        clusters = by_row(self.starts)
        xp, frailty, v = clusters.xp, clusters.hazard.frailty, clusters.p[VARIANCE.name]
        assert frailty is not None
        B, A = self._of_clusters(xp, B), self._of_clusters(xp, A)
        total = frailty.log_laplace(xp, A, v) - frailty.log_laplace(xp, B, v)
        return total if deaths is None else total + self._log_moment(clusters, A, deaths, 0)

    def _log_moment(self, clusters: Mortality, A: Array, deaths: Deaths, power: int) -> Array:
        """Return log E[Z^power·∏(c + Z·h)] over each cluster's deaths, with Z tilted by e^(−ZA)."""
        xp, frailty, v = clusters.xp, clusters.hazard.frailty, clusters.p[VARIANCE.name]
        assert frailty is not None
        count = len(self.starts)
        owner = self.cluster[self.deaths]
        counts = np.bincount(owner, minlength=count).astype(float)
        if deaths.log_c is None:
            moment = frailty.log_tilted_moment(xp, A, v, counts + power)
            return xp.segment_sum(deaths.log_h, owner, count) + moment
        # The product is ∏(c + h) times a polynomial in Z, which has q = h/(c + h) for each death.
        log_both = logaddexp(xp, deaths.log_h, deaths.log_c)
        share = xp.exp(deaths.log_h - log_both)
        polynomial = [1.0]
        for rank in range(int(counts.max())):
            q = xp.segment_sum(share * (ranks(owner) == rank).astype(float), owner, count)
            shifted = zip([*polynomial, 0.0], [0.0, *polynomial], strict=True)
            polynomial = [(1 - q) * same + q * lower for same, lower in shifted]
        mean = sum(
            coefficient * xp.exp(frailty.log_tilted_moment(xp, A, v, np.minimum(counts, k) + power))
            for k, coefficient in enumerate(polynomial)
        )
        return xp.segment_sum(log_both, owner, count) + xp.log(mean)

    # In NumPy, with arrays by draw and person

    def selection_by_relatives(self, by_row: ByRow, B: np.ndarray) -> tuple[np.ndarray, Array]:
        """Return what relatives' H at entry adds to each person's, and to what share of frailty."""
        return self._of_clusters(NUMPY, B)[:, self.cluster[self.first_spells]] - B, 1.0

    def draw_frailties(
        self, by_row: ByRow, A: np.ndarray, deaths: Deaths | None, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw each person's frailty, given that all have met the hazards A, and any ``deaths``.

        After deaths it is drawn from the gamma distribution that has its mean and variance. That
        is exact for a gamma frailty, unless it shares the deaths with a Makeham term.
        """
        clusters = by_row(self.starts)
        frailty, A = clusters.hazard.frailty, self._of_clusters(NUMPY, A)
        assert frailty is not None
        if deaths is None:
            v = np.broadcast_to(clusters.p[VARIANCE.name], A.shape)
            z = frailty_of_survivors(frailty, A.ravel(), v.ravel(), rng).reshape(A.shape)
        else:
            zeroth, first, second = (self._log_moment(clusters, A, deaths, k) for k in range(3))
            squared_cv = np.maximum(np.expm1(second + zeroth - 2 * first), 1e-12)
            z = np.exp(first - zeroth) * rng.gamma(1 / squared_cv, squared_cv)
        return z[:, self.cluster[self.first_spells]]


@dataclass(frozen=True)
class Clusters:
    """Whole clusters, as a part of the likelihood."""

    row: np.ndarray  # the first of each cluster
    weight: np.ndarray  # of each cluster
    members: Members
    entry: np.ndarray  # of each spell, as are the rest
    exit: np.ndarray
    values: np.ndarray
    transitions: list[np.ndarray]

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Return each cluster's log-likelihood, times its weight."""
        by_row = from_encoded(xp, spec, coefficients, self.values)
        return self.weight * self.members.log_likelihood(
            by_row, self.entry, self.exit, self.transitions
        )
