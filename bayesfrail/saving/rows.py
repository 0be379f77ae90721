"""Tables, and the data of a fit, as arrays that netCDF can hold."""

import datetime
import warnings
from collections.abc import Collection
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types
from pandas.api.types import is_list_like

from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import plain
from bayesfrail.errors import DataWarning, require
from bayesfrail.formulas.period import table_columns
from bayesfrail.model.design import Design
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.saving.schema import ColumnRecord, RowsRecord

_MICROSECONDS = "datetime64[us]"


def write_table(
    frame: pd.DataFrame, dated: Collection[str] = ()
) -> tuple[list[ColumnRecord], xr.Dataset]:
    """Return an entry and an array for each column. Dates are labels, unless they are ``dated``."""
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
    """Return an array with a number for each row, of one of these NumPy kinds."""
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


# The data of a fit, saved with rows=True

KINDS: dict[str, Any] = {"Lifetimes": Lifetimes, "Counts": Counts}


def write_rows(design: Design) -> tuple[RowsRecord, xr.Dataset]:
    """Return the description's ``rows``, and the columns that are in use."""
    data, spec = design.data, design.spec
    find = data.table.find
    roles = [find(source) for source in data.sources.values() if isinstance(source, str)]
    covariates = list(map(find, table_columns(spec.columns, spec.calendar is not None)))
    frame = data.stored(covariates)
    entries, group = write_table(frame, dated=set(roles) - set(covariates))
    # Any other index may be the people's names.
    numbered = pd.api.types.is_integer_dtype(frame.index) and not frame.index.hasnans
    group["number"] = ("row", frame.index.to_numpy() if numbered else np.arange(len(frame)))

    arguments = {role: _stored(role, value) for role, value in data.arguments().items()}
    kind: Any = next(name for name, data_class in KINDS.items() if isinstance(data, data_class))
    return RowsRecord(entries, kind, arguments, data.dropped), group


def _stored(role: str, source: Any) -> Any:
    if role == "event_label":
        return [plain(label) for label in (source if is_list_like(source) else [source])]
    if isinstance(source, tuple):
        return list(source)
    if isinstance(source, datetime.date):
        return {"date": pd.Timestamp(source).tz_localize(None).isoformat()}
    return source if isinstance(source, str | bool) else float(source)


def read_rows(entry: RowsRecord, group: xr.Dataset, parametrisation: Parametrisation) -> Design:
    """Check the stored rows as any data are checked, and return their design."""
    spec = parametrisation.spec
    frame = read_table(entry.columns, group).set_axis(row_array(group, "number", "iu"))
    arguments: dict[str, Any] = {
        role: pd.Timestamp(source["date"]) if isinstance(source, dict) else source
        for role, source in entry.arguments.items()
    }
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit has kept those
        data = KINDS[entry.kind](frame, **arguments)
    data = data.since_entry() if spec.time_scale.since_entry else data
    causes = set(spec.hazard.causes)
    require(not causes or causes == set(data.cause_totals()), "its rows have other causes")
    data.rows_given += entry.dropped
    require(np.allclose(data.span(spec.origin, np.inf), spec.span), "its rows have other ages")
    return Design.of(spec, data, parametrisation.r_factors)
