"""Kalwij (2014): what ignoring frailty does to the link between income and mortality.

Table 3 is recomputed from the published estimates. All people are simulated.
"""

import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import bayesfrail as bf
from bayesfrail.plots.style import axes, styles

PEOPLE = {"male": 5193, "female": 7681}
QUARTILES = {"male": [13159, 16614, 23543], "female": [12372, 15129, 21595]}
FRAILTIES = {
    "none": None,
    "gamma": bf.Gamma(),
    "log-normal": bf.LogNormal(),
    "inverse Gaussian": bf.InverseGaussian(),
}
# Table 2, in months: constant, age, time, log income; then the variance, from the text.
TABLE_2 = {
    ("male", "none"): (-12.76, 0.0083, -0.0023, -0.2161, 0),
    ("male", "gamma"): (-13.66, 0.0094, -0.0027, -0.2587, 0.068),
    ("female", "none"): (-14.82, 0.0098, -0.0014, -0.2097, 0),
    ("female", "gamma"): (-15.86, 0.0110, -0.0017, -0.2492, 0.1),
}
# For Cox and each of FRAILTIES: the effect of log income, the test's p-value, and AIC less gamma's.
COMPARISON = {
    "male": [(-0.2157, -0.2161, -0.2587, -0.224, -0.2481), (0.011, 0.332, 0.032), (4, 0, 5, 1)],
    "female": [(-0.2121, -0.2097, -0.2492, -0.2255, -0.2447), (0.001, 0.029, 0.001), (10, 0, 7, 2)],
}
TABLE_3 = {
    "male": [1.28, 1.36, 0.08, -2.97, 74.12, 74.71],
    "female": [1.00, 1.05, 0.05, -3.33, 81.59, 81.89],
}
ROWS = ["income gap, no frailty", "income gap, gamma", "attenuation", "frailty gap"]
ROWS += ["median income, no frailty", "median income and frailty"]
# The paper gives no centring. Its levels need time 0 in 1996, and income relative to the median.
START, TIME, INCOME = 1996, "I(period - 1996)", "log(income / median)"
NAMES = ["level[Intercept]", "slope[Intercept]", f"level[{TIME}]", f"level[{INCOME}]", "variance"]


def published(sex: str, frailty: str = "gamma") -> pd.Series:
    """Return Table 2's estimates in years."""
    constant, age, time, income, variance = TABLE_2[sex, frailty]
    return pd.Series([constant + np.log(12), 12 * age, 12 * time, income, variance], NAMES)


def law(sex: str, frailty: str, income: Any, born: pd.Series | None = None) -> bf.Law:
    """Return the published law of 1996, or of those born at a given time."""
    level, slope, trend, elasticity, variance = published(sex, frailty)
    level += elasticity * np.log(np.divide(income, QUARTILES[sex][1]))
    cohort = {"level": level + trend * (born - START), "trend": trend} if born is not None else {}
    given = {"level": level, "slope": slope, "variance": variance or None} | cohort
    return bf.Law(bf.Gompertz(), FRAILTIES[frailty], **given)


def recomputed(sex: str) -> pd.Series:
    """Return ROWS from the published estimates."""
    plain = law(sex, "none", QUARTILES[sex]).life_expectancy(0)
    gamma = law(sex, "gamma", QUARTILES[sex])
    robust, middle, frail = (
        gamma.life_expectancy(0, frailty_quantile=q) for q in (0.25, 0.5, 0.75)
    )
    gaps = [plain[2] - plain[0], middle[2] - middle[0]]
    return pd.Series([*gaps, gaps[1] - gaps[0], frail[1] - robust[1], plain[1], middle[1]], ROWS)


