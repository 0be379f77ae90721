"""A mortality law with fixed parameters."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.errors import DataError, listed, warn
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.baselines.piecewise import step_name
from bayesfrail.hazards.frailties.base import Frailty
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.simulation import remaining_lives, stock_ages
from bayesfrail.numerics.namespace import NUMPY, Array
from bayesfrail.quantities.comparisons import Comparisons, Pair
from bayesfrail.quantities.conditions import Ages, Conditions, Options, numbers
from bayesfrail.quantities.draws import Draws, select
from bayesfrail.quantities.evaluation import at_each_age
from bayesfrail.quantities.population import Quantity
from bayesfrail.quantities.profiles import Cell, given_cell
from bayesfrail.structure.build import check_origin
from bayesfrail.structure.spec import Coefficients, Spec


class Law(Comparisons[Any]):
    """A mortality law with fixed parameters, which has the same quantities as a fit.

    A person of frailty Z has the hazard ``makeham + Z·h(x)·e^(trend·x)``, at x = age − origin.
    Each parameter is a number, or an array with a value for each person. Quantities are then
    floats, or arrays with the people on their first axis.

    Parameters
    ----------
    baseline : Baseline
        Such as ``bf.Gompertz()``.
    frailty : Frailty or None
        Such as ``bf.Gamma()``.
    origin : float, default 0
        The age at which x is 0, and frailty has mean 1.
    level : float or array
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
        The baseline's other parameters, such as ``steps`` for `Piecewise`.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> law = bf.Law(bf.Gompertz(), bf.Gamma(), level=-11.2, slope=0.113, variance=0.07)
    >>> round(law.life_expectancy(age=65), 2)
    13.98
    """

    def __init__(
        self,
        baseline: Baseline,
        frailty: Frailty | None = None,
        *,
        origin: float = 0,
        level: Ages,
        slope: Ages | None = None,
        variance: Ages | None = None,
        makeham: Ages | None = None,
        trend: Ages | None = None,
        **extras: Ages,
    ) -> None:
        self._law = Hazard(baseline, frailty)
        check_origin(origin)
        self.baseline, self.frailty, self.origin = baseline, frailty, float(origin)
        given = dict(level=level, slope=slope, variance=variance, makeham=makeham, trend=trend)  # noqa: C408
        self.parameters = {k: numbers(k, v) for k, v in (given | extras).items() if v is not None}
        self._check_names()
        self._p: dict[str, Array] = {"origin": self.origin, **self.parameters}
        if "steps" in self._p:
            steps, cuts = np.atleast_1d(self._p.pop("steps")), baseline.breaks(self.origin)
            if len(steps) != len(cuts):
                raise DataError(
                    f"steps= needs log m for each of the {len(cuts)} pieces after a cut."
                )
            self._p |= {step_name(j): step for j, step in enumerate(steps)}
        self._check_values()

    def _check_names(self) -> None:
        needed = ["level", *["slope"] * self.baseline.has_slope, *self.baseline.extras]
        needed += ["variance"] * (self.frailty is not None)
        about = f"A law of {self.baseline} with frailty {self.frailty}"
        if absent := [name for name in needed if name not in self.parameters]:
            raise DataError(f"{about} needs {listed(absent)}. Pass each as a keyword.")
        if unused := set(self.parameters) - {*needed, "makeham", "trend"}:
            raise DataError(f"{about} has no {listed(sorted(unused))}. It takes {listed(needed)}.")

    def _check_values(self) -> None:
        lengths = {name: len(value) for name, value in self._p.items() if np.ndim(value)}
        if len(set(lengths.values())) > 1:
            raise DataError(
                f"Arrays need one value for each person, but their lengths are {lengths}."
            )
        self._people = next(iter(lengths.values()), None)
        for name in ("variance", "makeham"):
            if np.any(self._p.get(name, 0) < 0):
                raise DataError(f"{name}= cannot be negative. Give the value itself, not its log.")
        if (objection := self.baseline.objection(self._p)) is not None:
            raise DataError(f"{objection}. Change the parameters, or the baseline.")
        if np.all((self._p["level"] > 0) & (self._p["level"] < 0.1)):
            warn("level= is log a, but this looks like a itself. If so, pass np.log(a).")
        if (inaccuracy := self._law.inaccuracy(self._p)) is not None:
            warn(inaccuracy)

    def __repr__(self) -> str:
        values = "".join(
            f", {name}={np.array2string(value, threshold=6, separator=', ', precision=6)}"
            for name, value in self.parameters.items()
        )
        return f"Law({self.baseline}, {self.frailty}, origin={self.origin:g}{values})"

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Any:
        return _compute([self], quantity, age, options)

    def _compare(self, pair: Pair, quantity: Quantity, age: Ages, options: Options) -> Any:
        if not isinstance(pair.other, Law):
            raise DataError(
                "A Law has no covariates, and is compared with another, as in "
                "women.gap(men, age=65)."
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
            ``entry``, ``exit`` and ``died``, ready for `Lifetimes`.
        """
        rng = np.random.default_rng(seed)
        if entry is not None and entry_range is not None:
            raise DataError("Give entry= or entry_range=, not both.")
        first = entry_range if entry_range is not None else self.origin if entry is None else entry
        ages = Conditions.read(self._law, self.origin, first, {"max_age": max_age}).ages  # type: ignore[typeddict-item]
        limit = np.array(np.inf) if follow_up is None else numbers("follow_up", follow_up)
        if np.any(limit < 0):
            raise DataError(
                "follow_up= cannot be negative. Give the years from entry to censoring."
            )
        arrays = [limit] if entry_range is not None else [limit, ages]
        counts = {n, self._people, *(len(array) for array in arrays if array.ndim)} - {None}
        count = counts.pop() if len(counts) == 1 else None
        if not isinstance(count, Integral) or count < 1:
            raise DataError(
                "Give the number of people as n, a whole number, or through arrays; "
                "all of these must agree."
            )
        if entry_range is not None:
            if ages.shape != (2,) or ages[0] >= ages[1]:
                raise DataError(f"entry_range= takes two rising ages, not {entry_range!r}.")
            ages = self.origin + stock_ages(self._law, self._p, count, *(ages - self.origin), rng)
        ages = np.broadcast_to(ages, count)
        last = np.minimum(ages + limit, np.inf if max_age is None else max_age)
        years = remaining_lives(self._law, self._p, ages - self.origin, last - ages, rng)
        exit = np.minimum(ages + years, last)
        if np.isinf(exit).any():
            raise DataError("Under this law some people never die. Pass follow_up= or max_age=.")
        return pd.DataFrame({"entry": ages, "exit": exit, "died": np.isfinite(years).astype(int)})


