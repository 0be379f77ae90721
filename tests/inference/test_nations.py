"""Nations at every age through time, with each age's own pace and the effects of cohorts.

Run with ``-rP -m slow`` to see the figures of the validation page.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from by_year import counts
from injected import as_fit
from life_tables import COUNTRIES, chiang, nation
from scipy import stats

import bayesfrail as bf

WALK = "sex + walk(period, by=sex)"
FORMULAS = {"level": f"{WALK} + walk(cohort, by=sex)", "slope": WALK, "shape": WALK}
pytestmark = pytest.mark.slow


def fitted(df, formulas=FORMULAS):
    model = bf.Model(counts(df), origin=df["age"].min(), frailty=None, **formulas)
    return model.fit(seed=1, progress=False)


def thirty_years(shared, country, last):
    return nation(shared, country).query(f"age < 100 and {last - 29} <= year <= {last}")


@pytest.mark.parametrize("country", COUNTRIES)
def test_a_nation_is_followed_at_every_age_and_forecast_plausibly(shared, country):
    df = thirty_years(shared, country, min(nation(shared, country)["year"].max(), 2019))
    fit = fitted(df)
    years = np.unique(df["year"])
    life = fit.life_expectancy([0, 65], max_age=100, by="sex", at={"period": years + 0.5}).summary()
    tables = df.groupby(["sex", "year"], observed=True)
    plain = [chiang(rows, age)[0] for _, rows in tables for age in (0, 65)]
    held = np.mean((life["lower"] <= plain) & (plain <= life["upper"]))

    df = df.assign(decade=df["age"] // 10, lustrum=(df["year"] - years[0]) // 5)
    blocks = ["sex", "decade", "lustrum"]
    deaths = df.groupby(blocks, observed=True)["deaths"].sum()
    expected = fit.predict_deaths(counts(df), by=blocks, seed=1).summary()["mean"]
    worst = np.abs(deaths / expected - 1)[deaths > 2000].max()
    print(f"{country}: {held:.0%} held, and the worst block is off by {worst:.1%}")
    assert held >= 0.9
    assert worst <= 0.07

    ahead = {"period": years[-1] + 50.5}
    logs = np.log(
        fit.hazard(np.arange(30.5, 100), by="sex", at=ahead).draws.median(["chain", "draw"])
    )
    assert logs.diff("age").min() > 0
    assert np.abs(logs.diff("age", 2)).max() < 0.1
    gap = fit.gap("sex", "female", "male", age=0, at=ahead).summary().iloc[0]
    print(f"Fifty years on, the sex gap at birth is {gap['lower']:.1f} to {gap['upper']:.1f}")
    assert 0 < gap["lower"] < gap["upper"] < 13  # as nations have shown since 1950


def test_england_and_wales_has_its_favoured_generation(shared):
    df = pd.read_csv(shared / "reference/extended/ew_male.csv").query("50 <= age < 95")
    walk = "walk(period)"
    fit = fitted(df, {"level": f"{walk} + walk(cohort)", "slope": walk, "shape": walk})
    effects = fit.idata["posterior"]["level_cohort"]
    means = effects.mean(["chain", "draw"]).to_series()
    fall = means.shift(4) - means.shift(-4)
    print(f"The fall over nine years of birth is greatest around {fall.idxmax()}: {fall.max():.2f}")
    assert 1925 <= fall.idxmax() <= 1935
    # The last cohort is seen in one cell, and its own effect rests on the prior.
    single = effects.diff("cohort", 2).std(["chain", "draw"]).to_series()
    assert single.iloc[-1] > 2 * single[1930]
    assert abs(means.iloc[-1] - means.iloc[-2]) < 0.02


def test_bulgarias_excess_deaths_in_2020(shared):
    fit = fitted(thirty_years(shared, "BGR", 2019))
    cells = nation(shared, "BGR").query("age < 100 and year == 2020")
    excess = fit.predict_deaths(counts(cells), excess=True, seed=1).summary().iloc[0]
    print(excess.round(2).to_dict())
    # The plainest baseline is the year before's death rates, at this year's exposures.
    before = thirty_years(shared, "BGR", 2019).query("year == 2019")
    rates = (before["deaths"] / before["exposure"]).to_numpy()
    plain = cells["deaths"].sum() - rates @ cells["exposure"]
    assert 0 < excess["lower"] < plain < excess["upper"]


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_a_shock_to_the_old_in_the_last_year_does_not_become_the_trend():
    df = bf.datasets.denmark().query("age >= 65 and year >= 1983")
    struck = df.assign(
        deaths=df["deaths"] * np.where((df["year"] == 2012) & (df["age"] >= 80), 1.3, 1)
    )
    fits = fitted(df), fitted(struck), fitted(df.query("year < 2012"))
    at = {"sex": "male", "period": [2012.5, 2022.5]}
    calm, moved, without = (fit.life_expectancy(65, at=at) for fit in fits)
    now, later = calm.summary()["median"] - moved.summary()["median"]
    lost_year = (calm.summary()["median"] - without.summary()["median"])[2022.5]
    print(f"{now:.2f} years in 2012 and {later:.2f} in 2022, where 2012's loss is {lost_year:.2f}")
    assert "That last year was unusual" in " ".join(moved.notes)
    assert later < now / 2

    # A shock that became the trend would grow with the years, at some age.
    ahead = at | {"period": [2022.5, 2032.5]}
    after, before = (fit.hazard(np.arange(65.5, 99), at=ahead).summary() for fit in fits[1:])
    most = np.log(after["median"] / before["median"]).abs().groupby("period").max()
    print(f"Against a fit without that year, rates move by at most {most.round(3).to_dict()}")
    assert most.max() < np.log(1.3) / 2


# Calibration

REPLICATES = 150
CELLS = pd.DataFrame(
    product(["female", "male"], range(2000, 2012), range(65, 85)), columns=["sex", "year", "age"]
).assign(exposure=2e4)
PRIORS = {
    "central_level": bf.Prior("Normal", mu=-3.3, sigma=0.1),
    "central_slope": bf.Prior("Normal", mu=0.1, sigma=0.005),
    "level_effects": bf.Prior("Normal", mu=0.2, sigma=0.05),
    "slope_effects": bf.Prior("Normal", mu=0, sigma=0.002),
}


def small_nation(deaths):
    cells = counts(CELLS.assign(deaths=deaths))
    return bf.Model(cells, origin=65, frailty=None, priors=PRIORS, **FORMULAS)


def estimands(fit):
    life = fit.life_expectancy(65, max_age=85, by="sex", at={"period": [2011.5, 2021.5]})
    posterior = fit.idata["posterior"]
    draws = {
        "years in the last year": life.sel(sex="male", period=2011.5).draws,
        "years ten years on": life.sel(sex="male", period=2021.5).draws,
        "gap ten years on": life.sel(period=2021.5).contrast("sex", "female", "male").draws,
        "improvement at 80": fit.improvement(80.5, years=10, at={"sex": "male"}).draws[..., -1],
        "one cohort": posterior["level_cohort"].sel(cohort=1930),
        "mean drift": posterior["level_walk_drift"],
        "SD of the steps": posterior["level_walk_step_sd"],
        "SD of the ages' paces": posterior["shape_walk_pace_sd"],
    }
    return pd.DataFrame({name: np.ravel(values) for name, values in draws.items()})


def test_the_walks_are_calibrated(monkeypatch):
    """Each truth is a draw from the priors, with a future of its own."""
    # The central age and the number of knots follow the deaths. They are held fixed, so that each
    # fit has the very prior from which its truth was drawn.
    span = bf.Counts.span
    monkeypatch.setattr(bf.Counts, "span", lambda *args: span(*args)._replace(central=77.7))
    monkeypatch.setattr(bf.Counts, "death_count", lambda self: 3e5)
    template = small_nation(2e4 * np.exp(-3.3 + 0.1 * (CELLS["age"] - 78)))
    prior = as_fit(template, template.prior_predictive(seed=1, draws=REPLICATES))
    cells = ["sex", "year", "age"]
    deaths = prior.predict_deaths(counts(CELLS.assign(deaths=1)), by=cells, seed=1).draws[0]
    truths, ranks = estimands(prior), []
    for number in range(REPLICATES):
        with warnings.catch_warnings(action="ignore", category=bf.FitWarning):
            model = small_nation(deaths[number].to_numpy().ravel())
            fit = model.fit(seed=number, chains=2, draws=300, tune=500, progress=False)
            ranks.append((estimands(fit) < truths.loc[number]).mean())
    ranks = pd.DataFrame(ranks)
    table = pd.DataFrame({share: (abs(ranks - 0.5) < share / 2).mean() for share in (0.95, 0.5)})
    table["p"] = ranks.apply(lambda x: stats.kstest(x, "uniform").pvalue)
    print(table.round(3))
    assert table["p"].min() > 0.01 / len(table)
    assert table[0.95].min() > stats.binom.ppf(0.01 / len(table), REPLICATES, 0.95) / REPLICATES
