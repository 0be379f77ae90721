"""Periods, cohorts and the future of a walk."""

import pickle
from dataclasses import replace
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from by_year import ORIGIN, cells, counts, drawn, law_of, lives, people, truth
from life_tables import chiang
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
MAN = {"male": 1}


@pytest.fixture(scope="module")
def table():
    return cells(truth(45), births=5000)


@pytest.fixture(scope="module", params=[None, bf.Gamma()], ids=["no frailty", "gamma"])
def fit(request, table):
    return drawn(counts(table), draws=300, frailty=request.param)[1]


def first(estimate):
    return estimate.draws.isel(chain=0, draw=0).to_numpy()


@pytest.mark.parametrize("born", [1942.0, 1938.3, 1925.5])
@pytest.mark.one_in(3)
def test_a_cohort_meets_each_years_rates(fit, born):
    law = law_of(fit, 1)
    edges = np.r_[65, np.arange(np.ceil(born + 65.01), born + 100) - born, 100]

    def discounted(interest):
        def alive(age):
            drop = law.log_survival(born, age) - law.log_survival(born, 65)
            return np.exp(drop) / (1 + interest) ** (age - 65)

        pieces = pairwise(edges)
        return sum(integrate.fixed_quad(np.vectorize(alive), *ends, n=4)[0] for ends in pieces)

    options = {"at": MAN | {"cohort": born}, "max_age": 100}
    assert first(fit.life_expectancy(65, **options)) == pytest.approx(discounted(0), abs=1e-6)
    assert first(fit.annuity(65, 0.03, **options)) == pytest.approx(discounted(0.03), abs=1e-6)
    assert first(fit.life_table(65, **options).sel(age=65, column="ex")) == pytest.approx(
        discounted(0), abs=1e-5
    )
    found = first(fit.hazard([65, 80.4], at=options["at"]))
    assert_allclose(found, [law.rate(born, 65 + 1e-6), law.rate(born, 80.4)], rtol=1e-5)


@pytest.mark.parametrize("year", [2000, 2007, 2044])
def test_a_period_has_the_rates_of_the_cohorts_that_live_in_it(fit, year):
    law = law_of(fit, 1)
    ages = np.arange(ORIGIN, 105) + 0.5
    rates = np.array([law.rate(year + 0.5 - age, age) for age in ages])
    at = MAN | {"period": year + 0.5}
    assert_allclose(first(fit.hazard(ages, at=at)), rates, rtol=2e-3)
    fine = np.linspace(65, 104, 3901)
    log_rate = np.interp(fine, ages, np.log(rates))
    alive = np.exp(-integrate.cumulative_trapezoid(np.exp(log_rate), fine, initial=0))
    found = first(fit.life_expectancy(65, at=at, max_age=104))
    assert found == pytest.approx(np.trapezoid(alive, fine), abs=1e-3)
    assert first(fit.life_expectancy(65, at=at | {"period": year}, max_age=104)) == found


def test_current_conditions_have_always_held(table):
    fit = drawn(counts(table))[1]
    law = law_of(fit, 1)
    k, j = law.walks(2030)
    level = law.level + k + j * (ORIGIN - law.pivot)
    still = bf.Law(
        bf.Gompertz(),
        bf.Gamma(),
        origin=ORIGIN,
        level=level,
        slope=law.slope + j,
        variance=law.variance,
    )
    found = fit.life_expectancy(65, at=MAN | {"period": 2030.5}, current="conditions")
    assert first(found) == pytest.approx(still.life_expectancy(65), abs=1e-5)


