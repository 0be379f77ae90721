"""Causes of death: their labels, codes and totals."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from bayesfrail.data.table import Label, Table, absent, plain
from bayesfrail.errors import UNMEASURED, DataError, DataWarning, Diagnostic, counted, listed

MOST_CAUSES = 30
NEARLY_ALL = 0.99  # of the rows, from which a few empty causes are more likely slips than survivors
_LAST = 10  # people, by whom the end of the follow-up is judged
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

    if len(of_survivors := np.unique(codes[~died])) == 1 and stated[~died].all():
        living |= codes == of_survivors[0]  # whatever it is called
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
    """Yield a diagnostic if another column marks deaths that have no cause."""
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
                brief=f"{counted(more, 'death')} with no cause in {name!r} count as survivors.",
            )


def nobody_survives(
    name: str, labels: Sequence[Label], cause: np.ndarray, times: Iterable[np.ndarray]
) -> Diagnostic:
    """Note that all or nearly all rows have a cause, and warn if one behaves as censoring does.

    Deaths thin out towards the last of the ``times``, by age, since entry or by date. Censoring
    stops abruptly, and takes nearly all who are left.
    """
    who = "Nobody" if cause.min() >= 0 else "Next to nobody"
    brief = f"{who} survives: every label in {name!r} counts as a death."
    for time in times:
        order = np.argsort(-time)[: 40 * _LAST]
        counts = np.bincount(cause[order[:_LAST]] + 1, minlength=2)[1:]
        abrupt = _ends_abruptly(time[order]) or _crowd_at_the_end(time)
        if len(labels) > 1 and counts.max() >= 0.8 * _LAST and abrupt:
            alive = labels[int(counts.argmax())]
            text = (
                f"{brief} But the follow-up ends abruptly with {alive!r}, as it does with those "
                f"who are still alive. If so, make that missing: df[{name!r}].replace({alive!r}, "
                "None)."
            )
            return Diagnostic("nobody_survives", text, DataWarning, brief=brief)
    text = f"{brief} If one of them marks survivors, make it missing."
    return Diagnostic("nobody_survives", text, importance=UNMEASURED, brief=text)


def _ends_abruptly(latest: np.ndarray) -> bool:
    """Say whether the last exits, in falling order, are as close together as those before them.

    Among deaths, the last ten are several times as far apart as the 40th to the 80th from the end,
    if those are in the tail too. In a smaller sample only a tie tells.
    """
    spacings = -np.diff(latest)
    if len(latest) < 40 * _LAST:
        return not spacings[: _LAST - 1].any()
    return bool(spacings[:_LAST].mean() <= 1.8 * spacings[4 * _LAST : 8 * _LAST].mean())


def _crowd_at_the_end(time: np.ndarray) -> bool:
    """Say whether a quarter of many people leave in the last tenth of the time. Deaths do not."""
    return len(time) >= 40 * _LAST and np.mean(time > time.max() - 0.1 * np.ptp(time)) > 0.25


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
