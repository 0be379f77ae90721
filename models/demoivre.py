"""Kohler and Kohler (2000): selection, and why the sexes' death rates converge.

By default all people are simulated. For real counts, give Bulgaria's files from the Human
Mortality Database: python models/demoivre.py Deaths_1x1.txt Exposures_1x1.txt
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import bayesfrail as bf
from bayesfrail.plots.style import axes, styles

PEOPLE = {0: 1_870_000, 1: 2_090_000}  # by `female`
MODELS = {
    0: {"baseline": bf.Gompertz(), "frailty": None, "slope": "female"},
    1: {"baseline": bf.DeMoivre()},
    2: {"baseline": bf.DeMoivre(), "variance": "female"},
    3: {"baseline": bf.DeMoivre(), "slope": "female"},
    4: {"baseline": bf.DeMoivre(omega=None)},
}
PARTS = ("level", "slope", "log_variance")
TABLE_1 = pd.DataFrame(
    [
        (-5.5713, -1.3205, 0.0825, 0.0254, None, None, None),
        (-5.6350, -0.7302, 0.0755, None, -0.6186, None, None),
        (-5.5686, -0.8385, 0.0749, None, -0.4876, -0.4285, None),
        (-5.4365, -1.1086, 0.0687, 0.0103, -0.7411, None, None),
        (-5.5249, -0.9163, 0.0740, None, 0.0960, None, 104.242),
    ],
    columns=[*(f"{part}[{term}]" for part in PARTS for term in ("Intercept", "female")), "omega"],
)
AGES = np.arange(40, 100)


def law(number: int, female: int) -> bf.Law:
    """Return a published model's law for one sex."""
    row = TABLE_1.loc[number]
    level, slope, log_variance = row.iloc[:6].fillna(0).to_numpy().reshape(3, 2) @ [1, female]
    if number == 0:
        return bf.Law(bf.Gompertz(), origin=40, level=level, slope=slope)
    baseline = bf.DeMoivre(row["omega"]) if number == 4 else bf.DeMoivre()
    given = {"level": level, "slope": slope, "variance": np.exp(log_variance)}
    return bf.Law(baseline, bf.Gamma(), origin=40, **given)


def frailty_tails() -> tuple[float, float]:
    """Return model 1's shares at age 40 with frailty up to 0.5, and from 2."""

    def below(z: float) -> float:
        return brentq(lambda p: law(1, 0).frailty_quantile(40, p) - z, 0.001, 0.999)

    return below(0.5), 1 - below(2)


