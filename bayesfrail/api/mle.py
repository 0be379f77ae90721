"""The result of maximum likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesfrail.api.law import Law, law_at
from bayesfrail.checks.variance import likelihood_variance_notes
from bayesfrail.errors import counted, listed, warn
from bayesfrail.inference.cautions import cautions, summary_notes
from bayesfrail.inference.maximum import Maximum, find_maxima
from bayesfrail.inference.survey import survey_of
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.quantities import accelerated
from bayesfrail.quantities.summary import Summary, check_interval
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation

_NOT_NEGATIVE = ("variance", "makeham", "overdispersion")


class MaximumLikelihood:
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
    """

    def __init__(
        self, design: Design, maximum: Maximum, other_modes: Sequence["MaximumLikelihood"] = ()
    ) -> None:
        self._design, self._maximum, self.other_modes = design, maximum, tuple(other_modes)
        parametrisation = Parametrisation(design.spec, design.triangles, {})
        free = {name: value[None] for name, value in maximum.free.items()}
        self._coefficients = parametrisation.coefficients(NUMPY, free)
        self.log_likelihood = maximum.log_likelihood
        self.aic = 2 * maximum.parameters - 2 * maximum.log_likelihood

        names = pd.Index(parametrisation.labels)
        self.estimates = pd.Series(maximum.estimates, names, name="estimate")
        self._unbounded = list(names[maximum.unbounded])
        self._vanished = [name.removeprefix("central_") for name in maximum.vanished]
        self.estimates[names.isin(self._vanished)] = 0.0
        undefined = names.str.startswith("log_variance") & ("variance" in self._vanished)
        self.estimates[undefined] = np.where(names == "log_variance[Intercept]", -np.inf, np.nan)[
            undefined
        ]
        covariance = maximum.covariance.copy()
        covariance[undefined | maximum.unbounded] = covariance[:, undefined | maximum.unbounded] = (
            np.nan
        )
        self.covariance = pd.DataFrame(covariance, names, names)
        errors = np.where(maximum.unbounded, np.inf, np.sqrt(np.diag(covariance)))
        self.standard_errors = pd.Series(errors, names, name="se")

    def _problems(self) -> list[str]:
        problems = list(cautions(self._design, self._coefficients))
        if not self._maximum.converged:
            problems.append(
                "The search for the maximum did not converge, so do not use these estimates. "
                "Simplify the model, or use fit(), whose priors keep it bounded."
            )
        if self._unbounded:
            problems.append(
                f"The data put no bound on {listed(self._unbounded, 6)}, as when a group has no "
                "deaths or no frailty; such an estimate is only where the search stopped. "
                "Merge groups, simplify the model, or use fit()."
            )
        for other in self.other_modes:
            problems.append(
                f"The likelihood has a second mode. This one has {self._landmarks()}; the other, "
                f"in other_modes, has {other._landmarks()}. Report both."
            )
        return problems

    def _landmarks(self) -> str:
        names = self.estimates.index.intersection(["slope[Intercept]", "variance"])
        values = [f"{name} {self.estimates[name]:.3g}" for name in names]
        return ", ".join([f"log-likelihood {self.log_likelihood:.4f}", *values])

    def _table(self, table: pd.DataFrame, ci_prob: float, title: str, notes: list[str]) -> Summary:
        check_interval(ci_prob, "eti")
        survey = survey_of(self._design)
        reach = stats.t.ppf((1 + ci_prob) / 2, survey.degrees_of_freedom if survey else np.inf)
        floor = np.where(table.index.isin(_NOT_NEGATIVE), 0, -np.inf)
        table["lower"] = np.maximum(table["estimate"] - reach * table["se"], floor)
        table["upper"] = table["estimate"] + reach * table["se"]
        fit = (
            f"Log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.4f}, "
            f"{counted(self._maximum.parameters, 'parameter')}. {100 * ci_prob:g}% Wald intervals."
        )
        return Summary.of(table, title, [fit, *notes, *self._problems()])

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
        notes = summary_notes(self._design)
        notes += likelihood_variance_notes(self._design, self.estimates, self.covariance)
        if self._vanished:
            notes.append(
                f"The estimate of {listed(self._vanished)} is 0, at its boundary. The other "
                "estimates and their errors are those of the model without it, so the errors are "
                "too small if it is not truly 0. Those of fit() allow for that."
            )
        table = pd.concat([self.estimates, self.standard_errors], axis=1)
        return self._table(table, ci_prob, f"Maximum likelihood: {self._design.spec.title}", notes)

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
        spec = self._design.spec
        terms = accelerated.terms(spec)
        level, slope = (self._coefficients[name][0] for name in ("level", "slope"))
        values = accelerated.convert(level, slope)
        # Level and slope are the first estimates. Every value is a multiple of 1/b.
        size = len(terms)
        jacobian = -np.column_stack([np.eye(size, size - 1), values]) / slope
        covariance = np.nan_to_num(self.covariance.to_numpy()[:size, :size])
        errors = np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))
        unbounded = np.isinf(self.standard_errors.to_numpy()[:size])
        errors[unbounded | unbounded[-1]] = np.inf
        table = pd.DataFrame({"estimate": values, "se": errors}, terms)
        title = f"{accelerated.TITLE.capitalize()}: {spec.title}"
        return self._table(table, ci_prob, title, accelerated.notes(spec))

    def law(self, at: Mapping[str, Any] | pd.DataFrame | None = None) -> Law:
        """Give the law at these estimates, for predictions without uncertainty or to simulate.

        Parameters
        ----------
        at : dict or DataFrame, optional
            A value of each covariate; or a frame, for a law with one person a row.

        Returns
        -------
        Law
        """
        return law_at(self._design.spec, self._coefficients, at)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def maximise_likelihood(design: Design) -> MaximumLikelihood:
    """Give the highest maximum, and warn of what is wrong with it."""
    best, *others = find_maxima(design)
    result = MaximumLikelihood(design, best, [MaximumLikelihood(design, one) for one in others])
    for problem in result._problems():
        warn(problem)
    return result
