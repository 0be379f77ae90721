"""Warn of extrapolation under a fitted law, whose plain numbers can carry no note."""

from collections.abc import Iterator

import numpy as np

from bayesfrail.errors import Caution, ExtrapolationWarning
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.walks import Walks
from bayesfrail.quantities.cautions.wording import MUCH, STRAIGHT, between, percent
from bayesfrail.quantities.conditions import Conditions
from bayesfrail.quantities.coverage import Coverage, Window
from bayesfrail.quantities.outside import share_of, years_outside
from bayesfrail.quantities.population import Quantity
from bayesfrail.quantities.profiles import Cell
from bayesfrail.structure.spec import Spec

_FAR = 5  # years
_PEOPLE = 30


def law_past_the_ages(
    window: Window, asked: Conditions, mortality: Mortality, quantity: Quantity
) -> Iterator[Caution]:
    """Warn where much of a life under a fitted law is a guess."""
    if quantity.at_one_age or quantity.looks_to:
        return
    age = asked.ages.min()
    end = np.max(quantity.coords.get("to", asked.max_age))
    survival = asked.apply(mortality.map(lambda values: values[:_PEOPLE]), age)
    whole, before, after, _ = years_outside(survival, age, end, (*window, asked.closing_age))
    if (share := np.median(share_of(before + after, whole))) > MUCH:
        yield Caution(
            f"Extrapolated beyond the data's ages, {between(window)}. "
            f"That is {percent(share)} of the years lived from age {age:g}. Ask about ages within "
            "the data, with max_age=, or pass known rates as close_with=.",
            ExtrapolationWarning,
        )


def law_past_the_years(coverage: Coverage, spec: Spec, cell: Cell) -> Iterator[Caution]:
    """Warn of a law for a time that is far from the data's. A cohort's is that of its deaths."""
    for name, window in coverage.years.items():
        years = cell.frame[name].to_numpy(dtype=float)
        if name == PERIOD and spec.calendar and not cell.period:
            years = years + spec.span.central - spec.origin
        how = STRAIGHT
        if name == PERIOD and spec.hazard.terms(Walks):  # whose future is drawn
            years = np.minimum(years, window.last)
            how = "Before them the walk's mean trend is taken as certain."
        if (lag := np.median(np.abs(years - np.clip(years, *window)))) > _FAR:
            yield Caution(
                f"Extrapolated beyond the data's years, {between(window)}, by about {lag:.0f}. "
                f"Report this law as a projection. {how}",
                ExtrapolationWarning,
            )
