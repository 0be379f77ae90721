"""Draw an estimate: curves with bands along a number, or points with intervals for categories."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesfrail.errors import DataError
from bayesfrail.plots.style import axes, styles, text
from bayesfrail.quantities.summary import interval_name

if TYPE_CHECKING:
    from bayesfrail.quantities.estimate import Estimate

_FEWEST_ON_A_CURVE = 4


def plot_estimate(estimate: "Estimate", ax: Axes | None) -> Axes:
    """Draw the median and interval of each number in an estimate."""
    table, dims = pd.DataFrame(estimate.summary()), estimate.dims
    if not np.isfinite(table[["lower", "upper"]]).all(axis=None):
        raise DataError("Some intervals are infinite, and cannot be drawn. Restrict with max_age=.")
    numeric = [
        dim
        for dim in dims
        if estimate.draws[dim].dtype.kind in "if"
        and estimate.draws.sizes[dim] >= _FEWEST_ON_A_CURVE
    ]
    name = str(estimate.draws.name)
    label = text(name[0].upper() + name[1:] + (f" ({estimate.unit})" if estimate.unit else ""))
    if numeric:
        along = max(numeric, key=lambda dim: estimate.draws.sizes[dim])
        ax = _curves(table, along, [dim for dim in dims if dim != along], axes(ax))
        ax.set_ylabel(textwrap.fill(label, 45))
    else:
        ax = _points(table, dims, axes(ax, height=min(1.6 + 0.32 * len(table), 12)))
        ax.set_xlabel(label)
    if estimate.null is not None:
        (ax.axhline if numeric else ax.axvline)(estimate.null, color="0.3", linewidth=0.8)
    interval = interval_name(estimate.ci_prob, estimate.ci_kind)
    ax.set_title(text(textwrap.fill(estimate.title, 70)), loc="left", fontsize="medium", pad=18)
    caption = f"{estimate.subject[0].upper()}{estimate.subject[1:]}. Median and {interval}."
    where = {"xycoords": "axes fraction", "textcoords": "offset points"}
    ax.annotate(text(caption), (0, 1), (0, 6), fontsize="x-small", color="0.35", **where)  # type: ignore[arg-type]
    return ax


def _series(table: pd.DataFrame, dims: list[str]) -> list[tuple[str, pd.DataFrame]]:
    if not dims:
        return [("", table)]
    groups = table.groupby(dims, sort=False)
    return [(text(", ".join(map(str, key))), rows) for key, rows in groups]


def _legend(ax: Axes, dims: list[str]) -> None:
    if dims:
        ax.legend(title=text(", ".join(dims)), frameon=False)


def _curves(table: pd.DataFrame, along: str, others: list[str], ax: Axes) -> Axes:
    for (label, rows), (colour, _) in zip(_series(table, others), styles(), strict=False):
        rows = rows.sort_index(level=along)
        x = rows.index.get_level_values(along)
        ax.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.2, linewidth=0)
        ax.plot(x, rows["median"], color=colour, label=label)
    ax.set_xlabel("Age (years)" if along == "age" else text(along))
    ax.grid(color="0.92")
    _legend(ax, others)
    return ax


def _points(table: pd.DataFrame, dims: list[str], ax: Axes) -> Axes:
    coloured = dims[:1] if len(dims) > 1 else []
    series = _series(table, coloured)
    for i, ((label, rows), (colour, marker)) in enumerate(zip(series, styles(), strict=False)):
        y = np.arange(len(rows)) + (i - (len(series) - 1) / 2) * 0.5 / len(series)
        ax.hlines(y, rows["lower"], rows["upper"], color=colour, linewidth=2)
        ax.plot(rows["median"], y, marker, color=colour, label=label)
    keys = rows.index.droplevel(coloured) if dims else [""]
    names = [", ".join(map(str, key)) if isinstance(key, tuple) else key for key in keys]
    ax.set_yticks(range(len(names)), map(text, names))
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_ylabel(text(", ".join(dims[len(coloured) :])))
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.92")
    _legend(ax, coloured)
    return ax
