"""Draw a table of ratios as a forest plot."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesfrail.errors import DataError
from bayesfrail.plots.style import COLOURS, Caption, axes, log_ticks, text

_MOST_ROWS = 120
_FURTHEST = 1000.0  # beyond which an interval runs off the axis


def plot_forest(
    table: pd.DataFrame, cells: Sequence[str], title: str, caption: str, ax: Axes | None
) -> Axes:
    """Draw each row under a heading for its covariate, with its cell of text on the right."""
    if len(table) > _MOST_ROWS:
        raise DataError(
            f"The table has {len(table):,} rows, and a figure has room for {_MOST_ROWS}. Merge "
            "levels, or pool a category with many as (1 | group)."
        )
    labels: list[str] = []
    headings: dict[tuple, int] = {}
    rows = []
    for *covariate, level in table.index:
        if tuple(covariate) not in headings:
            headings[tuple(covariate)] = len(labels)
            labels.append(text(": ".join(map(str, covariate))))
        rows.append(len(labels))
        labels.append(text(level))

    ax = axes(ax, height=1.7 + 0.23 * len(labels))
    ratio, lower, upper = (
        table[["hazard_ratio", "lower", "upper"]].clip(1 / _FURTHEST, _FURTHEST).T.values
    )
    y = np.array(rows)
    reference = np.isnan(lower)
    ax.axvline(1, color="0.3", linewidth=0.8)
    ax.hlines(y[~reference], lower[~reference], upper[~reference], color=COLOURS[0])
    ax.plot(ratio[~reference], y[~reference], "s", color=COLOURS[0], markersize=5, gid="ratio")
    ax.plot(ratio[reference], y[reference], "s", color="0.3", markerfacecolor="white", markersize=5)
    ax.set_xscale("log")
    log_ticks(ax.xaxis)
    ax.set(xlabel="Hazard ratio (log scale)", ylim=(len(labels) - 0.4, -0.6))
    ax.set_yticks(range(len(labels)), labels, fontsize="small")
    for row in headings.values():
        ax.get_yticklabels()[row].set_fontweight("bold")
    numbers = ax.secondary_yaxis("right")
    numbers.set_yticks(rows, list(cells), fontsize="small")
    for side, side_axes in (("left", ax), ("right", numbers)):
        side_axes.spines[side].set_visible(False)
        side_axes.tick_params(axis="y", length=0)
    Caption(ax, text(title), text(caption))
    return ax
