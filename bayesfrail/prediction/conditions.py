"""What a user asks for: a quantity, and the arguments that every quantity takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, TypedDict

import numpy as np
import pandas as pd

from bayesfrail.data.table import OLDEST_AGE, Table, numbers, one_number
from bayesfrail.errors import DataError, Diagnostic, carried_over, caution, listed, suggestion
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.mortality import KNOWN_FRAILTY, Mortality
from bayesfrail.hazards.period_table import selected_by_the_past
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.hazards.survival import Closed, ModelSurvival, Perturbed, RatePerturbation, Survival
from bayesfrail.model.known_rates import schedule_numbers
from bayesfrail.plots.drawable import OVER_SURVIVORS
from bayesfrail.prediction.population import Population
from bayesfrail.prediction.prevalence import Prevalence

_OLD = 100  # an age from which one rate can stand for the rest of life


@dataclass(frozen=True)
class Closing:
    """Known rates that close a life table from an age on: ``close_with`` and ``close_at``."""

    rates: Schedules
    age: float

    @classmethod
    def checked(cls, rates: Any, age: float) -> "Closing":
        """Refuse rates that do not cover the closing age, which is inf if none is known."""
        if not isinstance(rates, Schedules):
            raise DataError(
                f"close_with= takes bf.Rates, not {type(rates).__name__}. Wrap the table first, "
                'as in bf.Rates(df, age="age", rate="rate").'
            )
        if age == np.inf:
            raise DataError("A Law has no data that end. Give the age to close at, as close_at=.")
        if not rates.ages[0] <= age < (rates.end or np.inf):
            raise DataError(
                f"{rates!r} has no rate for age {age:g}, where it is to take over. "
                "Extend its table, or choose another age in close_at=."
            )
        rates.require_an_end()
        return cls(rates, age)

    def schedules(self, frame: pd.DataFrame, period: bool) -> np.ndarray:
        """Return the number of each profile's schedule. A ``period`` selects the year."""
        year = self.rates.year
        if period and year is not None and year not in frame:
            frame = frame.assign(**{year: np.floor(frame[PERIOD].astype(float))})
        if absent := [key for key in self.rates.keys if key not in frame]:
            raise DataError(
                f"The closing rates differ by {listed(absent)}, which the result does not. "
                "Make the rates from the rows of one schedule, or give the model that covariate."
            )
        return schedule_numbers(self.rates, Table(frame))

    def notes(self, max_age: float) -> list[Diagnostic]:
        """Return the notes that state its assumptions, for a result that ends at an age."""
        keys = self.rates.keys
        by_keys = f" for their {' and '.join(keys)}" if keys else ""
        text = (
            f"From age {self.age:g}, everyone dies at the rates given{by_keys}, which are taken as "
            "certain. Other differences end there."
        )
        caption = f"Known rates from age {self.age:g}"
        notes = [Diagnostic("closed", text, caption=caption, defining=True)]
        if (end := self.rates.end) is not None and end < min(_OLD, max_age):
            text = (
                f"Those rates end at age {end:g}, and the last goes on for ever, which overstates "
                "life. Extend them, or restrict the result with max_age=."
            )
            notes.append(caution("past_the_table", text))
        return notes + carried_over(self.rates.unit_diagnostics())


type Ages = float | Sequence[float] | np.ndarray


class Options(TypedDict, total=False):
    """The keyword arguments that every quantity takes; see `Quantities.life_expectancy`."""

    at: Mapping[str, Any]
    by: str | Sequence[str]
    over: pd.DataFrame | Literal["within", "at_age"]
    mix_age: float
    frailty: float
    frailty_quantile: float
    max_age: float
    close_with: Schedules
    close_at: float
    current: Literal["rates", "conditions"]
    without: Any
    ci_prob: float
    ci_kind: Literal["eti", "hdi"]


