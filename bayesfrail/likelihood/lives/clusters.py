"""The likelihood of people who share a frailty (van den Berg and Drepper 2016).

With A the sum of the members' H at exit, B that at entry and D their deaths, a cluster has::

    Σ d·log h(exit) + log E[Z^D·e^(−ZA)] − log E[e^(−ZB)]
"""

from dataclasses import dataclass

import numpy as np

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.likelihood.lives.histories import ranks
from bayesfrail.likelihood.shares import weighted
from bayesfrail.likelihood.terms import ALL, ByRow, from_slots
from bayesfrail.numerics.namespace import Array, Namespace, Parameters
from bayesfrail.numerics.special import logaddexp
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec

# A background expands a cluster's deaths into a polynomial of this degree.
MOST_DEATHS_WITH_MAKEHAM = 30


@dataclass(frozen=True)
class Members:
    """How spells that are sorted by cluster belong together."""

    cluster: np.ndarray  # of each spell, numbered from 0
    first: np.ndarray  # whether it is a person's first
    deaths: np.ndarray  # the positions of those that end in death

    @classmethod
    def of(cls, data: Lifetimes, hazard: Hazard, rows: np.ndarray) -> "Members":
        """Describe these rows."""
        cluster = np.unique(data.units[rows], return_inverse=True)[1]
        most = int(np.bincount(cluster, data.died[rows]).max())
        # Without frailty a cluster only adds up its members, and needs no polynomial.
        if hazard.frailty is not None and hazard.backgrounds and most > MOST_DEATHS_WITH_MAKEHAM:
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
        """Give B, from each spell's H at entry."""
        return self._summed(xp, self.first.astype(float) * entered)

    def log_likelihood(
        self,
        xp: Namespace,
        hazard: Hazard,
        parameters: ByRow,
        entry: Array,
        exit: Array,
        causes: Array = None,
    ) -> Array:
        """Give each cluster's, conditional on all members' survival to entry.

        ``causes`` has a column for each cause of death, which marks the spells that end in it.
        """
        frailty = hazard.frailty
        p = parameters(ALL)
        assert frailty is not None
        entered = hazard.curve.cumulative_hazard(xp, entry, p)
        left = hazard.curve.cumulative_hazard(xp, exit, p)
        B = self.survived(xp, entered)
        A = B + self._summed(xp, left - entered)
        v = parameters(self.starts)[VARIANCE.name]
        total = frailty.log_laplace(xp, A, v) - frailty.log_laplace(xp, B, v)
        if hazard.backgrounds:
            before, after = (hazard.cumulative_background(xp, x, p) for x in (entry, exit))
            total = total - self._summed(xp, after - before)
        if len(self.deaths):
            x = xp.take(exit, self.deaths)
            total = total + self._log_deaths(xp, hazard, x, parameters(self.deaths), A, v)
        if len(self.deaths) and causes is not None:
            log_shares = hazard.all_causes.log_shares(xp, x, parameters(self.deaths))
            marks = [causes[self.deaths, k] for k in range(len(log_shares))]
            owner = self.cluster[self.deaths]
            total = total + xp.segment_sum(weighted(marks, log_shares), owner, len(self.starts))
        return total

    def _log_deaths(
        self, xp: Namespace, hazard: Hazard, x: Array, p: Parameters, A: Array, v: Array
    ) -> Array:
        """Give log E[∏(c + Z·h)], over each cluster's deaths and with Z tilted by e^(−ZA)."""
        frailty = hazard.frailty
        assert frailty is not None
        count = len(self.starts)
        owner = self.cluster[self.deaths]
        log_h = hazard.curve.log_hazard(xp, x, p)
        deaths = np.bincount(owner, minlength=count).astype(float)
        if not hazard.backgrounds:
            return xp.segment_sum(log_h, owner, count) + frailty.log_tilted_moment(xp, A, v, deaths)
        # The product is ∏(c + h) times a polynomial in Z, which has q = h/(c + h) for each death.
        log_both = logaddexp(xp, log_h, hazard.log_background(xp, x, p))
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
    causes: np.ndarray | None = None

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Give each cluster's log-likelihood, times its weight."""
        parameters = from_slots(xp, spec, coefficients, self.values)
        spells = self.entry, self.exit, self.causes
        return self.weight * self.members.log_likelihood(xp, spec.hazard, parameters, *spells)
