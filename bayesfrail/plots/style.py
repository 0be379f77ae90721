"""The look that all figures share, and the fitting of titles, captions and labels to their axes."""

from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text
from matplotlib.ticker import AutoLocator, LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import Bbox, Transform, offset_copy

from bayesfrail.errors import DataError

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = ("o", "s", "^", "D", "v")


def styles() -> "zip[tuple[str, str]]":
    """Return a colour and a marker for each series in turn."""
    return zip(cycle(COLOURS), cycle(_MARKERS))


def check_axes(ax: object) -> None:
    """Refuse anything but one axes or None."""
    if not isinstance(ax, Axes | None):
        raise DataError(f"ax= takes one Matplotlib Axes, such as axes[0], not {type(ax).__name__}.")


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    """Return the user's axes or new ones, without the lines that carry no information."""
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


def year_ticks(axis: Axis) -> None:
    """Mark calendar time with whole years, written in full."""
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axis.set_major_formatter("{x:g}")


def text(label: object) -> str:
    """Keep a user's label as text, which Matplotlib would read as maths or hide from a legend."""
    escaped = str(label).replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped  # a space of no width


_GAP = 4  # points, below the caption and below the title
# The layout still moves the axes a little after it has measured them.
_SLACK = 0.94


class Caption(Text):
    """Small print between the axes and their title, which wraps itself and their labels.

    Matplotlib wraps text only at the figure's edge, and an axes' size is known only when it is
    drawn. A text that the user has since replaced is left alone.
    """

    def __init__(self, ax: Axes, title: str, words: str) -> None:
        super().__init__(0, 1, words, fontsize="x-small", color="0.35", va="bottom", zorder=0)
        self._ax = ax
        self._title = ax.set_title(title, loc="left", fontsize="medium")
        self.set(transform=self._raised(_GAP), clip_on=False)
        labels = (self, self._title, ax.xaxis.label, ax.yaxis.label)
        self._whole = {label: label.get_text() for label in labels}
        self._shown = dict(self._whole)
        self._pad = 0.0
        self._above = self._raised(0)
        for earlier in [label for label in ax.texts if isinstance(label, Caption)]:
            earlier.remove()
        ax.add_artist(self)

    def _raised(self, points: float) -> Transform:
        return offset_copy(self._ax.transAxes, self._ax.figure.figure, 0, points, "points")

    def _fit(self, renderer: RendererBase, share: float) -> None:
        ax = self._ax
        for label, whole in self._whole.items():
            if label.get_text() == self._shown[label]:
                room = share * (ax.bbox.height if label is ax.yaxis.label else ax.bbox.width)
                replaced = label is self._title and ax.get_title()
                self._shown[label] = "" if replaced else _wrapped(whole, label, room, renderer)
                label.set_text(self._shown[label])
        height = self.get_window_extent(renderer).height * 72 / ax.figure.dpi
        pad = 1.5 * _GAP + (height + _GAP / 2 if self.get_text() else 0)
        # set_title() resets the transform. Setting it in every draw would ask for another draw.
        if pad != self._pad or ax.title.get_transform() is not self._above:
            self._pad, self._above = pad, self._raised(pad)
            for title in (self._title, ax.title):
                title.set_transform(self._above)

    def get_tightbbox(self, renderer: Any = None) -> Bbox:
        """Return the bounding box that the layout must leave for the wrapped texts."""
        if renderer is not None:
            self._fit(renderer, _SLACK)
        texts = [label for label in (*self._whole, self._ax.title) if label.get_text()]
        return Bbox.union([self._ax.bbox, *(label.get_window_extent(renderer) for label in texts)])

    def draw(self, renderer: RendererBase) -> None:
        """Wrap the texts, which by its low zorder happens before the others are drawn."""
        self._fit(renderer, 1)
        super().draw(renderer)


def _wrapped(words: str, label: Text, room: float, renderer: RendererBase) -> str:
    lines: list[str] = []
    for word in words.split():
        longer = f"{lines[-1]} {word}" if lines else word
        width = renderer.get_text_width_height_descent(longer, label.get_fontproperties(), False)[0]
        if lines and width <= room:
            lines[-1] = longer
        else:
            lines.append(word)
    return "\n".join(lines)
