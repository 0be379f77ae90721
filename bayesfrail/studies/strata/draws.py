"""Draws of each stratum's parameters, and the quantities that follow from them."""

from bayesfrail.quantities import accelerated
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.from_draws import FromDraws
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.quantities.stack import Stack
from bayesfrail.quantities.summary import Printed, Summary


class StratumDraws(FromDraws[Estimate], Printed):
    """Each stratum's parameters with their uncertainty, separate or pooled.

    It has a fit's quantities and comparisons, with one more dimension: ``stratum``. Other
    covariates are averaged over the whole sample's mix, or with ``over="within"`` over each
    stratum's own.
    """

    def __init__(self, strata: Stack) -> None:
        self._strata = strata

    def _stack(self) -> Stack:
        return self._strata

    def coefficients(self) -> Estimate:
        """Give the coefficients of level and slope, by ``stratum`` and ``term``."""
        return self._strata.each(_coefficients)

    def accelerated_failure_time(self) -> Estimate:
        """Give a Weibull model's β and scale by ``stratum``, as `Fit` does for one model."""
        return self._strata.each(accelerated.estimate_of)

    def summary(self, *, ci_prob: float = 0.95) -> Summary:
        """Tabulate the `coefficients`, with intervals of probability ``ci_prob``."""
        return self.coefficients().summary(ci_prob=ci_prob)


def _coefficients(posterior: Posterior) -> Estimate:
    terms, values = posterior.by_term()
    return posterior.estimate(values, "coefficients", {"term": terms}, unit="", subject="strata")
