"""A model as a file's records and back, with reference values that loading must reproduce."""

import copy
import dataclasses
import json
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from bayesfrail.data.covariate_distribution import CovariateDistribution
from bayesfrail.data.table import OLDEST_AGE, Table
from bayesfrail.errors import DamageError, DataError, listed, require
from bayesfrail.formulas.columns import MOST_COLUMNS, Column
from bayesfrail.formulas.expressions import Expression
from bayesfrail.formulas.factors import Factor, encode
from bayesfrail.formulas.period import ENTRY, PERIOD, Calendar
from bayesfrail.hazards.baselines.base import SLOPE, Baseline
from bayesfrail.hazards.baselines.standard import Standard
from bayesfrail.hazards.components import LOG_MAKEHAM, MAKEHAM
from bayesfrail.hazards.discovery import is_shipped, kinds_of, of_kind
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.hazard import Transition
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.hazards.terms import Shape
from bayesfrail.model.assemble import Family, Regression, assemble, family_of, regressions_of
from bayesfrail.model.effects.base import SpecialTerm, select, special_term_kinds
from bayesfrail.model.effects.curves import Curves, by_term
from bayesfrail.model.effects.fixed import Fixed
from bayesfrail.model.effects.random_walks import RandomWalkTerm
from bayesfrail.model.known_rates import population_factor, rate_columns, schedule_factor
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.model.smoothing import validate_basis
from bayesfrail.model.spec import Spec
from bayesfrail.model.submodel import Predictor
from bayesfrail.model.time_scales import SinceEntry
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.saving.schema import (
    AgesRecord,
    ClassRecord,
    CurvesRecord,
    FactorRecord,
    LearntRecord,
    ModelRecord,
    PredictorRecord,
    Record,
    TransitionRecord,
    converted,
    to_builtins,
)

# Baselines and frailties, which are found again by name without importing anything


class NotFoundError(DataError):
    """A sound file whose baseline or frailty the user must supply."""


def describe_class(component: object, base: type) -> ClassRecord:
    """Return its class's name, the module of a user's class, and its fields if they are plain."""
    kind = type(component)
    module = None if is_shipped(kind, base) else kind.__module__
    return ClassRecord(kind.__name__, module, _arguments(component))


def _arguments(component: Any) -> dict[str, Any] | None:
    try:
        if not dataclasses.is_dataclass(component):
            return None if vars(component) else {}
        fields = [field.name for field in dataclasses.fields(component) if field.init]
        return {name: _plain(getattr(component, name)) for name in fields}
    except TypeError:
        return None


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Schedules):
        return json.loads(json.dumps(to_builtins(value.plain())))
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if not isinstance(value, str | int | float | None):
        raise TypeError
    return value


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return validated_rates(converted(value, Schedules, "a table of rates"))
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def validated_rates(rates: Schedules) -> Schedules:
    """Return a table of rates from a file, or refuse one that is inconsistent."""
    sound = (
        rates.ages
        and np.all(np.diff(rates.ages) > 0)
        and rates.array.shape == (len(rates.labels), len(rates.ages))
        and np.isfinite([*rates.ages, rates.end or 0, rates.array.sum()]).all()
        and rates.array.min() >= 0
        and all(len(label) == len(rates.keys) for label in rates.labels)
        and all(isinstance(value, str | int | float) for label in rates.labels for value in label)
    )
    require(sound, "its table of rates is not whole")
    return rates


def read_class(entry: ClassRecord, base: type, given: Any = None) -> Any:
    """Rebuild a baseline or frailty from its record. ``given`` is the user's class or object."""
    name, arguments = entry.name, entry.arguments
    keyword = base.__name__.lower()  # the argument of `load`
    if entry.module is None:
        shipped = {kind.__name__: kind for kind in kinds_of(base) if is_shipped(kind, base)}
        require(name in shipped, f"{name!r} is not known")
        if arguments is None:
            raise DamageError(f"{name} has no arguments")
        if given is not None:
            raise NotFoundError(f"This fit has the package's own {name}. Leave out {keyword}=.")
        return shipped[name](**{key: _frozen(value) for key, value in arguments.items()})
    if isinstance(given, base):
        if arguments not in (None, _arguments(given)):
            raise NotFoundError(
                f"This fit was made with a {name} that had {arguments}, not with {given!r}. "
                f"Pass the class alone as {keyword}=."
            )
        return given
    kind = given or _imported(entry, base)
    if arguments is None:
        raise NotFoundError(
            f"A file can hold the fields of a {name} only if it is a dataclass of numbers, text "
            f"and tuples. Pass the object as {keyword}={name}(...)."
        )
    try:
        return kind(**{key: _frozen(value) for key, value in arguments.items()})
    except TypeError:
        raise NotFoundError(
            f"{kind.__name__} does not take {arguments}, as the class did that made this fit. "
            "Use that version of it."
        ) from None


