"""The frozen description of a model, which is all that a fit needs to predict."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import or_
from typing import Any

import numpy as np

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.formulas.columns import Column
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.period import Calendar
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.lexis import AnnualSeries
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.priors import Prior
from bayesfrail.model.derived import Derived, GivenValues
from bayesfrail.model.effects.base import Coefficients, Effect, Inputs, SpecialTerm
from bayesfrail.model.effects.fixed import Fixed
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.model.submodel import Predictor, Submodel
from bayesfrail.model.time_scales import AGE, TimeScale
from bayesfrail.numerics.namespace import Array, Namespace


def _distinct[Item](items: Iterable[Item]) -> tuple[Item, ...]:
    return tuple(dict.fromkeys(items))


@dataclass(frozen=True)
class Spec:
    """A model without its data and priors: a regression for each transition.

    Its `predictors` and effects are the distinct ones of all submodels. Coefficients and
    parameters of all transitions lie in one mapping, under the keys that `Submodel.scope` gives.

    Attributes
    ----------
    span
        The data's ages, on the model's `time_scale`.
    factors
        What the formulas compute from the covariates.
    calendar
        Where the rows have a calendar time that runs with age.
    """

    submodels: tuple[Submodel, ...]
    span: Span
    factors: tuple[Factor, ...] = ()
    calendar: Calendar | None = None
    time_scale: TimeScale = AGE

    @classmethod
    def without_covariates(cls, hazard: Hazard, span: Span) -> "Spec":
        """Return the model of one transition, in which everyone shares each parameter."""
        return cls((Submodel(hazard, span),), span)

    @cached_property
    def hazard(self) -> Hazard:
        """The components of all transitions, under their one frailty."""
        components = tuple(x for submodel in self.submodels for x in submodel.hazard.components)
        return Hazard(components, self.submodels[0].hazard.frailty)

    @property
    def origin(self) -> float:
        """The age at which x is 0."""
        return self.span.origin

    @property
    def columns(self) -> tuple[str, ...]:
        """The covariates that the formulas read."""
        return _distinct(name for factor in self.factors for name in factor.columns)

    # What the submodels hold

    @cached_property
    def declared(self) -> tuple[Parameter, ...]:
        """The parameters that effects give."""
        return _distinct(x for submodel in self.submodels for x in submodel.declared)

    @cached_property
    def predictors(self) -> tuple[Predictor, ...]:
        """The formulas, of which the first is a level's."""
        return _distinct(x for submodel in self.submodels for x in submodel.predictors)

    @cached_property
    def fixed(self) -> tuple[Fixed, ...]:
        """The plain columns of each formula."""
        return _distinct(predictor.fixed for predictor in self.predictors)

    @cached_property
    def shared(self) -> tuple[Effect, ...]:
        """The effects of the parameters that are the same for everyone."""
        return _distinct(x for submodel in self.submodels for x in submodel.shared)

    @cached_property
    def special_terms(self) -> tuple[SpecialTerm, ...]:
        """The effects of the formulas' special terms."""
        return _distinct(
            effect for predictor in self.predictors for effect in predictor.special_terms
        )

    @property
    def effects(self) -> tuple[Effect, ...]:
        """All effects."""
        return (*self.fixed, *self.shared, *self.special_terms)

    @cached_property
    def derived(self) -> tuple[Derived, ...]:
        """The `Derived` parameters of all submodels."""
        return _distinct(x for submodel in self.submodels for x in submodel.derived)

    @property
    def stepped_columns(self) -> set[int]:
        """The encoded columns of numbers in which the hazard is not smooth."""
        return {column for derived in self.derived for column in derived.stepped_columns}

    def predictor(self, parameter: Parameter) -> Predictor | None:
        """Return the first predictor of a parameter, if the model has one."""
        return next((x for x in self.predictors if x.parameter.name == parameter.name), None)

    def default_priors(self) -> dict[str, Prior]:
        """Return the default priors for all deaths together, on the data's time scale."""
        by_submodel = (
            replace(submodel, span=self.span).default_priors() for submodel in self.submodels
        )
        return reduce(or_, by_submodel)

    # The arrays that come from the data

    def _reads_as_first(self, submodel: Submodel) -> bool:
        """Say whether a submodel has the first one's formulas, and so can share its arrays."""

        def own(submodel: Submodel) -> tuple:
            return *(x for x in submodel.predictors if not x.parameter.common), *submodel.derived

        return submodel is self.submodels[0] or own(submodel) == own(self.submodels[0])

    def design_name(self, submodel: Submodel, name: str) -> str:
        """Name a submodel's design matrix among those of all."""
        return name if self._reads_as_first(submodel) else submodel.transition.labelled(name)

    @cached_property
    def designs(self) -> dict[str, tuple[Column, ...]]:
        """The design matrices whose R factors the effects need, by `design_name`."""
        return {
            self.design_name(submodel, name): columns
            for submodel in self.submodels
            for name, columns in submodel.designs.items()
        }

    @property
    def named_predictors(self) -> list[tuple[Callable[[str], str], Predictor]]:
        """The predictors with their own design matrices, each after its `design_name`."""
        first, *later = self.submodels
        return [
            (partial(self.design_name, submodel), predictor)
            for submodel in (first, *(x for x in later if not self._reads_as_first(x)))
            for predictor in submodel.predictors
        ]

    def inputs(self, values: np.ndarray) -> dict[Any, np.ndarray]:
        """Return the arrays by row that the effects need, from these rows of encoded columns."""
        first, *later = self.submodels
        inputs: dict[Any, np.ndarray] = first.inputs(values)
        for submodel in later:
            if not self._reads_as_first(submodel):
                inputs |= submodel.transition.scope(submodel.inputs(values))
        return inputs

    def distinct_curves(self, values: np.ndarray) -> np.ndarray:
        """Number the rows' distinct smooth curves, ignoring differences in level."""
        return distinct_rows(np.hstack([x.curve_keys(values) for x in self.submodels]))[1]

    # From coefficients to each row's hazard

    def read(self, variable: Callable[[str], np.ndarray | None]) -> dict[Any, Array]:
        """Return the coefficients from the variables that a fit shows, with draws on one axis.

        ``variable`` gives one by name, or None. That of all causes has those on its second axis.
        """
        coefficients: dict[Any, Array] = {}
        for number, submodel in enumerate(self.submodels):
            for effect in submodel.effects:
                common = effect.parameter.common
                value = variable(
                    effect.name if common else submodel.transition.labelled(effect.name)
                )
                if value is None:
                    if (stacked := variable(effect.name)) is None:
                        raise KeyError(effect.name)
                    value = np.atleast_3d(stacked)[:, number]
                coefficients |= submodel.scope({effect.name: effect.read(value)})
        return coefficients

    def untabulated(self, xp: Namespace, coefficients: Coefficients, inputs: Inputs) -> Mortality:
        """Return the hazard of some rows from their `inputs`, without tables."""
        p: dict[Any, Array] = {}
        series: dict[Any, AnnualSeries] = {}
        for submodel in self.submodels:
            view = submodel.transition.view
            entries = submodel.entries(xp, view(coefficients), view(inputs), self.origin)
            p |= submodel.scope(entries.p)
            series |= submodel.transition.scope(entries.series)
        return Mortality.of(xp, self.hazard, p, series)

    def mortality(self, xp: Namespace, coefficients: Coefficients, values: np.ndarray) -> Mortality:
        """Return the hazard of these encoded rows, with the tables that make it quick."""
        p: dict[Any, Array] = {}
        series: dict[Any, AnnualSeries] = {}
        curves: list[Baseline] = []
        for submodel in self.submodels:
            own = submodel.mortality(
                xp, submodel.transition.view(coefficients), values, self.origin
            )
            p |= submodel.scope(own.p)
            series |= submodel.transition.scope(own.series)
            curves += own.curves
        return Mortality(xp, self.hazard, p, tuple(curves), series)

    # Related models

    def map_submodels(self, change: Callable[[Submodel], Submodel]) -> "Spec":
        """Return the model with each submodel changed."""
        return replace(self, submodels=tuple(map(change, self.submodels)))

    def without_correlation(self) -> "Spec":
        """Return the same model, in which the members of a pair share one frailty."""
        return self.map_submodels(lambda submodel: submodel.without(CORRELATION))

    def without_frailty(self) -> "Spec":
        """Return the same model with no frailty."""

        def change(submodel: Submodel) -> Submodel:
            hazard = replace(submodel.hazard, frailty=None)
            return replace(submodel.without(VARIANCE), hazard=hazard)

        return self.without_correlation().map_submodels(change)

    @cached_property
    def period_table(self) -> "Spec":
        """The model of one period's rates, in which earlier rates have selected any frailty."""
        with_past = self.hazard.frailty is not None
        return self.map_submodels(lambda submodel: submodel.frozen(with_past=with_past))

    def entering_at(self, age: float) -> "Spec":
        """Convert a model of time since entry to the scale of age, for one age at entry."""
        return replace(self, span=Span(*(age + time for time in self.span)))

    def given(self, mortality: Mortality) -> "Spec":
        """Return the model without covariates whose coefficients are this hazard's parameters."""

        def change(submodel: Submodel) -> Submodel:
            view = submodel.transition.view
            names = tuple(name for name in view(mortality.p) if name != "origin")
            parameters = tuple(parameter.name for parameter in submodel.hazard.declare())
            derived = GivenValues(names, parameters, view(mortality.series))
            return Submodel(submodel.hazard, submodel.span, derived=(derived,))

        return Spec(tuple(map(change, self.submodels)), self.span)
