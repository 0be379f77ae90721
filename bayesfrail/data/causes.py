"""Causes of death: their labels, codes and totals."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from bayesfrail.data.table import Label, Table, absent, plain
from bayesfrail.errors import DataError, DataWarning, Diagnostic, counted, listed

MOST_CAUSES = 30
ALIVE = {"alive", "censored", "no", "false", "living", "survived", "assumed alive"}
_NO_CAUSE = re.compile(
    "|".join(ALIVE)
    + r"|0|0\.0|none|null|nan|n/?a|<na>|\W+|cens|no.(death|event)|not.(dead|applicable)|event.free"
    + r"|lost( to follow.?up)?|emigrat\w+|.*\b(alive|censor\w*|surviv\w+)\b.*"
)
_DIED = re.compile(r"(died|dead|death|deceased|event|mortstat|status)", re.IGNORECASE)
UNKNOWN = 'Give them a label of their own, such as "unknown", or that of the other causes.'


class CauseTotal(NamedTuple):
    """The weighted number of deaths from one cause, and the sum of their ages."""

    deaths: float
    ages: float


def read_labels(table: Table, name: str, rows: np.ndarray) -> tuple[np.ndarray, tuple[Label, ...]]:
    """Return codes and labels of the causes, in sorted or Categorical order. Other rows get −1."""
    codes = np.full(len(table), -1)
    column = table.frame[table.find(name)][rows]
    try:
        codes[rows], distinct = pd.factorize(column, sort=True)
    except TypeError:  # numbers beside text have no order
        codes[rows], distinct = pd.factorize(column.astype(str), sort=True)
    labels = tuple(map(plain, distinct))

    spellings = pd.Series([str(label).strip().lower() for label in labels], dtype=object)
    if (alike := spellings.duplicated(keep=False).to_numpy()).any():
        raise DataError(
            f"Column {name!r} spells a cause in a second way: "
            f"{listed(np.array(labels, dtype=object)[alike])} differ only in case, spaces or type. "
            f"Unify them, as with df[{name!r}].str.strip().str.lower()."
        )
    check_count(name, len(labels))
    return codes, labels


def check_count(name: str, count: int) -> None:
    """Refuse more than `MOST_CAUSES` causes."""
    if count > MOST_CAUSES:
        raise DataError(
            f"Column {name!r} has {count:,} causes; the limit is {MOST_CAUSES}. Group them first, "
            "as into the chapters of the ICD, with the rare ones together."
        )


def read_causes(
    table: Table, name: str, died: np.ndarray | None
) -> tuple[np.ndarray, tuple[Label, ...]]:
    """Return each person's cause as a number, or −1 for a survivor, and the causes' labels.

    ``died`` is what a column of events says. Without one, an empty cause marks a survivor.
    """
    column = table.frame[table.find(name)]
    stated = ~absent(column)
    codes, values = pd.factorize(column)
    words = [str(plain(value)).strip().lower() for value in values]
    living = stated & np.array([bool(_NO_CAUSE.fullmatch(word)) for word in words] + [False])[codes]
    if died is None:
        table.refuse(
            living,
            f"Column {name!r} seems to mark a survivor",
            "A survivor's cause is empty, and any label counts as a death. Make those missing, as "
            f"with df[{name!r}].replace({listed(column[living].head(1))}, None); or say who died "
            "in event=.",
            [name],
        )
        return read_labels(table, name, stated)

    table.refuse(died & (living | ~stated), f"A death has no cause in {name!r}", UNKNOWN)
    table.refuse(
        ~died & stated & ~living,
        f"Column {name!r} gives a cause of death to a survivor",
        "Every death must count, whatever its cause. Correct event=, or leave it out: an empty "
        "cause then marks a survivor.",
        [name],
    )
    return read_labels(table, name, died)


def deaths_without_cause(table: Table, name: str, died: np.ndarray) -> Iterator[Diagnostic]:
    """Yield a diagnostic if another column marks deaths without a cause, or if all died."""
    if died.all():
        yield Diagnostic(
            "deaths_without_cause",
            f"Everyone counts as dead, since no cause in {name!r} is empty. If one of its labels "
            "marks survivors, make that missing.",
        )
    for other, column in table.frame.items():
        plausible = types.is_numeric_dtype(column) or types.is_bool_dtype(column)
        if other == table.find(name) or not _DIED.fullmatch(str(other).strip()) or not plausible:
            continue
        marks = column.to_numpy(dtype=float, na_value=np.nan)
        more = int(np.sum(marks[~died] == 1))
        if more and np.all(marks[died] == 1) and np.isin(marks, (0, 1)).all():
            yield Diagnostic(
                "deaths_without_cause",
                f"Column {other!r} marks {counted(more, 'death')} with no cause in {name!r}. They "
                f"count as survivors, which makes lives too long. {UNKNOWN}",
                DataWarning,
            )


def added_totals(parts: Iterable[Mapping[Label, CauseTotal]]) -> dict[Label, CauseTotal]:
    """Add up the totals of several partitions, with the causes sorted."""
    sums: dict[Any, np.ndarray] = {}
    for part in parts:
        for label, total in part.items():
            sums[label] = sums.get(label, 0) + np.array(total)
    labels = sorted(sums, key=lambda label: (isinstance(label, str), label))
    return {label: CauseTotal(*sums[label].tolist()) for label in labels}


def of_causes(count: int) -> str:
    """Write `` of 3 causes``, or nothing."""
    return f" of {counted(count, 'cause')}" if count else ""
