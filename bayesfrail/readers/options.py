"""The options of `read`, and the choice of columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bayesfrail.errors import DataError, listed, suggestion


@dataclass(frozen=True)
class Options:
    """What the user said of a file. `read` documents each field."""

    columns: tuple[str, ...] | None = None
    text: tuple[str, ...] | None = None
    codes: tuple[str, ...] | None = None
    missing: tuple[str, ...] | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    sep: str | None = None
    sheet: str | None = None
    header: int | None = None
    skip: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal= is "." or ",", not {self.decimal!r}.')
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst= is True or False, not {self.dayfirst!r}.")
        if self.sep is not None and (len(self.sep.encode()) != 1 or self.sep in '"\r\n\0'):
            raise DataError(f'sep= is one character, such as ";", not {self.sep!r}.')
        if self.columns == ():
            raise DataError("columns= names no column. Leave it out to read them all.")
        for line in (*(self.skip or ()), *([] if self.header is None else [self.header])):
            if not isinstance(line, int) or line < 1:
                raise DataError(f"header= and skip= take line numbers from 1, not {line!r}.")

    def refuse(self, file: Path, *names: str) -> None:
        """Raise if one of these options, which mean nothing for this file, was given."""
        for name in names:
            if getattr(self, name) is not None:
                raise DataError(f"{name}= does not apply to a file like {file.name}. Leave it out.")

    def missing_numbers(self) -> pd.Series:
        """Return the missing codes that are numbers, so that 999 covers 999.0."""
        return pd.to_numeric(pd.Series(self.missing, dtype=object), errors="coerce").dropna()

    def chosen(self, names: Sequence[str]) -> list[int]:
        """Return the positions of the columns to read."""
        return positions(names if self.columns is None else self.columns, names)


def positions(wanted: Iterable[str] | None, names: Sequence[str]) -> list[int]:
    """Find columns by their exact name, or else whatever the letter case."""
    indices = []
    for name in wanted or ():
        hits = [i for i, known in enumerate(names) if known == name] or [
            i for i, known in enumerate(names) if known.casefold() == name.strip().casefold()
        ]
        if not hits:
            raise DataError(
                f"The file has no column {name!r}.{suggestion(name, names)} It has {listed(names)}."
            )
        if len(hits) > 1:
            raise DataError(
                f"Columns {listed(i + 1 for i in hits)} are all named {name!r}. Rename them in "
                "the file, or name only others in columns=."
            )
        indices += hits
    return list(dict.fromkeys(indices))
