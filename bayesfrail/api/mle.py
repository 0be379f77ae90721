"""The result of maximum likelihood."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesfrail.api.fitted_laws import law_at
from bayesfrail.api.law import Law
from bayesfrail.diagnostics.checks import FIT_CHECKS, examine
from bayesfrail.diagnostics.context import FitCheck, FitContext
from bayesfrail.diagnostics.frailty import likelihood_variance_notes
from bayesfrail.diagnostics.residuals import Residuals, residuals_at
from bayesfrail.diagnostics.wald import WaldTest, coefficients_of, wald_test
from bayesfrail.errors import Diagnostic, as_warnings, carried_over, counted, listed, warn_of
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.inference.maximum import MleResult
from bayesfrail.inference.results import summary_notes
from bayesfrail.model.assemble import model_title
from bayesfrail.model.design import Design
from bayesfrail.prediction import accelerated
from bayesfrail.prediction.data_support import Coverage
from bayesfrail.prediction.hazard_ratios import HazardRatios, of_maximum
from bayesfrail.results.summary import Printed, Summary, check_interval


class MaximumLikelihood(Printed):
    """Maximum-likelihood estimates, as `Model.mle` gives them.

    Attributes
    ----------
    log_likelihood : float
        At the maximum, from the exact rows, with time in years.
    aic : float
        ``2·parameters − 2·log_likelihood``. A parameter at its boundary counts.
    estimates, standard_errors : Series
        By name, such as ``"level[sex=male]"``.
    covariance : DataFrame
        Of the estimates: the inverse of the observed information, or for a survey the sandwich.
    other_modes : tuple of MaximumLikelihood
        Lower local maxima that were found.
    warnings : tuple of FitWarning
        Each warning about its data, its model and its search, even if it was silenced.
    """

    def __init__(self, mle: MleResult, checked: Sequence[Diagnostic] = ()) -> None:
        self._mle = mle
        self._diagnostics = (*mle.design.data.diagnostics, *checked, *mle.problems())
        self.warnings = as_warnings(self._diagnostics)
        self.log_likelihood = mle.maximum.log_likelihood
        self.aic = 2 * mle.maximum.parameters - 2 * self.log_likelihood
        self.estimates = mle.values
        self.standard_errors = mle.errors
        self.covariance = mle.covariance
        self.other_modes = tuple(map(MaximumLikelihood, mle.others))

    def _table(self, table: pd.DataFrame, ci_prob: float, title: str, notes: list[str]) -> Summary:
        check_interval(ci_prob, "eti")
        survey = self._mle.design.data.survey
        reach = stats.t.ppf((1 + ci_prob) / 2, survey.degrees_of_freedom if survey else np.inf)
        spec = self._mle.design.spec
        lowest = {parameter.name: parameter.lower_bound(spec.span) for parameter in spec.declared}
        shares = [x.name for x in spec.declared if x.elements and x.elements.sum_to_one]
        names = [label.partition("[")[0] for label in table.index]
        floor = [0.0 if name in shares else lowest.get(name, -np.inf) for name in names]
        ceiling = [1.0 if name in shares else np.inf for name in names]
        table["lower"] = np.maximum(table["estimate"] - reach * table["se"], floor)
        table["upper"] = np.minimum(table["estimate"] + reach * table["se"], ceiling)
        fit = (
            f"Log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.4f}, "
            f"{counted(self._mle.maximum.parameters, 'parameter')}. "
            f"{100 * ci_prob:g}% Wald intervals."
        )
        return Summary.of(table, title, [fit, *notes, *self._diagnostics])

    def summary(self, *, ci_prob: float = 0.95) -> Summary:
        """Tabulate the estimates.

        Parameters
        ----------
        ci_prob : float, default 0.95
            The confidence level of the intervals, estimate ± z·se, which stop at a boundary.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, not rounded.
        """
        notes = summary_notes(self._mle.design)
        notes += likelihood_variance_notes(self._mle.design, self.estimates, self.covariance)
        taken_as_known = self._mle.maximum.taken_as_known
        known = [name for name, central in self._mle.vanished.items() if central in taken_as_known]
        if known:
            notes.append(
                f"The estimate of {listed(known)} is 0, at its boundary. The other "
                "estimates and their errors are those of the model without it, so the errors are "
                "too small if it is not truly 0. Those of fit() allow for that."
            )
        if allowed := [name for name in self._mle.vanished if name not in known]:
            notes.append(
                f"The estimate of {listed(allowed)} is 0, at its boundary. The other errors allow "
                "for its being above 0, and so are wider than those of the model without it."
            )
        table = pd.concat([self.estimates, self.standard_errors], axis=1)
        return self._table(
            table, ci_prob, f"Maximum likelihood: {model_title(self._mle.design.spec)}", notes
        )

    def hazard_ratios(
        self,
        *,
        age: float | None = None,
        per: Mapping[str, float] | None = None,
        ci_prob: float = 0.95,
    ) -> HazardRatios:
        """Tabulate each covariate's hazard ratio, as `Fit.hazard_ratios` does.

        Parameters
        ----------
        age : float, optional
            For the ratios that change with age. By default it is about the mean age at death.
        per : dict, optional
            The unit of a number, such as ``{"income": 10_000}``. By default it is 1, or a power of
            ten where that would be tiny or huge beside the number's spread.
        ci_prob : float, default 0.95
            The confidence level of the intervals, exp(log ratio ± z·se).

        Returns
        -------
        DataFrame
            With a ``p_value`` in place of the probability.
        """
        return of_maximum(self._mle, age, per, ci_prob, carried_over(self._diagnostics))

    def test(self, *terms: str | Sequence[str], of: str | None = None) -> WaldTest:
        """Test that all coefficients of some terms are 0, by Wald's statistic.

        With β those q coefficients and V their covariance, W = β'V⁻¹β is referred to χ² with q
        degrees of freedom. For a survey whose design has d of them, V is design-based, and::

            W·(d − q + 1)/(q·d) ~ F(q, d − q + 1)

        Parameters
        ----------
        *terms : str
            Terms of the formulas, such as ``"education"`` or ``"sex:log(income)"``; or single
            coefficients, such as ``"level[sex=male]"``.
        of : {"level", "slope", "variance", "makeham"}, optional
            The one formula in which to test them. By default it is every formula that has them.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``p_value``.
        """
        design = self._mle.design
        design_df = design.data.survey.degrees_of_freedom if design.data.survey else None
        known = coefficients_of(design.spec)
        return wald_test(terms, of, known, self.estimates, self.covariance, design_df)

    def residuals(self) -> Residuals:
        """Return each person's or cell's residuals at the maximum, as `Fit.residuals` does."""
        return residuals_at(self._mle.design, self._mle.coefficients, "the maximum")

    def accelerated_failure_time(self, *, ci_prob: float = 0.95) -> Summary:
        """Tabulate a Weibull model as SAS's LIFEREG and R's survreg do.

        With T the years lived after the origin, and ε a standard extreme-value variable::

            log T = x'β + scale·ε        β = −level/b        scale = 1/b

        Parameters
        ----------
        ci_prob : float, default 0.95
            The confidence level of the intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``se`` by the delta method, ``lower`` and ``upper``.
        """
        spec = self._mle.design.spec
        terms = accelerated.terms(spec)
        level, slope = (self._mle.coefficients[name][0] for name in (LEVEL.name, SLOPE.name))
        values = accelerated.convert(level, slope)
        # Level and slope are the first estimates. Every value is a multiple of 1/b.
        size = len(terms)
        jacobian = -np.column_stack([np.eye(size, size - 1), values]) / slope
        covariance = np.nan_to_num(self.covariance.to_numpy()[:size, :size])
        errors = np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))
        unbounded = np.isinf(self.standard_errors.to_numpy()[:size])
        errors[unbounded | unbounded[-1]] = np.inf
        table = pd.DataFrame({"estimate": values, "se": errors}, terms)
        title = f"{accelerated.TITLE.capitalize()}: {model_title(spec)}"
        return self._table(table, ci_prob, title, accelerated.notes(spec))

    def law(self, at: Mapping[str, Any] | pd.DataFrame | None = None) -> Law:
        """Return the law at these estimates, for predictions without uncertainty or to simulate.

        Parameters
        ----------
        at : dict or DataFrame, optional
            A value of each covariate; or a frame, for a law with one person a row.

        Returns
        -------
        Law
        """
        return law_at(self._mle.design.spec, self._mle.coefficients, self._coverage, at)

    @cached_property
    def _coverage(self) -> Coverage:
        return Coverage.of(self._mle.design)


def maximise_likelihood(
    design: Design, checks: Sequence[FitCheck] = FIT_CHECKS, label: str = ""
) -> MaximumLikelihood:
    """Return the highest maximum, and warn of what is wrong with it."""
    mle = MleResult.of(design)
    checked = examine(FitContext.at(mle), checks)
    warn_of([*mle.problems(), *checked], label)
    return MaximumLikelihood(mle, checked)


def mle_result_of(result: MaximumLikelihood) -> MleResult:
    """Return the private contents of a result of `Model.mle`."""
    return result._mle
