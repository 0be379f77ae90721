"""The model that a user asked for, and how its formulas are learnt from the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesfrail.data.base import Data
from bayesfrail.data.causes import MOST_CAUSES
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.formulas.columns import Encoder
from bayesfrail.formulas.parser import Formula
from bayesfrail.formulas.period import table_columns
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE, Baseline
from bayesfrail.hazards.baselines.standard import Standard, StandardRatio
from bayesfrail.hazards.components import LOG_MAKEHAM, MAKEHAM
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.hazard import DEATH, Transition
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.terms import SHAPE, Shape
from bayesfrail.model.assemble import Family, Regression, assemble
from bayesfrail.model.calendar import learn_calendar
from bayesfrail.model.effects.base import SpecialTerm, keywords, parse_formula, special_term_kinds
from bayesfrail.model.effects.curves import (
    MOST_CURVES,
    ONLY_IN_SHAPE,
    Curves,
    by_term,
)
from bayesfrail.model.effects.fixed import Fixed
from bayesfrail.model.pairs import CORRELATION, check_pairs, with_values_for_singles
from bayesfrail.model.smoothing import (
    Held,
    choose_knots,
    curve_basis,
    within_wide_cells,
)
from bayesfrail.model.spec import Spec
from bayesfrail.model.submodel import Predictor


def learn_shape(
    shape: Shape,
    baseline: Baseline,
    span: Span,
    text: str,
    formula: Formula,
    others: Sequence[Predictor],
    encoder: Encoder,
    cells: np.ndarray | None,
) -> Predictor:
    """Return the predictor of the shape, given the ``others`` of its transition.

    Each curve leaves out the constant and the line that the level and the slope already give it,
    and any bend that ``cells`` with these edges cannot show.
    """
    (parameter,) = shape.declare()
    knots = shape.knots
    terms = {predictor.parameter.name: _terms(predictor) for predictor in others}

    def held(wanted: set) -> Held:
        return Held(wanted <= terms[LEVEL.name], wanted <= terms.get(SLOPE.name, set()))

    columns = encoder.columns(formula.terms, MOST_CURVES)
    spike = not isinstance(baseline, Standard | StandardRatio)  # which has infancy's already
    rises = SLOPE.name in terms or (not baseline.has_slope and bool(baseline.extras))
    bases = [curve_basis(knots, span, Held(constant=True, line=rises), spike=spike, cells=cells)]
    for positions in by_term(columns)[1:]:
        wanted = {frozenset(columns[j].parts) for j in positions}
        bases.append(curve_basis(knots, span, held(wanted), spike=False, cells=cells))

    kinds = {word: special_term_kinds().get(kind.in_shape) for word, kind in keywords().items()}
    special_terms = _special_terms(parameter, text, formula, encoder, kinds)
    curves = Curves(parameter.name, parameter, columns, tuple(bases))
    return Predictor(text, curves, tuple(x.with_basis(knots, span, held) for x in special_terms))


def _terms(predictor: Predictor) -> set:
    """Return the parts of each plain column, and what each special term stands for."""
    terms: set = {frozenset(column.parts) for column in predictor.fixed.columns}
    return terms | {effect.stands_for for effect in predictor.special_terms}


OTHER_CAUSES = "*"  # the key of the formula for the causes that a dict does not name
_INTERCEPT = Formula(((),), ())


@dataclass(frozen=True)
class _Formulas:
    """The text of one transition's formulas, by each parameter's name."""

    family: Family
    texts: Mapping[str, Any]

    @property
    def makeham(self) -> Parameter | None:
        """The parameter of its Makeham term, if it has one."""
        text = self.texts.get(MAKEHAM.name, False)
        if not isinstance(text, bool | str):
            raise DataError(
                f'makeham= is True, False or a formula such as "sex", not {text!r}; the model '
                "estimates it."
            )
        return LOG_MAKEHAM if isinstance(text, str) else MAKEHAM if text else None

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The parameters that take formulas, but for the shape."""
        declared = [*self.family.hazard.declare(), *filter(None, [self.makeham])]
        declared += [CORRELATION] * (CORRELATION.name in self.texts)
        return [x for x in declared if x.covariates and not (x.name == SLOPE.name and self._flat)]

    @property
    def _flat(self) -> bool:
        """Whether the slope is held at 0."""
        return str(self.texts.get(SLOPE.name)).strip() == "0" and self.family.baseline.has_slope

    @cached_property
    def parsed(self) -> dict[str, Formula]:
        """The parsed formula of each of the `parameters`, and of any shape."""
        absent = {SHAPE} if self.texts.get(SHAPE) is None else set()
        absent |= {SLOPE.name} if self._flat else set()
        absent |= set() if self.makeham == LOG_MAKEHAM else {MAKEHAM.name}
        given = {k: parse_formula(text, k) for k, text in self.texts.items() if k not in absent}
        formulas = {x.name: given.pop(x.name, _INTERCEPT) for x in self.parameters}
        if SHAPE in given:
            formulas[SHAPE] = given.pop(SHAPE)
        for name, formula in given.items():
            if formula.columns:
                lacking = f"{type(self.family.baseline).__name__} has no {name}"
                if name == VARIANCE.name:
                    lacking = "with frailty=None there is no variance"
                raise DataError(
                    f"{name}={self.texts[name]!r} cannot be used: {lacking}. Leave it out."
                )
        return formulas

    def predictors(
        self, encoder: Encoder, data: Data, span: Span, runs: bool, *, holds_common: bool
    ) -> tuple[Predictor, ...]:
        """Learn the transition's predictors."""
        predictors = tuple(
            _predictor(x, self.texts.get(x.name, "1"), self.parsed[x.name], encoder)
            for x in self.parameters
            if holds_common or not x.common
        )
        if SHAPE not in self.parsed:
            return predictors
        edges = data.age_edges()
        allowed = None if edges is None else within_wide_cells(edges, trend=runs)
        shape = Shape(choose_knots(span, data.death_count(), edges if allowed is None else allowed))
        cells = None if allowed is None else edges
        text, formula, baseline = self.texts[SHAPE], self.parsed[SHAPE], self.family.baseline
        curves = learn_shape(shape, baseline, span, text, formula, predictors, encoder, cells)
        return *predictors, curves


