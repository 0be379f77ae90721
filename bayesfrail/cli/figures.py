"""The report's figures, as images that hold no script and need no other file."""

import base64
import html
import io
import warnings
from collections.abc import Callable

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesfrail.api.fit import Fit, fitted_of
from bayesfrail.cli.messages import CONTROL
from bayesfrail.cli.report import Markup
from bayesfrail.inference.diagnostics import element_draws
from bayesfrail.plots.style import axes, styles, text

_TRACES, _POINTS = 4, 500


def figure(plot: Callable[[Axes], Axes], height: float = 4.6) -> Markup:
    """Give what a ``plot`` method draws."""
    page = Figure(figsize=(7.6, height), layout="constrained")
    return _image(page, plot(page.subplots()).get_title("left").replace(r"\$", "$"))


def panels(plot: Callable[[], Axes]) -> Markup:
    """Give what a ``plot`` method draws in a figure of its own, which may have several panels."""
    page = plot().figure
    assert isinstance(page, Figure)
    plt.close(page)
    return _image(page, page.get_suptitle() or page.axes[0].get_title("left"))


def traces(fit: Fit) -> Markup:
    """Draw the chains of the parameters with the smallest effective sample size."""
    names, draws = element_draws(fitted_of(fit).variables())
    sizes = fitted_of(fit).convergence["ess_bulk"].to_numpy()
    shown = [j for j in np.argsort(sizes) if not names[j].startswith("central_")][:_TRACES]
    page = Figure(figsize=(7.6, 0.8 + 1.2 * len(shown)), layout="constrained")
    steps = np.arange(draws.shape[1])[:: max(draws.shape[1] // _POINTS, 1)]
    grid = page.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for ax, j in zip(grid, shown, strict=True):
        for chain, (colour, _) in zip(draws[:, steps, j], styles(), strict=False):
            ax.plot(steps, chain, color=colour, linewidth=0.4, alpha=0.8)
        axes(ax).set_title(text(names[j]), loc="left", fontsize="small")
    grid[-1].set_xlabel("Draw")
    title = "The chains of the parameters that mix most slowly, a colour each"
    page.suptitle(title, fontsize="medium")
    return _image(page, title)


def _image(page: Figure, title: str) -> Markup:
    svg = io.StringIO()
    # The browser sets the text, so a letter that Matplotlib's font lacks is no loss.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        page.savefig(svg, format="svg", metadata={"Date": None})
    data = base64.b64encode(CONTROL.sub("\ufffd", svg.getvalue()).encode()).decode()
    return Markup(f'<img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{data}">')
