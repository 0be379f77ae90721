"""What a model of beliefs gives: classical estimates, or a posterior with a fit's quantities."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesfrail.api.fitted_laws import law_at
from bayesfrail.api.law import Law
from bayesfrail.errors import SamplingWarning, warn
from bayesfrail.inference.diagnostics import convergence, sampling_problems
from bayesfrail.inference.provenance import Provenance
from bayesfrail.inference.results import SAMPLE
from bayesfrail.quantities.coverage import Coverage, Window
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.evidence import Evidence
from bayesfrail.quantities.from_draws import FromDraws
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.quantities.stack import Stack
from bayesfrail.quantities.summary import (
    Printed,
    Summary,
    check_interval,
    parameter_table,
)
from bayesfrail.studies.subjective.equations import Equations, spreads

_SUBJECT = "subjective curve with the mean level and slope"


class SubjectiveEstimates(Printed):
    """Maximum-likelihood estimates of a model of beliefs.

    Attributes
    ----------
    estimates, standard_errors : Series
        By name, such as ``"level[sex=male]"``, with time in years.
    covariance : DataFrame
        Of the estimates.
    spread : Series
        ``level_sd``, ``slope_sd`` and their ``correlation``, between people who look alike.
    log_likelihood : float
    """

    def __init__(
        self,
        equations: Equations,
        point: np.ndarray,
        covariance: np.ndarray,
        between: np.ndarray,
        log_likelihood: float,
        title: str,
        notes: list[str],
    ) -> None:
        names, to_user = equations.names, equations.to_user
        self._equations = equations
        self._title = title
        self._notes = notes
        self.estimates = pd.Series(to_user @ point, names, name="estimate")
        self.covariance = pd.DataFrame(to_user @ covariance @ to_user.T, names, names)
        self.standard_errors = pd.Series(np.sqrt(np.diag(self.covariance)), names, name="se")
        self.spread = pd.Series({name: float(value) for name, value in spreads(between).items()})
        self.log_likelihood = float(log_likelihood)

    def summary(self, *, ci_prob: float = 0.95) -> Summary:
        """Tabulate ``estimate``, ``se``, and the ``lower`` and ``upper`` ends of Wald intervals."""
        check_interval(ci_prob, "eti")
        table = pd.concat([self.estimates, self.standard_errors], axis=1)
        table["lower"], table["upper"] = stats.norm.interval(ci_prob, *table.to_numpy().T)
        spread = ", ".join(f"{name} {value:.3g}" for name, value in self.spread.items())
        fit = f"Log-likelihood {self.log_likelihood:.4f}. {100 * ci_prob:g}% Wald intervals."
        notes = [fit, f"Between people: {spread}.", *self._notes]
        return Summary.of(table, f"Maximum likelihood: {self._title}", notes)

    def law(self, at: Mapping[str, Any] | pd.DataFrame | None = None) -> Law:
        """Give the curve with the mean level and slope at these covariates: a dict, or a frame."""
        coefficients = self._equations.split(self.estimates.to_numpy()[None])
        return law_at(self._equations.design.spec, coefficients, _coverage(self._equations), at)


class SubjectiveFit(FromDraws[Estimate], Printed):
    """The posterior of a model of beliefs, with the quantities and comparisons of a `Fit`.

    Each quantity is that of the curve with the mean level and slope of people with these
    covariates. It is not the mean of their own curves' quantities.

    Attributes
    ----------
    idata : DataTree
        ``level``, ``slope``, ``level_sd``, ``slope_sd`` and ``correlation``, for ArviZ.
    """

    def __init__(
        self,
        equations: Equations,
        points: np.ndarray,
        between: np.ndarray,
        title: str,
        notes: list[str],
        record: Mapping[str, Any],
    ) -> None:
        design = equations.design
        shape = (points.shape[0], points.shape[1])
        coefficients = equations.split(points @ equations.to_user.T)
        shown = {}
        for effect in design.spec.fixed:
            terms = {f"{effect.name}_term": [column.name for column in effect.columns]}
            shown[effect.name] = xr.DataArray(coefficients[effect.name], terms, (*SAMPLE, *terms))
        shown |= {k: xr.DataArray(v, dims=SAMPLE) for k, v in spreads(between).items()}
        numbers = dict(zip(SAMPLE, map(np.arange, shape), strict=True))
        posterior = xr.Dataset(shown).assign_coords(numbers)
        self.idata = xr.DataTree.from_dict({"posterior": posterior})
        self.idata.attrs = dict(record)
        flat = {k: v.reshape(shape[0] * shape[1], -1) for k, v in coefficients.items()}
        self._convergence = convergence(posterior)
        # Neither sampler follows a trajectory, so neither can diverge.
        problems = list(sampling_problems(self._convergence, xr.Dataset({"diverging": False})))
        self._title = title
        self._notes = notes
        self._problems = problems
        provenance = Provenance("the posterior of stated beliefs", tuple(problems), _SUBJECT)
        evidence = Evidence(_coverage(equations))
        self._posterior = Posterior(
            design.spec,
            shape,
            flat,
            design.mix(),
            provenance,
            evidence=evidence,
        )
        for problem in problems:
            warn(problem, SamplingWarning)

    def _stack(self) -> Stack:
        return Stack({(): self._posterior})

    def summary(self, *, ci_prob: float = 0.95, ci_kind: Literal["eti", "hdi"] = "eti") -> Summary:
        """Tabulate the parameters with their diagnostics, as `Fit.summary` does."""
        table, how = parameter_table(self.idata["posterior"].to_dataset(), ci_prob, ci_kind)
        how += f" by {self.idata.attrs['sampler']}."
        notes = [how, *self._notes, *self._problems]
        return Summary.of(table.join(self._convergence), f"Posterior: {self._title}", notes)


def _coverage(equations: Equations) -> Coverage:
    """Answers are about later ages than the respondents' own, so only younger ones are unseen."""
    return Coverage(Window(equations.design.spec.span.youngest, np.inf), {}, {})
