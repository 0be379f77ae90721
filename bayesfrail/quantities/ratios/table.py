"""A table of hazard ratios, with the people and deaths behind each."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesfrail.data.base import Data
from bayesfrail.data.counts import Counts
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.quantities.ratios.lines import Line
from bayesfrail.quantities.rounding import column_text
from bayesfrail.quantities.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Columns = dict[str, np.ndarray]  # each by cause and line
_RATIO = "hazard_ratio"
_REFERENCE = "1 (reference)"


class HazardRatios(Summary):
    """A DataFrame by ``covariate`` and ``level``. A reference row has the ratio 1 and no interval.

    Attributes
    ----------
    draws : DataArray or None
        Of a fit's ratios, by ``chain``, ``draw`` and ``row``.
    """

    _metadata: ClassVar[list[str]] = [*Summary._metadata, "draws"]
    draws: xr.DataArray | None = None

    def summary(self) -> Summary:
        """Give the table itself, which is not rounded."""
        return self

    def rounded(self, digits: int | None = None) -> Summary:
        """Write each ratio and its interval in one cell, by default with two decimals or more."""
        if digits is None:
            narrowest = (self["upper"] - self["lower"]).min()
            digits = 2 + int(narrowest < 0.01) + int(narrowest < 0.001)
        table = super().rounded(digits)
        table.loc[self["lower"].isna().to_numpy(), _RATIO] = _REFERENCE
        return table

    def _shown(self) -> pd.DataFrame:
        shown = pd.DataFrame({name: column_text(self[name]) for name in self}, self.index)
        for name in (_RATIO, "lower", "upper"):
            shown[name] = self[name].map(lambda x: f"{x:.3f}" if 0.01 < x < 1000 else f"{x:.3g}")
        shown.loc[self["lower"].isna().to_numpy(), _RATIO] = _REFERENCE
        return shown.mask(self.isna(), "")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot: each ratio on its interval, on a log scale, with its numbers.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        from bayesfrail.plots.forest import plot_forest

        cells = self.rounded()[_RATIO].tolist()
        return plot_forest(self, cells, self.title, " ".join(self.notes[:2]), ax)


def ratio_table(
    lines: Sequence[Line],
    causes: Sequence[Any],
    columns: Columns,
    title: str,
    notes: Iterable[str],
    kept: np.ndarray | slice = slice(None),
) -> HazardRatios:
    """Lay out the ``kept`` rows of the columns, which start with the ratio and its interval."""
    keys = [(line.covariate, line.level) for line in lines]
    index = pd.MultiIndex.from_tuples(keys, names=["covariate", "level"])
    if causes:
        by_cause = [(cause, *key) for cause in causes for key in keys]
        index = pd.MultiIndex.from_tuples(by_cause, names=[CAUSE, *index.names])
    table = HazardRatios(
        {name: np.ravel(column)[kept] for name, column in columns.items()}, index[kept]
    )
    reference = np.tile([line.is_reference for line in lines], max(len(causes), 1))[kept]
    table.loc[
        reference, table.columns.intersection(["lower", "upper", "p_value", "prob_above_1"])
    ] = np.nan
    table.title = title
    table.notes = tuple(notes)
    return table


def wald(log_ratio: np.ndarray, error: np.ndarray, ci_prob: float, freedom: float) -> Columns:
    """Give the ratios with their intervals and p-values, from their logs' standard errors."""
    reach = stats.t.ppf((1 + ci_prob) / 2, freedom) * error
    with np.errstate(all="ignore"):
        return {
            _RATIO: np.exp(log_ratio),
            "lower": np.exp(log_ratio - reach),
            "upper": np.exp(log_ratio + reach),
            "p_value": 2 * stats.t.sf(np.abs(log_ratio) / error, freedom),
        }


def counts(lines: Sequence[Line], causes: Sequence[Any], data: Data, values: np.ndarray) -> Columns:
    """Count the people or person-years of each line, and their deaths of each cause."""
    deaths = data.follow_up(0).deaths[:, None]
    if causes:
        deaths = deaths * data.cause_shares(causes, np.arange(len(data)))
    name = "person_years" if isinstance(data, Counts) else "people"
    size: Callable = data.exposure.__matmul__ if isinstance(data, Counts) else data.count_marked
    found = np.full((2, deaths.shape[1], len(lines)), np.nan)
    for j, line in enumerate(lines):
        if line.whose is not None:
            theirs = np.all(values[:, list(line.whose)] == list(line.whose.values()), axis=1)
            found[0, :, j] = size(theirs)
            found[1, :, j] = theirs @ deaths
    return {name: found[0], "deaths": found[1]}
