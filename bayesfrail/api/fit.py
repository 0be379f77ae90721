"""The result of sampling."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.api.fit_checks import FitChecks
from bayesfrail.api.fitted_laws import law_of_posterior
from bayesfrail.api.forecast import improvement, plot_forecast
from bayesfrail.api.from_draws import LawParameters, Predictions
from bayesfrail.api.law import Law
from bayesfrail.data.counts import Counts
from bayesfrail.diagnostics.arviz_groups import thinned
from bayesfrail.diagnostics.checks import FIT_CHECKS, OF_ESTIMATES, examine
from bayesfrail.diagnostics.context import FitContext
from bayesfrail.diagnostics.frailty import posterior_variance_notes
from bayesfrail.errors import Diagnostic, FitWarning, as_warnings, check_seed, warn_of
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.inference.results import summary_notes
from bayesfrail.inference.routes import Routes
from bayesfrail.inference.samplers import CHANGED_DATA, POSTERIOR, Sampled
from bayesfrail.model.assemble import model_title
from bayesfrail.model.design import Design
from bayesfrail.prediction import accelerated
from bayesfrail.prediction.cell_deaths import predict_deaths
from bayesfrail.prediction.conditions import Ages, Options
from bayesfrail.prediction.data_support import DataSupport
from bayesfrail.prediction.fitted import Fitted
from bayesfrail.prediction.frailties import own_frailties
from bayesfrail.prediction.groups import group_effects
from bayesfrail.prediction.hazard_ratios import HazardRatios, of_posterior
from bayesfrail.prediction.stack import Stack
from bayesfrail.readers.source import PathLike
from bayesfrail.results.estimate import Estimate
from bayesfrail.results.summary import Printed, Summary, parameter_table
from bayesfrail.saving.loading import load_fitted
from bayesfrail.saving.writing import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(FitChecks, Predictions, LawParameters, Printed):
    """A posterior, as `Model.fit` gives it, and the quantities that follow from it."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def idata(self) -> xr.DataTree:
        """The draws, for ArviZ.

        Write ``idata.posterior["level"]``: ``posterior.level`` is xarray's own attribute, the
        group's depth in the tree. ``attrs`` records the ``path`` that was taken (``compressed``,
        ``collapsed`` or ``rows``), the number of ``terms`` and the ``likelihood_error``.
        """
        return self._fitted.idata

    @idata.setter
    def idata(self, idata: xr.DataTree) -> None:
        self._fitted = replace(self._fitted, idata=idata)

    @property
    def var_names(self) -> list[str]:
        """The variables of `summary`, for ArviZ's ``var_names=``.

        The posterior also holds each group's own effects, and the rescaled parameters on which the
        priors are set.
        """
        return list(map(str, self._fitted.variables(groups=False, central=False).data_vars))

    @property
    def warnings(self) -> tuple[FitWarning, ...]:
        """Each warning about its data, its model and its draws, even if it was silenced."""
        return as_warnings([*self._fitted.diagnostics, *self._fitted.problems()])

    def _stack(self) -> Stack:
        return Stack({(): self._fitted.posterior})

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
        fitted = self._fitted
        record = self.idata.attrs
        variables = fitted.variables(groups=groups, central=False)
        table, how = parameter_table(variables, ci_prob, ci_kind)
        how += f". Likelihood: {record['path']}, {record['terms']:,} terms"
        compressed = record["path"] == "compressed"
        how += f", error {record['likelihood_error']:.0e}." if compressed else "."
        notes = [how, *fitted.remarks()]
        if fitted.provenance != POSTERIOR:
            notes += [f"Draws from {fitted.provenance.name}.", *fitted.provenance.notes]
        return Summary.of(
            table.join(fitted.convergence), f"Posterior: {model_title(fitted.spec)}", notes
        )

    def hazard_ratios(
        self,
        *,
        age: float | None = None,
        per: Mapping[str, float] | None = None,
        ci_prob: float = 0.95,
        ci_kind: Literal["eti", "hdi"] = "eti",
    ) -> HazardRatios:
        """Tabulate each covariate's hazard ratio, between people of equal frailty.

        For a covariate of the level alone it is ``exp(coefficient)``. One that interacts with
        another gets a ratio at each level of that, and a curve is read at its quartiles.

        Parameters
        ----------
        age : float, optional
            For the ratios that change with age. By default it is about the mean age at death.
        per : dict, optional
            The unit of a number, such as ``{"income": 10_000}``. By default it is 1, or a power of
            ten where that would be tiny or huge beside the number's spread.
        ci_prob, ci_kind
            As in `summary`.

        Returns
        -------
        DataFrame
            By any ``cause``, ``covariate`` and ``level``: the median ``hazard_ratio``, ``lower``,
            ``upper``, ``prob_above_1``, ``people`` and ``deaths``. Its ``plot()`` is a forest plot.
        """
        fitted = self._fitted
        return of_posterior(fitted.posterior, fitted.design, age, per, (ci_prob, ci_kind))

    def group_effects(
        self,
        group: str,
        *,
        of: Literal["level", "slope", "variance", "makeham"] | None = None,
        term: str | None = None,
        ci_prob: float = 0.95,
        ci_kind: Literal["eti", "hdi"] = "eti",
    ) -> Estimate:
        """Return each partially pooled group's difference from a typical one, the lowest first.

        Parameters
        ----------
        group : str
            What follows the bar in a term such as ``(1 | region)``.
        of : {"level", "slope", "variance", "makeham"}, optional
            The formula; by default the first that has such a term.
        term : str, optional
            What varies, such as ``"log(income)"``; by default the first, usually the intercept.
        ci_prob, ci_kind
            As in `summary`.

        Returns
        -------
        Estimate
            By group, on the scale of log a, b, log v or log c.
        """
        return group_effects(self._fitted.posterior, group, of, term, ci_prob, ci_kind)

    def frailties(
        self,
        *,
        draws: int | None = None,
        seed: int | None = None,
        ci_prob: float = 0.95,
        ci_kind: Literal["eti", "hdi"] = "eti",
    ) -> Estimate:
        """Return the posterior of each cluster's or person's own frailty, given their lives.

        For a gamma frailty, with D their deaths and H the sum of their cumulative hazards from the
        origin to their exits, each draw of the parameters gives one of::

            Z ~ Gamma(shape = 1/v + D, rate = 1/v + H)

        With another family, or beside a Makeham term, Z is drawn from the gamma distribution that
        has its exact mean and variance.

        Parameters
        ----------
        draws : int, optional
            Use only so many in each chain, evenly spaced, to stay within the limit on size.
        seed : int, optional
            The same seed gives the same draws.
        ci_prob, ci_kind
            As in `summary`.

        Returns
        -------
        Estimate
            By ``cluster``; or by ``person`` where each has a frailty of their own, as under
            ``correlation=``. A person's label is their ``id``, or that of their row.
        """
        check_seed(seed)
        fitted = replace(self._fitted, idata=thinned(self.idata, draws))
        design, rng = fitted.rows("fit.frailties()"), np.random.default_rng(seed)
        return own_frailties(design, fitted.posterior, rng, ci_prob=ci_prob, ci_kind=ci_kind)

    def law(
        self, at: Mapping[str, Any] | pd.DataFrame | None = None, *, draw: int | None = None
    ) -> Law:
        """Return the law in all draws, or in one, as for simulating a new sample.

        Parameters
        ----------
        at : dict or DataFrame, optional
            A value of each covariate; or a frame, for a law with one person a row.
        draw : int, optional
            The draw's number, from 0, with the chains laid end to end. By default the law's
            parameters hold all draws, and its quantities are estimates.

        Returns
        -------
        Law
        """
        return law_of_posterior(self._fitted.posterior, draw, at)

    def predict_deaths(
        self,
        counts: Counts,
        *,
        by: str | Sequence[str] | None = None,
        excess: bool = False,
        seed: int | None = None,
        ci_prob: float = 0.95,
        ci_kind: Literal["eti", "hdi"] = "eti",
    ) -> Estimate:
        """Predict the deaths in any cells, with the chance that a real count has.

        In each draw, a cell's deaths are Poisson, or with overdispersion negative binomial::

            deaths ~ Poisson(exposure × the model's rate for its ages, years and covariates)

        Parameters
        ----------
        counts : Counts
            The cells, with the model's covariates. They may lie past the data's years, and may
            have ``deaths=None``.
        by : str or list of str, optional
            Columns of the cells to add up by, or ``"cause"``. By default all are added up.
        excess : bool, default False
            Whether to return the cells' own deaths less the predicted ones.
        seed : int, optional
            The same seed gives the same counts.
        ci_prob, ci_kind
            As in `summary`.

        Returns
        -------
        Estimate
            In deaths. A combination of ``by`` that has no cell has 0.
        """
        interval = {"ci_prob": ci_prob, "ci_kind": ci_kind}
        return predict_deaths(self._fitted.posterior, counts, by, excess, seed, interval)

    def improvement(self, age: Ages, *, years: int = 1, **options: Unpack[Options]) -> Estimate:
        """Return the yearly fall in the death rate, by age and calendar year.

        With μ the period hazard, it is in per cent a year::

            100·(log μ(age, period − years) − log μ(age, period)) / years

        Parameters
        ----------
        age : float or list of float
            In years. The middle of a cell, such as 65.5, has that cell's rate.
        years : int, default 1
            Over how many years before each period it is averaged.
        **options
            As in `life_expectancy`. Without ``at={"period": ...}`` it is for the data's years.

        Returns
        -------
        Estimate
            Positive where mortality falls. Draw it with ``plot(kind="surface")``.
        """
        return improvement(self, self._fitted, age, years, options)

    def plot_forecast(
        self,
        age: float,
        *,
        until: float | None = None,
        gap: Sequence[Any] | None = None,
        ax: "Axes | None" = None,
        **options: Unpack[Options],
    ) -> "Axes":
        """Draw period life expectancy by calendar year as a fan chart, with the observed years.

        The dots are each year's plain life table, as `observed` gives it. For the fan of any other
        quantity, ask for it with ``at={"period": years}`` and call ``plot(kind="fan")``.

        Parameters
        ----------
        age : float
            In years.
        until : int, optional
            The last calendar year; by default 30 years past the data.
        gap : tuple, optional
            A covariate and two of its values, such as ``("sex", "female", "male")``, to draw the
            gap between them.
        ax : Axes, optional
            Where to draw; by default a new figure.
        **options
            As in `life_expectancy`, such as ``by="sex"`` or ``max_age=95``.

        Returns
        -------
        Axes
        """
        return plot_forecast(self, self._fitted, age, until, gap, ax, options)

    def accelerated_failure_time(self) -> Estimate:
        """Return a Weibull model's coefficients of log lifetime, and its scale, by ``term``.

        With T the years lived after the origin, and ε a standard extreme-value variable::

            log T = x'β + scale·ε        β = −level/b        scale = 1/b

        Returns
        -------
        Estimate
        """
        return accelerated.estimate_of(self._fitted.posterior)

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
        save(self._fitted, path, rows)


