"""Say plainly when the data, whatever the prior, say little about the frailty variance."""

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.unknowns import Free

# Standard errors from zero. Above 2, so that Monte Carlo error does not hide a borderline case.
_CLEAR = 2.5
_NEGLIGIBLE = 0.05  # a variance that is known to be below this is small, not unknown
_UNMOVED = 0.15  # from the prior's median, in its own probability
_SLIGHT = 0.25  # the data's share of the posterior's precision


def posterior_variance_notes(parametrisation: Parametrisation, free: Free) -> list[str]:
    """Give the note for a posterior, if one is due."""
    unknown = parametrisation.find(VARIANCE, "central", "intercept")
    predictor = parametrisation.spec.predictor(VARIANCE)
    if unknown is None or predictor is None:
        return []
    logged = unknown.role == "intercept"
    draws = free[unknown.name].ravel()
    whose = ""
    if predictor.slots:
        whose = " where its covariates are 0" if logged else " for average covariates"
    estimate, precision, share = _likelihood_alone(draws, unknown.prior, logged)
    upper = float(np.quantile(np.exp(draws) if logged else draws, 0.975))
    if share >= _SLIGHT:
        if estimate * np.sqrt(precision) > _CLEAR:
            return []
        bound = max(estimate, 0) + 2 / np.sqrt(precision)
        return [_statement(whose, bound if estimate > 0 else min(bound, 2 * upper))]
    # The likelihood does not curve. It may still slope, and so push the draws to one end.
    position = float(np.mean(unknown.prior.share_below(draws)))
    if abs(position - 0.5) < _UNMOVED:
        return [_statement(whose, np.inf, "its posterior mostly repeats its prior")]
    if position > 0.5:
        return [_statement(whose, np.inf, "they favour high values, and only its prior bounds it")]
    return [_statement(whose, upper)]


def _likelihood_alone(draws: np.ndarray, prior: Prior, logged: bool) -> tuple[float, float, float]:
    """Give the peak and precision of v's likelihood, and its share of the posterior's precision.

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
    """Give the note for maximum-likelihood estimates, if one is due."""
    predictor = design.spec.predictor(VARIANCE)
    if predictor is None:
        return []
    if predictor.slots:
        names = predictor.fixed.labels
        means = design.triangles[predictor.fixed.name][0]
        with np.errstate(invalid="ignore"):
            estimate = np.exp(means @ estimates[names].to_numpy())
            se = estimate * np.sqrt(means @ covariance.loc[names, names].to_numpy() @ means)
    else:
        estimate = estimates[VARIANCE.name]
        se = np.sqrt(covariance.loc[VARIANCE.name, VARIANCE.name])
    if estimate > _CLEAR * se:
        return []
    whose = " for average covariates" if predictor.slots else ""
    return [_statement(whose, estimate + 2 * se)]


def _statement(whose: str, upper: float, reason: str | None = None) -> str:
    near = f"within {_CLEAR:g} standard errors of zero"
    finding = f"The data say little about the frailty variance{whose}: "
    finding += reason or f"they put it {near}"
    if upper < _NEGLIGIBLE:
        finding = (
            f"The data show little or no frailty: they put its variance{whose} {near}, and "
            f"below about {upper:.1g}"
        )
    return (
        f"{finding}. A variance cannot be negative, so an interval above zero is not evidence of "
        "frailty. For that, use model.frailty_test(), or bf.compare with frailty=None."
    )
