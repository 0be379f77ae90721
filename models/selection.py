"""Zheng (2020): selection's share of a widening gap in life expectancy.

Life expectancies are recomputed from the published parameters. All people are simulated.
"""

import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import bayesfrail as bf
from bayesfrail.plots.style import COLOURS, axes

SLOPE, GAMMA = 0.075, bf.Gamma()
CLOSE = 92  # the paper does not say where its life tables end; this age comes closest
EXPERIMENT = {"lower": (-6.76, 0.77), "higher 1": (-7.19, 0.34), "higher 4": (-7.19, 1.50)}
TABLE_1 = {"higher 1": (0.55, 1.03), "higher 4": (0.82, 0.95)}
# Table 2 and steps 2 and 3: life expectancy with the 1950s variances, and the 1960s variances.
ABSENT = {
    ("college", 1950): 52.38,
    ("college", 1960): 53.43,
    ("school", 1950): 46.65,
    ("school", 1960): 46.98,
}
VARIANCE = {
    ("college", 1950): 0.87,
    ("college", 1960): 0.83,
    ("school", 1950): 0.63,
    ("school", 1960): 0.54,
}
PUBLISHED = [0.96, 0.72, 0.24, 0.24, 1.06, 0.26, 0.80]
QUESTION = {
    "gap": ("education", "college", "school"),
    "trend": ("born", 1950, 1960),
    "age": 30,
    "max_age": CLOSE,
}


def law(level: float, variance: float, frailty: Any = GAMMA) -> bf.Law:
    """Return the paper's law."""
    return bf.Law(
        bf.VaupelYashin(), frailty, origin=30, level=level, slope=SLOPE, variance=variance
    )


def cohort_laws() -> dict[tuple, bf.Law]:
    """Solve each level, which Table 2 does not print, from its row without selection."""

    def excess(level: float, key: tuple) -> float:
        earlier = law(level, VARIANCE[key[0], 1950])
        return earlier.life_expectancy(30, max_age=CLOSE) - ABSENT[key]

    return {key: law(brentq(excess, -9, -5, (key,)), VARIANCE[key]) for key in ABSENT}


def cox_table(n: int, rng: np.random.Generator) -> Any:
    """Fit Table 1 to n simulated people of each group, whose deaths are known to the year."""
    people = pd.concat(
        bf.selection.microsimulate(law(*p), n, max_age=90, seed=rng).people.assign(group=name)
        for name, p in EXPERIMENT.items()
    )
    people["exit"] = np.ceil(people["exit"])
    with warnings.catch_warnings():  # Cox regression uses only the order of the deaths
        warnings.filterwarnings("ignore", "Every age at exit is a whole number")
        data = bf.Lifetimes(people, entry="entry", exit="exit", event="died")
        return bf.selection.cox_by_age(data, "C(group, reference='lower')", range(35, 90, 5))


def survey(n: int, rng: np.random.Generator, until: int) -> bf.Lifetimes:
    """Simulate n people born in 1950–69, interviewed in 1986–2009 and followed until a year."""
    frames = []
    for (education, born), one in cohort_laws().items():
        size = round(n / 2 * (320_173 if born == 1950 else 255_532) / 575_705)
        birth = born + 10 * rng.random(size)
        entry = np.maximum(rng.uniform(1986, 2010, size) - birth, 30)
        lives = one.simulate(entry=entry, follow_up=until - birth - entry, max_age=CLOSE, seed=rng)
        frames.append(lives.assign(education=education, born=born))
    return bf.Lifetimes(pd.concat(frames), entry="entry", exit="exit", event="died")


