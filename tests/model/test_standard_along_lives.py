"""A standard that follows attained age and date. A constant ratio to it has a closed form."""

import numpy as np
import pandas as pd
import pytest
from graphs import assert_kernel_equals_graph
from heard import QUICK
from scipy import integrate

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
ROLES = {"entry": "entry", "exit": "exit", "event": "died", "cohort": "born"}
CLOCKS = pytest.mark.parametrize(
    "clock", [{"origin": 60}, {"time": "since_entry"}], ids=["age", "since entry"]
)


def rate(age, year, male):
    age, year = np.minimum(age // 1, 110), np.clip(year // 1, 2003, 2013)
    return np.exp(-10.8 + 0.1 * age - 0.03 * (year - 2003) + 0.4 * male)


def standard():
    cells = pd.MultiIndex.from_product(
        [[0, 1], range(2003, 2014), range(60, 111)], names=["male", "year", "age"]
    ).to_frame(index=False)
    cells["rate"] = rate(cells["age"], cells["year"], cells["male"])
    return bf.Standard(bf.Rates(cells, by="male", year="year"))


def expected(born, male, first, last):
    """Split one life at its birthdays and New Years, and add up the standard's rates."""
    whole = np.arange(60, 125)
    cuts = np.unique(np.clip(np.r_[whole, whole + -born % 1, first, last], first, last))
    middle = (cuts[1:] + cuts[:-1]) / 2
    return rate(middle, born + middle, male) @ np.diff(cuts)


@pytest.fixture(scope="module")
def df():
    rng, n = np.random.default_rng(1), 1500
    df = pd.DataFrame({"entry": rng.uniform(60, 90, n), "male": np.arange(n) % 2})
    start = 0.85 * np.exp(-10.8 + 0.1 * df["entry"] + 0.4 * df["male"])
    life = np.log1p(0.07 * rng.exponential(size=n) / start) / 0.07
    df["born"] = rng.uniform(2003, 2005, n) - df["entry"]
    df = df.assign(exit=df["entry"] + life.clip(upper=9), died=life < 9)
    return df.assign(expected=[expected(x.born, x.male, x.entry, x.exit) for x in df.itertuples()])


def model_of(df, **options):
    options = {"baseline": standard(), "frailty": None, "slope": "0"} | options
    return bf.Model(bf.Lifetimes(df, **ROLES), **options)


@CLOCKS
def test_a_constant_ratio_is_observed_over_expected_deaths(df, clock):
    mle = model_of(df, level="male", **clock).mle()
    totals = df.groupby("male")[["died", "expected"]].sum()
    smr = totals["died"] / totals["expected"]
    assert list(mle.estimates.index) == ["level[Intercept]", "level[male]"]
    np.testing.assert_allclose(np.exp(mle.estimates.cumsum()), smr, rtol=1e-5)
    assert mle.standard_errors.iloc[0] == pytest.approx(totals["died"][0] ** -0.5, rel=1e-4)
    dead = df[df["died"]]
    at_death = smr[dead["male"]].to_numpy() * rate(dead.exit, dead.born + dead.exit, dead.male)
    assert mle.log_likelihood == pytest.approx(np.log(at_death).sum() - len(dead), abs=1e-3)


@CLOCKS
def test_a_cohorts_survival_follows_the_table_and_is_saved(df, clock, tmp_path):
    fit = model_of(df, **clock).fit(**QUICK, draws=100)
    ratio = np.exp(fit.idata["posterior"]["level"].values[..., 0])
    fit.save(tmp_path / "fit.nc")
    for one in (fit, bf.load(tmp_path / "fit.nc")):
        cohort = one.survival(70, to=78, at={"male": 1, "cohort": 1934.3}).draws
        np.testing.assert_allclose(cohort.squeeze(), np.exp(-ratio * expected(1934.3, 1, 70, 78)))
        period = one.survival(70, to=78, at={"male": 1, "period": 2006.5}).draws
        in_one_year = rate(np.arange(70, 78), 2006, 1).sum()
        np.testing.assert_allclose(period.squeeze(), np.exp(-ratio * in_one_year))


def test_with_a_slope_and_frailty_the_likelihood_is_that_of_quadrature(df):
    few = df.iloc[:120]
    mle = model_of(few, slope="1", frailty=bf.Gamma(), origin=60).mle()
    level, slope = mle.estimates[["level[Intercept]", "slope[Intercept]"]]
    v = max(mle.estimates["variance"], 1e-12)
    total = 0
    for life in few.itertuples():

        def hazard(age, life=life):
            return np.exp(level + slope * (age - 60)) * rate(age, life.born + age, life.male)

        jumps = np.r_[np.arange(61, 100), np.arange(60, 100) + -life.born % 1]
        entry, exit = (
            integrate.quad(hazard, 60, age, points=jumps[jumps < age], limit=200)[0]
            for age in (life.entry, life.exit)
        )
        total += life.died * np.log(hazard(life.exit) / (1 + v * exit))
        total -= (np.log1p(v * exit) - np.log1p(v * entry)) / v
    assert mle.log_likelihood == pytest.approx(total, abs=1e-4)


def test_a_rows_own_year_selects_one_schedule_for_life(df):
    mle = model_of(df.assign(year=2003), origin=60).mle()
    in_2003 = sum(expected(1800, x.male, x.entry, x.exit) for x in df.itertuples())
    assert np.exp(mle.estimates.iloc[0]) == pytest.approx(df["died"].sum() / in_2003, rel=1e-5)


@pytest.mark.slow
@CLOCKS
def test_the_kernel_equals_the_pymc_graph(df, clock):
    assert_kernel_equals_graph(model_of(df.iloc[:80], slope="male", frailty=bf.Gamma(), **clock))


def test_a_gompertz_hazard_without_a_slope_is_constant(df):
    mle = model_of(df, baseline=bf.Gompertz(), origin=60).mle()
    crude = df["died"].sum() / (df["exit"] - df["entry"]).sum()
    assert mle.law().life_expectancy(70) == pytest.approx(1 / crude, rel=1e-5)


def test_a_slope_of_zero_is_refused_where_it_means_nothing(df):
    with pytest.raises(bf.DataError, match=r'slope="0" is for a constant ratio.*not for Weibull'):
        model_of(df, baseline=bf.Weibull(), origin=60)