def _compute(laws: list[Law], quantity: Quantity, age: Ages, options: Options) -> Any:
    """Give a quantity of one law or two, by person, age and its own axes."""
    conditions = [Conditions.read(law._law, law.origin, age, options) for law in laws]
    quantity.check(options)
    for name in ("at", "by", "over", "mix_age", "ci_prob", "ci_kind"):
        if options.get(name) is not None:
            raise DataError(f"A Law has no covariates and no uncertainty. Leave out {name}=.")
    counts = {law._people for law in laws if law._people}
    if len(counts) > 1:
        raise DataError(f"These laws hold different numbers of people, {listed(sorted(counts))}.")
    weights = np.ones((max(counts, default=1), 1))
    sides = [
        (own, {k: v[:, None] if np.ndim(v) else v for k, v in law._p.items()}, weights)
        for law, own in zip(laws, conditions, strict=True)
    ]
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


def law_at(
    spec: Spec, coefficients: Coefficients, at: Mapping[str, Any] | pd.DataFrame | None
) -> Law:
    """Give the law of one set of coefficients, at given covariates."""
    return _law_of(spec, coefficients, given_cell(spec, at), not isinstance(at, pd.DataFrame))


def law_in_draw(draws: Draws, draw: int, at: Mapping[str, Any] | pd.DataFrame | None) -> Law:
    """Give the law of one posterior draw, at given covariates, which may name new groups."""
    if not (isinstance(draw, Integral) and 0 <= draw < draws.source.size):
        raise DataError(f"draw= is a whole number from 0 to {draws.source.size - 1}, not {draw!r}.")
    cell = given_cell(draws.spec, at)
    coefficients, values, _ = draws.for_cell(cell)
    chosen, one = select(coefficients, np.array([draw])), not isinstance(at, pd.DataFrame)
    return _law_of(draws.spec, chosen, cell._replace(values=values), one)


def _law_of(spec: Spec, coefficients: Coefficients, cell: Cell, one: bool) -> Law:
    p = spec.parameters(NUMPY, coefficients, cell.values)
    names = [name for name in p if name != "origin" and not name.startswith("steps")]
    given = {k: p[k].item() if one else np.broadcast_to(p[k][0], len(cell.values)) for k in names}
    given.pop("overdispersion", None)
    if cell.period:
        del given["trend"]
    if "steps" in coefficients:
        given["steps"] = coefficients["steps"][0]
    return Law(spec.hazard.baseline, spec.hazard.frailty, origin=spec.origin, **given)
