"""Tables of draws, with the notes that say what they describe, and how they are printed."""

import os
import sys
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.errors import DataError, check_whole, counted, material
from bayesfrail.inference.results import element_draws
from bayesfrail.results.export import Exported, as_html, export

# Text must print on any stream, such as one in a Windows code page that lacks a minus sign.

# The package's own symbols that Windows-1252 lacks.
_SPELT = str.maketrans(
    {"−": "-", "≤": "<=", "≥": ">=", "≈": "~", "√": "sqrt ", "Σ": "sum ", "∫": "integral "}
    | {"β": "beta", "ε": "epsilon", "η": "eta", "μ": "mu", "σ": "sigma", "χ": "chi", "Φ": "Phi"}
    | {"₀": "0", "₁": "1", "₂": "2"}
)
_ASCII = str.maketrans({"–": "-", "×": "x", "·": "*", "…": "...", "±": "+/-", "²": "^2"})


def encodable(text: str) -> str:
    """Return the text as it is if standard output can take it, and else as near as that can."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for table in ({}, _SPELT, _ASCII):
        text = text.translate(table)
        if text.encode(encoding, "replace").decode(encoding) == text:
            return text
    return text.encode(encoding, "backslashreplace").decode(encoding)


class Portable:
    """An object whose ``str`` spells out rare symbols, so that it prints to any file."""

    def __str__(self) -> str:
        return repr(self).translate(_SPELT)


# An estimate and its interval in one cell, as a paper's table has them

_CENTRES = ("median", "estimate", "hazard_ratio")
_SPREADS = ("mean", "sd", "se")  # which the interval stands for
_MOST_DIGITS = 8
# The columns that some models of a comparison do not have.
_OF_COMPARISONS = {"p_worse": "{:.3f}", "statistic": "{:.3f}", "df": "{:.0f}", "p_value": "{:#.3g}"}


def column_text(column: pd.Series) -> pd.Series:
    """Write a column of numbers with the digits that are worth reading."""
    if not pd.api.types.is_float_dtype(column):
        return column
    name = str(column.name)
    if name.startswith("ess"):
        return column.map("{:.0f}".format)
    if name in _OF_COMPARISONS:
        return column.map(_OF_COMPARISONS[name].format).mask(column.isna(), "")
    if name.startswith(("r_hat", "prob")):
        return column.map("{:.3f}".format)
    if name in ("people", "deaths", "person_years") and np.all(column.dropna() % 1 == 0):
        return column.map("{:,.0f}".format)
    return column.map(lambda x: f"{x:,.2f}" if abs(x) >= 1 or x == 0 else f"{x:#.3g}")


def with_intervals(table: pd.DataFrame, digits: int | None) -> pd.DataFrame:
    """Return a table of text, in which each estimate has its interval in brackets."""
    ends = {name: (f"{name}_lower", f"{name}_upper") for name in table}
    ends = {name: pair for name, pair in ends.items() if set(pair) <= set(table)}
    dropped = set[str]()
    centre = next((name for name in _CENTRES if name in table and name not in ends), None)
    if centre is not None and {"lower", "upper"} <= set(table):
        ends[centre] = ("lower", "upper")
        dropped.update(_SPREADS)
    dropped.update(name for pair in ends.values() for name in pair)

    columns = {}
    for name in table:
        if name in ends:
            columns[name] = _cells(table[[name, *ends[name]]].to_numpy(dtype=float), digits)
        elif name == "p_value":
            columns[name] = [_p_value(p) for p in table[name]]
        elif name not in dropped:
            columns[name] = column_text(table[name]).mask(table[name].isna(), "").tolist()
    return pd.DataFrame(columns, table.index)


def _p_value(p: float) -> str:
    if np.isnan(p):
        return ""
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def _cells(numbers: np.ndarray, digits: int | None) -> list[str]:
    places = _digits(numbers[:, 2] - numbers[:, 1]) if digits is None else [digits] * len(numbers)
    link = " to " if np.any(numbers[:, 1] < 0) else "–"
    cells = []
    for row, count in zip(numbers, places, strict=True):
        centre, low, high = (f"{x:z,.{count}f}".replace("-", "−") for x in row)
        cell = centre if np.isnan(row[1:]).all() else f"{centre} ({low}{link}{high})"
        cells.append("" if np.isnan(row[0]) else cell)
    return cells


def _digits(widths: np.ndarray) -> list[int]:
    """Return the decimals that show two digits of each width, or one number if all are alike."""
    usable = np.isfinite(widths) & (widths > 0)
    if not usable.any():
        return [2] * len(widths)
    digits = np.clip(1 - np.floor(np.log10(np.where(usable, widths, 1))), 0, _MOST_DIGITS)
    usual = np.round(np.median(digits[usable]))
    alike = np.ptp(digits[usable]) <= 1
    return np.where(usable & ~alike, digits, usual).astype(int).tolist()


WIDTH = 100  # characters in a printed line


class Summary(Portable, pd.DataFrame):
    """A DataFrame that is shown with a title and notes. What is derived from it is a plain one.

    Under a result stand one line that says what its numbers are, and then only the notes that could
    change a conclusion. ``notes`` and every export hold them all.
    """

    _metadata: ClassVar[list[str]] = ["title", "notes", "_lead"]
    title: str = ""
    notes: tuple[str, ...] = ()
    _lead: str | None = None  # that line, which is printed in place of the first note

    @classmethod
    def of(
        cls, table: pd.DataFrame, title: str, notes: Iterable[str], lead: str | None = None
    ) -> "Summary":
        """Attach a title and notes to a table. With a ``lead``, routine notes are not printed."""
        summary = cls(table)
        summary.title = title
        summary.notes = tuple(notes)
        summary._lead = lead
        return summary

    def rounded(self, digits: int | None = None) -> "Summary":
        """Write each estimate with its interval in one cell, as in ``18.2 (16.8–19.9)``.

        Parameters
        ----------
        digits : int, optional
            The decimals. By default they show two digits of the interval's width.

        Returns
        -------
        DataFrame
            Of text, with the same title and notes. A posterior's estimate is its median.
        """
        if digits is not None:
            check_whole("digits", digits, 0)
        return Summary.of(with_intervals(self, digits), self.title, self.notes, self._lead)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the table with its title and notes, in place of any file of that name.

        Parameters
        ----------
        path : str or path
            It ends in ``.csv``, ``.xlsx``, ``.tex`` or ``.html``. The first two keep every digit,
            and in a CSV file the title and notes are the first lines, which start with ``#``. The
            LaTeX needs the packages booktabs and graphicx.
        """
        export(Exported(self, self._shown(), self.title, self.notes), path)

    def _shown(self) -> pd.DataFrame:
        return pd.DataFrame({name: column_text(self[name]) for name in self}, self.index)

    def __repr__(self) -> str:
        return as_text(self, printed_notes(self))

    def _repr_html_(self) -> str:
        return as_page(self, printed_notes(self))


