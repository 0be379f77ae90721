"""The checks that are methods of a model."""

from bayesfrail.api.prior import PriorPredictive
from bayesfrail.checks.frailty import FrailtyTest, likelihood_ratio
from bayesfrail.checks.prior import sample_prior
from bayesfrail.quantities.profiles import mix_of
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation


class ModelChecks:
    """The checks that need no posterior."""

    _design: Design
    _parametrisation: Parametrisation

    def prior_predictive(self, *, seed: int | None = None, draws: int = 2000) -> PriorPredictive:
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
        idata = sample_prior(self._parametrisation, draws, seed)
        mix = mix_of(self._design)
        return PriorPredictive(self._parametrisation, idata, mix, (), None)

    def frailty_test(self) -> FrailtyTest:
        """Test for frailty by the likelihood ratio. Priors play no part.

        The null value v = 0 is a boundary, so the statistic is 0 in half of all samples::

            T = 2·(log L with frailty − log L without)        p = P(χ²₁ > T)/2

        Where the variance has covariates, the alternative is one variance for everyone. With
        survey weights, T is divided by the design effect and referred to an F distribution.

        Returns
        -------
        FrailtyTest
            With ``statistic`` and ``p_value``.

        Raises
        ------
        DataError
            If the model has no frailty, or group terms in its level or slope.
        """
        return likelihood_ratio(self._design)
