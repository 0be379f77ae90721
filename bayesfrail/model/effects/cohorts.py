"""The term ``walk(cohort)``: an effect on the level for each year of birth.

It is a smooth stationary process, plus a Student's t effect for each single year. Since
cohort = period − age, a straight line over the cohorts is one over period and age too. So the
smooth part has no least-squares line over the data's cohorts, and the terms in period and the slope
hold that. Cohorts that are born later return towards 0. With ``by=``, each group has a further
smooth part of its own.
"""

from dataclasses import dataclass
from typing import Self

from bayesfrail.errors import DataError, counted
from bayesfrail.formulas.columns import Encoder
from bayesfrail.formulas.parser import Formula, Special
from bayesfrail.formulas.period import COHORT
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.terms import CohortEffects
from bayesfrail.model.dynamics import COHORT_DEVIATION, COHORT_WALK
from bayesfrail.model.effects.base import SpecialTerm
from bayesfrail.model.effects.random_walks import (
    FEWEST_YEARS,
    OF_COHORTS,
    Contrasts,
    GroupDeviations,
    RandomWalkTerm,
    SharedWalk,
    calendar_years,
    check_length,
)

_FEWEST_COHORTS = 10


class _OverCohorts(RandomWalkTerm):
    """A walk whose years are those of birth."""

    axis = COHORT
    may_be_in = (LEVEL.name,)
    term = CohortEffects

    def _latest(self, starting_year: int, origin: float, years_ahead: int) -> int:
        return starting_year - int(origin)


@dataclass(frozen=True)
class Cohorts(_OverCohorts, SharedWalk):
    """The effects that everyone of a cohort shares."""

    kind = "cohorts"
    keywords = (OF_COHORTS,)

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, encoder: Encoder) -> Self:
        """Make it over the years of birth in the data."""
        if parameter.name != LEVEL.name:
            raise DataError(f"walk({COHORT}) goes in level=, and not in {parameter.name}=.")
        period, *_ = calendar_years(term, encoder, COHORT, "tell cohorts from ages")
        if encoder.cohorts is None:
            raise DataError(
                f"walk({COHORT}) needs age as the time scale, along which cohorts pass through the "
                'years. With time="since_entry", pool a column of birth years, as in (1 | born).'
            )
        first, last, count = encoder.cohorts()
        if count < _FEWEST_COHORTS:
            raise DataError(
                f"walk({COHORT}) needs at least {_FEWEST_COHORTS} years of birth, or groups of "
                f"them. The data have {counted(count, 'cohort')}, born from {first} to {last}. "
                "Add ages or years, or leave it out."
            )
        check_length(first, last)
        name = f"{parameter.linked_name}_{COHORT}"
        return cls(name, parameter, period, first, last, COHORT_WALK, FEWEST_YEARS)

    def deviations(self, term: Special, encoder: Encoder, formula: Formula) -> SpecialTerm:
        return CohortDeviations.of(self, term, encoder, formula, lambda centred: COHORT_DEVIATION)


@dataclass(frozen=True)
class CohortDeviations(_OverCohorts, Contrasts, GroupDeviations):
    """Each group's own effects of cohorts."""

    kind = "cohort departures"
