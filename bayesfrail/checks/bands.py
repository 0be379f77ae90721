"""The groups and bands of age in which a fit is set against the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError, listed
from bayesfrail.quantities.conditions import Ages, numbers

MOST_GROUPS = 100
MOST_BANDS = 500
# Ages that were rounded or converted may miss an edge by this many years and still be on it.
TOUCHING = 1e-8


class Groups(NamedTuple):
    """The combinations of some columns that occur."""

    of_row: np.ndarray
    keys: pd.DataFrame  # one row a group; no column where there is one group of everyone

    def describe(self, group: int) -> str:
        """Name a group inside a sentence."""
        return ", ".join(f"{k} {v}" for k, v in self.keys.iloc[group].items()) or "the data"


def groups_of(data: Data, by: str | Sequence[str] | None) -> Groups:
    """Group the rows by any of the data's columns, in the model or not."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    columns = {data.table.find(name): data.table.column(name).array for name in names}  # type: ignore[arg-type]
    if not columns:
        return Groups(np.zeros(len(data), dtype=int), pd.DataFrame(index=[0]))
    grouped = pd.DataFrame(columns).groupby(list(columns), observed=True)
    if grouped.ngroups > MOST_GROUPS:
        raise DataError(
            f"by={listed(columns)} makes {grouped.ngroups:,} groups; the limit is {MOST_GROUPS}. "
            "For a continuous covariate, add a column of bands to the data, as with pd.qcut."
        )
    return Groups(grouped.ngroup().to_numpy(), grouped.size().index.to_frame(index=False))


def given_edges(ages: Ages) -> np.ndarray:
    """Check the edges of bands that the user gave. The last may be infinite."""
    given = np.asarray(ages, dtype=object)
    endless = given.ndim == 1 and len(given) > 1 and given[-1] == np.inf
    edges = np.append(numbers("ages", given[:-1]), np.inf) if endless else numbers("ages", ages)
    if not 2 <= edges.size <= MOST_BANDS + 1 or np.any(np.diff(edges) <= 0):
        raise DataError(
            f"ages= takes the rising edges of 1 to {MOST_BANDS} bands, such as [60, 70, 80, 110]."
        )
    return edges


def cell_edges(data: Counts) -> np.ndarray:
    """Give the finest bands that split no cell."""
    start, end = (x[data.exposure > 0] for x in (data.age, data.age + data.width))
    edges = np.unique(np.append(start, end.max()))
    return edges[~inside(edges, start, end)]


def inside(ages: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Mark the ages that lie strictly inside any of the intervals."""
    begun = np.searchsorted(np.sort(start), ages - TOUCHING, "left")
    return begun > np.searchsorted(np.sort(end), ages + TOUCHING, "right")


def death_intervals(data: Lifetimes) -> tuple[np.ndarray, np.ndarray]:
    """Give the start and end of each death that is known only to an interval."""
    if data.width is None:
        return np.empty(0), np.empty(0)
    rows = (data.width > 0) & (data.weight > 0)
    return data.exit[rows], (data.exit + data.width)[rows]


def round_edges(data: Lifetimes, low: float, high: float, count: float) -> np.ndarray:
    """Cover the ages with about ``count`` bands at round ages, in step with any death intervals."""
    wanted = (high - low) / count
    steps = 10 ** np.floor(np.log10(wanted)) * np.array([1, 2, 5, 10])
    step, anchor = steps[np.argmin(np.abs(np.log(steps / wanted)))], 0.0
    start, end = death_intervals(data)
    # Intervals of a day hardly straddle an edge, and would turn 5 years into 5.002.
    if len(start) and np.max(end - start) > step / 200:
        width = np.round(np.max(end - start), 9)
        step = np.ceil(step / width - TOUCHING) * width
        steps = (start - start.min()) / width
        if np.allclose(steps, steps.round(), rtol=0, atol=TOUCHING):
            anchor = float(np.round(start.min(), 9) % width)
    first, last = (
        np.floor((low - anchor + TOUCHING) / step),
        np.ceil((high - anchor) / step - TOUCHING),
    )
    return np.round(anchor + step * np.arange(first, max(last, first + 1) + 1), 10)
