"""Kutlu-Koc and Kalwij (2013): how long people expect to live, and how long they do.

Table 9 is recomputed from the published estimates. All respondents are simulated.
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import bayesfrail as bf
from bayesfrail.plots.style import COLOURS, axes

# Shares from Table 5; effects from Table 8, columns 5 and 6, and Table 6, column 4.
PAPER = pd.DataFrame.from_dict(
    {
        "Intercept": (1, -14.456, -11.711, -11.471),
        "year_1996": (0.161, 0.024, 0.065, 0.063),
        "female": (0.450, 0.012, -0.782, -0.778),
        "low_education": (0.225, -0.010, 0.164, 0.163),
        "high_education": (0.400, 0.060, -0.041, -0.040),
        "low_income": (1 / 3, -0.021, 0.034, 0.038),
        "high_income": (1 / 3, 0.118, -0.042, -0.043),
        "single": (0.100, -0.065, 0.098, 0.097),
        "widowed": (0.020, -0.276, 0.106, 0.103),
        "smoking": (0.312, 0.179, 0.730, 0.728),
        "good_health": (0.816, -0.239, -0.455, -0.443),
        "alcohol": (0.081, 0.124, 0.302, 0.297),
        "overweight": (0.336, -0.007, -0.089, -0.089),
        "obese": (0.060, 0.122, 0.470, 0.465),
        "chronic_illness": (0.245, 0.082, 0.266, 0.260),
    },
    orient="index",
    columns=["share", "subjective", "objective", "table_6"],
)
PAPER.iloc[0, 1:] += np.log(12)  # the paper's hazards are monthly
TABLE_9 = pd.DataFrame.from_dict(
    {
        "reference": (38.113, 36.869),
        "female": (44.829, 36.801),
        "low_income": (37.826, 36.990),
        "high_income": (38.474, 36.190),
        "low_education": (36.713, 36.925),
        "high_education": (38.467, 36.523),
        "smoking": (31.907, 35.838),
        "good_health": (42.013, 38.249),
        "alcohol": (35.538, 36.154),
        "chronic_illness": (35.839, 36.398),
        "obese": (34.112, 35.636),
    },
    orient="index",
    columns=["objective", "subjective"],
)
COVARIATES = list(PAPER.index[1:])
EXCLUSIVE = {"high_education": "low_education", "high_income": "low_income"}
EXCLUSIVE |= {"widowed": "single", "obese": "overweight"}
FORMULA, REFERENCE = " + ".join(COVARIATES), dict.fromkeys(COVARIATES, 0)
PROFILES = {name: REFERENCE | ({name: 1} if name in REFERENCE else {}) for name in TABLE_9.index}
# The paper prints no spread of beliefs. Assumed: SDs of the log hazard at 75, and of the slope.
LEVEL_SD, SLOPE_SD = 1.2, 0.05
QUESTIONS = {"age": "age", "targets": ("target_1", "target_2")}


def gompertz(level: Any, slope: Any) -> bf.Law:
    """Return a law with the paper's origin."""
    return bf.Law(bf.Gompertz(), origin=25, level=level, slope=slope)


def levels(model: str, people: pd.DataFrame) -> np.ndarray:
    """Give each person's level under a published model."""
    return (PAPER[model].iloc[0] + people[COVARIATES] @ PAPER[model].iloc[1:]).to_numpy()


def solved_slope(model: str) -> float:
    """Solve the slope from Table 9's reference man, since Table 8 prints it to two digits."""
    level, target = PAPER[model].iloc[0], TABLE_9[model].iloc[0]
    return brentq(lambda b: gompertz(level, b).median_life(45) - target, 0.05, 0.3)


def table_9(model: str) -> pd.Series:
    """Recompute the median remaining life at 45 of each profile."""
    law = gompertz(levels(model, pd.DataFrame(PROFILES).T), solved_slope(model))
    return pd.Series(law.median_life(45), TABLE_9.index)


