"""Predicted deaths, the pace of improvement, and their tables and figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from by_year import ORIGIN, cells, counts, drawn, law_of, truth
from injected import as_fit
from numpy.testing import assert_allclose

import bayesfrail as bf

TABLE = cells(truth(6), births=1e4, ages=range(ORIGIN, 80))


def fixed(value):
    return bf.Prior("Uniform", lower=value, upper=value + 1e-9)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def trend():
    model = bf.Model(counts(TABLE), level="male + period", frailty=None, origin=ORIGIN)
    return model.fit(seed=1, progress=False, draws=300)


def rates(fit, df):
    """Gompertz's hazard in the middle of each cell, by draw and cell."""
    level, slope = (
        fit.idata["posterior"][x].stack(s=["chain", "draw"]) for x in ("level", "slope")
    )
    design = np.column_stack([np.ones(len(df)), df["male"], df["year"] + 0.5])
    return np.exp(design @ level.to_numpy() + np.outer(df["age"] + 0.5 - ORIGIN, slope)).T


class TestPredictedDeaths:
    def test_they_are_poisson_around_each_draws_expectation(self, trend):
        found = trend.predict_deaths(counts(TABLE), by=["male", "year"], seed=1)
        means = (rates(trend, TABLE) * TABLE["exposure"].to_numpy()).reshape(-1, 2, 6, 20).sum(-1)
        z = (found.draws.to_numpy().reshape(means.shape) - means) / np.sqrt(means)
        assert_allclose([z.mean(), z.std()], [0, 1], atol=0.025)  # of 14,400 values
        assert found.draws["year"].to_numpy().tolist() == list(range(2000, 2006))

    def test_the_excess_is_the_observed_less_the_predicted(self, trend):
        predicted, excess = (
            trend.predict_deaths(counts(TABLE), by="male", excess=x, seed=1) for x in (False, True)
        )
        total = (predicted.draws + excess.draws).to_numpy()
        assert (total == TABLE.groupby("male")["deaths"].sum().to_numpy()).all()
        assert "prob_positive" in excess.summary()

    def test_overdispersion_adds_the_variance_of_a_negative_binomial(self):
        priors = {"central_level": fixed(-3), "central_slope": fixed(0.1)}
        priors |= {"overdispersion": fixed(0.2)}
        options = {"level": "1", "slope": "1", "frailty": None, "overdispersion": True}
        model = bf.Model(counts(TABLE), origin=ORIGIN, priors=priors, **options)
        prior = model.prior_predictive(seed=1, draws=4000)

        cell = TABLE.query("male == 0 and age == 70 and year == 2000")
        deaths = as_fit(model, prior).predict_deaths(counts(cell), seed=1).draws
        assert_allclose(deaths.var(), deaths.mean() + 0.04 * deaths.mean() ** 2, rtol=0.08)

    @pytest.mark.parametrize("frailty", [None, bf.Gamma()])
    def test_a_walks_future_is_that_of_its_other_results(self, frailty):
        fit = drawn(counts(TABLE), frailty=frailty)[1]
        later = pd.DataFrame({"male": 1, "year": [2003, 2020], "age": 70, "exposure": 1e13})
        later = bf.Counts(later, age="age", deaths=None, exposure="exposure", year="year")
        found = fit.predict_deaths(later, by="year").draws / 1e13
        assert_allclose(found[0, 0, 0], law_of(fit, 1).rate(1933, 70.5), rtol=1e-4)
        expected = fit.hazard(70.5, at={"male": 1, "cohort": 1950}).draws
        assert_allclose(found.sel(year=2020), expected, rtol=1e-4)

    def test_causes_add_up_and_need_not_be_in_the_cells(self):
        both = pd.concat([TABLE.assign(cause=x, deaths=TABLE["deaths"] // 2) for x in "ab"])
        data = bf.Counts(
            both, age="age", deaths="deaths", exposure="exposure", year="year", cause="cause"
        )
        fit = drawn(data, level="male", slope="1", frailty=None)[1]
        parts, whole = (fit.predict_deaths(counts(TABLE), by=x, seed=1) for x in ("cause", None))
        assert_allclose(parts.draws.sum("cause"), whole.draws)
        rate = fit.hazard(70.5, at={"male": 0}, without="a").draws
        one = counts(TABLE.query("male == 0 and age == 70 and year == 2000").assign(exposure=1e13))
        assert_allclose(
            fit.predict_deaths(one, by="cause").sel(cause="b").draws, 1e13 * rate, rtol=1e-4
        )
        with pytest.raises(bf.DataError, match="no deaths of the cause"):
            fit.predict_deaths(counts(TABLE), by="cause", excess=True)

    @pytest.mark.parametrize(("column", "outside"), [("year", "years"), ("age", "ages")])
    def test_a_line_that_is_extrapolated_warns(self, trend, column, outside):
        with pytest.warns(bf.ExtrapolationWarning, match=f"100.0% .* outside the data's {outside}"):
            trend.predict_deaths(counts(TABLE.assign(**{column: TABLE[column] + 20})))

    def test_mistakes_are_named(self, trend):
        empty = bf.Counts(TABLE, age="age", deaths=None, exposure="exposure", year="year")
        for call, message in [
            (lambda: trend.predict_deaths(TABLE), "takes bf.Counts"),
            (lambda: trend.predict_deaths(counts(TABLE[:20].drop(columns="year"))), "need year="),
            (lambda: trend.predict_deaths(counts(TABLE.drop(columns="male"))), "'male'"),
            (lambda: trend.predict_deaths(counts(TABLE), by="region"), "'region'"),
            (lambda: trend.predict_deaths(counts(TABLE.assign(age=TABLE["age"] - 5))), "origin"),
            (lambda: trend.predict_deaths(empty, excess=True), "needs the cells' deaths"),
            (lambda: bf.Model(empty), "needs the cells' deaths"),
            (lambda: bf.observed(empty), "needs the cells' deaths"),
        ]:
            with pytest.raises(bf.DataError, match=message):
                call()


class TestImprovement:
    @pytest.mark.parametrize("years", [1, 3])
    def test_under_a_line_it_is_minus_the_trend_at_every_age(self, trend, years):
        found = trend.improvement([65, 75], years=years, at={"male": 1}).draws
        assert found["period"].to_numpy().tolist() == list(np.arange(2000 + years, 2006) + 0.5)
        slope = trend.idata["posterior"]["level"][..., -1].drop_vars("level_term")
        assert_allclose(found + 100 * slope, 0, atol=1e-6)

    def test_its_surface_has_age_upwards_and_a_panel_for_each_group(self):
        fit = drawn(counts(TABLE), frailty=None)[1]
        fall = fit.improvement([61, 65, 70, 75], by="male")
        panels = fall.plot(kind="surface").figure.axes[:2]
        for male, panel in enumerate(panels):
            expected = fall.sel(male=male).draws.median(["chain", "draw"]).transpose("age", ...)
            assert_allclose(panel.collections[0].get_array(), expected)
        assert (panels[0].get_xlabel(), panels[0].get_ylabel()) == ("Calendar year", "Age (years)")
        with pytest.raises(bf.DataError, match="each of two numbers"):
            fall.sel(age=65).plot(kind="surface")


def test_the_surface_of_residuals_is_that_of_the_poisson_deviance(trend):
    check = trend.check_rates(by="year")
    deaths, expected = (check.summary()[x].unstack("year") for x in ("deaths", "expected"))
    deviance = 2 * (deaths * np.log(deaths / expected) - deaths + expected)
    drawn_values = check.plot(kind="residuals").collections[0].get_array()
    assert_allclose(drawn_values, np.sign(deaths - expected) * np.sqrt(deviance))


def test_a_life_table_exports_as_a_grid_of_ages_by_years(trend, tmp_path):
    qx = trend.life_table(70, max_age=73, by="male", at={"period": [2001.5, 2002.5]}).sel(
        column="qx"
    )
    qx.grid(statistic="upper").export(tmp_path / "qx.csv")
    read = pd.read_csv(tmp_path / "qx.csv", comment="#", index_col=["male", "age"])
    assert list(read) == ["2001", "2002"]
    one = qx.sel(male=1, age=71, period=2002.5).draws
    assert_allclose(read.loc[(1, 71), "2002"], one.quantile(0.975))
    with pytest.raises(bf.DataError, match="statistic= is one of"):
        qx.grid(statistic="mode")
