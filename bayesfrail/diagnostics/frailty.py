"""What the data say about the frailty variance, and the likelihood-ratio test of no frailty."""

import copy
import html
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from bayesfrail.errors import DataError, Diagnostic, SamplingWarning, warn, warn_of
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.priors import Prior
from bayesfrail.inference.maximum import Maximum, MleResult, find_maxima
from bayesfrail.model.design import Design
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.model.submodel import Predictor
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.results.summary import Portable

# Whether the data, apart from the prior, inform the frailty variance

# Standard errors from zero. Above 2, so that Monte Carlo error does not hide a borderline case.
_CLEAR = 2.5
_NEGLIGIBLE = 0.05  # a variance that is known to be below this is small, not unknown
_UNMOVED = 0.15  # from the prior's median, in its own probability
_SLIGHT = 0.25  # the data's share of the posterior's precision


def posterior_variance_notes(parametrisation: Parametrisation, free: Free) -> list[str]:
    """Return a note if the data say little about a posterior's frailty variance."""
    variance = parametrisation.find(VARIANCE, "central", "intercept")
    predictor = parametrisation.spec.predictor(VARIANCE)
    if variance is None or predictor is None:
        return []
    logged = variance.role == "intercept"
    draws = free[variance.name].ravel()
    at_covariates = ""
    if predictor.encoded_columns:
        at_covariates = " where its covariates are 0" if logged else " for average covariates"
    estimate, precision, share = _likelihood_alone(draws, variance.prior, logged)
    upper = float(np.quantile(np.exp(draws) if logged else draws, 0.975))
    if share >= _SLIGHT:
        if estimate * np.sqrt(precision) > _CLEAR:
            return []
        bound = max(estimate, 0) + 2 / np.sqrt(precision)
        return [_statement(at_covariates, bound if estimate > 0 else min(bound, 2 * upper))]
    # The likelihood does not curve. It may still slope, and so push the draws to one end.
    position = float(np.mean(variance.prior.share_below(draws)))
    if abs(position - 0.5) < _UNMOVED:
        return [_statement(at_covariates, np.inf, "its posterior mostly repeats its prior")]
    if position > 0.5:
        return [
            _statement(
                at_covariates, np.inf, "they favour high values, and only its prior bounds it"
            )
        ]
    return [_statement(at_covariates, upper)]


def _likelihood_alone(draws: np.ndarray, prior: Prior, logged: bool) -> tuple[float, float, float]:
    """Return the peak and precision of v's likelihood, and its share of the posterior's precision.

    The draws are fitted by the prior times a normal curve in v, whose peak may be below zero.
    """
    if np.ptp(draws) == 0:
        return 0.0, 0.0, 0.0
    low = max(draws.min() - 3 * draws.std(), prior.support[0])
    high = min(draws.max() + 3 * draws.std(), prior.support[1])
    grid = np.linspace(low, high, 2001)[1::2]
    v, nodes = (np.exp(x) if logged else x for x in (draws, grid))
    z = (nodes - v.mean()) / v.std()
    log_prior = prior.log_density(NUMPY, grid)
    features = np.array([z, (1 - z * z) / 2])  # both have mean 0 over the draws

    def loss(shape: np.ndarray) -> tuple[float, np.ndarray]:
        log_density = log_prior + shape @ features
        return special.logsumexp(log_density), features @ special.softmax(log_density)

    tilt, share = optimize.minimize(loss, [0.0, 1.0], jac=True).x
    return v.mean() + v.std() * tilt / share, share / v.var(), share


def likelihood_variance_notes(
    design: Design, estimates: pd.Series, covariance: pd.DataFrame
) -> list[str]:
    """Return a note if the estimated variance is not clearly above 0."""
    predictor = design.spec.predictor(VARIANCE)
    if predictor is None:
        return []
    if predictor.encoded_columns:
        names = predictor.fixed.labels
        means = design.r_factors[predictor.fixed.name][0]
        with np.errstate(invalid="ignore"):
            estimate = np.exp(means @ estimates[names].to_numpy())
            se = estimate * np.sqrt(means @ covariance.loc[names, names].to_numpy() @ means)
    else:
        estimate = estimates[VARIANCE.name]
        se = np.sqrt(covariance.loc[VARIANCE.name, VARIANCE.name])
    if estimate > _CLEAR * se:
        return []
    at_covariates = " for average covariates" if predictor.encoded_columns else ""
    return [_statement(at_covariates, estimate + 2 * se)]


def _statement(at_covariates: str, upper: float, reason: str | None = None) -> str:
    near = f"within {_CLEAR:g} standard errors of zero"
    finding = f"The data say little about the frailty variance{at_covariates}: "
    finding += reason or f"they put it {near}"
    if upper < _NEGLIGIBLE:
        finding = (
            f"The data show little or no frailty: they put its variance{at_covariates} {near}, and "
            f"below about {upper:.1g}"
        )
    return (
        f"{finding}. A variance cannot be negative, so an interval above zero is not evidence of "
        "frailty. For that, use model.frailty_test(), or bf.compare with frailty=None."
    )


# The likelihood-ratio test