def positive(name: str, value: Any) -> float:
    """Return an argument that is one number above 0."""
    if (number := one_number(name, value)) <= 0:
        raise DataError(f"{name}= must be above 0, not {value!r}.")
    return number


def last_age(options: Options) -> float:
    """Return ``max_age``, which is infinite by default."""
    max_age = options.get("max_age")
    endless = max_age is None or (isinstance(max_age, Real) and max_age == np.inf)
    return np.inf if endless else one_number("max_age", max_age)


def names_by(options: Options) -> list:
    """Return the argument ``by``, which is one name or several, as a list."""
    by = options.get("by")
    if by is None:
        return []
    return list(by) if pd.api.types.is_list_like(by) else [by]


def names_set(options: Options) -> list:
    """Return the names in ``by`` and ``at``."""
    at = options.get("at")
    return [*names_by(options), *(at if isinstance(at, Mapping) else ())]


def later_ages(age: Ages, to: Any) -> np.ndarray:
    """Return the argument ``to``, which is one age or a list, none of them before any ``age``."""
    ends = numbers("to", to)
    latest = numbers("age", age).max()
    if ends.min() < latest:
        raise DataError(
            f"to={ends.min():g} is before age={latest:g}. Give the age to be reached, "
            "not the years until then."
        )
    return ends


def probabilities(values: Any) -> np.ndarray:
    """Return the argument ``probability``, which is one or a list."""
    array = numbers("probability", values)
    if array.min() <= 0 or array.max() >= 1:
        raise DataError(f"probability= must lie between 0 and 1, as 0.9 does, not {values!r}.")
    return array


def ages_from(origin: float, name: str, values: Any) -> np.ndarray:
    """Return an argument that is one age or a list, none of them before the origin."""
    ages = numbers(name, values)
    if ages.min() < origin:
        raise DataError(
            f"{name}={ages.min():g} is before the origin, {origin:g}, where the law starts. "
            "Use a later age, or a model with a lower origin."
        )
    if ages.max() > OLDEST_AGE:
        raise DataError(
            f"{name}={ages.max():g} is above {OLDEST_AGE}. Give ages in years, whatever the "
            "data's unit."
        )
    return ages


