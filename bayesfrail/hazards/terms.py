"""The estimated terms on the Lexis diagram: a linear trend, a shape, random walks and cohorts.

With k and j the sums of the walks of the level and of the slope, the hazard in year t is
multiplied by::

    m = exp(k(t) + j(t)·(ρ(x) − ρ(pivot)))        ρ = ∂ log h/∂b, which for Gompertz is x

So k is the change in log hazard at the pivot. Along a life, x is the person's age in the middle of
the year, so that m is constant within the year.

A walk of the shape, s, and the cohorts' effects, γ, multiply it by exp(s(a, t) + γ(t − a)). Along a
life, a is the age that the person reaches in year t. In a period table it is the completed age. For
a cell of one age and one year, the two are the same.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesfrail.hazards.baselines.base import SLOPE, Baseline
from bayesfrail.hazards.lexis import (
    STARTING_TIME,
    Lexis,
    LinearTerm,
    Series,
    SmoothTerm,
    StepTerm,
    year_of,
    years_of_life,
)
from bayesfrail.hazards.parameter import Covariates, Elements, Parameter, rising_ages
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters, minimum
from bayesfrail.numerics.repeats import repeated_rows
from bayesfrail.numerics.splines import natural_basis

TREND = Parameter("trend", "the yearly change in log hazard with calendar time")


@dataclass(frozen=True)
class Trend(LinearTerm):
    """A linear trend in calendar time, which a cohort meets as the factor e^(trend·x)."""

    runs = True

    def declare(self) -> tuple[Parameter, ...]:
        return (TREND,)

    def rise(self, p: Parameters) -> Array:
        return p[TREND.name]


SHAPE = "shape"
KNOTS = "knots"  # the argument that goes with the shape's values in a law
MOST_KNOTS = 200


@dataclass(frozen=True)
class Shape(SmoothTerm):
    """The natural cubic spline f, whose parameters are its values at these ages.

    Past the last it goes on in a straight line. Before the first it is constant: a line back to a
    distant origin could make up deaths enough to select the frail.
    """

    knots: tuple[float, ...]
    runs = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", rising_ages(KNOTS, self.knots, 2, MOST_KNOTS))

    def weights(self, ages: np.ndarray) -> np.ndarray:
        """Return the weight of each knot's value in f at these ages, on a new last axis."""
        return natural_basis(self.knots, np.maximum(ages, self.knots[0]))

    def declare(self) -> tuple[Parameter, ...]:
        """Return the values of f, as a vector over the knots."""
        return (
            Parameter(
                SHAPE,
                f"the change in log hazard at each of the {len(self.knots)} knots",
                symbol="log hazard",
                covariates=Covariates("f", Prior("Normal", mu=0, sigma=1), "log hazard ratio"),
                elements=Elements("shape_knot", self.knots),
                phrase="a smooth shape",
                note_with_frailty="A curve for each group can mimic any frailty. Only effects "
                "that fade with age, or relatives, tell the two apart; without those, v rests on "
                "the curves being smooth, and so do results for individuals. Results for the "
                "population do not.",
            ),
        )


def block_key(name: str) -> str:
    """Return the key of the parameter that says which block of a series each row reads."""
    return f"block of {name}"


def _anniversaries(start: Array, origin: float) -> np.ndarray:
    """Return the x at which each row's time or age, from its ``start``, reaches a whole year."""
    start = np.reshape(start, (-1, 1))
    return year_of(start) - start + np.arange(1, years_of_life(origin))


