"""Draw the checks: what the priors imply, and a fit over the data."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayesfrail.errors import DataError
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.plots.drawable import SINCE_ENTRY, Drawable
from bayesfrail.plots.stacks import cause_colours
from bayesfrail.plots.style import COLOURS, Caption, axes, styles, text

_AGE = "Age (years)"
_MOST_PANELS = 30
_MOST_TOGETHER = 3  # groups on one axes
_HAZARD = "Deaths per person-year (log scale)"


def _time_label(table: pd.DataFrame) -> str:
    return SINCE_ENTRY.capitalize() if table.index.names[-1] == SINCE_ENTRY else _AGE


def _finish(ax: Axes, title: str, label: str, time_label: str = _AGE) -> Axes:
    ax.set(xlabel=time_label, ylabel=label)
    Caption(ax, text(title), "")
    ax.grid(color="0.92")
    return ax


def plot_prior_hazard(hazard: Drawable, ax: Axes | None) -> Axes:
    """Draw some of the priors' hazards over their median and their 50% and 95% bands."""
    ax = axes(ax)
    age = hazard.draws["age"].values
    draws = hazard.draws.values[0]
    low, lower, median, upper, high = np.quantile(
        draws, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0, method="nearest"
    )
    band = {"color": COLOURS[0], "linewidth": 0}
    ax.fill_between(age, low, high, alpha=0.15, label="95% of draws", **band)  # type: ignore[arg-type]
    ax.fill_between(age, lower, upper, alpha=0.3, label="50% of draws", **band)  # type: ignore[arg-type]
    ax.plot(age, median, color=COLOURS[0], linewidth=2, label="Median")
    ax.set_yscale("log")
    ax.set_ylim(ax.get_ylim())  # a stray draw must not squeeze the bands
    ax.plot(age, draws[:15].T, color="0.35", linewidth=0.5)[0].set_label("Single draws")
    ax.legend(frameon=False, fontsize="small", loc="lower right", ncols=2)
    return _finish(ax, "Population hazard under the priors", _HAZARD)


