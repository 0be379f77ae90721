"""Cox regression on the age scale, through statsmodels."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayesfrail.data.covariate_distribution import CovariateDistribution
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import Table
from bayesfrail.diagnostics.wald import Coefficient, WaldTest, coefficients_in, wald_test
from bayesfrail.errors import DataError, carried_over, listed
from bayesfrail.formulas.columns import Column, Encoder, matrix, refuse_collinear
from bayesfrail.formulas.factors import Factor, encode
from bayesfrail.formulas.outcomes import refuse_outcomes
from bayesfrail.formulas.parser import parse
from bayesfrail.formulas.period import (
    Calendar,
    covariate_table,
    find_calendar,
    period_runs,
    table_columns,
)
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.numerics.linear_algebra import inverse, r_factor
from bayesfrail.prediction.hazard_ratios import Contrasts, HazardRatios, counts, ratio_table, wald
from bayesfrail.results.summary import Printed, Summary, check_interval

if TYPE_CHECKING:
    from statsmodels.duration.hazard_regression import PHReg

_SAME_AGE = 1e-8  # years; ages that were rounded or converted still tie within this
_MOST_COPIES = 5_000_000
_COARSE_AGES = 500
_STEPS = 25
_UNSUPPORTED = {
    "death_within": "it ranks exact ages at death",
    "deaths_until": "it compares those who die with survivors, whom death records lack",
    "cluster": "it has no shared frailty",
    "survey_weights": "statsmodels' partial likelihood has no weights",
}


class Cox(Printed):
    """The result of `cox`.

    Attributes
    ----------
    log_likelihood : float
        The partial log-likelihood at its maximum. It cannot be compared with a `Model`'s.
    estimates, standard_errors : Series
        Log hazard ratios, under the names that a `Model` gives them, such as ``"level[sex=male]"``.
    covariance : DataFrame
        Of the estimates: the inverse of the observed information.
    """

    def __init__(
        self,
        estimates: pd.Series,
        covariance: np.ndarray,
        log_likelihood: float,
        about: str,
        design: "CoxDesign | None" = None,
    ) -> None:
        self._design = design and design._replace(x=np.empty(0))
        names = estimates.index
        self.estimates = estimates
        self.log_likelihood = log_likelihood
        self._about = about
        self.covariance = pd.DataFrame(covariance, names, names)
        self.standard_errors = pd.Series(np.sqrt(np.diag(covariance)), names, name="se")

    def summary(self, *, ci_prob: float = 0.95) -> Summary:
        """Tabulate the estimates.

        Parameters
        ----------
        ci_prob : float, default 0.95
            The confidence level of the intervals, estimate ± z·se.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` of the log hazard ratios; and
            ``hazard_ratio``, with ``hazard_ratio_lower`` and ``hazard_ratio_upper``.
        """
        check_interval(ci_prob, "eti")
        reach = stats.norm.ppf((1 + ci_prob) / 2) * self.standard_errors
        table = pd.concat([self.estimates, self.standard_errors], axis=1).assign(
            lower=self.estimates - reach,
            upper=self.estimates + reach,
            hazard_ratio=np.exp(self.estimates),
            hazard_ratio_lower=np.exp(self.estimates - reach),
            hazard_ratio_upper=np.exp(self.estimates + reach),
        )
        fit = (
            f"Partial log-likelihood {self.log_likelihood:.4f}. "
            f"{100 * ci_prob:g}% Wald intervals. The estimate is the log of the hazard ratio."
        )
        return Summary.of(table, "Cox regression on the age scale", [fit, self._about])

    def hazard_ratios(
        self, *, per: Mapping[str, float] | None = None, ci_prob: float = 0.95
    ) -> HazardRatios:
        """Tabulate each covariate's hazard ratio, as `Fit.hazard_ratios` does.

        Parameters
        ----------
        per : dict, optional
            The unit of a number, such as ``{"income": 10_000}``.
        ci_prob : float, default 0.95
            The confidence level of the intervals, exp(log ratio ± z·se).

        Returns
        -------
        DataFrame
            With a ``p_value`` in place of the probability.
        """
        check_interval(ci_prob, "eti")
        if (design := self._design) is None:
            raise DataError("These ratios change between age groups. Read them from summary().")
        distribution = CovariateDistribution(design.covariates.frame, design.data.shares)
        comparisons = list(Contrasts(design.factors, design.columns, distribution, per))
        compared, reference = (
            np.array(rows)
            for rows in zip(*(comparison[2:4] for comparison in comparisons), strict=True)
        )
        contrasts = matrix(design.columns, compared) - matrix(design.columns, reference)
        errors = np.sqrt(np.sum(contrasts @ self.covariance.to_numpy() * contrasts, axis=1))
        columns = wald(contrasts @ self.estimates.to_numpy(), errors, ci_prob, np.inf)
        columns |= counts(comparisons, (), design.data, encode(design.factors, design.covariates))
        notes = [
            "Between survivors with the same age and other covariates. Cox regression, "
            f"{100 * ci_prob:g}% Wald intervals.",
            "They are taken to hold at every age, and frailty pulls them towards 1.",
            self._about,
            *carried_over(design.data.diagnostics),
        ]
        return ratio_table(comparisons, (), columns, "Hazard ratios", notes)

    def test(self, *terms: str | Sequence[str]) -> WaldTest:
        """Test that all coefficients of some terms are 0, as `MaximumLikelihood.test` does."""
        labels, design = list(self.estimates.index), self._design
        known = [Coefficient(label, LEVEL.name, ()) for label in labels]
        if design is not None:
            known = list(coefficients_in(design.factors, LEVEL.name, labels, design.columns))
        return wald_test(terms, None, known, self.estimates, self.covariance)


def cox(lifetimes: Lifetimes, formula: str, *, ties: Literal["efron", "breslow"] = "efron") -> Cox:
    """Fit the hazard ``h₀(age)·exp(x'β)`` with h₀ left free, by partial likelihood.

    A row is at risk at the ages in (entry, exit], as in R and Stata: whoever enters at the very
    age of a death is not compared with it. The ratios describe survivors, so frailty pulls them
    towards 1.

    Parameters
    ----------
    lifetimes : Lifetimes
        With delayed entry, several spells a person and whole-number frequency weights, if need be.
    formula : str
        The covariates, as for a model's level, without group terms.
    ties : {"efron", "breslow"}, default "efron"
        The rule for deaths at the same age. Efron's is R's default, and Breslow's is Stata's.

    Returns
    -------
    Cox
        With ``estimates``, ``standard_errors``, ``log_likelihood``, ``summary()`` and
        ``hazard_ratios()``.

    Raises
    ------
    DataError
        For survey weights, clusters, deaths known to an interval and death records only, and
        where an effect has no finite estimate.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> people = bf.Lifetimes(bf.datasets.channing(), entry="entry", exit="exit", event="died")
    >>> round(bf.cox(people, "sex").log_likelihood, 4)
    -795.8828
    """
    if ties not in ("efron", "breslow"):
        raise DataError(f'ties= must be "efron" or "breslow", not {ties!r}.')
    design = cox_design(lifetimes, formula)
    data = design.data
    names = [f"level[{name}]" for name in design.names]
    whiten = inverse(design.r_factor)
    x = (design.x - design.x.mean(axis=0)) @ whiten
    entry, exit = _ranks(data.entries(0), data.exit)
    data.table.refuse(
        data.died & (entry == exit),
        "A death comes at the entry age, with no time at risk,",
        "Give those rows their true time at risk.",
    )
    rows = np.repeat(np.arange(len(data)), _copies(data) * (entry < exit))
    x = x[rows]
    entry = entry[rows]
    exit = exit[rows]
    died = data.died[rows]

    start = np.zeros(len(names))
    ages = np.unique(exit[died])
    # Without ties the rules agree, and Breslow's is the quicker.
    model = _phreg(x, entry, exit, died, ties if len(ages) < died.sum() else "breslow")
    if len(ages) > 4 * _COARSE_AGES:
        # statsmodels loops over the distinct ages at death, so get close with a few of them.
        cuts = ages[:: len(ages) // _COARSE_AGES]
        first, last = cuts.searchsorted([entry, exit])
        coarse = _phreg(x, first, last + 1, died, "efron")
        start, covariance, _ = _maximise(coarse, start, whiten, names)
        start += covariance @ model.score(start)
    best, covariance, value = _maximise(model, start, whiten, names)
    estimates = pd.Series(whiten @ best, names, name="estimate")
    about = f"{data.describe()}. Ties by {ties.capitalize()}'s rule."
    if data.cause_totals():
        about += " The deaths of all causes count together."
    return Cox(estimates, whiten @ covariance @ whiten.T, value, about, design)


class CoxDesign(NamedTuple):
    """The rows that are used, and their design matrix without its intercept."""

    data: Lifetimes
    names: list[str]  # of the columns
    x: np.ndarray
    r_factor: np.ndarray  # of the centred columns
    covariates: Table
    factors: tuple[Factor, ...]
    columns: tuple[Column, ...]


def cox_design(lifetimes: Lifetimes, formula: str) -> CoxDesign:
    """Return the design matrix, after checking that Cox regression suits the data and formula."""
    if not isinstance(lifetimes, Lifetimes):
        raise DataError(
            f"Cox regression takes bf.Lifetimes, not {type(lifetimes).__name__}. Wrap a table of "
            "people in bf.Lifetimes; for counts, use a model with baseline=bf.Piecewise(cuts)."
        )
    for name, reason in _UNSUPPORTED.items():
        if name in lifetimes.sources:
            raise DataError(
                f"Cox regression cannot honour {name}=: {reason}. "
                "Use bf.Model with baseline=bf.Piecewise(cuts), whose shape is almost as free."
            )
    parsed = parse(formula, "formula")
    if parsed.specials:
        raise DataError("Cox regression has no (… | group) terms. Write C(group), or use bf.Model.")
    if not parsed.columns:
        raise DataError('Cox regression needs a covariate, as in "sex": it has no intercept.')
    named = list(dict.fromkeys(parsed.columns))
    runs = period_runs(named, lifetimes.dated, lifetimes.table.frame.columns)
    data = lifetimes.using(table_columns(named, runs))
    data.check_ages(0, np.inf)
    refuse_outcomes(data, table_columns(named, runs))
    table = covariate_table(data, 0, named, runs)
    encoder = Encoder(table)
    columns = encoder.columns(parsed.terms)
    if runs:
        _refuse_changing(columns, find_calendar(encoder.factors, ()))
    x = matrix(columns, encoder.values())
    r = r_factor(x.__getitem__, data.shares / data.shares.sum())
    refuse_collinear(r, columns, formula, len(data))
    names = [column.name for column in columns[1:]]
    return CoxDesign(data, names, x[:, 1:], r[1:, 1:], table, encoder.factors, columns[1:])


def _refuse_changing(columns: tuple[Column, ...], calendar: Calendar) -> None:
    # Among people of one age, period differs as the year of birth does, which is what its encoded
    # column holds. The age that is left over cancels unless another covariate multiplies it.
    for column in columns:
        if len(column.parts) > 1 and calendar.encoded_column in dict(column.parts):
            raise DataError(
                f"{column.name!r} changes with age within a row, which Cox regression cannot "
                "follow. Use the year of birth in that term, or use bf.Model."
            )


def _copies(data: Lifetimes) -> np.ndarray:
    """Return each row's frequency weight as a whole number of copies."""
    data.table.refuse(
        data.weight % 1 != 0,
        f"Column {data.sources.get('weights')!r} is not a whole number",
        "Cox regression repeats each row by its weight; for other weights use bf.Model.",
    )
    if data.weight.sum() > max(_MOST_COPIES, len(data)):
        raise DataError(
            f"Cox regression repeats each row by its weight, which makes {data.weight.sum():,.0f} "
            f"rows; the limit is {_MOST_COPIES:,}. Use bf.Model with baseline=bf.Piecewise(cuts)."
        )
    return data.weight.astype(int)


def _ranks(entry: np.ndarray, exit: np.ndarray) -> np.ndarray:
    """Return the ranks of the entry and exit ages, which is all the partial likelihood uses."""
    ages, places = np.unique(np.concatenate([entry, exit]), return_inverse=True)
    return np.cumsum(np.diff(ages, prepend=ages[0]) > _SAME_AGE)[places].reshape(2, -1)


def _phreg(
    x: np.ndarray, entry: np.ndarray, exit: np.ndarray, died: np.ndarray, ties: str
) -> "PHReg":
    from statsmodels.duration.hazard_regression import PHReg

    # PHReg has a row at risk at its entry age itself, so enter half a rank later.
    return PHReg(exit * 1.0, x, status=died * 1, entry=entry + 0.5, ties=ties, missing="none")


def _maximise(
    model: "PHReg", point: np.ndarray, whiten: np.ndarray, names: list[str]
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the maximum, its covariance and its value, by Newton's method with halved steps.

    `PHReg.fit` takes full steps, which can overshoot, and passes over the data more often.
    """
    with np.errstate(all="ignore"):
        value = model.loglike(point)
        for _ in range(_STEPS):
            eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(-model.hessian(point)))
            if eigenvalues[0] < 1e-8 * max(eigenvalues[-1], 1):
                break
            covariance = (eigenvectors / eigenvalues) @ eigenvectors.T
            score = model.score(point)
            step = covariance @ score
            if np.abs(step).max() < 1e-5:
                return point + step, covariance, float(value + score @ step / 2)
            for _ in range(30):
                new = model.loglike(point + step)
                if np.isfinite(new) and new >= value - 1e-10 * abs(value):
                    break
                step /= 2
            point = point + step
            value = new
    moves = np.abs(whiten @ eigenvectors[:, 0]) * np.linalg.norm(np.linalg.inv(whiten), axis=0)
    loose = [name for name, move in zip(names, moves, strict=True) if move > 0.1 * moves.max()]
    raise DataError(
        f"The data put no bound on {listed(loose, 6)}, as when a group has no deaths, or is never "
        "at risk at the same age as the others. Merge groups, or use bf.Model(...).fit()."
    )