def fitted_of(fit: Fit) -> Fitted:
    """Return a fit's private contents, for the layers that build on it."""
    return fit._fitted


def fit_of(routes: Routes, sampled: Sampled, label: str = "") -> Fit:
    """Return the fit that holds a model's draws, and warn of what is wrong with it."""
    design = routes.design
    notes = summary_notes(design)
    if not sampled.provenance.changed_graph:  # or else v may have another prior than the known one
        notes += posterior_variance_notes(routes.parametrisation, sampled.free)
    record = sampled.record | {"rows": len(design.data)}
    fitted = Fitted.of(
        routes.parametrisation,
        sampled._replace(notes=(*notes, *sampled.notes), record=record),
        design.distribution(),
        None if sampled.provenance == CHANGED_DATA else design,
    )
    diagnostics = _examined(fitted, design)
    warn_of([*fitted.problems(), *sampled.problems, *diagnostics], label)
    fitted.diagnostics = (*design.data.diagnostics, *sampled.problems, *diagnostics)
    fitted.data_support = DataSupport.of(design, fitted.read().coefficients)
    return Fit(fitted)


def _examined(fitted: Fitted, design: Design) -> tuple[Diagnostic, ...]:
    """Run the checks that hold for draws of this provenance."""
    posterior = fitted.read()
    changed = fitted.provenance.changed_graph  # its deaths and priors may then be other ones
    context = FitContext(design, fitted.parametrisation, posterior.coefficients, posterior.free)
    return examine(context, OF_ESTIMATES if changed else FIT_CHECKS)


def load(
    path: PathLike,
    *,
    baseline: Baseline | type[Baseline] | None = None,
    frailty: Frailty | type[Frailty] | None = None,
) -> Fit:
    """Open a fit that `Fit.save` wrote. Nothing in the file is run or imported.

    Parameters
    ----------
    path : str or path
        A local file.
    baseline, frailty : object or class, optional
        Your own `Baseline` or `Frailty`, if the fit has one. By default it is found by name among
        the classes that are already defined.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the file is cut short, was edited, is not a saved fit, or is from a newer release.
    """
    return Fit(load_fitted(path, baseline, frailty))
