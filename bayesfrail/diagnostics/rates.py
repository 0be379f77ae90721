"""Compare a fit with the observed death rates, by age and group."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail.data.counts import OVERDISPERSION
from bayesfrail.data.suppressed import FILLED_IN
from bayesfrail.diagnostics.expected_deaths import (
    Groups,
    PosteriorDeaths,
    given_edges,
    groups_of,
    posterior_deaths,
)
from bayesfrail.errors import DataError
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.model.design import Design
from bayesfrail.plots.drawable import SINCE_ENTRY
from bayesfrail.prediction.conditions import Ages
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.results.summary import Printed, Summary, check_interval, describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_OPEN_RATE = 0.2  # of all causes in an open group, which only places a cause's point in a figure


class Check(Printed):
    """A fit beside its data, as a table and as a figure."""

    def __init__(self, table: Summary, ci_prob: float) -> None:
        self._table = table
        self._ci_prob = ci_prob

    def summary(self) -> Summary:
        """Return the table, not rounded."""
        return Summary.of(self._table.copy(), self._table.title, self._table.notes)

    @abstractmethod
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fit over the data, in ``ax`` or a new figure."""


class RateCheck(Check):
    """The result of `Fit.check_rates`."""

    def __init__(
        self, table: Summary, ci_prob: float, drawn: pd.DataFrame, records: bool, by_cause: bool
    ) -> None:
        super().__init__(table, ci_prob)
        self._drawn = drawn
        self._records = records
        self._by_cause = by_cause

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        individual: bool = True,
        kind: Literal["rates", "residuals"] = "rates",
    ) -> "Axes":
        """Draw the population's hazard over the observed rates, on a log scale.

        In a new figure, each cause of death gets a panel, as does each of more than three groups.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        individual : bool, default True
            Whether to draw the hazard at frailty 1 beside it, where the model has frailty.
        kind : {"rates", "residuals"}, default "rates"
            ``"residuals"`` colours the deviance residuals over age and a number in ``by``, such as
            the year.

        Returns
        -------
        Axes
        """
        from bayesfrail.plots.checks import in_panels, is_crowded, plot_rates
        from bayesfrail.plots.surfaces import plot_residuals

        def draw(_: int, rows: pd.DataFrame, ax: "Axes | None") -> "Axes":
            return plot_rates(rows, self._ci_prob, self._records, individual, ax)

        table = self._drawn
        if kind == "residuals":
            return plot_residuals(table, ax)
        if kind != "rates":
            raise DataError(f'kind= must be "rates" or "residuals", not {kind!r}.')
        if ax is None and (self._by_cause or is_crowded(table)):
            return in_panels(table, 1 if self._by_cause else table.index.nlevels - 1, draw)
        return draw(0, table, ax)


def intervals(name: str, draws: np.ndarray, ci_prob: float) -> dict[str, np.ndarray]:
    """Return each column's median and interval, as ``name`` and with _lower and _upper."""
    summary = describe(draws, ci_prob, "eti")
    return {name: summary["median"]} | {f"{name}_{end}": summary[end] for end in ("lower", "upper")}


def check_rates(
    design: Design,
    posterior: Posterior,
    by: str | Sequence[str] | None,
    ages: Ages | None,
    ci_prob: float,
) -> RateCheck:
    """Tabulate observed and expected deaths, and the rates that they give."""
    check_interval(ci_prob, "eti")
    in_memory = design.rows_in_memory()
    observations = observations_of(in_memory)
    records = observations.records_only
    groups = groups_of(design.data, by)
    deaths = design.data.death_count() / len(groups.keys)
    edges = observations.default_edges(deaths) if ages is None else given_edges(ages)
    spread = shares_out_deaths(design, edges)
    causes = design.spec.hazard.causes
    sums = posterior_deaths(design, posterior, groups, edges, full=True)
    numbers = range(1, len(causes) + 1) or [0]
    tables = [_by_band(in_memory, sums, cause, groups, edges, ci_prob) for cause in numbers]
    drawn = pd.concat(tables, keys=causes, names=[CAUSE]) if causes else tables[0]

    table = drawn.drop(columns=["age", "residual"])
    title = "Death rates per person-year, observed and fitted"
    if records:
        table = table[["deaths", "expected", "p_value"]]
        title = "Deaths, recorded and expected"
    notes = _notes(in_memory, table, ci_prob, records, spread)
    return RateCheck(Summary.of(table, title, notes), ci_prob, drawn, records, bool(causes))


