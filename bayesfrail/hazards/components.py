"""The components of a hazard: a law, a Makeham term and a population's known rates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bayesfrail.errors import DataError, ModelWarning, SamplingWarning, listed, warn
from bayesfrail.hazards.baselines.base import LEVEL, Baseline, bends_by_itself, cannot_be_tabulated
from bayesfrail.hazards.curves import Constant
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.frailties.base import VARIANCE, Frailty
from bayesfrail.hazards.hazard import Component, Hazard
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.lexis import Term
from bayesfrail.hazards.parameter import CAUSE, Covariates, Elements, Parameter
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.terms import KNOTS, SHAPE, TREND, Shape, Trend
from bayesfrail.numerics.namespace import Array, Parameters


def _a_twentieth(crude_rate: float) -> float:
    return crude_rate / 20


MAKEHAM = Parameter(
    "makeham",
    "the hazard that does not depend on age or frailty",
    Prior("Exponential", lam=200),
    lowest=0,
    may_vanish=True,
    start=_a_twentieth,
    phrase="a Makeham term",
)

# The same term where it has a formula, which is for its log.
LOG_MAKEHAM = replace(
    MAKEHAM,
    meaning="the Makeham term c, for average covariates",
    symbol="log c",
    link="log",
    covariates=Covariates("c", Prior("Normal", mu=0, sigma=1), "log ratio", 0.5),
)


def law_component(baseline: Baseline, terms: Sequence[Term] = ()) -> Component:
    """Return the component that frailty multiplies."""
    if not isinstance(baseline, Baseline):
        raise DataError(
            f"baseline must be an object such as bf.Gompertz(), not {baseline!r}. "
            "Mind the parentheses."
        )
    if any(isinstance(term, Shape) for term in terms):
        _check_shaped(baseline)
    return Component("law", baseline, tuple(terms))


def makeham_component(parameter: Parameter = MAKEHAM) -> Component:
    """Return a hazard that is the same at every age and for every frailty."""
    return Component("makeham", Constant(parameter), frail=False)


def population_components(rates: KnownRates, causes: Sequence[Any], cause: Any) -> list[Component]:
    """Return one cause's part of a population's known rates, over which the rest is an excess.

    Rates of all causes together are shared out between the ``causes`` in estimated proportions.
    With rates by cause, one that the table does not list has no such part.
    """
    if unknown := [label for label in rates.causes if label not in causes]:
        have = (
            f"The data's causes are {listed(causes, 30)}" if causes else "The data have no cause="
        )
        raise DataError(
            f"background= has rates for the cause {listed(unknown, 5)}. {have}. Write the labels "
            "alike, or add up the rates over the causes."
        )
    scale = Constant()
    if rates.causes:
        if cause not in rates.causes:
            return []
        rates = replace(rates, cause=cause)
    elif causes:
        scale = Constant(_background_share(tuple(causes)), causes.index(cause))
    return [Component("population", scale, (rates,), frail=False, known=True)]


def _background_share(causes: tuple[Any, ...]) -> Parameter:
    return Parameter(
        "background_share",
        elements=Elements(CAUSE, causes, sum_to_one=True),
        common=True,
        note="The background is of all causes together. background_share is each cause's estimated "
        "share of it, taken to be the same for everyone at every age. If you know the population's "
        "rates by cause, give them with a key 'cause'.",
    )


def known_rates_of(component: Component) -> KnownRates:
    """Return the rates of one of the `population_components`."""
    return of_kind(KnownRates, component.terms)[0]


def check_frailty(frailty: Frailty | None) -> None:
    """Refuse an argument that is neither a `Frailty` nor None."""
    if not isinstance(frailty, Frailty | None):
        raise DataError(
            f"frailty must be None or an object such as bf.Gamma(), not {frailty!r}. "
            "Mind the parentheses."
        )


def simple_hazard(
    baseline: Baseline,
    frailty: Frailty | None,
    *,
    makeham: bool = False,
    trend: bool = False,
    knots: Any = None,
) -> Hazard:
    """Return the all-cause hazard by age that a `Law` describes. ``knots`` give it a shape."""
    terms: list[Term] = [Trend()] if trend else []
    terms += [] if knots is None else [Shape(knots)]
    law = law_component(baseline, terms)
    check_frailty(frailty)
    return Hazard((law, makeham_component()) if makeham else (law,), frailty)


def check_competing(baseline: Baseline, what: str) -> None:
    """Refuse a baseline that cannot be one of several competing hazards."""
    if bends_by_itself(baseline):
        raise DataError(
            f"{baseline} cannot be used with {what}. Use Gompertz(), or DeMoivre() with a "
            'fixed omega; shape="1" bends either.'
        )


def _check_shaped(baseline: Baseline) -> None:
    """Refuse a baseline that a shape cannot multiply."""
    if cannot_be_tabulated(baseline):
        raise DataError(
            f"shape= cannot be used with {baseline}, which bends the hazard in a way of its own. "
            "Use Gompertz(), or DeMoivre() with a fixed omega: the shape then does the bending."
        )
    if SHAPE in baseline.extras:
        raise DataError(
            f"shape= cannot be used with {type(baseline).__name__}, which has a parameter of that "
            "name. Rename the parameter."
        )


# The hazard of a `Law`, whose parameters a user gives by name


def hazard_with(baseline: Baseline, frailty: Frailty | None, given: Mapping[str, Any]) -> Hazard:
    """Return the hazard whose parameters have these names, or say which are missing or unknown."""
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
    law = f"A law of {baseline} with frailty {frailty}"
    if absent := [name for name in needed if name not in given]:
        raise DataError(f"{law} needs {listed(absent)}. Pass each as a keyword.")
    if unused := set(given) - {*needed, *(parameter.name for parameter in hazard.declare())}:
        raise DataError(f"{law} has no {listed(sorted(unused))}. It takes {listed(needed)}.")
    return hazard


def fixed_hazard(
    baseline: Baseline, frailty: Frailty | None, origin: float, values: Mapping[str, np.ndarray]
) -> tuple[Hazard, dict[str, Array]]:
    """Return the hazard of a law with these values, and its mapping of parameters."""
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
    """Refuse parameter values that make no valid law.

    Where they are ``drawn`` from a posterior, only their medians are refused, and a few invalid
    draws give a warning.
    """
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
            "outside_the_law",
            f"{objection}, and some draws have other values. Try another baseline or prior.",
            ModelWarning,
        )
    if LEVEL in hazard.declare() and np.all((p[LEVEL.name] > 0) & (p[LEVEL.name] < 0.1)):
        warn(
            "level_not_logged",
            "level= is log a, but this looks like a itself. If so, pass np.log(a).",
            ModelWarning,
        )
    variance = p.get(VARIANCE.name, 0.0)
    if drawn:  # rare large draws do not move an interval
        variance = np.quantile(variance, 0.975)
    if (inaccuracy := hazard.inaccuracy(variance)) is not None:
        warn("inaccurate_frailty", inaccuracy, SamplingWarning)
