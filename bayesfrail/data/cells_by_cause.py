"""Reshape counts with a row for each cause to one row a cell, so that exposure counts once."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.causes import UNKNOWN, read_labels
from bayesfrail.data.distinct import distinct_in
from bayesfrail.data.suppressed import published_counts
from bayesfrail.data.table import Label, Table, absent
from bayesfrail.data.units import varies_within
from bayesfrail.errors import DataError, DataWarning, Diagnostic, counted, listed
from bayesfrail.hazards.schedules import lowest_human_rate

_CELL_ARGUMENTS = ("age", "width", "year", "year_width")  # the arguments that place a cell
# A column identifies cells if grouping by it keeps this share of each cell's causes together.
_TOGETHER = 0.75
_CAUSE = re.compile(r"cause|icd|ucd|chapter|diagnos|disease|^cod$", re.IGNORECASE)
_GROUP = re.compile(
    r"sex|gender|male|year|period|time|region|area|countr|count(y|ies)|state|district",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"(all|total|overall|any)([ _-]*(of[ _-]*)?(causes?|deaths?|mortality)\b.*)?|A00\W*[YZ][89]9",
    re.IGNORECASE,
)
_HIGHEST = 8  # times the lowest human rates, at ages 65 to 95
_UNEVEN = 0.5  # coefficient of variation between causes, which groups of people seldom reach


class CellsByCause(NamedTuple):
    """A frame with one row a cell, and the name of its column for each cause's deaths."""

    frame: pd.DataFrame
    columns: dict[Label, str]
    diagnostics: list[Diagnostic]


def _codes(frame: pd.DataFrame, name: Any) -> np.ndarray:
    try:
        return pd.factorize(frame[name])[0]
    except TypeError:  # lists, as of a cause's codes
        return pd.factorize(frame[name].astype(str))[0]


def _group_numbers(*codes: np.ndarray) -> np.ndarray:
    return distinct_in(codes, len(codes[0]))[1]


def _columns_for(table: Table, sources: Mapping[str, Any], roles: tuple[str, ...]) -> list[Any]:
    return [table.find(sources[role]) for role in roles if isinstance(sources.get(role), str)]


def _causes_together(cell: np.ndarray, cause: np.ndarray) -> float:
    """Return the number of causes in a row's cell, averaged over the rows."""
    example = distinct_in([cell, cause], len(cell))[0]
    return float(np.bincount(cell[example])[cell].mean())


def _cell_columns(table: Table, sources: Mapping[str, Any], cause: np.ndarray) -> list[Any]:
    """Return the columns that identify a cell, as sex does and a cause's code or rate does not."""
    frame = table.frame
    columns = _columns_for(table, sources, _CELL_ARGUMENTS)
    taken = {*columns, *_columns_for(table, sources, ("deaths", "exposure", "cause"))}
    exposure = _columns_for(table, sources, ("exposure",))
    cell = _group_numbers(*(_codes(frame, name) for name in (*columns, *exposure)))
    if _causes_together(cell, cause) < 1.5:  # the exposures differ, which is refused later
        cell = _group_numbers(*(_codes(frame, name) for name in columns))
    for name in frame.columns.drop_duplicates(keep=False):
        if name not in taken:
            finer = _group_numbers(cell, _codes(frame, name))
            if _causes_together(finer, cause) > _TOGETHER * _causes_together(cell, cause):
                cell = finer
                columns.append(name)
    return _without_flags(table, sources, cause, columns)


def _without_flags(
    table: Table, sources: Mapping[str, Any], cause: np.ndarray, names: list[Any]
) -> list[Any]:
    """Drop any column, such as a flag "unreliable", that splits a cell without need."""
    codes = {name: _codes(table.frame, name) for name in names}
    placed = _columns_for(table, sources, _CELL_ARGUMENTS)
    exposure = _codes(table.frame, table.find(sources["exposure"]))

    def count(keys: list[Any], *more: np.ndarray) -> int:
        return int(_group_numbers(*(codes[name] for name in keys), *more).max())

    def splits(name: Any) -> int:
        return count([*placed, name], exposure) - count(placed, exposure)

    # Only where exposures are equal can a column split what would otherwise be one cell.
    keys = list(names)
    for name in sorted(filter(splits, names), key=splits, reverse=True):
        fewer = [key for key in keys if key != name]
        repeats = count(fewer, exposure, cause) < count(keys, exposure, cause)
        merges = count(fewer, exposure) - count(fewer) > count(keys, exposure) - count(keys)
        if not repeats and not merges:
            keys = fewer
    return [name for name in names if count([*keys, name]) == count(keys)]


