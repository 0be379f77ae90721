"""A Weibull model in accelerated-failure-time form."""

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.baselines.weibull import Weibull
from bayesfrail.hazards.lexis import SmoothTerm
from bayesfrail.model.spec import Spec
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.results.estimate import Estimate

TITLE = "accelerated failure time"


def terms(spec: Spec) -> list[str]:
    """Name the AFT coefficients and the scale, or refuse a model that has no such form."""
    if not isinstance(spec.hazard.baseline, Weibull):
        raise DataError(
            "Only a Weibull hazard is both proportional and an acceleration of time. "
            "Fit the model with baseline=bf.Weibull()."
        )
    level, slope = spec.predictors[:2]
    obstacles = {
        "its causes of death, each with a shape of its own": len(spec.submodels) > 1,
        "a Makeham term or a population's rates, which covariates do not accelerate": (
            spec.hazard.not_frail
        ),
        "period, which changes the hazard's shape along a life": spec.calendar,
        "shape=, which bends the hazard away from a Weibull one": spec.hazard.terms(SmoothTerm),
        "a slope that varies, so that each group has its own coefficients": slope.encoded_columns,
    }
    for obstacle, present in obstacles.items():
        if present:
            raise DataError(
                f"The model has no accelerated-failure-time form, because of {obstacle}. "
                "Fit it without that, or fit each group on its own with bf.stratify."
            )
    return [*(f"beta[{column.name}]" for column in level.fixed.columns), "scale"]


def convert(level: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return β = −level/b and then σ = 1/b, on the last axis."""
    return np.concatenate([-level / slope, 1 / slope], axis=-1)


def notes(spec: Spec) -> list[str]:
    """Say what the coefficients mean."""
    start = spec.time_scale.start(spec.origin)
    sentences = [
        f"log T = x'β + scale·ε, for the years T lived after {start} and a standard "
        "extreme-value ε. A positive coefficient means a longer life."
    ]
    if spec.hazard.frailty is not None:
        sentences.append("The coefficients describe an individual of frailty 1.")
    if spec.special_terms:
        sentences.append("The groups' own effects are set to 0.")
    return sentences


def estimate_of(posterior: Posterior) -> Estimate:
    """Return the draws of β and the scale, by ``term``."""
    spec, coefficients = posterior.spec, posterior.coefficients
    coords = {"term": terms(spec)}
    values = convert(coefficients[LEVEL.name], coefficients[SLOPE.name])
    return posterior.estimate(
        values, TITLE, coords, unit="", subject="log lifetime", notes=notes(spec)
    )