def _imported(entry: ClassRecord, base: type) -> type:
    """Find a user's class by its name, among those that are defined already."""
    name = entry.name
    keyword = base.__name__.lower()
    classes = [c for c in kinds_of(base) if c.__name__ == name and not is_shipped(c, base)]
    # A notebook's cell that ran twice leaves an older class behind, which nothing names any more.
    named = [c for c in classes if getattr(sys.modules.get(c.__module__), name, None) is c]
    classes = named or classes
    classes = [c for c in classes if c.__module__ == entry.module] or classes
    if not classes:
        raise NotFoundError(
            f"This fit has its own {keyword}, the class {name!r} from "
            f"{entry.module!r}, and loading imports nothing. Import or define that class first, "
            f"or pass it as {keyword}=."
        )
    if len(classes) > 1:
        raise NotFoundError(
            f"Several classes are called {name!r}, in {listed(c.__module__ for c in classes)}. "
            f"Pass the right one as {keyword}=."
        )
    return classes[0]


# The model

_LAST_YEAR = 10_000


def describe_model(spec: Spec) -> ModelRecord:
    """Return the record of a model."""
    family = family_of(spec)
    return ModelRecord(
        describe_class(family.baseline, Baseline),
        None if family.frailty is None else describe_class(family.frailty, Frailty),
        family.background.rates if family.background else None,
        family.overdispersion,
        AgesRecord(*spec.span),
        spec.calendar,
        spec.time_scale if isinstance(spec.time_scale, SinceEntry) else None,
        [
            FactorRecord(x.name, x.expressions, x.width, x.levels, x.grouping, json.loads(x.learnt))
            for x in spec.factors
        ],
        [
            TransitionRecord(
                regression.transition.cause,
                regression.central_age,
                regression.makeham is not None,
                [_describe_predictor(x, spec.factors) for x in regression.predictors],
            )
            for regression in regressions_of(spec)
        ],
    )


def _describe_predictor(predictor: Predictor, factors: Sequence[Factor]) -> PredictorRecord:
    fixed, elements = predictor.fixed, predictor.parameter.elements
    curves = (
        CurvesRecord(elements.labels, fixed.bases)
        if elements and isinstance(fixed, Curves)
        else None
    )
    effects = []
    for effect in predictor.special_terms:
        values = {name: getattr(effect, name) for name in _saved_fields(type(effect))}
        numbered = {k: factors.index(x) for k, x in values.items() if isinstance(x, Factor)}
        effects.append({"kind": effect.kind} | values | numbered)
    return PredictorRecord(fixed.name, predictor.formula, fixed.columns, effects, curves)


def _saved_fields(kind: type[SpecialTerm]) -> dict[str, Any]:
    """Return the types of an effect's fields, but for its parameter, which its place implies."""
    return {x.name: x.type for x in dataclasses.fields(kind) if x.name != "parameter"}


def read_model(model: ModelRecord, baseline: Any, frailty: Any) -> Spec:
    """Return the model of a record. ``baseline`` and ``frailty`` are a user's own, or None."""
    if model.frailty is None and frailty is not None:
        raise NotFoundError("This fit has no frailty. Leave out frailty=.")
    family = Family(
        read_class(model.baseline, Baseline, baseline),
        None if model.frailty is None else read_class(model.frailty, Frailty, frailty),
        KnownRates.checked(validated_rates(model.background)) if model.background else None,
        model.overdispersion,
        since_entry=model.entry is not None,
    )
    span = Span(*msgspec.structs.astuple(model.ages))
    require(np.all(np.diff([0, *span]) > -1e-6), "its ages are out of order")
    require(family.baseline.objection_to_ages(span) is None, "its ages do not suit its baseline")
    factors = _factors(model.factors)

    causes = [record.cause for record in model.transitions]
    distinct = len(causes) == len(set(causes) - {None}) > 1
    later = all(span.origin < record.central for record in model.transitions)
    require(causes == [None] or (distinct and later), "its causes are unsound")
    regressions = [
        _regression(record, family, factors, holds_common=number == 0)
        for number, record in enumerate(model.transitions)
    ]
    _validate_calendar(model.calendar, factors, regressions, span)
    spec = assemble(family, span, factors, regressions, model.calendar)
    _validate_known_rates(spec, family)
    if model.entry is None:
        return spec
    _validate_entry(model.entry, spec)
    return replace(spec, time_scale=model.entry)