def _cells(table: Table, sources: Mapping[str, Any], cause: np.ndarray) -> tuple[np.ndarray, list]:
    """Return each row's cell number, and the columns that identify the cells."""
    described = _cell_columns(table, sources, cause)
    cell = _group_numbers(*(_codes(table.frame, name) for name in described))
    exposure = _codes(table.frame, table.find(sources["exposure"]))
    shown = [sources["age"], sources["cause"], sources["exposure"]]

    def repeated(cell: np.ndarray) -> np.ndarray:
        return pd.Series(_group_numbers(cell, cause)).duplicated(keep=False).to_numpy()

    if repeated(cell).any():  # no column tells some cells apart, but their exposures may
        cell = _group_numbers(cell, exposure)
    table.refuse(
        repeated(cell),
        "A cause has several rows with the same age and exposure",
        f"The cells were told apart by {listed(described)}. If you merged causes, add up their "
        "deaths and keep the exposure once. If these are different cells, keep the columns that "
        "say so, and give every cause a row in each, with 0 where nobody died.",
        shown,
    )
    differs = varies_within(cell, exposure)
    table.refuse(
        differs & (exposure < 0),
        f"Column {sources['exposure']!r} is missing for some causes of a cell",
        "Repeat the cell's exposure in each of its rows.",
        shown,
    )
    table.refuse(
        exposure != exposure[distinct_in([cell], len(cell))[0]][cell],
        f"Column {sources['exposure']!r} differs between the causes of one cell",
        "Everyone is at risk of every cause, so repeat the cell's whole exposure in each row.",
        shown,
    )
    return cell, described


def cells_by_cause(table: Table, sources: Mapping[str, Any]) -> CellsByCause:
    """Return the cells. One in which some cause's deaths are missing has missing deaths."""
    name = sources["cause"]
    frame = table.frame
    deaths = published_counts(table, sources["deaths"])
    stated = ~absent(frame[table.find(name)])
    table.refuse(
        ~stated & (deaths != 0),
        f"Deaths have no cause in {name!r}",
        f"If they are totals, leave those rows out. If their cause is not known: {UNKNOWN}",
        [sources["age"], sources["deaths"]],
    )
    if not stated.any():
        raise DataError(f"Column {name!r} names no cause. Check that it is the right column.")

    cause, labels = read_labels(table, name, stated)
    cell, described = _cells(table, sources, cause)
    by_cause = np.zeros((cell.max() + 1, len(labels)))
    by_cause[cell[stated], cause[stated]] = deaths[stated]
    _refuse_total(by_cause, labels)

    first = np.unique(cell, return_index=True)[1]
    kept = [*described, *_columns_for(table, sources, ("exposure",))]
    occurring = np.any(by_cause != 0, axis=0)  # or may, where its counts are missing
    columns = {
        labels[k]: f"{sources['deaths']} of {labels[k]!r}" for k in np.flatnonzero(occurring)
    }
    sums = {table.find(sources["deaths"]): by_cause.sum(axis=1)}
    sums |= dict(zip(columns.values(), by_cause[:, occurring].T, strict=True))
    cells = frame[kept].iloc[first]
    cells = pd.concat([cells, pd.DataFrame(sums, cells.index)], axis=1)

    diagnostics = []
    if unseen := [label for label in labels if label not in columns]:
        text = f"Nobody died of {listed(unseen)} in these cells, so the results leave that out."
        diagnostics.append(Diagnostic("cells_by_cause", text, DataWarning))
    if lacking := int(occurring.sum() * len(first) - np.sum(stated & occurring[cause])):
        text = (
            f"A cause has no row in its cell {counted(lacking, 'time')}, which counts as 0 deaths. "
            "If cells without any death are missing too, add them, or the rates are too high."
        )
        diagnostics.append(Diagnostic("cells_by_cause", text))
    return CellsByCause(cells, columns, diagnostics)


