"""The groups and bands of age in which a fit is set against the data."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.data.mix import stack_frames
from bayesfrail.errors import DataError, listed
from bayesfrail.quantities.conditions import Ages, numbers

MOST_GROUPS = 100
MOST_BANDS = 500


class Groups(NamedTuple):
    """The combinations of some columns that occur."""

    keys: pd.DataFrame  # one row a group; no column where there is one group of everyone

    def of_rows(self, data: Data) -> np.ndarray:
        """Return the group of each row of data in memory."""
        if not self.keys.shape[1]:
            return np.zeros(len(data), dtype=int)
        grouped = _grouped(_columns(list(self.keys), data))
        numbers = {key: j for j, key in enumerate(self.keys.itertuples(index=False))}
        own = [numbers[key] for key in _keys(grouped).itertuples(index=False)]
        return np.array(own)[grouped.ngroup()]

    def describe(self, group: int) -> str:
        """Name a group inside a sentence."""
        return ", ".join(f"{k} {v}" for k, v in self.keys.iloc[group].items()) or "the data"


def groups_of(data: Data, by: str | Sequence[str] | None) -> Groups:
    """Group the rows by any of the data's columns, in the model or not."""
    names: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not names:
        return Groups(pd.DataFrame(index=[0]))
    found = list(data.map(partial(_keys_of_partition, names), names))
    return Groups(_keys(_grouped(stack_frames(found))))


def _keys_of_partition(names: list[str], data: Data) -> pd.DataFrame:
    return _keys(_grouped(_columns(names, data)))


def _columns(names: list[str], data: Data) -> pd.DataFrame:
    return pd.DataFrame({data.table.find(name): data.table.column(name).array for name in names})


def _grouped(columns: pd.DataFrame) -> Any:
    grouped = columns.groupby(list(columns), observed=True)
    if grouped.ngroups > MOST_GROUPS:
        raise DataError(
            f"by={listed(columns)} makes {grouped.ngroups:,} groups; the limit is {MOST_GROUPS}. "
            "For a continuous covariate, add a column of bands to the data, as with pd.qcut."
        )
    return grouped


def _keys(grouped: Any) -> pd.DataFrame:
    return grouped.size().index.to_frame(index=False)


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
