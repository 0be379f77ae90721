"""Draw the causes of death on top of each other: as areas along an age, or else as bars."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_hex

from bayesfrail.errors import DataError
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.plots import layers as words
from bayesfrail.plots.drawable import Drawable
from bayesfrail.plots.layers import AGES, ROWS, TIMES, Layer, key_name
from bayesfrail.plots.style import COLOURS, Caption, axes, text

# Tol's muted scheme goes on from Okabe and Ito's, without their black.
_MORE = ("#332288", "#999933", "#882255", "#BBBBBB", "#44AA99", "#DDCC77")
_MOST_BARS = 80


def cause_colours(count: int) -> list[str]:
    """Return a colour for each of so many causes."""
    colours = [*COLOURS[:-1], *_MORE]
    if count <= len(colours):
        return colours[:count]
    return [to_hex(colour) for colour in colormaps["turbo"](np.linspace(0.05, 0.95, count))]


def plot_stack(
    parts: Drawable,
    total: Drawable,
    ax: Axes | None,
    color: str | Sequence[str] | None,
    sort: bool,
    caption: bool,
) -> Axes:
    """Stack the means, which unlike medians add up. Negative parts go the other way from 0."""
    layer = Layer.read(total, "interval", None, sort=False)

    sums = pd.DataFrame(total.summary())
    if len(sums) > _MOST_BARS and (layer.along is None or len(total.dims) > 1):
        raise DataError(
            f"That would be {len(sums)} stacks, and a figure has room for {_MOST_BARS}. Keep some "
            "with sel()."
        )
    causes = parts.draws[CAUSE].values.tolist()
    means = (
        parts.draws.mean(["chain", "draw"]).transpose(CAUSE, ...).values.reshape(len(causes), -1)
    )
    colours = cause_colours(len(causes)) if color is None else list(color)
    if len(colours) != len(causes) or not all(map(is_color_like, colours)):
        raise DataError(f"color= needs a colour for each of the {len(causes)} causes.")
    order = np.argsort(-np.abs(means).sum(axis=1)) if sort else np.arange(len(causes))
    styles = [{"color": colours[k], "label": text(causes[k])} for k in order]
    value_label = text(words.value_label([layer], logarithmic=False))

    if layer.along is not None and len(total.dims) == 1:
        ax = axes(ax)
        _areas(ax, sums, means[order], styles)
        ax.set(xlabel=(AGES | TIMES).get(layer.along, text(layer.along)), ylabel=value_label)
    else:
        ax = axes(ax, height=min(2.2 + 0.25 * max(len(sums), len(causes) / 1.5), 9))
        _bars(ax, sums, means[order], styles, labelled=bool(total.dims))
        rows = ", ".join(ROWS.get(dim, dim) for dim in total.dims)
        ax.set(xlabel=value_label, ylabel=text(rows))
    ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    small_print = words.caption([layer], "Causes' means; their sum's mean")
    Caption(ax, text(f"{words.title([layer])}, by cause"), text(small_print if caption else ""))
    return ax


def bases(means: np.ndarray) -> np.ndarray:
    """Return where each cause's bar starts: after the earlier causes that have the same sign."""
    above, below = np.maximum(means, 0), np.minimum(means, 0)
    return np.where(means >= 0, np.cumsum(above, axis=0), np.cumsum(below, axis=0)) - means


def _areas(ax: Axes, sums: pd.DataFrame, means: np.ndarray, styles: list[dict]) -> None:
    rising = sums.index.argsort()
    sums = sums.iloc[rising]
    means = means[:, rising]
    x = sums.index.to_numpy(dtype=float)
    for side in (np.maximum(means, 0), np.minimum(means, 0)):
        for top, part, style in zip(np.cumsum(side, axis=0), side, styles, strict=True):
            if part.any():
                ax.fill_between(x, top - part, top, linewidth=0, **style)
                style.pop("label", None)
    ax.plot(x, sums["mean"], color="black", linewidth=1.2, label="Sum")
    ax.plot(x, sums[["lower", "upper"]], color="black", linewidth=0.7, linestyle=":")
    ax.margins(x=0)


def _bars(
    ax: Axes, sums: pd.DataFrame, means: np.ndarray, styles: list[dict], *, labelled: bool
) -> None:
    rows = np.arange(len(sums))
    for base, part, style in zip(bases(means), means, styles, strict=True):
        ax.barh(rows, part, 0.7, base, **style)
    ax.hlines(rows, sums["lower"], sums["upper"], color="black", linewidth=1)
    ax.plot(sums["mean"], rows, "o", color="black", markersize=3.5, label="Sum")
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_yticks(rows, [text(key_name(key)) if labelled else "" for key in sums.index])
    ax.set_ylim(len(sums) - 0.3, -0.7)
    ax.use_sticky_edges = False
