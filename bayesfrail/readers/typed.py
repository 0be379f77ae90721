"""Files that declare their columns' types: Parquet, Stata, SPSS and SAS."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bayesfrail.errors import DataError
from bayesfrail.readers.column import TEXT, Context
from bayesfrail.readers.numbers import settled, whole
from bayesfrail.readers.options import Options, positions
from bayesfrail.readers.source import damaged, extra
from bayesfrail.readers.stored_dates import Clock, clock_of, stored_dates
from bayesfrail.readers.values import categories, convert, verbatim

type Labels = dict[str, dict[Any, str]]
type Contents = tuple[list[str], pd.DataFrame, Labels, dict[str, Clock]]
"""The names of all columns, the chosen columns, their value labels, and what their dates count."""


def read_typed(file: Path, kind: str, options: Options) -> pd.DataFrame:
    """Read the file with its library, then apply value labels and tidy the text."""
    options.refuse(file, "sep", "sheet", "header", "skip")
    names, raw, labels, clocks = (
        _parquet(file, options) if kind == "parquet" else _stat(file, kind, options)
    )
    if raw.empty:
        raise DataError(f"{file.name} has no rows of data. Save or export it again.")
    context = Context(options, lambda row: f"row {row + 1}")
    text, codes = positions(options.text, names), positions(options.codes, names)
    result = {}
    for i, (stored, values) in zip(options.chosen(names), raw.items(), strict=True):
        name = names[i]
        if stored in clocks:
            labelled = {} if i in codes else labels.get(stored, {})
            values = stored_dates(name, values, clocks[stored], labelled, options)
        elif stored in labels and i not in codes:
            values = _labelled(name, values, labels[stored], context)
        elif i not in text:
            values = _unlabelled(name, values, context)
        result[name] = verbatim(_strings(whole(values))) if i in text else values
    return pd.DataFrame(result, copy=False)


def _parquet(file: Path, options: Options) -> Contents:
    from pyarrow import parquet

    options.refuse(file, "encoding", "codes")
    try:
        with file.open("rb") as stream:
            source = parquet.ParquetFile(stream)
            stored = [name for name in source.schema_arrow.names if name != "__index_level_0__"]
            names = [name.strip() for name in stored]
            table = source.read([stored[i] for i in options.chosen(names)])
    except (pa.ArrowException, OSError) as error:
        raise damaged(file, error) from error
    frame = table.to_pandas(ignore_metadata=True, date_as_object=False)
    for name, cells in zip(table.column_names, table.columns, strict=True):
        # With gaps, long identifiers would otherwise be rounded to floats.
        if (
            pa.types.is_integer(cells.type)
            and cells.null_count
            and frame[name].abs().max() >= 2**53
        ):
            frame[name] = cells.cast(pa.string()).to_pandas()
    return names, frame, {}, {}


def _stat(file: Path, kind: str, options: Options) -> Contents:
    library = extra("pyreadstat", file)
    reader = getattr(library, f"read_{kind}")
    if kind == "por":
        options.refuse(file, "encoding")
    given = {"encoding": options.encoding} if options.encoding else {}
    # Early versions do not export the second error.
    failures = (library.ReadstatError, getattr(library, "PyreadstatError", library.ReadstatError))
    try:
        names = reader(file, metadataonly=True, **given)[1].column_names
        chosen = [names[i] for i in options.chosen(names)]
        frame, meta = reader(file, usecols=chosen, disable_datetime_conversion=True, **given)
        labels = meta.variable_value_labels
        # SAS keeps value labels in a file of their own.
        catalogs = [file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat")]
        if kind == "sas7bdat" and (catalog := next(filter(Path.is_file, catalogs), None)):
            formats = library.read_sas7bcat(catalog, **given)[1].value_labels
            labels = {n: formats[f] for n, f in meta.variable_to_label.items() if f in formats}
    except UnicodeError as error:
        raise DataError(
            f'The text in {file.name} is not UTF-8. Give its code page, as encoding="cp1252".'
        ) from error
    except failures as error:
        raise damaged(file, error) from error
    # A transport file holds no row count, but is whole only in records of 80 bytes.
    if kind == "xport" and file.stat().st_size % 80:
        raise damaged(file, EOFError("it ends inside a record"))
    clocks = {
        name: clock
        for name in chosen
        if meta.readstat_variable_types[name] != "string"
        and (clock := clock_of(kind, meta.original_variable_types[name]))
    }
    return names, frame[chosen], labels, clocks


def _strings(values: pd.Series) -> pa.Array:
    return pa.array(values.astype(TEXT))


def _unlabelled(name: str, values: pd.Series, context: Context) -> pd.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        words = pd.api.types.infer_dtype(values.cat.categories) == "string"
        return categories(name, values, context) if words else values
    kind = pd.api.types.infer_dtype(values)
    if kind == "string":
        converted = convert(name, _strings(values), context)
        # Digits that were stored as text are codes, such as regions 01 to 20, and stay text.
        codes = converted.dtype.kind in "if" and converted.notna().any()
        return verbatim(_strings(values.mask(converted.isna()))) if codes else converted
    if kind in ("date", "datetime", "datetime64"):
        return values.astype("datetime64[us]") if not hasattr(values.dtype, "tz") else values
    if kind == "boolean":
        return values.astype("boolean" if values.hasnans else bool)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return settled(values.astype(float) if values.dtype == object else values, context)
    return values


def _labelled(name: str, values: pd.Series, labels: dict[Any, str], context: Context) -> pd.Series:
    missing = {word.casefold() for word in context.options.missing or ()}
    gaps = [
        code
        for code, label in labels.items()
        if {label.strip().casefold(), _code(code)} & missing or pd.isna(code)
    ]
    labels = {
        code: label.strip() or _code(code) for code, label in labels.items() if code not in gaps
    }
    values = values.mask(values.isin(gaps) | values.isin([""]))
    rows, distinct = pd.factorize(values, sort=True)
    bare = [code for code in distinct if code not in labels]
    if len(bare) == len(distinct):
        return _unlabelled(name, values, context)
    spelt = pd.Series([labels.get(code) or _code(code) for code in distinct], dtype=TEXT)
    words = pd.Series(spelt.array.take(rows, allow_fill=True))
    if 2 * len(bare) <= len(distinct):
        order = list(dict.fromkeys([*labels.values(), *map(_code, bare)]))
        return categories(name, words.astype(pd.CategoricalDtype(order)), context)
    # A measurement with a few labelled codes, such as an age of 99 for "refused".
    if context.options.columns is not None:
        row = int(values.isin(list(labels)).argmax())
        raise DataError(
            f"Column {name!r} holds numbers, but {_code(values[row])} in row {row + 1} is labelled "
            f"{words[row]!r}. Pass missing=[{words[row]!r}] if that means a missing value, or "
            f"codes=[{name!r}] to keep the numbers."
        )
    return verbatim(_strings(words))


def _code(code: object) -> str:
    return str(code).removesuffix(".0")
