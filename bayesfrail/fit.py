"""The result of sampling."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, Literal, Unpack

import pandas as pd
import xarray as xr

from bayesfrail.design.build import Design
from bayesfrail.design.parametrisation import Parametrisation
from bayesfrail.errors import DataError
from bayesfrail.inference.diagnostics import convergence, element_draws, sampling_problems
from bayesfrail.quantities.conditions import Ages, Options
from bayesfrail.quantities.draws import Draws
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.evaluation import estimate
from bayesfrail.quantities.methods import Quantities
from bayesfrail.quantities.population import Quantity
from bayesfrail.quantities.profiles import Mix, covariate_name
from bayesfrail.quantities.summary import Summary, describe, interval_name


class Fit(Quantities[Estimate]):
    """A posterior, as `Model.fit` gives it, and the quantities that follow from it.

    Attributes
    ----------
    idata : DataTree
        The draws, for ArviZ. Its ``attrs`` record the ``path`` that was taken (``compressed``,
        ``collapsed`` or ``rows``), the number of ``terms`` and the ``likelihood_error``.
    """

    def __init__(
        self,
        parametrisation: Parametrisation,
        idata: xr.DataTree,
        mix: Mix,
        notes: Iterable[str],
        design: Design | None,
    ) -> None:
        self.idata, self._mix, self._notes, self._design = idata, mix, tuple(notes), design
        self._parametrisation, self._spec = parametrisation, parametrisation.spec

    @property
    def _draws(self) -> Draws:
        return Draws.read(self._parametrisation, self.idata)

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence(self.idata["posterior"].to_dataset())

    def _problems(self) -> list[str]:
        return list(sampling_problems(self._convergence, self.idata["sample_stats"].to_dataset()))

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Estimate:
        return estimate(self._draws, self._mix, quantity, age, options)

    def summary(
        self, *, ci_prob: float = 0.95, ci_kind: Literal["eti", "hdi"] = "eti", groups: bool = False
    ) -> Summary:
        """Tabulate the parameters on the user's scale, with their diagnostics.

        Parameters
        ----------
        ci_prob : float, default 0.95
            The interval's probability.
        ci_kind : {"eti", "hdi"}, default "eti"
            An equal-tailed or a highest-density interval.
        groups : bool, default False
            Whether to list each group's own effects too.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``median``, ``lower``, ``upper``, ``ess_bulk``, ``ess_tail`` and
            ``r_hat``, not rounded.
        """
        posterior, record = self.idata["posterior"].to_dataset(), self.idata.attrs
        hidden = [name for name in posterior if str(name).startswith("central_")]
        hidden += [] if groups else [group.name for group in self._spec.groups]
        names, draws = element_draws(posterior.drop_vars(hidden))
        table = pd.DataFrame(describe(draws.reshape(-1, len(names)), ci_prob, ci_kind), names)
        how = (
            f"{interval_name(ci_prob, ci_kind)}s from {draws.shape[0]} × {draws.shape[1]:,} draws. "
            f"Likelihood: {record['path']}, {record['terms']:,} terms"
        )
        how += (
            f", error {record['likelihood_error']:.0e}." if record["path"] == "compressed" else "."
        )
        notes = [how, *self._notes, *self._problems()]
        return Summary.of(table.join(self._convergence), f"Posterior: {self._spec.title}", notes)

    def gap(
        self, name: str, first: Any, second: Any, age: Ages, **options: Unpack[Options]
    ) -> Estimate:
        """Give the gap in life expectancy between two values of a covariate, draw by draw.

        Parameters
        ----------
        name : str
            The covariate, such as ``"sex"``.
        first, second
            Two of its values.
        age : float or list of float
            In years.
        **options
            As in `life_expectancy`. By default both sides have the same mix of other covariates.

        Returns
        -------
        Estimate
            First minus second, in years. Its summary has the probability that it is positive.
        """
        name, at = covariate_name(self._spec, name), options.get("at") or {}
        if name in at:
            raise DataError(f"The gap is between two values of {name!r}, so leave it out of at=.")
        options["at"] = {**at, name: [first, second]}
        both = self.life_expectancy(age, **options)
        dim = name if name in both.dims and name != "age" else f"{name}_covariate"
        return both.contrast(dim, *both.draws[dim].values.tolist())

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
