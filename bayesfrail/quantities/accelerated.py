"""A Weibull model in accelerated-failure-time form."""

import numpy as np
import xarray as xr

from bayesfrail.errors import DataError
from bayesfrail.hazards.baselines.weibull import Weibull
from bayesfrail.quantities.draws import Draws
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.structure.spec import Spec

TITLE = "accelerated failure time"


def terms(spec: Spec) -> list[str]:
    """Name the coefficients and the scale, or refuse a model that has no such form."""
    if not isinstance(spec.hazard.baseline, Weibull):
        raise DataError(
            "Only a Weibull hazard is both proportional and an acceleration of time. "
            "Fit the model with baseline=bf.Weibull()."
        )
    level, slope = spec.predictors[:2]
    obstacles = {
        "a Makeham term, which covariates do not accelerate": spec.makeham,
        "period, which changes the hazard's shape along a life": spec.calendar,
        "a slope that varies, so that each group has its own coefficients": slope.slots,
    }
    for obstacle, present in obstacles.items():
        if present:
            raise DataError(
                f"The model has no accelerated-failure-time form, because of {obstacle}. "
                "Fit it without that, or fit each group on its own with bf.stratify."
            )
    return [*(f"beta[{column.name}]" for column in level.columns), "scale"]


def convert(level: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Give β = −level/b and then σ = 1/b, on the last axis."""
    return np.concatenate([-level / slope, 1 / slope], axis=-1)


def notes(spec: Spec) -> list[str]:
    """Say what the coefficients mean."""
    result = [
        f"log T = x'β + scale·ε, for the years T lived after age {spec.origin:g} and a standard "
        "extreme-value ε. A positive coefficient means a longer life."
    ]
    if spec.hazard.frailty is not None:
        result.append("The coefficients describe an individual of frailty 1.")
    if spec.groups:
        result.append("The groups' own effects are set to 0.")
    return result


def posterior(draws: Draws) -> Estimate:
    """Give the draws of β and the scale, by ``term``."""
    names, (chains, count) = terms(draws.spec), draws.shape
    values = convert(draws.coefficients["level"], draws.coefficients["slope"])
    coords = {"chain": np.arange(chains), "draw": np.arange(count), "term": names}
    array = xr.DataArray(values.reshape(chains, count, -1), coords, name=TITLE)
    sources = frozenset([draws.source])
    return Estimate(
        array, unit="", subject="log lifetime", notes=notes(draws.spec), sources=sources
    )
