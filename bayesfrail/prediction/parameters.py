"""A law's parameters for each group, as a quantity like any other."""

import numpy as np

from bayesfrail.errors import DataError, Diagnostic, caution
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.baselines.siler import Siler
from bayesfrail.hazards.components import MAKEHAM
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.frailties.gamma import Gamma
from bayesfrail.hazards.hazard import Hazard, Transition, transition_coords
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.terms import TREND, LinearTerm, Shape
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import Array, Parameters
from bayesfrail.prediction.conditions import Options, Quantity
from bayesfrail.prediction.population import Population
from bayesfrail.results.estimate import PARAMETER

PLATEAU = "plateau"
_ALLOWED = ("at", "by", "over", "ci_prob", "ci_kind")


def _has_plateau(hazard: Hazard) -> bool:
    """Say whether the population's hazard tends to c + b/v.

    It does where a gamma frailty multiplies one hazard that ends as an exponential.
    """
    return (
        isinstance(hazard.frailty, Gamma)
        and type(hazard.baseline) in (Gompertz, Siler)
        and not hazard.parts
        and all(isinstance(term, LinearTerm) for term in hazard.all_terms)
    )


def _plateau(p: Parameters) -> Array:
    rise = np.maximum(p.get(SLOPE.name, 0.0) + p.get(TREND.name, 0.0), 0)
    return p.get(MAKEHAM.name, 0.0) + rise / p[VARIANCE.name]


def _listed(spec: Spec) -> list[Parameter]:
    """Return the parameters that are single numbers, with those that take formulas first."""
    scalars = {x.name: x for x in spec.declared if x.elements is None and not x.numbering}
    first = (LEVEL, SLOPE, VARIANCE, MAKEHAM, CORRELATION)
    order = dict.fromkeys([*(parameter.name for parameter in first), *scalars])
    return [scalars[name] for name in order if name in scalars]


def _notes(spec: Spec, parameters: list[Parameter]) -> list[str]:
    hazard = spec.hazard
    legends = [f"{x.name} is {x.covariates.legend}" for x in parameters if x.covariates]
    if _has_plateau(hazard):
        rise = "(b + trend)" if hazard.terms(LinearTerm) else "b"
        legends.append(f"{PLATEAU} is the limit of the population's hazard, c + {rise}/v")
    text = "; ".join(legends)
    notes: list[str] = [
        Diagnostic("assumption", f"Here {text}.", caption="At the origin", defining=True),
        "Each is a mean over the covariates that are not fixed.",
    ]
    if hazard.terms(LinearTerm):
        notes.append("The slope is that within a period. Along a life the trend adds to it.")
    if any(term.phrase or isinstance(term, Shape) for term in spec.period_table.hazard.all_terms):
        text = "They are those of the law alone, and leave out the model's other terms over age."
        notes.append(caution("parameters_of_the_law", text))
    return notes


def parameters_of(spec: Spec) -> Quantity:
    """Return the quantity that holds a model's parameters, by transition and name."""
    parameters = _listed(spec)
    names = [parameter.name for parameter in parameters] + [PLATEAU] * _has_plateau(spec.hazard)
    transitions = spec.hazard.transitions
    dimension = transition_coords(transitions)

    def of_transition(people: Population, transition: Transition) -> np.ndarray:
        p = transition.view(people.risk.mortality.p)
        values = (_plateau(p) if name == PLATEAU else p.get(name, 0.0) for name in names)
        return np.column_stack([people.average(x + 0 * people.weights) for x in values])

    def compute(people: Population) -> np.ndarray:
        if any(term.runs and term.estimated_years for term in people.risk.mortality.hazard.steps):
            raise DataError(
                "Under a walk the parameters change from year to year. Name the years, as in "
                'at={"period": 2010.5}.'
            )
        values = np.stack([of_transition(people, x) for x in transitions], axis=1)
        return values if dimension else values[:, 0]

    refused = set(Options.__annotations__) - set(_ALLOWED)
    return Quantity(
        "parameters",
        "",
        compute,
        dimension | {PARAMETER: names},
        tolerance=1e-7,
        refuses=dict.fromkeys(sorted(refused), "they are the same at every age and frailty"),
        notes=tuple(_notes(spec, parameters)),
    )
