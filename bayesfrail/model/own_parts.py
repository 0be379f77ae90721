"""Check a user's own baseline or frailty numerically, since a slip would give wrong numbers."""

from collections.abc import Mapping

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.baselines.base import SLOPE, Baseline
from bayesfrail.hazards.discovery import is_shipped
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.lexis import SmoothTerm
from bayesfrail.hazards.priors import Prior
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY, Array

_STEP = 1e-5


def check_own_parts(spec: Spec) -> None:
    """Refuse a baseline or frailty whose formulas do not agree with each other."""
    if not is_shipped(type(spec.hazard.baseline), Baseline):
        _check_baseline(spec)
    check_own_frailty(spec.hazard.frailty)


def typical_parameters(
    baseline: Baseline, origin: float, defaults: Mapping[str, Prior]
) -> dict[str, Array]:
    """Return the baseline's parameters but the level, at the default priors' medians."""
    p = {"origin": origin, SLOPE.name: defaults[SLOPE.central_name].quantile(0.5)}
    for parameter in baseline.declare():
        if parameter.elements is not None:
            values = np.linspace(0.5, 2, len(parameter.elements.labels))
            p |= parameter.entries(NUMPY, values)
        elif parameter.covariates is None and not parameter.numbering:
            if parameter.name not in defaults:
                raise DataError(
                    f"{type(baseline).__name__}.priors() must give a default prior for "
                    f"{parameter.name!r}."
                )
            p[parameter.name] = defaults[parameter.name].quantile(0.5)
    return p


def _check_baseline(spec: Spec) -> None:
    """Refuse a baseline whose H is not the integral of its h, at the priors' medians."""
    baseline = spec.hazard.baseline
    span = spec.span
    name = type(baseline).__name__
    p = typical_parameters(baseline, spec.origin, spec.default_priors())
    ages = span.youngest + (span.oldest - span.youngest) * np.array([0.137, 0.419, 0.773])
    x = ages - spec.origin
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
    if spec.hazard.terms(SmoothTerm) and not np.allclose(raised, log_hazard + 1):
        raise DataError(
            f"shape= needs a hazard that is proportional to a, and that of {name} is not. Use "
            "Gompertz(): the shape then does the bending."
        )
    multiplied = spec.hazard.steps or (spec.calendar and not baseline.exponential)
    if multiplied and not np.allclose(raised, log_hazard + 1):
        raise DataError(
            f"{PERIOD!r} needs a hazard that is proportional to a, and that of {name} is not. "
            "Split lives into spells by calendar year, with id=, and use the year as a covariate."
        )


def check_own_frailty(frailty: Frailty | None) -> None:
    """Refuse a frailty whose methods do not describe one distribution of mean 1 and variance v."""
    if frailty is None or is_shipped(type(frailty), Frailty):
        return
    name = type(frailty).__name__
    v = min(0.3, frailty.accurate_to)

    def moment(H: np.ndarray, power: int) -> np.ndarray:
        """Return E[Z^power·e^(−ZH)]."""
        tilted = frailty.log_tilted_moment(NUMPY, H, v, power)
        return np.exp(tilted + frailty.log_laplace(NUMPY, H, v))

    at_origin = [moment(np.zeros(1), power) for power in range(3)]
    if not np.allclose(np.ravel(at_origin), [1, 1, 1 + v], rtol=1e-4):
        raise DataError(
            f"{name} must have mean 1 and variance v at the origin. At H = 0, log_laplace must "
            "be 0, and log_tilted_moment 0 for the powers 0 and 1 and log(1 + v) for the power 2."
        )
    H = np.array([0.2, 1.0, 3.0])
    for power in range(3):
        slope = (moment(H + 1e-3, power) - moment(H - 1e-3, power)) / 2e-3
        if not np.allclose(-slope, moment(H, power + 1), rtol=2e-3):
            raise DataError(
                f"{name}.log_tilted_moment for the power {power + 1} does not follow from its "
                "log_laplace. Correct one of them: E[Z^k·e^(−ZH)] is (−1)^k times the k-th "
                "derivative of E[e^(−ZH)] in H."
            )
    z = frailty.quantile((np.arange(2000) + 0.5) / 2000, v)
    if not np.allclose(np.exp(-np.outer(H, z)).mean(axis=1), moment(H, 0), rtol=5e-3):
        raise DataError(
            f"{name}.quantile describes another distribution than its log_laplace. Correct one "
            "of them."
        )
