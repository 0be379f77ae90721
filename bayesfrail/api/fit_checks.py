"""The checks that are methods of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from bayesfrail.checks.loo import SUBSAMPLE, Scores, elpd_data, leave_one_out
from bayesfrail.checks.rates import RateCheck, check_rates
from bayesfrail.checks.sensitivity import log_likelihoods, sensitivity
from bayesfrail.checks.survival import SurvivalCheck, check_survival
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError, warn
from bayesfrail.inference.diagnostics import element_draws
from bayesfrail.inference.survey import survey_of
from bayesfrail.quantities.conditions import Ages
from bayesfrail.quantities.draws import Draws
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.summary import Summary
from bayesfrail.structure.design import Design

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData


class FitChecks(ABC):
    """The checks of a posterior."""

    idata: xr.DataTree
    _design: Design | None

    @property
    @abstractmethod
    def _draws(self) -> Draws: ...

    def _rows(self, purpose: str) -> Design:
        """Give the design with its rows, or say that ``purpose`` needs them."""
        if self._design is None:
            raise DataError(
                f"{purpose} needs the rows of the data, and this fit was loaded from a file "
                "without them. Save it with fit.save(path, rows=True), or fit the model again; "
                "the same seed gives the same draws."
            )
        if not isinstance(self._design.data, Lifetimes | Counts):
            raise DataError(
                f"{purpose} needs the rows in memory, and these data are in partitions. Check a "
                "fit to a random sample of the people instead."
            )
        return self._design

    def _scores(self, subsample: int | None, seed: int) -> Scores:
        return leave_one_out(self._rows("fit.loo()"), self._draws, subsample, seed)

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
        scores = self._scores(subsample, seed)
        if problem := scores.problem():
            warn(problem)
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
        return check_rates(self._rows("fit.check_rates()"), self._draws, by, ages, ci_prob)

    def check_survival(
        self,
        age: float | None = None,
        *,
        by: str | Sequence[str] | None = None,
        ci_prob: float = 0.95,
    ) -> SurvivalCheck:
        """Set the fit against the product-limit curve, with delayed entry and weights.

        The fitted curve accumulates the mean hazard of those who were at risk at each age, which
        is what the product-limit curve estimates. `Counts` give a life table in its place.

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
        return check_survival(self._rows("fit.check_survival()"), self._draws, age, by, ci_prob)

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
        draws, design = self._draws, self._design
        if estimate is None:
            posterior = self.idata["posterior"].to_dataset()
            hidden = [name for name in posterior if str(name).startswith("central_")]
            hidden += [group.name for group in draws.spec.groups]
            hidden += ["log_variance"] * ("variance" in posterior)  # the same thing twice
            names, values = element_draws(posterior.drop_vars(hidden))
            index, title = pd.Index(names), "the parameters"
        elif isinstance(estimate, Estimate) and estimate._sources == {draws.source}:
            values = estimate.draws.values.reshape(*draws.shape, -1)
            index, title = estimate.summary().index, estimate.title[0].lower() + estimate.title[1:]
        else:
            raise DataError(
                "Give an Estimate of this fit alone, such as fit.life_expectancy(65), or nothing "
                "for the parameters. Another fit's draws cannot be reweighted by these priors."
            )
        likelihood, notes = None, []
        if design is None:
            notes.append("The likelihood's side needs the rows: save the fit with rows=True.")
        elif survey_of(design) is not None:
            notes.append(
                "The draws are design-corrected, so the priors' side is approximate and the "
                "likelihood's is not defined."
            )
        else:
            likelihood = log_likelihoods(design, draws)
        log_prior = self.idata["log_prior"].to_dataset()
        return sensitivity(
            values, index, f"Prior sensitivity of {title}", log_prior, likelihood, notes
        )
