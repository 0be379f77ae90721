"""Turn a table's columns into one array of numbers, the same way for fitting and predicting.

Each factor of the formulas takes one or more encoded columns, which are columns of that array. A
category's encoded column holds the number of its level. Every column of a design matrix is a
product of encoded columns and of indicators on them.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.data.table import Label, Table, absent, is_dated, plain
from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.formulas.expressions import Expression, quoted
from bayesfrail.readers.values import are_codes

MOST_LEVELS = 1_000
MOST_GROUPS = 100_000


@dataclass(frozen=True)
class Factor:
    """A number, a spline or a category that is computed from columns.

    A grouping factor may combine several expressions, and gives a group that it does not know a
    negative number, where other categories refuse it.
    """

    name: str
    expressions: tuple[str, ...]
    encoded_column: int
    width: int = 1
    levels: tuple[Label, ...] | None = None
    grouping: bool = False
    learnt: str = "{}"  # knots and moments, as JSON

    @cached_property
    def _parsed(self) -> tuple[Expression, ...]:
        return tuple(map(Expression, self.expressions))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple(column for expression in self._parsed for column in expression.columns)

    @property
    def bare(self) -> bool:
        """Whether it takes its columns as they stand."""
        return all(expression.bare for expression in self._parsed)

    def labels(self, table: Table) -> tuple[np.ndarray, list[Label]]:
        """Return each row's number among the categories in a table, and those categories."""
        return _categories(table, self._parsed, json.loads(self.learnt))

    def encode(self, table: Table) -> np.ndarray:
        """Return its encoded columns for each row of a table."""
        if self.levels is None:
            return _numbers(table, self._parsed[0], json.loads(self.learnt))
        codes, labels = self.labels(table)
        known = {label: number for number, label in enumerate(self.levels)}
        numbers = np.array([known.get(label, -1) for label in labels])
        if not self.grouping and (numbers < 0).any():
            unknown = labels[int(np.argmax(numbers < 0))]
            raise DataError(
                f"{self.name!r} has no level {unknown!r} in the fitted data."
                f"{suggestion(unknown, self.levels)} Use one of {listed(self.levels)}."
            )
        return numbers[codes, None]


def learn_factor(
    table: Table, name: str, texts: tuple[str, ...], encoded_column: int, grouping: bool
) -> tuple[Factor, np.ndarray]:
    """Return the factor, of the kind that the data imply, with its encoded columns."""
    expressions = tuple(map(Expression, texts))
    learnt = dict[str, Any]()
    first = expressions[0]
    if not _categorical(table, first, grouping):
        values = _numbers(table, first, learnt)
        return Factor(
            name, texts, encoded_column, values.shape[1], learnt=json.dumps(learnt)
        ), values

    codes, levels = _categories(table, expressions, learnt)
    most = MOST_GROUPS if grouping else MOST_LEVELS
    if len(levels) > most:
        fix = "Merge some." if grouping else f"Pool them as (1 | {name}), or use it as a number."
        raise DataError(f"{name!r} has {len(levels):,} levels; the limit is {most:,}. {fix}")
    if len(levels) < 2:
        raise DataError(
            f"{name!r} is {listed(levels)} in all {len(table):,} rows, so its effect cannot be "
            "estimated. Leave it out."
        )
    if first.bare:
        _refuse_second_spellings(table, first.columns[0], codes, levels)
    if first.reference is not None:
        if first.reference not in levels:
            raise DataError(
                f"The reference in {name!r} is not one of its levels."
                f"{suggestion(first.reference, levels)} Use one of {listed(levels)}."
            )
        moved = levels.index(first.reference)
        levels.insert(0, levels.pop(moved))
        codes = np.where(codes == moved, 0, codes + (codes < moved))
    if first.categorical and first.bare and not grouping:
        name = first.columns[0]
    return Factor(
        name, texts, encoded_column, 1, tuple(levels), grouping, json.dumps(learnt)
    ), codes[:, None]


