"""Draw what the default priors imply on the NHEFS data: python scripts/prior_figure.py [file]."""

import io
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from PIL import Image

import bayesfrail as bf
from bayesfrail.plots.style import COLOURS, axes

PICTURE = Path(__file__).parents[1] / "docs" / "img" / "priors.png"


def histogram(ax: Axes, draws: np.ndarray, edges: np.ndarray, title: str, label: str) -> None:
    """Draw the share of draws in each bin, and write the median and 95% interval above."""
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975]).round(3) + 0.0
    shares = np.histogram(draws, edges)[0] / draws.size
    axes(ax).stairs(100 * shares, edges, fill=True, color=COLOURS[0], alpha=0.6)
    numbers = f"median {median:.2g}, 95% between {low:.2g} and {high:.2g}".replace("-", "−")
    ax.set_title(f"{title}\n{numbers}", loc="left", fontsize="medium")
    ax.set(xlabel=label, ylabel="Draws (%)")


def main(path: Path) -> None:
    """Write the picture."""
    people = bf.Lifetimes(bf.datasets.nhefs(), entry="entry", exit="exit", event="died")
    prior = bf.Model(people, level="sex").prior_predictive(seed=1, draws=20_000)
    # Where the slope is negative some people never die, so years are counted up to an age.
    years = prior.life_expectancy(65, max_age=120).draws.values
    gap = prior.gap("sex", "female", "male", age=65, max_age=120).draws.values
    variance = prior.idata["posterior"]["variance"].values

    figure, ((a, b), (c, d)) = plt.subplots(2, 2, figsize=(9.6, 6.6), layout="constrained")
    prior.plot(a)
    histogram(b, years, np.linspace(0, 55, 45), "Life expectancy at 65", "Years, up to age 120")
    histogram(c, gap, np.linspace(-55, 55, 56), "Sex gap at 65", "Women minus men (years)")
    histogram(d, variance, np.linspace(0, 3, 46), "Frailty variance", "v")
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=100)
    plt.close(figure)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(128).save(path, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else PICTURE)
