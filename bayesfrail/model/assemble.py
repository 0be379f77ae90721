"""Put a model together from its formulas: each transition's components, terms and effects.

This is the one place that knows which parts a model may have. A new model and a saved one both
come through it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from bayesfrail.data.base import Data
from bayesfrail.data.counts import OVERDISPERSION, Counts
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError
from bayesfrail.formulas.columns import Encoder
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.period import Calendar
from bayesfrail.hazards.baselines.base import OMEGA, SLOPE, Baseline
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.baselines.siler import Siler
from bayesfrail.hazards.baselines.standard import SCHEDULE, Standard, StandardRatio
from bayesfrail.hazards.components import (
    MAKEHAM,
    check_competing,
    check_frailty,
    known_rates_of,
    law_component,
    makeham_component,
    population_components,
    simple_hazard,
)
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.hazard import Hazard, Transition
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.lexis import Term
from bayesfrail.hazards.parameter import CAUSE, Parameter, Span
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.hazards.terms import Shape
from bayesfrail.model.calendar import calendar_terms
from bayesfrail.model.derived import Derived, HeldAtZero
from bayesfrail.model.effects.curves import Curves
from bayesfrail.model.known_rates import (
    RateLookup,
    ScheduleNumber,
    add_rate_factors,
    check_rate_columns,
    population_factor,
    rate_columns,
    schedule_factor,
    schedule_numbers,
)
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.model.spec import Spec
from bayesfrail.model.submodel import Predictor, Submodel


class Regression(NamedTuple):
    """The formulas of one transition.

    Attributes
    ----------
    central_age
        Its mean age at death.
    makeham
        The parameter of its Makeham term, if it has one.
    """

    transition: Transition
    central_age: float
    predictors: tuple[Predictor, ...]
    makeham: Parameter | None = None


@dataclass(frozen=True)
class Family:
    """What all transitions of a model have in common, apart from their covariates."""

    baseline: Baseline
    frailty: Frailty | None
    background: KnownRates | None = None
    overdispersion: bool = False
    since_entry: bool = False

    def __post_init__(self) -> None:
        law_component(self.baseline)
        check_frailty(self.frailty)
        if self.background:
            check_competing(self.baseline, "background=")

    @property
    def hazard(self) -> Hazard:
        """The law under the frailty, with no terms or other components."""
        return simple_hazard(self.baseline, self.frailty)

    @cached_property
    def followed_standard(self) -> KnownRates | None:
        """The rates of a `Standard` that are read at each life's own age and date."""
        if not isinstance(self.baseline, StandardRatio):
            return None
        return KnownRates.checked(self.baseline.rates, SCHEDULE.name)

    @property
    def known_rates(self) -> list[KnownRates]:
        """The tables of known rates in which each row has to be looked up."""
        return [rates for rates in (self.background, self.followed_standard) if rates]

    @property
    def _standard_schedules(self) -> Schedules | None:
        """The standard's rates, if columns of the data select among its schedules."""
        baseline = self.baseline
        return baseline.rates if isinstance(baseline, Standard) and baseline.rates.keys else None

    @property
    def columns(self) -> list[str]:
        """The covariates that select each row's rates from its tables."""
        columns = [
            name for rates in self.known_rates for name in rate_columns(rates, self.since_entry)
        ]
        return [*columns, *(standard.keys if (standard := self._standard_schedules) else ())]

    @property
    def schedule_factors(self) -> list[Factor]:
        """The categories whose levels number the schedules of its tables."""
        factors = [population_factor(x) for x in self.known_rates if x.populations.keys]
        return factors + [schedule_factor(x) for x in [self._standard_schedules] if x]

    def add_factors(self, encoder: Encoder, table: Table) -> None:
        """Add the encoded columns that its tables need, after those of the formulas."""
        for rates in self.known_rates:
            add_rate_factors(encoder, table, rates, self.since_entry)
        if standard := self._standard_schedules:
            encoder.add_last(schedule_factor(standard), schedule_numbers(standard, table))

    def check_data(self, data: Data) -> None:
        """Refuse data that lack the dates, columns or ages at entry that it needs."""
        for rates in self.known_rates:
            check_rate_columns(rates, data, data.column_names)
        if not isinstance(data, Counts):
            return
        has_entry = data.sources["entry"] is not None
        if has_entry and not self.since_entry:
            raise DataError(
                "With entry=, the ages of bf.Counts are years since entry. Pass "
                'time="since_entry" to bf.Model, or leave out entry=.'
            )
        if self.since_entry and self.known_rates and not has_entry:
            data.since_entry()  # which first refuses a table by age
            raise DataError(
                f"The rates of {self.known_rates[0].argument} are by attained age, so the counts "
                "need the age at entry. Pass it as entry= to bf.Counts."
            )

    def check_constant_ratio(self) -> None:
        """Refuse ``slope="0"`` for a baseline in which it has no meaning."""
        if not isinstance(self.baseline, Standard | Gompertz):
            raise DataError(
                'slope="0" is for a constant ratio to a bf.Standard, or a constant hazard under '
                f"Gompertz(), and not for {type(self.baseline).__name__}. Leave it out."
            )


