"""Mortality exports of CDC WONDER.

WONDER sums a whole population for each year, also for the one whose deaths are still coming in.
Only the notes below the table show that such a year is among those pooled.
"""

import csv
import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfrail.errors import DataError, DataWarning, counted, listed, warn
from bayesfrail.readers.ages import age_group
from bayesfrail.readers.source import PathLike, local_file, utf8
from bayesfrail.readers.values import matching, whole


def pooled_years(text: str) -> tuple[bool, str | None]:
    """Return whether a partial year is all there is, and a warning if it is one of several."""
    # Long notes are wrapped, with each line in its own quotation marks.
    notes = " ".join(re.sub(r'"|[,;]+$', "", text.partition("---")[2], flags=re.M).split())
    first = re.search(r"Dataset: Provisional .*?(\d{4}) through", notes)
    chosen = re.search(r"Year/Month: ([^:]*)", notes)
    last_day = _last_day(notes)
    years = set(map(int, re.findall(r"\b(?:19|20)\d\d\b", chosen[1]))) if chosen else set()
    if chosen and years:
        if "partial" not in chosen[1] and not (last_day and last_day.year in years):
            return False, None
        if len(years) == 1:
            return True, None
    elif first:
        years = set(range(int(first[1]), last_day.year + 1)) if last_day else set()
    else:
        return False, None
    size = "too low"
    if last_day and last_day.year in years:
        unobserved = 1 - last_day.day_of_year / (365 + last_day.is_leap_year)
        size += f", by about {unobserved / len(years):.1%} and by the deaths not yet reported"
    return False, (
        "The years are pooled, and the last is a partial year with a whole year's population. "
        f"The rates are {size}. Export it grouped by year, or choose whole years only."
    )


def _last_day(notes: str) -> pd.Timestamp | None:
    match = re.search(r"Deaths occurring through ([A-Z][a-z]+ \d\d?),? (\d{4})", notes)
    if not match:
        return None
    day = pd.to_datetime(f"{match[1]} {match[2]}", format="%B %d %Y", errors="coerce")
    return None if pd.isna(day) else day


_HEADER = r'(?m)^ *"?Notes"? *([\t,;]).*\bDeaths\b.*'
_HEAD = 2000  # characters in which the header starts, perhaps below a title
_AGE = r"(\w+[- ]Year |Infant )?Age(s| Groups?)"
_CAUSES = r"\bICD\b|Cause|Injury (Intent|Mechanism)"
_NOT_A_SPLIT = {
    r"^MCD|Multiple": "counts a death under each condition on its certificate",
    r"\b(113|130)\b": "lists causes beside the wider groups that hold them",
    r"Leading": "leaves out the deaths of all other causes",
}
_OUR_COLUMNS = ("year", "age", "width", "sex", "cause", "deaths", "exposure", "population")
_UNKNOWN = ("Suppressed", "Not Applicable", "Missing", "Not Available", "")


