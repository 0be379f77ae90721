"""Wolfson, Rowe, Gentleman and Tomiak (1990): career earnings, and death after 65.

Survival and relative risks are recomputed from the published estimates. All men are simulated.
"""

import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayesfrail as bf
from bayesfrail.plots.style import axes, styles

MEN, STRATA = 545_769, ["married", "retirement"]
TERMS = ["beta[Intercept]", "beta[earnings]", "beta[top]", "beta[low]", "scale"]
# Appendix 2, with earnings in $10,000. The married deaths at 55 and 53 are read as 276 and 149,
# not 2276 and 1149, as their standard errors require.
APPENDIX_2 = (
    pd.DataFrame(
        [
            (0, 65, 2.90440, 0.00489, 0.10150, 0.33234, 0.72586, 31779),
            (0, 64, 2.99524, 0.08278, -1.31228, 0.05734, 0.89087, 12080),
            (0, 63, 2.85259, 0.12157, -1.13415, 0.27225, 0.78360, 9714),
            (0, 62, 2.72166, 0.12779, -0.96846, -0.11642, 0.80232, 5371),
            (0, 61, 2.45090, 0.15154, -0.03489, 0.21041, 0.79048, 4308),
            (0, 60, 2.69568, 0.06887, -0.59665, 0.07680, 0.83735, 3795),
            (0, 59, 2.55392, 0.10399, -0.37460, 0.10940, 0.81768, 2704),
            (0, 58, 2.39547, 0.20364, -0.49880, 0.35796, 0.88631, 2259),
            (0, 57, 2.39587, 0.15963, -0.08590, 0.13195, 0.81564, 1884),
            (0, 56, 2.43017, 0.09488, 0.65209, 0.52989, 0.87821, 1585),
            (0, 55, 2.46218, 0.16539, -0.58390, 0.38164, 0.88833, 1335),
            (0, 54, 2.50952, 0.08724, 0.31101, -0.02196, 0.90630, 1014),
            (0, 53, 2.77162, 0.01582, 0.15024, -0.14366, 0.96398, 822),
            (1, 65, 3.31247, 0.03527, -0.05910, 0.22369, 0.78027, 208572),
            (1, 64, 3.48937, 0.07334, -0.07547, 0.14335, 0.96559, 61799),
            (1, 63, 3.24130, 0.09997, -0.52842, 0.10265, 0.80071, 52229),
            (1, 62, 3.13113, 0.10976, -0.69356, 0.00055, 0.82092, 25906),
            (1, 61, 3.17650, 0.06597, -0.10847, -0.22602, 0.80305, 18216),
            (1, 60, 3.10184, 0.10981, -0.31832, 0.23310, 0.86905, 14917),
            (1, 59, 3.15715, 0.07214, 0.06543, -0.03179, 0.88101, 7740),
            (1, 58, 2.91643, 0.15924, -0.23951, 0.16829, 0.87003, 5581),
            (1, 57, 3.19869, 0.04761, 0.35924, -0.29802, 0.87462, 4090),
            (1, 56, 2.71680, 0.14939, -0.12294, 0.44377, 0.85511, 3247),
            (1, 55, 2.77631, 0.12688, 0.09831, 0.33820, 0.81377, 2534),
            (1, 54, 2.83806, 0.17719, -0.02045, -0.01221, 0.91712, 1545),
            (1, 53, 2.99709, 0.07161, 0.58933, 0.19831, 0.94371, 1253),
        ],
        columns=[*STRATA, *TERMS, "men"],
    )
    .set_index(STRATA)
    .sort_index()
)
# Footnote 3, by percentile. The two ends are assumed.
CUTS = {0: 500, 2: 2404, 5: 5137, 10: 8745, 20: 14494, 40: 22279, 60: 27991, 80: 35987}
CUTS |= {90: 44049, 95: 53500, 98: 70069, 100: 120_000}
MEDIAN, PROFILE = 2.45, {"earnings": 2.5, "top": 0, "low": 0}
# The paper prints no wage index. Assumed: growth of 8% a year.
WAGES = pd.Series({year: 1.08 ** (year - 1988) for year in range(1966, 1989)})
TOP_CODE = dict.fromkeys(range(1966, 1972), 9999)


def law(rows: pd.DataFrame | pd.Series, earnings: Any, top: Any = 0, low: Any = 0) -> bf.Law:
    """Return the published law of these rows of Appendix 2."""
    constant, per_dollar, per_top, per_low, scale = rows[TERMS].to_numpy().T
    location = constant + per_dollar * earnings + per_top * top + per_low * low
    return bf.Law(bf.Weibull(), origin=65, level=-location / scale, slope=1 / scale)


