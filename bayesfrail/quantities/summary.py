"""Tables of draws, with the notes that say what they describe."""

import os
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.errors import DataError, check_whole
from bayesfrail.inference.diagnostics import element_draws
from bayesfrail.quantities.export import Exported, as_html, export
from bayesfrail.quantities.printing import Portable, encodable
from bayesfrail.quantities.rounding import column_text, with_intervals


class Summary(Portable, pd.DataFrame):
    """A DataFrame that is shown with a title and notes. What is derived from it is a plain one."""

    _metadata: ClassVar[list[str]] = ["title", "notes"]
    title: str = ""
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: pd.DataFrame, title: str, notes: Iterable[str]) -> "Summary":
        """Give a table its title and notes."""
        summary = cls(table)
        summary.title = title
        summary.notes = tuple(notes)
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
        return Summary.of(with_intervals(self, digits), self.title, self.notes)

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
        table = self._shown().to_string(max_rows=pd.get_option("display.max_rows"))
        above, *below = (textwrap.fill(text, 100) for text in (self.title, *self.notes))
        return encodable("\n".join([above, table, *below]))

    def _repr_html_(self) -> str:
        text = as_html(self._shown(), self.title, self.notes, pd.get_option("display.max_rows"))
        return text.replace("$", "<span>$</span>")  # or Jupyter reads it as maths


def check_interval(ci_prob: Any, ci_kind: Any) -> None:
    """Refuse an interval that does not exist."""
    if not (isinstance(ci_prob, Real) and 0 < float(ci_prob) < 1):
        raise DataError(f"ci_prob= must lie between 0 and 1, as 0.95 does, not {ci_prob!r}.")
    if ci_kind not in ("eti", "hdi"):
        raise DataError(f'ci_kind= must be "eti" (equal-tailed) or "hdi", not {ci_kind!r}.')


def interval_name(ci_prob: float, ci_kind: str) -> str:
    """Write ``95% equal-tailed interval``."""
    return (
        f"{100 * ci_prob:g}% {'equal-tailed' if ci_kind == 'eti' else 'highest-density'} interval"
    )


def describe(samples: np.ndarray, ci_prob: float, ci_kind: str) -> dict[str, np.ndarray]:
    """Give the mean, SD, median and interval of each column. Infinite draws stay infinite."""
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
    """Describe each number in a posterior. Give the words for its intervals and draws too."""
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
