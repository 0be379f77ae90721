"""Averages of models."""

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesfrail.ExtrapolationWarning", "ignore::bayesfrail.MisfitWarning"
)
AGES = {"entry": "entry", "exit": "exit", "event": "died"}
QUICK = {"seed": 1, "progress": False}
DF = bf.datasets.nhefs()


@pytest.fixture(scope="module")
def fits():
    """Two laws that part past the data, with covariates and origins of their own."""
    people = bf.Lifetimes(DF, **AGES)
    models = {
        "Gompertz": bf.Model(people, level="sex + education", frailty=None, origin=25),
        "Weibull": bf.Model(people, level="cigarettes + sex", baseline=bf.Weibull(), frailty=None),
    }
    return bf.fit_all(models, seed=1)


@pytest.fixture(scope="module")
def mixed(fits):
    return bf.average(fits, weights={"Weibull": 1, "Gompertz": 3})


def test_the_interval_is_that_of_the_mixture(fits, mixed):
    found = mixed.life_expectancy(100, by="sex").sel(sex="male")
    first, second = (x.life_expectancy(100, at={"sex": "male"}).draws.values for x in fits.values())

    def quantile(share):
        def excess(years):
            return 0.75 * np.mean(first < years) + 0.25 * np.mean(second < years) - share

        return optimize.brentq(excess, 0, 50)

    row = found.summary().iloc[0]
    expected = list(map(quantile, (0.025, 0.5, 0.975)))
    assert_allclose(row[["lower", "median", "upper"]], expected, rtol=0.02)
    assert_allclose(
        row[["median[Gompertz]", "median[Weibull]"]], np.median([first, second], (1, 2))
    )
    assert_allclose(found.by_model["Weibull"].draws, second)
    assert "Gompertz (75%) and Weibull (25%)" in repr(found)


def test_a_draw_has_one_model_in_every_result(fits, mixed):
    life = mixed.life_expectancy(65, by="sex")
    gap = mixed.gap("sex", "female", "male", age=65)
    assert_allclose(gap.draws, life.contrast("sex", "female", "male").draws, atol=1e-4)
    assert list(gap.by_model) == list(fits)
    for first, second in ((mixed, fits["Weibull"]), (fits["Weibull"], mixed)):
        options = {"age": 65, "at": {"sex": "male"}}
        difference = first.life_expectancy(**options) - second.life_expectancy(**options)
        assert_allclose(first.gap(second, **options).draws, difference.draws, atol=1e-4)


def test_it_has_a_fits_other_results(mixed):
    table = mixed.life_table(65, width=10, by="sex")
    life = mixed.life_expectancy(65, by="sex")
    assert_allclose(table.sel(age=65, column="ex").draws, life.draws, atol=1e-3)
    assert mixed.predict_life(65, size=500, seed=1).summary()["mean"].item() == pytest.approx(
        mixed.life_expectancy(65).summary()["mean"].item(), abs=0.05
    )
    assert "mixture" in str(life.plot().texts[0].get_text())


def test_stacking_weights_are_arvizs(fits):
    expected = az.compare({k: x.loo() for k, x in fits.items()}, round_to="none")["weight"]
    average = bf.average(fits)
    assert_allclose(average.weights, expected[list(fits)], atol=1e-3)
    assert "elpd" in repr(average)


@pytest.mark.filterwarnings("ignore::bayesfrail.SamplingWarning")
def test_stacking_finds_the_better_law_where_densities_underflow():
    df = bf.datasets.denmark().query("year == 2010 and 60 <= age < 99")
    table = bf.Counts(df, age="age", deaths="deaths", exposure="exposure")
    options = {"level": "sex", "frailty": None, "origin": 60}
    models = {"flat": bf.Model(table, slope="0", **options), "rising": bf.Model(table, **options)}
    assert bf.average(bf.fit_all(models, seed=1)).weights["rising"] > 0.9


def test_fits_may_have_different_numbers_of_draws(fits):
    short = bf.Model(bf.Lifetimes(DF, **AGES), level="sex").fit(**QUICK, chains=2, draws=700)
    life = bf.average({"long": fits["Gompertz"], "short": short}, weights=[0, 1]).life_expectancy(
        65
    )
    assert_allclose(life.draws.values.ravel(), short.life_expectancy(65).draws.values.ravel())


def test_what_cannot_be_averaged_is_refused(fits, mixed):
    other = bf.Model(bf.Lifetimes(DF[1:], **AGES)).fit(**QUICK)
    for given, options, message in [
        (fits | {"other": other}, {"weights": [1, 1, 1]}, "different data"),
        ({"one": other}, {}, "two or more"),
        (fits | {"law": 3}, {}, "not a fit"),
        (fits, {"weights": {"Gompertz": 1}}, "one for each"),
        (fits, {"weights": [1, -1]}, "from 0 up"),
        (fits, {"weights": [1, 1], "seed": 2}, "for stacking"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            bf.average(given, **options)
    with pytest.raises(bf.DataError, match=r"In 'Weibull'.*education"):
        mixed.life_expectancy(65, by="education")


def test_selections_share_is_mixed_too():
    people = bf.Lifetimes(DF, **AGES)
    laws = {"Gompertz": bf.Gompertz(), "DeMoivre": bf.DeMoivre()}
    fits = bf.fit_all(
        {k: bf.Model(people, level="sex", baseline=x) for k, x in laws.items()}, seed=1
    )
    *own, mixed = (
        bf.heterogeneity.convergence(x, "sex", "male", "female", (50, 85)).draws[..., 0]
        for x in (*fits.values(), bf.average(fits, weights=[1, 1]))
    )
    assert [(mixed == x).mean() for x in own] == [0.5, 0.5]


def test_parameters_deaths_and_forecasts_are_mixed_too():
    df = bf.datasets.denmark().query("70 <= age < 95 and year > 2004 and sex == 'male'")
    table = bf.Counts(df, age="age", deaths="deaths", exposure="exposure", year="year")
    laws = {"Gompertz": bf.Gompertz(), "Quadratic": bf.LogQuadratic()}
    options = {"level": "period", "frailty": None, "origin": 70}
    fits = bf.fit_all({k: bf.Model(table, baseline=x, **options) for k, x in laws.items()}, seed=1)
    average = bf.average(fits, weights=[0, 1])
    for ask in (
        lambda x: x.parameters(at={"period": 2010}).sel(parameter="slope"),
        lambda x: x.predict_deaths(table, by="year", seed=1),
        lambda x: x.improvement(80),
    ):
        assert_allclose(ask(average).draws, ask(fits["Quadratic"]).draws)
    assert average.plot_forecast(70, until=2012, max_age=95).lines


def test_two_time_scales_are_not_mixed(fits):
    since = bf.Model(bf.Lifetimes(DF, **AGES), time="since_entry").fit(**QUICK)
    assert "For people who enter at that age" in repr(since.frailty_mean(60))
    with pytest.raises(bf.DataError, match="one time="):
        bf.average(fits | {"since": since}, weights=[1, 1, 1])
