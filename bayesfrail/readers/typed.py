"""Files that declare their columns' types: Parquet, Stata, SPSS and SAS.

Stata, SPSS and SAS store a date as a number, and say by its display format what it counts.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesfrail.errors import DataError, DataWarning, counted, warn
from bayesfrail.readers.options import Options, positions
from bayesfrail.readers.source import damaged, extra
from bayesfrail.readers.values import TEXT, Context, categories, convert, settled, verbatim, whole

_SECOND = 1_000_000
_FIRST_DAY = np.datetime64("0001-01-01")
_LAST_DAY = np.datetime64("9999-12-31")


class DateEncoding(NamedTuple):
    """What a stored number counts: steps of so many units, from an origin."""

    origin: str
    unit: str
    """NumPy's name of the unit, or ``"week"`` for Stata's 52 weeks of a year."""
    step: int = 1
    time_of_day: bool = False


_DAYS = DateEncoding("1960-01-01", "D")
_SECONDS = DateEncoding("1960-01-01", "us", _SECOND)
_TIME = _SECONDS._replace(time_of_day=True)

_STATA = {
    r"%-?t[cC][Hh][Hh][HhMmSsAaPp:._]*": DateEncoding("1960-01-01", "us", 1000, time_of_day=True),
    # %tC counts leap seconds too, which come to less than a minute.
    r"%-?t[cC].*": DateEncoding("1960-01-01", "us", 1000),
    r"%-?t?d.*": _DAYS,
    r"%-?tw.*": DateEncoding("1960", "week"),
    r"%-?tm.*": DateEncoding("1960-01", "M"),
    r"%-?tq.*": DateEncoding("1960-01", "M", 3),
    r"%-?th.*": DateEncoding("1960-01", "M", 6),
    # %ty stores the calendar year itself, which is of more use as the number that it is.
}
_SPSS = {
    "[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS": DateEncoding("1582-10-14", "us", _SECOND),
    "[DM]?TIME": _TIME,
}
_SAS = {
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR": _DAYS,
    "(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?": _DAYS,
    "(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|NENGO|MINGUO|HDATE|HEBDATE": _DAYS,
    "(B|E|IS|ND)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": _DAYS,
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)": _SECONDS,
    "(B|E|IS|ND)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|[A-Z]{3}DFDT": _SECONDS,
    "TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS|ND)8601(T[MXZ]|LZ)|NLTIM(E|AP)": _TIME,
}
_DATE_FORMATS = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "sas7bdat": _SAS, "xport": _SAS}


def date_encoding(kind: str, display: str | None) -> DateEncoding | None:
    """Return what a display format counts in this kind of file, or None if it is not a date."""
    name = display or ""
    if kind != "dta":
        name = name.upper().rstrip("0123456789.")
    return next(
        (c for pattern, c in _DATE_FORMATS[kind].items() if re.fullmatch(pattern, name)), None
    )


def stored_dates(
    name: str, values: pd.Series, stored_as: DateEncoding, labels: dict[Any, str], options: Options
) -> pd.Series:
    """Convert stored numbers to dates. A labelled code or an impossible date becomes missing."""
    numbers = values.to_numpy(float, na_value=np.nan)
    dates = _dates(numbers, stored_as)
    odd = ~np.isnan(numbers) & (np.isnat(dates) | values.isin(list(labels)).to_numpy())
    dates[odd] = np.datetime64("NaT", "D")
    _report_invalid_dates(name, values[odd], labels, options)
    result = pd.Series(dates)
    if not stored_as.time_of_day:
        return result
    if (result.dropna().dt.normalize() == pd.Timestamp(stored_as.origin)).all():
        return result.dt.time
    # Stata's number is always a moment. Elsewhere a time beyond one day is a duration in seconds.
    return values if stored_as == _TIME else result


def _dates(numbers: np.ndarray, stored_as: DateEncoding) -> np.ndarray:
    """Count from the origin. What falls outside the years 1 to 9999 is missing."""
    exact = stored_as.unit == "us"
    # Larger counts would overflow NumPy's dates, and are far outside those years.
    usable = np.abs(numbers) < (1e18 / stored_as.step if exact else 1e7)
    steps = np.where(usable, numbers, 0)
    units = (np.rint(steps * stored_as.step) if exact else np.floor(steps) * stored_as.step).astype(
        "int64"
    )
    origin = np.datetime64(stored_as.origin)
    if stored_as.unit == "week":
        years, weeks = np.divmod(units, 52)
        dates = (origin + years.astype("m8[Y]")).astype("M8[D]") + (7 * weeks).astype("m8[D]")
    else:
        dates = origin + units.astype(f"m8[{stored_as.unit}]")
    days = dates.astype("M8[D]")
    usable &= (days >= _FIRST_DAY) & (days <= _LAST_DAY)
    dates[~usable] = np.datetime64("NaT", "D")
    return dates.astype("M8[us]")


def _report_invalid_dates(
    name: str, odd: pd.Series, labels: dict[Any, str], options: Options
) -> None:
    """Warn of values that are not dates, or raise if the column was asked for by name."""
    # Only these are matched with missing=, since a code such as 999 is also a day in 1962.
    words = {word.casefold() for word in options.missing or ()}
    spelt = odd.map(lambda code: labels.get(code, "").strip().casefold())
    odd = odd[~odd.isin(options.missing_numbers()) & ~spelt.isin(words - {""})]
    if odd.empty:
        return
    code = f"{odd.iloc[0]:.17g}"
    more = f" (and {counted(len(odd) - 1, 'more row')} like it)" if len(odd) > 1 else ""
    problem = f"Column {name!r} has {code} in row {odd.index[0] + 1}{more}, which is not a date"
    fix = f"Correct the file, or pass missing=[{code!r}] if it means a missing value."
    if options.columns is not None:
        raise DataError(f"{problem}. {fix}")
    warn("not_a_date", f"{problem} and was read as missing. {fix}", DataWarning)


type Labels = dict[str, dict[Any, str]]
type Contents = tuple[list[str], pd.DataFrame, Labels, dict[str, DateEncoding]]
"""The names of all columns, the chosen columns, their value labels, and what their dates count."""


def read_typed(file: Path, kind: str, options: Options) -> pd.DataFrame:
    """Read the file with its library, then apply value labels and tidy the text."""
    options.refuse(file, "sep", "sheet", "header", "skip")
    names, raw, labels, date_encodings = (
        _parquet(file, options) if kind == "parquet" else _statistical_file(file, kind, options)
    )
    if raw.empty:
        raise DataError(f"{file.name} has no rows of data. Save or export it again.")
    context = Context(options, lambda row: f"row {row + 1}")
    text, codes = positions(options.text, names), positions(options.codes, names)
    result = {}
    for i, (stored, values) in zip(options.chosen(names), raw.items(), strict=True):
        name = names[i]
        if stored in date_encodings:
            labelled = {} if i in codes else labels.get(stored, {})
            values = stored_dates(name, values, date_encodings[stored], labelled, options)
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


def _statistical_file(file: Path, kind: str, options: Options) -> Contents:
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
    date_encodings = {
        name: stored_as
        for name in chosen
        if meta.readstat_variable_types[name] != "string"
        and (stored_as := date_encoding(kind, meta.original_variable_types[name]))
    }
    return names, frame[chosen], labels, date_encodings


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