def assemble(
    family: Family,
    span: Span,
    factors: tuple[Factor, ...],
    regressions: Sequence[Regression],
    calendar: Calendar | None,
) -> Spec:
    """Return the `Spec`. Of several regressions, the first has the formula of the variance."""
    if len(regressions) > 1:
        check_competing(family.baseline, "causes of death")
        if CAUSE in (name for factor in factors for name in factor.columns):
            raise DataError(
                f"The name {CAUSE!r} is kept for the causes of death. Rename that covariate."
            )
    causes = [x.transition.cause for x in regressions if x.transition.cause is not None]
    submodels = tuple(
        replace(
            _submodel(family, span, factors, regression, calendar, causes), holds_common=number == 0
        )
        for number, regression in enumerate(regressions)
    )
    return Spec(submodels, span, factors, calendar)


def _submodel(
    family: Family,
    span: Span,
    factors: tuple[Factor, ...],
    regression: Regression,
    calendar: Calendar | None,
    causes: Sequence[Any],
) -> Submodel:
    baseline, predictors = family.baseline, regression.predictors
    terms: list[Term] = []
    derived: list[Derived] = []
    if calendar is not None:
        terms, derived = calendar_terms(baseline, calendar, predictors, span)
    for predictor in predictors:
        if isinstance(predictor.fixed, Curves) and predictor.parameter.elements:
            terms.append(Shape(predictor.parameter.elements.labels))
    if SCHEDULE in baseline.declare():
        derived.append(ScheduleNumber(factors[-1]))

    if standard := family.followed_standard:
        terms.append(standard)
        derived.append(RateLookup.among(factors, standard))
    if baseline.has_slope and not any(x.parameter.name == SLOPE.name for x in predictors):
        family.check_constant_ratio()
        derived.append(HeldAtZero(SLOPE.name))

    law = law_component(baseline, terms)
    components = [replace(law, time_scale="since_entry" if family.since_entry else "age")]
    if regression.makeham:
        if isinstance(baseline, Siler):
            raise DataError("Siler() has a constant hazard of its own. Leave out makeham=.")
        components.append(makeham_component(regression.makeham))
    if family.background:
        components += population_components(family.background, causes, regression.transition.cause)
        derived.append(RateLookup.among(factors, family.background))
    correlated = any(x.parameter == CORRELATION for x in predictors)
    of_transition = tuple(replace(x, transition=regression.transition) for x in components)
    return Submodel(
        Hazard(of_transition, family.frailty),
        span._replace(central=regression.central_age),
        predictors,
        tuple(derived),
        (OVERDISPERSION,) * family.overdispersion + (CORRELATION,) * correlated,
    )


def family_of(spec: Spec) -> Family:
    """Recover the `Family` from which a model was assembled."""
    hazard = spec.hazard
    background = replace(known_rates_of(hazard.known[0]), cause=None) if hazard.known else None
    overdispersion = OVERDISPERSION in spec.declared
    since_entry = spec.time_scale.since_entry
    return Family(hazard.baseline, hazard.frailty, background, overdispersion, since_entry)


def regressions_of(spec: Spec) -> list[Regression]:
    """Recover the `Regression` of each transition from which a model was assembled."""
    return [
        Regression(
            submodel.transition,
            submodel.span.central,
            submodel.predictors,
            next((x for x in submodel.declared if x.name == MAKEHAM.name), None),
        )
        for submodel in spec.submodels
    ]


def with_baseline(spec: Spec, baseline: Baseline) -> Spec:
    """Return the same model with another baseline that takes the same formulas."""
    family = replace(family_of(spec), baseline=baseline)
    changed = assemble(family, spec.span, spec.factors, regressions_of(spec), spec.calendar)
    return replace(changed, time_scale=spec.time_scale)


def model_title(spec: Spec) -> str:
    """Describe a model's law in a few words."""
    hazard = spec.hazard
    baseline, frailty = hazard.baseline, hazard.frailty
    by_cause = f" for each of {len(hazard.causes)} causes" if hazard.causes else ""
    law = Standard if isinstance(baseline, StandardRatio) else type(baseline)
    parts = [
        f"{law.__name__} baseline{by_cause}",
        *(["in excess of a population's rates"] if hazard.known else []),
        f"{type(frailty).__name__.removesuffix('Frailty') if frailty else 'no'} frailty",
        *dict.fromkeys(parameter.phrase for parameter in spec.declared if parameter.phrase),
        *dict.fromkeys(term.phrase for term in hazard.all_terms if term.phrase),
    ]
    if (omega := getattr(baseline, OMEGA.name, None)) is not None:
        parts.append(f"{OMEGA.name} {omega:g}")
    return ", ".join([*parts, spec.time_scale.title(spec.origin)])