def proxy(n: int, rng: np.random.Generator) -> Any:
    """Simulate a health index that is each person's frailty, and measure its variances."""
    frames = [
        pd.DataFrame({"education": key[0], "born": key[1], "index": rng.gamma(1 / v, v, n // 4)})
        for key, v in VARIANCE.items()
    ]
    return bf.selection.proxy_variances(
        pd.concat(frames), index="index", group="education", cohort="born", seed=1
    )


def posterior(data: bf.Lifetimes, draws: int = 1000) -> bf.Fit:
    """Fit the paper's law, with a level and a variance for each group and cohort."""
    cells = "education * C(born)"
    model = bf.Model(data, level=cells, variance=cells, baseline=bf.VaupelYashin(), origin=30)
    return model.fit(seed=1, draws=draws, progress=False)


def figure(runs: dict, shares: dict[str, bf.Estimate]) -> None:
    """Draw how selection bends the rates, and how sure its share is."""
    fig, (rates, frailty, share) = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    for colour, (name, run) in zip(COLOURS, runs.items(), strict=False):
        one, table = law(*EXPERIMENT[name]), run.life_table
        ages, label = table["age"].to_numpy(), f"{name}, v = {EXPERIMENT[name][1]}"
        rates.semilogy(ages + 0.5, one.hazard(ages + 0.5), color=colour, label=label)
        rates.plot(ages[::3] + 0.5, table["rate"][::3], ".", color=colour)
        frailty.plot(ages, one.frailty_variance(ages), color=colour)
        frailty.plot(ages[::3], table["frailty_variance"][::3], ".", color=colour)
    individual = law(*EXPERIMENT["higher 1"]).hazard(ages, frailty=1)
    rates.plot(ages, individual, "k--", linewidth=1, label="higher, one person of frailty 1")
    rates.legend(frameon=False, title="Education and cohort", alignment="left")
    for y, (name, estimate) in enumerate(shares.items()):
        row = 100 * estimate.summary().iloc[0]
        share.plot(row[["lower", "upper"]], [y, y], color=COLOURS[0], linewidth=2)
        share.plot(row["median"], y, "o", color=COLOURS[0])
        box = {"color": "white", "pad": 1}
        share.text(0.02, y - 0.2, name, transform=share.get_yaxis_transform(), bbox=box)
    share.axvline(24, color="k", linestyle="--", linewidth=1, label="published", zorder=0)
    share.set(yticks=[], ylim=(len(shares) - 0.4, -0.6), xlabel="Percent, with 95% intervals")
    share.legend(frameon=False, loc="lower right")
    axes(share).set_title("Selection's share, in simulated surveys", loc="left")
    axes(rates).set_title("Deaths a year", loc="left")
    axes(frailty).set_title("Variance of survivors' frailty", loc="left")
    for ax in (rates, frailty):
        ax.set_xlabel("Age (lines: analytic; dots: a million simulated)")
    Path("out").mkdir(exist_ok=True)
    fig.savefig("out/selection.png", dpi=130)


def show(title: str, table: Any, digits: int = 2) -> None:
    """Print a table under its title."""
    print(f"\n{title}\n{pd.DataFrame(table).round(digits).to_string()}")


def main() -> None:
    """Print published beside obtained, and draw the figure."""
    rng, rows, runs = np.random.default_rng(1), {}, {}
    cases = [(name, GAMMA) for name in EXPERIMENT]
    for name, frailty in [*cases, ("higher 4", bf.WeibullFrailty()), ("higher 4", bf.LogNormal())]:
        one = law(*EXPERIMENT[name], frailty)
        run = bf.selection.microsimulate(one, max_age=CLOSE, seed=rng)
        runs.setdefault(name, run)
        rows[name, type(frailty).__name__] = {
            "published": {cases[1]: 50.35, cases[2]: 52.50}.get((name, frailty)),
            f"to {CLOSE}": one.life_expectancy(30, max_age=CLOSE),
            "a million simulated": run.life_expectancy,
            "error": run.standard_error,
            "unrestricted": one.life_expectancy(30),
        }
    show("Recomputed: life expectancy at 30", pd.DataFrame(rows, dtype=float).T)

    rates = pd.concat(run.life_table.assign(group=name) for name, run in runs.items())
    rates["age"] += 0.5
    found = bf.selection.calibrate(rates, by="group", origin=30, level="free").summary()
    given = pd.DataFrame(EXPERIMENT, ["level", "variance"]).T.assign(slope=SLOPE)
    both = {"published": given[found.columns], "ours": found}
    show("Recovered: calibration to the simulated rates", pd.concat(both, axis=1), 3)

    table = np.exp(cox_table(25_000, rng).summary()[["estimate", "lower", "upper"]])
    table.insert(0, "published", np.transpose(list(TABLE_1.values())).ravel())
    show(
        "Recovered: Table 1, hazard ratios among 25,000 simulated people a group (paper: 100,000)",
        table,
    )

    result = bf.selection.counterfactual(cohort_laws(), observed=1.06, **QUESTION)
    show("Recomputed: Table 2 (published present, 1960s: 53.37 and 46.68)", result.life_expectancy)
    relative = {g: VARIANCE[g, 1960] / VARIANCE[g, 1950] for g in ("college", "school")}
    short, long = (survey(575_705, rng, until) for until in (2012, 2062))
    table = {"published": PUBLISHED, "recomputed": result.summary()["estimate"]}
    for level in ("first", "matched"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The paper's steps drop")  # said below
            table[f"simulated, level {level}"] = bf.selection.calibrated_counterfactual(
                long, relative=relative, slope=SLOPE, level=level, **QUESTION
            ).summary()["estimate"]
    show("The widening of the gap, in years, and selection's share by the seven steps", table)
    print("The paper's steps, with the level first, give a biased share: see docs/selection.md.")

    index = proxy(5_700, rng)  # the paper has 11,394 people in four cohorts
    table = index.summary().xs(1960, level="born").assign(published=pd.Series(relative))
    show("Recovered: the 1960s variance relative to the 1950s, from a simulated index", table)
    # Deaths before 62 hardly bound the variances, so those chains mix more slowly.
    fits = {"2011": posterior(short, draws=3000), "age 92": posterior(long)}
    shares = {
        f"Deaths to {until}, {name}": bf.selection.counterfactual(
            fits[until], relative=given, **QUESTION
        ).share
        for until, name, given in [
            ("2011", "published variance ratios", relative),
            ("2011", "ratios from the index", index),
            ("age 92", "published variance ratios", relative),
            ("age 92", "ratios from the deaths", None),
        ]
    }
    table = pd.concat([share.summary() for share in shares.values()]).set_axis(list(shares))
    show("Beyond the paper: the share, from 575,705 simulated people", table.iloc[:, 2:5])
    figure(runs, shares)


if __name__ == "__main__":
    main()
