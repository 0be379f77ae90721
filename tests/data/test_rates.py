"""Tables of known rates, and the standard that is made from them."""

import kinds
import life_tables as tables
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

BANDS = pd.DataFrame({"age": [50, 60, 80], "width": [10, 20, np.inf], "rate": [0.01, 0.04, 0.2]})
SEXES = pd.concat([BANDS.assign(male=0), BANDS.assign(male=1, rate=2 * BANDS["rate"])])


def itself(rates, **options):
    return bf.Law(bf.Standard(rates), origin=rates.ages[0], level=0.0, slope=0.0, **options)


def test_a_standard_is_its_rates_in_any_order_of_rows():
    law = itself(bf.Rates(BANDS[::-1], width="width"))
    assert_allclose(law.hazard([50, 59.9, 60, 80, 140]), [0.01, 0.01, 0.04, 0.2, 0.2])
    alive = np.exp([-0.1, -0.9])
    expected = (1 - alive[0]) / 0.01 + (alive[0] - alive[1]) / 0.04 + alive[1] / 0.2
    assert law.life_expectancy(50) == pytest.approx(expected, abs=1e-6)


def test_schedules_may_have_bands_of_their_own():
    finer = pd.DataFrame({"age": [50, 55, 70], "width": [5, 15, np.inf], "rate": [0.1, 0.2, 0.3]})
    rates = bf.Rates(pd.concat([BANDS.assign(g="a"), finer.assign(g="b")]), width="width", by="g")
    hazards = itself(rates, schedule=[0, 1]).hazard([52, 57, 75, 85])
    assert_allclose(hazards, [[0.01, 0.01, 0.04, 0.2], [0.1, 0.2, 0.3, 0.3]])


def test_a_life_table_of_the_hmd(shared):
    table = bf.read_hmd(shared / "files" / "hmd" / "USA.fltper_1x1.txt")
    one_year = table.query("year == 2019")
    expected = one_year["ex"].to_numpy()[[0, 65]]
    assert_allclose(itself(bf.Rates(one_year)).life_expectancy([0, 65]), expected, atol=0.02)
    every_year = itself(bf.Rates(table, width="width", year="year"), schedule=2019 - 1933)
    assert_allclose(every_year.life_expectancy([0, 65]), expected, atol=0.02)
    with pytest.raises(bf.DataError, match=r"overlap: age 0 .* by= or year="):
        bf.Rates(table)


def test_the_ratio_to_a_standard_is_that_of_deaths_to_those_expected():
    us = tables.us_rates().query("40 <= age < 100")
    cells = pd.concat(tables.expected_cells(rows, 1000) for _, rows in us.groupby("sex"))
    cells["deaths"] *= np.where(cells["sex"] == "male", 1.5, 0.8)
    standard = bf.Standard(bf.Rates(us, by="sex"))
    model = bf.Model(tables.counts(cells), level="sex", baseline=standard, frailty=None, origin=40)
    assert_allclose(model.mle().estimates, np.log([0.8, 1.5 / 0.8, 1]), atol=1e-5)


@pytest.mark.parametrize(
    ("df", "options", "message"),
    [
        (BANDS.iloc[[0, 2]], {}, "have a hole from age 60 to 80"),
        (BANDS.assign(width=[15, 20, 5]), {}, "overlap: age 60"),
        (SEXES, {}, "overlap: age 50 .* by="),
        (SEXES[:-1], {"by": "male"}, "for male 1 have a hole from age 80"),
        (SEXES[1:], {"by": "male"}, "for male 0 have a hole from age 50 to 60"),
        (BANDS, {"width": 1}, "hole from age 51 to 60.*width="),
        (BANDS.assign(rate=[1, 40, 200]), {}, "per 1,000"),
        (BANDS.assign(rate=[0.1, np.nan, 0.2]), {}, "missing"),
        (BANDS.assign(rate=[0.1, -1, 0.2]), {}, "negative"),
        (BANDS.rename(columns={"rate": "qx"}), {}, r"log\(1 - qx\)"),
        (BANDS.rename(columns={"rate": "qx"}), {"rate": "qx"}, "holds probabilities"),
        (BANDS, {"by": "sex"}, "no column 'sex'"),
    ],
)
def test_a_faulty_table_says_where(df, options, message):
    with pytest.raises(bf.DataError, match=message):
        bf.Rates(df, **{"width": "width"} | options)


@pytest.mark.parametrize(
    ("df", "by", "message"),
    [
        (SEXES[:3], "male", "no row for male 1"),
        (SEXES.assign(sex=SEXES["male"]), "sex", "no column 'sex'"),
        (BANDS[1:], None, "no rate for ages 50.* to 60"),
        (BANDS[:2], None, "no rate for ages 80 to"),
        (BANDS.assign(rate=[0, 0.1, 0.2]), None, "1 rate of zero, first at age 50"),
    ],
)
def test_a_standard_must_have_a_rate_for_everyone(df, by, message):
    with pytest.raises(bf.DataError, match=message):
        kinds.case("stock", n=200).model(baseline=bf.Standard(bf.Rates(df, width="width", by=by)))


def test_a_frame_is_not_yet_a_standard():
    with pytest.raises(bf.DataError, match=r"takes bf\.Rates, not DataFrame"):
        bf.Standard(BANDS)
