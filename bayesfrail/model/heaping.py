"""The prior of frailty's variance beside curves that have to follow age heaping.

Where each covariate of the level has a curve of its own, the data say nothing of v except through
the curves' prior. Selection smooths a curve, since deaths at one age leave fewer of the frail for
the next. If the rates jump from age to age, the curves' scale is large, and that smoothing
multiplies the posterior by up to about e^(15·v). The chains then run to absurd values of v and b.
So the rate of v's exponential prior is raised in proportion to the jumps.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesfrail.data.counts import Counts
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.terms import SHAPE, Shape
from bayesfrail.model.design import Design
from bayesfrail.model.free_parameters import check_priors
from bayesfrail.model.submodel import Submodel

_ADULT = 40.0  # the age from which log rates are nearly straight over three years
_CLOSE_KNOTS = 1.0  # years; wider ones cannot follow the jumps
_PER_JUMP = 300  # so that jumps of 5% give the rate 17


def jumps_between_ages(counts: Counts) -> float:
    """Return the SD by which single ages' log rates leave a smooth curve, clearly beyond chance."""
    cells = pd.DataFrame({"deaths": counts.deaths, "exposure": counts.exposure}, counts.age)
    by_age = cells[(counts.width == 1) & (counts.age >= _ADULT)].groupby(level=0).sum()
    by_age = by_age[by_age["deaths"] > 0]
    if len(by_age) < 10:
        return 0.0
    deaths = by_age["deaths"].to_numpy()
    # A second difference of independent errors has six times their variance.
    squares = np.diff(np.log(deaths / by_age["exposure"].to_numpy()), 2) ** 2 / 6
    weights = deaths[1:-1] / deaths[1:-1].sum()
    chance = weights @ np.convolve(1 / deaths, [1 / 6, 4 / 6, 1 / 6], "valid")
    return float(np.sqrt(max(weights @ squares - 2 * chance, 0)))


def _has_own_curves(submodel: Submodel) -> bool:
    """Say whether each covariate of the level has a curve that can follow single ages."""
    read = {x.parameter.name: set(x.encoded_columns) for x in submodel.predictors}
    close = any(np.diff(x.knots)[-2] <= _CLOSE_KNOTS for x in submodel.hazard.terms(Shape))
    return close and read[LEVEL.name] <= read[SHAPE]


def with_prior_beside_curves(design: Design, given: Mapping[str, Prior]) -> dict[str, Prior]:
    """Add that prior to a user's own, if the model needs it."""
    check_priors(given)
    spec, data = design.spec, design.data
    variance = spec.predictor(VARIANCE)
    if variance is None or variance.fixed.labels[0] in given or not isinstance(data, Counts):
        return dict(given)
    if not all(map(_has_own_curves, spec.submodels)):
        return dict(given)
    usual = spec.default_priors()[VARIANCE.central_name].arguments.get("lam", np.inf)
    rate = usual + round(_PER_JUMP * jumps_between_ages(data))
    narrower = {VARIANCE.central_name: Prior("Exponential", lam=rate)} if rate > usual else {}
    return {**narrower, **given}
