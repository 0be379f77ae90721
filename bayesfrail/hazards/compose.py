"""Compose a hazard from the arguments that users give, and check their values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bayesfrail.errors import DataError, ModelWarning, SamplingWarning, listed, warn
from bayesfrail.hazards.background import Background
from bayesfrail.hazards.baselines.base import LEVEL, Baseline, bends_by_itself
from bayesfrail.hazards.frailties.base import VARIANCE, Frailty
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.makeham import MAKEHAM, Makeham
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.shape import KNOTS, SHAPE, Shape
from bayesfrail.hazards.trend import TREND, Trend
from bayesfrail.numerics.namespace import Array, Parameters


def compose(
    baseline: Baseline,
    frailty: Frailty | None,
    *,
    makeham: bool = False,
    trend: bool = False,
    knots: Any = None,
    background: Any = None,
) -> Hazard:
    """Give the hazard with these parts. With ``knots`` it has a shape."""
    multipliers = (Trend(),) if trend else ()
    backgrounds: tuple[Background, ...] = (Makeham(),) if makeham else ()
    shape = None if knots is None else Shape(knots)
    hazard = Hazard(baseline, frailty, multipliers, backgrounds, shape=shape)
    if background is None:
        return hazard
    _check_composable(hazard, "background=")
    return replace(hazard, backgrounds=(KnownRates.checked(background),))


def with_causes(hazard: Hazard, labels: Sequence[Any]) -> Hazard:
    """Give each of these causes a curve like the hazard's."""
    if hazard.known_rates:
        raise DataError(
            "background= is for data whose causes of death are not known, and these have cause=. "
            "Leave out one of the two."
        )
    _check_composable(hazard, "causes of death")
    return replace(hazard, causes=tuple(labels))


def _check_composable(hazard: Hazard, what: str) -> None:
    """Refuse the parts that describe all deaths together."""
    if hazard.backgrounds:
        raise DataError(
            f"makeham=True cannot be used with {what}, which would claim the same deaths. For a "
            'hazard that levels off among the young, use shape="1".'
        )
    if bends_by_itself(hazard.baseline):
        raise DataError(
            f"{hazard.baseline} cannot be used with {what}. Use Gompertz(), or DeMoivre() with a "
            'fixed omega; shape="1" bends either.'
        )


def hazard_with(baseline: Baseline, frailty: Frailty | None, given: Mapping[str, Any]) -> Hazard:
    """Give the hazard whose parameters have these names, or say which are missing or unknown."""
    needed = [parameter.name for parameter in compose(baseline, frailty).declare()]
    shaped = bool({SHAPE, KNOTS} & set(given) - set(needed))
    if shaped:
        needed += [SHAPE, KNOTS]
    hazard = compose(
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
    if drawn and hazard.frailty is not None:  # rare large draws do not move an interval
        p = {VARIANCE.name: np.quantile(p[VARIANCE.name], 0.975)}
    if (inaccuracy := hazard.inaccuracy(p)) is not None:
        warn(inaccuracy, SamplingWarning)
