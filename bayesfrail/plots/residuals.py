"""Draw residuals: their distribution, and their means along a covariate."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from bayesfrail.plots.style import COLOURS, Caption, axes, log_ticks, text

_Z = special.ndtri(0.975)
_MOST_POINTS = 500


def plot_cox_snell(curve: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw the Nelson-Aalen ``hazard`` of the residuals, with its band from the ``se``."""
    ax = axes(ax)
    curve = curve[curve.index > 0]
    curve = curve.iloc[np.unique(np.geomspace(1, len(curve), _MOST_POINTS).astype(int)) - 1]
    factor = np.exp(_Z * curve["se"] / curve["hazard"])
    ends = curve["hazard"] / factor, curve["hazard"] * factor
    ax.fill_between(curve.index, *ends, step="post", color=COLOURS[0], alpha=0.2, linewidth=0)
    ax.step(curve.index, curve["hazard"], where="post", color=COLOURS[0])
    ax.plot(curve.index, curve.index, color="0.3", linewidth=0.8)
    ax.set(xscale="log", yscale="log", xlabel="Cox-Snell residual (log scale)")
    ax.set_ylabel("Cumulative hazard (log scale)")
    for axis in (ax.xaxis, ax.yaxis):
        log_ticks(axis)
    words = "Nelson-Aalen estimate and 95% intervals. Under the model it follows the straight line."
    Caption(ax, "Cox-Snell residuals", words)
    return ax


def plot_binned(bins: pd.DataFrame, name: str, ax: Axes | None) -> Axes:
    """Draw each bin's ``mean`` residual, with its interval from the ``se``."""
    ax = axes(ax)
    numeric = pd.api.types.is_numeric_dtype(bins.index)
    places = bins.index if numeric else list(map(text, bins.index))
    ax.errorbar(places, bins["mean"], _Z * bins["se"], fmt="o", color=COLOURS[0], markersize=4)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set(xlabel=text(name), ylabel="Mean martingale residual")
    words = "Means and 95% intervals. Above 0, more died than the model expects."
    Caption(ax, text(f"Martingale residuals by {name}"), words)
    return ax
