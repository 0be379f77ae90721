"""The checks that are methods of a model or of a fit."""

from typing import TYPE_CHECKING

from bayesfrail.checks.prior import sample_prior
from bayesfrail.design.build import Design
from bayesfrail.design.parametrisation import Parametrisation
from bayesfrail.quantities.profiles import Mix

if TYPE_CHECKING:
    from bayesfrail.prior import PriorPredictive


class ModelChecks:
    """The checks that need no posterior."""

    _design: Design
    _parametrisation: Parametrisation

    def prior_predictive(self, *, seed: int | None = None, draws: int = 2000) -> "PriorPredictive":
        """Draw from the priors, to see what they imply for hazards, life expectancy and gaps.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.
        draws : int, default 2000
            The number of independent draws.

        Returns
        -------
        PriorPredictive
            With ``summary()``, ``plot()`` and every quantity of a fit.
        """
        from bayesfrail.prior import PriorPredictive

        idata = sample_prior(self._parametrisation, draws, seed)
        mix = Mix(self._design.covariates, self._design.data.shares)
        return PriorPredictive(self._parametrisation, idata, mix, (), None)
