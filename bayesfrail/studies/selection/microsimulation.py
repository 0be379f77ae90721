"""Follow a cohort of people, each with a frailty of their own, a year at a time."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

import numpy as np
import pandas as pd

from bayesfrail.api.law import Law, people_of, refuse_composed, refuse_draws, survival_of
from bayesfrail.data.table import OLDEST_AGE
from bayesfrail.errors import DataError
from bayesfrail.results.summary import Portable, Summary

_COLUMNS = ["alive", "deaths", "exposure", "frailty_mean", "frailty_variance"]


@dataclass(frozen=True, repr=False)
class Microsimulation(Portable):
    """The result of `microsimulate`.

    Attributes
    ----------
    people : DataFrame
        ``entry``, ``exit``, ``died`` and ``frailty``, ready for `Lifetimes`.
    life_table : DataFrame
        One row a year of ``age``, ready for `Counts`: ``deaths``, ``exposure`` and their ratio
        ``rate``; and at the year's start ``alive``, ``frailty_mean`` and ``frailty_variance``.
        It ends early if everyone has died.
    life_expectancy, standard_error : float
        The mean years lived from the origin to `max_age`, and its Monte Carlo error.
    """

    people: pd.DataFrame
    life_table: pd.DataFrame
    life_expectancy: float
    standard_error: float
    max_age: float

    def __repr__(self) -> str:
        lived = (
            f"Life expectancy to age {self.max_age:g} is {self.life_expectancy:.2f} years, "
            f"with a Monte Carlo error of {self.standard_error:.2g}."
        )
        table = self.life_table.set_index("age").iloc[::10]
        return repr(Summary.of(table, f"{len(self.people):,} simulated people", [lived]))


def microsimulate(
    law: Law,
    n: int = 1_000_000,
    *,
    max_age: float,
    hazard: Literal["average", "start"] = "average",
    seed: int | np.random.Generator | None = None,
) -> Microsimulation:
    """Draw each person's frailty at the origin, and then whether they die in each year.

    A person's hazard m is constant within a year, so they survive it with probability e^(−m).

    Parameters
    ----------
    law : Law
        With one value of each parameter, and any baseline and frailty.
    n : int, default 1,000,000
        The number of people.
    max_age : float
        The age at which the survivors are censored: a whole number of years after the origin.
    hazard : {"average", "start"}, default "average"
        ``"average"`` is m = Z·(H(x + 1) − H(x)), so survival to each birthday is the law's own.
        ``"start"`` is m = Z·h(x), which makes everyone about half a year younger.
    seed : int or Generator, optional
        The same seed gives the same people.

    Returns
    -------
    Microsimulation
        With ``people``, ``life_table`` and ``life_expectancy``.
    """
    check_single(law, "law")
    if not isinstance(n, Integral) or n < 2:
        raise DataError(f"n must be a whole number of people, 2 or more, not {n!r}.")
    steps = _yearly_hazards(law, max_age, hazard)
    rng = np.random.default_rng(seed)
    frailty = np.ones(n)
    if law.frailty is not None:
        frailty = law.frailty.quantile(rng.random(n), law.parameters["variance"])
    years = np.full(n, float(len(steps)))
    alive = np.arange(n)
    rows = []
    for x, step in enumerate(steps):
        z = frailty[alive]
        rate = z * step + law.parameters.get("makeham", 0)
        threshold = rng.standard_exponential(len(alive))
        dies = threshold < rate
        time_to_death = threshold[dies] / rate[dies]
        rows.append(
            (
                len(z),
                len(time_to_death),
                len(z) - len(time_to_death) + time_to_death.sum(),
                z.mean(),
                z.var(),
            )
        )
        years[alive[dies]] = x + time_to_death
        alive = alive[~dies]
        if not len(alive):
            break
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.insert(0, "age", law.origin + table.index.to_numpy())
    table.insert(4, "rate", table["deaths"] / table["exposure"])
    died = np.ones(n, dtype=int)
    died[alive] = 0
    people = pd.DataFrame(
        {"entry": law.origin, "exit": law.origin + years, "died": died, "frailty": frailty}
    )
    error = years.std(ddof=1) / np.sqrt(n)
    return Microsimulation(people, table, float(years.mean()), float(error), max_age)


def check_single(law: Law, name: str) -> None:
    """Refuse anything but a law with one value of each parameter."""
    if not isinstance(law, Law):
        raise DataError(
            f"{name} must be a bf.Law, not {type(law).__name__}. "
            "Make one with bf.Law(...) or model.mle().law(at=...)."
        )
    refuse_composed(law, name)
    refuse_draws(law, name)
    if people := people_of(law):
        raise DataError(
            f"{name} has parameters for {people:,} people. Give one value of each, "
            "and use a law for each group."
        )


def _yearly_hazards(law: Law, max_age: float, hazard: str) -> np.ndarray:
    """Return the hazard of frailty 1 in each year."""
    if hazard not in ("average", "start"):
        raise DataError(f'hazard= must be "average" or "start", not {hazard!r}.')
    span = max_age - law.origin if isinstance(max_age, Real) else np.nan
    if not (1 - 1e-9 < span <= OLDEST_AGE and abs(span - round(span)) < 1e-9):
        raise DataError(
            f"max_age= must be a whole number of years, 1 to {OLDEST_AGE}, after the origin, "
            f"{law.origin:g}, not {max_age!r}."
        )
    x = np.arange(round(span) + 1.0)
    mortality = survival_of(law).mortality
    if mortality.hazard.is_period_table:
        raise DataError(
            "A microsimulation follows one cohort, and this law is a period table, whose ages are "
            'of different cohorts. In at=, replace "period" by "cohort", or use law.simulate().'
        )
    with np.errstate(all="ignore"):
        if hazard == "start":
            steps = np.exp(mortality.log_baseline(x[:-1]))
        else:
            steps = np.diff(mortality.cumulative_hazard(x))
    if (endless := ~(steps < 1e300)).any():
        raise DataError(
            f"This law has no finite hazard in the year from age {law.origin + endless.argmax():g}"
            '. Lower max_age=, or at the origin use hazard="average".'
        )
    return steps
