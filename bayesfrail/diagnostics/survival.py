"""Compare a fit with the Kaplan-Meier curve, on the same risk sets."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.suppressed import FILLED_IN
from bayesfrail.data.table import numbers
from bayesfrail.diagnostics.expected_deaths import (
    Groups,
    PosteriorDeaths,
    groups_of,
    posterior_deaths,
)
from bayesfrail.diagnostics.kaplan_meier import (
    Curve,
    Lives,
    aalen_johansen,
    from_hazards,
    life_table_incidence,
    log_log_interval,
)
from bayesfrail.diagnostics.rates import Check, intervals, shares_out_deaths
from bayesfrail.errors import DataError
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.likelihood.bands import TOUCHING, inside
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.lives.episodes import death_intervals, round_edges, splits_deaths
from bayesfrail.likelihood.lives.observations import sampling_units
from bayesfrail.model.design import Design
from bayesfrail.plots.drawable import SINCE_ENTRY
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.results.summary import Summary, check_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = 60
_ENOUGH = 10  # at risk at the start; with fewer, one early death decides the whole curve
_STEPS = 2000  # drawn in a curve


class SurvivalCheck(Check):
    """The result of `Fit.check_survival`."""

    def __init__(
        self, table: Summary, ci_prob: float, steps: list[np.ndarray] | None, by_cause: bool
    ) -> None:
        super().__init__(table, ci_prob)
        self._by_cause = by_cause
        self._steps = steps

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fitted survival over the observed curves.

        Causes of death are stacked, in a panel for each group. More than three groups get a panel
        each too, in a new figure.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        from bayesfrail.plots.checks import in_panels, is_crowded, plot_incidence, plot_survival

        table, steps = self._table, self._steps
        if self._by_cause:
            return plot_incidence(table, ax)

        def draw(number: int, rows: pd.DataFrame, ax: "Axes") -> "Axes":
            return plot_survival(rows, table.title, steps and [steps[number]], self._ci_prob, ax)

        if ax is None and is_crowded(table):
            return in_panels(table, table.index.nlevels - 1, draw)
        return plot_survival(table, table.title, steps, self._ci_prob, ax)


def check_survival(
    design: Design,
    posterior: Posterior,
    age: float | None,
    by: str | Sequence[str] | None,
    ci_prob: float,
) -> SurvivalCheck:
    """Tabulate observed and fitted survival from an age on."""
    check_interval(ci_prob, "eti")
    data = design.data
    if observations_of(design.rows_in_memory()).records_only:
        raise DataError(
            "Death records hold no survivors, so they give no Kaplan-Meier curve: it would fall "
            "to 0 at the window's end, whatever the mortality. Use fit.check_rates(), which sets "
            "the recorded deaths against those expected within the same windows."
        )
    if age is not None and numbers("age", age).ndim:
        raise DataError(f"age= is the one age from which survival is counted, not {age!r}.")
    groups = groups_of(data, by)
    curves: Any = _from_lives if data.in_memory else _from_partitions
    curves = _from_counts if isinstance(data, Counts) else curves
    tables, steps, notes = curves(design, data, posterior, groups, age, ci_prob)
    notes += [FILLED_IN] * bool(data.withheld)
    whole = pd.concat(tables.values())
    start = whole.index.get_level_values(-1)[0]
    if design.spec.time_scale.since_entry:
        whole = whole.rename_axis(index={"age": SINCE_ENTRY})
    if groups.keys.shape[1]:
        keys = groups.keys.iloc[np.repeat(list(tables), [len(x) for x in tables.values()])]
        inner = map(whole.index.get_level_values, range(whole.index.nlevels))
        whole.index = pd.MultiIndex.from_arrays([*(keys[name] for name in keys), *inner])
    notes.append(
        "fitted is what the model expects of the same people over the same time at risk. As their "
        "covariates differ by age, it is not fit.survival(), which follows one set of people."
    )
    by_cause = bool(design.spec.hazard.causes)
    since = (
        f"{start:.4g} years after entry"
        if design.spec.time_scale.since_entry
        else f"age {start:.4g}"
    )
    what = "Survival and deaths by cause" if by_cause else "Survival"
    title = f"{what} from {since.removeprefix('0 years after ')}, observed and fitted"
    return SurvivalCheck(Summary.of(whole, title, notes), ci_prob, steps, by_cause)


type _Curves = tuple[dict[int, pd.DataFrame], list[np.ndarray] | None, list[str]]


def _table(
    ages: np.ndarray, observed: tuple[np.ndarray, np.ndarray], hazards: np.ndarray, ci_prob: float
) -> pd.DataFrame:
    """Join the observed curve and its variance to each band's fitted cumulative hazard."""
    lower, upper = log_log_interval(*observed, ci_prob)
    fitted = np.exp(-np.cumsum(np.insert(hazards, 0, 0, axis=1), axis=1))
    columns = {"observed": observed[0], "observed_lower": lower, "observed_upper": upper}
    return pd.DataFrame(columns | intervals("fitted", fitted, ci_prob), pd.Index(ages, name="age"))


