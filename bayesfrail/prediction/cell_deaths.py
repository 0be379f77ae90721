"""The deaths that a posterior predicts in cells that need not be those of its data."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.data.counts import Counts
from bayesfrail.data.table import Table
from bayesfrail.errors import (
    DataError,
    Diagnostic,
    ExtrapolationWarning,
    caution,
    check_flag,
    check_seed,
    listed,
    warn_of,
)
from bayesfrail.formulas.factors import encode
from bayesfrail.formulas.period import PERIOD, covariate_table, table_columns
from bayesfrail.hazards.hazard import Hazard, transition_coords
from bayesfrail.likelihood.cells.observations import CellOutcome
from bayesfrail.likelihood.observations import deaths_by_transition
from bayesfrail.model.effects.base import Coefficients, select
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.threads import in_batches, threaded
from bayesfrail.prediction.conditions import names_by
from bayesfrail.prediction.evaluation import MOST_VALUES
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.profiles import Cell
from bayesfrail.results.estimate import Estimate

_ELEMENTS = 2**18  # draws × cells at a time
_MATERIAL = 0.02  # the share of the predicted deaths outside the data, from which it warns


def predict_deaths(
    posterior: Posterior,
    counts: Counts,
    by: Any,
    excess: bool,
    seed: int | None,
    interval: dict[str, Any],
) -> Estimate:
    """Return what `Fit.predict_deaths` describes."""
    check_flag("excess", excess)
    check_seed(seed)
    spec, by, rng = posterior.spec, names_by({"by": by}), np.random.default_rng(seed)
    counts = _checked(posterior, counts)
    transitions = spec.hazard.transitions
    split = {name: x for name, x in transition_coords(transitions).items() if name in by}
    columns = [name for name in by if name not in split]
    group, coords = _groups(counts.table, columns)
    count = int(np.prod([len(levels) for levels in coords.values()]))
    if posterior.size * count * len(transitions) > MOST_VALUES:
        raise DataError(f"by={listed(by)} makes {count:,} groups, which is too many. Use fewer.")

    coefficients, values, notes = _covering(posterior, counts)
    outcome = CellOutcome.unobserved(counts, spec, values)

    def expected(job: tuple[slice, np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums by draw, cause and group, and each cell's total over those draws."""
        draws, own_rng = job
        mortality = spec.mortality(NUMPY, select(coefficients, draws), outcome.values)
        size = len(range(posterior.size)[draws])
        means = outcome.random_means(mortality, outcome.data, size, own_rng)
        return NUMPY.segment_sum(means.swapaxes(1, 2), group, count), means.sum(axis=(0, 2))

    batches = in_batches(posterior.size, max(_ELEMENTS // len(counts), 1))
    sums, of_cells = zip(
        *threaded(expected, zip(batches, rng.spawn(len(batches)), strict=True)), strict=True
    )
    deaths = rng.poisson(np.concatenate(sums)).astype(float)
    if not split:
        deaths = deaths.sum(axis=1, keepdims=True)
    if excess:
        observed = _observed(counts, spec.hazard, bool(split))
        deaths = NUMPY.segment_sum(observed, group, count) - deaths
    coords |= split

    notes += _outside_the_data(posterior, counts, np.sum(of_cells, axis=0))
    warn_of(notes)
    text = "At the cells' own exposures, with the chance in their deaths."
    if excess:
        text = f"Observed less predicted deaths. {text}"
    return posterior.estimate(
        deaths.swapaxes(1, 2).reshape(posterior.size, *map(len, coords.values())),
        "excess deaths" if excess else "predicted deaths",
        coords,
        subject="population",
        notes=[Diagnostic("assumption", text, caption=text, defining=True), *notes],
        unit="",
        null=0.0 if excess else None,
        **interval,
    )


def _checked(posterior: Posterior, counts: Counts) -> Counts:
    """Return the cells that have exposure, on the model's time scale and within its ages."""
    spec = posterior.spec
    if not isinstance(counts, Counts):
        raise DataError(
            f"predict_deaths() takes bf.Counts, not {type(counts).__name__}. Wrap the cells first, "
            'as in bf.Counts(df, age="age", deaths=None, exposure="exposure", year="year").'
        )
    if spec.calendar is not None and not counts.dated:
        raise DataError("The model is in calendar time, so the cells need year= in bf.Counts.")
    if spec.time_scale.since_entry:
        counts = counts.since_entry()
    rows = len(counts)
    counts = counts.using(table_columns(spec.columns, spec.calendar is not None))
    if len(counts) < rows:
        raise DataError(
            f"{rows - len(counts):,} of the cells lack a covariate, so their deaths cannot be "
            "predicted. Fill it in, or leave out those cells."
        )
    counts.check_ages(spec.origin, spec.hazard.omega(spec.origin))
    return counts.extract(np.flatnonzero(counts.exposure > 0))


def _groups(table: Table, names: Sequence[Any]) -> tuple[np.ndarray, dict[Any, list]]:
    """Number each cell's combination of some columns' levels, and return those levels."""
    group, coords = np.zeros(len(table), dtype=np.intp), {}
    for name in names:
        codes, levels = pd.factorize(table.column(name), sort=True)
        group, coords[name] = group * len(levels) + codes, list(levels)
    return group, coords


def _covering(
    posterior: Posterior, counts: Counts
) -> tuple[Coefficients, np.ndarray, list[Diagnostic]]:
    """Return draws that reach the cells' last year and groups, and the cells' encoded columns."""
    spec = posterior.spec
    calendar = spec.calendar
    table = covariate_table(counts, spec.origin, spec.columns, calendar is not None)
    values = encode(spec.factors, table)
    in_last_year = values
    if calendar is not None:
        assert counts.cohort is not None
        end = counts.year + counts.year_width - 1e-3
        in_last_year = calendar.later(values, end - counts.cohort - spec.origin)
    cells = Cell(table.frame, in_last_year, counts.shares, period=True)
    coefficients, numbered, notes = posterior.for_cell(cells)
    return coefficients, np.where(numbered == in_last_year, values, numbered), notes


def _observed(counts: Counts, hazard: Hazard, split: bool) -> np.ndarray:
    """Return the cells' own deaths in one row, or if ``split`` as (transitions, cells)."""
    counts.require_deaths("excess=True")
    counts.require_all_counts("excess=True")
    if split:
        return deaths_by_transition(counts, hazard, np.arange(len(counts))).T
    return counts.deaths[None]


def _outside_the_data(
    posterior: Posterior, counts: Counts, deaths: np.ndarray
) -> Iterator[Diagnostic]:
    """Say what share of the predicted ``deaths`` lies past the data's ages or years."""
    if posterior.data_support is None:
        return
    coverage, shares = posterior.data_support.coverage, deaths / deaths.sum()

    def extrapolated(code: str, outside: np.ndarray, what: str, how: str) -> Iterator[Diagnostic]:
        if share := shares[outside].sum():
            text = f"{share:.1%} of the predicted deaths lie outside the data's {what}. {how}"
            yield Diagnostic(code, text, ExtrapolationWarning if share > _MATERIAL else None)

    ages = coverage.ages
    outside = (counts.age < ages.first) | (counts.age >= ages.last)
    how = "The law is taken to hold there. Keep to the cells of the data's ages."
    yield from extrapolated("past_the_ages", outside, "ages", how)
    if (years := coverage.years.get(PERIOD)) is None:
        return
    early, late = counts.year < years.first, counts.year + counts.year_width > years.last
    forecasts = posterior.spec.hazard.estimated_years is not None
    how = "The trend is taken as certain there." + " To forecast, use walk(period)." * (
        not forecasts
    )
    yield from extrapolated("past_the_years", early if forecasts else early | late, "years", how)
    if forecasts and late.any():
        text = f"A forecast past {years.last - 1:.0f}, the data's last year."
        yield Diagnostic("forecast", text, caption=text, defining=True)
        for note in posterior.forecast_notes():
            yield caution("unusual_last_year", note)
