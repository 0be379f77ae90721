"""Draw an estimate, alone or with those that are already on its axes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_hex

from bayesfrail.errors import DataError
from bayesfrail.plots import layers as words
from bayesfrail.plots import marks
from bayesfrail.plots.drawable import CATEGORICAL, Drawable
from bayesfrail.plots.layers import AGES, ROWS, TIMES, Layer, key_name
from bayesfrail.plots.marks import Mark
from bayesfrail.plots.style import (
    COLOURS,
    Caption,
    axes,
    check_axes,
    log_ticks,
    styles,
    text,
    year_ticks,
)

_LINES = ("-", "--", ":", "-.")
_LIGHTER = {COLOURS[0]: COLOURS[5], COLOURS[1]: COLOURS[4]}
_DENSITY_UNITS = {"years": " (per year)", "years of age": " (per year)", "per year": " (years)"}


@dataclass
class _Drawing:
    """What an axes shows. Its caption artist holds this, so clearing the axes forgets it."""

    layers: list[Layer] = field(default_factory=list)
    artists: list[Artist] = field(default_factory=list)
    inherited: list[tuple[Any, str]] = field(default_factory=list)  # another figure's legend


class _Record(Caption):
    drawing: _Drawing


def plot_estimate(
    estimate: Drawable,
    ax: Axes | None,
    kind: str,
    label: str | None,
    color: str | Sequence[str] | None,
    sort: bool,
    caption: bool,
    sources: Hashable,
) -> Axes:
    """Add an estimate to the axes. All are drawn afresh, as each changes the others' names."""
    check_axes(ax)
    layer = Layer.read(estimate, kind, label, sort)
    drawing = _drawing(ax)
    if drawing.layers and drawing.layers[0].shape != layer.shape:
        raise DataError(
            f"These axes show {drawing.layers[0].shape}, and this estimate needs {layer.shape}. "
            "Draw it on other axes."
        )
    layer.sources = sources
    layer.colours = _colours(layer, drawing, ax) if color is None else _given(color, layer)
    count = sum(len(rows) for _, rows in layer.series)
    ax = axes(ax, height=min(1.9 + 0.25 * count, 7) if layer.form == "points" else 4)
    drawing.layers.append(layer)
    for artist in set(drawing.artists) & set(ax.get_children()):
        artist.remove()
    before = set(ax.get_children())
    layers = drawing.layers
    getattr(marks, layer.form)(ax, _marks(layers))
    for null in {layer.estimate.null for layer in layers if layer.estimate.null is not None}:
        (ax.axhline if layer.form == "curves" else ax.axvline)(null, color="0.3", linewidth=0.8)
    drawing.artists = [artist for artist in ax.get_children() if artist not in before]
    _label_axes(ax, layers)
    _legend(ax, drawing)
    small_print = words.caption(layers) if caption else ""
    _Record(ax, text(words.title(layers)), text(small_print)).drawing = drawing
    return ax


def _drawing(ax: Axes | None) -> _Drawing:
    if ax is None:
        return _Drawing()
    if records := [label for label in ax.texts if isinstance(label, _Record)]:
        return records[0].drawing
    if (legend := ax.get_legend()) is None:
        return _Drawing()
    labels = [label.get_text() for label in legend.get_texts()]
    return _Drawing(inherited=list(zip(legend.legend_handles, labels, strict=True)))


def _given(color: str | Sequence[str], layer: Layer) -> list[str]:
    colours: list = [color] if is_color_like(color) or not np.iterable(color) else list(color)
    if len(colours) != len(layer.series) or not all(map(is_color_like, colours)):
        raise DataError(
            f"color= needs a Matplotlib colour for each of the {len(layer.series)} series here, "
            f"not {color!r}."
        )
    return [to_hex(colour).upper() for colour in colours]


def _colours(layer: Layer, drawing: _Drawing, ax: Axes | None) -> list[str]:
    """Choose colours that are not in use. A group that is there already gets a lighter shade."""
    used = {to_hex(line.get_color()).upper() for line in ax.lines} if ax else set()
    free = [colour for colour in COLOURS if colour not in used]
    if layer.crowded and (grouped := _colours_of_a_crowd(layer)):
        return grouped
    if len(free) < len(layer.series):
        scale = colormaps["viridis"](np.linspace(0, 0.9, len(layer.series) + len(used)))
        unused = [c for c in (to_hex(rgba).upper() for rgba in scale) if c not in used]
        return unused[: len(layer.series)]
    earlier = {
        series.name: colour
        for layer in drawing.layers
        for series, colour in zip(layer.series, layer.colours, strict=True)
        if series.name
    }
    lighter = [_LIGHTER.get(earlier.get(series.name, ""), "") for series in layer.series]
    return lighter if set(lighter) <= set(free) else free[: len(layer.series)]