def _groups(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Split a table by all levels of its index but the last, which is age."""
    levels = list(range(table.index.nlevels - 1))
    if not levels:
        return [("", table)]
    groups = table.groupby(
        [table.index.get_level_values(i) for i in levels], sort=False, observed=True
    )
    if groups.ngroups > len(COLOURS):
        raise DataError(
            f"There are {groups.ngroups} groups, and a figure can tell {len(COLOURS)} apart. Use "
            "fewer in by=, or read them from summary()."
        )
    return [(text(", ".join(map(str, key))), rows) for key, rows in groups]


def _curve(
    ax: Axes, age: np.ndarray, rows: pd.DataFrame, name: str, colour: str, dashed: bool = False
) -> None:
    ends = rows[f"{name}_lower"], rows[f"{name}_upper"]
    ax.fill_between(age, *ends, color=colour, alpha=0.08 if dashed else 0.22, linewidth=0)
    style = {"linestyle": "--" if dashed else "-", "marker": "_" if len(age) == 1 else ""}
    ax.plot(age, rows[name], color=colour, linewidth=1.2 if dashed else 1.8, gid=name, **style)  # type: ignore[arg-type]


def _legend(
    ax: Axes, kinds: list[Line2D], groups: list[tuple[str, pd.DataFrame]], loc: str
) -> None:
    colours = [
        Line2D([], [], color=colour, marker=marker, markersize=4, label=label)
        for (label, _), (colour, marker) in zip(groups, styles(), strict=False)
        if label
    ]
    if colours:
        names = ", ".join(map(str, groups[0][1].index.names[:-1]))
        for line in colours:
            line.set_label(f"{text(names)}: {line.get_label()}")
    ax.legend(handles=kinds + colours, frameon=False, fontsize="small", loc=loc)  # type: ignore[call-overload]


def _kind(label: str, **style: Any) -> Line2D:
    return Line2D([], [], color="0.25", markersize=4, label=label, **style)


def plot_rates(
    table: pd.DataFrame, ci_prob: float, records: bool, individual: bool, ax: Axes | None
) -> Axes:
    """Draw fitted hazards over observed rates; for death records, the deaths themselves."""
    groups = _groups(table)
    individual = individual and "individual" in table
    ax = axes(ax, height=4.6)
    step = np.ptp(table["age"]) / 150
    for i, ((_, rows), (colour, marker)) in enumerate(zip(groups, styles(), strict=False)):
        _curve(ax, rows["age"].to_numpy(), rows, "fitted", colour)
        if individual:
            _curve(ax, rows["age"].to_numpy(), rows, "individual", colour, dashed=True)
        if "background" in rows:
            ax.plot(rows["age"], rows["background"], ":", color=colour, gid="background")
        # A band's own mean age keeps groups apart; cells of counts need a nudge.
        nudge = (i - (len(groups) - 1) / 2) * step if len(rows) < 20 else 0
        age = rows["age"] + nudge
        seen = rows["deaths"] > 0
        ends = rows["observed_lower"][seen], rows["observed_upper"][seen]
        ax.vlines(age[seen], *ends, color=colour, linewidth=0.8)
        ax.plot(age[seen], rows["observed"][seen], marker, color=colour, ms=3.5, gid="observed")
    level = f"with {100 * ci_prob:g}% intervals"
    kinds = [_kind("Recorded" if records else "Observed", marker="o", ls="")]
    if records:
        _legend(ax, [*kinds, _kind("Expected within the same windows")], groups, "best")
        ax.set_ylim(bottom=0)
        return _finish(
            ax,
            f"Deaths, recorded and expected, {level}",
            "Deaths per year of age",
            _time_label(table),
        )
    ax.set_yscale("log")
    # Intervals of single deaths, and the individual's band, must not squeeze the rest.
    central = table.filter(["background", "observed", "fitted", "fitted_lower", "fitted_upper"])
    values = np.append(central, table["individual"] if individual else [])
    ax.set_ylim(values[values > 0].min() / 1.6, values.max() * 1.6)
    if "background" in table:
        kinds += [_kind("Fitted hazard of those at risk"), _kind("With no excess", linestyle=":")]
    else:
        kinds.append(_kind("Population hazard of those at risk"))
    if individual:
        kinds.append(_kind("Individual hazard, at frailty 1", linestyle="--"))
    for (_, rows), (colour, _) in zip(groups, styles(), strict=False):
        empty = rows["age"][rows["deaths"] == 0]
        where = {"transform": ax.get_xaxis_transform(), "fillstyle": "none"}
        ax.plot(empty, np.full(len(empty), 0.015), "v", color=colour, ms=4, **where)  # type: ignore[arg-type]
    if (table["deaths"] == 0).any():
        kinds.append(_kind("No deaths observed", marker="v", fillstyle="none", ls=""))
    _legend(ax, kinds, groups, "best")
    return _finish(ax, f"Death rates, observed and fitted, {level}", _HAZARD, _time_label(table))


def _panels(count: int, **options: Any) -> list[Axes]:
    columns = min(count, 3 if count != 4 else 2)
    rows = -(-count // columns)
    size = (max(3.6 * columns, 6.8), 3.2 * rows + 0.9)
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for unused in grid[count:]:
        unused.remove()
    return [axes(ax) for ax in grid[:count]]


def is_crowded(table: pd.DataFrame) -> bool:
    """Say whether a check has more groups than one axes keeps apart."""
    return table.index.nlevels > 1 and table.index.droplevel(-1).nunique() > _MOST_TOGETHER


def in_panels(table: Any, levels: int, draw: Callable[[int, Any, Axes], Axes]) -> Axes:
    """Draw each part of a table in a panel of a new figure, and return the first panel.

    The first ``levels`` levels of the index define the parts. ``draw`` takes a part's number.
    """
    keys = list(range(levels))
    parts = list(
        pd.DataFrame(table).groupby(
            [table.index.get_level_values(j) for j in keys], sort=False, observed=True
        )
    )
    if len(parts) > _MOST_PANELS:
        raise DataError(
            f"There are {len(parts)} groups, and a figure has room for {_MOST_PANELS}. Use fewer "
            "in by=, or read them from summary()."
        )
    panels = _panels(
        len(parts), sharey=levels == table.index.nlevels - 1 and CAUSE not in table.index.names
    )
    limits = list[float]()
    for number, ((key, rows), ax) in enumerate(zip(parts, panels, strict=True)):
        title = draw(number, rows.droplevel(keys), ax).get_title(loc="left")
        limits += ax.get_ylim()
        named = zip(table.index.names, key, strict=False)
        Caption(ax, text(", ".join(f"{name}: {value}" for name, value in named)), "")
        if number:
            ax.legend([], [], frameon=False)
            ax.set_ylabel("")
    if len(panels[0].get_shared_y_axes().get_siblings(panels[0])) > 1:
        panels[0].set_ylim(min(limits), max(limits))
    panels[0].figure.suptitle(title, x=0.01, ha="left")
    return panels[0]


def plot_incidence(table: Any, ax: Axes | None) -> Axes:
    """Stack the fitted causes under the observed ones, in a panel for each group."""
    keys = list(table.index.names[:-2])
    groups = (
        list(pd.DataFrame(table).groupby(level=keys, sort=False, observed=True))
        if keys
        else [((), table)]
    )
    if len(groups) > (1 if ax is not None else _MOST_PANELS):
        raise DataError(
            f"The causes of {len(groups)} groups need a panel each, in a new figure of up to "
            f"{_MOST_PANELS}. Leave out ax=, or use fewer groups in by=."
        )
    panels = _panels(len(groups), sharey=True) if ax is None else [axes(ax)]
    for (key, rows), panel in zip(groups, panels, strict=True):
        rows = pd.DataFrame(rows).droplevel(keys) if keys else pd.DataFrame(rows)
        causes = rows.index.unique(0)[1:]  # after those who are alive
        fitted, observed = (
            np.array([rows[name].xs(cause) for cause in causes]) for name in ("fitted", "observed")
        )
        ages = rows.xs(causes[0]).index
        names = list(map(text, causes))
        panel.stackplot(ages, fitted, colors=cause_colours(len(causes)), labels=names, alpha=0.75)
        lines = panel.plot(ages, observed.cumsum(axis=0).T, color="black", linewidth=0.9)
        lines[0].set_label("Observed")
        group_phrase = ", ".join(f"{name}: {value}" for name, value in zip(keys, key, strict=True))
        label = "Share who have died" if panel is panels[0] else ""
        _finish(panel, group_phrase or table.title, label, _time_label(rows))
        panel.set(ylim=(0, 1))
        panel.margins(x=0)
    panels[0].legend(frameon=False, fontsize="small", loc="upper left", reverse=True)
    if keys:
        panels[0].figure.suptitle(text(table.title), x=0.01, ha="left")
    return panels[0]


def plot_survival(
    table: pd.DataFrame, title: str, steps: list[np.ndarray] | None, ci_prob: float, ax: Axes | None
) -> Axes:
    """Draw fitted survival over the Kaplan-Meier steps, or over a life table's points."""
    groups = _groups(table)
    ax = axes(ax, height=4.6)
    for i, ((_, rows), (colour, marker)) in enumerate(zip(groups, styles(), strict=False)):
        age = rows.index.get_level_values(-1).to_numpy()
        _curve(ax, age, rows, "fitted", colour)
        every = max(len(rows) // 8, 1)
        with_interval = slice(None) if steps is None else slice(1 + i % every, None, every)
        if steps is not None:
            ax.step(*steps[i], where="post", color=colour, linewidth=0.8, gid="observed")
        ends = (
            rows["observed_lower"].iloc[with_interval],
            rows["observed_upper"].iloc[with_interval],
        )
        ax.vlines(age[with_interval], *ends, color=colour, linewidth=0.8)
        ax.plot(
            age[with_interval], rows["observed"].iloc[with_interval], marker, color=colour, ms=3.5
        )
    observed_label = "Observed" if steps is None else "Kaplan-Meier curve"
    kinds = [
        _kind(observed_label, marker="o", linewidth=0 if steps is None else 0.8),
        _kind("Fitted, same people", linewidth=1.8),
    ]
    _legend(ax, kinds, groups, "best")
    ax.set_ylim(0, 1.02)
    return _finish(
        ax, f"{title}, with {100 * ci_prob:g}% intervals", "Share still alive", _time_label(table)
    )
