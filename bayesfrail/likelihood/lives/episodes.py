"""Episode splitting of lifetimes, and the deaths that the model expects in each episode.

An episode's expected deaths are the integral of its own person's hazard over the time that the
person was observed in it. Under the model they have the same mean as the deaths, however people
entered and left. So observed and expected deaths share their risk sets and their covariates.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import OLDEST_AGE
from bayesfrail.errors import DataError
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.survival import ModelSurvival
from bayesfrail.likelihood.bands import TOUCHING, Episodes, inside, joined, overlaps
from bayesfrail.likelihood.lives.shared_frailty import carried_hazard, ranks
from bayesfrail.likelihood.lives.terms import members_of, sorted_rows
from bayesfrail.likelihood.observations import Adjustment, Expectation
from bayesfrail.likelihood.terms import ALL, from_encoded, log_shares_between
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.numerics.namespace import NUMPY

_CHUNK = 2**17  # episodes at a time


def splits_deaths(data: Lifetimes, edges: np.ndarray) -> bool:
    """Say whether an edge falls inside a death's interval; refuse if that cannot be neglected."""
    start, end = death_intervals(data)
    wide = end - start > min(1, np.diff(edges).max()) + TOUCHING
    if (split := edges[inside(edges, start[wide], end[wide])]).size:
        raise DataError(
            f"Some deaths are known only to an interval around age {split[0]:g} that is longer "
            "than a year or than a band, so they cannot be put on either side of it. Use "
            "check_rates(ages=[...]) with edges that no such interval spans; one band will do."
        )
    return bool(inside(edges, start, end).any())


def records_only(data: Lifetimes) -> bool:
    """Say whether the data are right-truncated: people who outlived a window are missing."""
    return data.until is not None and data.until.min() < np.inf