def simulate(number: int, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate a census of those aged 40 to 100 from one model, and follow it for 13 months."""
    design = {"entry_range": (40, 100), "follow_up": 13 / 12, "max_age": 100, "seed": rng}
    return pd.concat(
        law(number, k).simulate(n, **design).assign(female=k) for k, n in PEOPLE.items()
    )


def read_cells(deaths: str, exposures: str) -> pd.DataFrame:
    """Return the real counts of 1992 and 1993 together, by sex and year of age."""
    cells = bf.read_hmd(deaths, exposures).query("year in (1992, 1993) and 40 <= age < 100")
    cells = cells.assign(female=(cells["sex"] == "female") * 1)
    return cells.groupby(["female", "age"], as_index=False)[["deaths", "exposure"]].sum()


def tabulate(df: pd.DataFrame) -> pd.DataFrame:
    """Return people's deaths and years lived, by sex and year of age."""

    def years_before(ages: pd.Series) -> np.ndarray:
        whole = ages.to_numpy().astype(int)
        older = len(whole) - np.bincount(whole, minlength=100).cumsum()
        return (older + np.bincount(whole, ages - whole, 100))[AGES]

    cells = []
    for female, own in df.groupby("female"):
        deaths = np.bincount(own["exit"].astype(int), own["died"], 100)[AGES]
        exposure = years_before(own["exit"]) - years_before(own["entry"])
        columns = {"female": female, "age": AGES, "deaths": deaths, "exposure": exposure}
        cells.append(pd.DataFrame(columns))
    return pd.concat(cells, ignore_index=True)


def lifetimes(df: pd.DataFrame) -> bf.Lifetimes:
    """Declare the columns."""
    return bf.Lifetimes(df, entry="entry", exit="exit", event="died")


def counts(cells: pd.DataFrame, width: int = 1) -> bf.Counts:
    """Declare the columns."""
    return bf.Counts(cells, age="age", deaths="deaths", exposure="exposure", width=width)


def model(data: bf.Lifetimes | bf.Counts, **options: Any) -> bf.Model:
    """Return a model in which the sexes differ at least in level."""
    return bf.Model(data, level="female", origin=40, **options)


def table_1(number: int, data: bf.Lifetimes | bf.Counts) -> pd.DataFrame:
    """Set one model's estimates beside the paper's."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "An estimated omega")  # main() says so
        refit = model(data, **MODELS[number]).mle().summary()[["estimate", "se"]]
    return TABLE_1.loc[number].dropna().to_frame("paper").join(refit)


def piecewise(cells: pd.DataFrame) -> pd.DataFrame:
    """Estimate the variance under a two-year piecewise baseline, from cells of two years.

    Within a piece the model's rate falls, by selection, while the true one rises. Finer data see
    that and pull the variance down. The paper avoids it too, by holding the rate constant.
    """
    wide = cells.assign(age=cells["age"] // 2 * 2).groupby(["female", "age"], as_index=False).sum()
    result = model(counts(wide, width=2), baseline=bf.Piecewise(range(42, 100, 2))).mle()
    return result.summary().loc[["variance"], ["estimate", "se"]]


def draw(
    cells: pd.DataFrame, fit: bf.Fit, sweeps: dict, benchmarks: dict, source: str, path: Path
) -> None:
    """Draw the rates, their ratio, how fast they rise, and the sweep."""
    figure, panels = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    rates, ratio, ageing, sweep = map(axes, panels.flat)
    middle = AGES + 0.5
    observed = (cells["deaths"] / cells["exposure"]).to_numpy().reshape(2, -1)
    for (female, sex), (colour, marker) in zip(enumerate(["men", "women"]), styles(), strict=False):
        at = {"female": female}
        rates.semilogy(middle, observed[female], marker, color=colour, ms=2.5, label=sex)
        for style, own in {"-": {}, "--": {"frailty": 1}}.items():
            for ax, quantity in {rates: fit.hazard, ageing: fit.ageing_rate}.items():
                ax.plot(middle, quantity(middle, at=at, **own).summary()["median"], style, c=colour)
    ratio.plot(middle, observed[0] / observed[1], "o", color="0.4", ms=2.5, label="observed")
    for style, label, own in [("-", "population", {}), ("--", "frailty 1", {"frailty": 1})]:
        curve = fit.hazard_ratio("female", 0, 1, age=middle, **own).summary()
        ratio.fill_between(middle, curve["lower"], curve["upper"], color="0.85", lw=0)
        ratio.plot(middle, curve["median"], style, color="black", label=label)
    for (number, table), marker in zip(sweeps.items(), "os", strict=True):
        sweep.plot(table["goodness_of_fit"], f"k-{marker}", ms=4, mfc="w", label=f"model {number}")
    for (label, value), style in zip(benchmarks.items(), [":", "-."], strict=True):
        sweep.axhline(value, color="0.5", linestyle=style, label=label)
    rates.set(xlabel="Age", ylabel="Deaths per year")
    ratio.set(xlabel="Age", ylabel="Men's rate over women's")
    ageing.set(xlabel="Age", ylabel="Ageing rate (per year)")
    sweep.set(xlabel="Omega", ylabel="1 − RSS/SST on log rates")
    for ax in (rates, ratio, sweep):
        ax.legend(frameon=False)
    figure.suptitle(f"{source}. Model 3: population (solid) and a person of frailty 1 (dashed)")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=150)


def show(title: str, table: pd.DataFrame | pd.Series) -> None:
    """Print a table."""
    print(f"\n{title}\n{pd.DataFrame(table).round(4).to_string()}")


def main(files: list[str]) -> None:
    """Print published beside obtained, and draw the figure."""
    rng, tables = np.random.default_rng(1), {}
    source = "Human Mortality Database, 1992–93" if files else "3.96 million simulated people"
    cells = read_cells(*files) if files else None
    for number in MODELS:
        people = None if files else simulate(number, rng)
        tables[number] = table_1(number, counts(cells) if files else lifetimes(people))
        if number == 3 and not files:
            cells = tabulate(people)
    show(f"Table 1. {source}" + " from each model" * (not files), pd.concat(tables))
    print("An estimated omega follows the oldest age in the data. It is no limit to the lifespan.")
    tails = {"paper": [0.28, 0.097], "recomputed": frailty_tails()}
    show("Model 1: frailty at age 40", pd.DataFrame(tails, ["up to 0.5", "from 2"]))

    print("\n===== " + (source if files else "The people simulated from model 3"))
    table = counts(cells)
    # The paper's variance is the one that gives its 19% with frailty below 0.1 and 15% above 2.
    show("Two-year piecewise baseline", piecewise(cells).assign(paper=1.57))
    sweeps = {n: bf.heterogeneity.omega_sweep(model(table, **MODELS[n])) for n in (1, 2)}
    for number, sweep in sweeps.items():
        show(f"Omega sweep, model {number}", sweep)
    # How badly these fit is what the table shows.
    with warnings.catch_warnings(action="ignore", category=bf.MisfitWarning):
        benchmarks = {
            f"Gompertz, {name}": bf.heterogeneity.goodness_of_fit(
                model(table, frailty=None, slope=slope).mle()
            )
            for name, slope in {"two slopes": "female", "one slope": "1"}.items()
        }
    show("Benchmarks", pd.Series(benchmarks, name="goodness_of_fit"))
    # Selection's share can be estimated only where the slopes may differ, as in model 3.
    fit = model(table, **MODELS[3]).fit(seed=1, progress=False)
    mean = fit.frailty_mean([60, 80, 95], by="female").summary()[["median", "lower", "upper"]]
    paper = np.concatenate([law(3, female).frailty_mean([60, 80, 95]) for female in PEOPLE])
    show("Model 3: survivors' mean frailty", mean.assign(recomputed=paper))
    print("", bf.heterogeneity.convergence(fit, "female", 0, 1, ages=(40, 90)), sep="\n")
    draw(cells, fit, sweeps, benchmarks, source, Path("out/demoivre.png"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="a deaths file and an exposures file, by 1x1")
    paths = parser.parse_args().files
    if len(paths) not in (0, 2):
        parser.error("give both files, or neither")
    main(paths)
