"""Choose the lives whose cumulative hazards under step terms stand for everyone's."""

from typing import NamedTuple

import numpy as np

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.hazards.baselines.base import singular_at_origin
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.lexis import STARTING_AGE, Lexis, year_of
from bayesfrail.hazards.parameter import Span
from bayesfrail.hazards.short_lives import is_short
from bayesfrail.hazards.stepped import Stepped
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.namespace import Array, Parameters

_CLOSEST_KNOTS = 2.0  # years
_NEAREST_LIMIT = 10.0  # years past the oldest age


class TabledLives(NamedTuple):
    """The lives of a cohort table.

    Attributes
    ----------
    example, times
        For each life, a row that has its covariates, and its calendar time at the origin.
    number
        Each row's first life.
    dates
        How many lives in a row stand for one year of birth; or 1, if each row has its own date.
    """

    example: np.ndarray
    times: np.ndarray
    number: np.ndarray
    dates: int


def choose_lives(
    hazard: Hazard, span: Span, curve: Stepped, p: Parameters, smooth_curve: np.ndarray
) -> TabledLives:
    """Return a few dates in each year where those are far fewer, and else the distinct lives.

    ``smooth_curve`` numbers each row's smooth curve, and ``p`` holds the rows' parameters.
    """

    def by_row(values: Array) -> np.ndarray:
        first_draw = np.asarray(values)[(0,) * (np.ndim(values) - 1)]
        return np.broadcast_to(first_draw, len(smooth_curve))

    times = by_row(Lexis.of(p).starting_time)
    kinds = np.column_stack(
        [smooth_curve, *(by_row(p[key]) for key in curve.term_keys if key in p)]
    )
    example, number = distinct_rows(np.column_stack([kinds, times]))
    # Birthdays keep their order among the New Years only for those who start at a whole age.
    in_step = curve.steps_a_year == 1 or (STARTING_AGE not in p and p["origin"] % 1 == 0)
    if in_step and _is_smooth_over_a_year(hazard, span) and not is_short(span):
        dates = 5 if hazard.omega(span.origin) == np.inf else 7
        years = year_of(times)
        of_year, first = distinct_rows(np.column_stack([kinds, years]))
        if 2 * dates * len(of_year) < len(example):
            nodes = np.add.outer(years[of_year], gauss(dates).nodes).ravel()
            return TabledLives(of_year.repeat(dates), nodes, dates * first, dates)
    return TabledLives(example, times[example], number, 1)


def is_smooth_within_years(hazard: Hazard, span: Span) -> bool:
    """Say whether a polynomial can follow the frail hazard within any calendar year of a life."""
    at_birthdays = any(term.at_birthdays for term in hazard.steps)
    return _is_smooth_over_a_year(hazard, span) and not at_birthdays


def _is_smooth_over_a_year(hazard: Hazard, span: Span) -> bool:
    """Say whether a polynomial can follow the curves, but for their steps, over any year of age."""
    knots = hazard.tabulated.knots if hazard.tabulated else ()
    return not (
        hazard.breaks(span.origin)
        or singular_at_origin(hazard.baseline, span.origin)
        or np.any(np.diff(knots) < _CLOSEST_KNOTS)
        or hazard.omega(span.origin) < span.oldest + _NEAREST_LIMIT
    )