def cut(
    data: Lifetimes, origin: float, edges: np.ndarray, born: np.ndarray | None = None
) -> Iterator[Episodes]:
    """Yield the episodes, a chunk at a time. Time outside the edges is left out.

    Given the times at which people were ``born``, the edges are calendar times and not ages.
    """
    entry = data.entries(origin)
    rows = np.flatnonzero(data.weight > 0)

    def split(rows: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
        if born is None:
            return overlaps(rows, start[rows], end[rows], edges)
        row, band, *times = overlaps(rows, start[rows] + born[rows], end[rows] + born[rows], edges)
        return row, band, *(np.clip(time - born[row], start[row], end[row]) for time in times)

    # A record could have fallen anywhere in its window, so the model is asked about all of it.
    end = data.until if data.until is not None and records_only(data) else data.exit
    counts = 2 + np.minimum(
        np.minimum(end - entry, OLDEST_AGE)[rows] // np.diff(edges).min(), len(edges)
    )
    for chunk in np.split(rows, np.flatnonzero(np.diff(np.cumsum(counts) // _CHUNK)) + 1):
        row, band, low, high = split(chunk, entry, end)
        exact = data.died[row] & (True if data.width is None else data.width[row] == 0)
        # A band holds the deaths at its upper edge, with the time at risk that led to them.
        age = data.exit[row]
        dies = exact & (low + TOUCHING * (low > entry[row]) < age) & (age <= high + TOUCHING)
        weight = data.weight[row]
        no = np.zeros(len(row), dtype=bool)
        episodes = Episodes(row, band, low, high, weight * dies, weight * (high - low), no)
        if data.width is not None:
            dying = split(chunk[data.width[chunk] > 0], data.exit, data.latest())
            episodes = joined([episodes, _intervals(data, *dying)])
        yield episodes


def cut_by_year(data: Lifetimes, origin: float) -> Iterator[Episodes]:
    """Yield episodes that are split by calendar year, which is their band."""
    born = data.cohort
    assert born is not None
    first = int(np.min(born + data.entries(origin)))
    years = np.arange(first, np.max(born + data.latest()) + 1)
    for episodes in cut(data, origin, years, born):
        yield episodes._replace(band=first + episodes.band)


def _intervals(
    data: Lifetimes, row: np.ndarray, band: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Episodes:
    """Spread each death evenly over its interval, with the time at risk that this implies."""
    assert data.width is not None
    deaths = data.weight[row] * (high - low) / data.width[row]
    exposure = deaths * (data.exit[row] + data.width[row] - (low + high) / 2)
    return Episodes(row, band, low, high, deaths, exposure, np.ones(len(row), dtype=bool))


def _related_rows(data: Lifetimes, rows: np.ndarray) -> np.ndarray:
    """Return the rows on which the frailty of these depends, sorted by cluster, person and age."""
    if data.cluster is None and data.spells is None:
        return np.empty(0, dtype=int)
    order = sorted_rows(data)
    return order[np.isin(data.units[order], data.units[rows])]


def expectation(
    design: Design, data: Lifetimes, episodes: Episodes, adjust: Adjustment | None
) -> Expectation:
    """Prepare to compute the deaths that are expected in these episodes."""
    related = np.empty(0, dtype=int)
    if design.spec.hazard.frailty is not None:
        related = _related_rows(data, episodes.row)
    compute = partial(_expected_deaths, design, data, episodes, related, adjust)
    observed = (
        partial(compute, by_transition=False, observed=True) if episodes.dying.any() else None
    )
    return Expectation(compute, len(episodes.row) + len(related), observed)


def _expected_deaths(
    design: Design,
    data: Lifetimes,
    episodes: Episodes,
    related: np.ndarray,
    adjust: Adjustment | None,
    coefficients: Coefficients,
    by_transition: bool,
    observed: bool = False,
) -> np.ndarray:
    spec = design.spec
    row = episodes.row
    mortality = spec.mortality(NUMPY, coefficients, design.values[row])
    mortality = adjust(mortality) if adjust else mortality
    # The log survival is a weighted sum over parts of the frailty, which were selected differently.
    parts: list[tuple[Any, Mortality]] = [(1.0, mortality)]
    if len(related):
        sorter = np.argsort(related)
        position = sorter[np.searchsorted(related, row, sorter=sorter)]
        parts = [
            (share[:, position], mortality.carrying(carried[:, position]))
            for share, carried in _carried(design, data, related, coefficients)
        ]
        mortality = parts[0][1]

    def log_survival(age: np.ndarray) -> np.ndarray:
        x = age - spec.origin
        total = sum(share * ModelSurvival(part).log_survival(x) for share, part in parts)
        return np.where(np.isinf(x), -np.inf, total)

    with np.errstate(all="ignore"):
        low, high = log_survival(episodes.low), log_survival(episodes.high)
        expected = low - high
        if observed:
            start, end = log_survival(data.exit[row]), log_survival(data.latest()[row])
            shares = data.weight[row] * _share(low, high, start, end)
            return np.where(episodes.dying, shares, episodes.deaths)
        if data.until is not None and records_only(data):
            start, end = log_survival(data.entries(spec.origin)[row]), log_survival(data.until[row])
            expected = np.where(episodes.dying, 0, _share(low, high, start, end))
        elif data.width is not None:
            # The integral of the hazard times the chance of being alive, given death by the end.
            start, end = log_survival(data.exit[row]), log_survival(data.latest()[row])
            within = _share(low, high, start, end) - expected / np.expm1(start - end)
            expected = np.where(episodes.dying, within, expected)
        expected = expected[None]
        if by_transition:
            x, width = (
                episodes.low - spec.origin,
                np.minimum(episodes.high, OLDEST_AGE) - episodes.low,
            )
            log_shares = log_shares_between(mortality, x, width, at_risk=not records_only(data))
            expected = np.concatenate([expected, expected * np.exp(log_shares)])
    return data.weight[row] * expected


def _share(low: np.ndarray, high: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the share of the deaths from start to end that lie from low to high; all are log S."""
    return (np.exp(low - start) - np.exp(high - start)) / -np.expm1(end - start)


def _carried(
    design: Design, data: Lifetimes, rows: np.ndarray, coefficients: Coefficients
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return shares of each row's frailty, and what is added to the row's own H for each share.

    Earlier spells select all of it, and relatives' survival to entry the part that they share.
    """
    spec = design.spec
    entry = data.entries(spec.origin)[rows] - spec.origin
    members = members_of(data, spec, rows)
    by_row = from_encoded(NUMPY, spec, coefficients, design.values[rows])
    with np.errstate(all="ignore"):
        carried = carried_hazard(by_row, entry, ranks(members.person))
        whole = np.ones(carried.shape)
        if data.cluster is None:
            return [(whole, carried)]
        B = members.at_entry(NUMPY, by_row(ALL).cumulative_hazard(entry))
        others, share = members.selection_by_relatives(by_row, B)
    with_relatives = carried + others[:, members.person]
    if not np.ndim(share):
        return [(whole, with_relatives)]
    return [(share[:, members.person], with_relatives), (1 - share[:, members.person], carried)]


def death_intervals(data: Lifetimes) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and end of each death that is known only to an interval."""
    if data.width is None:
        return np.empty(0), np.empty(0)
    rows = (data.width > 0) & (data.weight > 0)
    return data.exit[rows], (data.exit + data.width)[rows]


def round_edges(data: Lifetimes, low: float, high: float, count: float) -> np.ndarray:
    """Cover the ages with about ``count`` bands at round ages, in step with any death intervals."""
    wanted = (high - low) / count
    steps = 10 ** np.floor(np.log10(wanted)) * np.array([1, 2, 5, 10])
    step = steps[np.argmin(np.abs(np.log(steps / wanted)))]
    anchor = 0.0
    start, end = death_intervals(data)
    # Intervals of a day hardly straddle an edge, and would turn 5 years into 5.002.
    if len(start) and np.max(end - start) > step / 200:
        width = 1.0 if data.completed_years else np.round(np.max(end - start), 9)
        step = np.ceil(step / width - TOUCHING) * width
        steps = (start - start.min()) / width
        if np.allclose(steps, steps.round(), rtol=0, atol=TOUCHING):
            anchor = float(np.round(start.min(), 9) % width)
    first = np.floor((low - anchor + TOUCHING) / step)
    last = np.ceil((high - anchor) / step - TOUCHING)
    return np.round(anchor + step * np.arange(first, max(last, first + 1) + 1), 10)
