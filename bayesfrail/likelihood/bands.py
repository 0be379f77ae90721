"""Episode splitting: time at risk, cut at the edges of bands of age."""

from typing import NamedTuple

import numpy as np

# Ages that were rounded or converted may miss an edge by this many years and still be on it.
TOUCHING = 1e-8


class Episodes(NamedTuple):
    """Rows' time at risk, split so that each episode lies in one band. Amounts include weights."""

    row: np.ndarray
    band: np.ndarray
    low: np.ndarray  # as an age
    high: np.ndarray
    deaths: np.ndarray
    exposure: np.ndarray
    dying: np.ndarray  # whether it is part of an interval that holds a death

    def only(self, index: np.ndarray) -> "Episodes":
        """Keep some of them."""
        return Episodes(*(column[index] for column in self))


def joined(parts: list[Episodes]) -> Episodes:
    """Concatenate episodes."""
    return Episodes(*map(np.concatenate, zip(*parts, strict=True)))


def overlaps(
    rows: np.ndarray, start: np.ndarray, end: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the row, band, start and end of each overlap of a row's interval with a band."""
    first = np.maximum(np.searchsorted(edges, start + TOUCHING, "right") - 1, 0)
    last = np.searchsorted(edges, np.maximum(end - TOUCHING, start + 2 * TOUCHING))
    count = np.maximum(np.minimum(last, len(edges) - 1) - first, 0) * (end > start)
    interval = np.arange(len(rows)).repeat(count)
    band = first[interval] + np.arange(len(interval)) - (np.cumsum(count) - count)[interval]
    low, high = np.maximum(start[interval], edges[band]), np.minimum(end[interval], edges[band + 1])
    return rows[interval], band, low, high


def inside(ages: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Mark the ages that lie strictly inside any of the intervals."""
    begun = np.searchsorted(np.sort(start), ages - TOUCHING, "left")
    return begun > np.searchsorted(np.sort(end), ages + TOUCHING, "right")


def round_step(length: float, count: float) -> float:
    """Return the 1, 2 or 5 times a power of ten that cuts a length into at most so many parts."""
    steps = 10 ** np.floor(np.log10(length / count)) * np.array([1, 2, 5, 10])
    return float(steps[steps >= length / count][0])
