"""What a model of beliefs gives: classical estimates, or a posterior with a fit's quantities."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesfrail.api.fit import Fit
from bayesfrail.api.law import Law, law_at
from bayesfrail.errors import DataError, warn
from bayesfrail.inference.diagnostics import convergence, element_draws, sampling_problems
from bayesfrail.quantities.comparisons import Comparisons, Pair
from bayesfrail.quantities.conditions import Ages, Options
from bayesfrail.quantities.draws import Draws
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.evaluation import Side, estimate
from bayesfrail.quantities.population import Quantity
from bayesfrail.quantities.profiles import Mix, covariate_name
from bayesfrail.quantities.summary import Summary, check_interval, describe, interval_name
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.studies.subjective.equations import Equations, spreads

_SAMPLE = ("chain", "draw")
_SUBJECT = "subjective curve with the mean level and slope"


class SubjectiveEstimates:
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
        self._equations, self._title, self._notes = equations, title, notes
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
        return law_at(self._equations.design.spec, coefficients, at)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class SubjectiveFit(Comparisons[Estimate]):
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
        design, shape = equations.design, (points.shape[0], points.shape[1])
        coefficients, shown = equations.split(points @ equations.to_user.T), {}
        for one in design.spec.predictors:
            terms = {f"{one.name}_term": [column.name for column in one.columns]}
            shown[one.name] = xr.DataArray(coefficients[one.name], terms, (*_SAMPLE, *terms))
        shown |= {k: xr.DataArray(v, dims=_SAMPLE) for k, v in spreads(between).items()}
        numbers = dict(zip(_SAMPLE, map(np.arange, shape), strict=True))
        posterior = xr.Dataset(shown).assign_coords(numbers)
        self.idata = xr.DataTree.from_dict({"posterior": posterior})
        self.idata.attrs = dict(record)
        flat = {k: v.reshape(shape[0] * shape[1], -1) for k, v in coefficients.items()}
        self._draws = Draws(Parametrisation(design.spec, design.triangles, {}), shape, flat, flat)
        self._mix = Mix(design.covariates, design.data.shares)
        self._convergence = convergence(posterior)
        # Neither sampler follows a trajectory, so neither can diverge.
        problems = list(sampling_problems(self._convergence, xr.Dataset({"diverging": False})))
        self._title, self._notes, self._problems = title, notes, problems
        for problem in problems:
            warn(problem)

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Estimate:
        return self._marked(estimate([self._side({})], quantity, age, options), _SUBJECT)

    def _side(self, at: Mapping[str, Any]) -> Side:
        at = {covariate_name(self._draws.spec, name): value for name, value in at.items()}
        return Side(self._draws, self._mix, at)

    def _compare(self, pair: Pair, quantity: Quantity, age: Ages, options: Options) -> Estimate:
        other = self if pair.other is None else pair.other
        if not isinstance(other, Fit | SubjectiveFit):
            raise DataError("A fit is compared with another fit. Subtract a law's quantity.")
        result = estimate(
            [self._side(pair.first), other._side(pair.second)], quantity, age, options
        )
        against = f", against the {result.subject}" if isinstance(other, Fit) else ""
        return self._marked(result, _SUBJECT + against)

    def _marked(self, result: Estimate, subject: str) -> Estimate:
        return result._with(subject=subject, notes=[*result.notes, *self._problems])

    def summary(self, *, ci_prob: float = 0.95, ci_kind: Literal["eti", "hdi"] = "eti") -> Summary:
        """Tabulate the parameters with their diagnostics, as `Fit.summary` does."""
        names, draws = element_draws(self.idata["posterior"].to_dataset())
        table = pd.DataFrame(describe(draws.reshape(-1, len(names)), ci_prob, ci_kind), names)
        how = (
            f"{interval_name(ci_prob, ci_kind)}s from {draws.shape[0]} × {draws.shape[1]:,} draws "
            f"by {self.idata.attrs['sampler']}."
        )
        notes = [how, *self._notes, *self._problems]
        return Summary.of(table.join(self._convergence), f"Posterior: {self._title}", notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
