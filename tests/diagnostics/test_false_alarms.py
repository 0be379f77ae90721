"""How often each warning comes on sound data. Run with `-rP` for the figures in the manual."""

import warnings
from collections import Counter

import kinds
import life_tables as tables
import numpy as np
import pandas as pd
import pytest
from heard import AGES, QUICK, cells, deaths, people, stock

import bayesfrail as bf

pytestmark = pytest.mark.slow
MOST = 0.02


def assert_rare(name, actions, besides=()):
    """Run each action, and require that no code warns in over 2% of them."""
    count, alarms = 0, Counter()
    for action in actions:
        with warnings.catch_warnings(record=True, action="always") as caught:
            action()
        count += 1
        alarms.update({warning.message.code for warning in caught} - set(besides))
    print(f"{name}: {count} runs; {dict(alarms) or 'no warning'}")
    assert max(alarms.values(), default=0) <= MOST * count


def test_every_kind_of_simulated_data():
    def fitted(kind, seed):
        return lambda: kinds.case(kind, frailty="none", n=3000, seed=seed).model().mle()

    true = [kind for kind in kinds.KINDS if kind != "copies" and "famil" not in kind]
    runs = (fitted(kind, seed) for kind in true for seed in range(25))
    assert_rare("Simulated, every kind of data", runs, besides=["future_dates"])


def test_a_simulated_nation_through_time():
    df = pd.MultiIndex.from_product([range(50, 100), range(1990, 2020)], names=["age", "year"])
    df = df.to_frame(index=False)
    rate = np.exp(-10.5 + 0.1 * (df["age"] + 0.5) - 0.015 * (df["year"] - 2005))

    def fitted(seed):
        exposure = 10 ** (3 + seed % 3) * np.exp(-np.exp((df["age"] - 85) / 9))
        table = df.assign(
            exposure=exposure, deaths=np.random.default_rng(seed).poisson(rate * exposure)
        )
        return bf.Model(cells(table, year="year"), level="period", frailty=None, origin=50).mle

    assert_rare("Simulated nations by age and year", map(fitted, range(400)))


def test_simulated_posteriors_and_their_results():
    def answered(seed):
        def run():
            fit = bf.Model(people(stock(2000, seed)), level="sex").fit(seed=seed, progress=False)
            fit.life_expectancy(65, by="sex")
            fit.gap("sex", "female", "male", age=65)

        return run

    assert_rare("Simulated posteriors, with results", map(answered, range(200)))


def test_extinct_cohorts_with_causes_and_twins():
    def read(seed):
        rng = np.random.default_rng(seed)
        n = 50 * 2 ** (seed % 6)
        by_cause = np.array([deaths(rng, n), deaths(rng, n, a=1e-3 / (1 + seed % 5), b=0.05)])
        df = pd.DataFrame({"exit": by_cause.min(axis=0), "why": by_cause.argmin(axis=0) + 1})
        df = df.assign(pair=df.index // 2, entry=np.floor(df["exit"] * rng.random(n)) / 1.01)
        return lambda: bf.Lifetimes(df, entry="entry", exit="exit", cause="why", cluster="pair")

    assert_rare("Simulated extinct cohorts with causes", map(read, range(600)))


def real_samples():
    nhefs = bf.datasets.nhefs()
    yield nhefs.assign(entry=nhefs["entry"] + 0.5, exit=nhefs["exit"] + 0.5)
    yield bf.datasets.channing()
    yield bf.datasets.diabetes()


def test_real_people_with_values_missing_at_random():
    def dropped(df, seed):
        rng = np.random.default_rng(seed)
        x = np.where(rng.random(len(df)) < (0.05, 0.3)[seed % 2], np.nan, rng.normal(size=len(df)))
        lost = df["exit"].mask(rng.random(len(df)) < 0.1 * (seed % 3 == 0))
        return lambda: bf.Model(
            bf.Lifetimes(df.assign(x=x, exit=lost), **AGES, missing="drop"), level="x"
        )

    runs = (dropped(df, seed) for df in real_samples() for seed in range(300))
    assert_rare("Real people, missing at random", runs)


def test_real_people_in_random_halves():
    def fitted(df, seed):
        half = people(df.sample(min(len(df) // 2, 1000), random_state=seed))
        return lambda: bf.Model(half, level="sex", frailty=None).fit(**QUICK | {"chains": 4})

    runs = (fitted(df, seed) for df in list(real_samples())[:2] for seed in range(100))
    assert_rare("Real people, random halves", runs)


def test_real_nations_tables_are_read_without_a_warning(shared):
    def read(df):
        def run():
            tables.counts(df.query("exposure > 0"))
            rates = df.query("age < 100").assign(rate=lambda df: df["deaths"] / df["exposure"])
            bf.Rates(rates, by="sex")

        return run

    years = (df for x in tables.COUNTRIES for _, df in tables.nation(shared, x).groupby("year"))
    assert_rare("Real nations' tables", map(read, years))


def test_real_areas_tables_are_read_without_a_warning(shared):
    df = pd.read_csv(shared / "files/areas/england_wales.csv.gz")
    runs = (lambda rows=rows: cells(rows, width="width") for _, rows in df.groupby("area"))
    assert_rare("Real areas' tables", runs)
