"""Draw the checks: what the priors imply, and a fit over the data."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from bayesfrail.plots.style import COLOURS, axes, text

if TYPE_CHECKING:
    from bayesfrail.quantities.estimate import Estimate

_HAZARD = "Deaths per person-year (log scale)"


def _finish(ax: Axes, title: str, label: str) -> Axes:
    ax.set_title(text(textwrap.fill(title, 70)), loc="left", fontsize="medium")
    ax.set(xlabel="Age (years)", ylabel=label)
    ax.grid(color="0.92")
    return ax


def plot_prior_hazard(hazard: "Estimate", ax: Axes | None) -> Axes:
    """Draw some of the priors' hazards over their median and their 50% and 95% bands."""
    ax, age, draws = axes(ax), hazard.draws["age"].values, hazard.draws.values[0]
    low, lower, median, upper, high = np.quantile(
        draws, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0, method="nearest"
    )
    band = {"color": COLOURS[0], "linewidth": 0}
    ax.fill_between(age, low, high, alpha=0.15, label="95% of draws", **band)  # type: ignore[arg-type]
    ax.fill_between(age, lower, upper, alpha=0.3, label="50% of draws", **band)  # type: ignore[arg-type]
    ax.plot(age, median, color=COLOURS[0], linewidth=2, label="Median")
    ax.set_yscale("log")
    ax.set_ylim(ax.get_ylim())  # a stray draw must not squeeze the bands
    ax.plot(age, draws[:15].T, color="0.35", linewidth=0.5)[0].set_label("Single draws")
    ax.legend(frameon=False, fontsize="small", loc="lower right", ncols=2)
    return _finish(ax, "Population hazard under the priors", _HAZARD)