def _factors(records: Sequence[FactorRecord]) -> tuple[Factor, ...]:
    factors = []
    column = 0
    for record in records:
        name, levels = record.name, record.levels
        if levels is None:
            sound = len(record.expressions) == 1 and not record.grouping
            require(sound, f"{name!r} is neither a number nor a category")
        else:
            require(
                record.width == 1 and len(set(levels)) == len(levels), f"{name!r} repeats a level"
            )
        converted(record.learnt, dict[str, LearntRecord], f"what {name!r} has learnt")
        learnt = json.dumps(record.learnt)
        factors.append(
            Factor(name, record.expressions, column, record.width, levels, record.grouping, learnt)
        )
        column += record.width
    require(column <= 4 * MOST_COLUMNS, "it has too many covariates")
    return tuple(factors)


def _regression(
    record: TransitionRecord, family: Family, factors: Sequence[Factor], *, holds_common: bool
) -> Regression:
    parameters = [
        parameter
        for parameter in family.hazard.declare()
        if parameter.covariates and (holds_common or not parameter.common)
    ]
    if SLOPE.name not in (x.name for x in record.predictors):  # it is held at 0
        parameters = [parameter for parameter in parameters if parameter.name != SLOPE.name]
    makeham = MAKEHAM if record.makeham else None
    if makeham and LOG_MAKEHAM.linked_name in (x.name for x in record.predictors):
        makeham = LOG_MAKEHAM
        parameters.append(makeham)
    if CORRELATION.linked_name in (x.name for x in record.predictors):
        parameters.append(CORRELATION)
    if record.predictors and (curves := record.predictors[-1].curves):
        parameters += Shape(curves.knots).declare()
    names = [parameter.linked_name for parameter in parameters]
    require(names == [x.name for x in record.predictors], "its formulas do not suit its law")
    predictors = tuple(map(partial(_predictor, factors), parameters, record.predictors))
    return Regression(Transition(cause=record.cause), record.central, predictors, makeham)


def _predictor(
    factors: Sequence[Factor], parameter: Parameter, record: PredictorRecord
) -> Predictor:
    name, columns = record.name, record.columns
    _validate_columns(columns, factors)
    require(not columns[0].parts, f"{name} has no intercept")
    fixed = Fixed(name, parameter, columns)
    if record.curves:
        bases = record.curves.bases
        require(len(bases) == len(by_term(columns)), "its shape lacks a curve's basis")
        for basis in bases:
            validate_basis(basis, parameter)
        fixed = Curves(name, parameter, columns, bases)
    special_terms = tuple(_effect(entry, parameter, factors) for entry in record.effects)
    suited = all(effect.of_shape == bool(record.curves) for effect in special_terms)
    require(suited, f"an effect does not suit {name}")
    return Predictor(record.formula, fixed, special_terms)


def _effect(entry: dict[str, Any], parameter: Parameter, factors: Sequence[Factor]) -> SpecialTerm:
    """Make an effect of any kind from its fields, among which a factor is given by its number."""
    where = f"an effect on {parameter.linked_name}"
    kind = special_term_kinds().get(str(entry.get("kind")))
    if kind is None:
        raise DamageError(f"the kind of {where} is not as the format lays down")
    types = _saved_fields(kind)
    factor_number = Annotated[int, Meta(ge=0, lt=len(factors))]
    saved = [(name, factor_number if x is Factor else x) for name, x in types.items()]
    record = msgspec.defstruct(kind.__name__, [("kind", str), *saved], bases=(Record,))
    values = msgspec.structs.asdict(converted(entry, record, where))
    for name, annotation in types.items():
        if annotation is Factor:
            values[name] = factors[values[name]]
        elif annotation == tuple[Column, ...]:
            _validate_columns(values[name], factors)
    effect = kind(parameter=parameter, **{name: values[name] for name in types})
    effect.validate()
    return effect


def _validate_columns(columns: Iterable[Column], factors: Sequence[Factor]) -> None:
    owner = {x.encoded_column + j: x for x in factors if not x.grouping for j in range(x.width)}
    for column in columns:
        for encoded_column, level in column.parts:
            levels = owner[encoded_column].levels if encoded_column in owner else ()
            sound = level is None if levels is None else level in range(len(levels))
            require(sound, f"{column.name!r} is not in its factor")