def shares_out_deaths(design: Design, edges: np.ndarray) -> bool:
    """Say whether an edge falls inside a death's interval, and refuse if that is a long one."""
    return any(list(design.map(partial(_splits_deaths, edges))))


def _splits_deaths(edges: np.ndarray, design: Design) -> bool:
    return observations_of(design).splits_deaths(edges)


def _by_band(
    design: Design,
    sums: PosteriorDeaths,
    cause: int,
    groups: Groups,
    edges: np.ndarray,
    ci_prob: float,
) -> pd.DataFrame:
    """Return one cause's table, with each band's typical age. Index 0 is all causes together."""
    observations = observations_of(design)
    records = observations.records_only
    group, band = np.nonzero(sums.exposure[0] > 0)
    cells = (None if x is None else x[cause][..., group, band] for x in sums)
    occupied = PosteriorDeaths(*cells)  # type: ignore[arg-type]

    # Death records give no rates; their figure shows the deaths in each year of age.
    span = np.minimum(edges, design.spec.span.oldest if edges[-1] == np.inf else np.inf)
    per = np.maximum(np.diff(span)[band], 1e-9) if records else occupied.exposure
    tail = (1 - ci_prob) / 2
    count = occupied.deaths / occupied.dispersion
    lowest = np.where(count > 0, special.gammaincinv(np.maximum(count, 1e-300), tail), 0)
    columns = {
        "deaths": occupied.deaths,
        "expected": occupied.expected.mean(axis=0),
        "p_value": _p_value(count, occupied.expected / occupied.dispersion),
        "exposure": occupied.exposure,
        "observed": occupied.deaths / per,
        "observed_lower": lowest * occupied.dispersion / per,
        "observed_upper": special.gammainccinv(count + 1, tail) * occupied.dispersion / per,
        **intervals("fitted", occupied.expected / per, ci_prob),
    }
    if occupied.individual is not None and not records:
        columns |= intervals("individual", occupied.individual / per, ci_prob)
    if occupied.background is not None:
        columns["background"] = occupied.background / per

    keys = groups.keys.iloc[group].reset_index(drop=True)
    intervals_of_age = pd.IntervalIndex.from_breaks(edges, observations.closed)[band]
    bands = pd.Series(
        intervals_of_age, name=SINCE_ENTRY if design.spec.time_scale.since_entry else "ages"
    )
    index = pd.MultiIndex.from_frame(pd.concat([keys, bands], axis=1)) if keys.shape[1] else bands
    table = pd.DataFrame(columns, pd.Index(index) if index is bands else index)
    age = (span[band] + span[band + 1]) / 2 if records else occupied.age
    rate = np.full(len(band), _OPEN_RATE) if cause else columns["fitted"]
    age = observations.typical_age(age, intervals_of_age, rate)
    mean = columns["expected"] / occupied.dispersion
    return table.assign(
        age=age, residual=np.sign(count - mean) * np.sqrt(2 * special.kl_div(count, mean))
    )


def _p_value(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return the two-sided posterior predictive p-value of a Poisson count."""
    at_most = special.gammaincc(count + 1, mean).mean(axis=0)
    at_least = np.where(count > 0, special.gammainc(np.maximum(count, 1e-300), mean), 1)
    return np.minimum(2 * np.minimum(at_most, at_least.mean(axis=0)), 1)


def _notes(
    design: Design, table: pd.DataFrame, ci_prob: float, records: bool, spread: bool
) -> list[str]:
    outside = int(np.sum(table["p_value"] < 1 - ci_prob))
    notes = [
        f"The deaths are outside the fit's {100 * ci_prob:g}% predictive interval in {outside:,} "
        f"of {len(table):,} rows; chance alone gives up to {(1 - ci_prob) * len(table):.1f} on "
        "average.",
        "Death records hold no survivors, so they give no death rates. Expected deaths are those "
        "of the same records, each given a death within its own window."
        if records
        else "fitted is the population hazard of the same people over the same time at risk.",
    ]
    if "individual" in table:
        notes[-1] += " individual is their hazard at frailty 1, which the data need not follow."
    if "background" in table:
        notes.append("background is the rate that they would have with no excess.")
    if observations_of(design).sampling_units is not None:
        notes.append("Intervals and p-values allow for the survey's design, or for the clusters.")
    if OVERDISPERSION in design.spec.declared:
        notes.append("Intervals and p-values allow for the fitted overdispersion.")
    if spread:
        notes.append("A death whose interval spans an edge is shared between the two bands.")
    return notes + [FILLED_IN] * bool(design.data.withheld)
