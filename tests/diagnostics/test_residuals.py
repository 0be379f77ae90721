"""Residuals, against R's GLM and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

AGES = {"entry": "entry", "exit": "exit", "event": "died"}


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_deviance_residuals_are_those_of_a_poisson_glm():
    people = bf.Lifetimes(bf.datasets.nhefs(), **AGES)
    table = bf.Model(people, level="sex + education", slope="0", frailty=None).mle().residuals()
    in_r = [-0.9368999015, -0.9368999015, -0.7125589532, 1.7120644906]
    assert_allclose(table["deviance"][:4], in_r, rtol=1e-5)
    assert np.sum(table["deviance"] ** 2) == pytest.approx(1451.561509)


@pytest.fixture(scope="module")
def df():
    """Gamma-Gompertz lives of variance 1, who enter late. The effect of x is curved."""
    rng = np.random.default_rng(1)
    count = 30_000
    x, entry = rng.uniform(-1, 1, count), rng.uniform(60, 90, count)
    scale = rng.gamma(1, size=count) * np.exp(-4.5 + x**2)
    death = 60 + np.log1p(0.15 * rng.exponential(size=count) / scale) / 0.15
    df = pd.DataFrame({"x": x, "entry": entry, "death": death, "died": death < entry + 15})
    return df.assign(exit=np.minimum(death, entry + 15)).query("death > entry")


@pytest.fixture(scope="module")
def model(df):
    return bf.Model(bf.Lifetimes(df, **AGES), level="I(x**2)", origin=60)


def test_they_integrate_out_frailty_and_start_at_entry(df, model):
    mle = model.mle()
    level, effect, slope, _, v = mle.estimates

    def log_survival(age):
        H = np.exp(level + effect * df["x"] ** 2) * np.expm1(slope * (age - 60)) / slope
        return -np.log1p(v * H) / v

    table = mle.residuals()
    assert table.index.equals(df.index)
    assert_allclose(table["cox_snell"], log_survival(df["entry"]) - log_survival(df["exit"]), 1e-6)
    assert_allclose(table["martingale"], df["died"] - table["cox_snell"])
    of_fit = model.fit(seed=1, progress=False).residuals()
    assert_allclose(of_fit["cox_snell"], table["cox_snell"], rtol=0.02)


def test_without_censoring_cox_snell_residuals_are_exponential(df):
    people = bf.Lifetimes(df.assign(exit=df["death"], died=True).query("death < 150"), **AGES)
    table = bf.Model(people, level="I(x**2)", origin=60).mle().residuals()
    assert stats.kstest(table["cox_snell"], "expon").pvalue > 0.01
    x, y = table.plot().lines[0].get_data()
    assert_allclose(y[(x > 0.1) & (x < 4)], x[(x > 0.1) & (x < 4)], rtol=0.06)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_martingale_residuals_show_a_covariates_wrong_form(df, model):
    straight = bf.Model(bf.Lifetimes(df, **AGES), level="x", origin=60)
    wrong, right = (
        m.mle().residuals().plot(against="x").lines[0].get_ydata().astype(float)
        for m in (straight, model)
    )
    assert min(wrong[0], wrong[-1]) > 0.08 > -0.04 > wrong[9:11].max()
    assert np.abs(right).max() < 0.08


def test_spells_and_weights_give_a_persons_residuals(df):
    df = df[:3000].assign(id=lambda x: [f"p{n}" for n in range(len(x))], w=2)
    middle = (df["entry"] + df["exit"]) / 2
    spells = pd.concat([df.assign(entry=middle), df.assign(exit=middle, died=False)])
    whole, split = (
        bf.Model(bf.Lifetimes(rows, **AGES, id="id", **more), origin=60).mle().residuals()
        for rows, more in ((df, {}), (spells, {"weights": "w"}))
    )
    assert_allclose(split.loc[whole.index], whole, atol=1e-4)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_cells_have_poisson_residuals():
    df = bf.datasets.denmark().query("year == 2010 and 60 <= age < 95")
    table = bf.Counts(df, age="age", deaths="deaths", exposure="exposure")
    mle = bf.Model(table, frailty=None, origin=60).mle()
    expected = df["exposure"] * np.exp(np.polyval(mle.estimates[::-1], df["age"] - 59.5))
    assert_allclose(mle.residuals()["martingale"], df["deaths"] - expected, atol=1e-4)
    assert len(mle.residuals().plot(against="sex").get_xticklabels()) == 2
    with pytest.raises(bf.DataError, match="against="):
        mle.residuals().plot()


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_death_records_are_refused(df):
    records = df.query("died").assign(until=lambda x: x["entry"] + 15)
    people = bf.Lifetimes(records, **AGES, deaths_until="until")
    with pytest.raises(bf.DataError, match="no years at risk"):
        bf.Model(people, frailty=None, origin=60).mle().residuals()
