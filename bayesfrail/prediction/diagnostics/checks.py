"""The list of checks that every result of a fit passes through."""

from collections.abc import Iterator

from bayesfrail.errors import Diagnostic
from bayesfrail.prediction.data_support import FEW_DEATHS
from bayesfrail.prediction.diagnostics.context import ResultCheck, ResultContext
from bayesfrail.prediction.diagnostics.extrapolation import (
    other_ages,
    other_entry_ages,
    past_the_ages,
    past_the_follow_up,
    past_the_table,
    past_the_years,
)
from bayesfrail.prediction.diagnostics.target_population import (
    as_observed,
    entry_age,
    held_for_life,
)


def few_deaths(context: ResultContext) -> Iterator[Diagnostic]:
    """Name the categories in a cell whose effect comes mostly from the prior."""
    for side, distribution in zip(context.sides, context.distributions, strict=True):
        for sparse in side.data_support.sparse:
            share = distribution.cell.shares @ (
                distribution.cell.values[:, sparse.encoded_column] == sparse.value
            )
            if share > 0.01:
                text = (
                    f"There are fewer than {FEW_DEATHS} deaths with {sparse.name}, so what is said "
                    "of that group rests mostly on the prior."
                )
                yield Diagnostic("few_deaths", text)


def from_the_fit(context: ResultContext) -> Iterator[Diagnostic]:
    """Repeat what holds for all of a fit's results."""
    for side in context.sides:
        texts = [*side.data_support.notes, *side.data_support.reminders()]
        yield from (Diagnostic("from_the_fit", text) for text in texts)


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
    few_deaths,
    from_the_fit,
)


def examine(context: ResultContext) -> list[Diagnostic]:
    """Run every check, if a law was fitted to data on some side."""
    if all(side.posterior.data_support is None for side in context.sides):
        return []
    return [finding for check in RESULT_CHECKS for finding in check(context)]
