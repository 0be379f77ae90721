"""What each result says of the data that it rests on, and of whom it describes."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from heard import QUICK, A, cells, deaths, expectancy, followed, heard, people, stock
from life_tables import mean, us_rates
from numpy.testing import assert_allclose
from scipy import integrate

import bayesfrail as bf

RATES = bf.Rates(us_rates().query("sex == 'female'"))


def said(estimate):
    return " ".join(estimate.notes)


def percent(estimate):
    return float(re.search(r"That is ([\d.]+)%", said(estimate))[1])


def until(last, n=30_000):
    """Women are followed to the first of the ``last`` ages, and men to the second."""
    rng = np.random.default_rng(1)
    male = rng.integers(2, size=n)
    sex = np.array(["female", "male"])[male]
    return people(
        followed(deaths(rng, n, v=0), rng.uniform(40, 60, n), np.array(last)[male], sex=sex)
    )


@pytest.fixture(scope="module")
def short():
    return bf.Model(until([70.0, 70.0]), level="sex", frailty=None).fit(**QUICK)


def test_the_share_past_the_data_is_that_of_the_years_lived(short):
    with pytest.warns(bf.ExtrapolationWarning, match="max_age=70"):
        years = short.life_expectancy(65)
    assert percent(years) == pytest.approx(
        100 - 100 * expectancy(65, 70, v=0) / expectancy(65, v=0), abs=2
    )
    assert "nothing is extrapolated" in said(short.life_expectancy(65, max_age=70))
    assert "nothing is extrapolated" in said(short.life_expectancy(65, close_with=RATES))


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.median_life(65),
        lambda fit: fit.modal_age(65),
        lambda fit: fit.annuity(65, 0.03),
        lambda fit: fit.life_table(65, width=5),
        lambda fit: fit.lifespan_spread(65),
        lambda fit: fit.survival(65, 90),
        lambda fit: fit.hazard([60, 90]),
        lambda fit: fit.standardised_rate("esp2013"),
        lambda fit: fit.gap("sex", "female", "male", age=65),
        lambda fit: fit.predict_life(65, seed=1),
        lambda fit: fit.life_expectancy(0, max_age=70),
        lambda fit: fit.life_expectancy(65, close_with=RATES, close_at=90),
        lambda fit: fit.law({"sex": "male"}).life_expectancy(65),
    ],
)
def test_every_quantity_warns_and_keeps_the_warning(short, call):
    with heard() as found:
        result = call(short)
    assert found[bf.ExtrapolationWarning].strip() in result.notes


def test_what_needs_no_later_rates_is_not_extrapolated(short):
    for estimate in (short.life_quantile(45, 0.1), short.survival(45, 70), short.hazard(69)):
        assert "nothing is extrapolated" in said(estimate)


def test_a_law_from_the_maximum_warns_too():
    law = bf.Model(until([70.0, 70.0]), frailty=None).mle().law()
    with pytest.warns(bf.ExtrapolationWarning, match="40 to 70"):
        law.life_expectancy(65)
    assert law.life_expectancy(65, max_age=70) < 5


def test_each_group_has_its_own_ages_also_after_loading(tmp_path):
    fit = bf.Model(until([110.0, 75.0]), level="sex", frailty=None).fit(**QUICK)
    fit.save(tmp_path / "fit.nc")
    for result in (fit, bf.load(tmp_path / "fit.nc")):
        result.life_expectancy(65, at={"sex": "female"})
        with pytest.warns(bf.ExtrapolationWarning, match="for sex 'male', 40 to 75"):
            result.life_expectancy(65, by="sex")


def test_a_thin_tail_gets_a_note_and_no_warning():
    fit = bf.Model(until([94.0, 94.0], 100_000), frailty=None).fit(**QUICK)
    exact = 100 - 100 * expectancy(65, 94, v=0) / expectancy(65, v=0)
    assert percent(fit.life_expectancy(65)) == pytest.approx(exact, abs=0.1)


LOG_A, TREND = -11.2, -0.02


def period_rate(x, when, v, makeham=0.0, z=None):
    """The cohort's gamma-Gompertz hazard, at the age that it has at this time."""
    a, b = np.exp(LOG_A + TREND * (when - x - 2000)), 0.12 + TREND
    return makeham + a * np.exp(b * x) * (z or 1 / (1 + v * a * np.expm1(b * x) / b))


