"""Draw values over two numbers, such as age and calendar year, as coloured cells."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, LogNorm

from bayesfrail.errors import DataError, listed
from bayesfrail.plots import layers as words
from bayesfrail.plots.drawable import Drawable
from bayesfrail.plots.layers import AGES, TIMES, Layer, Series, summary_to_draw
from bayesfrail.plots.panels import colour_scale, finish_panels, panels_for
from bayesfrail.plots.style import text, year_ticks

_LABELS = AGES | TIMES | {"ages": AGES["age"], "year": TIMES["period"]}
_FAR_OUT = 4  # a residual that gets the deepest colour


def plot_surface(estimate: Drawable, ax: Axes | None, caption: bool) -> Axes:
    """Colour an estimate's medians, with a panel for each level of any further dimensions."""
    estimate, table = summary_to_draw(estimate)
    layer = Layer(estimate, "surface", None, [], [Series("", table)], None)
    medians = table["median"]
    colours = colour_scale(medians, estimate.null)
    if layer.logarithmic and estimate.null is None:
        colours.set_norm(LogNorm(medians.min(), medians.max()))
    label = words.value_label([layer], isinstance(colours.norm, LogNorm))
    small_print = words.caption([layer]) if caption else ""
    return _draw(medians, colours, ax, words.title([layer]), label, small_print)


def plot_residuals(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Colour the ``residual`` of each band of age and calendar year, from a check's table."""
    index = table.index.to_frame()
    bands = pd.IntervalIndex(index.iloc[:, -1])
    middles = np.where(np.isinf(bands.right), bands.left + np.median(bands.length) / 2, bands.mid)
    residuals = table["residual"].set_axis(
        pd.MultiIndex.from_frame(index.assign(**{index.columns[-1]: middles}))
    )
    colours = ScalarMappable(CenteredNorm(0, _FAR_OUT), "PuOr_r")
    small_print = (
        "Orange where more died than the fit expects. Where the model is true the colours have no "
        "pattern, and about 1 cell in 20 lies beyond ±2."
    )
    return _draw(
        residuals, colours, ax, "Residuals of the deaths", "Deviance residual", small_print
    )


def _draw(
    values: pd.Series,
    colours: ScalarMappable,
    ax: Axes | None,
    title: str,
    label: str,
    small_print: str,
) -> Axes:
    """Draw values by their index, with age upwards and the other number across."""
    index = values.index.to_frame()
    numbers = [
        name for name in index if index[name].dtype.kind in "if" and index[name].nunique() > 2
    ]
    if len(numbers) < 2:
        raise DataError(
            f"A surface needs three or more values of each of two numbers, such as age and year, "
            f"and this is by {listed(index.columns)}. Ask for those, with at= or by=."
        )
    by_size = sorted(numbers, key=lambda name: (name in _LABELS, index[name].nunique()))
    across, up = sorted(by_size[-2:], key=lambda name: _LABELS.get(name, "").startswith("Age"))
    others = [name for name in index if name not in (across, up)]
    parts = (
        list(values.groupby(level=others, sort=False, observed=True)) if others else [((), values)]
    )
    panels = panels_for(ax, others, [levels for levels, _ in parts], "surfaces")
    for panel, (_, part) in zip(panels, parts, strict=True):
        grid = part.droplevel(others).unstack(across).sort_index().sort_index(axis=1)
        style: Any = {"norm": colours.norm, "cmap": colours.cmap, "rasterized": True}
        panel.pcolormesh(grid.columns, grid.index, grid.to_numpy(), **style)
        panel.set_xlabel(_LABELS.get(across, text(across)))
        if _LABELS.get(across) in TIMES.values():
            year_ticks(panel.xaxis)
    panels[0].set_ylabel(_LABELS.get(up, text(up)))
    return finish_panels(
        panels, [levels for levels, _ in parts], colours, title, label, small_print
    )
