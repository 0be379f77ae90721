"""Draw an estimate: curves with bands along a number, or points with intervals for categories."""

import re
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from bayesfrail.errors import DataError
from bayesfrail.plots.style import axes, styles, text
from bayesfrail.quantities.summary import interval_name

if TYPE_CHECKING:
    from bayesfrail.quantities.estimate import Estimate

_FEWEST_ON_A_CURVE = 4
_AGES = {"age": "Age (years)", "to": "Age reached (years)"}
_COLUMNS = {
    "mx": "Death rate (per year)",
    "qx": "Probability of dying in the band",
    "ax": "Years lived in the band by those who die in it",
    "lx": "Survivors",
    "dx": "Deaths in the band",
    "Lx": "Person-years in the band",
    "Tx": "Person-years from this age on",
    "ex": "Life expectancy (years)",
}


def plot_estimate(estimate: "Estimate", ax: Axes | None) -> Axes:
    """Draw the median and interval of each number in an estimate."""
    if "column" in estimate.dims and "ex" in estimate.draws["column"]:
        estimate = estimate.sel(column="ex")
    table, dims = pd.DataFrame(estimate.summary()), estimate.dims
    if np.isinf(table[["lower", "upper"]]).any(axis=None) or "prob_undefined" in table:
        raise DataError(
            "Some intervals are infinite or undefined, and cannot be drawn. Restrict remaining "
            "life with max_age=, and start a hazard after the origin."
        )
    numeric = [
        dim
        for dim in dims
        for values in [estimate.draws[dim]]
        if values.dtype.kind in "if"
        and len(values) >= _FEWEST_ON_A_CURVE
        and not values.attrs.get("categorical")
    ]
    label, logarithmic = _measure(estimate)
    if numeric:
        along = max(numeric, key=lambda dim: (dim in _AGES, estimate.draws.sizes[dim]))
        ax = _curves(table, along, [dim for dim in dims if dim != along], axes(ax))
    else:
        ax = _points(table, dims, axes(ax, height=min(1.8 + 0.32 * len(table), 12)))
    axis = ax.yaxis if numeric else ax.xaxis
    axis.set_label_text(text(textwrap.fill(label, 45 if numeric else 75)))
    if logarithmic and table["upper"].max() > 4 * table["lower"].min() > 0:
        (ax.set_yscale if numeric else ax.set_xscale)("log")
        wide = table["upper"].max() > 300 * table["lower"].min()
        axis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    if estimate.null is not None:
        (ax.axhline if numeric else ax.axvline)(estimate.null, color="0.3", linewidth=0.8)
    interval = interval_name(estimate.ci_prob, estimate.ci_kind)
    ax.set_title(text(textwrap.fill(estimate.title, 70)), loc="left", fontsize="medium", pad=18)
    given = " of the draws that cross" if "prob_crossing" in table else ""
    caption = f"{estimate.subject[0].upper()}{estimate.subject[1:]}. Median and {interval}{given}."
    where = {"xycoords": "axes fraction", "textcoords": "offset points"}
    ax.annotate(text(caption), (0, 1), (0, 6), fontsize="x-small", color="0.35", **where)  # type: ignore[arg-type]
    return ax


def _measure(estimate: "Estimate") -> tuple[str, bool]:
    """Give the label of the values' axis, and whether they are rates or ratios."""
    column = estimate.draws.coords.get("column")
    if column is not None and not column.ndim and column.item() in _COLUMNS:
        return _COLUMNS[column.item()], column.item() in ("mx", "qx") and estimate.null is None
    name = str(estimate.draws.name)
    short = re.sub(r" \(.*\)$", "", name)  # the title says who is compared
    label = short[0].upper() + short[1:] + (f" ({estimate.unit})" if estimate.unit else "")
    return label, name == "hazard" or estimate.null == 1


def _series(table: pd.DataFrame, dims: list[str]) -> list[tuple[str, pd.DataFrame]]:
    if not dims:
        return [("", table)]
    groups = table.groupby(dims, sort=False)
    return [(text(_name(key)), rows) for key, rows in groups]


def _name(key: tuple) -> str:
    return ", ".join(f"{part:g}" if isinstance(part, float) else str(part) for part in key)


def _legend(ax: Axes, dims: list[str]) -> None:
    if dims:
        ax.legend(title=text(", ".join(dims)), frameon=False)


def _curves(table: pd.DataFrame, along: str, others: list[str], ax: Axes) -> Axes:
    for (label, rows), (colour, _) in zip(_series(table, others), styles(), strict=False):
        rows = rows.sort_index(level=along)
        x = rows.index.get_level_values(along)
        ax.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.2, linewidth=0)
        ax.plot(x, rows["median"], color=colour, label=label)
    ax.set_xlabel(_AGES.get(along, text(along)))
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
        for place, chance in zip(y, rows.get("prob_crossing", ()), strict=False):
            said = f"cross in {chance:.1%} of draws"
            ax.text(1.01, place, said, transform=ax.get_yaxis_transform(), va="center", size=8)
    keys = rows.index.droplevel(coloured) if dims else [""]
    names = [_name(key if isinstance(key, tuple) else (key,)) for key in keys]
    ax.set_yticks(range(len(names)), map(text, names))
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_ylabel(text(", ".join(dims[len(coloured) :])))
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.92")
    _legend(ax, coloured)
    return ax