def read_wonder(path: PathLike, *, keep_all: bool = False) -> pd.DataFrame:
    """Read a CDC WONDER mortality export as deaths and exposures.

    Rows that cannot be fitted are left out, and a warning counts them: totals, ages that are not
    stated, groups with no population, and partial years, whose deaths do not cover the year that
    their population does. Suppressed deaths stay missing, and the table's ``attrs`` pass their
    range on to `Counts`. The warning gives the ages and the share of deaths that are
    lost for want of a population. Another tells of a partial year that is pooled with whole ones.

    Parameters
    ----------
    path : str or path
        The export, with tabs or commas.
    keep_all : bool, default False
        Keep every row, with missing values for what is unknown, and add the file's
        ``population`` and ``notes``, which marks totals.

    Returns
    -------
    DataFrame
        ``year``, ``age``, ``width`` (infinite for the open last group) and ``sex``, where the
        export is grouped by them; its other groups under their own names; ``deaths``; and
        ``exposure``, the mid-year population. Rates are left out. An export by cause of death has
        its finest such group as ``cause`` too, which `Counts` takes.
    """
    file = local_file(path)
    data, guess = utf8(file)
    text = data.decode()
    table = all_rows(file, text)
    if guess:
        warn("guessed_encoding", guess, DataWarning)
    if keep_all:
        return table
    if "exposure" not in table or table["exposure"].isna().all():
        raise DataError(
            f"{file.name} has no population for a whole year, so it gives no exposure. Export it "
            "by year with populations, or pass keep_all=True for the deaths alone."
        )
    reasons = {
        "of totals": table["notes"] == "Total",
        "with no stated age": table.get("age", pd.Series(0, table.index)).isna(),
        "with no population": table["population"].isna(),
        "of a partial year": table["exposure"].isna(),
    }
    out = pd.Series(False, table.index)
    notes = []
    for reason, mask in reasons.items():
        if (new := mask & ~out).any():
            notes.append(f"{counted(new.sum(), 'row')} {reason}")
        out |= mask
    if out.all():
        raise DataError(
            f"{file.name} has only {', '.join(notes)}. Pass keep_all=True to read them."
        )
    messages = [f"Left out {', '.join(notes)}; keep_all=True keeps them."] if notes else []
    messages += _about_lost_deaths(table[~reasons["of totals"]])
    table = table[~out].drop(columns=["population", "notes"]).reset_index(drop=True)
    if hidden := table["deaths"].isna().sum():
        use = "Export wider groups instead."
        if withheld := table.attrs.get("suppressed"):
            use = f"Keep them: bf.Counts fits them with suppressed={withheld}."
        messages.append(
            f"Deaths are suppressed, and so missing, in {counted(hidden, 'row')}. Dropping or "
            f"summing over these small counts biases the rates. {use}"
        )
    if re.search(r"Show (Zero Values|Suppressed): False", text):
        messages.append(
            "The export hides rows with zero or suppressed deaths, which raises the rates if "
            "there are any. Export it with both shown."
        )
    messages += _about_stale_populations(table) + _about_causes(list(table))
    if messages:
        warn("reader_report", f"{file.name}: {' '.join(messages)}", DataWarning)
    typed = table.apply(whole).astype({"width": float} if "width" in table else {})
    typed.attrs = table.attrs
    return typed


def _about_lost_deaths(table: pd.DataFrame) -> list[str]:
    """Say which ages have no population, and what share of the deaths goes with them."""
    stated = table.dropna(subset="age") if "age" in table else table
    lost = stated[stated["population"].isna()]
    if not lost["deaths"].sum():
        return []
    share = lost["deaths"].sum() / table["deaths"].sum()
    amount = f"{share:.0%}" if share >= 0.01 else "under 1%"
    loss = f"{amount} of the deaths are lost with the rows that have no population"
    if "age" not in table:
        return [f"{loss.capitalize()}."]
    youngest = lost["age"].min()
    if (stated["age"] >= youngest).sum() > len(lost):
        return [f"{loss.capitalize()}, at ages {listed(sorted(set(map(int, lost['age']))), 10)}."]
    return [
        f"{loss.capitalize()}: all ages from {youngest:g} on. A life expectancy then rests on "
        "extrapolation. An export by ten-year age groups has the population of 85+."
    ]


def _about_stale_populations(table: pd.DataFrame) -> list[str]:
    """Name the years whose populations repeat the previous year's, as provisional years' do."""
    if "year" not in table:
        return []
    totals = table.groupby("year")["exposure"].agg(frozenset)
    stale = [int(year) for (_, before), (year, now) in pairwise(totals.items()) if now <= before]
    if not stale:
        return []
    return [
        f"The population of {listed(stale)} repeats the previous year's, as WONDER's does while a "
        "year is provisional. Its rates are too high at ages whose population grew."
    ]


def _cause_groups(names: list[str]) -> list[str]:
    return [name for name in names if re.search(_CAUSES, name) and not name.endswith(" Code")]


def _about_causes(names: list[str]) -> list[str]:
    """Say where an export's causes do not hold every death once."""
    for name in _cause_groups(names)[-1:]:
        for pattern, problem in _NOT_A_SPLIT.items():
            if re.search(pattern, name):
                return [
                    f"{name!r} {problem}, so as cause= it would give wrong rates. Export the "
                    "underlying cause by ICD chapter, or make causes that hold every death once."
                ]
    return []


def recognises(data: bytes) -> bool:
    """Tell whether the text starts as an export does, with its paired label and code columns."""
    header = re.search(_HEADER.encode(), data[:_HEAD])
    return header is not None and b" Code" in header[0]


