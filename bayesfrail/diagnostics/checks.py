"""The list of checks that every fit passes through, and how their warnings are issued."""

from collections.abc import Sequence

from bayesfrail.diagnostics.context import FitCheck, FitContext
from bayesfrail.diagnostics.misfit import (
    growing_population,
    misfit,
    not_in_the_range,
)
from bayesfrail.diagnostics.sparse_data import (
    few_deaths,
    few_units,
    prior_conflict,
    rare_causes,
    unbounded_causes,
)
from bayesfrail.diagnostics.specification import (
    categories_of_age,
    correlation_at_bound,
    declared,
    deviations_without_a_term,
    digits_as_a_number,
    distant_origin,
    frailty_within_steps,
    healthier_groups,
    history_before_entry,
    inaccurate_frailty,
    large_clusters,
    outside_the_law,
    outside_the_table,
)
from bayesfrail.errors import Diagnostic
from bayesfrail.inference.maximum import MleResult

# The checks of the estimates themselves, which apply even where the model need not fit the data.
OF_ESTIMATES: tuple[FitCheck, ...] = (
    declared,
    outside_the_law,
    inaccurate_frailty,
    distant_origin,
)
FIT_CHECKS: tuple[FitCheck, ...] = (
    *OF_ESTIMATES,
    misfit,
    growing_population,
    not_in_the_range,
    prior_conflict,
    few_deaths,
    rare_causes,
    unbounded_causes,
    healthier_groups,
    outside_the_table,
    few_units,
    large_clusters,
    correlation_at_bound,
    history_before_entry,
    frailty_within_steps,
    categories_of_age,
    digits_as_a_number,
    deviations_without_a_term,
)


def examine(context: FitContext, checks: Sequence[FitCheck] = FIT_CHECKS) -> tuple[Diagnostic, ...]:
    """Run the checks."""
    return tuple(diagnostic for check in checks for diagnostic in check(context))


def check_frailty_assumptions(mle: MleResult) -> tuple[Diagnostic, ...]:
    """Run the checks of assumptions on which a test of v = 0 rests."""
    return examine(FitContext.at(mle), (large_clusters, frailty_within_steps))
