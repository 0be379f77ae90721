"""The likelihood of deaths and exposures."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from bayesfrail.data.counts import OVERDISPERSION
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.cells.rates import Rule
from bayesfrail.likelihood.cells.squares import Joining
from bayesfrail.likelihood.terms import from_all
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.numerics.special import log1prel
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec


@dataclass(frozen=True)
class Cells:
    """Some cells, each with one of the `rules` for its rate.

    With a `joining`, the `values` and the `rules` are those of the cells' squares.
    """

    row: np.ndarray
    values: np.ndarray
    deaths: np.ndarray  # with a column for each cause, or one for all
    exposure: np.ndarray
    rules: list[Rule]
    joining: Joining | None = None

    @property
    def exact(self) -> bool:
        """Whether no rate is approximated for speed."""
        return all(rule.exact for rule in self.rules)

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Give each cell's Poisson or negative binomial log-probability."""
        log_rates = self.log_rates(spec.mortality(xp, coefficients, self.values))
        log_means = [rate + np.log(self.exposure) for rate in log_rates]
        return of_all_causes(xp, self.deaths.T, log_means, coefficients.get(OVERDISPERSION.name))

    def log_rates(self, mortality: Mortality) -> list[Array]:
        """Return the log of each cell's deaths per year at risk, for each transition."""
        log_rates = self._by_the_rules(mortality)
        return (
            log_rates if self.joining is None else self.joining.log_rates(mortality.xp, log_rates)
        )

    def _by_the_rules(self, mortality: Mortality) -> list[Array]:
        zeros = np.zeros(len(self.values))
        of_cells = from_all(mortality, zeros)
        if len(self.rules) == 1:
            return self.rules[0].log_rates(of_cells)
        totals = [0.0] * self.deaths.shape[1]
        for rule in self.rules:
            of_rule = from_all(of_cells(rule.cells), zeros[rule.cells])
            for k, log_rate in enumerate(rule.log_rates(of_rule)):
                totals[k] = totals[k] + mortality.xp.segment_sum(log_rate, rule.cells, len(zeros))
        return totals


def of_all_causes(
    xp: Namespace, deaths: Iterable[Array], log_means: Iterable[Array], overdispersion: Array
) -> Array:
    """Give the sum of the causes' `log_probability`: given their means, they are independent."""
    pairs = zip(deaths, log_means, strict=True)
    return reduce(add, (log_probability(xp, *pair, overdispersion) for pair in pairs))


def log_probability(xp: Namespace, deaths: Array, log_mean: Array, overdispersion: Array) -> Array:
    """Give that of the deaths: Poisson, or negative binomial unless ``overdispersion`` is None."""
    mean = xp.exp(log_mean)
    total = deaths * log_mean - xp.gammaln(deaths + 1)
    if overdispersion is None:
        return total - mean
    # The variance is mean + φ·mean². Written so, it tends to the Poisson as φ tends to 0.
    phi = overdispersion * overdispersion
    shrunk = (1 + deaths * phi) * mean * log1prel(xp, phi * mean)
    return total + _log_rising(xp, deaths, phi) - shrunk


def _log_rising(xp: Namespace, deaths: Array, phi: Array) -> Array:
    """Give log Γ(d + 1/φ) − log Γ(1/φ) + d·log φ, by Stirling's series where φ is small."""
    small = phi < 1e-3
    size = 1 / xp.where(small, 1.0, phi)
    exact = xp.gammaln(deaths + size) - xp.gammaln(size) - deaths * xp.log(size)
    grown = deaths * phi
    series = deaths * ((1 + grown - phi / 2) * log1prel(xp, grown) - 1)
    return xp.where(small, series - phi * grown / (12 * (1 + grown)), exact)