def all_rows(file: Path, text: str) -> pd.DataFrame:
    """Read every row above the notes."""
    raw = _cells(file, text)
    table = pd.DataFrame(index=raw.index)
    groups = list(raw.columns[1 : list(raw).index("Deaths")])
    for name in groups:
        labels = raw[name]
        if name == "Year":
            table["year"] = _numbers(labels.str.replace(r" *\(.*", "", regex=True), name)
        elif re.fullmatch(_AGE, name):
            table[["age", "width"]] = [
                (np.nan, np.nan) if label in ("", "Not Stated") else age_group(label, line)
                for line, label in labels.items()
            ]
        elif name in ("Sex", "Gender"):
            table["sex"] = labels.str.lower().mask(labels == "")
        elif not re.fullmatch(f"(Year|Sex|Gender|{_AGE}) Code", name):
            table[name] = labels.mask(labels == "")
    for name in _cause_groups(groups)[-1:]:
        table["cause"] = table[name]
    table["deaths"] = _numbers(raw["Deaths"], "Deaths")
    if set(raw["Deaths"][table["deaths"].isna()]) == {"Suppressed"}:
        # Counts under 10 are withheld. Some databases show their zeros.
        table.attrs["suppressed"] = (int((table["deaths"] == 0).any()), 9)
    if "Population" in raw:
        population = _numbers(raw["Population"], "Population")
        partial = raw.get("Year", pd.Series("", raw.index)).str.contains("partial")
        if "Year" not in raw and population.notna().any():
            all_partial, diagnostic = pooled_years(text)
            partial |= all_partial
            if diagnostic:
                warn("partial_year", f"{file.name}: {diagnostic}", DataWarning)
        table = table.assign(exposure=population.mask(partial), population=population)
    # A total has neither label nor code for the group that it sums over, whatever its note says.
    paired = [name for name in groups if f"{name} Code" in raw]
    notes = raw["Notes"]
    for name in paired:
        notes = notes.mask((raw[name] == "") & (raw[f"{name} Code"] == ""), "Total")
    return table.assign(notes=notes).reset_index(drop=True)


def _cells(file: Path, text: str) -> pd.DataFrame:
    rows = _rows(file, text)
    header = rows.pop(min(rows)) if rows else []
    if header[:1] != ["Notes"] or "Deaths" not in header or not rows:
        raise DataError(
            f"{file.name} is not a CDC WONDER mortality export, with the columns Notes and Deaths "
            "and rows below them. Export it again, or use read() for other tables."
        )
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise DataError(f"{file.name} has the column {twice[0]!r} twice. Export the file again.")
    if taken := [name for name in header if name in _OUR_COLUMNS]:
        raise DataError(f"{file.name} has a renamed column, {taken[0]!r}. Export the file again.")
    for line, cells in rows.items():
        if len(cells) != len(header):
            raise DataError(
                f"Line {line} of {file.name} has {counted(len(cells), 'cell')} where the header "
                f"has {len(header)}. Export the file again."
            )
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=header)
    return table.drop(columns="", errors="ignore")


def _rows(file: Path, text: str) -> dict[int, list[str]]:
    """Split the lines from the header to the notes, and key them by their numbers."""
    header = re.search(_HEADER, text[:_HEAD])
    if not header:
        return {}
    above = text.count("\n", 0, header.start())
    lines = text[header.start() :].split("\n")
    reader = csv.reader(lines, delimiter=header[1], skipinitialspace=True)
    rows = {}
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if cells[:1] == ["---"]:
                break
            if any(cells):
                rows[above + reader.line_num] = cells
    except csv.Error as error:
        raise DataError(f"{file.name} has a cell that never ends. Export it again.") from error
    return rows


def _numbers(cells: pd.Series, name: str) -> pd.Series:
    known = ~cells.isin(_UNKNOWN)
    # A spreadsheet may have added separators between thousands, or a decimal.
    if (bad := known & ~matching(cells, r"\d{1,15}(\.0)?|[1-9]\d{0,2}(,\d{3}){1,4}")).any():
        raise DataError(
            f"Column {name!r} has {cells[bad.idxmax()]!r} in line {bad.idxmax()}, which is not a "
            "whole number. Export the file again."
        )
    return whole(cells.str.replace(",", "").where(known).astype(float))
