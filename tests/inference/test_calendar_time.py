"""Walks that are fitted to nations' deaths, and to deaths that are simulated from a known law.

Run with ``-rP -m slow`` to see the figures of the validation page.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from by_year import ORIGIN, WALK, cells, counts, lives, people, truth
from life_tables import COUNTRIES, chiang, nation, reference

import bayesfrail as bf

BY_SEX = "sex + walk(period, by=sex)"
QUIET = {"seed": 1, "progress": False}
slow = pytest.mark.slow


def national(df, **options):
    options = {"level": BY_SEX, "slope": BY_SEX, "shape": "sex", "frailty": None} | options
    return bf.Model(counts(df), origin=df["age"].min(), **options).fit(**QUIET)


def holds(estimate, values):
    low, high = estimate.draws.quantile([0.025, 0.975], ["chain", "draw"]).to_numpy()
    return (low <= values) & (values <= high)


def by_year(df, age=65):
    """Each sex's plain life expectancy, with a column for each year."""
    tables = df.groupby(["sex", "year"], observed=True).apply(lambda rows: chiang(rows, age)[0])
    return tables.unstack()


def closed_at_100(df):
    keys = [df["sex"], df["year"], df["age"].clip(upper=100)]
    df = df.groupby(keys, observed=True)[["deaths", "exposure"]].sum().reset_index()
    return df.assign(width=np.where(df["age"] == 100, np.inf, 1))


@slow
@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize("country", COUNTRIES)
def test_each_years_plain_table_is_held(shared, country):
    df = nation(shared, country).query("age >= 65 and year >= 1950")
    fit = national(df)
    plain = by_year(closed_at_100(df))
    at = {"period": plain.columns + 0.5}
    held = holds(fit.life_expectancy(65, by="sex", at=at), plain.to_numpy())
    gap = plain.loc["female"] - plain.loc["male"]
    gaps = holds(fit.gap("sex", "female", "male", age=65, at=at), gap.to_numpy())
    print(
        country,
        f"{len(gaps)} years: {held.mean(axis=1).round(3)}, gap {gaps.mean():.3f}",
        fit.warnings,
    )
    assert min(*held.mean(axis=1), gaps.mean()) >= 0.9

    ahead = fit.gap("sex", "female", "male", age=65, at={"period": plain.columns[-1] + 50.5})
    low, high = ahead.summary().iloc[0][["lower", "upper"]]
    print(f"Fifty years on, the gap is {low:.1f} to {high:.1f}")
    assert -0.5 < low < high < 6  # nations have shown from about 0 to 5.5 years at 65


def lee_carter(rates, rng):
    """Return draws of the rates ten years on, from the last observed ones."""
    logs = np.log(rates)
    u, s, v = np.linalg.svd(logs - logs.mean(axis=0), full_matrices=False)
    steps = np.diff(u[:, 0]) * s[0]
    drift = rng.normal(steps.mean(), steps.std(ddof=1) / np.sqrt(len(steps)), 4000)
    change = rng.normal(10 * drift, steps.std(ddof=1) * np.sqrt(10))
    return rates[-1] * np.exp(np.outer(change, v[0]))


def years_lived(rates):
    dying = -np.diff(np.exp(-np.cumsum(rates, axis=-1)), prepend=1)
    return np.sum(dying / rates, axis=-1)


@slow
@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
def test_ten_year_forecasts_hold_what_happened_and_beat_lee_carter(shared):
    rng = np.random.default_rng(0)
    rows = []
    for country in COUNTRIES:
        df = nation(shared, country).query("65 <= age < 95").eval("rate = deaths / exposure")
        for last in (year for year in (1985, 1993, 2001, 2009) if year + 10 <= df["year"].max()):
            seen = df[df["year"].between(last - 29, last)]
            fits = {
                "walk": national(seen),
                "line": national(seen, level="sex * period", slope="sex"),
            }
            for sex, its in df.groupby("sex", observed=True):
                rates = its.pivot(index="year", columns="age", values="rate")
                at = {"sex": sex, "period": last + 10.5}
                draws = {k: f.life_expectancy(65, at=at, max_age=95).draws for k, f in fits.items()}
                draws["Lee-Carter"] = years_lived(
                    lee_carter(rates.loc[last - 29 : last].values, rng)
                )
                happened = years_lived(rates.loc[last + 10].values)
                for name, values in draws.items():
                    low, middle, high = np.quantile(values, [0.025, 0.5, 0.975])
                    miss = max(low - happened, happened - high, 0)
                    rows.append((name, abs(middle - happened), not miss, high - low + 40 * miss))
    table = pd.DataFrame(rows, columns=["name", "error", "held", "score"]).groupby("name").mean()
    print(f"{len(rows) // 3} forecasts", table.round(2), sep="\n")
    assert table.loc["walk", "held"] >= 0.8
    assert table.loc["walk", "score"] <= 0.9 * table.loc["Lee-Carter", "score"]


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")  # a law alone does not fit a nation
def test_the_yearly_level_and_slope_are_those_of_cairns_blake_and_dowd(shared):
    line, df = reference(shared, "cbd_ew_male")
    df = df.query("55 <= age <= 89 and 1961 <= year <= 2001")
    model = bf.Model(
        counts(df), level="walk(period)", slope="walk(period)", frailty=None, origin=55
    )
    rates = model.fit(**QUIET).hazard([72.5, 73.5], at={"period": np.arange(1961.5, 2002)})
    level, above = np.log(rates.draws).mean(["chain", "draw"]).to_numpy().T
    apart = [
        np.abs(x - line["estimates"][k]).max() for x, k in ((level, "k1"), (above - level, "k2"))
    ]
    print(apart)
    # A year has 250,000 deaths, whose ages have an SD of 9. These are two standard errors.
    assert apart[0] < 0.004
    assert apart[1] < 0.00045