@dataclass(frozen=True)
class Conditions:
    """The checked arguments of a quantity, apart from those that choose its covariates."""

    hazard: Hazard
    origin: float
    ages: np.ndarray  # with no axis where one number was given
    max_age: float
    mix_age: float | None
    frailty: float | None
    frailty_quantile: float | None
    closing: Closing | None
    current: str | None
    without: tuple[Any, ...] = ()
    prevalence: Prevalence | None = None
    perturbation: RatePerturbation | None = None

    @classmethod
    def read(
        cls, hazard: Hazard, origin: float, age: Ages, options: Options, oldest: float = np.inf
    ) -> "Conditions":
        """Check the arguments against the hazard, whose data end at the ``oldest`` age."""
        for name in options:
            if name not in Options.__annotations__:
                known = list(Options.__annotations__)
                raise TypeError(
                    f"There is no argument {name!r}.{suggestion(name, known)} Every quantity takes "
                    f"{listed(known)}; give covariates as at={{{name!r}: ...}}."
                )
        ages = ages_from(origin, "age", age)
        given: dict[str, Any] = {k: v for k, v in options.items() if v is not None}
        mix_age = given.get("mix_age")
        if mix_age is not None:
            mix_age = one_number("mix_age", ages_from(origin, "mix_age", mix_age))
        max_age = given.get("max_age", np.inf)
        if not (isinstance(max_age, Real) and max_age >= ages.max()):
            raise DataError(f"max_age= must be one age, {ages.max():g} or more, not {max_age!r}.")
        for name, top in (("frailty", np.inf), ("frailty_quantile", 1)):
            if name in given and hazard.frailty is None:
                raise DataError(
                    f"{name}= cannot be used, as the model has no frailty. Leave it out."
                )
            if name in given and not (isinstance(given[name], Real) and 0 < given[name] < top):
                raise DataError(
                    f"{name}= must be one number between 0 and {top}, not {given[name]!r}."
                )
        if {"frailty", "frailty_quantile"} <= set(given):
            raise DataError("Give frailty= or frailty_quantile=, not both: each fixes the other.")
        if given.get("current", "rates") not in ("rates", "conditions"):
            raise DataError(f'current= is "rates" or "conditions", not {given["current"]!r}.')
        individual = given.get("frailty"), given.get("frailty_quantile")
        return cls(
            hazard,
            origin,
            ages,
            float(max_age),
            mix_age,
            *individual,
            _closing(origin, oldest, given),
            given.get("current"),
            _removed(hazard, given["without"]) if "without" in given else (),
        )

    @property
    def closing_age(self) -> float:
        """The age from which known rates take over, which is infinite if none do."""
        return self.closing.age if self.closing else np.inf

    def removed_from(self, age: float) -> float:
        """Return the age from which causes are removed, for those who are alive at an age."""
        return age if self.mix_age is None else min(age, self.mix_age)

    def apply(self, mortality: Mortality, age: float) -> Survival:
        """Return the `Survival` that is asked for: period, cause-deleted, closed or individual."""
        fitted = ModelSurvival(mortality.tabulated())
        if self.without:
            since = self.removed_from(age) - self.origin
            fitted = fitted.without(lambda component: component.part in self.without, since)
        survival = fitted if self.current == "conditions" else selected_by_the_past(fitted)
        if self.perturbation is not None:
            survival = Perturbed(survival, self.perturbation)
        if self.closing is not None:
            survival = Closed(survival, self.closing.rates, self.closing.age)
        z = self.frailty
        if self.frailty_quantile is not None:
            assert self.hazard.frailty is not None
            z = self.hazard.frailty.quantile(self.frailty_quantile, mortality.p[VARIANCE.name])
        return (
            survival if z is None else survival.over(survival.mortality.assign({KNOWN_FRAILTY: z}))
        )

    def check_current(self, period: bool) -> None:
        """Refuse ``current`` where the question is not about one calendar time."""
        if self.current is not None and not (period or self.hazard.is_period_table):
            raise DataError(
                'current= is for one calendar time, as in at={"period": 2000}. Leave it out.'
            )

    @property
    def of_patients(self) -> bool:
        """Whether it describes people with an excess hazard over a population's known rates."""
        return bool(self.hazard.known)

    @property
    def subject(self) -> str:
        """Whether it describes the population or an individual, in a few words."""
        if self.frailty_quantile is not None:
            return (
                f"individual at the {self.frailty_quantile:g} quantile of frailty "
                f"at age {self.origin:g}"
            )
        if self.frailty is not None:
            return f"individual of frailty {self.frailty:g}"
        group_phrase = "patients" if self.of_patients else "population"
        return group_phrase + (OVER_SURVIVORS if self.hazard.frailty else "")


def _removed(hazard: Hazard, given: Any) -> tuple[Any, ...]:
    """Check the argument ``without``, and return its labels in the hazard's order."""
    labels = list(given) if pd.api.types.is_list_like(given) else [given]
    parts = require_parts(hazard.parts, "without=")
    for label in labels:
        if not pd.api.types.is_scalar(label) or label not in parts:
            raise DataError(
                f"The model has no cause {label!r}.{suggestion(label, parts)} "
                f"Use one of {listed(parts, 30)}."
            )
    if set(labels) == set(parts):
        raise DataError("without= names every cause, so nobody would die. Keep one.")
    return tuple(part for part in parts if part in labels)


def require_parts(parts: tuple[Any, ...], purpose: str) -> tuple[Any, ...]:
    """Return the labels that deaths are split into, or say that ``purpose`` needs some."""
    if not parts:
        raise DataError(
            f"{purpose} needs causes of death, and these are not split by any. Pass cause= to "
            "bf.Lifetimes or bf.Counts, or a population's rates as background= to bf.Model."
        )
    return parts


