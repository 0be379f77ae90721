"""Try out a user's own baseline, since a slip in its formulas would give wrong numbers silently."""

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.baselines.piecewise import Piecewise
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.spec import PERIOD, Spec
from bayesfrail.structure.unknowns import default_priors

_STEP = 1e-5


def check_own_baseline(spec: Spec) -> None:
    """Refuse a baseline whose H is not the integral of its h, at the priors' medians."""
    baseline, span, name = (
        spec.hazard.baseline,
        spec.span,
        type(spec.hazard.baseline).__name__,
    )
    if type(baseline).__module__ == Baseline.__module__ or isinstance(baseline, Piecewise):
        return
    priors = default_priors(spec)
    if lacking := [extra for extra in baseline.extras if extra not in priors]:
        raise DataError(f"{name}.priors() must give a default prior for {lacking[0]!r}.")
    p = {extra: priors[extra].quantile(0.5) for extra in baseline.extras}
    p |= {"origin": spec.origin, "slope": priors["central_slope"].quantile(0.5)}
    x = (
        span.youngest
        - spec.origin
        + (span.oldest - span.youngest) * np.array([0.137, 0.419, 0.773])
    )
    p["level"] = -4 - baseline.log_rise(NUMPY, x[1:2], p)

    log_hazard = baseline.log_hazard(NUMPY, x, p)
    before, after = (baseline.cumulative_hazard(NUMPY, x + s, p) for s in (-_STEP, _STEP))
    if not np.allclose((after - before) / (2 * _STEP), np.exp(log_hazard), rtol=1e-4, atol=1e-9):
        raise DataError(
            f"The slope of {name}.cumulative_hazard is not the hazard that its log_hazard gives. "
            "Correct one of them: the first must be the integral of the hazard from x = 0."
        )
    with np.errstate(all="ignore"):
        at_origin = baseline.cumulative_hazard(NUMPY, np.zeros(1), p)
    if not np.all(np.abs(at_origin) < 1e-12):
        raise DataError(f"{name}.cumulative_hazard must be 0 at x = 0. Subtract its value there.")
    raised = baseline.log_hazard(NUMPY, x, p | {"level": p["level"] + 1})
    if spec.calendar and not baseline.exponential and not np.allclose(raised, log_hazard + 1):
        raise DataError(
            f"{PERIOD!r} needs a hazard that is proportional to a, and that of {name} is not. "
            "Split lives into spells by calendar year, with id=, and use the year as a covariate."
        )
