"""Draw an estimate for each area on a map. The user's GeoDataFrame draws the shapes itself."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from bayesfrail.data.table import folded
from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.plots import layers as words
from bayesfrail.plots.drawable import Drawable
from bayesfrail.plots.layers import Layer, Series, key_name, summary_to_draw
from bayesfrail.plots.panels import colour_scale, finish_panels, panels_for


def plot_map(estimate: Drawable, shapes: Any, ax: Axes | None, caption: bool) -> Axes:
    """Colour each area by its median, with a map for each level of any other dimensions."""
    estimate, table = summary_to_draw(estimate)
    place, labels = _areas_of(shapes, estimate)
    others = [dim for dim in estimate.dims if dim != place]
    levels = list(product(*(estimate.draws[dim].values.tolist() for dim in others)))
    panels = panels_for(ax, others, levels, "maps")
    colours = colour_scale(table["median"], estimate.null)
    for panel, own in zip(panels, levels, strict=True):
        rows = table.xs(own, level=others) if others else table
        rows = rows.set_axis(list(map(key_name, rows.index))).reindex(labels)
        _draw(panel, shapes, rows, colours, estimate.null)

    layers = [Layer(estimate, "map", None, [], [Series("", table)], None)]
    grey = not set(labels) <= set(map(key_name, estimate.draws[place].values))
    small_print = _caption(layers[0], table, grey) if caption else ""
    label = words.value_label(layers, logarithmic=False)
    return finish_panels(panels, levels, colours, words.title(layers), label, small_print)


def _areas_of(shapes: Any, estimate: Drawable) -> tuple[str, list[str]]:
    """Return the dimension that the shapes have a column for, and each shape's label in it."""
    if not (isinstance(shapes, pd.DataFrame) and hasattr(shapes, "total_bounds")):
        raise DataError(
            'kind="map" needs shapes=, a GeoDataFrame with a row for each area, as from '
            "geopandas.read_file(). Install GeoPandas with: pip install 'bayesfrail[maps]'"
        )
    columns = {folded(name): shapes[name] for name in shapes.columns}
    columns.setdefault(folded(shapes.index.name), shapes.index)
    shared = [dim for dim in estimate.dims if folded(dim) in columns]
    if not shared:
        raise DataError(
            f"The estimate is by {listed(estimate.dims) or 'nothing'}, and the shapes have the "
            f"columns {listed(shapes.columns, 12)}. Ask for it with by= the areas, and give their "
            "column in the shapes the same name, with shapes.rename(columns=...)."
        )
    place = max(shared, key=lambda dim: estimate.draws.sizes[dim])
    labels = list(map(key_name, columns[folded(place)]))
    known = set(labels)
    if lacking := [x for x in map(key_name, estimate.draws[place].values) if x not in known]:
        raise DataError(
            f"The shapes lack the {place} {listed(lacking, 6)}.{suggestion(lacking[0], labels)} "
            f"Write the labels alike in both, or keep the others with sel({place}=[...])."
        )
    return place, labels


def _draw(
    ax: Axes, shapes: Any, rows: pd.DataFrame, colours: ScalarMappable, null: float | None
) -> None:
    """Draw one map, from a row of the summary for each shape."""
    fills = colours.to_rgba(np.ma.masked_invalid(rows["median"].to_numpy()))
    shapes.plot(ax=ax, color=fills, edgecolor="0.4", linewidth=0.2)
    if null is not None and (unsure := (rows["lower"] <= null) & (null <= rows["upper"])).any():
        hatched = shapes[unsure.to_numpy()]
        hatched.plot(ax=ax, facecolor="none", edgecolor="0.45", linewidth=0, hatch="////")
    ax.set_axis_off()


def _caption(layer: Layer, table: pd.DataFrame, grey: bool) -> str:
    """Say what the colours are, and how uncertain, which a map cannot show."""
    widths = table["upper"] - table["lower"]

    sentences = [
        f"{layer.subject[:1].upper()}{layer.subject[1:]}",
        f"Medians, whose {layer.interval}s have widths of {widths.min():.2g} to {widths.max():.2g}",
        *(
            []
            if layer.estimate.null is None
            else [f"Hatched where those hold {layer.estimate.null:g}"]
        ),
        *(["Grey areas have no estimate"] if grey else []),
        *layer.remarks,
    ]
    return " ".join(f"{sentence}." for sentence in sentences)
