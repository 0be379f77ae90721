"""The frozen description of a model, which is all that a fit needs to predict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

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
from bayesfrail.hazards.known_rates import PARTS
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.period_table import PeriodTable
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.tabulated import CURVE, TABLE
from bayesfrail.hazards.time_scale import on_time_scale
from bayesfrail.hazards.trend import TREND, Trend
from bayesfrail.hazards.walked import COHORT, INNER
from bayesfrail.hazards.walks import AT_ORIGIN, Walks
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.structure.background import Patients, RateSlots
from bayesfrail.structure.dates import Lives, standing_lives
from bayesfrail.structure.effects.base import Added, Coefficients, Effect, Inputs
from bayesfrail.structure.effects.fixed import Fixed
from bayesfrail.structure.effects.shared import Shared
from bayesfrail.structure.effects.smooth import Smooth
from bayesfrail.structure.effects.walking import Walking
from bayesfrail.structure.entry import Entry
from bayesfrail.structure.predictor import Predictor

_TREND_DESIGN = "trend_design"


@dataclass(frozen=True)
class Spec:
    """A model without its data and priors.

    Attributes
    ----------
    predictors
        Of the parameters that have formulas. Everyone shares each of the others.
    calendar
        Where the formulas have a period that runs with age, for a trend or for walks.
    held
        The walks, if they stand still at each row's year, as effects like any other.
    entry
        Where x is the time since entry. The ages of the `span` are then such times.
    patients
        Where the hazard is an excess over a population's rates.
    """

    hazard: Hazard
    span: Span
    factors: tuple[Factor, ...] = ()
    predictors: tuple[Predictor, ...] = ()
    overdispersion: bool = False
    calendar: Calendar | None = None
    held: Walks | None = None
    entry: Entry | None = None
    patients: Patients | None = None

    def parts(self) -> dict[str, Any]:
        """Give the fields that every kind of spec has."""
        return {field.name: getattr(self, field.name) for field in fields(Spec)}

    @property
    def origin(self) -> float:
        """The age at which x is 0."""
        return self.span.origin

    @property
    def start(self) -> str:
        """Where x is 0, in words."""
        return "entry" if self.entry else f"age {self.origin:g}"

    @property
    def title(self) -> str:
        """The law in a few words."""
        baseline, frailty = self.hazard.baseline, self.hazard.frailty
        each = f" for each of {len(self.hazard.causes)} causes" if self.hazard.causes else ""
        parts = [
            f"{type(baseline).__name__} baseline{each}",
            *(["in excess of a population's rates"] if self.hazard.known_rates else []),
            f"{type(frailty).__name__.removesuffix('Frailty') if frailty else 'no'} frailty",
            *(parameter.phrase for parameter in self.declared if parameter.phrase),
            *(["a walk in calendar time"] if self.walks else []),
        ]
        if (omega := getattr(baseline, OMEGA.name, None)) is not None:
            parts.append(f"{OMEGA.name} {omega:g}")
        return ", ".join([*parts, "time since entry" if self.entry else f"origin {self.origin:g}"])

    @property
    def schedules(self) -> Factor | None:
        """The factor that selects each row's schedule of a standard, if there is one."""
        keyed = SCHEDULE in self.hazard.baseline.declare()
        return self.factors[-1] if keyed and self.factors else None

    @cached_property
    def rate_slots(self) -> RateSlots | None:
        """What selects each row's rates, if the hazard is an excess over a population's."""
        known = self.hazard.known_rates
        return RateSlots.among(self.factors, known) if known else None

    @property
    def background_only(self) -> list[Factor]:
        """The factors that only the population's rates read."""
        read = {slot for predictor in self.predictors for slot in predictor.slots}
        factors = self.rate_slots.factors if self.rate_slots else []
        return [factor for factor in factors if factor.slot not in read]

    @cached_property
    def declared(self) -> tuple[Parameter, ...]:
        """The parameters that effects give: not a trend or a schedule that the rows imply."""
        found = [
            parameter
            for parameter in self.hazard.declare()
            if not (self.has_trend and parameter == TREND)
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
    def walks(self) -> tuple[Walking, ...]:
        """The effects that change from year to year."""
        return tuple(effect for predictor in self.predictors for effect in predictor.walks)

    @property
    def follows_time(self) -> bool:
        """Whether the fitted hazard changes with calendar time, by a trend or by walks."""
        return self.has_trend or bool(self.walks)

    @property
    def has_trend(self) -> bool:
        """Whether the level follows a straight line in a period that runs with age."""
        return self.calendar is not None and self.calendar.linear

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

    def without_excess(self) -> "Spec":
        """Give the model of people who die at the population's rates alone."""
        return replace(self, hazard=self.hazard.without(PARTS[:1], 0.0))

    def as_period_table(self) -> "Spec":
        """Give the model of one calendar time's rates, in which the past has selected frailty."""
        still = self.without_trend()
        if self.hazard.frailty is None or not self.follows_time:
            return still
        table = PeriodTable.of(still.hazard, trend=self.has_trend, earlier=still.held)
        return replace(self, hazard=table, held=still.held)

    def without_trend(self) -> "Spec":
        """Give the model in which calendar time has always stood still."""
        others = tuple(
            multiplier
            for multiplier in self.hazard.multipliers
            if not isinstance(multiplier, Trend)
        )
        hazard = replace(self.hazard, multipliers=others, walks=None)
        if known := hazard.known_rates:
            hazard = replace(hazard, backgrounds=(replace(known, running=False),))
        return replace(self, hazard=hazard, calendar=None, held=self.hazard.walks)

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Give what the effects need to know of these rows of slots."""
        found: dict[str, np.ndarray] = {}
        for effect in self.effects:
            found |= effect.inputs(values)
        if self.has_trend:
            found[_TREND_DESIGN] = self._trend_design(values)
        if self.schedules is not None:
            found[SCHEDULE.name] = values[:, self.schedules.slot]
        return found | (self.rate_slots.inputs(values) if self.rate_slots else {})

    def _trend_design(self, values: np.ndarray) -> np.ndarray:
        assert self.calendar is not None
        columns = self.fixed[0].columns
        return matrix(columns, self.calendar.later(values, 1)) - matrix(columns, values)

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
                total = sum(map(on_rows, self._summed(predictor)), on_rows(predictor.fixed))
                p[parameter.name] = parameter.unlinked(xp, total)
            elif curves:
                by_knot = zip(*map(on_rows, (predictor.fixed, *predictor.added)), strict=True)
                p |= dict(zip(parameter.entry_names, map(sum, by_knot), strict=True))
        if self.held and self.held.of_slope:  # which turns around its pivot, and not the origin
            lever = self.held.lever(xp, self.hazard.baseline, np.zeros(1), self.origin)
            tilts = (on_rows(walk) for walk in self.walks if walk.name in self.held.of_slope)
            p[LEVEL.name] = p[LEVEL.name] + lever * sum(tilts)
        if self.calendar is not None and self.walks:
            p |= self.walk_entries(coefficients, inputs)
        if self.has_trend:
            p[TREND.name] = xp.matvec(inputs[_TREND_DESIGN], coefficients[LEVEL.name])
        if self.schedules is not None and curves:
            p[SCHEDULE.name] = inputs[SCHEDULE.name]
        if known := self.hazard.known_rates:
            p |= {key: inputs[key] for key in known.keys if key in inputs}
        return p

    def each_cause(self, coefficients: Coefficients) -> list[Coefficients]:
        """Give each cause's coefficients, as those of a model without causes would be."""
        return [coefficients]

    def of_all_causes(self, each: Sequence[Coefficients]) -> dict[str, Array]:
        """Undo `each_cause`."""
        return dict(each[0])

    def read(self, reported: Mapping[str, np.ndarray]) -> dict[str, Array]:
        """Give the coefficients from the variables that a fit shows, with draws on one axis."""
        return {effect.name: effect.read(reported[effect.name]) for effect in self.effects}

    def _summed(self, predictor: Predictor) -> tuple[Added, ...]:
        """Give the added effects that hold for life."""
        return predictor.added if self.held else predictor.timeless

    def walk_entries(self, coefficients: Coefficients, inputs: Inputs) -> dict[str, Array]:
        """Give the entries of a mapping of parameters that the hazard's walks read."""
        entries: dict[str, Array] = {}
        for walk in self.walks:
            entries |= walk.entries(coefficients[walk.name], inputs)
        return entries | {AT_ORIGIN: inputs[f"{self.walks[0].name}_time"]}

    def distinct_curves(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give a row of each curve over age, and each row's number among those.

        The level, and walks that run with age, do not tell curves apart.
        """
        slots = [self.schedules.slot] if self.schedules else []
        for predictor in self.predictors:
            if predictor.parameter.name not in (LEVEL.name, VARIANCE.name):
                effects = (predictor.fixed, *self._summed(predictor))
                slots += sorted({slot for effect in effects for slot in effect.slots})
        keys = values[:, slots]
        if self.has_trend:
            keys = np.hstack([keys, self._trend_design(values).round(9)])
        return distinct_rows(keys)

    def distinct_lives(self, values: np.ndarray) -> Lives:
        """Give the lives whose cumulative hazards under the walks stand for those of these rows."""
        groups = values[:, [walk.groups.slot for walk in self.walks if walk.groups]]
        kinds = np.column_stack([self.distinct_curves(values)[1], groups])
        return standing_lives(self.hazard, self.span, values[:, self.walks[0].period.slot], kinds)

    def prepared(
        self, xp: Namespace, coefficients: Coefficients, values: np.ndarray
    ) -> dict[str, Array]:
        """Give `parameters` for the hazard's formulas alone. Rows then share a tabulated curve."""
        if not self.hazard.has_tables:
            return self.parameters(xp, coefficients, values)
        tabulated, walked = self.hazard.tabulated, self.hazard.walked
        p = self.parameters_from(xp, coefficients, self.inputs(values), curves=not tabulated)
        if tabulated:
            example, number = self.distinct_curves(values)
            p |= tabulated.tabulate(xp, self.parameters(xp, coefficients, values[example]))
            p[CURVE] = _of_rows(p[CURVE], number)
        if walked:
            lives = self.distinct_lives(values)
            rows = values[lives.example]
            rows[:, self.walks[0].period.slot] = lives.times
            theirs = self.parameters_from(xp, coefficients, self.inputs(rows), curves=not tabulated)
            if tabulated:
                theirs |= {TABLE: p[TABLE], CURVE: _of_rows(p[CURVE], lives.example)}
            p[INNER] = self.distinct_curves(values)[1]
            theirs[INNER] = p[INNER][lives.example]
            p |= walked.tabulate(xp, theirs, lives.dates)
            p[COHORT] = _of_rows(p[COHORT], lives.number)
        return p


def _of_rows(numbers: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Index the last axis, unless all rows share one element."""
    return numbers[..., index] if numbers.shape[-1] > 1 else numbers
