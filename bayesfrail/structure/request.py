"""The model that was asked for, before the data have said what its covariates are."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayesfrail.data.base import Data
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError
from bayesfrail.formulas.columns import Learner
from bayesfrail.formulas.parser import Formula, parse
from bayesfrail.hazards.baselines.standard import Standard
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.hazards.shape import SHAPE, Shape
from bayesfrail.structure.background import add_factors, background_columns, population_factor
from bayesfrail.structure.calendar import in_calendar_time, learn_calendar
from bayesfrail.structure.causes import by_causes
from bayesfrail.structure.effects.base import Added, keywords
from bayesfrail.structure.effects.fixed import Fixed
from bayesfrail.structure.predictor import Predictor
from bayesfrail.structure.schedules import schedule_factor, schedule_numbers
from bayesfrail.structure.shape_terms import learn_shape
from bayesfrail.structure.smoothing import choose_knots, within_wide_cells
from bayesfrail.structure.spec import Spec


@dataclass(frozen=True)
class Request:
    """A hazard and the text of its parameters' formulas, by each parameter's name.

    A parameter that takes a formula and has no text is the same for everyone. The hazard has no
    shape yet, since the data say where its knots lie.

    Attributes
    ----------
    by_cause
        Whether each cause of death gets a curve, where the data have causes.
    """

    hazard: Hazard
    texts: Mapping[str, str]
    origin: float
    overdispersion: bool = False
    shape: str | None = None
    since_entry: bool = False
    by_cause: bool = False

    @cached_property
    def formulas(self) -> dict[Parameter, Formula]:
        """The formula of each parameter that takes one."""
        parsed = {name: parse(text, name, keywords()) for name, text in self.texts.items()}
        found = {
            parameter: parsed.pop(parameter.name, Formula(((),), ()))
            for parameter in self.hazard.declare()
            if parameter.covariates
        }
        for name, formula in parsed.items():
            if formula.columns:
                lacking = f"{type(self.hazard.baseline).__name__} has no {name}"
                if name == VARIANCE.name:
                    lacking = "with frailty=None there is no variance"
                raise DataError(
                    f"{name}={self.texts[name]!r} cannot be used: {lacking}. Leave it out."
                )
        return found

    @cached_property
    def _all_formulas(self) -> list[Formula]:
        shape = [] if self.shape is None else [parse(self.shape, SHAPE, keywords())]
        return [*self.formulas.values(), *shape]

    @property
    def rates(self) -> Schedules | None:
        """The standard's rates, if columns of the data select among them."""
        baseline = self.hazard.baseline
        return baseline.rates if isinstance(baseline, Standard) and baseline.rates.keys else None

    @property
    def columns(self) -> list[str]:
        """The columns that the formulas name, and those that select known rates."""
        named = [name for formula in self._all_formulas for name in formula.columns]
        if known := self.hazard.known_rates:
            named += background_columns(known, self.since_entry)
        return list(dict.fromkeys([*named, *(self.rates.keys if self.rates else ())]))

    @property
    def factors(self) -> set[tuple[tuple[str, ...], bool]]:
        """The expressions of each factor, and whether it defines groups."""
        found = {
            (tuple(piece.text for piece in pieces), grouping)
            for formula in self._all_formulas
            for pieces, grouping in formula.factors
        }
        if self.rates:
            found.add((schedule_factor(self.rates).expressions, True))
        if (known := self.hazard.known_rates) and known.populations.keys:
            found.add((population_factor(known).expressions, True))
        return found

    @property
    def omega(self) -> float:
        """The age that no row may reach."""
        return self.hazard.omega(self.origin)

    def learn(self, data: Data, table: Table, span: Span, runs: bool) -> tuple[Spec, np.ndarray]:
        """Learn the factors from a table of covariates, and give the model with its slots."""
        if (objection := self.hazard.baseline.objection_to_ages(span)) is not None:
            raise DataError(objection)
        learner = Learner(table, partial(data.years, self.origin))
        predictors = tuple(self._predictor(parameter, learner) for parameter in self.formulas)
        hazard = self.hazard
        if self.shape is not None:
            edges = data.age_edges()
            edges = within_wide_cells(edges) if runs and edges is not None else edges
            hazard = replace(hazard, shape=Shape(choose_knots(span, data.death_count(), edges)))
            formula = self._all_formulas[-1]
            predictors += (learn_shape(hazard, span, self.shape, formula, predictors, learner),)
        if known := hazard.known_rates:
            add_factors(learner, table, known, self.since_entry)
        if self.rates:
            learner.add_last(schedule_factor(self.rates), schedule_numbers(self.rates, table))
        calendar = None
        if runs:
            calendar = learn_calendar(learner.factors, predictors)
            hazard, calendar = in_calendar_time(hazard, calendar, predictors, span)
        spec = Spec(hazard, span, learner.factors, predictors, self.overdispersion, calendar)
        return by_causes(spec, data.cause_totals() if self.by_cause else {}), learner.values()

    def _predictor(self, parameter: Parameter, learner: Learner) -> Predictor:
        formula = self.formulas[parameter]
        text = self.texts.get(parameter.name, "1")
        fixed = Fixed(parameter.linked_name, parameter, learner.columns(formula.terms))
        added: dict[str, Added] = {}
        for term in formula.specials:
            for effect in keywords()[term.keyword].learn_all(parameter, term, learner, formula):
                if effect.name in added and (objection := effect.objection_to_repeat()):
                    raise DataError(f"The formula {text!r} {objection}")
                added[effect.name] = effect
        return Predictor(text, fixed, tuple(added.values()))
