"""What a model's priors imply, before it has seen who died."""

from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np
import pandas as pd

from bayesfrail.api.fit import Fit
from bayesfrail.errors import DataError
from bayesfrail.inference.diagnostics import element_draws
from bayesfrail.quantities.conditions import Ages, Options
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.population import Quantity
from bayesfrail.quantities.summary import Summary, describe, interval_name
from bayesfrail.structure.design import Design

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesfrail.quantities.comparisons import Pair

_NOTE = "Under the priors alone; this is not a posterior."


def _marked(estimate: Estimate) -> Estimate:
    subject = f"{estimate.subject}, under the priors"
    return estimate._with(subject=subject, notes=(*estimate.notes, _NOTE))


class PriorPredictive(Fit):
    """Draws from the priors, as `Model.prior_predictive` gives them, with a fit's quantities.

    The data supply only the covariates' mix and scale, and the ages at which priors are set.

    Attributes
    ----------
    idata : DataTree
        Laid out as a fit's, so its group ``posterior`` holds the draws from the priors.
    """

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Estimate:
        return _marked(super()._evaluate(quantity, age, options))

    def _compare(self, pair: "Pair", quantity: Quantity, age: Ages, options: Options) -> Estimate:
        return _marked(super()._compare(pair, quantity, age, options))

    def summary(
        self, *, ci_prob: float = 0.95, ci_kind: Literal["eti", "hdi"] = "eti", groups: bool = False
    ) -> Summary:
        """Tabulate the priors of the parameters on the user's scale. Arguments are as for a fit.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``median``, ``lower`` and ``upper``, not rounded.
        """
        prior = self.idata["posterior"].to_dataset()
        hidden = [] if groups else [group.name for group in self._spec.groups]
        names, draws = element_draws(prior.drop_vars(hidden))
        table = pd.DataFrame(describe(draws[0], ci_prob, ci_kind), names)
        how = f"{interval_name(ci_prob, ci_kind)}s from {draws.shape[1]:,} independent draws."
        return Summary.of(table, f"Prior: {self._spec.title}", [how, _NOTE])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the population's hazard over the data's ages: some draws, the median and bands.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        from bayesfrail.plots.checks import plot_prior_hazard

        span = self._spec.span
        ages = np.linspace(span.youngest, span.oldest, 42)[1:-1]
        return plot_prior_hazard(self.hazard(ages), ax)

    def _rows(self, purpose: str) -> Design:
        raise DataError(f"{purpose} needs a posterior, and these are priors. Use model.fit().")

    def prior_sensitivity(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse: there is no posterior to be sensitive."""
        raise DataError("Sensitivity needs a posterior, and these are priors. Use model.fit().")

    def save(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse: the file would be read back as a posterior."""
        raise DataError("Draws from the priors are not saved. Draw them again with the same seed=.")