def _with_causes(
    alive: pd.DataFrame,
    labels: Sequence[Any],
    observed: Iterable[Curve],
    hazards: np.ndarray,
    ci_prob: float,
) -> pd.DataFrame:
    """Add the share who have died of each cause. ``hazards`` are by cause, draw and band."""
    tables = [alive]
    for (curve, variance), fitted in zip(observed, from_hazards(hazards), strict=True):
        lower, upper = log_log_interval(curve, variance / np.maximum(curve, 1e-100) ** 2, ci_prob)
        columns = {"observed": curve, "observed_lower": lower, "observed_upper": upper}
        tables.append(alive.assign(**columns, **intervals("fitted", fitted, ci_prob)))
    return pd.concat(tables, keys=["alive", *labels], names=[CAUSE])


def _nobody(groups: Groups, group: int, start: float) -> DataError:
    return DataError(
        f"Nobody in {groups.describe(group)} is at risk at age {start:g}, so no curve can start "
        "there. Give another age=, or use fit.check_rates(), which needs no common start."
    )


def _stops_early(groups: Groups, group: int, end: float) -> str:
    return (
        f"The curve of {groups.describe(group)} stops at age {end:.4g}, after which nobody is at "
        "risk for a time. Start later with age= to see the rest."
    )


def _from_lives(
    design: Design,
    data: Lifetimes,
    posterior: Posterior,
    groups: Groups,
    age: float | None,
    ci_prob: float,
) -> _Curves:
    group_of_row = groups.of_rows(data)
    rows = pd.Series(group_of_row).groupby(group_of_row).indices
    everyone = {
        int(g): Lives.of(data, design.spec.origin, group_rows) for g, group_rows in rows.items()
    }
    lives = {g: members for g, members in everyone.items() if len(members.rows)}
    start = round(float(max(map(_first_age, lives.values())) if age is None else age), 8)
    ends = {g: members.end(start) for g, members in lives.items()}
    for group, end in ends.items():
        if end == start:
            raise _nobody(groups, group, start)
    edges = round_edges(data, start, max(ends.values()), _BANDS)
    edges = np.append(start, edges[1:])
    blurred = _blurred(data, design.spec.origin, edges)
    exact = data.width is None or not data.width.any()
    if exact:
        edges = np.union1d(edges[edges < max(ends.values())], list(ends.values()))
    sums = posterior_deaths(design, posterior, groups, edges, full=False)

    causes = design.spec.hazard.causes
    tables, steps, notes = {}, [], []
    for group, members in lives.items():
        end = ends[group]
        count = int(np.searchsorted(edges, end - TOUCHING))
        ages = edges[: count + 1]
        exposure = np.maximum(sums.exposure[0, group, :count], 1e-300)
        hazards = sums.expected[..., group, :count] / exposure * np.diff(ages)
        tables[group] = _table(ages, members.curve(start, end, ages), hazards[0], ci_prob)
        tables[group].insert(0, "at_risk", members.people(ages).round(6) + 0.0)
        if causes:
            marks = data.cause_shares(causes, members.rows)
            observed = aalen_johansen(members, marks, start, end, ages)
            tables[group] = _with_causes(tables[group], causes, observed, hazards[1:], ci_prob)
        times, deaths, at_risk = members.steps(start, end)
        survival = np.append(1, np.cumprod(1 - deaths / at_risk))
        curve = np.array([[start, *times, end], [*survival, survival[-1]]])
        steps.append(curve[:, np.unique(np.linspace(0, len(times) + 1, _STEPS).astype(int))])
        if members.exit.max() > end:
            notes.append(_stops_early(groups, group, end))
    how = "observed is the Kaplan-Meier curve, with delayed entry and any weights"
    how += "; its interval is " + (
        "Greenwood's."
        if sampling_units(data) is None
        else "from the spread between sampling units."
    )
    if causes:
        how += " For a cause it is Aalen and Johansen's share who have died of it."
    if blurred:
        notes.append("A death within an interval is put at its middle, which is approximate here.")
    return tables, steps if exact else None, [how, *notes]


def _first_age(lives: Lives) -> float:
    """Return the first age with ten at risk, or in a small group half of its largest risk set."""
    ages = np.unique(lives.entry)
    people = lives.people(ages)
    return float(ages[np.argmax(people >= min(_ENOUGH, people.max() / 2) - TOUCHING)])


