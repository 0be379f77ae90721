"""Results of a fit in calendar time: the pace of improvement, and the fan chart."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesfrail.api.observed import observed
from bayesfrail.data.table import numbers, one_number
from bayesfrail.errors import (
    DataError,
    Diagnostic,
    ExtrapolationWarning,
    IntervalWarning,
    check_whole,
    counted,
    warn,
)
from bayesfrail.formulas.period import COHORT, PERIOD
from bayesfrail.lifetables.counting import YEAR, counts_by_year
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.prediction.conditions import Ages, Options
from bayesfrail.prediction.data_support import Window
from bayesfrail.prediction.fitted import Fitted
from bayesfrail.prediction.profiles import (
    MOST_LEVELS_OF_A_NUMBER,
    check_years,
    covariate_name,
)
from bayesfrail.results.estimate import Estimate, derived, without_amounts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AHEAD = 30  # years, by default
_FOR_TABLES = ("max_age", "close_with", "close_at")
_DRAWS = 200  # of an observed table, whose median is the dot


def _years_of(fitted: Fitted, purpose: str) -> Window:
    """Return the data's calendar years, or say that ``purpose`` needs a model that follows them."""
    window = fitted.data_support.coverage.years.get(PERIOD) if fitted.data_support else None
    if fitted.spec.calendar is None or window is None:
        raise DataError(
            f"{purpose} needs a fit in calendar time. Add walk({PERIOD}) to level=, for "
            "counts with year= or lifetimes with birth= or cohort=."
        )
    return window


def improvement(fit: Any, fitted: Fitted, age: Ages, years: int, options: Options) -> Estimate:
    """Return what `Fit.improvement` describes."""
    window = _years_of(fitted, "improvement()")
    check_whole("years", years, 1)
    at = options.get("at") or {}
    if not isinstance(at, Mapping) or COHORT in at:
        raise DataError(f"Here at= takes a dict of covariates, with {PERIOD!r} and not {COHORT!r}.")
    if PERIOD not in at and window.first + years >= window.last:
        raise DataError(f"The data have too few years for years={years}. Give a smaller number.")
    periods = numbers(PERIOD, at.get(PERIOD, np.arange(window.first + years, window.last) + 0.5))
    both = np.union1d(periods, periods - years)
    hazard = fit.hazard(age, **{**options, "at": {**at, PERIOD: both}})
    now, before = (np.log(hazard.draws.sel({PERIOD: periods - lag})) for lag in (0, years))
    fall = now.copy(data=100 * (before.values - now.values) / years)
    text = f"The mean over the {years} years up to each."
    notes = [Diagnostic("assumption", text, caption=text, defining=True)] * (years > 1)
    changes: Any = {
        "unit": "% a year",
        "null": 0.0,
        "notes": [*notes, *map(without_amounts, hazard.notes)],
    }
    return derived(hazard, draws=fall.rename("fall in mortality"), **changes)


def plot_forecast(
    fit: Any,
    fitted: Fitted,
    age: float,
    until: float | None,
    gap: Sequence[Any] | None,
    ax: "Axes | None",
    options: Options,
) -> "Axes":
    """Draw what `Fit.plot_forecast` describes."""
    from bayesfrail.plots.estimates import add_observed

    age = one_number("age", age)
    window = _years_of(fitted, "plot_forecast()")
    at = options.get("at") or {}
    if not isinstance(at, Mapping) or {PERIOD, COHORT} & set(at):
        raise DataError("Here at= takes a dict of other covariates. Give the last year as until=.")
    if gap is not None and (isinstance(gap, str) or len(gap) != 3):
        raise DataError(
            f'gap= is a covariate and two values, as ("sex", "female", "male"), not {gap!r}.'
        )
    last = window.last + _AHEAD - 1 if until is None else one_number("until", until)
    if last < window.first + 4:
        raise DataError(
            f"until= is the last calendar year to draw, such as {window.last + _AHEAD:.0f}."
        )
    check_years(fitted.spec, PERIOD, [last])

    def compute(source: Any, **given: Any) -> Estimate:
        return source.gap(*gap, age=age, **given) if gap else source.life_expectancy(age, **given)

    years = np.arange(window.first, last + 1) + 0.5
    estimate = compute(fit, **{**options, "at": {**at, PERIOD: years}})
    dots, remark = _observed_years(fitted, estimate, compute, gap[:1] if gap else (), options)
    note = Diagnostic("dots", remark, caption=remark)
    ax = derived(estimate, notes=(*estimate.notes, note)).plot(ax, kind="fan")
    add_observed(ax, dots[dots["time"] <= years[-1]], window.last)
    return ax


def _observed_years(
    fitted: Fitted,
    estimate: Estimate,
    compute: Callable[..., Estimate],
    compared: Sequence[str],
    options: Options,
) -> tuple[pd.DataFrame, str]:
    """Return the observed value of each group and year, and a sentence for the caption."""
    dots = pd.DataFrame(columns=["group", "time", "value"])
    design = fitted.design
    if design is None or not design.data.in_memory:
        return dots, "Dots for the observed years need the rows, in memory or saved with rows=True."
    coords = estimate.draws.coords
    spread = [name for name in estimate.dims if name != PERIOD]
    fixed = {n: coords[n].item() for n in fitted.spec.columns if n in coords and not coords[n].ndim}
    by = [*spread, *fixed, *(covariate_name(fitted.spec, name) for name in compared)]
    individual = any(options.get(name) is not None for name in ("frailty", "frailty_quantile"))
    continuous = any(design.covariates[name].nunique() > MOST_LEVELS_OF_A_NUMBER for name in by)
    hypothetical = options.get("without") is not None or fitted.spec.time_scale.since_entry
    incomplete = observations_of(design).records_only or design.data.withheld
    if individual or continuous or hypothetical or incomplete:
        return dots, "Dots are left out, as no plain life table describes these people."

    counts = counts_by_year(design, by)
    years = counts.table.frame[YEAR].to_numpy()
    passed = {name: value for name, value in options.items() if name in _FOR_TABLES}
    rows = []
    refused = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for year in np.unique(years):
            for group in product(*(coords[name].values.tolist() for name in spread)):
                at = fixed | dict(zip(spread, group, strict=True))
                try:
                    table = observed(counts.subset(years == year), by=by, draws=_DRAWS, seed=0)
                    value = compute(table, at=at, **passed).draws.median().item()
                    rows.append((group, year + 0.5, value))
                except DataError:  # nobody was at risk, or nobody died
                    refused += 1
    for category in (ExtrapolationWarning, IntervalWarning):
        if issued := [w.message for w in caught if isinstance(w.message, category)]:
            text = f"The dots are plain life tables, and in some years: {issued[0]}"
            warn(issued[0].code, text, category)
    missing = ""
    if refused:
        missing = f"; {counted(refused, 'table')} could not be made, as with too few people"
    return pd.DataFrame(rows, columns=dots.columns), f"Dots: each year's plain life table{missing}."