@dataclass(frozen=True)
class RandomWalks(StepTerm):
    """The factor that all random walks in calendar time put on one baseline.

    Attributes
    ----------
    first, last
        The data's calendar years.
    of_level, of_slope
        The names of the walks' series.
    pivot
        The age at which a walk of the slope changes nothing.
    """

    baseline: Baseline
    first: int
    last: int
    of_level: tuple[str, ...]
    of_slope: tuple[str, ...]
    pivot: float

    runs = True
    phrase = "a walk in calendar time"

    @property
    def estimated_years(self) -> tuple[int, int]:
        return self.first, self.last

    def notes(self, *, with_frailty: bool) -> list[str]:
        notes = [
            f"The walk has a value for each year from {self.first} to {self.last}, which "
            "summary(groups=True) lists; level and slope are about their means over those years."
        ]
        if self.of_slope:
            notes.append(f"The slope's walk turns around age {self.pivot:g}.")
        if with_frailty:
            notes.append(
                f"Each cohort is selected by its own past. Before {self.first}, the level is "
                "taken to have followed the data's mean trend."
            )
        return notes

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(map(block_key, self.of_level + self.of_slope))

    def _sum(
        self, xp: Namespace, names: tuple[str, ...], year: Array, p: Parameters, series: Series
    ) -> Array:
        """Return the sum of some walks in these calendar years, computed once for repeated rows."""
        blocks = [p[block_key(name)] for name in names]

        def summed(year: Array, *blocks: Array) -> Array:
            pairs = zip(names, blocks, strict=True)
            return sum(series[name].at(xp, block, year - self.first) for name, block in pairs)

        if not names or (alike := repeated_rows([year, *blocks])) is None:
            return summed(year, *blocks)
        example, number = alike
        return xp.take(summed(*(x[..., example] for x in (year, *blocks))), number)

    def leverage(self, xp: Namespace, x: Array, origin: float) -> Array:
        """Return ρ(x) − ρ(pivot), the change in log hazard for a unit change in the slope."""
        baseline = self.baseline
        limit = baseline.limit({"origin": origin})
        if limit < np.inf:  # the middle of a person's last year may lie past it
            x = minimum(xp, x, limit - 1)

        def rise(x: Array) -> Array:
            steep, flat = ({"origin": origin, SLOPE.name: b} for b in (1.0, 0.0))
            return baseline.log_rise(xp, x, steep) - baseline.log_rise(xp, x, flat)

        return rise(x) - rise(np.array([self.pivot - origin]))

    def log_factor(
        self, xp: Namespace, year: Array, age: Array, p: Parameters, series: Series
    ) -> Array:
        total = self._sum(xp, self.of_level, year, p, series)
        if not self.of_slope:
            return total
        leverage = self.leverage(xp, year + 0.5 - p[STARTING_TIME], p["origin"])
        return total + self._sum(xp, self.of_slope, year, p, series) * leverage

    def breakpoints(self, p: Parameters) -> list[np.ndarray]:
        return [_anniversaries(p[STARTING_TIME], p["origin"])]

    def history(
        self, p: Parameters, series: Series, years: int
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        def change(names: tuple[str, ...]) -> np.ndarray:
            earlier = year_of(p[STARTING_TIME]) - np.arange(years)
            values = self._sum(NUMPY, names, earlier, p, series)
            return values - values[..., :1] if names else np.zeros(years)

        level, slope = change(self.of_level), change(self.of_slope)
        leverage = np.zeros(years)
        if self.of_slope:
            leverage = self.leverage(NUMPY, np.arange(years) + 0.5, p["origin"])
        return lambda ago, x: level[..., ago] + slope[..., ago] * leverage[x]


@dataclass(frozen=True)
class _ByAgeAndYear(StepTerm):
    """The sum of some series, with a value for each whole age and calendar year.

    Attributes
    ----------
    names, first
        Of the series, and their first year.
    running
        Whether calendar time runs with age. If not, the starting year holds for life.
    """

    names: tuple[str, ...]
    first: int
    running: bool = True

    by_cohort = True

    @abstractmethod
    def _of_series(
        self, xp: Namespace, series: Any, block: Array, year: Array, age: Array, origin: float
    ) -> Array:
        """Return one series in a calendar year, at an age in whole years from the origin."""

    def _sum(self, xp: Namespace, year: Array, age: Array, p: Parameters, series: Series) -> Array:
        return sum(
            self._of_series(xp, series[name], p[block_key(name)], year, age, p["origin"])
            for name in self.names
        )

    @property
    def runs(self) -> bool:
        return self.running

    @property
    def at_birthdays(self) -> bool:
        return not self.running

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(map(block_key, self.names))

    def frozen(self) -> Self:
        return replace(self, running=False)

    def log_factor(
        self, xp: Namespace, year: Array, age: Array, p: Parameters, series: Series
    ) -> Array:
        starting_age, starting_year = map(year_of, Lexis.of(p))
        if self.running:
            return self._sum(xp, year, year - starting_year, p, series)
        return self._sum(xp, starting_year, age - starting_age, p, series)

    def breakpoints(self, p: Parameters) -> list[np.ndarray]:
        lexis = Lexis.of(p)
        start = lexis.starting_time if self.running else lexis.starting_age
        return [_anniversaries(start, p["origin"])]

    def history(
        self, p: Parameters, series: Series, years: int
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        year = year_of(p[STARTING_TIME])
        today = self._sum(NUMPY, year, np.arange(years), p, series)
        return lambda ago, x: self._sum(NUMPY, year - ago, x, p, series) - today[..., x]


class WalkOfShape(_ByAgeAndYear):
    """Each age's own departure from the walks of the level and the slope."""

    phrase = "a pace of improvement for each age"

    def _of_series(
        self, xp: Namespace, series: Any, block: Array, year: Array, age: Array, origin: float
    ) -> Array:
        return series.at(xp, block, year - self.first, age)


class CohortEffects(_ByAgeAndYear):
    """The effect of the year of birth, which is the same at every age."""

    phrase = "cohort effects"

    def _of_series(
        self, xp: Namespace, series: Any, block: Array, year: Array, age: Array, origin: float
    ) -> Array:
        return series.at(xp, block, year - age - int(origin) - self.first)
