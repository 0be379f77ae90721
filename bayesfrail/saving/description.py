"""A model's description as JSON values, and back."""

import copy
import json
from dataclasses import replace
from typing import Any

import numpy as np

from bayesfrail.formulas.columns import MOST_COLUMNS
from bayesfrail.formulas.expressions import Expression
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.period import PERIOD, Calendar
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.baselines.standard import Standard
from bayesfrail.hazards.compose import compose
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.makeham import Makeham
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.saving.components import NotFoundError, describe_component, read_component
from bayesfrail.saving.deaths import describe_deaths, read_background, with_deaths
from bayesfrail.structure.calendar import in_calendar_time
from bayesfrail.structure.column_json import columns_from_json, columns_to_json, numbered
from bayesfrail.structure.effects.base import added_kinds
from bayesfrail.structure.effects.curves import Curves, by_term
from bayesfrail.structure.effects.fixed import Fixed
from bayesfrail.structure.effects.grouped_curves import GroupedCurves
from bayesfrail.structure.json_shapes import Many, Maybe, check, require
from bayesfrail.structure.predictor import Predictor
from bayesfrail.structure.schedules import schedule_factor
from bayesfrail.structure.smoothing import basis_from_json
from bayesfrail.structure.spec import Spec

_MOST_KNOTS = 500
_LEARNT = {
    "center": Maybe(float),
    "scale": Maybe(float),
    "ddof": float,
    "lower_bound": float,
    "upper_bound": float,
    "knots": Many(float, 2, _MOST_KNOTS),
    "constraints": Many(Many(float, 1, _MOST_KNOTS), 1, 1),
    "cyclic": bool,
}


def describe_model(spec: Spec) -> dict[str, Any]:
    """Give the description's ``model``."""
    factors = spec.factors
    frailty = spec.hazard.frailty
    calendar = spec.calendar
    return {
        "baseline": describe_component(spec.hazard.baseline, Baseline),
        "frailty": None if frailty is None else describe_component(frailty, Frailty),
        "ages": {
            "origin": spec.span.origin,
            "youngest": spec.span.youngest,
            "central": spec.span.central,
            "oldest": spec.span.oldest,
        },
        "shape": _describe_shape(spec),
        **describe_deaths(spec),
        "makeham": Makeham() in spec.hazard.backgrounds,
        "overdispersion": spec.overdispersion,
        "period": calendar
        and {"factor": [f.slot for f in factors].index(calendar.slot), "rate": calendar.rate},
        "factors": [
            {
                "name": factor.name,
                "expressions": factor.expressions,
                "width": factor.width,
                "levels": factor.levels,
                "grouping": factor.grouping,
                "learnt": json.loads(factor.learnt),
            }
            for factor in spec.factors
        ],
        "predictors": [
            {
                "name": predictor.fixed.name,
                "formula": predictor.formula,
                "columns": columns_to_json(predictor.fixed.columns, factors),
                "effects": [
                    {"kind": effect.kind, "name": effect.name, **effect.to_json(factors)}
                    for effect in predictor.added
                ],
            }
            for predictor in spec.predictors
        ],
    }


def _describe_shape(spec: Spec) -> dict[str, Any] | None:
    curves = spec.fixed[-1] if spec.fixed else None
    if spec.hazard.shape is None or not isinstance(curves, Curves):
        return None
    return {"knots": spec.hazard.shape.knots, "bases": curves.bases}