def recomputed() -> list[float]:
    """Return survival to 70 and married men's relative risks, for retirement at 65."""
    single, married = APPENDIX_2.loc[0, 65], APPENDIX_2.loc[1, 65]
    hazards = law(married, np.array([MEDIAN, CUTS[5] / 1e4, CUTS[95] / 1e4])).hazard(70)
    return [
        *(law(row, 2.5).survival(65, 70) for row in (married, single)),
        *hazards[1:] / hazards[0],
    ]


def simulate(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate earnings from 52 to 65, make covariates of them, and then simulate deaths."""
    rows = APPENDIX_2.sample(n, weights="men", replace=True, random_state=rng).reset_index()
    turned_65 = rng.uniform(1979 + 8 / 12, 1988.75, n)
    age = np.arange(52, 66)
    year = turned_65.astype(int)[:, None] + age - 65
    # Assumed: a lasting level, yearly noise of 20%, and no earnings in 3% of working years.
    level = np.interp(rng.uniform(0, 100, (n, 1)), list(CUTS), list(CUTS.values()))
    last = rows[["retirement"]].to_numpy()
    works = (age == last) | ((age < last) & (rng.random(year.shape) > 0.03))
    pay = level * works * rng.lognormal(0, 0.2, year.shape) * WAGES.to_numpy()[year - 1966]
    pay = np.where(year <= 1971, np.minimum(pay, 9999), pay)
    columns = {"man": np.arange(n).repeat(len(age)), "age": np.tile(age, n)}
    histories = pd.DataFrame(columns | {"year": year.ravel(), "pay": pay.ravel()}, copy=False)
    men = bf.earnings.covariates(
        histories,
        id="man",
        age="age",
        earnings="pay",
        ages=(52, 65),
        year="year",
        wage_index=WAGES,
        low=2500,
        top_code=TOP_CODE,
    )
    men = men.assign(married=rows["married"], earnings=men["average"] / 1e4)
    men["group"] = bf.earnings.percentile_groups(men["average"])
    men["fifth"] = bf.earnings.percentile_groups(men["average"], [20, 40, 60, 80])
    own = law(rows, men["earnings"], men["top"], men["low"])
    return men.join(own.simulate(follow_up=1988.75 - turned_65, seed=rng))


def lifetimes(men: pd.DataFrame) -> bf.Lifetimes:
    """Declare the columns."""
    return bf.Lifetimes(men, entry="entry", exit="exit", event="died")


def model(men: pd.DataFrame, level: str = "earnings + top + low") -> bf.Model:
    """Return a Weibull regression of the years lived after 65."""
    return bf.Model(lifetimes(men), level=level, baseline=bf.Weibull(), frailty=None, origin=65)


def regressions(results: dict[str, bf.MaximumLikelihood]) -> pd.DataFrame:
    """Set each stratum's estimates beside Appendix 2."""
    refit = pd.concat({key: one.accelerated_failure_time() for key, one in results.items()})
    return refit[["estimate", "se"]].assign(paper=APPENDIX_2[TERMS].to_numpy().ravel())


def draw(
    men: pd.DataFrame, dying: pd.DataFrame, lines: Any, survival: dict, worth: dict, path: Path
) -> None:
    """Draw the paper's figures 1 and 7, its check, and the value of a pension."""
    figure, panels = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    gradient, check, retirement, pension = map(axes, panels.flat)

    def points(ax: plt.Axes, x: Any, table: pd.DataFrame, **style: Any) -> None:
        errors = [table["median"] - table["lower"], table["upper"] - table["median"]]
        ax.errorbar(x, table["median"], errors, linestyle="", markersize=4, elinewidth=1, **style)

    average = men.groupby("group")["average"].mean()
    points(gradient, average, dying, marker="o", color="black")
    gradient.set(xlabel="Average earnings of 11 groups ($)", ylabel="Share who die from 65 to 70")
    lines.plot(check).legend(title="Earnings percentiles", frameon=False)
    ages = np.arange(53, 66)
    for (married, name), (colour, marker) in zip(
        enumerate(["not married", "married"]), styles(), strict=False
    ):
        for (how, table), shift, face in zip(
            survival.items(), (-0.15, 0.15), ("w", colour), strict=True
        ):
            style = {"marker": marker, "color": colour, "mfc": face, "label": f"{name}, {how}"}
            points(retirement, ages + shift, table.loc[[f"{married}:{x}" for x in ages]], **style)
    paper = law(APPENDIX_2, 2.5).survival(65, 70)
    retirement.plot(np.tile(ages, 2), paper, "k_", markersize=14, label="published law")
    retirement.set(xlabel="Age at retirement", ylabel="Survival from 65 to 70, at $25,000")
    retirement.legend(frameon=False, fontsize="small")
    for (end, table), colour in zip(worth.items(), ("0.6", "black"), strict=True):
        points(pension, average, table, marker="o", color=colour, label=f"paid to age {end}")
    pension.axhline(1, color="0.5", linewidth=0.8)
    pension.set(xlabel="Average earnings of 11 groups ($)", ylabel="Pension's value for 1 paid in")
    pension.legend(frameon=False)
    figure.suptitle(f"{len(men):,} simulated men, with 95% intervals")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=150)


