"""A model's description as JSON values, and back."""

import copy
import json
from typing import Any

import numpy as np

from bayesfrail.formulas.columns import MOST_COLUMNS, Column, Group, Predictor
from bayesfrail.formulas.expressions import Expression
from bayesfrail.formulas.factors import Factor
from bayesfrail.hazards.baselines.base import Baseline, Span
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.saving.components import describe_component, read_component
from bayesfrail.saving.schema import Many, Maybe, check, require
from bayesfrail.structure.spec import PERIOD, Calendar, Spec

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
    owner = {f.slot + j: i for i, f in enumerate(spec.factors) for j in range(f.width)}

    def part(slot: int, level: int | None) -> dict[str, int]:
        element = slot - spec.factors[owner[slot]].slot if level is None else level
        return {"factor": owner[slot], "element": element}

    def columns(own: tuple[Column, ...]) -> list[dict[str, Any]]:
        return [{"name": one.name, "parts": [part(*p) for p in one.parts]} for one in own]

    def group(one: Group) -> dict[str, Any]:
        return {
            "name": one.name,
            "factor": owner[one.factor.slot],
            "columns": columns(one.columns),
            "correlated": one.correlated,
        }

    frailty, calendar = spec.hazard.frailty, spec.calendar
    return {
        "baseline": describe_component(spec.hazard.baseline),
        "frailty": None if frailty is None else describe_component(frailty),
        "ages": {
            "origin": spec.span.origin,
            "youngest": spec.span.youngest,
            "central": spec.span.central,
            "oldest": spec.span.oldest,
        },
        "makeham": spec.makeham,
        "overdispersion": spec.overdispersion,
        "period": calendar and {"factor": owner[calendar.slot], "rate": calendar.rate},
        "factors": [
            {
                "name": one.name,
                "expressions": one.expressions,
                "width": one.width,
                "levels": one.levels,
                "grouping": one.grouping,
                "learnt": json.loads(one.learnt),
            }
            for one in spec.factors
        ],
        "predictors": [
            {
                "name": one.name,
                "formula": one.formula,
                "columns": columns(one.columns),
                "groups": [group(own) for own in one.groups],
            }
            for one in spec.predictors
        ],
    }


def read_model(model: dict[str, Any], baseline: Any) -> Spec:
    """Give the `Spec` of a ``model`` that has the schema's shape, if its parts fit together."""
    frailty = model["frailty"] and read_component(model["frailty"], Frailty)
    hazard = Hazard(read_component(model["baseline"], Baseline, baseline), frailty)
    span = Span(**{name: float(age) for name, age in model["ages"].items()})
    rising = np.diff([0, span.origin, span.youngest, span.central, span.oldest])
    require(np.all(rising > -1e-6), "its ages are out of order")
    require(hazard.baseline.objection_to_ages(span) is None, "its ages do not suit its baseline")

    factors: list[Factor] = []
    for entry in model["factors"]:
        factors.append(_factor(entry, factors[-1].slot + factors[-1].width if factors else 0))
    require(sum(one.width for one in factors) <= 4 * MOST_COLUMNS, "it has too many covariates")
    predictors = tuple(_predictor(entry, factors) for entry in model["predictors"])
    needed = ["level"] + ["slope"] * hazard.baseline.has_slope + ["log_variance"] * bool(frailty)
    require([one.name for one in predictors] == needed, "its formulas do not suit its law")

    calendar = None
    if model["period"] is not None:
        factor = _numbered(factors, model["period"]["factor"])
        require(factor.columns == (PERIOD,) and not factor.levels, "its trend is not in period")
        calendar = Calendar(factor.slot, float(model["period"]["rate"]))
    options = model["makeham"], model["overdispersion"], calendar
    return Spec(hazard, span, tuple(factors), predictors, *options)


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


def _numbered(factors: list[Factor], number: int) -> Factor:
    require(number < len(factors), f"it has no factor {number}")
    return factors[number]


def _column(entry: dict[str, Any], factors: list[Factor]) -> Column:
    parts: list[tuple[int, int | None]] = []
    for part in entry["parts"]:
        factor, element = _numbered(factors, part["factor"]), part["element"]
        size = factor.width if factor.levels is None else len(factor.levels)
        require(element < size and not factor.grouping, f"{entry['name']!r} is not in its factor")
        parts.append((factor.slot, element) if factor.levels else (factor.slot + element, None))
    return Column(entry["name"], tuple(parts))


def _predictor(entry: dict[str, Any], factors: list[Factor]) -> Predictor:
    columns, groups = tuple(_column(one, factors) for one in entry["columns"]), []
    require(not columns[0].parts, f"{entry['name']} has no intercept")
    for group in entry["groups"]:
        factor = _numbered(factors, group["factor"])
        require(factor.grouping, f"{factor.name!r} does not define groups")
        inside = tuple(_column(one, factors) for one in group["columns"])
        groups.append(Group(group["name"], factor, inside, group["correlated"]))
    return Predictor(entry["name"], entry["formula"], columns, tuple(groups))
