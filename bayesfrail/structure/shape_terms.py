"""Turn the shape's formula into curves, each free of what the level and the slope hold."""

from collections.abc import Sequence
from dataclasses import replace

from bayesfrail.errors import DataError
from bayesfrail.formulas.columns import Learner
from bayesfrail.formulas.parser import Formula
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE, Baseline
from bayesfrail.hazards.baselines.standard import Standard, StandardRatio
from bayesfrail.hazards.parameter import Span
from bayesfrail.hazards.shape import Shape
from bayesfrail.structure.effects.base import Added
from bayesfrail.structure.effects.curves import MOST_CURVES, Curves, by_term
from bayesfrail.structure.effects.grouped import Grouped
from bayesfrail.structure.effects.grouped_curves import GroupedCurves
from bayesfrail.structure.predictor import Predictor
from bayesfrail.structure.smoothing import Held, curve_basis, group_basis


def learn_shape(
    shape: Shape,
    baseline: Baseline,
    span: Span,
    text: str,
    formula: Formula,
    others: Sequence[Predictor],
    learner: Learner,
) -> Predictor:
    """Return the predictor of a baseline's shape, beside the ``others`` of its transition."""
    (parameter,) = shape.declare()
    knots = shape.knots
    terms = {predictor.parameter.name: _terms(predictor) for predictor in others}

    def held(wanted: set) -> Held:
        return Held(wanted <= terms[LEVEL.name], wanted <= terms.get(SLOPE.name, set()))

    columns = learner.columns(formula.terms, MOST_CURVES)
    spike = not isinstance(baseline, Standard | StandardRatio)  # which has infancy's already
    rises = SLOPE.name in terms or (not baseline.has_slope and bool(baseline.extras))
    bases = [curve_basis(knots, span, Held(constant=True, line=rises), spike=spike)]
    for positions in by_term(columns)[1:]:
        wanted = {frozenset(columns[j].parts) for j in positions}
        bases.append(curve_basis(knots, span, held(wanted), spike=False))

    added: dict[str, Added] = {}
    for term in formula.specials:
        effect = GroupedCurves.learn(parameter, term, learner)
        if effect.name in added:
            raise DataError(f"The formula {text!r} {effect.objection_to_repeat()}")
        added[effect.name] = replace(effect, basis=group_basis(knots, span, held({effect.factor})))
    curves = Curves(parameter.name, parameter, columns, tuple(bases))
    return Predictor(text, curves, tuple(added.values()))


def _terms(predictor: Predictor) -> set:
    """Give the parts of each plain column, and the factor of each group's own intercept."""
    found: set = {frozenset(column.parts) for column in predictor.fixed.columns}
    for effect in predictor.added:
        if isinstance(effect, Grouped) and not effect.columns[0].parts:
            found.add(effect.factor)
    return found
