"""The look that all figures share."""

from itertools import cycle

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter

from bayesfrail.errors import DataError

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = ("o", "s", "^", "D", "v")


def styles() -> "zip[tuple[str, str]]":
    """Give a colour and a marker for each series in turn."""
    return zip(cycle(COLOURS), cycle(_MARKERS))


def check_axes(ax: object) -> None:
    """Refuse anything but one axes or None."""
    if not isinstance(ax, Axes | None):
        raise DataError(f"ax= takes one Matplotlib Axes, such as axes[0], not {type(ax).__name__}.")


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    """Give the user's axes or new ones, without the lines that carry no information."""
    check_axes(ax)
    if ax is None:
        ax = plt.subplots(figsize=(6.8, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def log_ticks(axis: Axis) -> None:
    """Mark a log scale with plain numbers, as many as its range has room for."""
    low, high = axis.get_data_interval()
    if high > 100 * low:
        axis.set_major_locator(LogLocator(subs=(1,)))
    elif high > 8 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    elif high > 2.5 * low:
        axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    else:
        axis.set_major_locator(AutoLocator())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def text(label: object) -> str:
    """Keep a user's label as text, which Matplotlib would read as maths or hide from a legend."""
    escaped = str(label).replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped  # a space of no width
