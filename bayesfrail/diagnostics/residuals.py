"""Martingale, deviance and Cox-Snell residuals, with delayed entry and frailty."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail.data.counts import OVERDISPERSION, Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError, caution
from bayesfrail.likelihood.exact import expected_by_row, observations_of
from bayesfrail.likelihood.observations import withheld_by_transition
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 20


def _bins(values: pd.Series) -> pd.Series:
    """Cut a number into bins of about a twentieth of the rows each, or more where it ties."""
    ordered = np.sort(values.dropna().to_numpy(dtype=float))
    size, edges, taken = -(-len(ordered) // _BINS), [-np.inf], 0
    while taken + 1.5 * size < len(ordered):
        edges.append(ordered[taken + size - 1])
        taken = int(np.searchsorted(ordered, edges[-1], "right"))
    return pd.cut(values, [*edges, np.inf])


class Residuals(Summary):
    """A DataFrame of residuals, by person or cell, with ``plot()``."""

    _metadata: ClassVar[list[str]] = [*Summary._metadata, "_data", "_weight", "_of_cells"]
    _data: Table  # a row of the data for each of its own
    _weight: np.ndarray
    _of_cells: bool

    def summary(self) -> Summary:
        """Return the table itself, which is not rounded."""
        return self

    def plot(self, ax: "Axes | None" = None, *, against: str | None = None) -> "Axes":
        """Draw the Cox-Snell residuals' distribution, or martingale residuals by a covariate.

        Under the model, the cumulative hazard of the Cox-Snell residuals is a line through 0 with
        slope 1. It is drawn on log scales, where it compares their logs with the extreme-value
        distribution, as Wolfson and others (1990) did.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        against : str, optional
            A column of the data, which need not be in the model. The mean martingale residual is
            then drawn for each of its categories, or for twenty bins of a number. A bend shows
            that the covariate needs another form. Of a person's spells, the last gives the value.

        Returns
        -------
        Axes
        """
        from bayesfrail.plots.residuals import plot_binned, plot_cox_snell

        if len(self) != len(self._weight):
            raise DataError("Rows have left this table. Call residuals() again, and draw that.")
        if against is not None:
            return plot_binned(self._binned(against), against, ax)
        if self._of_cells:
            raise DataError(
                "Cells have no lifetimes to compare with an exponential distribution. Name a "
                'column, as in plot(against="age").'
            )
        return plot_cox_snell(self._nelson_aalen(), ax)

    def _nelson_aalen(self) -> pd.DataFrame:
        """Return the cumulative hazard of the Cox-Snell residuals, and its standard error."""
        deaths = self._weight * self["deaths"].to_numpy()
        rows = pd.DataFrame({"n": self._weight, "d": deaths, "squares": self._weight * deaths})
        sums = rows.groupby(self["cox_snell"].to_numpy()).sum()
        at_risk = sums["n"][::-1].cumsum()
        hazard, variance = (sums["d"] / at_risk).cumsum(), (sums["squares"] / at_risk**2).cumsum()
        return pd.DataFrame({"hazard": hazard, "se": np.sqrt(variance)})[sums["d"] > 0]

    def _binned(self, name: str) -> pd.DataFrame:
        """Return the mean martingale residual in each bin of a column, and its standard error."""
        values = self._data.frame[self._data.find(name)].reset_index(drop=True)
        numeric = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
        many = values.nunique() > _BINS
        if many and not numeric:
            raise DataError(f"{name!r} has over {_BINS} categories. Use check_rates(by={name!r}).")
        residuals = self._weight * self["martingale"].to_numpy()
        terms = pd.DataFrame(
            {
                "weight": self._weight,
                "sum": residuals,
                "variance": self._weight**2 * self["cox_snell"].to_numpy(),
                "place": self._weight * values if numeric else np.nan,
            }
        )
        bins = _bins(values) if many else values
        sums = terms[np.isfinite(residuals)].groupby(bins, observed=True).sum()
        means = {"mean": sums["sum"], "se": np.sqrt(sums["variance"])}
        table = pd.DataFrame(means).div(sums["weight"], axis=0)
        return table.set_axis(sums["place"] / sums["weight"] if numeric else sums.index.map(str))


def _individuals(design: Design) -> tuple[np.ndarray, ...]:
    """Return each row's person or cell; and of each of those the last row, weight and deaths."""
    data = design.data
    rows = np.arange(len(data))
    if isinstance(data, Counts):
        withheld = withheld_by_transition(data, design.spec.hazard, rows).any(axis=1)
        return rows, rows, 1.0 * (data.exposure > 0), np.where(withheld, np.nan, data.deaths)
    assert isinstance(data, Lifetimes)
    person, last = rows, rows
    if data.spells is not None:
        person, order = data.spells.person, data.spells.order
        last = order[np.diff(person[order], append=-1) != 0]
    return person, last, data.weight[last], 1.0 * data.died[last]


def residuals_at(design: Design, coefficients: Coefficients, estimate: str) -> Residuals:
    """Return the residuals at one set of coefficients, which ``estimate`` names."""
    data = design.data
    if not data.in_memory:
        raise DataError("Residuals need the rows in memory. Fit a random sample of the people.")
    if observations_of(design).records_only:
        raise DataError(
            "Death records have no years at risk, and so no residuals. Use a fit's check_rates()."
        )
    person, rows, weight, deaths = _individuals(design)
    kept = weight > 0
    deaths = deaths[kept]
    expected = np.bincount(person, expected_by_row(design, coefficients))[kept] / weight[kept]
    martingale = deaths - expected
    columns = {
        "deaths": deaths,
        "cox_snell": expected,
        "martingale": martingale,
        "deviance": np.sign(martingale) * np.sqrt(2 * special.kl_div(deaths, expected).clip(0)),
    }
    frame = data.table.frame.iloc[rows[kept]]
    labels = pd.Index(frame[data.sources["id"]]) if "id" in data.sources else frame.index
    notes = [
        f"At {estimate}. cox_snell is the deaths expected over the time at risk, with frailty "
        "integrated out; martingale is the deaths less that."
    ]
    if isinstance(data, Lifetimes) and data.width is not None:
        notes.append(
            "A death that is known only to an interval has its mean over that, which bends the "
            "lower end of the Cox-Snell plot."
        )
    if len(design.spec.submodels) > 1:
        notes.append("The deaths of all causes count together.")
    if OVERDISPERSION in design.spec.declared:
        text = "The deviance residuals and the plot's intervals do not allow for overdispersion."
        notes.append(caution("residuals", text))
    table = Residuals.of(pd.DataFrame(columns, labels), "Residuals", notes)
    assert isinstance(table, Residuals)
    table._data, table._weight = Table(frame), weight[kept]
    table._of_cells = isinstance(data, Counts)
    return table