def _closing(origin: float, oldest: float, given: Mapping[str, Any]) -> Closing | None:
    age = oldest
    if "close_at" in given:
        if "close_with" not in given:
            raise DataError("close_at= needs the rates that take over there, as close_with=.")
        age = one_number("close_at", ages_from(origin, "close_at", given["close_at"]))
    return Closing.checked(given["close_with"], age) if "close_with" in given else None


AT_ONE_AGE = {"max_age": "it describes one age, and not a span of life"}
ENDS_AT_TO = {"max_age": "to= is the age at which it ends"}


@dataclass(frozen=True)
class Quantity:
    """Something to compute for a population, or for two that are compared.

    Attributes
    ----------
    compute
        Gives an array with the draws on its first axis, and one more axis for each of `coords`
        that is a list. It runs with NumPy's floating-point warnings off.
    tolerance
        The error that interpolating over covariates may add, beside 1e-6 of the value. None forbids
        it.
    proxy
        What to compute in its place when measuring that error, if it may itself be undefined.
    refuses
        The common arguments that have no meaning for it, each with the reason.
    null
        For a comparison, the value that means no difference.
    event
        What must happen for it to exist, such as ``"crossing"``. Otherwise it is NaN.
    table
        Whether its last axis holds labels, so that a law gives it as a pandas object.
    matched
        Whether it compares two populations profile by profile. They must
        then hold the same profiles in the same order.
    reaches
        A later age on which it rests, beside those in `coords`.
    falls_on_steps
        Whether it is an age, such as a mode, that tends to fall on a step of the hazard.
    looks_to
        For one that needs no rates beyond its own value, whether that is an age or years from now.
    headline
        For a table, the position of the number by which the checks judge it.
    random
        Whether it draws lives, so that computing it again would change the draws that follow.
    prevalence
        The prevalence of poor health, if it counts only healthy years.
    is_loss
        Whether it is the life that patients lose to an excess.
    by_age
        Why it needs age as the time scale, and has no meaning since entry. Else empty.
    split_over
        The dimension over which its values add up, such as the causes of death.
    weighted_bands
        The ages at which the bands start whose rates it weighs, as those of a standard population.
    from_own_age
        Whether it covers all ages from the one asked for, so that its title says "from".
    """

    name: str
    unit: str
    compute: Callable[..., np.ndarray]
    coords: Mapping[str, Any] = field(default_factory=dict)
    tolerance: float | None = 1e-5
    refuses: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    null: float | None = None
    event: str | None = None
    table: bool = False
    matched: bool = False
    proxy: Callable[..., np.ndarray] | None = None
    reaches: float | None = None
    falls_on_steps: bool = False
    looks_to: Literal["its age", "years on"] | None = None
    headline: tuple[int, ...] = ()
    random: bool = False
    prevalence: Prevalence | None = None
    is_loss: bool = False
    by_age: str = ""
    split_over: str | None = None
    weighted_bands: tuple[float, ...] = ()
    from_own_age: bool = False

    @property
    def at_one_age(self) -> bool:
        """Whether it describes one age, and not a span of life."""
        return AT_ONE_AGE.items() <= self.refuses.items()

    def check_since_entry(self) -> None:
        """Refuse time since entry as the time scale, if it needs age."""
        if self.by_age:
            raise DataError(
                f'With time="since_entry" there is no {self.name}: {self.by_age}. Use time="age".'
            )

    def check(self, options: Mapping[str, Any]) -> None:
        """Refuse the arguments that it would not use."""
        for name, reason in self.refuses.items():
            if options.get(name) is not None:
                raise DataError(
                    f"{name}= cannot be used for the {self.name}: {reason}. Leave it out."
                )


LIFE_EXPECTANCY = Quantity("life expectancy", "years", Population.years_lived)
