"""A mortality law with given parameters."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.api.cause_quantities import ModelOutline
from bayesfrail.api.comparisons import Pair
from bayesfrail.api.from_draws import FromDraws
from bayesfrail.data.table import numbers
from bayesfrail.diagnostics.results.extrapolation import law_past_the_ages
from bayesfrail.errors import DataError, listed, warn_of
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.components import (
    check_origin,
    check_values,
    fixed_hazard,
    hazard_with,
    simple_hazard,
)
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.frailties.base import VARIANCE, Frailty
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.hazards.period_table import selected_by_the_past
from bayesfrail.hazards.simulation import causes_of_death, remaining_lives, stock_ages
from bayesfrail.hazards.survival import ModelSurvival, Survival, map_rows
from bayesfrail.hazards.terms import KNOTS, SHAPE, RandomWalks, Shape
from bayesfrail.numerics.namespace import NUMPY, Array, Parameters
from bayesfrail.prediction.averaging import at_each_age
from bayesfrail.prediction.conditions import Ages, Conditions, Options, Quantity, ages_from
from bayesfrail.prediction.data_support import Window
from bayesfrail.prediction.given_draws import (
    check_named,
    checked_draws,
    has_draws,
    laid_flat,
    refuse_stacked,
    stack_of_draws,
)
from bayesfrail.prediction.stack import Stack

type Values = Ages | xr.DataArray


class Law(FromDraws[Any]):
    """A mortality law with given parameters, which has the same quantities as a fit.

    At x = age − origin, a person of frailty Z has the hazard ``makeham + Z·h(x)·e^(trend·x + f)``.
    Each parameter is a number, or an array with a value for each person. Quantities are then
    floats, or arrays with the people on their first axis.

    Parameters may also be your own draws: DataArrays over ``chain`` and ``draw``. Quantities are
    then estimates, spread over any other dimensions, which ``at=`` and comparisons can name.
    Laws with the same chains and draws are paired draw by draw.

    Parameters
    ----------
    baseline : Baseline
        Such as ``bf.Gompertz()``.
    frailty : Frailty or None
        Such as ``bf.Gamma()``.
    origin : float, default 0
        The age at which x is 0, and frailty has mean 1.
    level : float, array or DataArray
        log a.
    slope : float or array
        b, where the baseline has one.
    variance : float or array
        v itself, not its log, where there is frailty.
    makeham : float or array, optional
        A constant hazard that frailty does not multiply.
    trend : float or array, optional
        The yearly change in log hazard with calendar time, which a cohort meets as it ages.
    **extras
        The baseline's other parameters, such as ``steps`` for `Piecewise`. With ``shape`` and
        ``knots``, f is the natural cubic spline that has those values at those ages, and is
        constant before the first. ``shape`` may have a row for each person.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> law = bf.Law(bf.Gompertz(), bf.Gamma(), level=-11.2, slope=0.113, variance=0.07)
    >>> round(law.life_expectancy(age=65), 2)
    13.98
    """

    _hazard: Hazard
    _fixed: Mortality  # where its parameters are numbers
    _drawn: Stack | None = None  # where they are draws
    # Of a fit's law: the data's ages, the model's title if no arguments of `Law` describe it, and
    # on the time scale since entry, what gives the law of those who enter at an age.
    _observed: Window | None = None
    _title: str = ""
    _at_entry: "Callable[[float], Law] | None" = None

    def __init__(
        self,
        baseline: Baseline,
        frailty: Frailty | None = None,
        *,
        origin: float = 0,
        level: Values,
        slope: Values | None = None,
        variance: Values | None = None,
        makeham: Values | None = None,
        trend: Values | None = None,
        **extras: Values,
    ) -> None:
        simple_hazard(baseline, frailty)  # which refuses anything else in their place
        check_origin(origin)
        self.baseline = baseline
        self.frailty = frailty
        self.origin = float(origin)
        named = dict(level=level, slope=slope, variance=variance, makeham=makeham, trend=trend)  # noqa: C408
        given = {name: value for name, value in (named | extras).items() if value is not None}
        self.parameters: dict[str, Any]
        if any(map(has_draws, given.values())):
            self._hazard = hazard_with(baseline, frailty, given)
            arrays = checked_draws(self._hazard, given)
            self._drawn = stack_of_draws(self._hazard, self.origin, arrays)
            self.parameters = dict(arrays)
            for shape in self._hazard.terms(Shape):
                self.parameters[KNOTS] = np.array(shape.knots)
            check_values(self._hazard, laid_flat(self._drawn), drawn=True)
        else:
            refuse_stacked(given)
            self.parameters = {name: _numbers(name, value) for name, value in given.items()}
            self._hazard, p = fixed_hazard(baseline, frailty, self.origin, self.parameters)
            _count_people(p)
            check_values(self._hazard, p, drawn=False)
            self._fixed = Mortality.of(NUMPY, self._hazard, p)

    def __repr__(self) -> str:
        if self._title:
            return f"Law of a fit: {self._title}"
        values = "".join(f", {name}={_shown(value)}" for name, value in self.parameters.items())
        law = self._hazard.components[0]
        note = " under a fit's walk" if of_kind(RandomWalks, (*law.terms, *law.past)) else ""
        return f"Law({self.baseline}, {self.frailty}, origin={self.origin:g}{values}){note}"

    @property
    def _oldest(self) -> float:
        """The age at which its data end, if it was fitted to any."""
        return np.inf if self._observed is None else self._observed.last

    def _entering(self, age: Any) -> "Law":
        """Return the law by age of those who enter at an age. Only a law since entry needs one."""
        if self._at_entry is None:
            return self
        ages = ages_from(0, "age", age)
        if ages.ndim:
            raise DataError(
                'With time="since_entry" a law takes one age at entry at a time. For several, use '
                "the fit's own quantities."
            )
        return self._at_entry(float(ages))

    def _stack(self) -> Stack | None:
        return self._drawn

    def _outline(self) -> ModelOutline:
        return ModelOutline(self._hazard, ()) if self._drawn is None else super()._outline()

    def _youngest(self) -> float:
        return self.origin if self._drawn is None else super()._youngest()

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Any:
        if self._at_entry:
            quantity.check_since_entry()
            return self._entering(age)._evaluate(quantity, age, options)
        if self._drawn is None:
            return _compute([self], quantity, age, options)
        check_named(self._drawn, options, ())
        return super()._evaluate(quantity, age, options)

    def _compare(self, pair: Pair, quantity: Quantity, age: Ages, options: Options) -> Any:
        if isinstance(pair.other, Law) and pair.other._at_entry:
            quantity.check_since_entry()
            pair = pair._replace(other=pair.other._entering(age))
        if self._at_entry:
            quantity.check_since_entry()
            return self._entering(age)._compare(pair, quantity, age, options)
        if self._drawn is not None:
            if pair.other is None:
                check_named(self._drawn, options, (*pair.first, *pair.second))
            return super()._compare(pair, quantity, age, options)
        if not isinstance(pair.other, Law) or pair.other._drawn is not None:
            raise DataError(
                "A Law of fixed parameters has no covariates, and is compared with another, as in "
                "women.gap(men, age=65). To set it against draws, subtract their quantities."
            )
        return _compute([self, pair.other], quantity, age, options)

    def simulate(
        self,
        n: int | None = None,
        *,
        entry: Ages | None = None,
        entry_range: tuple[float, float] | None = None,
        follow_up: Ages | None = None,
        max_age: float | None = None,
        seed: int | np.random.Generator | None = None,
    ) -> pd.DataFrame:
        """Simulate a stock sample: people who are alive at entry, and so already selected.

        Parameters
        ----------
        n : int, optional
            The number of people, unless an array gives it.
        entry : float or array, optional
            The age at entry; by default the origin.
        entry_range : (float, float), optional
            In place of `entry`, draw ages between these as they occur among the living.
        follow_up : float or array, optional
            Censor so many years after entry.
        max_age : float, optional
            Censor at this age.
        seed : int or Generator, optional
            The same seed gives the same people.

        Returns
        -------
        DataFrame
            ``entry``, ``exit``, ``died`` and any ``cause``, ready for `Lifetimes`.
        """
        if self._at_entry:
            if entry is None:
                raise DataError('With time="since_entry", give the one age at entry as entry=.')
            return self._entering(entry).simulate(
                n,
                entry=entry,
                entry_range=entry_range,
                follow_up=follow_up,
                max_age=max_age,
                seed=seed,
            )
        refuse_draws(self, "simulate()")
        rng = np.random.default_rng(seed)
        if entry is not None and entry_range is not None:
            raise DataError("Give entry= or entry_range=, not both.")
        first = entry_range if entry_range is not None else self.origin if entry is None else entry
        ages = Conditions.read(self._hazard, self.origin, first, {"max_age": max_age}).ages  # type: ignore[typeddict-item]
        limit = np.array(np.inf) if follow_up is None else numbers("follow_up", follow_up)
        if np.any(limit < 0):
            raise DataError(
                "follow_up= cannot be negative. Give the years from entry to censoring."
            )
        arrays = [limit] if entry_range is not None else [limit, ages]
        counts = {n, people_of(self), *(len(array) for array in arrays if array.ndim)} - {None}
        count = counts.pop() if len(counts) == 1 else None
        if not isinstance(count, Integral) or count < 1:
            raise DataError(
                "Give the number of people as n, a whole number, or through arrays; "
                "all of these must agree."
            )
        survival = map_rows(survival_of(self), lambda values: np.broadcast_to(values, count))
        if entry_range is not None:
            if ages.shape != (2,) or ages[0] >= ages[1]:
                raise DataError(f"entry_range= takes two rising ages, not {entry_range!r}.")
            ages = self.origin + stock_ages(survival, count, *(ages - self.origin), rng)
        ages = np.broadcast_to(ages, count)
        last = np.minimum(ages + limit, np.inf if max_age is None else max_age)
        years = remaining_lives(survival, ages - self.origin, last - ages, rng)
        exit = np.minimum(ages + years, last)
        if np.isinf(exit).any():
            raise DataError("Under this law some people never die. Pass follow_up= or max_age=.")
        died = np.isfinite(years)
        lives = pd.DataFrame({"entry": ages, "exit": exit, "died": died.astype(int)})
        if labels := self._hazard.causes:
            causes = causes_of_death(survival, exit - self.origin, rng)
            lives[CAUSE] = np.where(died, np.array(labels, dtype=object)[causes], None)
        return lives


def _numbers(name: str, value: Any) -> np.ndarray:
    """Return a fixed parameter. Only a shape has two axes: people and knots."""
    if name == SHAPE and isinstance(value, np.ndarray) and value.ndim == 2:
        return numbers(name, value.ravel()).reshape(value.shape)
    return numbers(name, value)


def _shown(value: Any) -> str:
    if isinstance(value, xr.DataArray):
        return f"<{', '.join(f'{dim}: {size}' for dim, size in value.sizes.items())}>"
    return np.array2string(value, threshold=6, separator=", ", precision=6)


def _count_people(p: Parameters) -> int | None:
    lengths = {name: len(value) for name, value in p.items() if np.ndim(value)}
    if len(set(lengths.values())) > 1:
        raise DataError(f"Arrays need one value for each person, but their lengths are {lengths}.")
    return next(iter(lengths.values()), None)


def people_of(law: Law) -> int | None:
    """Return the number of people that a law has values for, if its parameters are arrays."""
    return _count_people(law._fixed.p)


def survival_of(law: Law) -> Survival:
    """Return the survival of a law of fixed parameters.

    A fit's law may have random walks or a period table, which its `parameters` do not describe.
    """
    return selected_by_the_past(ModelSurvival(law._fixed))


def with_variance(law: Law, variance: Array) -> Law:
    """Return a law with another frailty variance, under the same terms in calendar time."""
    name = VARIANCE.name
    changed = Law(law.baseline, law.frailty, origin=law.origin, **law.parameters | {name: variance})
    changed._hazard = law._hazard
    if law._drawn is None or changed._drawn is None:
        changed._fixed = law._fixed.assign({name: changed._fixed.p[name]})
        return changed
    members = {}
    for key, member in law._drawn.members.items():
        coefficients = {**member.coefficients, name: changed._drawn.members[key].coefficients[name]}
        members[key] = replace(member, coefficients=coefficients, data_support=None)
    changed._drawn = replace(law._drawn, members=members)
    return changed


def refuse_draws(law: Law, purpose: str) -> None:
    """Refuse a law of draws, for a purpose that takes fixed parameters."""
    if law._drawn is not None:
        raise DataError(
            f"{purpose} needs a law of fixed parameters, and this one holds draws. Choose one, as "
            "with fit.law(at, draw=0), or with .sel(chain=0, draw=0) on each parameter."
        )


def _compute(laws: list[Law], quantity: Quantity, age: Ages, options: Options) -> Any:
    """Return a quantity of one law or two, by person, age and its own axes."""
    conditions = [
        Conditions.read(law._hazard, law.origin, age, options, law._oldest) for law in laws
    ]
    quantity.check(options)
    for name in ("at", "by", "over", "mix_age", "ci_prob", "ci_kind"):
        if options.get(name) is not None:
            raise DataError(f"A Law has no covariates and no uncertainty. Leave out {name}=.")
    for asked in conditions:
        asked.check_current(period=False)
        if quantity.prevalence:
            quantity.prevalence.group_of(pd.DataFrame(index=[0]), asked.ages.min())
        if asked.closing:
            asked.closing.schedules(pd.DataFrame(index=[0]), period=False)  # there can be only one
    counts = {count for law in laws if (count := people_of(law))}
    if len(counts) > 1:
        raise DataError(f"These laws hold different numbers of people, {listed(sorted(counts))}.")
    weights = np.ones((max(counts, default=1), 1))
    sides = [
        (asked, law._fixed.map(lambda values: values[:, None]), weights)
        for law, asked in zip(laws, conditions, strict=True)
    ]
    for law, (asked, mortality, _) in zip(laws, sides, strict=True):
        warn_of(law_past_the_ages(law._observed, asked, mortality, quantity))
    coords = {"person": range(len(weights)) if counts else 0, "age": conditions[0].ages}
    axes = {k: v for k, v in {**coords, **quantity.coords}.items() if np.ndim(v)}
    result = at_each_age(quantity, sides).reshape([len(values) for values in axes.values()])
    if quantity.table:
        *rows, last = (pd.Index(values, name=name) for name, values in axes.items())
        if not rows:
            return pd.Series(result, last, name=quantity.unit)
        index = pd.MultiIndex.from_product(rows) if len(rows) > 1 else rows[0]
        return pd.DataFrame(result.reshape(-1, len(last)), index, last)
    return result if result.ndim else float(result)


def fitted_law(
    values: Mortality | Stack, parameters: dict[str, Any], title: str, ages: Window | None = None
) -> Law:
    """Return the law of a fit, from its hazard in one draw or its posteriors of all."""
    law = object.__new__(Law)
    if isinstance(values, Stack):
        law._drawn, law._hazard, law.origin = (
            values,
            values.first.spec.hazard,
            values.first.spec.origin,
        )
    else:
        law._fixed, law._hazard, law.origin = values, values.hazard, values.origin
    law.baseline, law.frailty = law._hazard.baseline, law._hazard.frailty
    law.parameters, law._title, law._observed = parameters, title, ages
    return law


def awaiting_entry(typical: Law, at_entry: Callable[[float], Law]) -> Law:
    """Turn the law of a typical age at entry into one that takes that age from each call."""
    typical._at_entry, typical.origin, typical.parameters = at_entry, 0.0, {}
    return typical


def refuse_composed(law: Law, purpose: str) -> None:
    """Refuse a fit's law that has causes, known rates or the time since entry."""
    if law._title:
        raise DataError(
            f"{purpose} must have one hazard of all deaths by age, and this one is of a model with "
            'cause=, background= or time="since_entry". Fit it without that.'
        )
