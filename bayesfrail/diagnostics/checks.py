"""The list of checks, and the way in which their warnings are issued."""

from collections.abc import Sequence

from bayesfrail.diagnostics.context import Case, FitCheck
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
    departures_without_a_term,
    distant_origin,
    frailty_within_steps,
    healthier_groups,
    inaccurate_frailty,
    large_clusters,
    outside_the_law,
    outside_the_table,
)
from bayesfrail.errors import Caution, MisfitWarning, is_silenced, warn, warn_of
from bayesfrail.inference.maximum import Estimates

# Those that hold whether or not the model is meant to describe the data.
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
    departures_without_a_term,
)


def examine(case: Case, checks: Sequence[FitCheck] = FIT_CHECKS) -> tuple[Caution, ...]:
    """Run the checks."""
    return tuple(caution for check in checks for caution in check(case))


def doubts_about_frailty(found: Estimates) -> tuple[Caution, ...]:
    """Run the checks without which a test of v = 0 means nothing."""
    return examine(Case.at(found), (large_clusters, frailty_within_steps))


def announce(cautions: Sequence[Caution], label: str = "") -> None:
    """Issue the checks' warnings.

    A misfit that was shown is followed by a plain `FitWarning`, which says where to go from there.
    So a program that listens for exactly that class hears of it too.
    """
    warn_of(cautions, label)
    if any(c.category is MisfitWarning and not is_silenced(c) for c in cautions):
        warn(
            f"{label}A fit's check_rates() shows where the deaths differ from the model's, and "
            "docs/warnings.md says what to do. If the misfit does not matter to you: "
            'warnings.simplefilter("ignore", bf.MisfitWarning).'
        )
