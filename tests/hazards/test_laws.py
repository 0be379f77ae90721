"""The laws of Siler and Kannisto and the log-quadratic one, against formulas written out here."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from life_tables import chiang, nation
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import bayesfrail as bf

FINE = np.arange(0, 140 * 512 + 1) / 512


def siler(x, level, slope, infant_level, log_infant_decline, constant):
    return (
        np.exp(infant_level - np.exp(log_infant_decline) * x) + constant + np.exp(level + slope * x)
    )


def kannisto(x, level, slope):
    return special.expit(level + slope * x)


def quadratic(x, level, slope, curvature):
    return np.exp(level + slope * x + curvature * x**2)


def survival(rates, x=FINE):
    return np.exp(-integrate.cumulative_simpson(rates, x=x, initial=0))


def cells(df):
    return bf.Counts(df, age="age", deaths="deaths", exposure="exposure")


HISTORIC = {
    "level": -9.0,
    "slope": 0.09,
    "infant_level": np.log(0.4),
    "log_infant_decline": np.log(1.5),
    "constant": 0.006,
}
MODERN = {
    "level": -11.5,
    "slope": 0.107,
    "infant_level": np.log(0.06),
    "log_infant_decline": np.log(15),
    "constant": 2e-4,
}


@pytest.mark.parametrize("truth", [HISTORIC, MODERN | {"log_infant_decline": np.log(3)}, MODERN])
def test_siler_recovers_life_expectancy_at_birth_from_cells_of_a_year(truth):
    alive = 1e7 * survival(siler(FINE, **truth))
    lived = integrate.cumulative_simpson(alive, x=FINE, initial=0)
    df = pd.DataFrame({"deaths": -np.diff(alive[::512]), "exposure": np.diff(lived[::512])})
    df = df.assign(age=df.index)[:105]
    model = bf.Model(cells(df), baseline=bf.Siler(), frailty=None)
    found = model.fit(seed=1, progress=False).life_expectancy(0).summary()["median"].item()
    assert found == pytest.approx(lived[-1] / 1e7, abs=0.01)
    if truth is not MODERN:  # or else the second year of life says nothing of it
        assert_allclose(model.mle().estimates, list(truth.values()), rtol=5e-3)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_siler_is_near_a_real_life_table(shared):
    df = nation(shared, "NLD").query("year == 1900 and sex == 'female' and age < 100")
    fit = bf.Model(cells(df), baseline=bf.Siler(), frailty=None).fit(seed=1, progress=False)
    found = fit.life_expectancy(0, max_age=100).summary()["median"].item()
    assert found == pytest.approx(chiang(df, 0)[0], abs=0.5)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
@pytest.mark.parametrize(
    ("baseline", "rate", "start"),
    [(bf.Kannisto(), kannisto, [-2.5, 0.1]), (bf.LogQuadratic(), quadratic, [-2.5, 0.1, 0])],
)
@pytest.mark.parametrize("year", [1900, 2010])
def test_the_maximum_is_that_of_a_poisson_regression(shared, baseline, rate, start, year):
    df = nation(shared, "NLD").query("year == @year and sex == 'female' and 80 <= age < 103")
    df = df.assign(deaths=df["deaths"].round()).query("exposure > 0")

    def deviance(p):
        mean = df["exposure"] * rate(df["age"] + 0.5 - 80, *p)
        return -stats.poisson.logpmf(df["deaths"], mean).sum()

    options = {"xatol": 1e-9, "fatol": 1e-10, "maxiter": 5000}
    expected = optimize.minimize(deviance, start, method="Nelder-Mead", options=options)
    mle = bf.Model(cells(df), baseline=baseline, frailty=None, origin=80).mle()
    assert mle.log_likelihood == pytest.approx(-expected.fun, abs=1e-4)
    assert_allclose(mle.estimates, expected.x, rtol=1e-3)


@pytest.mark.parametrize(
    ("baseline", "rate", "values", "end"),
    [
        (bf.Siler(), siler, HISTORIC, 140),
        (bf.Kannisto(), kannisto, {"level": -10.0, "slope": 0.11}, 140),
        (bf.LogQuadratic(), quadratic, {"level": -12.0, "slope": 0.17, "curvature": -5e-4}, 140),
        (bf.LogQuadratic(), quadratic, {"level": -1.0, "slope": 45, "curvature": -50}, 0.35),
    ],
)
def test_life_expectancy_is_that_of_quadrature(baseline, rate, values, end):
    x = FINE * end / 140
    expected = integrate.simpson(survival(rate(x, **values), x), x=x)
    law = bf.Law(baseline, None, **values)
    assert law.life_expectancy(0, max_age=end) == pytest.approx(expected, rel=1e-5)
    if end > 100:
        assert law.life_expectancy(0) == pytest.approx(expected, abs=1e-4)


@pytest.fixture(scope="module")
def lives():
    """Lives from birth, in which being male adds 0.5 to the level of Siler's law."""
    rng = np.random.default_rng(1)
    male = np.arange(20_000) % 2
    curves = [survival(siler(FINE, **HISTORIC | {"level": -9 + 0.5 * k})) for k in (0, 1)]
    deaths = [np.interp(-rng.random(len(male)), -alive, FINE) for alive in curves]
    return pd.DataFrame({"male": male, "exit": np.choose(male, deaths), "died": True})


