"""Known rates that take over from a law at some age."""

import injected
import kinds
import life_tables as tables
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate

import bayesfrail as bf

OLD = pd.DataFrame({"age": [80, 95], "width": [15, np.inf], "rate": [0.2, 0.5]})
RATES = bf.Rates(OLD, width="width")
BY_SEX = bf.Rates(
    pd.concat([OLD.assign(male=0), OLD.assign(male=1, rate=[0.3, 0.6])]), width="width", by="male"
)
CLOSED = {"close_with": RATES, "close_at": 90}
LAW = bf.Law(bf.Gompertz(), bf.Gamma(), origin=50, level=-5, slope=0.11, variance=0.5)


def survival(age, level=-5.0, rates=(0.2, 0.5)):
    H = np.exp(level) * np.expm1(0.11 * (np.minimum(age, 90) - 50)) / 0.11
    later = rates[0] * np.clip(age - 90, 0, 5) + rates[1] * np.maximum(age - 95, 0)
    return (1 + 0.5 * H) ** -2 * np.exp(-later)


def area(function, start):
    return integrate.quad(function, start, 200, points=[90, 95])[0]


def test_each_quantity_follows_the_closed_curve():
    assert LAW.life_expectancy(65, **CLOSED) == pytest.approx(area(survival, 65) / survival(65))
    assert_allclose(
        LAW.survival(65, [80, 97], **CLOSED), survival(np.array([80, 97])) / survival(65)
    )
    assert_allclose(LAW.hazard([89, 90, 96], **CLOSED), [LAW.hazard(89), 0.2, 0.5])
    assert LAW.median_life(96, **CLOSED) == pytest.approx(np.log(2) / 0.5)
    assert LAW.lifespan_spread(96, **CLOSED) == pytest.approx(2)
    discounted = area(lambda age: survival(age) * 1.03 ** (65 - age), 65) / survival(65)
    assert LAW.annuity(65, 0.03, **CLOSED) == pytest.approx(discounted)
    assert_allclose(LAW.life_table([85, 90, 95], **CLOSED)["mx"].iloc[1:], [0.2, 0.5])
    assert LAW.ageing_rate(70, **CLOSED) == pytest.approx(LAW.ageing_rate(70))
    assert LAW.standardised_rate("who", age=95, per=1, **CLOSED) == pytest.approx(0.5)


def test_frailty_neither_acts_nor_is_selected_after_closing():
    assert LAW.hazard(92, frailty=3.0, **CLOSED) == pytest.approx(0.2)
    assert LAW.frailty_mean(99, **CLOSED) == pytest.approx(LAW.frailty_mean(90))


def test_a_limit_after_closing_is_lifted_and_one_before_it_stays():
    def law(omega):
        return bf.Law(bf.DeMoivre(omega), origin=50, level=-5, slope=0.07)

    assert law(100).life_expectancy(105, **CLOSED) == pytest.approx(2)
    assert law(88).life_expectancy(65, **CLOSED) == pytest.approx(law(88).life_expectancy(65))


@pytest.fixture(scope="module")
def case():
    return kinds.case("stock", n=600)


@pytest.fixture(scope="module")
def fit(case):
    return injected.injected(case, draws=4)


def test_each_profile_of_a_covariate_distribution_takes_its_own_schedule(case, fit):
    male = case.df["male"].to_numpy()
    level, rates = (
        -5 + 0.5 * male - 0.6 * case.df["x"].to_numpy(),
        (0.2 + male / 10, 0.5 + male / 10),
    )
    expected = area(lambda t: np.mean(survival(t, level, rates) / survival(80, level, rates)), 80)
    result = fit.life_expectancy(80, close_with=BY_SEX, close_at=90)
    assert_allclose(result.draws, expected, atol=1e-4)
    assert "From age 90, everyone dies at the rates given for their male" in " ".join(result.notes)


