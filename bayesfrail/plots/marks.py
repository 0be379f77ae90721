"""The marks of estimates: curves with bands, points with intervals, and densities."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator

from bayesfrail.plots.layers import Layer, key_name
from bayesfrail.plots.style import text

MANY = 20  # rows, above which their names are set smaller
_MOST_NAMED = 24  # curves whose names fit beside the axes
_NAMED_OF_A_CROWD = 7
_ROW = 1.15  # font sizes that a row's name needs


class Mark(NamedTuple):
    """A series, with how it is drawn."""

    layer: Layer
    rows: pd.DataFrame
    label: str
    colour: str
    marker: str
    line: Any

    @property
    def names(self) -> list[str]:
        """The name of each of its points' rows."""
        if not self.layer.estimate.dims:
            return ["whole gap" if self.layer.estimate.null == 0 else "all"]
        return [key_name(key) for key in self.rows.index.droplevel(self.layer.coloured)]

    @property
    def end(self) -> tuple[float, float]:
        """The last point of its curve."""
        along = self.rows.index.get_level_values(self.layer.along)
        return along.max(), self.rows["median"].iloc[along.argmax()]


def curves(ax: Axes, marks: list[Mark]) -> None:
    """Draw each median over its band, and name the curves of a crowd at their ends."""
    crowd = sorted((mark for mark in marks if mark.layer.crowded), key=lambda mark: mark.end[1])
    if len(crowd) > _MOST_NAMED:  # the lowest, the highest, and some at even steps of rank
        crowd = [crowd[round(i)] for i in np.linspace(0, len(crowd) - 1, _NAMED_OF_A_CROWD)]
    named = {id(mark) for mark in crowd}
    for mark in marks:
        rows = mark.rows.sort_index(level=mark.layer.along)
        x = rows.index.get_level_values(mark.layer.along)
        band: Any = {"color": mark.colour, "alpha": 0.2 if len(marks) <= 4 else 0.1, "lw": 0}
        if mark.layer.banded:
            ax.fill_between(x, rows["lower"], rows["upper"], **band)
        for share in mark.layer.inner_shares:
            inner = mark.layer.estimate.summary(ci_prob=share).loc[rows.index]
            ax.fill_between(x, inner["lower"], inner["upper"], **band)
        line: Any = {"color": mark.colour, "linestyle": mark.line, "label": mark.label}
        if mark.layer.crowded and id(mark) not in named:
            line |= {"linewidth": 0.5, "alpha": 0.25, "zorder": 1.9}
        ax.plot(x, rows["median"], **line)
    for place, mark in enumerate(crowd):
        leader = {"arrowstyle": "-", "color": mark.colour, "lw": 0.4, "relpos": (0, 0.5)}
        beside = (1.03, (place + 0.5) / len(crowd))
        style: Any = {"color": mark.colour, "fontsize": "x-small", "va": "center"}
        ax.annotate(mark.label, mark.end, beside, "data", "axes fraction", leader, **style)
    ax.grid(color="0.92")


def densities(ax: Axes, marks: list[Mark]) -> None:
    """Draw each density, shaded over its interval and with a line at its median."""
    from arviz_stats.base import array_stats

    peaks = []
    for mark in marks:
        draws = mark.layer.estimate.draws.values
        row = mark.rows.iloc[0]
        values = draws.reshape(draws.shape[0] * draws.shape[1], -1)[:, int(row["column"])]
        values = values[~np.isnan(values)]
        style = {"color": mark.colour, "linestyle": mark.line, "label": mark.label}
        width = row["upper"] - row["lower"]
        if not width > 1e-9 * abs(row["median"]):  # one value in all draws, or none
            ax.axvline(row["median"], **style)
            continue
        # A few far draws would squeeze the rest into a spike.
        near = values[(values >= row["lower"] - 2 * width) & (values <= row["upper"] + 2 * width)]
        x, y, _ = array_stats.kde(near, bw="scott")
        y = y * len(near) / len(values)
        inside = np.linspace(row["lower"], row["upper"], 200)
        ax.fill_between(inside, np.interp(inside, x, y), color=mark.colour, alpha=0.2, linewidth=0)
        ax.vlines(row["median"], 0, np.interp(row["median"], x, y), mark.colour, linewidth=1)
        ax.plot(x, y, **style)
        peaks.append(y.max())
    if peaks:  # keep room for a legend, and for the densities on axes that share y
        ax.set_ylim(0, max(1.2 * max(peaks), 0 if ax.get_autoscaley_on() else ax.get_ylim()[1]))


