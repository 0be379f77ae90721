"""Learn a model's design from its data, wherever their rows are."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from bayesfrail.data.base import Data
from bayesfrail.data.counts import Counts
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError
from bayesfrail.formulas.outcomes import refuse_outcomes
from bayesfrail.formulas.period import covariate_table, period_runs, table_columns
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.parameter import Span
from bayesfrail.structure.assemble import Family
from bayesfrail.structure.background import check_placed, mean_year
from bayesfrail.structure.design import Design, check_triangles, triangles_of
from bayesfrail.structure.partitioned import PartitionedSource
from bayesfrail.structure.rare import with_rare_categories_held
from bayesfrail.structure.request import Request
from bayesfrail.structure.spec import Spec
from bayesfrail.structure.time_scales import SinceEntry, refuse_later_entries

type SizeCheck = Callable[[Spec, np.ndarray], None]


class Summarised(Protocol):
    """Data as a model first meets them: a summary to learn from, and then their design.

    Attributes
    ----------
    examples
        Rows of covariates among which every category occurs.
    runs
        Whether the formulas use the calendar time that runs with age.
    """

    data: Any
    span: Span
    examples: Table
    runs: bool

    def design(self, spec: Spec, values: np.ndarray) -> Design:
        """Give the design of all rows. ``values`` holds the slots of `examples`."""


def model_design(data: Data, request: Request, check: SizeCheck | None = None) -> Design:
    """Give the design of a user's model, whose covariates are checked and scaled for its priors."""
    design = build_design(data, request, check)
    rows = design.rows_in_memory().data
    refuse_outcomes(rows, table_columns(request.columns, design.spec.calendar is not None))
    return with_rare_categories_held(design)


def build_design(data: Data, request: Request, check: SizeCheck | None = None) -> Design:
    """Return the design of a model. A ``check`` sees its slots before the costly work is done."""
    kind: Callable[[Any, Request], Summarised] = _InMemory if data.in_memory else PartitionedSource
    family = request.family
    for known in family.known_rates:
        check_placed(known, data, data.column_names)
    if isinstance(data, Counts):
        _check_table_by_entry(data, request.family)
    source = kind(data.since_entry() if family.since_entry else data, request)
    spec, values = request.learn(source.data, source.examples, source.span, source.runs)
    if check is not None:
        check(spec, values)
    design = source.design(spec, values)
    check_triangles(spec, design.triangles, len(design.data))
    if family.since_entry:
        sample = design.sample()
        refuse_later_entries(sample.data, spec.columns)
        spec = replace(spec, time_scale=SinceEntry.of(sample.data.entry_ages(), sample.covariates))
    if spec.calendar and not any(spec.calendar.slot in x.slots for x in spec.predictors):
        year = mean_year(design.sample().data, request.origin)
        spec = replace(spec, calendar=replace(spec.calendar, default_year=year))
    return design if spec is design.spec else design.under(spec)


def _check_table_by_entry(cells: Counts, family: Family) -> None:
    """Refuse counts whose age at entry the model would ignore, or needs and lacks."""
    given = cells.sources["entry"] is not None
    if given and not family.since_entry:
        raise DataError(
            "With entry=, the ages of bf.Counts are years since entry. Pass "
            'time="since_entry" to bf.Model, or leave out entry=.'
        )
    if family.since_entry and family.known_rates and not given:
        cells.since_entry()  # which first refuses a table by age
        raise DataError(
            f"The rates of {family.known_rates[0].argument} are by attained age, so the counts "
            "need the age at entry. Pass it as entry= to bf.Counts."
        )


class _InMemory:
    """Rows in one table, all of which are the examples."""

    def __init__(self, data: Data, request: Request) -> None:
        self.runs = period_runs(request.columns, data.dated, data.column_names)
        self.data = data.using(table_columns(request.columns, self.runs))
        self.span = self.data.span(request.origin, request.omega)
        self.examples = covariate_table(self.data, request.origin, request.columns, self.runs)

    def design(self, spec: Spec, values: np.ndarray) -> Design:
        data = self.data
        variance = spec.predictor(VARIANCE)
        if variance is not None and variance.slots:
            data.require_constant(values[:, variance.slots], f"The variance, {variance.formula!r},")
        triangles = triangles_of(spec, values, data.shares / data.shares.sum())
        return Design(spec, data, self.examples.frame, values, triangles)
