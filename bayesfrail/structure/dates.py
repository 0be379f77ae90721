"""Choose the lives whose cumulative hazards under a walk stand for everyone's."""

from typing import NamedTuple

import numpy as np

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.hazards.baselines.base import singular_at_origin
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.parameter import Span
from bayesfrail.hazards.time_scale import is_short
from bayesfrail.hazards.walks import year_of
from bayesfrail.numerics.gauss import gauss

_CLOSEST_KNOTS = 2.0  # years
_NEAREST_LIMIT = 10.0  # years past the oldest age


class Lives(NamedTuple):
    """A row of the data for each life, its time at the origin, and each row's first life.

    Attributes
    ----------
    dates
        How many lives in a row stand for one year of birth; or 1, if each row has its own date.
    """

    example: np.ndarray
    times: np.ndarray
    number: np.ndarray
    dates: int


def standing_lives(hazard: Hazard, span: Span, times: np.ndarray, kinds: np.ndarray) -> Lives:
    """Give a few dates in each year where those are far fewer, and else the distinct ones.

    ``kinds`` has a row for each time, which holds all else that its curve depends on.
    """
    example, number = distinct_rows(np.column_stack([kinds, times]))
    if dates := _dates_in_a_year(hazard, span):
        years = year_of(times)
        of_year, first = distinct_rows(np.column_stack([kinds, years]))
        if 2 * dates * len(of_year) < len(example):
            nodes = np.add.outer(years[of_year], gauss(dates).nodes).ravel()
            return Lives(of_year.repeat(dates), nodes, dates * first, dates)
    return Lives(example, times[example], number, 1)


def is_smooth_within_years(hazard: Hazard, span: Span) -> bool:
    """Say whether a polynomial can follow the curve, without its walks, over any year of age."""
    knots = hazard.tabulated.knots if hazard.tabulated else ()
    return not (
        hazard.breaks(span.origin)
        or singular_at_origin(hazard.baseline, span.origin)
        or np.any(np.diff(knots) < _CLOSEST_KNOTS)
        or hazard.omega(span.origin) < span.oldest + _NEAREST_LIMIT
    )


def _dates_in_a_year(hazard: Hazard, span: Span) -> int:
    if not is_smooth_within_years(hazard, span) or is_short(span):
        return 0
    return 5 if hazard.omega(span.origin) == np.inf else 7
