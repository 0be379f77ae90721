"""Text files of the Human Mortality Database."""

import math
import re
from pathlib import Path

import pandas as pd

from bayesfrail.errors import DataError, DataWarning, counted, listed, warn
from bayesfrail.readers.ages import age_group
from bayesfrail.readers.source import PathLike, local_file, utf8

_HEADER = (
    r"(?m)^\s*?(Year(?:[ \t]+Age(?:[ \t]+Cohort)?)?)[ \t]+"
    r"(Female\s+Male\s+Total|mx\s+qx\s+ax\s+lx\s+dx\s+Lx\s+Tx\s+ex)[ \t\r]*$"
)
_LAST_AGE = 110
# What the title, or else the database's own file name, says that the numbers are.
_KINDS = {
    "rate": r"death rates|(?<![a-z])c?mx_",
    "deaths": "deaths",
    "exposure": "exposure",
    "births": "births",
    "ex": "life expectancy|e0(per|coh)",
    "population": "population",
}
_SEXES = {"female": "females|fltper|fltcoh", "male": "males|mltper|mltcoh", "total": "total|blt"}


def read_hmd(path: PathLike, exposures: PathLike | None = None) -> pd.DataFrame:
    """Read Human Mortality Database deaths with exposures, a life table or death rates.

    Parameters
    ----------
    path : str or path
        A file by single ages, grouped ages or Lexis triangles, such as ``Deaths_1x1.txt``,
        ``fltper_5x1.txt`` or ``Deaths_lexis.txt``.
    exposures : str or path, optional
        The exposures that go with the deaths in `path`. Years that only one of the two files
        has are left out with a warning. Triangles that only one has are summed to squares.

    Returns
    -------
    DataFrame
        ``year`` (``cohort`` in cohort files), ``age``, ``width`` (infinite for the open last
        group) and ``sex``; then ``deaths`` and ``exposure``, or ``rate``, or the life table's
        columns. The column of both sexes together is left out, and ``.`` is missing. Lexis
        triangles have both ``year`` and ``cohort``.

    Examples
    --------
    >>> cells = bf.read_hmd("Deaths_1x1.txt", "Exposures_1x1.txt")  # doctest: +SKIP
    >>> columns = {name: name for name in ("age", "deaths", "exposure", "width")}
    >>> bf.Counts(cells, **columns)  # doctest: +SKIP
    """
    if exposures is None:
        return _load(path, "value")[1]
    country, deaths = _load(path, "deaths")
    other, exposure = _load(exposures, "exposure")
    if "deaths" not in deaths or "exposure" not in exposure:
        raise DataError(
            "Give a Deaths file first and an Exposures file second, or one file alone. These "
            f"hold {deaths.columns[-1]!r} and {exposure.columns[-1]!r}."
        )
    if country and other and country != other:
        raise DataError(f"The deaths are of {country} and the exposures of {other}. Give one pair.")
    if _has_triangles(deaths) != _has_triangles(exposure):
        deaths = _squares(deaths)
        exposure = _squares(exposure)
    keys = list(deaths.columns[:-1])
    if keys != list(exposure.columns[:-1]):
        raise DataError("The files differ in their periods or cohorts. Give two of the same kind.")
    both = deaths.merge(exposure, on=keys)
    years = set(deaths[keys[0]]) & set(exposure[keys[0]])
    if both.empty or any(
        part[keys[0]].isin(years).sum() != len(both) for part in (deaths, exposure)
    ):
        raise DataError(
            "The deaths and exposures differ in their age groups or share no year. Give two whole "
            "files of the same kind, such as Deaths_1x1.txt and Exposures_1x1.txt."
        )
    if both["deaths"].sum() > both["exposure"].sum():
        raise DataError("There are more deaths than years lived. Give the Deaths file first.")
    if lone := sorted(set(deaths[keys[0]]) ^ set(exposure[keys[0]])):
        warn(
            "reader_report",
            f"Left out {counted(len(lone), 'year')} that only one file has: {listed(lone)}. The "
            "files may be of different releases; download both again.",
            DataWarning,
        )
    return both


def recognises(data: bytes) -> bool:
    """Tell whether the text has the database's header."""
    return bool(re.search(_HEADER.encode(), data[:1000]))


