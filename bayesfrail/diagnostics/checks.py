"""The list of checks that every fit passes through, and how their warnings are issued."""

from collections.abc import Sequence

from bayesfrail.diagnostics.context import FitCheck, FitContext
from bayesfrail.diagnostics.misfit import growing_population, misfit_by_group, misfit_by_year
from bayesfrail.diagnostics.sparse_data import (
    few_deaths,
    few_units,
    prior_conflict,
    rare_causes,
    unbounded_causes,
)
from bayesfrail.diagnostics.specification import (
    categories_of_age,
    declared,
    deviations_without_a_term,
    distant_origin,
    frailty_within_steps,
    healthier_groups,
    inaccurate_frailty,
    large_clusters,
    outside_the_law,
    outside_the_table,
)
from bayesfrail.errors import Diagnostic, MisfitWarning, is_silenced, warn, warn_of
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
    misfit_by_group,
    misfit_by_year,
    growing_population,
    prior_conflict,
    few_deaths,
    rare_causes,
    unbounded_causes,
    healthier_groups,
    outside_the_table,
    few_units,
    large_clusters,
    frailty_within_steps,
    categories_of_age,
    deviations_without_a_term,
)


def examine(context: FitContext, checks: Sequence[FitCheck] = FIT_CHECKS) -> tuple[Diagnostic, ...]:
    """Run the checks."""
    return tuple(diagnostic for check in checks for diagnostic in check(context))


def check_frailty_assumptions(mle: MleResult) -> tuple[Diagnostic, ...]:
    """Run the checks of assumptions on which a test of v = 0 rests."""
    return examine(FitContext.at(mle), (large_clusters, frailty_within_steps))


def announce(diagnostics: Sequence[Diagnostic], label: str = "") -> None:
    """Issue the checks' warnings.

    A misfit that was shown is followed by a plain `FitWarning`, which says where to go from there.
    So a program that listens for exactly that class hears of it too.
    """
    warn_of(diagnostics, label)
    if any(c.category is MisfitWarning and not is_silenced(c) for c in diagnostics):
        warn(
            f"{label}A fit's check_rates() shows where the deaths differ from the model's, and "
            "docs/warnings.md says what to do. If the misfit does not matter to you: "
            'warnings.simplefilter("ignore", bf.MisfitWarning).'
        )
