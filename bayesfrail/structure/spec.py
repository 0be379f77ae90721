"""The frozen description of a model, which is all that a fit needs to predict."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesfrail.data.counts import OVERDISPERSION
from bayesfrail.data.distinct import distinct_rows
from bayesfrail.formulas.columns import Column, matrix
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.period import Calendar
from bayesfrail.hazards.baselines.base import LEVEL, OMEGA, SLOPE
from bayesfrail.hazards.baselines.standard import SCHEDULE
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.period_table import PeriodTable
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.tabulated import CURVE
from bayesfrail.hazards.time_scale import on_time_scale
from bayesfrail.hazards.trend import TREND, Trend
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.structure.effects.base import Added, Coefficients, Effect, Inputs
from bayesfrail.structure.effects.fixed import Fixed
from bayesfrail.structure.effects.shared import Shared
from bayesfrail.structure.effects.smooth import Smooth

_TREND_DESIGN = "trend_design"


@dataclass(frozen=True)
class Predictor:
    """A parameter's formula, and the effects that it asks for."""

    formula: str
    fixed: Fixed
    added: tuple[Added, ...] = ()

    @property
    def parameter(self) -> Parameter:
        """The parameter that it predicts."""
        return self.fixed.parameter

    @property
    def slots(self) -> list[int]:
        """The slots that it reads."""
        return sorted(self.fixed.slots.union(*(effect.slots for effect in self.added)))


