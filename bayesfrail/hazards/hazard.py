"""The description of a hazard: a sum of named components, under one frailty.

With x the years since the origin, and Z a person's frailty::

    μ(x) = Z·Σ (the frail components) + Σ (the others)        component = baseline(x)·∏ terms(x)

A law of mortality is one frail component. Each cause of death has its own, and a Makeham term and
a population's known rates are components that frailty does not multiply. `mortality` has the
formulas that follow, once the parameters have values.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.curves import build_curve, smooth_part
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.lexis import StepTerm, Term
from bayesfrail.hazards.parameter import CAUSE, Parameter
from bayesfrail.hazards.tabulated import Tabulated
from bayesfrail.numerics.namespace import Array, Parameters

EXCESS, POPULATION_DEATHS = "excess", "population"  # the two sources of deaths over known rates


class Transition(NamedTuple):
    """A move from one state to another. Causes of death are competing transitions to death.

    Each transition has parameters of its own. A mapping of parameters holds those of a cause under
    `Scoped` keys, beside the plain names of those that all causes share.
    """

    source: str = "alive"
    target: str = "dead"
    cause: Any = None

    def key(self, name: str) -> "str | Scoped":
        """Return the key of one of its own parameters, in the mapping of all transitions'."""
        return name if self.cause is None else Scoped(self, name)

    def scope[Value](
        self, entries: Mapping[str, Value], common: Collection[str] = ()
    ) -> dict[Any, Value]:
        """Put its parameters under their `key`, except those that are ``common`` to all."""
        return {name if name in common else self.key(name): x for name, x in entries.items()}

    def view[Value](self, entries: Mapping[Any, Value]) -> Mapping[str, Value]:
        """Return its own and the common parameters, under their plain names."""
        if self.cause is None:
            return entries
        common = {key: value for key, value in entries.items() if not isinstance(key, Scoped)}
        scoped = ((key, value) for key, value in entries.items() if isinstance(key, Scoped))
        return common | {key.name: value for key, value in scoped if key.transition == self}

    @property
    def label(self) -> str:
        """The cause as a part of a variable's name, where a slash would start a netCDF group."""
        return str(self.cause).replace("/", "_")

    def labelled(self, name: str) -> str:
        """Put the cause into a name: ``level[cancer]``, or ``level[cancer, sex=male]``."""
        if self.cause is None:
            return name
        head, bracket, term = name.partition("[")
        indexed = bracket and name.endswith("]")
        return f"{head}[{self.label}, {term}" if indexed else f"{name}[{self.label}]"

    def unlabelled(self, name: str) -> str:
        """Undo `labelled`. Return an empty string for a name that lacks this cause's label."""
        if self.cause is None:
            return ""
        label = self.label
        head, _, rest = name.partition("[")
        if rest.replace("/", "_").startswith(f"{label}, "):
            return f"{head}[{rest[len(label) + 2 :]}"
        return name[: -len(label) - 2] if name.replace("/", "_").endswith(f"[{label}]") else ""


class Scoped(NamedTuple):
    """The key of an entry that belongs to one transition."""

    transition: Transition
    name: str

    def __str__(self) -> str:
        return self.transition.labelled(self.name)


DEATH = Transition()


def transition_coords(transitions: Iterable[Transition]) -> dict[str, list]:
    """Return the dimension over some transitions, with their labels. Death alone has none."""
    causes = [transition.cause for transition in transitions if transition.cause is not None]
    return {CAUSE: causes} if causes else {}


@dataclass(frozen=True)
class Component:
    """One of the hazards that add up to a person's force of mortality.

    Attributes
    ----------
    terms
        The factors on the baseline that are functions on the Lexis diagram.
    time_scale
        What the baseline's knots and cuts are given in: age, or the time since entry.
    frail
        Whether frailty multiplies it.
    known
        Whether it holds a population's known rates, over which the other components are an excess.
    past
        In a period table, the terms in calendar time that stand still now, but under which the
        survivors were selected when they were younger.
    """

    name: str
    baseline: Baseline
    terms: tuple[Term, ...] = ()
    time_scale: Literal["age", "since_entry"] = "age"
    transition: Transition = DEATH
    frail: bool = True
    known: bool = False
    past: tuple[Term, ...] = ()

    @cached_property
    def curve(self) -> Baseline:
        """The baseline times the terms."""
        return build_curve(self.baseline, self.terms)

    @property
    def part(self) -> Any:
        """The label under which results count its deaths: the cause, or excess or population."""
        if self.transition.cause is not None:
            return self.transition.cause
        return POPULATION_DEATHS if self.known else EXCESS

    def origin(self, starting_age: float) -> float:
        """Return the value of its time scale at x = 0."""
        return starting_age if self.time_scale == "age" else 0.0

    def view(self, p: Parameters) -> Parameters:
        """Return the mapping of parameters that its curve reads."""
        p = self.transition.view(p)
        return p if self.time_scale == "age" else {**p, "origin": 0.0}

    def frozen(self, *, with_past: bool) -> "Component":
        """Return it for a period table, in which calendar time stands still."""
        terms = tuple(frozen for term in self.terms if (frozen := term.frozen()))
        past = tuple(term for term in self.terms if term.runs and with_past and self.frail)
        return replace(self, terms=terms, past=past)


