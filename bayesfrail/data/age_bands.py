"""Age bands, from first ages with a width or from labels such as "50-54", "85+" and Intervals."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from bayesfrail.data.table import OLDEST_AGE, Table, describe, is_dated, plain
from bayesfrail.errors import DataError, DataWarning, Diagnostic, warn_of
from bayesfrail.readers.ages import age_group

_NUMBER = r"\s*(-?\d+(?:\.\d*)?|inf)\s*"
_INTERVAL = re.compile(rf"([\[(]){_NUMBER},{_NUMBER}([\])])")  # as pandas and R print one


class DefaultWidth(int):
    """The default of ``width=``, as a type of its own, so that age labels may override it."""


ONE_YEAR = DefaultWidth(1)


class Bands(NamedTuple):
    """Each row's first age and width, and whether a label gave that width."""

    start: np.ndarray
    width: np.ndarray
    labelled: np.ndarray
    diagnostics: tuple[Diagnostic, ...] = ()
    overlaps: tuple[Diagnostic, ...] = ()  # which matter where rows are added up


class _AgeGroup(NamedTuple):
    start: float
    width: float  # NaN for a bare number
    text: str

    @property
    def end(self) -> float:
        return self.start + self.width


def read_bands(table: Table, age: str, width: str | float = ONE_YEAR) -> Bands:
    """Return each row's band. A bare number is a first age, and takes its width from ``width``."""
    if _holds_labels(table, age):
        bands = _from_labels(table, age, width)
    else:
        widths = table.amounts(width, infinite=True)
        bands = Bands(table.amounts(age), widths, np.zeros(len(table), dtype=bool))
    table.refuse(
        bands.start > OLDEST_AGE,
        f"Column {age!r} is above {OLDEST_AGE}",
        "Give ages in years; if these are codes for an unknown age, remove those rows.",
        [age],
    )
    table.refuse(
        bands.width == 0,
        f"{describe(width)} gives a width of zero",
        "A single year of age has width 1, and ages 60 to 64 have width 5.",
        [age],
    )
    return bands


def first_ages(table: Table, age: str) -> np.ndarray:
    """Return each row's first age, for a table whose bands end where the next ones start."""
    bands = read_bands(table, age)
    warn_of(bands.diagnostics)
    return bands.start


def _holds_labels(table: Table, age: Any) -> bool:
    if not isinstance(age, str):
        return False
    column = table.column(age)
    if types.is_numeric_dtype(column) or types.is_timedelta64_dtype(column) or is_dated(column):
        return False
    distinct = pd.Series([plain(label) for label in column.unique()], dtype=object)
    return bool(pd.to_numeric(distinct, errors="coerce").isna().any())


def _from_labels(table: Table, age: str, width: str | float) -> Bands:
    codes, labels = pd.factorize(table.column(age))
    groups = [_parse_label(str(plain(label)).strip()) for label in labels]
    start = np.array([group.start for group in groups])[codes]
    implied = np.array([group.width for group in groups])[codes]
    table.refuse(
        ~(np.isfinite(start) & (start >= 0)) | (implied <= 0),
        f"Column {age!r} is not a number or an age group",
        'Write ages as 50, "<1", "50-54" or "85+". Remove the rows of totals and of unknown ages.',
        [age],
    )
    ranges = sorted(group for group in groups if not math.isnan(group.width))
    _refuse_shared_ends(age, ranges)

    given = table.amounts(width, infinite=True)
    labelled = ~np.isnan(implied)
    if not isinstance(width, DefaultWidth):
        # Beside bare numbers, one width is theirs, and says nothing of an open group.
        exempt = np.isinf(implied) & (not isinstance(width, str) and not labelled.all())
        table.refuse(
            labelled & ~exempt & ~np.isclose(given, implied),
            f"{describe(width)} is not the width of the age group in {age!r}",
            "The labels give the widths, so leave out width=.",
            [age, width],
        )
    widths = np.where(labelled, implied, given)
    diagnostics = tuple(_closed_on_the_right(age, ranges))
    return Bands(start, widths, labelled, diagnostics, tuple(_overlapping(age, ranges)))


def _parse_label(text: str) -> _AgeGroup:
    """Return the age group that a label names. Its start is NaN if the label is not an age."""
    if interval := _INTERVAL.fullmatch(text):
        opening, left, right, closing = interval.groups()
        start = float(left)
        end = float(right)
        if opening == "(" and round(start % 1, 6) == 0.999:  # pd.cut's include_lowest
            start = float(round(start))
        if opening + closing == "[]" and start.is_integer() and end.is_integer():
            end += 1  # the last of its whole years
        return _AgeGroup(start, end - start, text)
    try:
        return _AgeGroup(float(text), math.nan, text)
    except ValueError:
        pass
    try:
        first, years = age_group(text, 0)
    except DataError:
        return _AgeGroup(math.nan, math.nan, text)
    bare = years == 1 and first > 0  # as "50 years" may start a wider band
    return _AgeGroup(first, math.nan if bare else years, text)


def _refuse_shared_ends(age: str, ranges: list[_AgeGroup]) -> None:
    """Refuse "50-55" before "55-60", which would be read as six years each."""
    starts = {group.start for group in ranges}
    for group in ranges:
        if group.width > 1 and group.end - 1 in starts and group.end not in starts:
            last = group.end - 1
            raise DataError(
                f"In column {age!r}, {group.text!r} includes the age {last:g}, at which another "
                f'group starts. If it ends on that birthday, write it as "[{group.start:g}, '
                f'{last:g})", and the others likewise.'
            )


def _closed_on_the_right(age: str, ranges: list[_AgeGroup]) -> Iterator[Diagnostic]:
    for group in ranges:
        if group.text.startswith("(") and group.text.endswith("]") and group.end.is_integer():
            yield Diagnostic(
                "closed_on_the_right",
                f"In column {age!r}, {group.text} is read as the exact ages from {group.start:g} "
                f"to {group.end:g}. If whole years of age were cut so, it holds those from "
                f"{group.start + 1:g} to {group.end + 1:g}, and results are a year off. Cut them "
                "with pd.cut(..., right=False).",
                DataWarning,
            )
            return


def _overlapping(age: str, ranges: list[_AgeGroup]) -> Iterator[Diagnostic]:
    for group, following in pairwise(ranges):
        if following.start < group.end - 1e-6 and group[:2] != following[:2]:
            yield Diagnostic(
                "overlapping",
                f"In column {age!r}, the groups {group.text!r} and {following.text!r} overlap. "
                "That is right for different populations. If one is a subtotal, remove its rows, "
                "or its deaths count twice.",
                DataWarning,
            )
            return
