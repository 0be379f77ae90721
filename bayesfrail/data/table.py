"""Read the columns of a user's table, and refuse rows with a message that finds them."""

import datetime
from collections.abc import Collection, Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayesfrail.data.frames import as_pandas, isolated_copy
from bayesfrail.errors import DataError, counted, listed, suggestion

DAYS_IN_YEAR = 365.25
OLDEST_AGE = 150
LARGEST_NUMBER = 1e154  # whose square is still a float
_CODE = "If that is a code for an unknown value, make it missing; otherwise correct it."
_FILL = 'Fill the values in, remove those rows, or pass missing="drop" with the data.'
FILL_IN = "Fill the values in."  # for a table that must be complete

type Label = str | int | float | bool
type Source = str | float | datetime.date


class Table:
    """A DataFrame whose columns come out checked. ``if_missing`` advises on an empty cell."""

    def __init__(self, frame: Any, if_missing: str = _FILL) -> None:
        self._if_missing = if_missing
        frame = as_pandas(frame)
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                "The data must be a pandas DataFrame, a polars frame or an Arrow table, not "
                f"{type(frame).__name__}. Open a file with bf.read(path), or convert with "
                "pd.DataFrame(...)."
            )
        if len(frame) == 0:
            raise DataError("The data have no rows. Check any filter that you applied.")
        self.frame: pd.DataFrame = isolated_copy(frame)

    def __len__(self) -> int:
        return len(self.frame)

    def has(self, name: str) -> bool:
        """Say whether there is a column that `find` would take for this name."""
        return has_column(self.frame.columns, name)

    def find(self, name: Any) -> Any:
        """Return the column's own name, which may differ in letter case and outer spaces."""
        return find_column(self.frame.columns, name)

    def refuse(self, bad: Any, problem: str, fix: str, show: Iterable[Source | None] = ()) -> None:
        """Raise if any row is ``bad``, with the count, the first rows and their ``show`` values."""
        if not np.any(bad):
            return
        rows = np.flatnonzero(bad)
        columns = [self.find(name) for name in show if isinstance(name, str)]
        examples = []
        for row in rows[:5]:
            values = ", ".join(f"{name}={listed([self.frame[name].iloc[row]])}" for name in columns)
            examples.append(
                f"{self.frame.index[row]} ({values})" if values else f"{self.frame.index[row]}"
            )
        raise DataError(
            f"{problem} in {counted(len(rows), 'row')} of {len(self):,}. "
            f"First rows, by index: {'; '.join(examples)}. {fix}"
        )

    def column(self, name: str, fix: str = "") -> pd.Series:
        """Return a column that has no missing value."""
        column = self.frame[self.find(name)]
        self.refuse(absent(column), f"Column {name!r} is missing", fix or self._if_missing)
        return column

    def numbers(self, source: Source, *, infinite: bool = False) -> np.ndarray:
        """Return a column, or one number for every row, as floats."""
        if isinstance(source, Real) and not isinstance(source, bool):
            if np.isnan(source) or (np.isinf(source) and not infinite):
                raise DataError(f"Expected a column's name or a finite number, not {source!r}.")
            return np.full(len(self), float(source))
        column = self.column(source)  # type: ignore[arg-type]
        if is_dated(column) or types.is_timedelta64_dtype(column):
            raise DataError(
                f"Column {source!r} holds dates or durations where numbers are needed. Dates of "
                "entry and exit need birth=; turn a duration into days with column.dt.days."
            )
        if not types.is_numeric_dtype(column):
            column = pd.to_numeric(column.astype(object), errors="coerce")
            self.refuse(
                column.isna().to_numpy(),
                f"Column {source!r} is not a number",
                "Correct those values, or make them missing."
                + " An open age group has the width inf." * infinite,
                [source],
            )
        values = column.to_numpy(dtype=float)
        if not infinite:
            self.refuse(
                np.isinf(values),
                f"Column {source!r} is infinite",
                "Correct or remove those rows.",
                [source],
            )
        return values

    def amounts(self, source: Source, *, infinite: bool = False) -> np.ndarray:
        """Return `numbers` that are not negative."""
        values = self.numbers(source, infinite=infinite)
        self.refuse(
            values < 0,
            f"{describe(source)} is negative",
            _CODE,
            [source],
        )
        if not infinite:
            problem = f"{describe(source)} is too large to compute with"
            self.refuse(values > LARGEST_NUMBER, problem, _CODE, [source])
        return values

    def calendar(self, source: Source) -> np.ndarray:
        """Return dates, ISO text or decimal years, by row or for all rows, as decimal years."""
        if isinstance(source, datetime.date):
            return np.full(len(self), _decimal_years(pd.Series([source]))[0])
        if isinstance(source, str):
            column = self.column(source)
            if types.is_datetime64_any_dtype(column):
                return _decimal_years(column)
            if pd.isna(pd.to_numeric(column.iloc[:1].astype(object), errors="coerce")).all():
                dates = pd.to_datetime(
                    column.astype(object), format="ISO8601", errors="coerce", utc=True
                )
                self.refuse(
                    dates.isna().to_numpy(),
                    f"Column {source!r} is not a date such as 1950-03-31",
                    "Convert it with pd.to_datetime(column, format=...), or open it with bf.read. "
                    "For counts of years such as 1960-1964, give 1960 with year_width=5.",
                    [source],
                )
                return _decimal_years(dates)
        years = self.numbers(source)
        self.refuse(
            (years < 1000) | (years > 3000),
            f"{describe(source)} is not a calendar year",
            "With birth=, entry and exit are dates or decimal years. If they are ages, "
            "pass the year of birth as cohort= instead.",
            [source],
        )
        return years

    def codes(self, name: str) -> np.ndarray:
        """Number the distinct values of a column from 0."""
        return pd.factorize(self.column(name))[0]

    def is_complete(self, sources: Iterable[Source | None]) -> np.ndarray:
        """Mark the rows that have a value in each of these columns."""
        lacking = [absent(self.frame[self.find(name)]) for name in sources if isinstance(name, str)]
        return ~np.any(lacking, axis=0) if lacking else np.ones(len(self), dtype=bool)

    def incomplete(self, sources: Iterable[Source | None]) -> list[str]:
        """Return those of the columns in which some value is missing."""
        names = dict.fromkeys(name for name in sources if isinstance(name, str))
        return [name for name in names if not self.is_complete([name]).all()]

    def complete(self, sources: Iterable[Source | None]) -> "Table":
        """Return the rows that have a value in each of these columns."""
        columns = [name for name in sources if isinstance(name, str)]
        keep = self.is_complete(columns)
        if not keep.any():
            raise DataError(
                f"Every row lacks a value in one of {listed(columns)}, so none would be left. "
                "Leave out the empty column."
            )
        return self if keep.all() else Table(self.frame[keep])