@pytest.mark.one_in(2)
def test_one_draw_is_one_future(fit, tmp_path):
    def ask(source, **at):
        return source.hazard(
            80.5, at=MAN | at, frailty=1.0 if "variance" in fit.idata["posterior"] else None
        )

    alone = ask(fit, period=2060.5).draws
    among = ask(fit, period=[2050.5, 2060.5, 2120.5]).draws.sel(period=2060.5)
    xr.testing.assert_identical(alone, among)
    assert_allclose(ask(fit, cohort=1980).draws, alone, rtol=1e-6)  # who are 80.5 then
    by_sex = fit.hazard(80.5, by="male", at={"period": 2060.5}).draws.sel(male=1)
    assert_allclose(by_sex, fit.hazard(80.5, at=MAN | {"period": 2060.5}).draws, rtol=1e-12)
    fit.save(tmp_path / "fit.nc")
    for other in (bf.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_identical(ask(other, period=2060.5).draws, alone)


def test_the_future_follows_the_walks_equations(table):
    """Under the priors, the changes after the data must be those of a plain simulation."""
    sizes = {"drift": 0.004, "step": 0.01, "shock": 0.02}
    sizes |= {"by_male_departure": 0.05, "by_male_shock": 0.01}
    priors = {
        f"level_walk_{name}_sd": bf.Prior("Uniform", lower=size, upper=size * 1.0001)
        for name, size in sizes.items()
    }
    fit = drawn(counts(table), draws=4000, slope="1", frailty=None, priors=priors)[1]
    years = [2043, 2044, 2045, 2054, 2094]
    found = np.log(fit.hazard(80, at=MAN | {"period": years}).draws.values.reshape(-1, 5))

    rng = np.random.default_rng(0)
    n = 20_000
    wander, trend, speed, apart = np.zeros((4, n))
    paths, departures = [], []
    for _ in range(400):
        wander = 0.95 * wander + rng.normal(0, sizes["drift"], n)
        trend = trend + wander + rng.normal(0, sizes["step"], n)
        speed = 0.92 * speed + rng.normal(size=n)
        apart = 0.92 * apart + speed
        paths.append(trend)
        departures.append(apart)
    since = np.subtract(years, 2000)
    paths, departures = np.array(paths[250:]), np.array(departures[250:]) * 0.05 / apart.std()
    # The prior is on the mean drift over the data's 45 years.
    lacking = rng.normal(0, 0.025, n) - np.polyfit(np.arange(45), paths[:45], 1)[0]
    shocks = 0.02 * rng.standard_t(2, (5, n)) + 0.01 * rng.standard_t(4, (5, n))
    expected = (paths[since] + np.outer(since, lacking) + departures[since] + shocks).T
    # The last asks whether the drift of the data's end goes on.
    for contrast in (
        [0, -1, 1, 0, 0],
        [0, -1, 0, 1, 0],
        [0, -1, 0, 0, 1],
        [1, -2, 1, 0, 0],
        [10, -11, 0, 1, 0],
    ):
        assert stats.ks_2samp(found @ contrast, expected @ contrast).pvalue > 0.001


def test_a_new_group_has_deviations_of_its_own(table):
    df = pd.concat([table.query("year < 2008").assign(area=area) for area in "abc"])
    level = "male + (1 | area) + walk(period, by=area) + walk(period, by=male) + walk(period)"
    fit = drawn(counts(df), draws=200, level=level, slope="1", frailty=None)[1]
    at = MAN | {"area": ["a", "new"], "period": [2003.5, 2040.5]}
    both = fit.hazard(70, at=at).draws
    alone = fit.hazard(70, at=MAN | {"area": "new", "period": 2040.5}).draws
    assert_allclose(alone, both.sel(area="new", period=2040.5), rtol=1e-12)
    change = np.log(both).diff("area").diff("period")
    assert 0.1 < change.std() < 0.3  # two deviations of about 0.1, each in two distant years


def test_many_dates_of_birth_are_shared_between_whole_years():
    fit = drawn(lives(people(truth(12), 30)), frailty=None)[1]

    def mean_of(born):
        over = pd.DataFrame({"cohort": born})
        return fit.life_expectancy(70, at=MAN, over=over, max_age=85)

    years = [1938, 1939, 1940, 1938.3, 1939.6]
    each = first(fit.life_expectancy(70, at=MAN | {"cohort": years}, max_age=85))
    assert first(mean_of(years[3:])) == pytest.approx(each[3:].mean(), abs=1e-6)
    many = mean_of(np.r_[np.linspace(1938.2, 1938.4, 10), np.linspace(1939.5, 1939.7, 10)])
    assert first(many) == pytest.approx(each[:3] @ [0.35, 0.35, 0.3], abs=1e-6)
    assert "two nearest whole years" in notes(many)


@pytest.mark.parametrize(
    "time", [{"cohort": 1975.25}, {"period": 2060.5}], ids=["cohort", "period"]
)
def test_a_fits_law_has_the_same_future(fit, time):
    at = MAN | time
    expected = fit.life_expectancy(65, at=at, max_age=100)
    found = fit.law(at).life_expectancy(65, max_age=100)
    assert_allclose(found.draws, expected.draws, rtol=1e-6)
    law = fit.law(at, draw=0)
    assert law.life_expectancy(65, max_age=100) == pytest.approx(first(expected), rel=1e-6)
    lived = law.simulate(20_000, entry=65, max_age=100, seed=1)["exit"] - 65
    assert abs(lived.mean() - first(expected)) < 4 * lived.sem()
    two = fit.law(pd.DataFrame([at | {"male": 0}, at]), draw=0).life_expectancy(65, max_age=100)
    assert two[1] == pytest.approx(first(expected), rel=1e-6)


def test_predictions_carry_the_future(fit):
    at = MAN | {"cohort": 1990}
    expected = fit.life_expectancy(65, at=at, max_age=100).draws
    for size, reach in ((50, 1.6), (10**6, 0.02)):
        found = fit.predict_life(65, at=at, max_age=100, size=size, seed=1).draws
        assert (found - expected).std() < reach < expected.std() * 2


@pytest.mark.slow
def test_every_comparison_of_a_cohort_agrees_with_its_gap(table):
    fit = drawn(counts(table))[1]
    between, options = ("male", 0, 1), {"age": 65, "at": {"cohort": 1970.5}}
    gap = fit.gap(*between, **options).draws
    assert_allclose(fit.gap_by_age(*between, **options).draws.sum("band"), gap, atol=1e-4)
    assert_allclose(
        fit.gap_by_mechanism(*between, **options).draws.sum("mechanism"), gap, atol=1e-4
    )
    chances = [fit.outliving("male", *sides, **options).draws for sides in ((0, 1), (1, 0))]
    assert_allclose(sum(chances), 1, atol=1e-5)
    median = first(fit.median_life(65, at=MAN | options["at"]))
    assert first(fit.survival(65, 65 + median, at=MAN | options["at"])) == pytest.approx(0.5)


def notes(estimate):
    return " ".join(estimate.notes)


def test_results_say_where_in_time_they_lie(fit):
    inside, ahead, before = (
        notes(fit.life_expectancy(65, at=MAN | {"period": year})) for year in (2044.9, 2045, 1990)
    )
    assert "data's years" not in inside
    assert "forecast" not in inside
    assert "A forecast past 2044, the data's last year" in ahead
    assert "beyond the data's years" not in ahead
    assert "mean trend is taken as certain" in before
    assert "A forecast" in notes(fit.life_expectancy(65, at=MAN | {"cohort": 1970}))
    with pytest.raises(bf.DataError, match="more than 120 years later"):
        fit.life_expectancy(65, at={"period": 2200})


@pytest.mark.parametrize("at", [{"period": 2046}, {"cohort": 1970}], ids=["period", "cohort"])
def test_a_straight_line_past_the_data_says_that_it_is_certain_and_names_the_walk(table, at):
    fit = drawn(counts(table), level="male + period", slope="1", frailty=None)[1]
    said = notes(fit.life_expectancy(65, at=MAN | at))
    assert "takes the trend as certain" in said
    assert "walk(period)" in said
    assert "walk" not in notes(fit.life_expectancy(65, at=MAN | {"period": 2020}))


class TestFanChart:
    @pytest.fixture(autouse=True)
    def close(self):
        yield
        plt.close("all")

    @pytest.fixture
    def short(self, table):
        df = table.query("year < 2008 and year != 2003")
        return df, drawn(counts(df), draws=50, frailty=None)[1]

    @staticmethod
    def dots(ax):
        return [
            c.get_offsets().data for c in ax.collections if type(c).__name__ == "PathCollection"
        ]

    def test_it_has_three_bands_and_each_years_plain_table(self, short):
        df, fit = short
        ax = fit.plot_forecast(65, by="male", until=2020, max_age=100)
        assert len(ax.collections) == 2 * (3 + 1)
        assert ax.lines[0].get_xdata()[[0, -1]].tolist() == [2000.5, 2020.5]
        for male, dots in enumerate(self.dots(ax)):
            plain = df[df["male"] == male].groupby("year").apply(lambda rows: chiang(rows, 65)[0])
            assert_allclose(dots, np.column_stack([plain.index + 0.5, plain]), atol=0.04)
        women, men = self.dots(ax)
        (gaps,) = self.dots(fit.plot_forecast(65, gap=("male", 0, 1), max_age=100))
        assert_allclose(gaps[:, 1], women[:, 1] - men[:, 1], atol=0.04)

    def test_lifetimes_are_cut_into_years(self):
        laws = [
            replace(law, k=0.3 * (np.arange(6) == 3), j=np.zeros(6), trend_before=0)
            for law in truth(6)
        ]
        fit = drawn(lives(people(laws, 100_000)), draws=10, frailty=None)[1]
        (dots,) = self.dots(fit.plot_forecast(65, at=MAN, until=2006, max_age=85))
        rates = cells(laws).query("male == 1 and age < 85").eval("deaths = rate * exposure")
        expected = rates.groupby("year").apply(lambda rows: chiang(rows, 65)[0])
        assert_allclose(dots[:, 1], expected, atol=0.6)
        assert dots[:, 1].argmin() == 3

    def test_without_rows_it_says_why_there_are_no_dots(self, short, tmp_path):
        short[1].save(tmp_path / "fit.nc")
        ax = bf.load(tmp_path / "fit.nc").plot_forecast(65, at=MAN, until=2010)
        assert not self.dots(ax)
        assert "rows=True" in ax.texts[0].get_text()

    def test_it_needs_calendar_time(self, table):
        fit = drawn(counts(table), level="male", slope="1")[1]
        with pytest.raises(bf.DataError, match=r"Add walk\(period\)"):
            fit.plot_forecast(65)


@pytest.mark.parametrize("time", [{"period": 2020.5}, {"cohort": 1950}], ids=["period", "cohort"])
@pytest.mark.parametrize("draws", [190, 400], ids=["in batches", "shifting"])
def test_a_large_covariate_distribution_has_the_mean_of_its_people_in_every_draw(time, draws):
    rng = np.random.default_rng(0)
    df = people(truth(8), 6000)
    df = df.assign(**{name: rng.normal(size=len(df)) for name in "abc"})
    level = "male + walk(period, by=male) + x + a + b + c"
    fit = drawn(lives(df), draws=draws, level=level, slope="1")[1]
    found = fit.survival(65, 80, at=time).draws.to_numpy().ravel()
    for draw in (0, draws - 1):
        law = fit.law(df[["male", "x", "a", "b", "c"]].assign(**time), draw=draw)
        assert found[draw] == pytest.approx(law.survival(65, 80).mean(), abs=1e-4)