def simulate(sex: str, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate those aged 65 and over in 1996 from the gamma model, and follow them 16 years."""
    low, median, high = QUARTILES[sex]
    z = rng.normal(size=PEOPLE[sex]) / stats.norm.ppf(0.75)
    income = median * np.where(z < 0, median / low, high / median) ** z  # with Table 1's quartiles
    entry = law(sex, "gamma", income).simulate(entry_range=(65, 105), follow_up=0, seed=rng).entry
    lives = law(sex, "gamma", income, START - entry).simulate(entry=entry, follow_up=16, seed=rng)
    return lives.assign(sex=sex, income=income, median=median, born=START - entry)


def model(
    df: pd.DataFrame, frailty: str = "gamma", level: str = f"{TIME} + {INCOME}", **options: Any
) -> bf.Model:
    """Return the paper's model of these people."""
    return bf.Model(lifetimes(df), level=level, frailty=FRAILTIES[frailty], **options)


def lifetimes(df: pd.DataFrame) -> bf.Lifetimes:
    """Declare the columns. The year of birth makes calendar time run with age."""
    return bf.Lifetimes(df, entry="entry", exit="exit", event="died", cohort="born")


def five_models(sex: str, df: pd.DataFrame) -> pd.DataFrame:
    """Set the income effect, the test for frailty and AIC beside the paper's."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The likelihood has a second mode")  # counted below
        fits = {name: model(df, name).mle() for name in FRAILTIES}
    effects = {"Cox": bf.cox(lifetimes(df), f"{TIME} + {INCOME}")} | fits
    effect, p, aic = COMPARISON[sex]
    columns = {
        "income: paper": dict(zip(effects, effect, strict=True)),
        "refit": {name: one.estimates[NAMES[3]] for name, one in effects.items()},
        "se": {name: one.standard_errors[NAMES[3]] for name, one in effects.items()},
        "p: paper": dict(zip(list(fits)[1:], p, strict=True)),
        "p: refit": {name: model(df, name).frailty_test().p_value for name in list(fits)[1:]},
        "ΔAIC: paper": dict(zip(fits, aic, strict=True)),
        "ΔAIC: refit": {name: one.aic - fits["gamma"].aic for name, one in fits.items()},
        "modes": {name: 1 + len(one.other_modes) for name, one in fits.items()},
    }
    return pd.DataFrame(columns)


def at_birth(both: Any, at: dict, frailty_quantile: float) -> bf.Estimate:
    """Return the paper's life expectancy, which carries the law back from 65 to birth."""
    # main() says so once.
    with warnings.catch_warnings(action="ignore", category=bf.ExtrapolationWarning):
        return both.life_expectancy(0, at=at, frailty_quantile=frailty_quantile)


def recovered(sex: str, both: Any) -> pd.DataFrame:
    """Return ROWS from the paired bootstrap."""
    low, median, high = QUARTILES[sex]
    at = {"income": QUARTILES[sex], "median": median, "period": START}
    robust, middle, frail = (at_birth(both, at, q) for q in (0.25, 0.5, 0.75))
    gap, models = middle.contrast("income", high, low), ("no frailty", "frailty")
    rows = [gap.sel(model=name) for name in models] + [gap.contrast("model", *models[::-1])]
    rows += [(frail - robust).sel(model="frailty", income=median)]
    rows += [middle.sel(model=name, income=median) for name in models]
    return pd.concat(row.summary()[["median", "lower", "upper"]] for row in rows).set_axis(ROWS)


def joint(df: pd.DataFrame, seed: int) -> bf.Fit:
    """Fit both sexes at once, with their income effects partially pooled.

    The default prior draws their log variances together too.
    """
    # Two groups say little about their own spread, so the prior must: it lets the effect of one
    # SD of log income, about −0.1, differ between the sexes by as much as its own size.
    priors = {"level_by_sex_sd": bf.Prior("HalfNormal", sigma=0.05)}
    level = f"sex * {TIME} + {INCOME} + (0 + {INCOME} | sex)"
    both = model(df, level=level, slope="sex", variance="sex", priors=priors)
    return both.fit(seed=seed, progress=False)


def draw(pairs: dict, path: Path) -> None:
    """Draw life expectancy by income, with frailty and without."""
    figure, panels = plt.subplots(1, 2, figsize=(9.5, 4), layout="constrained")
    incomes = np.geomspace(10_000, 35_000, 12)
    for (sex, both), ax in zip(pairs.items(), map(axes, panels), strict=True):
        at = {"income": incomes, "median": QUARTILES[sex][1], "period": START}
        curves = at_birth(both, at, 0.5)
        series = {"none": "no frailty", "gamma": "frailty"}
        for (name, label), (colour, marker) in zip(series.items(), styles(), strict=False):
            curve = curves.sel(model=label).summary()
            ax.fill_between(incomes, curve["lower"], curve["upper"], color=colour, alpha=0.15, lw=0)
            ax.plot(incomes, curve["median"], color=colour, label=f"refit, {label}")
            own = {"frailty_quantile": 0.5} if name == "gamma" else {}
            points = law(sex, name, QUARTILES[sex]).life_expectancy(0, **own)
            ax.plot(QUARTILES[sex], points, marker, color=colour, label=f"published law, {label}")
        ax.set(title=sex.capitalize(), xlabel="Income (euros)")
    panels[0].set_ylabel("Life expectancy at birth in 1996 (years)")
    panels[0].legend(frameon=False)
    figure.suptitle("Simulated people: ignoring frailty barely changes the income gradient")
    figure.supxlabel("95% bootstrap intervals. With frailty: a person of median frailty.", size=9)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=150)


def show(title: str, table: pd.DataFrame | pd.Series) -> None:
    """Print a table."""
    print(f"\n{title}\n{pd.DataFrame(table).round(3).to_string(na_rep='')}")


def main() -> None:
    """Print published beside obtained, and draw the figure."""
    rng = np.random.default_rng(1)
    people, pairs = {sex: simulate(sex, rng) for sex in PEOPLE}, {}
    for sex, df in people.items():
        print(f"\n===== Simulated, {sex}: {lifetimes(df).describe()}")
        pairs[sex] = both = bf.heterogeneity.attenuation(model(df), replicates=200, seed=1)
        refit = both.with_frailty.summary().loc[NAMES, ["estimate", "se"]]
        show("Table 2, gamma frailty, in years", published(sex).to_frame("paper").join(refit))
        show("Table 2, the five models", five_models(sex, df))
        show("Attenuation, paired", both.summary().loc[[NAMES[1], NAMES[3]]])
        table = pd.DataFrame({"paper": TABLE_3[sex], "recomputed": recomputed(sex)})
        show("Table 3, at birth; recovered with 95% intervals", table.join(recovered(sex, both)))
        print("The data start at 65, so four fifths of those years are extrapolated.")

    fit, rows = joint(pd.concat(people.values(), ignore_index=True), seed=1), {}
    for sex, (low, median, high) in QUARTILES.items():
        for name, time in {"period": START, "cohort": START - 65}.items():
            at = {"sex": sex, "median": median, name: time}
            rows[sex, name, "median income"] = fit.life_expectancy(65, at=at | {"income": median})
            rows[sex, name, "income gap"] = fit.gap("income", high, low, age=65, at=at)
    table = pd.concat({key: row.summary() for key, row in rows.items()}).droplevel(-1)
    effects = fit.summary(groups=True)[["median", "lower", "upper", "r_hat"]]
    show("===== Joint model of both sexes", effects)
    show("Life left at 65 in 1996", table[["median", "lower", "upper"]])
    draw(pairs, Path("out/income.png"))


if __name__ == "__main__":
    main()
