"""The likelihood of pairs with correlated gamma frailties (Yashin, Vaupel and Iachine 1995).

Member i has the frailty Zᵢ = vᵢ·(Y₀ + Yᵢ), where the Y are independent gammas of scale 1. The
common Y₀ makes up the share rᵢ of its mean, and::

    log S = −(r₁/v₁)·log(1 + v₁H₁ + v₂H₂) − Σ ((1 − rᵢ)/vᵢ)·log(1 + vᵢHᵢ)        r₁ = ρ·√(v₁/v₂)

With equal variances, rᵢ = ρ. With unequal ones no share can pass 1, and so the correlation ρ is
held to at most the smaller standard deviation over the larger. A pair is in the data because both
were alive at entry, so its likelihood is divided by S at their ages then.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.likelihood.lives.shared_frailty import Deaths, Members
from bayesfrail.likelihood.terms import ALL, ByRow
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, minimum
from bayesfrail.numerics.special import log1p_ratio, logaddexp

_TINY = 1e-100  # keeps the ratio of two variances of 0 finite


class _Shares(NamedTuple):
    """By person: the variance v, the partner's, and the share r of frailty that is common."""

    v: Array
    partners_v: Array
    r: Array


@dataclass(frozen=True)
class Pairs(Members):
    """Clusters of one or two people, whose frailties are correlated."""

    @cached_property
    def _partner(self) -> np.ndarray:
        """Each person's partner, or that same person if there is none."""
        cluster = self.cluster[self.first_spells]
        order = np.argsort(cluster, kind="stable")
        elder = np.flatnonzero(np.diff(cluster[order]) == 0)
        partner = np.arange(len(cluster))
        partner[order[elder]], partner[order[elder + 1]] = order[elder + 1], order[elder]
        return partner

    @cached_property
    def _paired(self) -> np.ndarray:
        return 1.0 * (self._partner != np.arange(len(self._partner)))

    def _shares(self, by_row: ByRow) -> _Shares:
        people = by_row(self.first_spells)
        xp = people.xp
        v = people.p[VARIANCE.name] + np.full(len(self._partner), _TINY)
        partners_v = xp.take(v, self._partner)
        ratio = v / partners_v
        r = minimum(xp, people.p[CORRELATION.name] * xp.sqrt(ratio), minimum(xp, ratio, 1.0))
        return _Shares(v, partners_v, r)

    def _from_partner(self, xp: Namespace, shares: _Shares, H: Array) -> Array:
        """Return what the partner's H adds to each person's, in selecting their common frailty."""
        return self._paired * xp.take(H, self._partner) * shares.partners_v / shares.v

    def _log_laplace(self, xp: Namespace, shares: _Shares, H: Array) -> Array:
        """Return log S by person, with half of a pair's common term for each."""
        v, _, r = shares
        common = r * log1p_ratio(xp, H + self._from_partner(xp, shares, H), v)
        return -common / (1 + self._paired) - (1 - r) * log1p_ratio(xp, H, v)

    def _frail_part(self, by_row: ByRow, B: Array, A: Array, deaths: Deaths | None) -> Array:
        xp, shares = by_row(ALL).xp, self._shares(by_row)
        total = self._log_laplace(xp, shares, A) - self._log_laplace(xp, shares, B)
        if deaths is not None:
            total = total + self._log_deaths(xp, shares, A, deaths)
        return xp.segment_sum(total, self.cluster[self.first_spells], len(self.starts))

    def _log_deaths(self, xp: Namespace, shares: _Shares, A: Array, deaths: Deaths) -> Array:
        """Return log E[∏(c + Z·h)] by person, with half of a pair's covariance term for each."""
        v, partners_v, r = shares
        count, dead = len(self._partner), self.person[self.deaths]
        selection = 1 + v * (A + self._from_partner(xp, shares, A))
        mean = r / selection + (1 - r) / (1 + v * A)
        log_rate = deaths.log_h + xp.log(xp.take(mean, dead))
        if deaths.log_c is not None:
            log_rate = logaddexp(xp, log_rate, deaths.log_c)
        h_over_rate = xp.segment_sum(xp.exp(deaths.log_h - log_rate), dead, count)
        covariance = self._paired * r * partners_v / (selection * selection)
        both = covariance * h_over_rate * xp.take(h_over_rate, self._partner)
        return xp.segment_sum(log_rate, dead, count) + xp.log1p(both) / 2

    def held_at_bound(self, by_row: ByRow) -> np.ndarray:
        """Mark by draw and person a correlation that the pair's variances do not allow."""
        v, partners_v, r = self._shares(by_row)
        return by_row(self.first_spells).p[CORRELATION.name] * np.sqrt(v / partners_v) > r + 1e-6

    def selection_by_relatives(self, by_row: ByRow, B: np.ndarray) -> tuple[np.ndarray, Array]:
        shares = self._shares(by_row)
        return self._from_partner(NUMPY, shares, B), shares.r

    def draw_frailties(
        self, by_row: ByRow, A: np.ndarray, deaths: Deaths | None, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the three gammas, after the source of each death: Y₀, the person's own Y, or c."""
        v, partners_v, r = (np.broadcast_to(x, A.shape) for x in self._shares(by_row))
        partner, index = self._partner, np.arange(A.shape[1])
        selection = 1 + v * (A + self._from_partner(NUMPY, _Shares(v, partners_v, r), A))
        # Z = common_scale·Gamma(common) + own_scale·Gamma(own)
        common, own = r / v, (1 - r) / v
        common_scale, own_scale = v / selection, v / (1 + v * A)
        if deaths is not None:
            h, c = np.zeros(A.shape), np.ones(A.shape)
            h[:, self.person[self.deaths]] = np.exp(deaths.log_h)
            c[:, self.person[self.deaths]] = 0 if deaths.log_c is None else np.exp(deaths.log_c)
            for turn in (partner >= index, partner < index):
                rate = c + h * (common * common_scale + own * own_scale)
                # One more death from Y₀ raises the rate of a partner whose turn is still to come.
                raised = 1 + (partner > index) * (h * common_scale / rate)[:, partner]
                from_common, from_own = h * common * common_scale * raised, h * own * own_scale
                source = rng.random(A.shape) * (from_common + from_own + c)
                is_common = turn & (source < from_common)
                common = common + (is_common | is_common[:, partner])
                own = own + (turn & ~is_common & (source < from_common + from_own))
        in_common = rng.standard_gamma(common)[:, np.minimum(partner, index)]
        return common_scale * in_common + own_scale * rng.standard_gamma(own)