def all_rows(file: Path, text: str, unnamed: str = "value") -> pd.DataFrame:
    """Read one file. `unnamed` names its numbers where neither title nor file name does."""
    header = re.search(_HEADER, text[:1000])
    if not header:
        raise DataError(
            f"{file.name} is not a Human Mortality Database table of deaths, exposures, rates or "
            "a life table: it has no header such as 'Year Age Female Male Total'. Download the "
            "text file again, or use read() for other tables."
        )
    title = text[: header.start()]
    places = header[1].split()
    names = header[2].split()
    rows = []
    first = text.count("\n", 0, header.end()) + 1
    for number, line in enumerate(text[header.end() :].split("\n"), first):
        if cells := line.split():
            rows.append(_row(cells, places, names, number, file))
    table = pd.DataFrame(rows)
    if table.empty or ("age" in table and not _open_last_group(table)):
        raise DataError(f"{file.name} stops before its last age group. Download it again.")
    # At a change of territory a population file has the year twice; + is after the change.
    if (before := table.pop("side") == "-").any():
        table.insert(2, "old_territory", before)
    if (table["year_width"] == 1).all():
        del table["year_width"]
    keys = [name for name in table if name not in names]
    if table.duplicated(keys).any():
        raise DataError(f"{file.name} has some year and age twice. Give one population a file.")

    clue = title.strip() or file.name
    if "mx" in names:
        table.insert(len(keys), "sex", _first_match(_SEXES, clue) or "unknown")
    else:
        table = table.rename(columns=str.lower).melt(
            keys, ["female", "male"], "sex", _first_match(_KINDS, clue) or unnamed
        )
    cohort = re.search(r"cohort|(lt|e0)coh|(?<![a-z])c(mx|exposures)_", clue, re.IGNORECASE)
    return table.rename(columns={"year": "cohort"}) if cohort and "cohort" not in table else table


def _open_last_group(table: pd.DataFrame) -> bool:
    """Open the oldest group where it has lost its plus sign, and tell if the file ends with it."""
    oldest = table["age"] == table["age"].max()
    all_die = "qx" in table and (table.loc[oldest, "qx"] == 1).all()
    if all_die or table["age"].max() == _LAST_AGE:
        table.loc[oldest, "width"] = math.inf
    return table["width"].iloc[-1] == math.inf


def _has_triangles(table: pd.DataFrame) -> bool:
    return "year" in table and "cohort" in table


def _squares(table: pd.DataFrame) -> pd.DataFrame:
    """Sum the two Lexis triangles of each year and age. A missing one leaves the sum missing."""
    if not _has_triangles(table):
        return table
    *keys, value = table.columns.drop("cohort")
    groups = table.groupby(keys, sort=False)[value]
    return groups.sum().where(groups.count() == groups.size()).reset_index()


def _load(path: PathLike, unnamed: str) -> tuple[str, pd.DataFrame]:
    file = local_file(path)
    text = utf8(file)[0].decode()
    country = re.match(r"\s*(.+?), +(Deaths|Exposure)", text)
    return country[1] if country else "", all_rows(file, text, unnamed)


def _row(cells: list[str], places: list[str], names: list[str], number: int, file: Path) -> dict:
    """Read a line, whose first cells are the `places`: a year, and perhaps an age and a cohort."""
    year = re.fullmatch(r"(\d{4})(?:-(\d{4})|([-+]))?", cells[0])
    numeric = [*(place.lower() for place in places[2:]), *names]
    numbers = cells[len(places[:2]) :]
    readable = all(re.fullmatch(r"\d{1,15}(\.\d*)?|\.", cell) for cell in numbers)
    span = int(year[2] or year[1]) - int(year[1]) + 1 if year else 0
    if not year or span < 1 or not readable or len(numbers) != len(numeric):
        raise DataError(
            f"Line {number} of {file.name} does not hold {listed([*places, *names])}: "
            f"{' '.join(cells)[:100]!r}. Download the file again."
        )
    row: dict[str, object] = {"year": int(year[1]), "year_width": span, "side": year[3]}
    if "Age" in places:
        row["age"], row["width"] = age_group(cells[1], number)
    values = (math.nan if cell == "." else float(cell) for cell in numbers)
    return row | dict(zip(numeric, values, strict=True))


def _first_match(patterns: dict[str, str], clue: str) -> str | None:
    # A title starts with the country, whose name may hold "Total Population".
    clue = re.sub(r"(?i)(total|civilian|national) population", "", clue)
    return next((k for k, p in patterns.items() if re.search(p, clue, re.IGNORECASE)), None)
