"""Put the observed years on a fan chart."""

import pandas as pd
from matplotlib.axes import Axes

from bayesfrail.plots.estimates import colours_of_last
from bayesfrail.plots.layers import key_name


def add_observed(ax: Axes, dots: pd.DataFrame, end: float) -> None:
    """Draw a line where the data end, and a dot for each ``group``, ``time`` and ``value``."""
    ax.axvline(end, color="0.45", linewidth=0.8, linestyle=":")
    colours = colours_of_last(ax)
    for name, rows in dots.groupby("group", sort=False, observed=True):
        colour = colours[key_name(name)]
        ax.scatter(rows["time"], rows["value"], 11, "white", edgecolors=colour, lw=0.9, zorder=3)