def test_comparisons_are_closed_on_both_sides(fit):
    closed = {"close_with": BY_SEX, "close_at": 90}
    gap = fit.gap("male", 0, 1, age=65, **closed).draws
    by_sex = fit.life_expectancy(65, by="male", **closed)
    assert_allclose(gap, by_sex.contrast("male", 0, 1).draws, atol=1e-4)
    for parts in (fit.gap_by_age, fit.gap_by_mechanism):
        draws = parts("male", 0, 1, age=65, **closed).draws
        assert_allclose(draws.sum(draws.dims[-1]), gap, atol=1e-4)
    assert_allclose(fit.outliving("male", 0, 1, age=95, **closed).draws, 0.6 / 1.1, atol=1e-6)
    assert_allclose(fit.hazard_ratio("male", 1, 0, age=92, **closed).draws, 1.5)
    lives = fit.predict_life(95, size=100, seed=1, at={"male": 0}, **closed)
    assert abs(tables.mean(lives) - 2) < 4 * 2 / np.sqrt(400)


def test_by_default_it_closes_where_the_data_end(case, fit):
    oldest = case.df["exit"].max()
    by_default = fit.life_expectancy(65, close_with=RATES)
    assert_allclose(
        by_default.draws, fit.life_expectancy(65, close_with=RATES, close_at=oldest).draws
    )
    assert not any("Extrapolated" in note for note in fit.hazard(110, close_with=RATES).notes)


def test_a_period_selects_the_year():
    fit = injected.injected(kinds.case("period", n=200), draws=4)
    years = pd.concat([OLD.assign(year=2000), OLD.assign(year=2001, rate=[0.1, 0.4])])
    closed = {"close_with": bf.Rates(years, width="width", year="year"), "close_at": 90}
    hazard = fit.hazard(92, at={"period": [2000.5, 2001]}, **closed)
    assert_allclose(tables.mean(hazard), [0.2, 0.1])
    with pytest.raises(bf.DataError, match="differ by 'year'"):
        fit.hazard(92, at={"cohort": 1910}, **closed)


def test_a_dimension_of_a_laws_draws_selects_the_schedule():
    level = xr.DataArray(np.full((1, 4, 2), -5.0), {"male": [1, 0]}, ("chain", "draw", "male"))
    law = bf.Law(bf.Gompertz(), origin=50, level=level, slope=0.1)
    assert_allclose(tables.mean(law.hazard(92, close_with=BY_SEX, close_at=90)), [0.3, 0.2])


def test_rates_that_end_early_say_so(fit):
    notes = fit.life_expectancy(65, close_with=bf.Rates(OLD[:1], width=15), close_at=85).notes
    assert any("end at age 95" in note for note in notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"close_at": 90}, "needs the rates"),
        ({"close_with": RATES}, "Give the age to close at"),
        ({"close_with": OLD, "close_at": 90}, "takes bf.Rates"),
        ({"close_with": RATES, "close_at": 70}, "no rate for age 70"),
        ({"close_with": RATES, "close_at": [85, 90]}, "one number"),
        ({"close_with": BY_SEX, "close_at": 90}, "differ by 'male'"),
        (CLOSED | {"close_with": bf.Rates(OLD.assign(rate=[1, 0]), width="width")}, "is zero"),
    ],
)
def test_what_cannot_close_is_refused(options, message):
    with pytest.raises(bf.DataError, match=message):
        LAW.life_expectancy(65, **options)


@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
@pytest.mark.slow
def test_englands_deciles_come_nearer_their_tables(shared):
    df = tables.england(shared).query("age >= 40")
    nation = (
        df.groupby(["sex", "age", "width"], as_index=False).sum().eval("rate = deaths / exposure")
    )
    for sex, rows in df.groupby("sex"):
        full = np.array([tables.chiang(table, 40)[0] for _, table in rows.groupby("imd")])
        data = tables.counts(rows.query("age < 75"))
        model = bf.Model(data, level="C(imd)", slope="C(imd)", frailty=None, origin=40)
        fit = model.fit(seed=1, progress=False)
        own = bf.Rates(nation[nation["sex"] == sex], width="width")
        errors = {
            name: tables.mean(fit.life_expectancy(40, by="imd", **options)) - full
            for name, options in {
                "law": {},
                "closed at 90": {"close_with": own, "close_at": 90},
                "closed at 75": {"close_with": own},
            }.items()
        }
        for name, error in errors.items():
            gap = full[-1] - full[0]
            found = gap + error[-1] - error[0]
            print(f"{sex}, {name}: off by {abs(error).mean():.2f}, gap {found:.1f} for {gap:.1f}")
        law = errors.pop("law")
        for error in errors.values():
            assert abs(error).mean() < abs(law).mean()