def respondents(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate the ages and covariates of Table 5, and the target ages of Table 1."""
    age = 25 + rng.gamma((22.3 / 12.65) ** 2, 12.65**2 / 22.3, 2 * n)
    people = pd.DataFrame({"age": age[age < 85][:n]})
    for name in COVARIATES:
        people[name] = 1 * (rng.random(n) < PAPER.share[name])
    for name, other in EXCLUSIVE.items():
        chance = PAPER.share[name] / (1 - PAPER.share[other])
        people[name] = (1 - people[other]) * (rng.random(n) < chance)
    first = np.maximum(75, people.age // 5 * 5 + 15)
    return people.assign(target_1=first, target_2=first + 5)


def with_beliefs(
    people: pd.DataFrame, model: str, rng: np.random.Generator, skewed: bool = False
) -> pd.DataFrame:
    """Add exact and 0–10 answers, from curves that vary around a published model."""
    n = len(people)
    tilt = SLOPE_SD * ((rng.gamma(4, size=n) - 4) / 2 if skewed else rng.normal(size=n))
    level = levels(model, people) + LEVEL_SD * rng.normal(size=n) - 50 * tilt
    law, people = gompertz(level, solved_slope(model) + tilt), people.copy()
    for names, scale in ((["exact_1", "exact_2"], None), (["said_1", "said_2"], 10)):
        people[names] = bf.subjective.simulate_answers(law, people, **QUESTIONS, scale=scale)
    return people


def stated(people: pd.DataFrame) -> bf.subjective.Answers:
    """Return the answers on the 0–10 scale."""
    return bf.subjective.Answers(people, chances=("said_1", "said_2"), scale=10, **QUESTIONS)


def regression(curves: Any) -> bf.subjective.Regression:
    """Return the paper's subjective model."""
    return bf.subjective.Regression(curves, level=FORMULA)


def exact(people: pd.DataFrame) -> Any:
    """Return the curves of answers that were never rounded."""
    answers = bf.subjective.Answers(people, chances=("exact_1", "exact_2"), scale=1, **QUESTIONS)
    return answers.curves(ties="drop", extreme=1e-15, origin=25)


def followed(
    people: pd.DataFrame, law: bf.Law, rng: np.random.Generator, extra: str = ""
) -> bf.Model:
    """Simulate deaths to the end of 2010, and give the paper's objective model of them."""
    years = 15.5 - people.year_1996.to_numpy()
    lives = law.simulate(entry=people.age.to_numpy(), follow_up=years, seed=rng)
    data = bf.Lifetimes(
        people.join(lives.set_axis(people.index)), entry="entry", exit="exit", event="died"
    )
    return bf.Model(data, level=FORMULA + extra, frailty=None, origin=25)


def truth(model: str) -> pd.Series:
    """Return the published estimates under the package's names."""
    slope = 12 * 0.009 if model == "table_6" else solved_slope(model)
    return pd.concat(
        [PAPER[model].rename("level[{}]".format), pd.Series({"slope[Intercept]": slope})]
    )


def table_6(people: pd.DataFrame, rng: np.random.Generator) -> bf.Model:
    """Recover the effect of subjective life, a year, on the real hazard."""
    kept = stated(people).curves(ties="drop", origin=25).frame
    level = levels("table_6", kept) - 12 * 0.0004 * kept.subjective_life.to_numpy()
    return followed(kept, gompertz(level, 12 * 0.009), rng, " + subjective_life")


def methods(people: pd.DataFrame) -> dict:
    """Fit the subjective model with each treatment of the ties."""
    answers = stated(people)
    models = {
        "exact, everyone": regression(exact(people)),
        "exact, ties dropped": regression(exact(people[people.said_1 != people.said_2])),
        "ties dropped": regression(answers.curves(ties="drop", origin=25)),
        "ties shifted by 5": regression(answers.curves(ties=0.05, origin=25)),
        "ties shifted by 10": regression(answers.curves(ties=0.10, origin=25)),
        "measurement model": bf.subjective.RoundedRegression(answers, level=FORMULA, origin=25),
    }
    return {name: model.mle() for name, model in models.items()}


def bias_of_ties(
    n: int, rng: np.random.Generator, skewed: bool = False
) -> tuple[float, pd.DataFrame]:
    """Analyse people whose beliefs are right on average. Give the ties' share, and the results."""
    people = with_beliefs(respondents(n, rng), "objective", rng, skewed)
    names = {"slope[Intercept]": "slope", "level[female]": "female", "level[smoking]": "smoking"}
    rows = {"truth": [*truth("objective")[list(names)], *table_9("objective")[:2]]}
    for method, ml in methods(people).items():
        lives = [ml.law(PROFILES[name]).median_life(45) for name in ("reference", "female")]
        rows[method] = [*ml.estimates[list(names)], *lives]
    table = pd.DataFrame(rows, [*names.values(), "man's life", "woman's life"]).T
    return np.mean(people.said_1 == people.said_2), table


def by_profile(quantity: Any, *arguments: Any, **options: Any) -> pd.DataFrame:
    """Return a quantity's median and 95% interval for each row of Table 9."""
    rows = [quantity(*arguments, at=at, **options).summary() for at in PROFILES.values()]
    return pd.concat(rows).set_axis(TABLE_9.index)[["median", "lower", "upper"]]


def figure(lives: dict[str, pd.DataFrame], bias: pd.DataFrame) -> None:
    """Draw objective against subjective life, and what the treatment of ties does."""
    fig, (left, right) = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
    for colour, shift, (model, table) in zip(COLOURS, (-0.17, 0.17), lives.items(), strict=False):
        y = np.arange(len(table)) + shift
        left.hlines(y, table["lower"], table["upper"], color=colour, linewidth=2)
        left.plot(table["median"], y, "o", color=colour, label=model)
        published = left.plot(TABLE_9[model], y, "k|", markersize=9)[0]
    published.set_label("published")
    for colour, marker, name in zip(COLOURS[2:], "sD", bias.columns[-2:], strict=False):
        right.axvline(bias[name].iloc[0], color=colour, linestyle="--", linewidth=1)
        right.plot(bias[name], range(len(bias)), marker, color=colour, label=name.split("'")[0])
    titles = ("Refitted to 3,059 simulated people", "Simulated beliefs that are right on average")
    for ax, table, title in zip((left, right), (TABLE_9, bias), titles, strict=True):
        axes(ax).set_yticks(range(len(table)), table.index.str.replace("_", " "))
        ax.set(xlabel="Median remaining life at 45 (years)", ylim=(len(table) - 0.4, -0.6))
        ax.set_title(title, loc="left")
        ax.legend(frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.12))
    Path("out").mkdir(exist_ok=True)
    fig.savefig("out/subjective.png", dpi=130)


