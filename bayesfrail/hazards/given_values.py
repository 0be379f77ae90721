"""The hazard of a law whose parameters a user gives by name, and checks of their values."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from bayesfrail.errors import DataError, ModelWarning, SamplingWarning, listed, warn
from bayesfrail.hazards.baselines.base import LEVEL, Baseline
from bayesfrail.hazards.components import MAKEHAM, simple_hazard
from bayesfrail.hazards.frailties.base import VARIANCE, Frailty
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.shape import KNOTS, SHAPE
from bayesfrail.hazards.trend import TREND
from bayesfrail.numerics.namespace import Array, Parameters


def hazard_with(baseline: Baseline, frailty: Frailty | None, given: Mapping[str, Any]) -> Hazard:
    """Give the hazard whose parameters have these names, or say which are missing or unknown."""
    needed = [parameter.name for parameter in simple_hazard(baseline, frailty).declare()]
    shaped = bool({SHAPE, KNOTS} & set(given) - set(needed))
    if shaped:
        needed += [SHAPE, KNOTS]
    hazard = simple_hazard(
        baseline,
        frailty,
        makeham=MAKEHAM.name in given,
        trend=TREND.name in given,
        knots=given.get(KNOTS) if shaped else None,
    )
    about = f"A law of {baseline} with frailty {frailty}"
    if absent := [name for name in needed if name not in given]:
        raise DataError(f"{about} needs {listed(absent)}. Pass each as a keyword.")
    if unused := set(given) - {*needed, *(parameter.name for parameter in hazard.declare())}:
        raise DataError(f"{about} has no {listed(sorted(unused))}. It takes {listed(needed)}.")
    return hazard


def fixed_hazard(
    baseline: Baseline, frailty: Frailty | None, origin: float, values: Mapping[str, np.ndarray]
) -> tuple[Hazard, dict[str, Array]]:
    """Give the hazard of a law with these values, and its mapping of parameters."""
    hazard = hazard_with(baseline, frailty, values)
    p: dict[str, Array] = {"origin": origin}
    for parameter in hazard.declare():
        value = values[parameter.name]
        if parameter.elements is None:
            p[parameter.name] = value
        else:
            elements = np.atleast_1d(value).T  # each person's may be in a row
            check_elements(parameter, len(elements))
            p |= dict(zip(parameter.entry_names, elements, strict=True))
    return hazard, p


def check_elements(parameter: Parameter, count: int | None) -> None:
    """Refuse a vector of the wrong length."""
    if parameter.elements is not None and count != len(parameter.elements.labels):
        raise DataError(f"{parameter.name}= needs {parameter.meaning}.")


def check_sign(parameter: Parameter, value: Array) -> None:
    """Refuse a negative value of a parameter that starts at 0."""
    if parameter.lowest == 0 and np.any(value < 0):
        raise DataError(
            f"{parameter.name}= cannot be negative. Give the value itself, not its log."
        )


def check_origin(origin: float) -> None:
    """Refuse an origin that is not an age."""
    if not (isinstance(origin, Real) and 0 <= origin < np.inf):
        raise DataError(f"origin= must be an age in years, 0 or more, not {origin!r}.")


def check_values(hazard: Hazard, p: Parameters, *, drawn: bool) -> None:
    """Refuse values that make no law. As in a fit, a few such draws earn a warning."""
    for parameter in hazard.declare():
        if parameter.elements is None:
            check_sign(parameter, p[parameter.name])
    typical = p
    if drawn:  # a value that occurs, since a schedule's number has nothing in between
        typical = {name: np.quantile(value, 0.5, method="lower") for name, value in p.items()}
    if (objection := hazard.baseline.objection(typical)) is not None:
        raise DataError(f"{objection}. Change the parameters, or the baseline.")
    if drawn and (objection := hazard.baseline.objection(p)) is not None:
        warn(
            f"{objection}, and some draws have other values. Try another baseline or prior.",
            ModelWarning,
        )
    if LEVEL in hazard.declare() and np.all((p[LEVEL.name] > 0) & (p[LEVEL.name] < 0.1)):
        warn("level= is log a, but this looks like a itself. If so, pass np.log(a).", ModelWarning)
    variance = p.get(VARIANCE.name, 0.0)
    if drawn:  # rare large draws do not move an interval
        variance = np.quantile(variance, 0.975)
    if (inaccuracy := hazard.inaccuracy(variance)) is not None:
        warn(inaccuracy, SamplingWarning)