def table_of(rate, age):
    x = np.linspace(age, 170, 20_001)
    return np.trapezoid(np.exp(-integrate.cumulative_trapezoid(rate(x), x, initial=0)), x)


def years_of_counts(**law):
    age, year = (grid.ravel() for grid in np.meshgrid(np.arange(60, 105), np.arange(1990, 2011)))
    df = pd.DataFrame({"age": age, "year": year, "exposure": 1e6 * np.exp(-np.exp((age - 85) / 9))})
    return cells(
        df.assign(deaths=df["exposure"] * period_rate(age + 0.5, year + 0.5, **law)), year="year"
    )


@pytest.fixture(scope="module")
def trended():
    return bf.Model(years_of_counts(v=0.2), level="period").fit(**QUICK)


def test_a_period_table_with_frailty_is_that_of_the_years_rates(trended):
    at = {"period": 2000.5}
    exact = [table_of(lambda x: period_rate(x, 2000.5, 0.2), age) for age in (65, 85)]
    assert_allclose(mean(trended.life_expectancy([65, 85], at=at)), exact, atol=1e-3)
    assert_allclose(mean(trended.law(at).life_expectancy([65, 85])), exact, atol=1e-3)
    assert_allclose(trended.law(at, draw=0).life_expectancy([65, 85]), exact, atol=5e-3)
    assert mean(trended.hazard(95, at=at)) == pytest.approx(period_rate(95, 2000.5, 0.2), rel=1e-3)
    selected = period_rate(95, 2000.5, 0.2) / period_rate(95, 2000.5, 0.2, z=1)
    assert mean(trended.frailty_mean(95, at=at)) == pytest.approx(selected, rel=3e-3)
    individual = table_of(lambda x: period_rate(x, 2000.5, 0.2, z=2), 65)
    assert mean(trended.life_expectancy(65, at=at, frailty=2)) == pytest.approx(
        individual, abs=3e-3
    )
    lives = trended.law(at, draw=0).simulate(40_000, entry=65, seed=1)["exit"] - 65
    assert lives.mean() == pytest.approx(exact[0], abs=3 * lives.sem())
    parts = trended.gap_by_mechanism("period", 2005, 1995, age=65).summary()["mean"]
    assert parts.sum() == pytest.approx(mean(trended.gap("period", 2005, 1995, age=65)), abs=1e-4)


def test_current_conditions_are_the_other_quantity(trended):
    law = {"a": np.exp(LOG_A + TREND * 0.5), "b": 0.12, "v": 0.2}
    found = trended.life_expectancy(65, at={"period": 2000.5}, current="conditions")
    assert mean(found) == pytest.approx(expectancy(65, **law), abs=1e-3)
    assert "always" in said(found)
    with pytest.raises(bf.DataError, match="current= is for one calendar time"):
        trended.life_expectancy(65, at={"cohort": 1930}, current="rates")


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"shape": "1"},
        {"makeham": True},
        {"frailty": bf.InverseGaussian()},
        {"baseline": bf.DeMoivre()},
        {"baseline": bf.Weibull()},
    ],
    ids=str,
)
@pytest.mark.one_in(3)
def test_any_period_table_has_the_rates_of_the_cohorts_then_alive(options):
    fit = bf.Model(years_of_counts(v=0.2, makeham=0.002), level="period", **options).fit(
        seed=1, progress=False, draws=20, chains=1, tune=100
    )
    ages = np.linspace(65, 100, 71)
    rates = [fit.hazard(x, at={"cohort": 2000 - x}).draws.values.ravel() for x in ages]
    exact = np.exp(-integrate.simpson(rates, x=ages, axis=0))
    assert_allclose(
        fit.survival(65, 100, at={"period": 2000}).draws.values.ravel(), exact, rtol=2e-4
    )


def test_years_past_the_data(trended):
    assert "data's years" not in said(trended.life_expectancy(65, at={"period": 2005}))
    with pytest.warns(bf.ExtrapolationWarning, match="data's years, 1990 to 2011. That is 100%"):
        trended.life_expectancy(65, at={"period": 2030})
    with pytest.warns(bf.ExtrapolationWarning, match="data's years") as caught:
        years = trended.life_expectancy(65, at={"cohort": 1936})
    law = {"a": np.exp(LOG_A - 64 * TREND), "b": 0.12 + TREND, "v": 0.2}
    share = re.search(r"(\d+)%", str(caught[0].message))[1]
    assert int(share) == pytest.approx(100 - 100 * expectancy(65, 75, **law) / mean(years), abs=1)


