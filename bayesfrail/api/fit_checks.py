"""The checks that are methods of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import xarray as xr

from bayesfrail.diagnostics.arviz_groups import prior_group, with_groups
from bayesfrail.diagnostics.loo import SUBSAMPLE, elpd_data, leave_one_out
from bayesfrail.diagnostics.pointwise import centre
from bayesfrail.diagnostics.rates import RateCheck, check_rates
from bayesfrail.diagnostics.residuals import Residuals, residuals_at
from bayesfrail.diagnostics.sensitivity import prior_sensitivity
from bayesfrail.diagnostics.survival import SurvivalCheck, check_survival
from bayesfrail.errors import SamplingWarning, check_flag, warn
from bayesfrail.prediction.conditions import Ages
from bayesfrail.prediction.fitted import Fitted
from bayesfrail.results.estimate import Estimate
from bayesfrail.results.summary import Summary

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData


class FitChecks:
    """The checks of a posterior."""

    _fitted: Fitted

    def loo(self, *, subsample: int | None = SUBSAMPLE, seed: int = 0) -> "ELPDData":
        """Estimate how well the model predicts new people, by leave-one-out cross-validation.

        With yᵢ what happened to a person after entry, given survival to entry::

            elpd = Σ log p(yᵢ | everyone else)

        A person's spells are left out together. So is a cluster, and for `Counts` a cell. A row
        with a frequency weight of 3 counts as three people. Survey weights are refused.

        Parameters
        ----------
        subsample : int or None, default 5000
            The most points to compute in full. The others are approximated at the posterior's
            mean, and this random sample corrects their sum. None computes all.
        seed : int, default 0
            Of the subsample.

        Returns
        -------
        ELPDData
            ArviZ's, with ``elpd``, ``se``, ``p``, and the pointwise ``elpd_i`` and ``pareto_k``,
            which are NaN outside a subsample.

        Warns
        -----
        FitWarning
            If importance sampling is unreliable for some points.
        """
        fitted = self._fitted
        scores = leave_one_out(fitted.rows("fit.loo()"), fitted.posterior, subsample, seed)
        if problem := scores.problem():
            warn("unreliable_loo", problem, SamplingWarning)
        return elpd_data(scores)

    def check_rates(
        self,
        *,
        by: str | Sequence[str] | None = None,
        ages: Ages | None = None,
        ci_prob: float = 0.95,
    ) -> RateCheck:
        """Set the fit against the observed death rates, by band of age.

        Both sides have the same people and the same time at risk::

            observed = deaths / exposure        fitted = Σ ∫ hazard / exposure

        With causes of death, the table has each cause's deaths and rates in turn.

        Parameters
        ----------
        by : str or list of str, optional
            Columns of the data to split by. They need not be in the model.
        ages : list of float, optional
            The edges of the bands, in years. By default they are round ages, or the cells' own.
        ci_prob : float, default 0.95
            The intervals' probability.

        Returns
        -------
        RateCheck
            With ``plot()``, and ``summary()`` for the table: ``deaths``, ``expected``, a two-sided
            posterior-predictive ``p_value``, ``exposure``, and the rates ``observed``, ``fitted``
            and ``individual`` with their intervals. Death records have only the first three.
        """
        design = self._fitted.rows("fit.check_rates()", in_memory=False)
        return check_rates(design, self._fitted.posterior, by, ages, ci_prob)

    def check_survival(
        self,
        age: float | None = None,
        *,
        by: str | Sequence[str] | None = None,
        ci_prob: float = 0.95,
    ) -> SurvivalCheck:
        """Set the fit against the Kaplan-Meier curve, with delayed entry and weights.

        The fitted curve accumulates the mean hazard of those who were at risk at each age, which
        is what the Kaplan-Meier curve estimates. `Counts` give a life table in its place.

        With causes of death, the rows of those ``"alive"`` are followed by the share who have died
        of each cause, beside the estimate of Aalen and Johansen.

        Parameters
        ----------
        age : float, optional
            Where the curves start. By default, the first age at which each group has ten at risk.
        by : str or list of str, optional
            Columns of the data to split by. They need not be in the model.
        ci_prob : float, default 0.95
            The intervals' probability.

        Returns
        -------
        SurvivalCheck
            With ``plot()``, and ``summary()`` for the table of ``observed`` and ``fitted``.

        Raises
        ------
        DataError
            For death records only, which hold no survivors.
        """
        design = self._fitted.rows("fit.check_survival()", in_memory=False)
        return check_survival(design, self._fitted.posterior, age, by, ci_prob)

    def residuals(self) -> Residuals:
        """Return each person's or cell's residuals, at the posterior's mean.

        With d the deaths, and S the survival of people with the same covariates, whatever their
        frailty::

            cox_snell = log S(entry) − log S(exit)        martingale = d − cox_snell
            deviance = ±√(2·(d·log(d/cox_snell) − martingale))

        A person's spells are added up. For a death that is known only to an interval,
        ``cox_snell`` is its mean over that interval, and for a cell it is the expected deaths.

        Returns
        -------
        DataFrame
            By the data's rows, or by their ``id``. Its ``plot()`` compares the Cox-Snell residuals
            with a unit exponential, and ``plot(against="income")`` shows a covariate's misfit.

        Raises
        ------
        DataError
            For death records only, which have no years at risk.
        """
        design = self._fitted.rows("fit.residuals()")
        return residuals_at(design, centre(self._fitted.posterior), "the posterior's mean")

    def prior_sensitivity(self, estimate: Estimate | None = None) -> Summary:
        """Say how much the parameters, or a quantity, owe to the priors.

        The priors, and then the likelihood, are raised to a power near 1 by reweighting the
        draws, as in ``az.psense``. Nothing is refitted.

        Parameters
        ----------
        estimate : Estimate, optional
            A quantity of this fit, such as a gap. By default the parameters.

        Returns
        -------
        DataFrame
            The sensitivities ``prior`` and ``likelihood``, which count from 0.05; ``shift``, the
            mean's derivative in the priors' power; the ``finding`` in words; and the
            ``main_prior`` behind it.
        """
        return prior_sensitivity(self._fitted, estimate)

    def to_arviz(
        self,
        *,
        log_likelihood: bool = True,
        predictive: bool = True,
        prior: bool = False,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataTree:
        """Return a copy of ``idata`` with the groups that ``az.loo`` and predictive plots need.

        The observed variable is ``lives``, the age at which each person's observation ended; or
        for `Counts` it is ``counts``, the deaths. A replicated person is alive at entry, and
        dies if ``lives`` is below ``lives_follow_up_end`` of the group ``constant_data``. A row
        with a frequency weight of 3 becomes three points.

        Parameters
        ----------
        log_likelihood : bool, default True
            Whether to add that group, with a point for each person, cluster or cell.
        predictive : bool, default True
            Whether to add ``posterior_predictive``.
        prior : bool, default False
            Whether to add the group ``prior``, as ``az.plot_prior_posterior`` needs.
        draws : int, optional
            Keep only so many in each chain, evenly spaced, to stay within the limit on size.
        seed : int, optional
            The same seed gives the same replicates.

        Returns
        -------
        DataTree
            With ``observed_data`` and ``constant_data`` too. It holds people's rows.

        Raises
        ------
        DataError
            Above 200 million draws × rows, and for weights that ArviZ would get wrong.
        """
        check_flag("prior", prior)
        idata = with_groups(self._fitted, log_likelihood, predictive, draws, seed)
        if prior:
            idata["prior"] = prior_group(self._fitted, idata["posterior"].sizes["draw"], seed)
        return idata
