"""What ``missing="drop"`` has cost: the rows and deaths that were lost, and whether they differ."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from bayesfrail.data.table import OLDEST_AGE
from bayesfrail.errors import UNMEASURED, DataWarning, Diagnostic

_WIDTH = 5  # years, of the bands of age within which the lost are set against the rest
_CHANCE = 0.01  # that rows which are missing at random earn a warning
_MANY = 0.05  # of the rows, from which every result says that they were dropped
_YEARS_PER_LOG_RATE = 8.0  # by which an adult's life expectancy falls as all log rates rise by 1
_LEAST_YEARS = 0.05


def totals_by_age(
    entry: np.ndarray, exit: np.ndarray, deaths: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Return (2, bands) deaths and exposure, where a row lives ``weight`` years in each of age."""
    count = OLDEST_AGE // _WIDTH + 1

    def lived_before(age: np.ndarray) -> np.ndarray:
        band = (age // _WIDTH).astype(int)
        past = weight.sum() - np.cumsum(np.bincount(band, weight, count))
        return _WIDTH * past + np.bincount(band, weight * (age - _WIDTH * band), count)

    at_death = (np.maximum(exit - 1e-9, entry) // _WIDTH).astype(int)
    return np.array(
        [np.bincount(at_death, deaths, count), lived_before(exit) - lived_before(entry)]
    )


def lost_for_covariates(
    columns: Sequence[str],
    lost: int,
    rows: int,
    noun: str,
    before: np.ndarray,
    kept: np.ndarray,
    rough: bool = False,
) -> Diagnostic:
    """Compare the rows that lack a covariate with the rest, by indirect standardisation for age.

    ``before`` and ``kept`` are `totals_by_age`. Given a band's deaths, those of the lost are
    binomial if they are missing at random. They are ``rough`` if some counts are suppressed.
    """
    deaths, exposure = before
    lost_deaths, lost_exposure = np.maximum(before - kept, 0)
    share = np.divide(lost_exposure, exposure, out=np.zeros(len(deaths)), where=exposure > 1e-9)
    finding = (
        f"{lost:,} of {rows:,} {noun} were dropped for missing {' or '.join(columns)}, with "
        f"{lost_deaths.sum():,.0f} of the {deaths.sum():,.0f} deaths"
        f"{', if a suppressed count is the middle of its range' * rough}."
    )
    # Mantel and Haenszel's ratio and test.
    above, below = lost_deaths @ (1 - share), kept[0] @ share
    variance = deaths @ (share * (1 - share))
    if variance > 0 and 2 * stats.norm.sf((abs(above - below) - 0.5) / np.sqrt(variance)) < _CHANCE:
        expected = deaths @ (1 - share)  # among the kept, had they died as everyone did
        size = _YEARS_PER_LOG_RATE * abs(np.log(max(kept[0].sum(), 0.5) / expected))
        if size > _LEAST_YEARS:
            times = f"{above / below:.2g} times" if below else "far above"
            brief = f"{finding} They died at {times} the rate of the rest." if above else finding
            advice = "Impute the values and combine the fits with bf.pool, or leave that out."
            return Diagnostic("dropped_rows", f"{brief} {advice}", DataWarning, size, brief=brief)
    return _note(finding, lost / rows)


def lost_for_outcomes(
    columns: Sequence[str], lost: int, rows: int, noun: str, deaths: float | None, why: str | None
) -> Diagnostic:
    """Report the rows that lack an age, an event or a count, whose own rates cannot be known.

    ``deaths`` are theirs, if known. ``why`` says how they may differ, if there is a sign of it.
    """
    held = "" if deaths is None else f", with {deaths:,.0f} deaths"
    finding = f"{lost:,} of {rows:,} {noun} were dropped for missing {' or '.join(columns)}{held}."
    if why is None:
        return _note(finding, lost / rows)
    return Diagnostic("dropped_rows", f"{finding} {why}", DataWarning, brief=finding)


def lost_for_events(columns: Sequence[str], lost: int, rows: int, deaths: int) -> Diagnostic:
    """Report people who may or may not have died, beside the ``deaths`` that are left."""
    finding = (
        f"{lost:,} of {rows:,} rows were dropped for missing {' or '.join(columns)}. How many of "
        f"them died is unknown, and {deaths:,} of the rest did."
    )
    return _note(finding, lost / max(deaths, 1))


def _note(finding: str, share: float) -> Diagnostic:
    return Diagnostic(
        "dropped_rows", finding, importance=UNMEASURED * (share >= _MANY), brief=finding
    )


def shares_differ(deaths: float, rows: int, other_deaths: float, other_rows: int) -> bool:
    """Say whether two sets of rows differ in their share of deaths, by Fisher's exact test."""
    table = np.array([[deaths, rows - deaths], [other_deaths, other_rows - other_deaths]])
    matters = (
        abs(deaths - rows * other_deaths / other_rows)
        > other_deaths * _LEAST_YEARS / _YEARS_PER_LOG_RATE
    )
    return bool(matters and stats.fisher_exact(table.round().astype(int)).pvalue < _CHANCE)