def read_model(model: dict[str, Any], baseline: Any, frailty: Any) -> Spec:
    """Give the `Spec` of a ``model`` that has the schema's shape, if its parts fit together."""
    if model["frailty"] is None and frailty is not None:
        raise NotFoundError("This fit has no frailty. Leave out frailty=.")
    hazard = compose(
        read_component(model["baseline"], Baseline, baseline),
        model["frailty"] and read_component(model["frailty"], Frailty, frailty),
        makeham=model["makeham"],
        knots=model["shape"] and model["shape"]["knots"],
        background=read_background(model),
    )
    span = Span(**{name: float(age) for name, age in model["ages"].items()})
    rising = np.diff([0, span.origin, span.youngest, span.central, span.oldest])
    require(np.all(rising > -1e-6), "its ages are out of order")
    require(hazard.baseline.objection_to_ages(span) is None, "its ages do not suit its baseline")

    factors: list[Factor] = []
    for entry in model["factors"]:
        factors.append(_factor(entry, factors[-1].slot + factors[-1].width if factors else 0))
    require(
        sum(factor.width for factor in factors) <= 4 * MOST_COLUMNS, "it has too many covariates"
    )
    needed = [parameter for parameter in hazard.declare() if parameter.covariates]
    names = [entry["name"] for entry in model["predictors"]]
    require(
        names == [parameter.linked_name for parameter in needed], "its formulas do not suit its law"
    )
    predictors = tuple(
        _predictor(parameter, entry, factors, model["shape"])
        for parameter, entry in zip(needed, model["predictors"], strict=True)
    )

    calendar = None
    if model["period"] is not None:
        factor = numbered(factors, model["period"]["factor"])
        require(factor.columns == (PERIOD,) and not factor.levels, "its trend is not in period")
        calendar = Calendar(factor.slot, float(model["period"]["rate"]))
        hazard, calendar = in_calendar_time(hazard, calendar, predictors, span)
    spans = {(walk.period.slot, walk.first, walk.last) for p in predictors for walk in p.walks}
    walks = hazard.walks
    due = {(calendar.slot, walks.first, walks.last)} if calendar and walks else set()
    require(spans == due, "its walks differ in their years")
    if isinstance(hazard.baseline, Standard) and hazard.baseline.rates.keys:
        keyed = schedule_factor(hazard.baseline.rates)
        require(
            factors and replace(factors[-1], slot=0) == keyed, "its rates do not suit its model"
        )
    spec = Spec(hazard, span, tuple(factors), predictors, model["overdispersion"], calendar)
    return with_deaths(spec, model)


def _factor(entry: dict[str, Any], slot: int) -> Factor:
    name, levels, width = entry["name"], entry["levels"], entry["width"]
    if levels is None:
        sound = 1 <= width <= _MOST_KNOTS and len(entry["expressions"]) == 1
        require(sound and not entry["grouping"], f"{name!r} is neither a number nor a category")
    else:
        require(width == 1 and len(set(levels)) == len(levels), f"{name!r} repeats a level")
    for call, state in entry["learnt"].items():
        check(state, {key: _LEARNT[key] for key in _LEARNT if key in state}, call)
    levels = None if levels is None else tuple(levels)
    learnt = json.dumps(entry["learnt"])
    return Factor(name, tuple(entry["expressions"]), slot, width, levels, entry["grouping"], learnt)


def require_learnt(factor: Factor, columns: Any) -> None:
    """Refuse a factor that would take knots or moments from the rows that it is asked about."""
    learnt = json.loads(factor.learnt)
    after = copy.deepcopy(learnt)
    for expression in map(Expression, factor.expressions):
        if expression.learns:
            expression.evaluate({name: columns(name) for name in expression.columns}, after)
    require(after == learnt, f"the knots or moments of {factor.name!r} are missing")


def _predictor(
    parameter: Parameter, entry: dict[str, Any], factors: list[Factor], shape: Any
) -> Predictor:
    columns = columns_from_json(entry["columns"], factors)
    require(not columns[0].parts, f"{entry['name']} has no intercept")
    added = []
    for effect in entry["effects"]:
        check(effect.get("kind"), set(added_kinds()), f"the kind of an effect on {entry['name']}")
        kind = added_kinds()[effect["kind"]]
        check(effect, {"kind": str, "name": str, **kind.schema}, f"an effect on {entry['name']}")
        added.append(kind.from_json(effect["name"], parameter, effect, factors))
    fixed = Fixed(entry["name"], parameter, columns)
    curved = parameter.elements is not None
    if curved:
        bases = tuple(basis_from_json(rows, parameter) for rows in shape["bases"])
        require(len(bases) == len(by_term(columns)), "its shape lacks a curve's basis")
        fixed = Curves(entry["name"], parameter, columns, bases)
    suited = all(isinstance(effect, GroupedCurves) == curved for effect in added)
    require(suited, f"an effect does not suit {entry['name']}")
    return Predictor(entry["formula"], fixed, tuple(added))
