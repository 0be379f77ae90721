"""The regression of one transition: its components' parameters as sums of effects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.formulas.columns import Column
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE, singular_at_origin
from bayesfrail.hazards.curves import with_smooth_part
from bayesfrail.hazards.hazard import Hazard, Transition
from bayesfrail.hazards.lexis import STARTING_AGE, STARTING_TIME, Lexis, year_of
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.parameter import Parameter, Span, entry_names
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.short_lives import is_short, on_time_scale
from bayesfrail.hazards.stepped import LIFE, SMOOTH_CURVE, Stepped
from bayesfrail.hazards.tabulated import CURVE
from bayesfrail.model.derived import Derived, Entries
from bayesfrail.model.effects.base import Coefficients, Effect, Inputs, SpecialTerm
from bayesfrail.model.effects.fixed import Fixed
from bayesfrail.model.effects.shared import Shared, Simplex, Smooth
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.namespace import Array, Namespace, Parameters


@dataclass(frozen=True)
class Predictor:
    """A linear predictor: a parameter's formula, and the effects that it asks for."""

    formula: str
    fixed: Fixed
    special_terms: tuple[SpecialTerm, ...] = ()

    @property
    def parameter(self) -> Parameter:
        """The parameter that it predicts."""
        return self.fixed.parameter

    @property
    def in_words(self) -> str:
        """What the parameter depends on."""
        return f"depends on {self.formula}" if self.encoded_columns else "is the same for everyone"

    @property
    def lifelong(self) -> tuple[SpecialTerm, ...]:
        """The special terms whose values hold throughout a life."""
        return tuple(effect for effect in self.special_terms if effect.lifelong)

    @property
    def encoded_columns(self) -> list[int]:
        """The encoded columns that it reads."""
        return sorted(
            self.fixed.encoded_columns.union(
                *(effect.encoded_columns for effect in self.special_terms)
            )
        )


_CLOSEST_KNOTS = 2.0  # years
_NEAREST_LIMIT = 10.0  # years past the oldest age


class TabledLives(NamedTuple):
    """The lives for which a `CohortTable` is computed, and from which all rows are read.

    Attributes
    ----------
    example, times
        For each life, a row that has its covariates, and its calendar time at the origin.
    number
        Each row's first life.
    dates
        How many lives in a row stand for one year of birth; or 1, if each row has its own date.
    """

    example: np.ndarray
    times: np.ndarray
    number: np.ndarray
    dates: int


def choose_lives(
    hazard: Hazard, span: Span, curve: Stepped, p: Parameters, smooth_curve: np.ndarray
) -> TabledLives:
    """Choose a few dates of birth in each year, or the distinct lives if those are as few.

    ``smooth_curve`` numbers each row's smooth curve, and ``p`` holds the rows' parameters.
    """

    def by_row(values: Array) -> np.ndarray:
        first_draw = np.asarray(values)[(0,) * (np.ndim(values) - 1)]
        return np.broadcast_to(first_draw, len(smooth_curve))

    times = by_row(Lexis.of(p).starting_time)
    kinds = np.column_stack(
        [smooth_curve, *(by_row(p[key]) for key in curve.term_keys if key in p)]
    )
    example, number = distinct_rows(np.column_stack([kinds, times]))
    # Birthdays keep their order among the New Years only for those who start at a whole age.
    in_step = curve.steps_a_year == 1 or (STARTING_AGE not in p and p["origin"] % 1 == 0)
    if in_step and _is_smooth_over_a_year(hazard, span) and not is_short(span):
        dates = 5 if hazard.omega(span.origin) == np.inf else 7
        years = year_of(times)
        of_year, first = distinct_rows(np.column_stack([kinds, years]))
        if 2 * dates * len(of_year) < len(example):
            nodes = np.add.outer(years[of_year], gauss(dates).nodes).ravel()
            return TabledLives(of_year.repeat(dates), nodes, dates * first, dates)
    return TabledLives(example, times[example], number, 1)


def is_smooth_within_years(hazard: Hazard, span: Span) -> bool:
    """Say whether a polynomial can follow the frail hazard within any calendar year of a life."""
    at_birthdays = any(term.at_birthdays for term in hazard.steps)
    return _is_smooth_over_a_year(hazard, span) and not at_birthdays


def _is_smooth_over_a_year(hazard: Hazard, span: Span) -> bool:
    """Say whether a polynomial can follow the curves, but for their steps, over any year of age."""
    knots = (
        [age for age in hazard.tabulated.knots if age >= span.origin] if hazard.tabulated else []
    )
    return not (
        hazard.breaks(span.origin)
        or singular_at_origin(hazard.baseline, span.origin)
        or np.any(np.diff(knots) < _CLOSEST_KNOTS)
        or hazard.omega(span.origin) < span.oldest + _NEAREST_LIMIT
    )


