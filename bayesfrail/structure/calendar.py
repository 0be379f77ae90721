"""Give a model its calendar time: a straight trend, walks, or both."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.period import PERIOD, Calendar, find_calendar
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE, Baseline, bends_by_itself
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.parameter import Span
from bayesfrail.hazards.trend import Trend
from bayesfrail.hazards.walks import Walks
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.predictor import Predictor


def learn_calendar(factors: tuple[Factor, ...], predictors: Sequence[Predictor]) -> Calendar:
    """Find the factor of period, and refuse any use of it that does not run with age."""
    level, *others = predictors
    plain = [*level.timeless, *(e for other in others for e in (other.fixed, *other.timeless))]
    walks = [walk for predictor in predictors for walk in predictor.walks]
    barred = {slot for effect in plain for slot in effect.slots}
    return find_calendar(factors, barred | {walk.groups.slot for walk in walks if walk.groups})


def in_calendar_time(
    hazard: Hazard, calendar: Calendar, predictors: Sequence[Predictor], span: Span
) -> tuple[Hazard, Calendar]:
    """Give the hazard the trend and the walks that the formulas ask for."""
    linear = calendar.slot in predictors[0].fixed.slots
    hazard = replace(hazard, multipliers=(Trend(),) if linear else ())
    if effects := [walk for predictor in predictors for walk in predictor.walks]:
        of_level, of_slope = (
            tuple(walk.name for walk in effects if walk.parameter.name == parameter.name)
            for parameter in (LEVEL, SLOPE)
        )
        _check_baseline(hazard.baseline, span, bool(of_slope))
        pivot = float(round(span.central)) if span.central > span.origin + 1 else span.central
        walks = Walks(effects[0].first, effects[0].last, of_level, of_slope, pivot)
        hazard = replace(hazard, walks=walks)
    return hazard, replace(calendar, linear=linear)


def _check_baseline(baseline: Baseline, span: Span, in_slope: bool) -> None:
    if bends_by_itself(baseline):
        raise DataError(
            f"walk({PERIOD}) cannot be used with {baseline}. Use Gompertz(), or DeMoivre() with a "
            'fixed omega; shape="1" bends either.'
        )
    if in_slope and not _tilts(baseline, span):
        raise DataError(
            f"A walk in the slope needs a log hazard that is linear in b, and that of "
            f"{type(baseline).__name__} is not. Keep walk({PERIOD}) to level=, or use Gompertz()."
        )


def _tilts(baseline: Baseline, span: Span) -> bool:
    """Say whether the slope alone sets the rise of the log hazard, in proportion."""
    x = np.array([span.central, span.oldest]) - span.origin
    try:
        with np.errstate(all="ignore"):
            flat, gentle, steep = (
                baseline.log_rise(NUMPY, x, {"origin": span.origin, SLOPE.name: b})
                for b in (0.0, 0.1, 1.0)
            )
    except KeyError:  # it has further parameters
        return False
    return bool(np.isfinite(flat).all() and np.allclose(steep - flat, 10 * (gentle - flat)))
