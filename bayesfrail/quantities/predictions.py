"""The predictions that a posterior allows."""

from typing import Any, Unpack

import numpy as np

from bayesfrail.quantities.comparisons import Pair, as_gap
from bayesfrail.quantities.conditions import Ages, Options
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.from_draws import FromDraws
from bayesfrail.quantities.new_lives import predict
from bayesfrail.quantities.population import Quantity


class Predictions(FromDraws[Estimate]):
    """Beside the quantities, the years that new people will live."""

    def predict_life(
        self,
        age: Ages,
        *,
        size: int = 1,
        seed: int | np.random.Generator | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict the years that a new person will live, or their mean in a new cohort.

        Parameters
        ----------
        age : float or list of float
            Their age today.
        size : int, default 1
            The number of people. Each has a frailty of their own, and covariates from the mix.
        seed : int or Generator, optional
            The same seed gives the same lives.
        **options
            As in `life_expectancy`.

        Returns
        -------
        Estimate
            One person or cohort in each draw, in years.
        """
        return predict(lambda quantity: self._evaluate(quantity, age, options), 1, size, seed)

    def predict_gap(
        self,
        *between: Any,
        age: Ages | None = None,
        size: int,
        seed: int | np.random.Generator | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict the gap in mean years lived that two new cohorts will show.

        Parameters
        ----------
        *between, age
            As in `gap`.
        size, seed, **options
            As in `predict_life`. Each side has `size` people.

        Returns
        -------
        Estimate
            One pair of cohorts in each draw, in years.
        """
        pair, ages = Pair.read(between, age)

        def posterior(quantity: Quantity) -> Estimate:
            return self._compare(pair, as_gap(quantity, pair), ages, options)

        return predict(posterior, 2, size, seed)
