"""The term ``walk(period)``: a value for each calendar year, which everyone shares.

It is a trend plus a shock that lasts one year. The trend takes random steps around a drift, and
the drift wanders around its mean μ::

    value(t) = trend(t) + shock(t)        trend(t) = trend(t − 1) + drift(t) + step(t)
    drift(t) = μ + 0.95·(drift(t − 1) − μ) + change(t)

Steps and changes are normal. Shocks are Student's t, so that a large one is not taken for a step.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesfrail.errors import DataError, counted
from bayesfrail.formulas.columns import Learner
from bayesfrail.formulas.parser import Formula, Special
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.structure.dynamics import COMMON_WALK
from bayesfrail.structure.effects.base import Added, Coefficients, Reported, Scaling
from bayesfrail.structure.effects.departures import Departures
from bayesfrail.structure.effects.walking import FEWEST_YEARS, MOST_YEARS, WALKING, Walking
from bayesfrail.structure.unknowns import Free, PriorBook, Unknown

_MEAN_DRIFT = 0.025  # a plausible one, in log hazard a year


@dataclass(frozen=True)
class Walk(Walking):
    """Its coefficients are a vector over the years."""

    kind = "walk"
    keywords = ("walk",)

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, learner: Learner) -> Self:
        """Make it from ``walk(period)``, over the years of the data."""
        if parameter.name not in WALKING:
            raise DataError(f"walk() goes in level= or slope=, and not in {parameter.name}=.")
        if [[piece.name for piece in pieces] for pieces in term.terms] != [[PERIOD]]:
            raise DataError(
                f"walk() takes only {PERIOD}, the calendar time that runs with age. Write "
                f"walk({PERIOD}), and pass year= to bf.Counts, or birth= or cohort= to "
                "bf.Lifetimes."
            )
        assert learner.years is not None
        first, last, count = learner.years()
        if count < FEWEST_YEARS:
            raise DataError(
                f"walk({PERIOD}) needs at least {FEWEST_YEARS} calendar years, or groups of years, "
                f"to tell a trend from chance. The data have {counted(count, 'year')}, from "
                f'{first} to {last}. Add years, or use a straight line with level="{PERIOD}".'
            )
        if last - first >= MOST_YEARS:
            raise DataError(
                f"The data reach from {first} to {last}, and a walk can have {MOST_YEARS} years. "
                "Check the dates, or keep fewer years."
            )
        period = learner.factor(term.terms[0])
        return cls(
            f"{parameter.linked_name}_walk",
            parameter,
            period,
            first,
            last,
            COMMON_WALK,
            FEWEST_YEARS,
        )

    @classmethod
    def learn_all(
        cls, parameter: Parameter, term: Special, learner: Learner, formula: Formula
    ) -> list[Added]:
        """Add the groups' departures, for ``by=``."""
        walk = cls.learn(parameter, term, learner)
        return [walk, Departures.of(walk, term, learner, formula)] if term.by else [walk]

    def objection_to_repeat(self) -> None:
        """Allow it: every ``by=`` departs from the same walk."""

    @property
    def _drift(self) -> str:
        return f"{self.name}_drift"

    def unknowns(self, priors: PriorBook) -> list[Unknown]:
        """Give the mean drift too."""
        default = Prior("Normal", mu=0, sigma=float(f"{_MEAN_DRIFT * self._unit(priors):.2g}"))
        meaning = f"mean yearly change in {self.parameter.symbol}, over the data's years"
        drift = priors.unknown(self._drift, meaning, default=default, shown="summary")
        return [drift, *super().unknowns(priors)]

    def _line(self, years: int) -> np.ndarray:
        return np.arange(years) - (self.years - 1) / 2

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Give the values in the data's years."""
        return free[self._drift] * self._line(self.years) + self._in_the_data(xp, free)

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Give them by year."""
        years = {PERIOD: list(range(self.first, self.last + 1))}
        return {self.name: Reported(coefficients, years, by_group=True)}

    def with_future(self, until: int, values: np.ndarray, coefficients: Array, free: Free) -> Array:
        """Let it go on."""
        years = until - self.first + 1
        path = free[self._drift] * self._line(years) + self._drawn(free, "", 0, years)
        return np.hstack([coefficients, path[:, self.years :]])
