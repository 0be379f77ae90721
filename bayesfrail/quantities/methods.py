"""The quantities that a fit and a law both have."""

from abc import ABC, abstractmethod
from typing import Unpack

from bayesfrail.quantities.conditions import Ages, Options
from bayesfrail.quantities.population import LIFE_EXPECTANCY, Quantity


class Quantities[Result](ABC):
    """Each quantity is an `Estimate` on a fit, and a float or an array on a law."""

    @abstractmethod
    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Result:
        """Compute a quantity for those alive at each age."""

    def life_expectancy(self, age: Ages, **options: Unpack[Options]) -> Result:
        """Give the mean years of life that remain to those alive at an age.

        With S the survival function::

            e(age) = ∫ S(t)/S(age) dt,   from age to max_age

        Parameters
        ----------
        age : float or list of float
            In years. The result is conditional on being alive then.
        at : dict, optional
            Covariates to fix. A list of values becomes a dimension of the result.
        by : str or list of str, optional
            Covariates over whose levels to spread the result.
        over : DataFrame or "within", optional
            The mix over which other covariates are averaged. By default it is the sample's, the
            same for every group. ``"within"`` gives each group its own. A frame's rows count
            equally, or by its column ``share``.
        frailty, frailty_quantile : float, optional
            Describe an individual with this frailty, or with this quantile of frailty at the
            origin. By default frailty is averaged over the survivors at `age`.
        max_age : float, optional
            Count only the years before this age.
        ci_prob : float, default 0.95
            The probability of the result's intervals.
        ci_kind : {"eti", "hdi"}, default "eti"
            Equal-tailed or highest-density intervals.

        Returns
        -------
        Estimate or float
            In years, accurate to 1e-4. It is infinite where some people never die.
        """
        return self._evaluate(LIFE_EXPECTANCY, age, options)