def _refuse_total(by_cause: np.ndarray, labels: tuple[Label, ...]) -> None:
    whole = by_cause[np.isfinite(by_cause).all(axis=1)]
    largest = whole.sum(axis=0).argmax()
    if len(labels) > 1 and _TOTAL.fullmatch(str(labels[largest]).strip()):
        raise DataError(
            f"The cause {labels[largest]!r} is the sum of the others, and of any that are not "
            "listed, so deaths would count twice. Leave out its rows. If causes are missing, first "
            'subtract the others from it, and keep the rest as "other".'
        )
    # Counts that are equal by chance differ by their square root. Two made-up ones may not.
    misses = np.sum((2 * whole[:, largest] - whole.sum(axis=1)) ** 2)
    if whole.sum() > 100 and len(labels) > 2 and len(whole) > 4 and misses < 0.02 * whole.sum():
        raise DataError(
            f"The cause {labels[largest]!r} is the sum of the others, so every death would "
            "count twice. Leave out its rows."
        )


def repeated_exposures(
    table: Table,
    sources: Mapping[str, Any],
    ages: np.ndarray,
    deaths: np.ndarray,
    exposure: np.ndarray,
) -> Iterator[Diagnostic]:
    """Yield a diagnostic if rows look like one cell's causes, and ``cause=`` was not given."""
    frame = table.frame
    placed = _columns_for(table, sources, _CELL_ARGUMENTS)
    place = _group_numbers(*(_codes(frame, name) for name in placed))
    example, cell = distinct_in([place, exposure], len(frame))
    rows = np.bincount(cell)
    if np.average(rows[cell] > 1, weights=exposure) < 0.9:
        return

    taken = {*placed, *_columns_for(table, sources, ("deaths", "exposure"))}
    others = (name for name in frame.columns.drop_duplicates(keep=False) if name not in taken)
    splitting = [
        str(name)
        for name in others
        if _group_numbers(cell, _codes(frame, name)).max() > 1.5 * cell.max()
    ]
    named = [name for name in splitting if _CAUSE.search(name)]
    if not named:
        # Made-up tables often repeat an exposure, but a real population's are never quite equal.
        varied = len(np.unique(exposure)) > 0.9 * len(rows) > 4
        several = len(rows) > 1.5 * (place.max() + 1)
        mean = (np.bincount(cell, deaths) / rows)[cell]
        excess = np.sum((deaths - mean) ** 2 - mean * (1 - 1 / rows[cell]))
        uneven = excess > _UNEVEN**2 * np.sum(mean**2) and deaths.sum() > 20 * len(rows)
        unexplained = not splitting and excess > 2 * np.sum(mean)
        grouped = any(_GROUP.search(name) for name in splitting)
        if grouped or not varied or not (uneven or unexplained or (several and splitting)):
            return
        if not (uneven or unexplained) and _too_high(ages, deaths, exposure / rows[cell]):
            return  # as for weeks, each of which has its own share of a year's exposure

    column = next(iter(named or splitting), "cause")
    times = exposure.sum() / exposure[example].sum()
    yield Diagnostic(
        "repeated_exposures",
        f"About {times:.2g} rows share each age and exposure, as rows for each cause of death do. "
        f"Here each counts as other people, which would make the death rates {times:.2g} times too "
        f'low. If they are causes, pass cause="{column}", or add up their deaths and keep the '
        "exposure once. If they are parts of a year, each with its own share of the exposure, the "
        "rates are right.",
        DataWarning,
    )


def _too_high(ages: np.ndarray, deaths: np.ndarray, exposure: np.ndarray) -> bool:
    """Say whether the old would die at rates far above any nation's."""
    old = (ages >= 65) & (ages < 95)
    return bool(deaths[old].sum() > _HIGHEST * (exposure * lowest_human_rate(ages + 2))[old].sum())
