"""The likelihood of rows that share a frailty: a person's spells, and relatives.

That of relatives follows van den Berg and Drepper (2016).

With A the sum of the members' H at exit, B that at entry and D their deaths, a cluster has::

    Σ d·log h(exit) + log E[Z^D·e^(−ZA)] − log E[e^(−ZB)]
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.terms import ALL, ByRow, Terms, from_encoded, weighted
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import Array, Namespace, running_sum_within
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


@dataclass(frozen=True)
class Members:
    """The clusters and people to which some spells belong. The spells are sorted by cluster."""

    cluster: np.ndarray  # of each spell, numbered from 0
    first: np.ndarray  # whether it is a person's first
    deaths: np.ndarray  # the positions of those that end in death

    @classmethod
    def of(cls, data: Lifetimes, hazard: Hazard, rows: np.ndarray) -> "Members":
        """Describe these rows."""
        cluster = np.unique(data.units[rows], return_inverse=True)[1]
        most = int(np.bincount(cluster, data.died[rows]).max())
        # Without frailty a cluster only adds up its members, and needs no polynomial.
        if hazard.frailty is not None and hazard.not_frail and most > MOST_DEATHS_WITH_MAKEHAM:
            raise DataError(
                f"A cluster has {most:,} deaths; with a Makeham term or a background the limit is "
                f"{MOST_DEATHS_WITH_MAKEHAM}. For large groups, use (1 | group) in place of "
                "cluster=."
            )
        previous = rows if data.spells is None else data.spells.previous[rows]
        return cls(cluster, previous == rows, np.flatnonzero(data.died[rows]))

    @property
    def starts(self) -> np.ndarray:
        """The position of each cluster's first spell."""
        return np.flatnonzero(ranks(self.cluster) == 0)

    def _summed(self, xp: Namespace, by_spell: Array) -> Array:
        return xp.segment_sum(by_spell, self.cluster, int(self.cluster[-1]) + 1)

    def survived(self, xp: Namespace, entered: Array) -> Array:
        """Return B, from each spell's H at entry."""
        return self._summed(xp, self.first.astype(float) * entered)

    def log_likelihood(
        self, by_row: ByRow, entry: Array, exit: Array, transitions: Sequence[Array]
    ) -> Array:
        """Return each cluster's log-likelihood, conditional on all members' survival to entry.

        Where there are several ``transitions``, each has an indicator of the spells that end in it.
        """
        mortality = by_row(ALL)
        xp, frailty = mortality.xp, mortality.hazard.frailty
        assert frailty is not None
        entered, left = mortality.cumulative_hazard(entry), mortality.cumulative_hazard(exit)
        B = self.survived(xp, entered)
        A = B + self._summed(xp, left - entered)
        v = by_row(self.starts).p[VARIANCE.name]
        total = frailty.log_laplace(xp, A, v) - frailty.log_laplace(xp, B, v)
        if mortality.hazard.not_frail:
            before, after = map(mortality.cumulative_constant_part, (entry, exit))
            total = total - self._summed(xp, after - before)
        if not len(self.deaths):
            return total
        marks = [indicator[self.deaths] for indicator in transitions] or [1.0]
        return total + self._log_deaths(
            by_row(self.deaths), xp.take(exit, self.deaths), marks, A, v
        )

    def _log_deaths(
        self, dead: Mortality, x: Array, marks: list[Array], A: Array, v: Array
    ) -> Array:
        """Return log E[∏(c + Z·h)], over each cluster's deaths and with Z tilted by e^(−ZA).

        c and h are those of the transition that ``marks`` picks out for each death.
        """
        xp, hazard, frailty = dead.xp, dead.hazard, dead.hazard.frailty
        assert frailty is not None
        count = len(self.starts)
        owner = self.cluster[self.deaths]
        log_h = weighted(marks, dead.log_baselines(x))
        deaths = np.bincount(owner, minlength=count).astype(float)
        if not hazard.not_frail:
            return xp.segment_sum(log_h, owner, count) + frailty.log_tilted_moment(xp, A, v, deaths)
        # The product is ∏(c + h) times a polynomial in Z, which has q = h/(c + h) for each death.
        log_c = weighted(
            marks, [dead.log_constant_part(x, transition) for transition in hazard.transitions]
        )
        log_both = logaddexp(xp, log_h, log_c)
        share = xp.exp(log_h - log_both)
        polynomial = [1.0]
        for rank in range(int(deaths.max())):
            q = xp.segment_sum(share * (ranks(owner) == rank).astype(float), owner, count)
            shifted = zip([*polynomial, 0.0], [0.0, *polynomial], strict=True)
            polynomial = [(1 - q) * same + q * lower for same, lower in shifted]
        mean = sum(
            coefficient * xp.exp(frailty.log_tilted_moment(xp, A, v, np.minimum(deaths, power)))
            for power, coefficient in enumerate(polynomial)
        )
        return xp.segment_sum(log_both, owner, count) + xp.log(mean)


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