@dataclass(frozen=True)
class Hazard:
    """A sum of components, and the distribution of the frailty that multiplies the frail ones."""

    components: tuple[Component, ...]
    frailty: Frailty | None

    @property
    def baseline(self) -> Baseline:
        """The baseline of the law, which every transition has."""
        return self.components[0].baseline

    @cached_property
    def frail(self) -> tuple[Component, ...]:
        """The components that frailty multiplies."""
        return tuple(component for component in self.components if component.frail)

    @cached_property
    def not_frail(self) -> tuple[Component, ...]:
        """The components that are the same for people of any frailty."""
        return tuple(component for component in self.components if not component.frail)

    @cached_property
    def known(self) -> tuple[Component, ...]:
        """The components that are known rates."""
        return tuple(component for component in self.components if component.known)

    @cached_property
    def transitions(self) -> tuple[Transition, ...]:
        """The distinct transitions of the components."""
        return tuple(dict.fromkeys(component.transition for component in self.components))

    @cached_property
    def causes(self) -> tuple[Any, ...]:
        """The labels of the causes of death, which are none if deaths are not told apart."""
        return tuple(
            transition.cause for transition in self.transitions if transition.cause is not None
        )

    @property
    def parts(self) -> tuple[Any, ...]:
        """The distinct `Component.part` labels, or none if results cannot split its deaths."""
        parts = tuple(dict.fromkeys(component.part for component in self.components))
        return parts if self.causes or len(parts) > 1 else ()

    def terms[Kind](self, kind: Callable[..., Kind]) -> tuple[Kind, ...]:
        """Return the distinct terms of a class on its frail components."""
        terms = (term for component in self.frail for term in component.terms)
        return of_kind(kind, dict.fromkeys(terms))

    @cached_property
    def all_terms(self) -> tuple[Term, ...]:
        """The distinct terms of all its components."""
        return tuple(dict.fromkeys(term for x in self.components for term in x.terms))

    @property
    def has_step_terms(self) -> bool:
        """Whether any component jumps at New Years or birthdays."""
        return any(isinstance(term, StepTerm) for term in self.all_terms)

    @property
    def estimated_years(self) -> tuple[int, int] | None:
        """The first and last calendar year, if some term has an estimated value for each year."""
        return next(filter(None, (term.estimated_years for term in self.all_terms)), None)

    def declare(self) -> tuple[Parameter, ...]:
        """Return the distinct parameters of the law, the frailty, other components and terms."""
        owners = [
            *(component.baseline for component in self.frail),
            *([self.frailty] if self.frailty else []),
            *(component.baseline for component in self.not_frail),
            *self.all_terms,
        ]
        parameters = (parameter for owner in owners for parameter in cast(Any, owner).declare())
        return tuple({parameter.name: parameter for parameter in parameters}.values())

    @cached_property
    def tabulated(self) -> Tabulated | None:
        """Of the smooth curves whose integrals must be tabulated, that with the most knots."""
        smooth = (smooth_part(component.curve) for component in self.frail)
        curves = [curve for curve in smooth if isinstance(curve, Tabulated)]
        return max(curves, key=lambda curve: len(curve.knots), default=None)

    @cached_property
    def steps(self) -> tuple[StepTerm, ...]:
        """The step terms of the frail components."""
        return self.terms(StepTerm)

    @property
    def has_tables(self) -> bool:
        """Whether the cumulative hazard of each distinct curve is computed as a table."""
        return bool(self.tabulated or self.steps)

    @property
    def overflows(self) -> bool:
        """Whether the cumulative hazard can pass the largest float at a human age."""
        return any(component.curve.overflows for component in self.frail)

    @property
    def is_period_table(self) -> bool:
        """Whether it holds one period's rates, for survivors selected by earlier ones."""
        return any(component.past for component in self.components)

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Return the x at which it jumps in every row. Terms may add jumps of each row's own."""
        by_component = (
            component.curve.breaks(component.origin(origin)) for component in self.components
        )
        return tuple(sorted({x for breaks in by_component for x in breaks}))

    def omega(self, origin: float) -> float:
        """Return the age that no row may reach, which is infinite where it is estimated."""
        law = self.components[0]
        estimated = dict.fromkeys(law.baseline.extras, np.inf)
        return origin + law.curve.limit({"origin": law.origin(origin)} | estimated)

    def inaccuracy(self, variance: Array) -> str | None:
        """Return a warning if a variance exceeds what the frailty's quadrature is tuned for."""
        if self.frailty is None or np.max(variance) <= self.frailty.accurate_to:
            return None
        return (
            f"{type(self.frailty).__name__} frailty is computed to 1e-6 only up to a variance of "
            f"{self.frailty.accurate_to:g}, and here the variance reaches "
            f"{np.max(variance):.3g}. Gamma() and InverseGaussian() are exact at any variance."
        )
