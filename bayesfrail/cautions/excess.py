"""Set the patients against the population whose rates are their background."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from bayesfrail.cautions.case import Case
from bayesfrail.cautions.groupings import groupings_of
from bayesfrail.data.counts import Counts
from bayesfrail.errors import Caution, ModelWarning
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.survival import without_excess
from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.structure.assemble import family_of
from bayesfrail.structure.design import Design

_CHANCE = 0.025  # that people with no excess at all earn a warning, at most
_TOUCH = 1e-6


def healthier_groups(case: Case) -> Iterator[Caution]:
    """Notice a group in which fewer die than the population's rates alone would kill."""
    if not case.spec.hazard.known:
        return
    design = case.design.sample()
    observations = observations_of(design)
    if observations.records_only:
        return
    groupings = groupings_of(design)
    with np.errstate(all="ignore"):
        pieces = observations.pieces(np.array([0, np.inf]))
        tallies = case.tally(observations, pieces, 1, groupings, adjust=without_excess)
    found = []
    for grouping, sums in zip(groupings, tallies, strict=True):
        by_group = sums[0, :, 0]
        deaths, expected, dispersion = by_group.deaths, by_group.expected, by_group.dispersion
        chance = special.gammaincc(deaths / dispersion + 1, expected / dispersion)
        chance *= len(grouping.labels) * len(groupings)
        fewer = np.flatnonzero(deaths < expected)
        found += [(chance[j], grouping.labels[j], deaths[j] / expected[j]) for j in fewer]
    if not found:
        return
    chance, label, times = min(found)
    certain = chance < _CHANCE
    text = (
        f"{f'People with {label}' if label else 'These people'} "
        f"{'are' if certain else 'may be'} healthier than the population: they have {times:.0%} "
        "of the deaths that its rates give. An excess cannot be negative, so the model makes their "
        "lives too short and shows a loss that they may not have. Use rates that suit them, or "
        "baseline=bf.Standard(rates), whose ratio may be below 1."
    )
    yield Caution(text, ModelWarning if certain else None)


def outside_the_table(case: Case) -> Iterator[Caution]:
    """Count those who were observed at ages or in years that the population's rates lack."""
    for known in family_of(case.spec).known_rates:
        yield from _coverage_of(known, case)


def _coverage_of(known: KnownRates, case: Case) -> Iterator[Caution]:
    by_age, by_year = np.sum(list(case.design.map(partial(_outside, known))), axis=0)
    rates = known.rates
    if np.any(np.diff(known.years) > 1):
        yield Caution("The population's rates skip years. Each listed year's hold until the next.")
    are_cells = isinstance(case.design.data, Counts)
    singular, plural = ("cell", "cells") if are_cells else ("person", "people")
    ages = f"{rates.ages[0]:g} to {rates.end:g}" if rates.end else f"{rates.ages[0]:g} and over"
    counts = [(by_age, f"ages, {ages}")]
    if known.years:
        counts.append((by_year, f"years, {known.years[0]} to {known.last_year}"))
    for count, limits in counts:
        if count := round(count):
            noun = plural if count > 1 else singular
            yield Caution(
                f"The population's rates do not cover {count:,} {noun} throughout. "
                f"Outside the table's {limits}, they take its nearest rate."
            )


def _outside(known: KnownRates, design: Design) -> np.ndarray:
    data = design.data
    first, last, _ = data.follow_up(design.spec.origin)
    entered = data.entry_ages() if data.restarted else 0
    by_age = first + entered < known.rates.ages[0] - _TOUCH
    by_age |= last + entered > (known.rates.end or np.inf) + _TOUCH
    by_year = np.zeros(len(data), dtype=bool)
    if known.years:
        start, end = data.times(design.spec.origin)
        by_year = (start < known.years[0] - _TOUCH) | (end > known.last_year + 1 + _TOUCH)
    return np.array([data.count_marked(rows) for rows in (by_age, by_year)])