def test_siler_fits_lifetimes_and_survives_saving(lives, tmp_path):
    people = bf.Lifetimes(lives, exit="exit", event="died")
    model = bf.Model(people, level="male", baseline=bf.Siler(), frailty=None)
    fit = model.fit(seed=1, progress=False)
    summary = fit.summary().loc[["level[male]", "infant_level", "log_infant_decline", "constant"]]
    assert (
        np.abs((summary["mean"] - [0.5, np.log(0.4), np.log(1.5), 0.006]) / summary["sd"]).max() < 3
    )
    fit.save(tmp_path / "fit.nc")
    before, after = (x.life_expectancy(0).draws for x in (fit, bf.load(tmp_path / "fit.nc")))
    assert_allclose(after, before)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
@pytest.mark.parametrize(("baseline", "rate"), [(bf.Siler(), siler), (bf.Kannisto(), kannisto)])
def test_a_hazard_ratio_is_that_of_the_hazards_and_not_the_coefficient(lives, baseline, rate):
    people = bf.Lifetimes(lives, exit="exit", event="died")
    mle = bf.Model(people, level="male", baseline=baseline, frailty=None).mle()
    level, effect, *others = mle.estimates
    for age in (20, 95):
        expected = rate(age, level + effect, *others) / rate(age, level, *others)
        found = mle.hazard_ratios(age=age)["hazard_ratio"].iloc[-1]
        assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("baseline", [bf.Siler(), bf.Kannisto()])
def test_a_law_that_is_not_proportional_takes_no_shape_or_walk(baseline):
    df = pd.DataFrame(product(range(2000, 2010), range(90)), columns=["year", "age"])
    table = bf.Counts(df.assign(d=5, e=1000), age="age", deaths="d", exposure="e", year="year")
    for options in ({"shape": "1"}, {"level": "walk(period)"}):
        with pytest.raises(bf.DataError, match="cannot be used with"):
            bf.Model(table, baseline=baseline, **options)


def test_siler_needs_childhood_and_has_its_own_constant(lives):
    people = bf.Lifetimes(bf.datasets.channing(), entry="entry", exit="exit", event="died")
    with pytest.raises(bf.DataError, match="makeham=True"):
        bf.Model(people, baseline=bf.Siler(), origin=60)
    with pytest.raises(bf.DataError, match="Leave out makeham="):
        bf.Model(bf.Lifetimes(lives, exit="exit", event="died"), baseline=bf.Siler(), makeham=True)


def test_a_misfit_of_such_a_law_advises_one_that_takes_a_shape(lives):
    people = bf.Lifetimes(lives, exit="exit", event="died")
    with pytest.warns(bf.MisfitWarning, match=r"shape=.* with baseline=bf.Gompertz\(\)"):
        bf.Model(people, baseline=bf.Kannisto(), frailty=None).mle()


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_the_curvature_can_be_tested(lives):
    people = bf.Lifetimes(lives, exit="exit", event="died")
    mle = bf.Model(people, baseline=bf.LogQuadratic(), frailty=None).mle()
    z = mle.estimates["curvature"] / mle.standard_errors["curvature"]
    assert mle.test("curvature").statistic == pytest.approx(z**2)
