"""Compose a hazard from the arguments that users give."""

from collections.abc import Collection, Mapping
from numbers import Real

import numpy as np

from bayesfrail.errors import DataError, listed
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.makeham import MAKEHAM, Makeham
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.trend import TREND, Trend
from bayesfrail.numerics.namespace import Array


def compose(
    baseline: Baseline, frailty: Frailty | None, *, makeham: bool = False, trend: bool = False
) -> Hazard:
    """Give the hazard with these parts."""
    multipliers = (Trend(),) if trend else ()
    backgrounds = (Makeham(),) if makeham else ()
    return Hazard(baseline, frailty, multipliers, backgrounds)


def hazard_with(baseline: Baseline, frailty: Frailty | None, given: Collection[str]) -> Hazard:
    """Give the hazard whose parameters have these names, or say which are missing or unknown."""
    hazard = compose(baseline, frailty, makeham=MAKEHAM.name in given, trend=TREND.name in given)
    needed = [parameter.name for parameter in compose(baseline, frailty).declare()]
    about = f"A law of {baseline} with frailty {frailty}"
    if absent := [name for name in needed if name not in given]:
        raise DataError(f"{about} needs {listed(absent)}. Pass each as a keyword.")
    if unused := set(given) - {parameter.name for parameter in hazard.declare()}:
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
            check_elements(parameter, np.size(value))
            p |= {parameter.element_name(j): x for j, x in enumerate(np.atleast_1d(value))}
    return hazard, p


def check_elements(parameter: Parameter, count: int | None) -> None:
    """Refuse a vector of the wrong length."""
    if parameter.elements is not None and count != len(parameter.elements.labels):
        raise DataError(f"{parameter.name}= needs {parameter.meaning}.")


def check_origin(origin: float) -> None:
    """Refuse an origin that is not an age."""
    if not (isinstance(origin, Real) and 0 <= origin < np.inf):
        raise DataError(f"origin= must be an age in years, 0 or more, not {origin!r}.")