def _blurred(data: Lifetimes, origin: float, edges: np.ndarray) -> bool:
    """Say whether risk sets change during deaths' intervals, and refuse long such intervals."""
    start, end = death_intervals(data)
    if not len(start):
        return False
    changes = np.unique(np.concatenate([data.entries(origin), data.exit]))
    wide = end - start > 1 + TOUCHING
    if inside(changes, start[wide], end[wide]).any():
        raise DataError(
            "Some deaths are known only to intervals longer than a year, during which others "
            "enter or leave, so the risk sets of a Kaplan-Meier curve are not known. Use "
            "fit.check_rates(ages=[...]) with edges that no such interval spans."
        )
    return splits_deaths(data, edges) or bool(inside(changes, start, end).any())


def _from_counts(
    design: Design,
    data: Counts,
    posterior: Posterior,
    groups: Groups,
    age: float | None,
    ci_prob: float,
) -> _Curves:
    edges = observations_of(design).finest_edges()  # with a band for any gap between the cells
    edges = edges[edges < np.inf]
    youngest = (
        pd.Series(data.age[data.exposure > 0])
        .groupby(groups.of_rows(data)[data.exposure > 0])
        .min()
    )
    start = float(youngest.max() if age is None else age)
    if not np.any(np.abs(edges[:-1] - start) < TOUCHING):
        raise DataError(
            f"No closed cell of the counts starts at age {start:g}. Give as age= one at which "
            "cells start in every group, or use fit.check_rates()."
        )
    edges = edges[edges > start - TOUCHING]
    sums = posterior_deaths(design, posterior, groups, edges, full=False)
    return _life_tables("Counts", design, sums, groups, youngest.index, edges, 0, ci_prob)


def _from_partitions(
    design: Design,
    data: Data,
    posterior: Posterior,
    groups: Groups,
    age: float | None,
    ci_prob: float,
) -> _Curves:
    span, sample = design.spec.span, design.sample().data
    assert isinstance(sample, Lifetimes)
    if age is not None and age >= span.oldest:
        raise _nobody(groups, 0, age)
    start = span.youngest if age is None else float(age)
    edges = np.append(start, round_edges(sample, start, span.oldest, _BANDS)[1:])
    shares_out_deaths(design, edges)
    sums = posterior_deaths(design, posterior, groups, edges, full=False)
    at_risk = sums.exposure[0] / np.diff(edges)
    present = np.flatnonzero(at_risk.any(axis=1)).tolist()
    first = 0
    if age is None:
        enough = np.minimum(_ENOUGH, at_risk.max(axis=1, keepdims=True) / 2)
        first = int(np.argmax(at_risk >= enough, axis=1)[present].max())
    return _life_tables("Partitions", design, sums, groups, present, edges, first, ci_prob)


def _life_tables(
    kind: str,
    design: Design,
    sums: PosteriorDeaths,
    groups: Groups,
    present: Iterable[int],
    edges: np.ndarray,
    first: int,
    ci_prob: float,
) -> _Curves:
    """Return the `_life_table` of each group that is ``present``, with the notes on them."""
    tables = {}
    notes = [f"{kind} give a life table in place of a Kaplan-Meier curve: exp(−Σ width·rate)."]
    for group in present:
        tables[group] = _life_table(design, sums, groups, group, edges, first, ci_prob)
        end = tables[group].index.get_level_values("age").max()
        if sums.exposure[0, group, edges[:-1] > end].any():
            notes.append(_stops_early(groups, group, end))
    return tables, None, notes


def _life_table(
    design: Design,
    sums: PosteriorDeaths,
    groups: Groups,
    group: int,
    edges: np.ndarray,
    first: int,
    ci_prob: float,
) -> pd.DataFrame:
    """Return one group's curves from band ``first`` on, for as long as anyone is at risk."""
    count = int(np.argmin(np.append(sums.exposure[0, group, first:] > 0, False)))
    if not count:
        raise _nobody(groups, group, edges[first])
    ages, bands = edges[first : first + count + 1], slice(first, first + count)
    per_death = np.diff(ages) / sums.exposure[0, group, bands]
    seen = sums.deaths[:, group, bands] * per_death  # cumulative hazards, by cause and band
    noise = seen * per_death * sums.dispersion[:, group, bands]
    hazards = sums.expected[..., group, bands] * per_death
    cumulative, variance = (np.append(0, np.cumsum(x[0])) for x in (seen, noise))
    table = _table(ages, (np.exp(-cumulative), variance), hazards[0], ci_prob)
    if causes := design.spec.hazard.causes:
        observed = life_table_incidence(seen[1:], noise[1:])
        return _with_causes(table, causes, observed, hazards[1:], ci_prob)
    return table
