"""The list of checks that every result of a fit passes through."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bayesfrail.diagnostics.results.context import ResultCheck, ResultContext
from bayesfrail.diagnostics.results.extrapolation import (
    other_ages,
    other_entry_ages,
    past_the_ages,
    past_the_follow_up,
    past_the_range,
    past_the_table,
    past_the_years,
    years_of_the_table,
)
from bayesfrail.diagnostics.results.target_population import as_observed, entry_age, held_for_life
from bayesfrail.errors import UNMEASURED, Diagnostic
from bayesfrail.prediction.averaging import CellProfiles, Side
from bayesfrail.prediction.conditions import Quantity
from bayesfrail.prediction.data_support import FEW_DEATHS


def few_deaths(context: ResultContext) -> Iterator[Diagnostic]:
    """Name the categories in a cell whose effect comes mostly from the prior."""
    for side, profiles in zip(context.sides, context.profiles, strict=True):
        for sparse in side.data_support.sparse:
            share = profiles.cell.shares @ (
                profiles.cell.values[:, sparse.encoded_column] == sparse.value
            )
            if share > 0.01:
                text = (
                    f"There are fewer than {FEW_DEATHS} deaths with {sparse.name}, so what is said "
                    "of that group rests mostly on the prior."
                )
                yield Diagnostic("few_deaths", text, importance=UNMEASURED * share)


def from_the_fit(context: ResultContext) -> Iterator[Diagnostic]:
    """Repeat what holds for all of a fit's results, with its size if this one is in years."""
    half_width = float(np.fmin.reduce(context.half_width(0))) if context.in_years else None
    for side in context.sides:
        yield from (Diagnostic("assumption", text) for text in side.data_support.notes)
        yield from side.data_support.reminders(half_width)


RESULT_CHECKS: tuple[ResultCheck, ...] = (
    as_observed,
    entry_age,
    held_for_life,
    past_the_ages,
    other_ages,
    past_the_years,
    other_entry_ages,
    past_the_follow_up,
    past_the_table,
    years_of_the_table,
    past_the_range,
    few_deaths,
    from_the_fit,
)


# Those that hold for parameters, which belong to no age.
_PARAMETER_CHECKS = (past_the_years, past_the_range, few_deaths, from_the_fit)


def examine(
    sides: Sequence[Side],
    cells: Sequence[CellProfiles],
    quantity: Quantity,
    values: np.ndarray,
    checks: Sequence[ResultCheck] = RESULT_CHECKS,
) -> list[Diagnostic]:
    """Run the checks on one cell of a result, if a law was fitted to data on some side."""
    if all(side.posterior.data_support is None for side in sides):
        return []
    context = ResultContext(sides, cells, quantity, values)
    return [finding for check in checks for finding in check(context)]


examine_parameters = partial(examine, checks=_PARAMETER_CHECKS)