def show(title: str, table: pd.DataFrame | pd.Series) -> None:
    """Print a table."""
    print(f"\n{title}\n{pd.DataFrame(table).round(3).to_string(na_rep='')}")


def main() -> None:
    """Print published beside obtained, and draw the figure."""
    men, interval = simulate(MEN, np.random.default_rng(1)), ["median", "lower", "upper"]
    print(f"Simulated: {lifetimes(men).describe()}")
    strata = bf.stratify(model(men), by=STRATA)
    table = regressions(strata.results)
    wide = table[["paper", "estimate", "se"]].unstack(sort=False).swaplevel(axis=1)
    show("Appendix 2, by married:retirement", wide[[TERMS[0], TERMS[1], TERMS[4]]])
    misses = (table["estimate"] - table["paper"]) / table["se"]
    print(f"{sum(abs(misses) < 1.96)} of {len(table)} published values are in the 95% intervals.")

    both = {
        "separate": strata.separate(seed=1),
        "pooled": strata.pooled("married + retirement", seed=1),
    }
    survival = {how: one.survival(65, 70, at=PROFILE).summary() for how, one in both.items()}
    errors = {
        how: one.accelerated_failure_time().summary()["mean"] - table["paper"]
        for how, one in both.items()
    }
    errors = (pd.DataFrame(errors) ** 2).groupby(level=1, sort=False).mean() ** 0.5
    show("Root mean squared distance from Appendix 2, over the 26 strata", errors)

    earnings = [MEDIAN, CUTS[5] / 1e4, CUTS[95] / 1e4]
    hazard = both["separate"].hazard(70, at=PROFILE | {"earnings": earnings}).sel(stratum="1:65")
    risks = (hazard.sel(earnings=earnings[1:]) / hazard.sel(earnings=MEDIAN)).summary()
    rows = ["survival to 70, married", "not married", "relative risk, 5th percentile", "95th"]
    refit = pd.concat([survival["separate"].loc[["1:65", "0:65"]], risks])[interval].set_axis(rows)
    paper = pd.DataFrame({"paper": [None, None, 1.10, 0.86], "recomputed": recomputed()}, rows)
    show("Retirement at 65; recovered with 95% intervals", paper.join(refit))

    fit = model(men, "group").fit(seed=1, progress=False)
    curves = fit.check_survival(age=65, by="group").summary().xs(70, level="age")
    dying = 1 - curves[["observed", "observed_upper", "observed_lower"]].set_axis(interval, axis=1)
    show("Kaplan-Meier share who die from 65 to 70", dying.rename(columns={"median": "share"}))
    lines = bf.log_log_check(lifetimes(men), origin=65, by="fifth")
    print("", lines, sep="\n")

    pensions = men.groupby("group")["average"].sum()
    with warnings.catch_warnings(action="ignore", category=bf.ExtrapolationWarning):  # said below
        annuities = {end: fit.annuity(65, 0.03, by="group", max_age=end) for end in (74, 90)}
    worth = {
        end: bf.earnings.moneys_worth(annuity, "group", pensions).summary()[interval]
        for end, annuity in annuities.items()
    }
    show(
        "An earnings-related pension's value for 1 paid in, at 3%, to age", pd.concat(worth, axis=1)
    )
    print("Follow-up ends at 74, so the value to 90 is the Weibull law's extrapolation.")
    draw(men, dying, lines, survival, worth, Path("out/earnings.png"))


if __name__ == "__main__":
    main()
