"""What the parsers of one column share: its cells, its context and its errors."""

from collections.abc import Callable, Set
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesfrail.errors import DataError, counted
from bayesfrail.readers.options import Options

# Arrow strings match patterns in compiled code, whatever the version of pandas.
TEXT = pd.StringDtype("pyarrow")


def normal(cells: pd.Series, form: Literal["NFC", "NFKC"]) -> pd.Series:
    """Normalise Unicode. ASCII needs none, which saves a slow pass over millions of cells."""
    return (
        cells if pc.all(pc.string_is_ascii(pa.array(cells))).as_py() else cells.str.normalize(form)
    )


def matching(cells: pd.Series, pattern: str) -> pd.Series:
    """Tell which cells match as a whole. pandas' own method differs between its versions."""
    found = pc.match_substring_regex(pa.array(cells.astype(TEXT)), f"^(?:{pattern})$")
    return pd.Series(np.asarray(found.fill_null(False)), cells.index, dtype=bool)


@dataclass(frozen=True)
class Context:
    """What is known of the file around a column."""

    options: Options
    where: Callable[[int], str]
    sep: str | None = None
    marks: Set[str] = frozenset()
    """The decimal marks that the first rows of all columns show."""
    orders: Set[bool] = frozenset()
    """The values of ``dayfirst`` that they show."""
    point_is_usual: bool = True
    """Whether 1.234 is a fraction where nothing else in the file decides."""


@dataclass(frozen=True)
class Column:
    """A text column as its distinct cells, so that each spelling is parsed once."""

    name: str
    cells: pd.Series
    rows: np.ndarray
    """For each row the position of its cell, or −1 where it is missing."""
    context: Context

    def counts(self) -> np.ndarray:
        """Count the rows of each cell."""
        return np.bincount(self.rows + 1, minlength=len(self.cells) + 1)[1:]

    def mostly(self, mask: pd.Series) -> bool:
        """Tell whether these cells make up half of the rows, or most of many distinct values."""
        counts = self.counts()
        chosen = mask.to_numpy(bool)
        return 2 * counts[chosen].sum() >= counts.sum() or chosen.sum() > max(10, len(chosen) / 2)

    def spread(self, values: pd.Series) -> pd.Series:
        """Give each row the value of its cell."""
        return pd.Series(values.array.take(self.rows, allow_fill=True))

    def error(self, mask: pd.Series, problem: str) -> DataError:
        """Word a problem with the first row that holds one of these cells."""
        rows = np.flatnonzero(np.append(mask.to_numpy(bool), False)[self.rows])
        more = f" (and {counted(len(rows) - 1, 'more row')} like it)" if len(rows) > 1 else ""
        return DataError(
            f"Column {self.name!r} has {self.cells.iloc[self.rows[rows[0]]]!r} in "
            f"{self.context.where(int(rows[0]))}{more}, {problem}"
        )

    def refuse_strays(self, mask: pd.Series, kind: str) -> None:
        """Raise for cells that are not of the column's kind, if the user asked for the column."""
        if self.context.options.columns is not None:
            word = self.cells[mask].iloc[0]
            raise self.error(
                mask,
                f"which is not a plain {kind}. Correct the file, or pass missing=[{word!r}] if "
                f"it means a missing value, text=[{self.name!r}] if the column holds labels, or "
                "skip= if the line is not data.",
            )