def printed_notes(table: Summary, where: str = ".notes") -> list[str]:
    """Return the lines under a table: its lead, what is material, and ``where`` the rest are."""
    if table._lead is None:
        return list(table.notes)
    shown = material(table.notes)
    hidden = len(table.notes) - 1 - len(shown)
    return [table._lead, *shown, *[f"{counted(hidden, 'more note')}: {where}"] * bool(hidden)]


def as_text(table: Summary, notes: Iterable[str]) -> str:
    """Write a table under its title, with these notes."""
    body = table._shown().to_string(max_rows=pd.get_option("display.max_rows"))
    above, *below = (textwrap.fill(text, WIDTH) for text in (table.title, *notes))
    return encodable("\n".join([above, body, *below]))


def as_page(table: Summary, notes: Sequence[str]) -> str:
    """Write the same in HTML."""
    text = as_html(table._shown(), table.title, notes, pd.get_option("display.max_rows"))
    return text.replace("$", "<span>$</span>")  # or Jupyter reads it as maths


def check_interval(ci_prob: Any, ci_kind: Any) -> None:
    """Refuse an interval that does not exist."""
    if not (isinstance(ci_prob, Real) and 0 < float(ci_prob) < 1):
        raise DataError(f"ci_prob= must lie between 0 and 1, as 0.95 does, not {ci_prob!r}.")
    if ci_kind not in ("eti", "hdi"):
        raise DataError(f'ci_kind= must be "eti" (equal-tailed) or "hdi", not {ci_kind!r}.')


def interval_name(ci_prob: float, ci_kind: str, *, short: bool = False) -> str:
    """Write ``95% equal-tailed interval``. The ``short`` form leaves that usual kind unsaid."""
    kind = "highest-density " if ci_kind == "hdi" else "" if short else "equal-tailed "
    return f"{100 * ci_prob:g}% {kind}interval"


def describe(samples: np.ndarray, ci_prob: float, ci_kind: str) -> dict[str, np.ndarray]:
    """Return the mean, SD, median and interval of each column. Infinite draws stay infinite."""
    check_interval(ci_prob, ci_kind)
    probabilities = [0.5, (1 - ci_prob) / 2, (1 + ci_prob) / 2]
    finite = np.isfinite(samples).all(axis=0)
    with np.errstate(invalid="ignore"):
        mean = samples.mean(axis=0)
        sd = samples.std(axis=0, ddof=len(samples) > 1)
        # Interpolating towards an infinite draw gives NaN, so there take the draws themselves.
        quantiles = np.quantile(samples, probabilities, axis=0)
        if not finite.all():
            quantiles[:, ~finite] = np.quantile(
                samples[:, ~finite], probabilities, 0, method="nearest"
            )
    if ci_kind == "hdi":
        from arviz_stats.base import array_stats

        # A huge number stands in for infinity, so that widths can be compared.
        ends = array_stats.hdi(np.clip(samples, -1e300, 1e300), prob=ci_prob, axis=0).T
        ends = np.where(np.abs(ends) == 1e300, np.copysign(np.inf, ends), ends)
        quantiles[1:] = np.where(np.isnan(mean) & np.isnan(quantiles[0]), np.nan, ends)
    return dict(
        zip(("mean", "sd", "median", "lower", "upper"), (mean, sd, *quantiles), strict=True)
    )


def parameter_table(
    variables: xr.Dataset, ci_prob: float, ci_kind: str
) -> tuple[pd.DataFrame, str]:
    """Summarise each element of a posterior. Also return the words for intervals and draws."""
    names, draws = element_draws(variables)
    table = pd.DataFrame(describe(draws.reshape(-1, len(names)), ci_prob, ci_kind), names)
    chains, count = draws.shape[:2]
    return table, f"{interval_name(ci_prob, ci_kind)}s from {chains} × {count:,} draws"


class Printed(Portable, ABC):
    """A result that shows its summary when it is printed."""

    @abstractmethod
    def summary(self) -> Summary:
        """Tabulate it."""

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