def _colours_of_a_crowd(layer: Layer) -> list[str]:
    """Colour many curves by their dimension with few levels, such as sex, or else in turn.

    The values of a number get none here, as a scale of colours shows their order.
    """
    draws = layer.estimate.draws
    few = min(layer.coloured, key=lambda dim: draws.sizes[dim])
    if draws.sizes[few] <= len(COLOURS):
        levels = pd.Index([rows.index.get_level_values(few)[0] for _, rows in layer.series])
        return [COLOURS[code] for code in levels.factorize()[0]]
    if draws[few].dtype.kind in "if" and not draws[few].attrs.get(CATEGORICAL):
        return []
    ends = [rows["median"].iloc[-1] for _, rows in layer.series]
    return [COLOURS[rank % len(COLOURS)] for rank in np.argsort(np.argsort(ends))]


def _marks(layers: list[Layer]) -> list[Mark]:
    all_marks = []
    markers = (marker for _, marker in styles())
    for layer, name, line in zip(layers, words.names(layers), cycle(_LINES), strict=False):
        for series, colour in zip(layer.series, layer.colours, strict=True):
            label = text(", ".join(filter(None, [series.name, name])))
            all_marks.append(Mark(layer, series.rows, label, colour, next(markers), line))
    return all_marks


def _label_axes(ax: Axes, layers: list[Layer]) -> None:
    first = layers[0]
    logarithmic = all(layer.logarithmic for layer in layers)
    values, other = (ax.yaxis, ax.xaxis) if first.along else (ax.xaxis, ax.yaxis)
    set_scale = ax.set_yscale if first.along else ax.set_xscale
    if logarithmic:
        set_scale("log")
        log_ticks(values)
    elif first.logarithmic:  # a later layer reaches zero
        set_scale("linear")
    values.set_label_text(text(words.value_label(layers, values.get_scale() == "log")))
    if first.along:
        other.set_label_text((AGES | TIMES).get(first.along, text(first.along)))
        if first.along in TIMES:
            year_ticks(other)
    elif first.form == "densities":
        other.set_label_text("Density" + _DENSITY_UNITS.get(first.measure[1], ""))
    else:
        rows = [dim for layer in layers for dim in layer.estimate.dims if dim not in layer.coloured]
        named = ", ".join(ROWS.get(dim, dim) for dim in dict.fromkeys(rows))
        count = max(len(series.rows) for layer in layers for series in layer.series)
        other.set_label_text(text(named + (f" ({count:,} rows)" if count > 2 * marks.MANY else "")))


def _legend(ax: Axes, drawing: _Drawing) -> None:
    inherited = {label for _, label in drawing.inherited}
    named_at_ends = {mark.label for mark in _marks(drawing.layers) if mark.layer.crowded}
    labelled = zip(*ax.get_legend_handles_labels(), strict=True)
    entries = drawing.inherited + [
        (handle, label)
        for handle, label in labelled
        if (handle in drawing.artists or label not in inherited) and label not in named_at_ends
    ]
    if not entries:
        return
    listed = [layer for layer in drawing.layers if not layer.crowded]
    dims = dict.fromkeys(dim for layer in listed for dim in layer.coloured)
    ax.legend(
        *zip(*entries, strict=True),
        title=None if inherited else text(", ".join(dims)),
        ncols=1 + len(entries) // 9,
        fontsize="small",
        title_fontsize="small",
        alignment="left",
        edgecolor="0.88",
        framealpha=0.7,
        handlelength=1.6,
        labelspacing=0.3,
    ).set_in_layout(False)  # or a wide legend squeezes its axes, and then sticks out further


def colours_of_last(ax: Axes) -> dict[str, str]:
    """Return the colour of each series of the estimate that was drawn last, by its name."""
    layer = _drawing(ax).layers[-1]
    return dict(zip((series.name for series in layer.series), layer.colours, strict=True))


def add_observed(ax: Axes, dots: pd.DataFrame, end: float) -> None:
    """Draw a line where the data end, and a dot for each ``group``, ``time`` and ``value``."""
    ax.axvline(end, color="0.45", linewidth=0.8, linestyle=":")
    colours = colours_of_last(ax)
    for name, rows in dots.groupby("group", sort=False, observed=True):
        colour = colours[key_name(name)]
        ax.scatter(rows["time"], rows["value"], 11, "white", edgecolors=colour, lw=0.9, zorder=3)
