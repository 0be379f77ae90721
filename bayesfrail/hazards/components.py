"""The components that users ask for: a law, a Makeham term and a population's rates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bayesfrail.errors import DataError, listed
from bayesfrail.hazards.baselines.base import Baseline, bends_by_itself
from bayesfrail.hazards.curves import Constant
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.hazard import Component, Hazard
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.lexis import Term
from bayesfrail.hazards.parameter import CAUSE, Covariates, Elements, Parameter
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.shape import SHAPE, Shape
from bayesfrail.hazards.trend import Trend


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
    """Refuse anything else in the place of a frailty."""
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
    """Return the hazard of all deaths by age that a `Law` describes. ``knots`` give it a shape."""
    terms: list[Term] = [Trend()] if trend else []
    terms += [] if knots is None else [Shape(knots)]
    law = law_component(baseline, terms)
    check_frailty(frailty)
    return Hazard((law, makeham_component()) if makeham else (law,), frailty)


def check_competing(baseline: Baseline, what: str) -> None:
    """Refuse a baseline that cannot be one of several hazards."""
    if bends_by_itself(baseline):
        raise DataError(
            f"{baseline} cannot be used with {what}. Use Gompertz(), or DeMoivre() with a "
            'fixed omega; shape="1" bends either.'
        )


def _check_shaped(baseline: Baseline) -> None:
    """Refuse a baseline that a shape cannot multiply."""
    if bends_by_itself(baseline):
        raise DataError(
            f"shape= cannot be used with {baseline}, which bends the hazard in a way of its own. "
            "Use Gompertz(), or DeMoivre() with a fixed omega: the shape then does the bending."
        )
    if SHAPE in baseline.extras:
        raise DataError(
            f"shape= cannot be used with {type(baseline).__name__}, which has a parameter of that "
            "name. Rename the parameter."
        )
