"""A table as arrays that netCDF can hold, with its names and labels in the description."""

from collections.abc import Collection
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from bayesfrail.data.table import plain
from bayesfrail.errors import require
from bayesfrail.saving.schema import ColumnRecord

_MICROSECONDS = "datetime64[us]"


def write_table(
    frame: pd.DataFrame, dated: Collection[str] = ()
) -> tuple[list[ColumnRecord], xr.Dataset]:
    """Give an entry and an array for each column. Dates are labels, unless they are ``dated``."""
    entries, arrays = [], {}
    for j, (name, column) in enumerate(frame.items()):
        labels = None
        kind: Literal["numbers", "dates", "labels"]
        if name in dated and types.is_datetime64_any_dtype(column):
            kind = "dates"
            values = column.dt.tz_localize(None).to_numpy(_MICROSECONDS).view(np.int64)
        elif types.is_numeric_dtype(column):
            kind = "numbers"
            values = (
                column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
            )
        else:
            kind = "labels"
            codes, distinct = pd.factorize(column, sort=True)
            numbers: dict[Any, int] = {}
            merged = [numbers.setdefault(plain(label), len(numbers)) for label in distinct.tolist()]
            values = np.array([*merged, -1], dtype=np.int32)[codes]
            labels = list(numbers)
        entries.append(ColumnRecord(str(name), kind, labels))
        arrays[f"column_{j}"] = ("row", values)
    return entries, xr.Dataset(arrays)


def row_array(group: xr.Dataset, name: str, kinds: str) -> np.ndarray:
    """Give an array with a number for each row, of one of these NumPy kinds."""
    sound = name in group and group[name].dims == ("row",) and group[name].dtype.kind in kinds
    require(sound, f"{name} of its table is missing or of the wrong kind")
    return group[name].to_numpy()


def read_table(entries: list[ColumnRecord], group: xr.Dataset) -> pd.DataFrame:
    """Undo `write_table`. Labels come back as categories, which keep their order."""
    columns: dict[str, Any] = {}
    for j, entry in enumerate(entries):
        values: Any = row_array(group, f"column_{j}", "biuf" if entry.kind == "numbers" else "i")
        if entry.kind == "dates":
            values = values.astype(_MICROSECONDS)
        elif entry.kind == "labels":
            values = pd.Categorical.from_codes(values, pd.Index(entry.labels or [], dtype=object))
        columns[entry.name] = values
    require(len(columns) == len(entries), "its table repeats a column")
    return pd.DataFrame(columns, pd.RangeIndex(group.sizes["row"]))
