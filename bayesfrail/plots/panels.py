"""Panels that share one scale of colours, as maps and surfaces do."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize

from bayesfrail.errors import DataError
from bayesfrail.plots.layers import key_name
from bayesfrail.plots.style import Caption, check_axes, text

_MOST_PANELS = 12
_NO_ESTIMATE = "0.85"  # grey


def panels_for(ax: Axes | None, dims: Sequence, levels: Sequence[tuple], noun: str) -> list[Axes]:
    """Return the user's axes, or new ones for each combination of some dimensions' ``levels``."""
    check_axes(ax)
    count, most = len(levels), _MOST_PANELS if ax is None else 1
    if count > most:
        raise DataError(
            f"That would be {count} {noun}, and there is room for {most}. Keep fewer, as with "
            f"sel({dims[0]}={levels[0][0]!r})."
        )
    if ax is not None:
        return [ax]
    across = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    down = -(-count // across)
    size = (6.8, 5.4) if count == 1 else (3.2 * across + 1.2, 3.2 * down + 1)
    grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for unused in grid[count:]:
        unused.remove()
    return list(grid[:count])


def colour_scale(medians: pd.Series, null: float | None) -> ScalarMappable:
    """Return one scale for all panels. It diverges from a null that has values on both sides."""
    if null is not None and medians.min() < null < medians.max():
        norm = CenteredNorm(null, (medians - null).abs().max())
        return ScalarMappable(norm, colormaps["PuOr_r"].with_extremes(bad=_NO_ESTIMATE))
    viridis = colormaps["viridis"].with_extremes(bad=_NO_ESTIMATE)
    return ScalarMappable(Normalize(medians.min(), medians.max()), viridis)


def finish_panels(
    panels: Sequence[Axes],
    levels: Sequence[tuple],
    colours: ScalarMappable,
    title: str,
    label: str,
    small_print: str,
) -> Axes:
    """Add the scale with its ``label``, the titles and the caption. Return the first panel."""
    figure = panels[0].figure
    figure.colorbar(colours, ax=panels, shrink=0.7, label=text(label)).outline.set_visible(False)
    if len(panels) == 1:
        Caption(panels[0], text(title), text(small_print))
        return panels[0]
    for panel, own in zip(panels, levels, strict=True):
        panel.set_title(text(key_name(own)), fontsize="medium")
    figure.suptitle(text(title), fontsize="medium", wrap=True)
    figure.supxlabel(text(small_print), fontsize="x-small", color="0.35", wrap=True)
    return panels[0]