@dataclass(frozen=True, repr=False)
class FrailtyTest(Portable):
    """The result of `Model.frailty_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood, divided by `design_effect`.
    p_value : float
        With the boundary correction; 1 where the variance is estimated at 0.
    variance : float
        The maximum-likelihood estimate of v.
    log_likelihood, log_likelihood_without : float
        The maxima with frailty and without.
    design_effect : float
        Of the variance's estimate under survey weights, and otherwise 1.
    notes : tuple of str
        What the result means, and what it assumes.
    """

    statistic: float
    p_value: float
    variance: float
    log_likelihood: float
    log_likelihood_without: float
    design_effect: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        p = f"= {self.p_value:.3g}" if self.p_value >= 1e-16 else "< 1e-16"
        lines = [
            f"Likelihood-ratio test of no frailty: statistic {self.statistic:.3f}, p {p}",
            f"Log-likelihood {self.log_likelihood:.4f} at variance {self.variance:.3g}, and "
            f"{self.log_likelihood_without:.4f} without frailty.",
        ]
        return "\n".join(textwrap.fill(line, 100) for line in (*lines, *self.notes))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def likelihood_ratio(
    design: Design, check: Callable[[MleResult], Iterable[Diagnostic]]
) -> FrailtyTest:
    """Test v = 0 against one variance for everyone. ``check`` examines the alternative."""
    spec = design.spec
    variance = spec.predictor(VARIANCE)
    if variance is None:
        raise DataError("The model has frailty=None, so there is nothing to test. Give it one.")
    rest = [effect for effect in spec.effects if effect.parameter.name != VARIANCE.name]
    if objections := [text for effect in rest if (text := effect.objection_to_maximum())]:
        raise DataError(
            f"The test maximises the likelihood, which cannot be done with {objections[0]} Or "
            "fit the model with frailty=None too, and use bf.compare."
        )
    full = design.under(spec.without_correlation()) if spec.predictor(CORRELATION) else design
    full = _with_one_variance(full) if variance.encoded_columns else full
    best, *others = find_maxima(full)
    null = find_maxima(design.under(spec.without_frailty()))[0]
    gain = 0.0 if best.at_zero(VARIANCE) else best.log_likelihood - null.log_likelihood
    problems = []
    if not (best.converged and null.converged) or gain < -1e-3:
        problems.append(
            "A search for a maximum failed, so do not use this test. Simplify the model."
        )
        warn("maximum", problems[0], SamplingWarning)
    diagnostics = list(check(MleResult(full, best)))
    warn_of(diagnostics)
    problems += diagnostics

    j = Parametrisation(full.spec, full.r_factors, {}).labels.index(VARIANCE.name)
    survey = design.data.survey
    effect = _design_effect(full, best, j) if survey and gain > 0 else 1.0
    statistic = 2 * max(gain, 0) / effect
    # Self and Liang (1987): half of the samples from v = 0 give the estimate 0.
    tail = stats.t.sf(np.sqrt(statistic), survey.degrees_of_freedom if survey else np.inf)
    p_value = float(tail) if statistic > 0 else 1.0

    notes = problems or [
        "The data favour frailty at the 5% level, if the baseline has the right shape: a hazard "
        "that bends for another reason looks the same."
        if p_value < 0.05
        else "The data give no evidence of frailty at the 5% level, which does not rule it out."
    ]
    notes.append("As v = 0 is a boundary, the p-value is half the usual one.")
    if variance.encoded_columns:
        notes.append(
            f"The alternative has one variance for everyone, not {variance.formula!r}, whose "
            "effects do not exist at v = 0. The test is valid, but may miss frailty that only a "
            "small group has."
        )
    if spec.predictor(CORRELATION):
        notes.append(
            "In the alternative a pair shares one frailty, since the correlation does not exist at "
            "v = 0. To test the correlation itself, pass both maxima to bf.compare."
        )
    if survey:
        notes.append(
            f"For the survey weights, the statistic is divided by the design effect, {effect:.2f}, "
            f"and referred to F(1, {survey.degrees_of_freedom:,})."
        )
    shared = [effect.parameter for effect in spec.shared]
    if bounded := [
        parameter.name for parameter in shared if parameter.may_vanish or parameter.past_oldest
    ]:
        notes.append(f"The p-value is rough if {' or '.join(bounded)} is near its own boundary.")
    if others:
        notes.append("The likelihood has a second mode, which mle() shows; this is the higher one.")
    estimate = 0.0 if best.at_zero(VARIANCE) else float(best.estimates[j])
    maxima = best.log_likelihood, null.log_likelihood
    return FrailtyTest(statistic, p_value, estimate, *maxima, effect, tuple(notes))


def _with_one_variance(design: Design) -> Design:
    """Return the design on the same rows, with no covariate in the frailty's variance."""

    def constant(predictor: Predictor) -> Predictor:
        if predictor.parameter.name != VARIANCE.name:
            return predictor
        return Predictor("1", replace(predictor.fixed, columns=predictor.fixed.columns[:1]))

    spec = design.spec.map_submodels(
        lambda submodel: replace(submodel, predictors=tuple(map(constant, submodel.predictors)))
    )
    name = VARIANCE.linked_name
    r_factors = {**design.r_factors, name: design.r_factors[name][:1, :1]}
    return replace(design, spec=spec, r_factors=r_factors)


def _design_effect(design: Design, best: Maximum, j: int) -> float:
    """Return estimate j's sandwich variance over its model-based one (Rao and Scott 1984)."""
    data = copy.copy(design.data)
    data.survey = None
    plain = find_maxima(replace(design, data=data))[0]
    return float(best.covariance[j, j] / plain.covariance[j, j])
