"""What a model's priors imply, before it has seen who died."""

from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np

from bayesfrail.api.fit import Fit
from bayesfrail.errors import DataError
from bayesfrail.model.assemble import model_title
from bayesfrail.results.summary import Summary, interval_name, parameter_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PriorPredictive(Fit):
    """Draws from the priors, as `Model.prior_predictive` gives them, with a fit's quantities.

    The data supply only the covariates' distribution and scale, and the ages at which priors are
    set.

    Attributes
    ----------
    idata : DataTree
        Laid out as a fit's, so its group ``posterior`` holds the draws from the priors.
    """

    def summary(
        self, *, ci_prob: float = 0.95, ci_kind: Literal["eti", "hdi"] = "eti", groups: bool = False
    ) -> Summary:
        """Tabulate the priors of the parameters on the user's scale. Arguments are as for a fit.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``median``, ``lower`` and ``upper``, not rounded.
        """
        fitted = self._fitted
        table = parameter_table(fitted.variables(groups=groups), ci_prob, ci_kind)[0]
        count = self.idata["posterior"].sizes["draw"]
        how = f"{interval_name(ci_prob, ci_kind)}s from {count:,} independent draws."
        return Summary.of(
            table, f"Prior: {model_title(fitted.spec)}", [how, *fitted.provenance.notes]
        )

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

        span = self._fitted.spec.span
        ages = np.linspace(span.youngest, span.oldest, 42)[1:-1]
        return plot_prior_hazard(self.hazard(ages), ax)

    def prior_sensitivity(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse: there is no posterior to be sensitive."""
        raise DataError("Sensitivity needs a posterior, and these are priors. Use model.fit().")

    def save(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse: the file would be read back as a posterior."""
        raise DataError("Draws from the priors are not saved. Draw them again with the same seed=.")