@dataclass(frozen=True)
class Submodel:
    """One transition's part of a model. Its methods take and give entries under plain names.

    Attributes
    ----------
    hazard
        The transition's components, of which the first is the frail one.
    span
        The data's ages, with this transition's own mean age at death, at which its priors are set.
    predictors
        Of the parameters that have formulas. Everyone shares each of the others.
    derived
        What gives the entries that have no coefficients of their own.
    of_observations
        Parameters of the distribution of the observed deaths, such as their overdispersion.
    holds_common
        Whether it is the one submodel that holds the parameters which all transitions share.
    """

    hazard: Hazard
    span: Span
    predictors: tuple[Predictor, ...] = ()
    derived: tuple[Derived, ...] = ()
    of_observations: tuple[Parameter, ...] = ()
    holds_common: bool = True

    @property
    def transition(self) -> Transition:
        """The transition that it is for."""
        return self.hazard.components[0].transition

    # Its parameters and effects

    @cached_property
    def declared(self) -> tuple[Parameter, ...]:
        """The parameters that its effects give."""
        supplied = {name for derived in self.derived for name in derived.supplies}
        return tuple(
            parameter
            for parameter in (*self.hazard.declare(), *self.of_observations)
            if parameter.name not in supplied and (self.holds_common or not parameter.common)
        )

    @cached_property
    def shared(self) -> tuple[Effect, ...]:
        """The effects of the parameters that are the same for everyone."""
        predicted = {predictor.parameter.name for predictor in self.predictors}
        return tuple(
            _shared_effect(parameter)
            for parameter in self.declared
            if parameter.name not in predicted
        )

    @property
    def fixed(self) -> tuple[Fixed, ...]:
        """The plain columns of each formula."""
        return tuple(predictor.fixed for predictor in self.predictors)

    @property
    def special_terms(self) -> tuple[SpecialTerm, ...]:
        """The effects of the formulas' special terms."""
        return tuple(effect for predictor in self.predictors for effect in predictor.special_terms)

    @property
    def effects(self) -> tuple[Effect, ...]:
        """All effects, in the order in which a fit shows them."""
        return (*self.fixed, *self.shared, *self.special_terms)

    @property
    def in_order(self) -> tuple[Effect, ...]:
        """All effects, in the order in which they are computed: the level needs the slope."""
        return (*self.shared, *reversed(self.fixed), *self.special_terms)

    @cached_property
    def designs(self) -> dict[str, tuple[Column, ...]]:
        """The design matrices whose R factors its effects need, by name."""
        effects = self.effects
        return {
            name: columns for effect in effects for name, columns in effect.designs(effects).items()
        }

    @cached_property
    def common_keys(self) -> frozenset[str]:
        """The names of its entries and coefficients that all transitions share."""
        parameters = (x for x in (*self.hazard.declare(), *self.of_observations) if x.common)
        effects = (effect.name for effect in self.effects if effect.parameter.common)
        derived = (key for derived in self.derived for key in derived.common_keys)
        lexis = ("origin", STARTING_TIME, STARTING_AGE)
        return frozenset((*lexis, *derived, *entry_names(parameters), *effects))

    def scope[Value](self, entries: Mapping[str, Value]) -> dict[Any, Value]:
        """Put its parameters or coefficients under their keys among those of all transitions."""
        return self.transition.scope(entries, self.common_keys)

    def declared_priors(self) -> dict[str, Prior]:
        """Return its parameters' default priors, and those that the baseline adds or changes."""
        priors = SLOPE.default_priors()
        for parameter in self.declared:
            priors |= parameter.default_priors()
        return priors | self.hazard.baseline.priors(self.span)

    def default_priors(self) -> dict[str, Prior]:
        """Return the default priors, on the data's time scale."""
        return on_time_scale(self.declared_priors(), self.span)

    def frozen(self, *, with_past: bool) -> "Submodel":
        """Return it with calendar time standing still at each row's period."""
        components = tuple(x.frozen(with_past=with_past) for x in self.hazard.components)
        derived = tuple(y for x in self.derived for y in x.frozen(with_past=with_past))
        return replace(self, hazard=replace(self.hazard, components=components), derived=derived)

    def without(self, parameter: Parameter) -> "Submodel":
        """Return it without a parameter's formula, or its place among those of the observations."""
        return replace(
            self,
            predictors=tuple(x for x in self.predictors if x.parameter.name != parameter.name),
            of_observations=tuple(x for x in self.of_observations if x.name != parameter.name),
        )

    def without_special_terms(self) -> "Submodel":
        """Return it with every random effect and random walk at 0."""
        predictors = tuple(replace(x, special_terms=()) for x in self.predictors)
        derived = tuple(x for x in self.derived if not x.special_terms)
        gone = [term for x in self.derived for term in x.terms]
        components = tuple(
            replace(component, terms=tuple(x for x in component.terms if x not in gone))
            for component in self.hazard.components
        )
        hazard = replace(self.hazard, components=components)
        return replace(self, hazard=hazard, predictors=predictors, derived=derived)

    # From coefficients to each row's parameters

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the arrays by row that its effects need, from these rows of encoded columns."""
        inputs: dict[str, np.ndarray] = {}
        for effect in self.effects:
            inputs |= effect.inputs(values)
        for derived in self.derived:
            inputs |= derived.inputs(values)
        return inputs

    def entries(
        self,
        xp: Namespace,
        coefficients: Coefficients,
        inputs: Inputs,
        origin: float,
        *,
        tabulated: bool = False,
    ) -> Entries:
        """Return each row's parameters, from `inputs` that may be symbolic.

        If the smooth curve is ``tabulated``, leave out the entries for which its table stands.
        """

        def on_rows(effect: Effect) -> Array:
            return effect.on_rows(xp, coefficients[effect.name], inputs)

        p: dict[str, Array] = {"origin": origin}
        # Vectors come last. The order salts the random numbers of a prediction, so it must stay.
        for effect in sorted(self.shared, key=lambda effect: effect.parameter.elements is not None):
            p |= effect.parameter.entries(xp, on_rows(effect))
        for predictor in self.predictors:
            parameter = predictor.parameter
            if parameter.elements is None:
                total = sum(map(on_rows, predictor.lifelong), on_rows(predictor.fixed))
                p[parameter.name] = parameter.unlinked(xp, total)
            elif not tabulated:
                by_knot = zip(*map(on_rows, (predictor.fixed, *predictor.lifelong)), strict=True)
                p |= dict(zip(parameter.entry_names, map(sum, by_knot), strict=True))
        entries = Entries(p, {})
        for derived in self.derived:
            if not (tabulated and derived.only_for_curve):
                derived.add_to(entries, xp, coefficients, inputs)
        return entries

    @cached_property
    def _columns_of_curve(self) -> list[int]:
        of_curve = {x.name for x in Hazard(self.hazard.frail, None).declare()} - {LEVEL.name}
        encoded_columns = {
            column
            for predictor in self.predictors
            if predictor.parameter.name in of_curve
            for effect in (predictor.fixed, *predictor.lifelong)
            for column in effect.encoded_columns
        }
        return sorted(encoded_columns)

    def curve_keys(self, values: np.ndarray) -> np.ndarray:
        """Return the columns that tell the rows' smooth curves apart, ignoring the level."""
        return np.hstack(
            [values[:, self._columns_of_curve], *(x.curve_keys(values) for x in self.derived)]
        )

    def mortality(
        self, xp: Namespace, coefficients: Coefficients, values: np.ndarray, origin: float
    ) -> Mortality:
        """Return the hazard of these encoded rows. Rows that are alike share their tables."""

        def of_rows(rows: np.ndarray, *, tabulated: bool) -> Entries:
            return self.entries(xp, coefficients, self.inputs(rows), origin, tabulated=tabulated)

        hazard = self.hazard
        p, series = of_rows(values, tabulated=bool(hazard.tabulated))
        mortality = Mortality.of(xp, hazard, p, series)
        if not hazard.has_tables:
            return mortality
        law, (curve, *others) = hazard.components[0], mortality.curves
        example, number = distinct_rows(self.curve_keys(values))
        if hazard.tabulated:
            examples = of_rows(values[example], tabulated=False).p
            smooth, positions = hazard.tabulated.tabulate(xp, law.view(examples))
            curve = with_smooth_part(curve, smooth)
            p[CURVE] = _of_rows(positions, number)
        if isinstance(curve, Stepped):
            lives = choose_lives(hazard, self.span, curve, law.view(p), number)
            of_lives = of_rows(values[lives.example], tabulated=bool(hazard.tabulated)).p
            p[SMOOTH_CURVE] = number
            of_lives[STARTING_TIME] = lives.times
            of_lives |= {
                key: _of_rows(p[key], lives.example) for key in (CURVE, SMOOTH_CURVE) if key in p
            }
            curve, positions = curve.tabulate(xp, law.view(of_lives), lives.dates)
            p[LIFE] = _of_rows(positions, lives.number)
        return replace(mortality, p=p, curves=(curve, *others))


def _shared_effect(parameter: Parameter) -> Effect:
    if parameter.elements is None:
        return Shared(parameter.name, parameter)
    return (Simplex if parameter.elements.sum_to_one else Smooth)(parameter.name, parameter)


def _of_rows(numbers: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Index the last axis, unless all rows share one element."""
    return numbers[..., index] if numbers.shape[-1] > 1 else numbers