def show(title: str, table: Any, digits: int = 3) -> None:
    """Print a table under its title."""
    print(f"\n{title}\n{pd.DataFrame(table).round(digits).to_string()}")


def main() -> None:
    """Print published beside obtained, and draw the figure."""
    rng = np.random.default_rng(1)
    monthly = {model: round(solved_slope(model) / 12, 7) for model in TABLE_9}
    print(f"Slopes a month, solved from the reference man: {monthly}")
    both = {
        (m, k): v for m in TABLE_9 for k, v in (("published", TABLE_9[m]), ("ours", table_9(m)))
    }
    show("Recomputed: Table 9, median remaining life at 45", both)

    people = with_beliefs(respondents(3059, rng), "subjective", rng)
    real = gompertz(levels("objective", people), solved_slope("objective"))
    models = {"objective": followed(people, real, rng), "subjective": regression(exact(people))}
    fits = {
        "objective": models["objective"].fit(seed=1, progress=False),
        "subjective": models["subjective"].fit(seed=1),
    }
    rounded = bf.subjective.RoundedRegression(stated(people), level=FORMULA, origin=25)
    for name, model in models.items():
        ml = model.mle()
        table = {"published": truth(name), "ours": ml.estimates, "se": ml.standard_errors}
        table["posterior"] = fits[name].summary()["mean"].reindex(ml.estimates.index)
        if name == "subjective":
            summary = rounded.fit(seed=1, draws=600).summary().loc[ml.estimates.index]
            table |= {"from 0–10 answers": summary["mean"], "sd": summary["sd"]}
        show(f"Recovered from simulated data: Table 8, {name}, with time in years", table)

    lives = {name: by_profile(fit.median_life, 45) for name, fit in fits.items()}
    table = by_profile(fits["subjective"].gap, fits["objective"], age=45, of="median_life")
    table.insert(0, "published", TABLE_9.subjective - TABLE_9.objective)
    show("Recovered: Table 9, subjective − objective, with 95% intervals", table, 2)

    fit = table_6(people, rng).fit(seed=1, progress=False)
    life = fit.median_life(45, at=REFERENCE | {"subjective_life": [34, 39]})
    rows = {
        "Table 6: a month of subjective life": fit.summary().loc["level[subjective_life]"] / 12,
        "Table 7: years gained from 5 more": life.contrast("subjective_life", 39, 34)
        .summary()
        .iloc[0],
    }
    table = pd.DataFrame(rows).T[["median", "lower", "upper"]]
    table.insert(0, "published", [-0.0004, 0.220])
    show("Recovered: subjective life as a covariate", table, 4)

    print(
        f"\nRules for the simulated 0–10 answers\n{stated(people).curves(ties='drop', origin=25)}"
    )
    ties, bias = bias_of_ties(20_000, rng)
    show(f"Beyond the paper: 20,000 simulated people, {ties:.0%} tied (published: 32%)", bias)
    figure(lives, bias)


if __name__ == "__main__":
    main()