def absent(column: pd.Series) -> np.ndarray:
    """Mark missing values, with blank text and the NaN that nullable floats keep apart from NA."""
    if types.is_float_dtype(column):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if types.is_numeric_dtype(column) or types.is_datetime64_any_dtype(column):
        return column.isna().to_numpy()
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        raise DataError(
            f"Column {column.name!r} holds lists or other collections. Give each row one value."
        ) from None
    blank = [isinstance(value, str) and not value.strip() for value in values.tolist()]
    return np.array([*blank, True])[codes]  # the code of a missing value is −1


def folded(name: object) -> str:
    """Return a name without its letter case and outer spaces, which never tell columns apart."""
    return str(name).strip().lower()


def has_column(columns: Iterable[Any], name: object) -> bool:
    """Say whether a name means any of these columns."""
    return folded(name) in map(folded, columns)


def find_column(columns: Collection[Any], name: Any) -> Any:
    """Return the one of these columns that a name means."""
    if not isinstance(name, str):
        raise DataError(
            f"A column is given by its name, as a string, not as {type(name).__name__}. "
            "Add the values to the DataFrame and pass that column's name."
        )
    matches = [column for column in columns if column == name] or [
        column for column in columns if folded(column) == folded(name)
    ]
    if not matches:
        raise DataError(
            f"There is no column {name!r}.{suggestion(name, columns)} Use one of {listed(columns)}."
        )
    if len(matches) > 1:
        raise DataError(f"{len(matches)} columns are called {name!r}. Rename all but one.")
    return matches[0]


def is_dated(column: pd.Series) -> bool:
    """Say whether a column holds dates."""
    return types.is_datetime64_any_dtype(column) or isinstance(column.iloc[0], datetime.date)


def describe(source: Source | None) -> str:
    """Name a column, or a constant that stands in for one, at the start of a sentence."""
    return f"Column {source!r}" if isinstance(source, str) else f"The value {source}"


def _decimal_years(dates: pd.Series) -> np.ndarray:
    moments = pd.to_datetime(dates).dt.tz_localize(None).to_numpy(dtype="datetime64[s]")
    return 1970 + moments.astype(float) / (86_400 * DAYS_IN_YEAR)


def plain(label: Any) -> Label:
    """Return a label as a value that JSON can hold, with 3.0 as 3."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, Decimal) and label.is_finite():
        label = int(label) if label == int(label) else float(label)
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, int | float) else str(label)


def column_names(argument: str, given: Any) -> list[str]:
    """Return an argument that names no column, one, or a list of them."""
    names = [] if given is None else list(given) if types.is_list_like(given) else [given]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise DataError(
            f"{argument}= takes a column's name, or a list of different ones, not {given!r}."
        )
    return names


def numbers(name: str, values: Any) -> np.ndarray:
    """Return an argument that is one finite number, or a list of them, as an array."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim > 1 or not array.size or not np.isfinite(array).all():
        raise DataError(f"{name}= must be a finite number or a list of them, not {values!r}.")
    return array


def one_number(name: str, value: Any) -> float:
    """Return an argument that is one finite number."""
    if (array := numbers(name, value)).ndim:
        raise DataError(f"{name}= must be one number here, not a list.")
    return float(array)
