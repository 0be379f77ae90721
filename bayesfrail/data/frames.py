"""Turn a user's table, of any library, into a pandas DataFrame with the usual types."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesfrail.errors import DataError

_PANDAS_3 = int(pd.__version__.partition(".")[0]) >= 3


def as_pandas(given: Any) -> Any:
    """Convert a polars frame, an Arrow table or the like. Return anything else unchanged."""
    if isinstance(given, pd.DataFrame):
        return _with_usual_types(given)
    if isinstance(given, Mapping | str | None):
        return given
    if isinstance(given, pa.Table | pa.RecordBatch):
        return from_arrow(given)

    import narwhals as nw

    frame = nw.from_native(given, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        return given
    try:
        eager = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        converted = from_arrow(eager.to_arrow())
    except Exception as error:  # each library has errors of its own
        raise DataError(
            f"This {type(given).__name__} cannot be read: {str(error).splitlines()[0]}. Check its "
            "query, and select only the columns that you need."
        ) from error
    if eager.implementation.is_polars():
        # Polars orders a Categorical as text, but hands its labels over as they first came.
        for name, kind in eager.schema.items():
            if kind == nw.Categorical:
                labels = converted[name].cat
                converted[name] = labels.reorder_categories(sorted(labels.categories))
    return converted


def isolated_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy that later edits of the frame cannot change. Copy-on-write makes it free."""
    copies_on_write = _PANDAS_3 or pd.get_option("mode.copy_on_write") is True
    return frame.copy(deep=not copies_on_write)


def from_arrow(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    """Convert an Arrow table, a column at a time."""
    columns = {j: _series(column) for j, column in enumerate(table.columns)}
    frame = pd.DataFrame(columns, pd.RangeIndex(len(table)), copy=False)
    frame.columns = pd.Index(table.schema.names)
    return frame


def _with_usual_types(frame: pd.DataFrame) -> pd.DataFrame:
    """Replace the types on which pandas cannot sort or group, or that a file cannot hold."""
    usual = frame
    for j, kind in enumerate(frame.dtypes):
        if isinstance(kind, pd.ArrowDtype):
            values = _series(pa.array(frame.iloc[:, j].array)).array
        elif isinstance(kind, pd.SparseDtype):
            values = frame.iloc[:, j].sparse.to_dense().array
        elif isinstance(kind, np.dtype) and kind == np.float16:
            values = frame.iloc[:, j].astype(float).array
        else:
            continue
        usual = frame.copy(deep=False) if usual is frame else usual
        usual.isetitem(j, values)
    return usual


def _series(column: pa.Array | pa.ChunkedArray) -> pd.Series:
    try:
        column = _with_usual_type(column)
        kind = column.type
        # As floats, long identifiers would run together.
        if column.null_count and pa.types.is_integer(kind):
            nullable = pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()
            return column.to_pandas(types_mapper={kind: nullable}.get)
        if column.null_count and pa.types.is_boolean(kind):
            return column.to_pandas(types_mapper={kind: pd.BooleanDtype()}.get)
        return column.to_pandas(date_as_object=False, use_threads=False)
    except (pa.ArrowException, ValueError):  # a type that this version of Arrow cannot convert
        return pd.Series(column.to_pylist(), dtype=object)


def _with_usual_type(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    kind = column.type
    if pa.types.is_decimal(kind):
        digits = column.cast(pa.string())  # Arrow's own cast to floats is off in the last place
        if kind.scale == 0:
            with suppress(pa.ArrowInvalid):
                return digits.cast(pa.int64())
            return digits
        return digits.cast(pa.float64())
    if pa.types.is_string_view(kind):
        return column.cast(pa.large_string())
    if pa.types.is_float16(kind):
        return column.cast(pa.float64())
    if pa.types.is_dictionary(kind):  # older versions of Arrow convert only signed codes
        viewed = pa.types.is_string_view(kind.value_type)
        labels = pa.large_string() if viewed else kind.value_type
        return column.cast(pa.dictionary(pa.int32(), labels, kind.ordered))
    return column