def _validate_calendar(
    calendar: Calendar | None,
    factors: Sequence[Factor],
    regressions: Sequence[Regression],
    span: Span,
) -> None:
    effects = (
        effect
        for x in regressions
        for predictor in x.predictors
        for effect in predictor.special_terms
    )
    walks = of_kind(RandomWalkTerm, effects)
    years = {(walk.axis, walk.first, walk.last) for walk in walks}
    columns = {x.period.encoded_column for x in walks} | {calendar and calendar.encoded_column}
    alike = len(years) == len({walk.axis for walk in walks})
    require(alike and len(columns) == 1, "its walks differ in their years")
    if calendar is not None:
        periods = [x.encoded_column for x in factors if x.columns == (PERIOD,) and not x.levels]
        require(
            calendar.encoded_column in periods and np.isfinite(calendar.rate),
            "its trend is not in period",
        )
        sound = span.origin <= calendar.pivot <= span.oldest + 1
        require(
            sound and 0 <= (calendar.default_year or 0) <= _LAST_YEAR, "its calendar is unsound"
        )


def _validate_known_rates(spec: Spec, family: Family) -> None:
    factors = [replace(factor, encoded_column=0) for factor in spec.factors]
    if isinstance(family.baseline, Standard) and family.baseline.rates.keys:
        keyed = factors[-1:] == [schedule_factor(family.baseline.rates)]
        require(keyed, "its rates do not suit its model")
    for known in family.known_rates:
        placed = set(rate_columns(known, family.since_entry)) <= set(spec.columns)
        keyed = not known.populations.keys or population_factor(known) in factors
        require(
            placed and keyed and (spec.calendar or not known.years),
            "its background does not suit it",
        )


def _validate_entry(entry: SinceEntry, spec: Spec) -> None:
    for name, cuts, values in entry.restated:
        stepped = len(values) == len(cuts) + 1 and bool(np.all(np.diff(cuts) > 0))
        stepped = stepped and all(isinstance(value, str | int | float) for value in values)
        curved = name == ENTRY or (values and all(isinstance(x, float) for x in values))
        require(name in spec.columns and (stepped if cuts else curved), f"{name!r} is not by entry")
    sound = 0 <= entry.youngest < entry.oldest <= OLDEST_AGE + 1
    require(sound and not spec.origin, "its entry ages are unsound")


def require_learnt(factor: Factor, columns: Any) -> None:
    """Refuse a factor that would take knots or moments from the rows that it is asked about."""
    learnt = json.loads(factor.learnt)
    after = copy.deepcopy(learnt)
    for expression in map(Expression, factor.expressions):
        if expression.learns:
            expression.evaluate({name: columns(name) for name in expression.columns}, after)
    require(after == learnt, f"the knots or moments of {factor.name!r} are missing")


# Reference values, which show that a reader has rebuilt the same model


def checked_columns(
    spec: Spec, distribution: CovariateDistribution, most: int | None = None
) -> np.ndarray:
    """Encode a distribution's rows, or ``most`` of them, and refuse what the model lacks."""
    require(
        set(distribution.frame) == set(spec.columns), "its mix has other covariates than its model"
    )
    rows = np.flatnonzero(distribution.shares)
    rows = rows if most is None else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
    table = Table(distribution.frame.iloc[rows])
    for factor in spec.factors:
        require_learnt(factor, table.numbers)
    values = encode(spec.factors, table)
    require(values.shape[1] == sum(f.width for f in spec.factors), "a spline has another width")
    known = all(values[:, f.encoded_column].min() >= 0 for f in spec.factors if f.grouping)
    require(known, "its mix has a group that its model lacks")
    return values


def reference_values(posterior: Posterior) -> list[float]:
    """Return log hazards and log survival in the first draw, which any reader must reproduce."""
    spec = posterior.spec
    inputs = spec.inputs(checked_columns(spec, posterior.distribution, 5))
    mortality = spec.untabulated(NUMPY, select(posterior.coefficients, slice(1)), inputs)
    span = spec.span
    x = span.youngest + (span.oldest - span.youngest) * np.array([[0.137], [0.71]]) - spec.origin
    with np.errstate(all="ignore"):
        both = mortality.log_hazard(x), mortality.log_survival(x)
    return np.concatenate(
        [np.broadcast_to(log_values, (2, 5)).ravel() for log_values in both]
    ).tolist()
