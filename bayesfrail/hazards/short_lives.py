"""Default priors for lives that are short beside a human one, as of mice or since surgery.

The parameters' own defaults are made for people, who die at about 75. Where the mean age at death
is under 30, each default that has a unit of time is stretched by the pace, 75 over that age.
"""

from collections.abc import Mapping

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, OMEGA, SLOPE
from bayesfrail.hazards.baselines.demoivre import human_omega
from bayesfrail.hazards.baselines.weibull import SHAPE_PRIOR
from bayesfrail.hazards.components import MAKEHAM
from bayesfrail.hazards.parameter import Span
from bayesfrail.hazards.priors import Prior

_HUMAN = 75.0
_SHORT = 30.0


def is_short(span: Span) -> bool:
    """Say whether the mean age at death is far below a human one."""
    return span.central < _SHORT


def pace_of(span: Span) -> float:
    """Return how many times as fast as a human one these lives pass, or 1 if they are not short."""
    return float(f"{_HUMAN / span.central:.2g}") if is_short(span) else 1.0


def on_time_scale(defaults: Mapping[str, Prior], span: Span) -> dict[str, Prior]:
    """Rescale the default priors for short lives. A baseline's own are left as they are."""
    if not is_short(span):
        return dict(defaults)
    pace = pace_of(span)
    # Deaths may all come soon, or be rare and the follow-up short. So the level allows for both.
    half = round(np.log(pace) / 2, 1)
    assert SLOPE.covariates is not None
    stretched = {
        LEVEL.prior: Prior("Normal", mu=-4 + half, sigma=2.5 + half),
        SLOPE.prior: Prior("StudentT", nu=4, mu=0.09, sigma=0.05 * pace),
        SLOPE.covariates.prior: Prior("Normal", mu=0, sigma=0.02 * pace),
        MAKEHAM.prior: Prior("Exponential", lam=200 / pace),
        SHAPE_PRIOR: Prior("LogNormal", mu=0.4, sigma=1),
    }
    priors = {name: stretched.get(prior, prior) for name, prior in defaults.items()}
    if priors.get(OMEGA.name) == human_omega(span.oldest):
        oldest = span.oldest
        priors[OMEGA.name] = Prior(
            "TruncatedNormal", mu=1.2 * oldest, sigma=oldest / 2, lower=oldest, upper=4 * oldest
        )
    return priors
