"""The result of sampling."""

import os
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.api.fit_checks import FitChecks
from bayesfrail.api.law import Law, law_in_draw
from bayesfrail.errors import DataError
from bayesfrail.inference.diagnostics import convergence, element_draws, sampling_problems
from bayesfrail.quantities import accelerated
from bayesfrail.quantities.comparisons import Comparisons, Pair, as_gap
from bayesfrail.quantities.conditions import Ages, Options
from bayesfrail.quantities.draws import Draws
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.evaluation import Side, estimate
from bayesfrail.quantities.groups import group_effects
from bayesfrail.quantities.population import Quantity
from bayesfrail.quantities.prediction import predict
from bayesfrail.quantities.profiles import Mix, covariate_name
from bayesfrail.quantities.summary import Summary, describe, interval_name
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation


class Fit(FitChecks, Comparisons[Estimate]):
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
        self._diagnosed: tuple[list, pd.DataFrame] | None = None

    @property
    def _draws(self) -> Draws:
        return Draws.checked(self._parametrisation, self.idata)

    @property
    def _convergence(self) -> pd.DataFrame:
        """The diagnostics, which are computed again only if the user has changed `idata`."""
        posterior = self.idata["posterior"].to_dataset()
        state = [
            (name, one.shape, zlib.crc32(np.ascontiguousarray(one.values).data))
            for name, one in posterior.data_vars.items()
        ]
        if self._diagnosed is None or self._diagnosed[0] != state:
            self._diagnosed = state, convergence(posterior)
        return self._diagnosed[1]

    def _problems(self) -> list[str]:
        return list(sampling_problems(self._convergence, self.idata["sample_stats"].to_dataset()))

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Estimate:
        return estimate([self._side({})], quantity, age, options)

    def _side(self, at: Mapping[str, Any]) -> Side:
        at = {covariate_name(self._spec, name): value for name, value in at.items()}
        return Side(self._draws, self._mix, at)

    def _compare(self, pair: Pair, quantity: Quantity, age: Ages, options: Options) -> Estimate:
        other = self if pair.other is None else pair.other
        if not isinstance(other, Fit):
            raise DataError(
                "A fit is compared with another fit. To set it against a law, subtract their "
                "quantities, as in fit.life_expectancy(65) - law.life_expectancy(65)."
            )
        return estimate([self._side(pair.first), other._side(pair.second)], quantity, age, options)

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

    def group_effects(
        self,
        group: str,
        *,
        of: Literal["level", "slope", "variance"] | None = None,
        term: str | None = None,
        ci_prob: float = 0.95,
        ci_kind: Literal["eti", "hdi"] = "eti",
    ) -> Estimate:
        """Give each partially pooled group's difference from a typical one, the lowest first.

        Parameters
        ----------
        group : str
            What follows the bar in a term such as ``(1 | region)``.
        of : {"level", "slope", "variance"}, optional
            The formula; by default the first that has such a term.
        term : str, optional
            What varies, such as ``"log(income)"``; by default the first, usually the intercept.
        ci_prob, ci_kind
            As in `summary`.

        Returns
        -------
        Estimate
            By group, on the scale of log a, b or log v.
        """
        return group_effects(self._draws, group, of, term, ci_prob, ci_kind)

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

    def law(self, at: Mapping[str, Any] | pd.DataFrame | None = None, *, draw: int) -> Law:
        """Give the law in one posterior draw, as for simulating a new sample.

        Parameters
        ----------
        at : dict or DataFrame, optional
            A value of each covariate; or a frame, for a law with one person a row.
        draw : int
            The draw's number, from 0, with the chains laid end to end.

        Returns
        -------
        Law
        """
        return law_in_draw(self._draws, draw, at)

    def accelerated_failure_time(self) -> Estimate:
        """Give a Weibull model's coefficients of log lifetime, and its scale, by ``term``.

        With T the years lived after the origin, and ε a standard extreme-value variable::

            log T = x'β + scale·ε        β = −level/b        scale = 1/b

        Returns
        -------
        Estimate
        """
        return accelerated.posterior(self._draws)

    def save(self, path: str | os.PathLike[str], *, rows: bool = False) -> None:
        """Write the fit as one netCDF file, which `bayesfrail.load` and ArviZ open.

        A file of that name is replaced, at once or not at all.

        Parameters
        ----------
        path : str or path
            Such as ``"fit.nc"``.
        rows : bool, default False
            Whether to store the data's columns that are in use, which `loo` and the checks need.
            By default the file holds no person's row, and only a summary of the covariates.

        Warns
        -----
        FitWarning
            If that summary moves an average life expectancy by more than 0.05 years.
        """
        from bayesfrail.saving.fits import save

        save(self, path, rows)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