def representative_rows(table: Table, texts: tuple[str, ...], grouping: bool) -> np.ndarray:
    """Return a row of each category of a factor, from which `learn_factor` learns as from all."""
    expressions = tuple(map(Expression, texts))
    first = expressions[0]
    # Digits may be codes although the partition has none of those that start with a zero.
    digits = first.bare and are_codes(["00", *table.column(first.columns[0]).iloc[:1]])
    if not (digits or _categorical(table, first, grouping)):
        return np.zeros(1, dtype=np.intp)
    return distinct_rows(_categories(table, expressions, {})[0][:, None])[0]


def _categorical(table: Table, first: Expression, grouping: bool) -> bool:
    return grouping or first.categorical or (first.bare and _labelled(table, first.columns[0]))


def encode(factors: tuple[Factor, ...], table: Table) -> np.ndarray:
    """Return all encoded columns for each row of a table."""
    return stack(len(table), [factor.encode(table) for factor in factors])


def stack(rows: int, blocks: list[np.ndarray]) -> np.ndarray:
    """Join the factors' encoded columns in column-major order."""
    values = np.empty((rows, sum(block.shape[1] for block in blocks)), order="F")
    return np.concatenate(blocks, axis=1, out=values) if blocks else values


def _labelled(table: Table, name: str) -> bool:
    """Say whether a column holds labels, and refuse one of numbers with some text among them."""
    column = table.frame[table.find(name)]
    if types.is_bool_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if types.is_numeric_dtype(column):
        return False
    if is_dated(column) or types.is_timedelta64_dtype(column):
        raise DataError(
            f"Column {name!r} holds dates or durations. Use a number made from them, such as "
            f"df[{name!r}].dt.year."
        )
    distinct = pd.Series(column[~absent(column)].unique(), dtype=object)
    if all(isinstance(value, bool | np.bool_) for value in distinct) or are_codes(distinct):
        return True
    numeric = pd.to_numeric(distinct, errors="coerce").notna()
    if numeric.mean() <= 0.5:
        return True
    table.refuse(
        column.isin(distinct[~numeric]).to_numpy(),
        f"Column {name!r} holds numbers, but also text",
        f"Correct those values or make them missing; for categories, write C({quoted(name)}).",
        [name],
    )
    return False


def _numbers(table: Table, expression: Expression, learnt: dict[str, Any]) -> np.ndarray:
    values = expression.evaluate({name: table.numbers(name) for name in expression.columns}, learnt)
    values = np.asarray(values, dtype=float).reshape(len(table), -1)
    table.refuse(
        ~np.isfinite(values).all(axis=1),
        f"{expression.text} is infinite or undefined",
        "Change the transformation (log needs positive values), or correct those rows.",
        expression.columns,
    )
    return values


def _categories(
    table: Table, expressions: tuple[Expression, ...], learnt: dict[str, Any]
) -> tuple[np.ndarray, list[Label]]:
    """Number the combinations that occur, in sorted order or that of a Categorical."""
    codes = np.zeros(len(table), dtype=np.int64)
    labels = list[Label]()
    for expression in expressions:
        if expression.bare:
            column = table.column(expression.columns[0])
        else:
            column, *more = _numbers(table, expression, learnt).T
            if more:
                raise DataError(f"{expression.text} is a spline, so it cannot define categories.")
        column_codes, distinct = pd.factorize(column, sort=True)
        names = [plain(label) for label in distinct]
        if not labels:
            codes = column_codes
            labels = names
        else:
            codes, pairs = pd.factorize(codes * len(names) + column_codes, sort=True)
            labels = [f"{labels[pair // len(names)]}:{names[pair % len(names)]}" for pair in pairs]
    return codes, labels


def _refuse_second_spellings(
    table: Table, name: str, codes: np.ndarray, levels: list[Label]
) -> None:
    spellings = pd.Series([str(level).strip().lower() for level in levels])
    alike = spellings.duplicated(keep=False).to_numpy()
    if alike.any():
        commonest = pd.Series(np.bincount(codes)).groupby(spellings).transform("idxmax").to_numpy()
        table.refuse(
            (commonest != np.arange(len(levels)))[codes],
            f"Column {name!r} spells a label in a second way",
            f"{listed(np.array(levels, dtype=object)[alike])} differ only in case, spaces or type. "
            f"Unify them, as with df[{name!r}].astype(str).str.strip().str.lower().",
            [name],
        )
