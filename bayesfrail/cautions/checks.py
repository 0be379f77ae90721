"""The list of checks, and the way in which their warnings are issued."""

from collections.abc import Sequence

from bayesfrail.cautions import estimates, questions
from bayesfrail.cautions.case import Case, FitCheck
from bayesfrail.cautions.causes import rare_causes, unbounded_causes
from bayesfrail.cautions.excess import healthier_groups, outside_the_table
from bayesfrail.cautions.misfit import misfit_by_group, misfit_by_year
from bayesfrail.cautions.priors import few_deaths, prior_conflict
from bayesfrail.cautions.surveys import few_units
from bayesfrail.cautions.wide_cells import growing_population
from bayesfrail.errors import Caution, MisfitWarning, is_silenced, warn, warn_of
from bayesfrail.inference.estimates import Estimates

# Those that hold whether or not the model is meant to describe the data.
OF_ESTIMATES: tuple[FitCheck, ...] = (
    estimates.declared,
    estimates.outside_the_law,
    estimates.inaccurate_frailty,
    estimates.distant_origin,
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
    questions.large_clusters,
    questions.frailty_within_steps,
    questions.categories_of_age,
    questions.departures_without_a_term,
)


def examine(case: Case, checks: Sequence[FitCheck] = FIT_CHECKS) -> tuple[Caution, ...]:
    """Run the checks."""
    return tuple(caution for check in checks for caution in check(case))


def doubts_about_frailty(found: Estimates) -> tuple[Caution, ...]:
    """Run the checks without which a test of v = 0 means nothing."""
    return examine(Case.at(found), (questions.large_clusters, questions.frailty_within_steps))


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