@dataclass(frozen=True)
class Spec:
    """A model without its data and priors.

    Attributes
    ----------
    predictors
        Of the parameters that have formulas. Everyone shares each of the others.
    calendar
        Where the level's formula has a period that runs with age, which gives the trend.
    """

    hazard: Hazard
    span: Span
    factors: tuple[Factor, ...] = ()
    predictors: tuple[Predictor, ...] = ()
    overdispersion: bool = False
    calendar: Calendar | None = None

    @property
    def origin(self) -> float:
        """The age at which x is 0."""
        return self.span.origin

    @property
    def title(self) -> str:
        """The law in a few words."""
        baseline, frailty = self.hazard.baseline, self.hazard.frailty
        parts = [
            f"{type(baseline).__name__} baseline",
            f"{type(frailty).__name__.removesuffix('Frailty') if frailty else 'no'} frailty",
            *(parameter.phrase for parameter in self.declared if parameter.phrase),
        ]
        if (omega := getattr(baseline, OMEGA.name, None)) is not None:
            parts.append(f"{OMEGA.name} {omega:g}")
        return ", ".join([*parts, f"origin {self.origin:g}"])

    @property
    def schedules(self) -> Factor | None:
        """The factor that selects each row's schedule of a standard, if there is one."""
        keyed = SCHEDULE in self.hazard.baseline.declare()
        return self.factors[-1] if keyed and self.factors else None

    @cached_property
    def declared(self) -> tuple[Parameter, ...]:
        """The parameters that effects give: not a trend or a schedule that the rows imply."""
        found = [
            parameter
            for parameter in self.hazard.declare()
            if not (self.calendar and parameter == TREND)
            and not (self.schedules and parameter == SCHEDULE)
        ]
        return (*found, OVERDISPERSION) if self.overdispersion else tuple(found)

    @cached_property
    def shared(self) -> tuple[Effect, ...]:
        """The effects of the parameters that are the same for everyone."""
        predicted = {predictor.parameter.name for predictor in self.predictors}
        return tuple(
            (Smooth if parameter.elements else Shared)(parameter.name, parameter)
            for parameter in self.declared
            if parameter.name not in predicted
        )

    @property
    def fixed(self) -> tuple[Fixed, ...]:
        """The plain columns of each formula."""
        return tuple(predictor.fixed for predictor in self.predictors)

    @property
    def added(self) -> tuple[Added, ...]:
        """The effects of the formulas' special terms."""
        return tuple(effect for predictor in self.predictors for effect in predictor.added)

    @property
    def effects(self) -> tuple[Effect, ...]:
        """All effects, in the order in which a fit shows them."""
        return (*self.fixed, *self.shared, *self.added)

    @property
    def in_order(self) -> tuple[Effect, ...]:
        """All effects, in the order in which they are computed: the level needs the slope."""
        return (*self.shared, *reversed(self.fixed), *self.added)

    @property
    def designs(self) -> dict[str, tuple[Column, ...]]:
        """The design matrices whose triangles the effects need."""
        effects = self.effects
        return {
            name: columns for effect in effects for name, columns in effect.designs(effects).items()
        }

    @property
    def columns(self) -> tuple[str, ...]:
        """The covariates that the formulas read."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    def predictor(self, parameter: Parameter) -> Predictor | None:
        """Give the predictor of a parameter, if the model has it."""
        return next(
            (
                predictor
                for predictor in self.predictors
                if predictor.parameter.name == parameter.name
            ),
            None,
        )

    def default_priors(self) -> dict[str, Prior]:
        """Give the default priors, on the data's time scale."""
        return on_time_scale(self.declared_priors(), self.span)

    def declared_priors(self) -> dict[str, Prior]:
        """Give the parts' own. A baseline needs to name only those that it adds or changes."""
        priors = SLOPE.default_priors()
        for parameter in self.declared:
            priors |= parameter.default_priors()
        return priors | self.hazard.baseline.priors(self.span)

    def without_frailty(self) -> "Spec":
        """Give the same model with no frailty."""
        kept = tuple(
            predictor for predictor in self.predictors if predictor.parameter.name != VARIANCE.name
        )
        return replace(self, hazard=replace(self.hazard, frailty=None), predictors=kept)

    def as_period_table(self) -> "Spec":
        """Give the model of one calendar time's rates, in which the past has selected frailty."""
        still = self.without_trend()
        if self.hazard.frailty is None:
            return still
        return replace(self, hazard=PeriodTable.of(still.hazard))

    def without_trend(self) -> "Spec":
        """Give the model in which calendar time has always stood still."""
        others = tuple(
            multiplier
            for multiplier in self.hazard.multipliers
            if not isinstance(multiplier, Trend)
        )
        return replace(self, hazard=replace(self.hazard, multipliers=others), calendar=None)

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Give what the effects need to know of these rows of slots."""
        found: dict[str, np.ndarray] = {}
        for effect in self.effects:
            found |= effect.inputs(values)
        if self.calendar is not None:
            found[_TREND_DESIGN] = self._trend_design(self.calendar, values)
        if self.schedules is not None:
            found[SCHEDULE.name] = values[:, self.schedules.slot]
        return found

    def _trend_design(self, calendar: Calendar, values: np.ndarray) -> np.ndarray:
        columns = self.fixed[0].columns
        return matrix(columns, calendar.later(values, 1)) - matrix(columns, values)

    def parameters(
        self, xp: Namespace, coefficients: Coefficients, values: np.ndarray
    ) -> dict[str, Array]:
        """Give the hazard's mapping of parameters, for each row of slots."""
        return self.parameters_from(xp, coefficients, self.inputs(values))

    def parameters_from(
        self, xp: Namespace, coefficients: Coefficients, inputs: Inputs, *, curves: bool = True
    ) -> dict[str, Array]:
        """Give the same from `inputs`, which may be symbolic.

        Without ``curves``, leave out the shape and the schedule, for which a table will stand.
        """

        def on_rows(effect: Effect) -> Array:
            return effect.on_rows(xp, coefficients[effect.name], inputs)

        p: dict[str, Array] = {"origin": self.origin}
        # Vectors come last. The order salts the random numbers of a prediction, so it must stay.
        for effect in sorted(self.shared, key=lambda effect: effect.parameter.elements is not None):
            p |= effect.parameter.entries(xp, on_rows(effect))
        for predictor in self.predictors:
            parameter = predictor.parameter
            if parameter.elements is None:
                total = sum(map(on_rows, predictor.added), on_rows(predictor.fixed))
                p[parameter.name] = parameter.unlinked(xp, total)
            elif curves:
                by_knot = zip(*map(on_rows, (predictor.fixed, *predictor.added)), strict=True)
                p |= dict(zip(parameter.entry_names, map(sum, by_knot), strict=True))
        if self.calendar is not None:
            p[TREND.name] = xp.matvec(inputs[_TREND_DESIGN], coefficients[LEVEL.name])
        if self.schedules is not None and curves:
            p[SCHEDULE.name] = inputs[SCHEDULE.name]
        return p

    def distinct_curves(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give a row of each curve over age, the level apart, and each row's number among those."""
        slots = [self.schedules.slot] if self.schedules else []
        for predictor in self.predictors:
            if predictor.parameter.name not in (LEVEL.name, VARIANCE.name):
                slots += predictor.slots
        keys = values[:, slots]
        if self.calendar is not None:
            keys = np.hstack([keys, self._trend_design(self.calendar, values).round(9)])
        return distinct_rows(keys)

    def prepared(
        self, xp: Namespace, coefficients: Coefficients, values: np.ndarray
    ) -> dict[str, Array]:
        """Give `parameters` for the hazard's formulas alone. Rows then share a tabulated curve."""
        if (tabulated := self.hazard.tabulated) is None:
            return self.parameters(xp, coefficients, values)
        example, number = self.distinct_curves(values)
        entries = tabulated.tabulate(xp, self.parameters(xp, coefficients, values[example]))
        curves = entries[CURVE]
        entries[CURVE] = curves[..., number] if curves.shape[-1] > 1 else curves
        return self.parameters_from(xp, coefficients, self.inputs(values), curves=False) | entries


def select(coefficients: Coefficients, draws: slice | np.ndarray) -> dict[str, Array]:
    """Keep some of the draws."""
    return {
        name: [column[draws] for column in value] if isinstance(value, list) else value[draws]
        for name, value in coefficients.items()
    }


def mean_of(coefficients: Coefficients) -> dict[str, Array]:
    """Give the mean of the draws, as one draw."""
    return {
        name: [column.mean(axis=0, keepdims=True) for column in value]
        if isinstance(value, list)
        else value.mean(axis=0, keepdims=True)
        for name, value in coefficients.items()
    }


def spread_draws(coefficients: Coefficients, count: int) -> np.ndarray:
    """Give the numbers of up to so many draws, spread evenly."""
    return np.unique(np.linspace(0, count_draws(coefficients) - 1, count).astype(int))


def count_draws(coefficients: Coefficients) -> int:
    """Give the number of draws."""
    return len(coefficients[LEVEL.name])