class RowNames(Formatter):
    """The names of the rows of points, from the top."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def __call__(self, x: float, pos: int | None = None) -> str:
        """Return the name of the nearest row."""
        return text(self.names[round(x)]) if 0 <= round(x) < len(self.names) else ""


class _RowsThatFit(Locator):
    """As many rows as there is room to name, the first and last among them."""

    def __init__(self, ax: Axes, count: int) -> None:
        self._ax = ax
        self._count = count

    def __call__(self) -> Any:
        ax = self._ax
        top, bottom = sorted(ax.get_ylim())
        rows = np.arange(max(np.ceil(top), 0), min(np.floor(bottom) + 1, self._count))
        size = float(ax.yaxis.get_major_ticks(1)[0].label1.get_fontsize()) * ax.figure.dpi / 72
        step = int(np.ceil(_ROW * size * (bottom - top) / max(ax.bbox.height, 1)))
        if step <= 1 or len(rows) < 2:
            return rows
        return np.linspace(rows[0], rows[-1], max((len(rows) - 1) // step, 1) + 1).round()


def points(ax: Axes, marks: list[Mark]) -> None:
    """Draw each median on its interval, side by side where several share a row."""
    # Axes that share y share their rows' names, so the rows that are there must keep their place.
    there = ax.yaxis.get_major_formatter()
    known = there.names if isinstance(there, RowNames) else []
    categories = [mark.names for mark in marks]
    names = list(dict.fromkeys([*known, *(name for labelled in categories for name in labelled)]))
    places = [pd.Index(names).get_indexer(pd.Index(labelled)) for labelled in categories]
    sharing = np.bincount(np.concatenate(places), minlength=len(names))
    taken = np.zeros(len(names))
    scale = float(np.clip(30 / sharing.sum(), 0.35, 1))
    for mark, place in zip(marks, places, strict=True):
        rows = mark.rows
        y = place + ((taken[place] + 0.5) / sharing[place] - 0.5) * 0.5
        taken[place] += 1
        # One broken line, as a legend keeps clear of lines and not of collections.
        ends = np.column_stack([rows["lower"], rows["upper"], np.full(len(y), np.nan)])
        ax.plot(ends.ravel(), y.repeat(3), color=mark.colour, lw=2 * scale, solid_capstyle="butt")
        ax.plot(rows["median"], y, mark.marker, color=mark.colour, ms=6 * scale, label=mark.label)
        for height, chance in zip(y, rows.get("prob_crossing", ()), strict=False):
            where: Any = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
            label = f"cross in {chance:.1%} of draws"
            ax.annotate(label, (1, height), (0, 4), ha="right", fontsize="x-small", **where)
    lone = len(names) == 1 and not any(mark.layer.estimate.dims for mark in marks)
    ax.yaxis.set_major_locator(_RowsThatFit(ax, 0 if lone else len(names)))
    ax.yaxis.set_major_formatter(RowNames(names))
    margin = max(0.5, len(names) / 80)
    ax.set_ylim(len(names) - 1 + margin, -margin)
    ax.tick_params(axis="y", length=0 if len(names) <= MANY else 2)
    if len(names) > MANY:
        ax.tick_params(axis="y", labelsize="small")
    ax.grid(axis="x", color="0.92")
