"""One HTML file, with its figures, that says what was fitted to what and how it went."""

import base64
import html
import io
import platform
import warnings
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesfrail.api.fit import Fit, fitted_of
from bayesfrail.api.model import Model, routes_of
from bayesfrail.cli.messages import CONTROL, in_flags
from bayesfrail.cli.output import FILES, MANIFEST, REPORT
from bayesfrail.inference.results import HIGHEST_RHAT, LOWEST_ESS, element_draws
from bayesfrail.model.assemble import model_title
from bayesfrail.model.spec import Spec
from bayesfrail.plots.style import axes, styles, text
from bayesfrail.results.summary import Summary, as_page, printed_notes
from bayesfrail.saving.writing import LIBRARIES

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 54rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #bbb }
section > div { overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e6e6e6; vertical-align: top }
td, thead th { text-align: right }
tbody th, thead th:first-child, .facts td { text-align: left }
.facts th { padding-left: 0 }
small, section > p { color: #505050; font-size: .85rem }
img { display: block; max-width: 100%; margin: 1.2rem 0; break-inside: avoid }
.warnings { background: #fff4e0; border-left: 4px solid #d55e00; padding: .1rem 1rem .5rem }
.warnings h2 { margin-top: .6rem; border: 0 }
.warnings p { color: inherit; font-size: inherit }
"""


class Markup(str):
    """HTML. Any other string in a report is text, and is escaped."""


type Content = str | Summary | Mapping[str, str]


class Report:
    """Sections of tables, figures and text, which start with the data and the model."""

    def __init__(self, name: str, data: str, spec: Spec | None, command: str) -> None:
        self._title = f"Mortality in {name}"
        self._command = command
        self._sections = list[str]()
        facts = {"Data": data, "Model": model_title(spec) if spec else "None: the observed rates"}
        facts |= {
            predictor.parameter.name.capitalize(): predictor.in_words.removeprefix("is ")
            for predictor in (spec.predictors if spec else ())
        }
        self.section("Data and model", facts)

    def section(self, heading: str, *parts: Content) -> None:
        """Add a section."""
        self._sections.append(_section(heading, parts))

    def write(self, folder: Path, warnings: list[str]) -> None:
        """Write the report, with a list of the files that are beside it."""
        files = [name for name in FILES if name == REPORT or (folder / name).exists()]
        versions = [f"Python {platform.python_version()}"]
        versions += [f"{name} {version(name)}" for name in LIBRARIES]
        run = {"Command": self._command, "Files": ", ".join(files), "Versions": ", ".join(versions)}
        lines = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            MANIFEST.format(" ".join(files)),
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{html.escape(self._title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{html.escape(self._title)}</h1>",
            *([_section("Warnings", tuple(warnings), ' class="warnings"')] if warnings else []),
            *self._sections,
            _section("This run", (run,)),
            "</body>\n</html>\n",
        ]
        (folder / REPORT).write_text("\n".join(lines), "utf-8", "replace")


def _section(heading: str, parts: tuple[Content, ...], attributes: str = "") -> str:
    body = "\n".join(map(_html, parts))
    return f"<section{attributes}>\n<h2>{html.escape(heading)}</h2>\n{body}\n</section>"


def _html(part: Content) -> str:
    if isinstance(part, Markup):
        return part
    if isinstance(part, Summary):
        with pd.option_context("display.max_rows", None):
            printed = printed_notes(part, where="below")
            page = as_page(part, list(map(in_flags, printed)))
        if rest := [note for note in part.notes[1:] if note not in printed]:
            notes = "<br>".join(html.escape(in_flags(note)) for note in rest)
            page += f"<details><summary>Notes</summary><small>{notes}</small></details>"
        return page
    if isinstance(part, str):
        return f"<p>{html.escape(in_flags(part))}</p>"
    rows = (f"<tr><th>{html.escape(k)}</th><td>{html.escape(v)}</td></tr>" for k, v in part.items())
    return f'<table class="facts">{"".join(rows)}</table>'


def priors(model: Model) -> dict[str, str]:
    """Return each prior with its meaning, under the name that ``--prior`` takes."""
    return {
        parameter.key: f"{parameter.prior}: {parameter.meaning}".removesuffix(": ")
        for parameter in routes_of(model).parametrisation.free_parameters
        if parameter.key
    }


def diagnostics(fit: Fit) -> dict[str, str]:
    """Return the figures that say whether the draws represent the posterior."""
    fitted = fitted_of(fit)
    table = fitted.convergence
    record = fit.idata.attrs
    sizes = fit.idata["posterior"].sizes
    size = table[["ess_bulk", "ess_tail"]].min(axis=None, skipna=False)
    return {
        "Verdict": "See the warnings above." if fitted.problems() else "No sign of trouble.",
        "Sampler": f"{record['sampler']}, {sizes['chain']} × {sizes['draw']:,} draws",
        "Largest R-hat": f"{table['r_hat'].max(skipna=False):.3f}; should be below {HIGHEST_RHAT}",
        "Smallest effective sample size": f"{size:,.0f}; should be at least {LOWEST_ESS}",
        "Divergences": f"{int(fit.idata['sample_stats']['diverging'].sum()):,}; should be 0",
        "Likelihood": f"{record['path']}, {record['terms']:,} terms, "
        f"error {record['likelihood_error']:.0e}",
    }


_TRACES, _POINTS = 4, 500


def figure(plot: Callable[[Axes], Axes], height: float = 4.6) -> Markup:
    """Return what a ``plot`` method draws."""
    page = Figure(figsize=(7.6, height), layout="constrained")
    return _image(page, plot(page.subplots()).get_title("left").replace(r"\$", "$"))


def panels(plot: Callable[[], Axes]) -> Markup:
    """Return what a ``plot`` method draws in a figure of its own, which may have several panels."""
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
