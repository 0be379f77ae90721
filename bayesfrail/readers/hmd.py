"""Text files of the Human Mortality Database."""

import re
from pathlib import Path

import pandas as pd

from bayesfrail.errors import DataError, DataWarning, counted, listed, warn
from bayesfrail.readers.ages import age_group
from bayesfrail.readers.source import PathLike, local_file, utf8

_HEADER = r"(?m)^ *Year +Age +(Female +Male +Total|mx +qx +ax +lx +dx +Lx +Tx +ex) *$"
# What the title, or else the database's own file name, says that the numbers are.
_KINDS = {
    "rate": r"death rates|(?<![a-z])c?mx_",
    "deaths": "deaths",
    "exposure": "exposure",
    "population": "population",
}
_SEXES = {"female": "females|fltper|fltcoh", "male": "males|mltper|mltcoh", "total": "total|blt"}


def read_hmd(path: PathLike, exposures: PathLike | None = None) -> pd.DataFrame:
    """Read Human Mortality Database deaths with exposures, a life table or death rates.

    Parameters
    ----------
    path : str or path
        A file by single or grouped ages, such as ``Deaths_1x1.txt`` or ``fltper_5x1.txt``.
    exposures : str or path, optional
        The exposures that go with the deaths in `path`. Years that only one of the two files
        has are left out with a warning.

    Returns
    -------
    DataFrame
        ``year`` (``cohort`` in cohort files), ``age``, ``width`` (infinite for the open last
        group) and ``sex``; then ``deaths`` and ``exposure``, or ``rate``, or the life table's
        columns. The column of both sexes together is left out, and ``.`` is missing.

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
    names = header[1].split()
    rows = []
    for number, line in enumerate(text[header.end() :].split("\n"), title.count("\n") + 1):
        if cells := line.split():
            rows.append(_row(cells, len(names), number, file))
    table = pd.DataFrame(rows, columns=["year", "year_width", "side", "age", "width", *names])
    if table.empty or table["width"].iloc[-1] != float("inf"):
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
    cohort = re.search(r"cohort|ltcoh|(?<![a-z])c(mx|exposures)_", clue, re.IGNORECASE)
    return table.rename(columns={"year": "cohort"}) if cohort else table


def _load(path: PathLike, unnamed: str) -> tuple[str, pd.DataFrame]:
    file = local_file(path)
    text = utf8(file)[0].decode()
    country = re.match(r"\s*(.+?), +(Deaths|Exposure)", text)
    return country[1] if country else "", all_rows(file, text, unnamed)


def _row(cells: list[str], values: int, number: int, file: Path) -> tuple:
    year = re.fullmatch(r"(\d{4})(?:-(\d{4})|([-+]))?", cells[0])
    numeric = all(re.fullmatch(r"\d+\.?\d*|\.", cell) for cell in cells[2:])
    if not year or not numeric or len(cells) != values + 2:
        raise DataError(
            f"Line {number} of {file.name} is not a year, an age and {values} numbers: "
            f"{' '.join(cells)[:100]!r}. Download the file again."
        )
    span = int(year[2] or year[1]) - int(year[1]) + 1
    numbers = (float("nan" if cell == "." else cell) for cell in cells[2:])
    return int(year[1]), span, year[3], *age_group(cells[1], number), *numbers


def _first_match(patterns: dict[str, str], clue: str) -> str | None:
    # A title starts with the country, whose name may hold "Total Population".
    clue = re.sub(r"(?i)(total|civilian|national) population", "", clue)
    return next((k for k, p in patterns.items() if re.search(p, clue, re.IGNORECASE)), None)