@dataclass(frozen=True)
class Request:
    """A family of models, and the text of its formulas by each parameter's name.

    A parameter of the law that has no text is the same for everyone. A shape or a Makeham term
    without a text is absent, and a Makeham term whose text is True is one number. A text may be a
    dict by cause of death.

    Attributes
    ----------
    by_cause
        Whether each cause of death gets a submodel, where the data have causes.
    neighbours
        The map of each column of areas, as the user gave it.
    """

    family: Family
    texts: Mapping[str, Any]
    origin: float
    by_cause: bool = False
    neighbours: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def _dicts(self) -> dict[str, Mapping[Any, Any]]:
        """The texts that are given by cause."""
        dicts = {name: text for name, text in self.texts.items() if isinstance(text, Mapping)}
        for name in {VARIANCE.name, CORRELATION.name} & set(dicts):
            raise DataError(
                f"{name}= takes one formula, since one frailty multiplies the hazards of all "
                "causes. Give it as text."
            )
        return dicts

    @cached_property
    def _by_key(self) -> dict[Any, _Formulas]:
        """The formulas of each cause that a dict names, and under `OTHER_CAUSES` of the rest."""
        by_key = {}
        for key in (*(key for texts in self._dicts.values() for key in texts), OTHER_CAUSES):
            texts = {name: text for name, text in self.texts.items() if name not in self._dicts}
            for name, by_cause in self._dicts.items():
                if key in by_cause or OTHER_CAUSES in by_cause:
                    texts[name] = by_cause.get(key, by_cause.get(OTHER_CAUSES))
            by_key[key] = _Formulas(self.family, texts)
        return by_key

    @property
    def _all_formulas(self) -> list[Formula]:
        return [formula for own in self._by_key.values() for formula in own.parsed.values()]

    def _check_causes(self, causes: list[Any]) -> None:
        """Refuse a dict that names a cause which the data do not have."""
        for name, by_cause in self._dicts.items():
            if not causes:
                raise DataError(
                    f"{name}= is a dict by cause of death, and the data have no causes. Pass "
                    f"cause= to bf.Lifetimes or bf.Counts, or give {name}= one formula."
                )
            for key in by_cause:
                if key != OTHER_CAUSES and key not in causes:
                    raise DataError(
                        f"{name}= names the cause {key!r}, of which nobody in the data died."
                        f"{suggestion(key, causes)} The causes are {listed(causes, MOST_CAUSES)}, "
                        f"and {OTHER_CAUSES!r} stands for all that are not named."
                    )

    @property
    def columns(self) -> list[str]:
        """The columns that the formulas name, and those that select known rates."""
        named = [name for formula in self._all_formulas for name in formula.columns]
        return list(dict.fromkeys([*named, *self.family.columns]))

    def prepared(self, data: Data) -> Data:
        """Check the data against the formulas, and fill in what people without a partner lack."""
        self.family.check_data(data)
        if CORRELATION.name not in self.texts:
            return data
        check_pairs(data, self.family.frailty)
        by_name = [item for own in self._by_key.values() for item in own.parsed.items()]
        others = {x for name, own in by_name if name != CORRELATION.name for x in own.columns}
        alone = [name for name in self.columns if name not in {*others, *self.family.columns}]
        return with_values_for_singles(data, table_columns(alone, runs=data.dated))

    @property
    def factors(self) -> set[tuple[tuple[str, ...], bool]]:
        """The expressions of each factor, and whether it defines groups."""
        factors = {
            (tuple(expression.text for expression in product), grouping)
            for formula in self._all_formulas
            for product, grouping in formula.factors
        }
        return factors | {(factor.expressions, True) for factor in self.family.schedule_factors}

    @property
    def omega(self) -> float:
        """The age that no row may reach."""
        return self.family.hazard.omega(self.origin)

    def learn(self, data: Data, table: Table, span: Span, runs: bool) -> tuple[Spec, np.ndarray]:
        """Learn the factors from a table of covariates. Return the model and the encoded rows."""
        family = self.family
        if (objection := family.baseline.objection_to_ages(span)) is not None:
            raise DataError(objection)
        years = partial(data.years, self.origin)
        cohorts = None if family.since_entry else partial(data.cohorts, self.origin)
        encoder = Encoder(table, years, self.neighbours, cohorts)
        transitions = self._transitions(data, span)
        self._check_causes([x.cause for x in transitions if x.cause is not None])
        regressions: list[Regression] = []
        for transition, central_age in transitions.items():
            formulas = self._by_key.get(transition.cause, self._by_key[OTHER_CAUSES])
            own = formulas.predictors(encoder, data, span, runs, holds_common=not regressions)
            regressions.append(Regression(transition, central_age, own, formulas.makeham))
        if encoder.unused_maps:
            name = encoder.unused_maps[0]
            raise DataError(
                f"neighbours= has a map of {name!r}, which no formula uses. Add spatial({name}) to "
                "level=, or leave it out."
            )
        family.add_factors(encoder, table)
        predictors = (x for regression in regressions for x in regression.predictors)
        calendar = learn_calendar(encoder.factors, predictors, span) if runs else None
        return assemble(family, span, encoder.factors, regressions, calendar), encoder.values()

    def _transitions(self, data: Data, span: Span) -> dict[Transition, float]:
        """Return each transition, with its mean age at death."""
        totals = data.cause_totals() if self.by_cause else {}
        if not totals:
            return {DEATH: span.central}
        if len(totals) == 1:
            raise DataError(
                f"Every death has the cause {listed(list(totals))}, so there is nothing to split. "
                "Add the other deaths, which every cause competes with; or leave out cause=."
            )
        soonest = span.origin + 1e-3 * (span.central - span.origin)
        return {
            Transition(cause=label): max(total.ages / total.deaths, soonest)
            for label, total in totals.items()
        }


def _predictor(parameter: Parameter, text: str, formula: Formula, encoder: Encoder) -> Predictor:
    fixed = Fixed(parameter.linked_name, parameter, encoder.columns(formula.terms))
    return Predictor(text, fixed, _special_terms(parameter, text, formula, encoder, keywords()))


def _special_terms(
    parameter: Parameter,
    text: str,
    formula: Formula,
    encoder: Encoder,
    kinds: Mapping[str, type[SpecialTerm] | None],
) -> tuple[SpecialTerm, ...]:
    """Learn a formula's special terms, given the kind that each keyword asks for there."""
    by_name: dict[str, SpecialTerm] = {}
    for term in formula.specials:
        if (kind := kinds[term.keyword]) is None:
            raise DataError(ONLY_IN_SHAPE)
        for effect in kind.learn_all(parameter, term, encoder, formula):
            if effect.name in by_name and (objection := effect.objection_to_repeat()):
                raise DataError(f"The formula {text!r} {objection}")
            by_name[effect.name] = effect
    return tuple(by_name.values())
