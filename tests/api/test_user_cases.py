"""Fits that users of other packages tripped over. All the data here are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
import simulated
from kinds import case, counts, lifetimes
from numpy.testing import assert_allclose
from simulated import BASELINES

import bayesfrail as bf


def test_sibling_pairs_who_are_both_alive_at_entry_give_the_shared_variance():
    estimates = []
    for seed in range(8):
        one = case("families", n=1200, seed=seed)
        one = one._replace(df=one.df[:1000])
        assert one.df["family"].nunique() == 500
        ml = one.model().mle()
        estimates.append([ml.estimates["variance"], ml.standard_errors["variance"]])
    variance, error = np.mean(estimates, axis=0)
    assert variance == pytest.approx(0.5, abs=3 * error / np.sqrt(8))
    assert error < 0.15


@pytest.mark.parametrize("frailty", ["none", "gamma"])
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_dropping_the_truncation_term_biases_a_stock_sample(frailty):
    one = case("stock", frailty=frailty, n=4000)
    right, wrong = (one.model(data=data).mle() for data in ({}, {"entry": None}))
    truth = pd.Series(one.law.values).filter(like="[Intercept]").iloc[:2]
    right, wrong = (((ml.estimates - truth) / ml.standard_errors).dropna() for ml in (right, wrong))
    assert right.abs().max() < 3
    assert wrong["level[Intercept]"] < -8
    assert wrong["slope[Intercept]"] > 4


def test_without_frailty_an_interval_above_zero_is_not_presented_as_evidence():
    model = case("stock", frailty="none", n=600).model(frailty=bf.Gamma(), level="male")
    table = model.fit(seed=1, progress=False).summary()
    assert table.loc["variance", "lower"] > 0
    assert "not evidence of frailty" in " ".join(repr(table).split())


def test_follow_up_given_as_exit():
    df = pd.DataFrame({"entry": [60, 62], "exit": [11, 3], "died": [1, 0]})
    with pytest.raises(bf.DataError, match=r"'exit' is before 'entry' in 2 rows.*follow_up="):
        lifetimes(df)
    assert "ages 60.0 to 71.0" in repr(lifetimes(df, exit=None, follow_up="exit"))


@pytest.mark.filterwarnings("ignore::bayesfrail.DataWarning")
def test_whole_years_with_a_death_at_the_entry_age():
    df = case("stock", frailty="none", n=600).df
    df = df.assign(entry=np.floor(df["entry"]), exit=np.floor(df["exit"]))
    rows = df.index[df["entry"] == df["exit"]]
    with pytest.raises(
        bf.DataError, match=rf"in {len(rows)} rows.*: {rows[0]} .*completed_years=True"
    ):
        lifetimes(df)
    ml = bf.Model(lifetimes(df, death_within=1), frailty=None, origin=50).mle()
    law = simulated.Oracle(bf.Gompertz(), None, dict(ml.estimates))
    assert ml.log_likelihood == pytest.approx(law.terms(df.assign(within=1.0)).sum())


@pytest.mark.parametrize("name", [name for name in BASELINES if name != "omega"])
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning", "ignore::bayesfrail.ModelWarning")
def test_every_baseline_fits_a_few_late_entrants_by_default(name):
    rng = np.random.default_rng(1)
    values = {"level[Intercept]": -10.0, "slope[Intercept]": 0.1, "log_variance[Intercept]": -2.0}
    law = simulated.Oracle(bf.Gompertz(), bf.Gamma(), values, origin=0.0)
    df = pd.DataFrame({"entry": rng.uniform(26, 78, 600)})
    death = simulated.draw_deaths(law, law.curves(df)[1], simulated.draw_frailty(law, df, rng), rng)
    df = simulated.observe(df, death, df["entry"] + 15)[death > df["entry"]][:400]
    model = bf.Model(lifetimes(df), baseline=BASELINES[name][0])
    ml = model.mle()
    years = model.fit(seed=1, progress=False).life_expectancy(50, max_age=85).draws.values
    expected = bf.Law(bf.Gompertz(), bf.Gamma(), level=-10, slope=0.1, variance=np.exp(-2))
    expected = expected.life_expectancy(50, max_age=85)
    assert abs(years.mean() - expected) < 4 * years.std() < 4
    assert ml.law().life_expectancy(50, max_age=85) == pytest.approx(years.mean(), abs=years.std())


@pytest.mark.parametrize(("unit", "per_year"), [("days", 365.25), ("months", 12)])
def test_ages_in_another_unit_without_saying_so(unit, per_year):
    df = bf.datasets.channing()
    with pytest.raises(bf.DataError, match=f'pass unit="{unit}"'):
        lifetimes(df.assign(entry=df["entry"] * per_year, exit=df["exit"] * per_year))


@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
def test_a_hazard_that_falls_with_age():
    one = case("stock", frailty="none", **{"level[Intercept]": -2.5, "slope[Intercept]": -0.06})
    model = one.model(level="male")
    ml, fit = model.mle(), model.fit(seed=1, progress=False)
    assert ml.summary().loc["slope[Intercept]", "upper"] < 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*infinite")
        assert ml.law({"male": 0}).life_expectancy(60) == np.inf
        assert "infinite" in repr(fit.life_expectancy(60, at={"male": 0}))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 9))]
)
def test_censoring_at_110_and_an_uncentred_birth_year(seed):
    df = case("stock", n=400).df
    df.loc[df.index[:3], ["exit", "died"]] = [110, False]
    fit = bf.Model(lifetimes(df), level="born").fit(seed=seed, progress=False)
    assert np.isfinite(fit.idata["sample_stats"]["lp"]).all()
    assert fit.summary()["r_hat"].max() < 1.01


@pytest.mark.slow
def test_twenty_age_bands_of_which_the_last_has_no_deaths():
    edges = list(range(50, 91, 2))
    df = simulated.cells(simulated.truth(), 1500, np.random.default_rng(1), edges)
    df = df.groupby(["age", "width"], as_index=False)[["deaths", "exposure"]].sum()
    df.loc[19, ["deaths", "exposure"]] = [0, 1.5]
    model = bf.Model(counts(df), baseline=bf.Piecewise(edges[1:-1]), frailty=None, origin=50)
    table = model.fit(seed=1, progress=False).summary()
    assert table["r_hat"].max() < 1.01
    assert table["ess_bulk"].min() > 400
    assert table.loc["steps[88.0]", "sd"] < 0.5
    with pytest.warns(bf.FitWarning, match=r"no bound on 'steps\[88.0\]',? as when"):
        model.mle()


def test_a_late_entrant_with_weight_three_is_three_copies():
    df = case("stock", n=300).df.assign(w=1)
    late = df[:1].assign(entry=99.0, exit=101.0, died=True)
    weighted = bf.Model(lifetimes(pd.concat([df, late.assign(w=3)]), weights="w"), origin=50)
    copies = bf.Model(lifetimes(pd.concat([df, late, late, late])), origin=50)
    assert weighted.mle().log_likelihood == pytest.approx(copies.mle().log_likelihood, abs=1e-7)
    first, second = (model.fit(seed=1, progress=False).summary() for model in (weighted, copies))
    assert_allclose((first["mean"] - second["mean"]) / first["sd"], 0, atol=0.15)
