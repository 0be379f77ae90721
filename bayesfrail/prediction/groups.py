"""The effects of partially pooled groups."""

from typing import Any, Literal

import numpy as np

from bayesfrail.errors import DataError, Diagnostic, listed, suggestion
from bayesfrail.formulas.columns import INTERCEPT
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.hazard import Transition, transition_coords
from bayesfrail.model.effects.curves import GroupedCurves
from bayesfrail.model.effects.grouped import Grouped
from bayesfrail.model.submodel import Submodel
from bayesfrail.plots.drawable import CATEGORICAL
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.results.estimate import Estimate


def group_effects(
    posterior: Posterior,
    name: str,
    of: str | None,
    term: str | None,
    ci_prob: float,
    ci_kind: Literal["eti", "hdi"],
) -> Estimate:
    """Return each group's random effect on one term of one formula, sorted by median."""
    spec = posterior.spec
    grouped = [effect for effect in spec.special_terms if isinstance(effect, Grouped)]
    formulas = {effect.parameter.name: effect for effect in grouped if effect.factor.name == name}
    if not formulas:
        known = list(dict.fromkeys(group.factor.name for group in grouped))
        fix = f"Use one of {listed(known)}, or add" if known else "Add"
        raise DataError(
            f"The model has no group term for {name!r}.{suggestion(name, known)} "
            f"{fix} (1 | {name}) to a formula."
        )
    of = _chosen("of", of, list(formulas), f"formulas that vary by {name}")
    group = formulas[of]
    alike = [x for x in grouped if (x.factor, x.parameter) == (group.factor, group.parameter)]
    terms = list(dict.fromkeys(column.name for effect in alike for column in effect.columns))
    term = _chosen("term", term, terms, f"terms of the {of} that vary by {name}")
    group = max(alike, key=lambda effect: len(effect.columns))
    by_transition: dict[Transition, Any] = {}
    for submodel in spec.submodels:  # a spatial term and a plain one of the same groups add up
        for effect in (x for x in of_kind(Grouped, submodel.special_terms) if x in alike):
            for j in (j for j, column in enumerate(effect.columns) if column.name == term):
                own = _in_the_mean_year(posterior, submodel, effect, j)
                by_transition[submodel.transition] = by_transition.get(submodel.transition, 0) + own
    transitions = {} if group.parameter.common else transition_coords(by_transition)
    values = np.stack(list(by_transition.values()), axis=1)
    order = np.argsort(np.median(values, axis=0).mean(axis=0), kind="stable")
    target = f"the {of}" if term == INTERCEPT else f"the {of}'s coefficient of {term}"
    scope = []  # where the effects hold
    if of == LEVEL.name and SLOPE.name in formulas:
        scope.append(
            "Holds for log a alone: the slope varies too, so the hazard ratio changes with age."
        )
    elif any(
        isinstance(effect, GroupedCurves) and effect.factor == group.factor
        for effect in spec.special_terms
    ):
        scope.append(
            "Holds around the usual ages at death: the shape varies too, so the hazard ratio "
            "changes with age."
        )
    trends = _trend_columns(posterior, group)
    if term == INTERCEPT and trends:
        scope.append("Holds in the data's mean year.")
    others = [t for t in terms if t != term and t not in (group.columns[j].name for j in trends)]
    if term == INTERCEPT and others:
        scope.append(f"Holds where {listed(others)} is 0.")
    individual = spec.hazard.frailty is not None and of != VARIANCE.name
    assert group.parameter.covariates is not None
    effects = posterior.estimate(
        values[..., order] if transitions else values[:, 0, order],
        f"effect of {name} on {target}",
        transitions | {group.dimension: np.array(group.factor.levels)[order]},
        unit=group.parameter.covariates.unit,
        subject="individuals of equal frailty" if individual else "population",
        notes=[
            f"Differences from a typical {name}, partially pooled, and sorted by their medians.",
            *(Diagnostic("assumption", text, caption=text, defining=True) for text in scope),
        ],
        ci_prob=ci_prob,
        ci_kind=ci_kind,
        null=0.0,
    )
    effects.draws[group.dimension].attrs[CATEGORICAL] = 1
    return effects


def _trend_columns(posterior: Posterior, effect: Grouped) -> list[int]:
    """Return the position of the column that is the period alone, if it has one."""
    calendar = posterior.spec.calendar
    alone = calendar and ((calendar.encoded_column, None),)
    return [j for j, column in enumerate(effect.columns) if column.parts == alone]


def _in_the_mean_year(
    posterior: Posterior, submodel: Submodel, effect: Grouped, column: int
) -> np.ndarray:
    """Return the groups' effects on a column. An intercept is moved there from the year 0."""
    effects = submodel.transition.view(posterior.coefficients)[effect.name]
    trends = [] if effect.columns[column].parts else _trend_columns(posterior, effect)
    assert posterior.parametrisation is not None
    r_factor = posterior.parametrisation.r_factors[
        posterior.spec.design_name(submodel, effect.name)
    ]
    return sum((r_factor[0, j] / r_factor[0, 0] * effects[j] for j in trends), effects[column])


def _chosen(argument: str, value: str | None, known: list[str], what: str) -> str:
    if value is not None and value not in known:
        raise DataError(
            f"{argument}={value!r} is not among the {what}.{suggestion(value, known)} "
            f"Use one of {listed(known)}."
        )
    return known[0] if value is None else value