def test_a_law_for_a_distant_year_warns(trended):
    maximum = bf.Model(years_of_counts(v=0.2), level="period").mle()
    for source in (maximum, trended):
        source.law({"period": 2012})
        source.law({"cohort": 1920})
        for at in ({"period": 2040}, {"cohort": 1970}):
            with pytest.warns(bf.ExtrapolationWarning, match="data's years, 1990 to 2011"):
                source.law(at)


def test_a_year_that_is_a_plain_covariate_is_watched_too():
    df = stock(20_000, v=0, a=A).assign(year=lambda d: 2000 + d.index % 10)
    fit = bf.Model(people(df), level="year", frailty=None).fit(**QUICK)
    with heard():
        assert "data's years, 2000 to 2009" in said(fit.life_expectancy(65, at={"year": 2040}))


def other_number(estimate):
    return float(re.search(r"it is about ([\d.]+) years", said(estimate))[1])


@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
def test_a_standardised_gap_gives_the_peoples_own():
    rng = np.random.default_rng(1)
    male = rng.integers(2, size=60_000)
    smoker = rng.random(len(male)) < np.where(male, 0.5, 0.15)
    death = deaths(rng, len(male), a=A * np.exp(0.3 * male + 0.8 * smoker), v=0)
    entry = rng.uniform(50, 85, len(male))
    data = people(followed(death, entry, entry + 15, male=male, smoker=smoker))
    fit = bf.Model(data, level="male + smoker", frailty=None).fit(**QUICK)
    women, men = (death[(death > 65) & (male == j)].mean() for j in (0, 1))
    gap = fit.gap("male", 0, 1, age=65)
    assert "Standardised" in said(gap)
    assert mean(gap) < women - men - 1
    assert other_number(gap) == pytest.approx(women - men, abs=0.25)
    own = fit.gap("male", 0, 1, age=65, over="at_age")
    assert mean(own) == pytest.approx(women - men, abs=0.25)
    assert mean(own) == pytest.approx(other_number(gap), abs=0.05)
    assert "As observed" not in said(own)


@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
def test_an_average_over_the_age_at_entry_gives_that_of_those_who_enter_then():
    rng = np.random.default_rng(1)
    entry = rng.uniform(50, 90, 20_000)
    death = entry + deaths(rng, len(entry), a=np.exp(-4.8 + 0.09 * (entry - 65)), b=0.12, v=0)
    data = people(followed(death, entry, entry + 25, months=12 * entry))
    years = bf.Model(data, level="months", frailty=None).fit(**QUICK).life_expectancy(60)
    assert 'at={"months": 720}' in said(years)
    assert other_number(years) == pytest.approx(
        expectancy(0, a=np.exp(-5.25), b=0.12, v=0), abs=0.4
    )


def test_a_state_is_said_to_be_held_for_life():
    df = stock(1500).assign(id=lambda d: d.index, middle=lambda d: (d["entry"] + d["exit"]) / 2)
    spells = [
        df.assign(exit=df["middle"], died=False, home=0),
        df.assign(entry=df["middle"], home=df["id"] % 2),
    ]
    with heard():
        fit = bf.Model(people(pd.concat(spells), id="id"), level="sex + home", frailty=None).fit(
            **QUICK
        )
        assert "people change in home" in said(fit.life_expectancy(65, by="home"))


@pytest.mark.parametrize(
    ("others", "net"), [(["alive", "heart"], True), (["heart"], True), (["alive"], False)]
)
def test_one_cause_is_said_to_leave_out_the_others(others, net, tmp_path):
    df = stock(1000)
    df["died"] = np.where(df["died"], "cancer", np.resize(others, len(df)))
    bf.Model(people(df, event_label="cancer"), frailty=None).fit(**QUICK).save(tmp_path / "fit.nc")
    estimate = bf.load(tmp_path / "fit.nc").survival(65, 80)
    assert ("counting only died 'cancer' as death" in estimate.subject) == net
    assert ("a world without them" in said(estimate)) == net


@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
def test_a_figure_says_briefly_that_much_is_extrapolated(short):
    thin = bf.Model(until([94.0, 94.0]), frailty=None).fit(**QUICK)
    captions = [fit.life_expectancy(65).plot().texts[0].get_text() for fit in (short, thin)]
    plt.close("all")
    assert captions[0].endswith("Extrapolated beyond the data's ages, 40 to 70.")
    assert "Extrapolated" not in captions[1]
