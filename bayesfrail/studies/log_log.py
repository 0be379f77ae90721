"""The log(−log S) plot: straight for a Weibull law, and parallel for proportional hazards."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.diagnostics.expected_deaths import groups_of
from bayesfrail.diagnostics.kaplan_meier import Lives
from bayesfrail.diagnostics.rates import Check
from bayesfrail.errors import DataError
from bayesfrail.hazards.components import check_origin
from bayesfrail.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 40
_FEWEST_AGES = 10


class LogLogCheck(Check):
    """The result of `log_log_check`.

    Attributes
    ----------
    points : dict of DataFrame
        For each group, ``log_time`` and ``log_cumulative_hazard``.
    """

    def __init__(self, table: Summary, points: dict[str, pd.DataFrame], origin: float) -> None:
        super().__init__(table, 0.95)
        self.points = points
        self._origin = origin

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each group's points and straight line, in ``ax`` or a new figure."""
        from bayesfrail.plots.style import axes, styles, text

        ax = axes(ax)
        for (group, points), (colour, marker) in zip(self.points.items(), styles(), strict=False):
            x = points["log_time"]
            line = self._table.loc[group]
            y = points["log_cumulative_hazard"]
            ax.plot(x, y, marker, color=colour, markersize=3, label=text(group))
            ax.plot(x, line["level"] + line["shape"] * x, color=colour, linewidth=0.8)
        ax.set(xlabel=f"log years since age {self._origin:g}", ylabel="log(−log S)")
        ax.set_title("Straight lines mean a Weibull law", loc="left", fontsize="medium")
        if len(self.points) > 1:
            ax.legend(frameon=False)
        return ax


def log_log_check(
    lifetimes: Lifetimes, *, origin: float, by: str | Sequence[str] | None = None
) -> LogLogCheck:
    """Check a Weibull law against the Kaplan-Meier curve, before fitting anything.

    Under that law, with x = age − origin::

        log(−log S(x)) = log a + b·log x

    Parameters
    ----------
    lifetimes : Lifetimes
        In which every group is observed from the origin. Others may enter later.
    origin : float
        The age at which the Weibull's time starts.
    by : str or list of str, optional
        Columns that define groups. Their lines are parallel if hazards are proportional.

    Returns
    -------
    LogLogCheck
        With ``plot()`` and ``summary()``: each line's ``level`` (log a), ``shape`` (b) and
        ``scale`` (1/b), and the shapes of its ``early`` and ``late`` halves.
    """
    if not isinstance(lifetimes, Lifetimes) or lifetimes.until is not None:
        raise DataError("A Kaplan-Meier curve needs bf.Lifetimes that hold survivors too.")
    check_origin(origin)
    lifetimes.span(origin, np.inf)
    groups = groups_of(lifetimes, by)
    group_of_row = groups.of_rows(lifetimes)
    regressions = {}
    points = {}
    for group, key in enumerate(groups.keys.to_numpy()):
        label = ", ".join(map(str, key)) or "all"
        lives = Lives.of(lifetimes, origin, np.flatnonzero(group_of_row == group))
        start = round(float(origin), 8)
        end = lives.end(start)
        ages, deaths, at_risk = lives.steps(start, end)
        ages = ages[deaths < at_risk]
        if len(ages) < _FEWEST_AGES:
            raise DataError(
                f"In {groups.describe(group)}, the curve from age {origin:g} falls at only "
                f"{len(ages)} ages; a line needs {_FEWEST_AGES}. People must be observed from the "
                "origin itself: correct origin=, or merge groups."
            )
        # Points at equal numbers of deaths keep the noisy ends from deciding the line.
        ages = np.unique(np.quantile(ages, np.linspace(0.02, 0.98, _POINTS), method="nearest"))
        x, y = np.log(ages - origin), np.log(-np.log(lives.curve(start, end, ages)[0]))
        shape, level = np.polyfit(x, y, 1)
        halves = np.array_split(np.arange(len(x)), 2)
        early, late = (np.polyfit(x[half], y[half], 1)[0] for half in halves)
        regressions[label] = [level, shape, 1 / shape, early, late]
        points[label] = pd.DataFrame({"log_time": x, "log_cumulative_hazard": y})
    table = pd.DataFrame(regressions, ["level", "shape", "scale", "early", "late"]).T
    notes = [
        "Least-squares lines are rough estimates, for the eye. Where the early and late shapes "
        "differ, the curve bends and the law is not a Weibull."
    ]
    summary = Summary.of(table, f"log(−log S) against log years since age {origin:g}", notes)
    return LogLogCheck(summary, points, origin)
