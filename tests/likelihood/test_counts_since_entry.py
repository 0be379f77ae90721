"""A registry's table by years since diagnosis, against Poisson likelihoods written out."""

import numpy as np
import pandas as pd
import pytest
from heard import QUICK
from scipy import optimize, special, stats

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
AGES = np.arange(50, 111)
RATES = bf.Rates(pd.DataFrame({"age": AGES, "rate": 0.004 * np.exp(0.09 * (AGES - 50))}))
CELLS = {"age": "since", "deaths": "deaths", "exposure": "years"}


def known(df):
    return 0.004 * np.exp(0.09 * (df["diagnosed"] + df["since"] - 50))


def rate(df, level=-2.0, by_decade=0.3, slope=-0.25):
    """Deaths over person-years in each cell, under a Gompertz excess."""
    t, weights = special.roots_sh_legendre(12)
    start = np.exp(level + by_decade * df["decades"] + slope * df["since"]).to_numpy()[:, None]

    def survival(t):
        return np.exp(-known(df).to_numpy()[:, None] * t - start * np.expm1(slope * t) / slope)

    return (1 - survival(1)[:, 0]) / (survival(t) @ weights)


@pytest.fixture(scope="module")
def df():
    df = pd.MultiIndex.from_product([[55, 65, 75, 85], range(10)], names=["diagnosed", "since"])
    df = df.to_frame(index=False).assign(years=5000.0, decades=lambda x: (x.diagnosed - 70) / 10)
    return df.assign(deaths=np.random.default_rng(0).poisson(5000 * rate(df)))


def model_of(df, entry="diagnosed", **options):
    options = {"level": "decades", "time": "since_entry", "frailty": None} | options
    return bf.Model(bf.Counts(df, **CELLS, entry=entry), **options)


def test_the_excess_over_rates_at_the_attained_age(df):
    def loss(values):
        mean = df["years"] * rate(df, *values)
        return -stats.poisson.logpmf(df["deaths"], mean).sum()

    best = optimize.minimize(loss, [-2, 0.3, -0.25], method="Nelder-Mead", tol=1e-10)
    mle = model_of(df, background=RATES).mle()
    np.testing.assert_allclose(mle.estimates, best.x, atol=1e-5)
    assert mle.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


def test_a_constant_ratio_to_a_standard_is_observed_over_expected(df):
    mle = model_of(df, baseline=bf.Standard(RATES), level="1", slope="0").mle()
    smr = df["deaths"].sum() / (df["years"] @ known(df))
    assert np.exp(mle.estimates.iloc[0]) == pytest.approx(smr, rel=1e-6)


def test_without_known_rates_the_age_at_entry_is_not_needed(df):
    one = df[df["diagnosed"] == 65]
    episodes = bf.Piecewise(range(1, 10))
    law = model_of(one, None, level="1", baseline=episodes).mle().law()
    assert law.survival(65, 70) == pytest.approx(np.exp(-one["deaths"].iloc[:5].sum() / 5000))


def test_a_posterior_gives_relative_survival_by_age_at_entry_and_is_saved(df, tmp_path):
    fit = model_of(df, background=RATES).fit(**QUICK, draws=200)
    level, slope = (fit.idata["posterior"][name].values for name in ("level", "slope"))
    a, b = np.exp(level @ [1, 0.5]), slope[..., 0]  # 75 is half a decade past 70
    expected = np.exp(-a / b * np.expm1(5 * b))
    for rows in (False, True):
        fit.save(tmp_path / "fit.nc", rows=rows)
        for one in (fit, bf.load(tmp_path / "fit.nc")):
            found = one.relative_survival(75, to=80).draws.squeeze()
            np.testing.assert_allclose(found, expected, rtol=1e-6)
    table = fit.check_rates().summary()
    np.testing.assert_allclose(table["observed"], df.groupby("since")["deaths"].sum() / 20_000)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"since": lambda x: x.since + 50}, {}, "start at 50 and not at 0"),
        ({}, {"entry": None, "background": RATES}, "need the age at entry"),
        ({}, {"time": "age"}, 'Pass time="since_entry"'),
        ({"diagnosed": 1990}, {}, "not an age at entry"),
    ],
)
def test_a_table_on_the_wrong_time_scale_is_refused(df, change, options, message):
    with pytest.raises(bf.DataError, match=message):
        model_of(df.assign(**change), **options)
