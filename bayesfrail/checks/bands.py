"""The groups and bands of age in which a fit is set against the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.errors import DataError, listed
from bayesfrail.quantities.conditions import Ages, numbers

MOST_GROUPS = 100
MOST_BANDS = 500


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
