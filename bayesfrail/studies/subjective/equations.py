"""The regressions of level and slope that both models of beliefs share, and their results."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesfrail.api.fitted_laws import law_at
from bayesfrail.api.from_draws import FromDraws
from bayesfrail.api.law import Law
from bayesfrail.data.base import Data, FollowUp
from bayesfrail.data.table import Table
from bayesfrail.diagnostics.wald import WaldTest, coefficients_of, wald_test
from bayesfrail.errors import DataError, counted, warn_of
from bayesfrail.formulas.columns import matrix
from bayesfrail.formulas.parser import parse
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.components import check_origin
from bayesfrail.hazards.parameter import Span
from bayesfrail.inference.results import SAMPLE, convergence, sampling_problems
from bayesfrail.inference.samplers import Provenance
from bayesfrail.model.assemble import Family
from bayesfrail.model.build import build_design
from bayesfrail.model.design import Design
from bayesfrail.model.request import Request
from bayesfrail.numerics.linear_algebra import inverse
from bayesfrail.prediction.data_support import Coverage, DataSupport, Window
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.stack import Stack
from bayesfrail.results.estimate import Estimate
from bayesfrail.results.summary import (
    Printed,
    Summary,
    check_interval,
    parameter_table,
)

_ROW = "respondent's position"


class _Respondents(Data):
    """Covariates without deaths, so that formulas work as they do in a `Model`."""

    cohort = None

    def __init__(
        self, frame: pd.DataFrame, ages: np.ndarray, missing: Literal["error", "drop"]
    ) -> None:
        self._ages = ages
        super().__init__(frame.assign(**{_ROW: np.arange(len(frame))}), [_ROW], missing)

    def _read(self) -> None:
        self.rows = self.table.frame[_ROW].to_numpy()

    def _facts(self) -> list[str]:
        return [counted(len(self), "respondent")]

    def span(self, origin: float, omega: float) -> Span:
        return Span(origin, *map(float, (self._ages.min(), self._ages.mean(), self._ages.max())))

    def follow_up(self, origin: float) -> FollowUp:
        ages = self._ages[self.rows]
        return FollowUp(ages, ages, np.zeros(len(ages)))

    def death_count(self) -> float:
        return 0.0

    def crude_rate(self, origin: float) -> float:
        raise DataError("Answers have no deaths, and so no death rate.")

    @property
    def shares(self) -> np.ndarray:
        return np.ones(len(self))


class Equations(NamedTuple):
    """level = Xβ + ε₁ and slope = Zγ + ε₂, with the columns of X and of Z made orthonormal."""

    design: Design
    rows: np.ndarray  # the positions of the respondents who have every covariate
    x: np.ndarray
    z: np.ndarray
    to_user: np.ndarray  # turns coefficients of these columns into those of the formulas

    @classmethod
    def build(
        cls,
        frame: pd.DataFrame,
        ages: np.ndarray,
        missing: Literal["error", "drop"],
        formulas: dict[str, str],
        origin: float,
    ) -> "Equations":
        """Return the design of the level and slope formulas for these respondents."""
        for name, text in formulas.items():
            parsed = parse(text, name)
            if parsed.specials:
                raise DataError("Models of answers have no (… | group) terms. Write C(group).")
            for column in parsed.columns:
                Table(frame).find(column)
        data = _Respondents(frame, ages, missing)
        check_origin(origin)
        design = build_design(data, Request(Family(Gompertz(), None), formulas, float(origin)))
        assert isinstance(design.data, _Respondents)
        whiten = [inverse(design.r_factors[effect.name]) for effect in design.spec.fixed]
        x, z = (
            matrix(effect.columns, design.values) @ whitening
            for effect, whitening in zip(design.spec.fixed, whiten, strict=True)
        )
        size = x.shape[1] + z.shape[1]
        if len(x) < size + 5:
            raise DataError(
                f"{counted(len(x), 'respondent')} cannot give {size} coefficients and their "
                f"spread. Use at least {size + 5}, or fewer covariates."
            )
        to_user = np.zeros((size, size))
        to_user[: x.shape[1], : x.shape[1]], to_user[x.shape[1] :, x.shape[1] :] = whiten
        return cls(design, design.data.rows, x, z, to_user)

    @property
    def names(self) -> list[str]:
        """The coefficients' names, as in a `Model`."""
        return [label for effect in self.design.spec.fixed for label in effect.labels]

    def split(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """Divide the last axis into the level's coefficients and the slope's."""
        level, slope = np.split(coefficients, [self.x.shape[1]], axis=-1)
        return {"level": level, "slope": slope}

    def describe(self, title: str, notes: list[str]) -> str:
        """Write a model's formulas and data."""
        lines = [
            f"  {predictor.parameter.name}: {predictor.formula}"
            for predictor in self.design.spec.predictors
        ]
        return "\n".join([title, *lines, *(f"  {note}" for note in notes)])


def spreads(covariance: np.ndarray) -> dict[str, np.ndarray]:
    """Return the SDs and correlation of (ε₁, ε₂), from their covariance on the last two axes."""
    level, slope = np.sqrt(covariance[..., 0, 0]), np.sqrt(covariance[..., 1, 1])
    correlation = covariance[..., 0, 1] / (level * slope)
    return {"level_sd": level, "slope_sd": slope, "correlation": correlation}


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

    def test(self, *terms: str | Sequence[str], of: str | None = None) -> WaldTest:
        """Test that all coefficients of some terms are 0, as `MaximumLikelihood.test` does."""
        known = coefficients_of(self._equations.design.spec)
        return wald_test(terms, of, known, self.estimates, self.covariance)

    def law(self, at: Mapping[str, Any] | pd.DataFrame | None = None) -> Law:
        """Return the curve with the mean level and slope at these covariates, a dict or a frame."""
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
        data_support = DataSupport(_coverage(equations))
        self._posterior = Posterior(
            design.spec,
            shape,
            flat,
            design.distribution(),
            provenance,
            data_support=data_support,
        )
        warn_of(problems)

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