SHOCKS = {
    "everyone": lambda df: 1.25,
    "men": lambda df: np.where(df["sex"] == "male", 1.3, 1),
    "the old": lambda df: np.where(df["age"] >= 80, 1.3, 1),
}


@slow
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning", "ignore:A fit's check_rates")
def test_a_shock_in_the_last_year_does_not_become_the_trend():
    df = bf.datasets.denmark().query("age >= 65 and year >= 1983")

    def of(df):
        return national(df).life_expectancy(65, at={"sex": "male", "period": [2012.5, 2022.5]})

    calm = of(df)
    assert "unusual" not in " ".join(calm.notes)
    kept = {}
    for name, factor in SHOCKS.items():
        moved = of(df.assign(deaths=df["deaths"] * np.where(df["year"] == 2012, factor(df), 1)))
        now, later = calm.summary()["median"] - moved.summary()["median"]
        print(f"{name}: {now:.2f} years in the last year, and {later:.2f} ten years on")
        assert "That last year was unusual" in " ".join(moved.notes)
        kept[name] = abs(later) / now
    assert max(kept["everyone"], kept["men"]) < 1 / 3
    # The slope's trend is less certain than the level's, so more of a tilt stays. It must not grow.
    assert kept["the old"] < 1


def expectancy(law, year):
    ages = np.arange(65, 95)
    return years_lived(np.array([law.rate(year - age, age + 0.5) for age in ages]))


@pytest.mark.slow
def test_a_simulated_nation_is_recovered_with_each_cohorts_selection():
    laws = truth(20, variance=0.25)
    fit = bf.Model(counts(cells(laws)), level=WALK, slope="walk(period)", origin=ORIGIN).fit(
        **QUIET
    )
    variance = fit.summary().loc["variance"]
    assert abs(variance["mean"] - 0.25) < 3 * variance["sd"] < 0.02
    years = np.arange(2000, 2020, 3)
    found = fit.life_expectancy(65, at={"male": 1, "period": years + 0.5}, max_age=95).summary()
    errors = found["mean"] - [expectancy(laws[1], year) for year in years]
    assert np.all(np.abs(errors) < 4 * found["sd"])
    assert found["sd"].max() < 0.03


@slow
def test_a_bad_year_is_found_in_a_register_of_lifetimes():
    laws = truth(12, variance=0.2)
    laws = [replace(law, k=law.k + 0.2 * (np.arange(12) == 7)) for law in laws]
    fit = bf.Model(lives(people(laws, 300_000)), level="male + walk(period)", origin=ORIGIN).fit(
        **QUIET
    )
    assert fit.idata.attrs["path"] == "compressed"
    walk = fit.idata["posterior"]["level_walk"]
    walk = walk - walk.mean("period")
    errors = walk.mean(["chain", "draw"]) - (laws[0].k - laws[0].k.mean())
    assert np.all(np.abs(errors) < 4 * walk.std(["chain", "draw"]))
    assert walk.std(["chain", "draw"]).max() < 0.02


@slow
@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
def test_grouped_and_missing_years_give_what_single_years_do():
    df = bf.datasets.denmark().query("age >= 65 and 1975 <= year < 2010")
    keys = [df["sex"], df["year"] // 5 * 5, (df["age"] // 5 * 5).clip(upper=90)]
    wide = df.groupby(keys)[["deaths", "exposure"]].sum().reset_index()
    wide = wide.assign(width=np.where(wide["age"] == 90, np.inf, 5), year_width=5)
    forecasts = {}
    for name, table in {
        "single": df,
        "missing": df.query("year % 2 == 1"),
        "grouped": wide,
    }.items():
        with warnings.catch_warnings(record=True, action="always") as warned:
            fit = national(table)
        found = fit.life_expectancy(65, at={"sex": "male", "period": [1992.5, 2015.5]}).summary()
        print(name, found.round(2).values.tolist(), [str(w.message) for w in warned])
        assert not fit.idata["sample_stats"]["diverging"].any()
        forecasts[name] = found
    single = forecasts.pop("single")
    for found in forecasts.values():
        assert single["median"].between(found["lower"], found["upper"]).all()


def test_deviations_that_would_close_a_gap_are_warned_of():
    df = cells(truth(6), births=200)
    with warnings.catch_warnings(record=True, action="always") as warned:
        bf.Model(counts(df), level="walk(period, by=male)", origin=ORIGIN).fit(draws=100, **QUIET)
    (warning,) = (w for w in warned if w.category is bf.ModelWarning)
    assert "add male or (1 | male)" in str(warning.message)
