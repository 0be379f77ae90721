"""Standardised rates, the slope index, and arithmetic on estimates."""

import injected
import kinds
import life_tables as tables
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import bayesfrail as bf

# The published weights of the bands 0–44, 45–64, 65–84 and 85 and over.
PUBLISHED = {
    "esp2013": [54_000, 26_500, 17_000, 2_500],
    "who": [72.12, 19.68, 7.60, 0.635],
    "us2000": [651_533, 222_081, 110_878, 15_508],
}
RATES = np.array([0.001, 0.006, 0.03, 0.2])
STEPS = bf.Law(
    bf.Piecewise([45, 65, 85]), level=np.log(RATES[0]), steps=np.log(RATES[1:] / RATES[0])
)


@pytest.mark.parametrize("standard", PUBLISHED)
def test_the_published_standards(standard):
    weights = np.array(PUBLISHED[standard])
    expected = 1e5 * np.average(RATES, weights=weights)
    assert STEPS.standardised_rate(standard) == pytest.approx(expected)
    middle = STEPS.standardised_rate(standard, age=45, max_age=85, per=1000)
    assert middle == pytest.approx(1000 * np.average(RATES[1:3], weights=weights[1:3]))


def test_a_frame_and_a_band_that_is_cut():
    frame = pd.DataFrame({"age": [65, 45], "weight": [1, 3], "width": [20, 20]})
    assert STEPS.standardised_rate(frame, per=1) == pytest.approx((3 * 0.006 + 0.03) / 4)
    assert STEPS.standardised_rate(frame, age=55, per=1) == pytest.approx(
        (1.5 * 0.006 + 0.03) / 2.5
    )


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"age": ["65-84", "45-64"], "weight": [1, 3]}, (3 * 0.006 + 0.03) / 4),
        ({"age": ["85+", "65-84"], "weight": [1, 3]}, (3 * 0.03 + 0.2) / 4),
        ({"age": ["85+", "65"], "weight": [1, 3]}, (3 * 0.03 + 0.2) / 4),
        ({"age": pd.IntervalIndex.from_breaks([45, 65, 85], "left"), "weight": 1}, 0.018),
        ({"Age": [45, 65], "Weight": 1, "Width": 20}, 0.018),
    ],
)
def test_a_standards_ages_may_be_labels(columns, expected):
    assert STEPS.standardised_rate(pd.DataFrame(columns), per=1) == pytest.approx(expected)


def test_observed_rates_give_the_direct_method_with_its_poisson_error():
    df = pd.DataFrame({"age": [0, 45, 65, 85], "width": [45, 20, 20, np.inf]})
    df = df.assign(deaths=[300, 500, 2000, 900], exposure=[4e5, 1e5, 6e4, 5e3])
    weights = np.array(PUBLISHED["esp2013"])
    result = bf.observed(tables.counts(df), seed=1).standardised_rate(
        df[["age"]].assign(weight=weights)
    )
    row = result.summary().iloc[0]
    error = np.sqrt(np.sum(weights**2 * df["deaths"] / df["exposure"] ** 2))
    assert row["mean"] == pytest.approx(weights @ (df["deaths"] / df["exposure"]), abs=error / 10)
    assert row["sd"] == pytest.approx(error, rel=0.06)
    assert result.title == "Age-standardised death rate from age 0"
    assert result.unit == "per 100,000 person-years"


@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
def test_a_fit_is_standardised_over_its_datas_ages_and_has_gaps():
    fit = injected.injected(kinds.case("stock", n=300), draws=4)
    rates = fit.standardised_rate("esp2013", by="male")
    assert "from age 50 on" in rates.notes[0]
    gap = fit.gap("male", 1, 0, age=50, of="standardised_rate", standard="esp2013")
    assert_allclose(gap.draws, rates.contrast("male", 1, 0).draws, rtol=1e-5)


@pytest.mark.parametrize(
    ("standard", "options", "message"),
    [
        ("esp", {}, "Use 'esp2013'"),
        (pd.DataFrame({"age": [0], "n": [1]}), {}, "just one of 'weight'"),
        (pd.DataFrame({"age": [0, 0], "weight": 1}), {}, "one row for each band"),
        (pd.DataFrame({"age": [0, 9], "weight": 1, "width": 5}), {}, "ends at 5"),
        (pd.DataFrame({"age": [0], "weight": 1, "width": 5}), {"age": 20}, "nobody between"),
        (pd.DataFrame({"age": ["0-4", "10+"], "weight": 1}), {}, "ends at 5"),
        (pd.DataFrame({"age": ["0+", "Total"], "weight": 1}), {}, "Remove the rows of totals"),
        ("who", {"per": 0}, "above 0"),
    ],
)
def test_a_faulty_standard_is_refused(standard, options, message):
    with pytest.raises(bf.DataError, match=message):
        STEPS.standardised_rate(standard, **options)


def estimate(levels=(1, 2, 3, 4), unit="years", name="life"):
    values = np.random.default_rng(0).normal(size=(2, 50, len(levels))) + np.arange(len(levels))
    draws = xr.DataArray(values, {"chain": [0, 1], "draw": range(50), "fifth": list(levels)})
    return bf.Estimate(draws.rename(name), unit=unit, subject="population")


def test_a_number_is_divided_by_an_estimate():
    values = estimate()
    assert_allclose((3 / values).draws, 3 / values.draws.values)


@pytest.mark.parametrize("shares", [None, [4, 3, 2, 1], {4: 1, 3: 2, 2: 3, 1: 4}])
def test_the_slope_index_is_the_weighted_regression_on_ranks(shares):
    sizes = [1, 1, 1, 1] if shares is None else [4, 3, 2, 1]
    ranks = [0.125, 0.375, 0.625, 0.875] if shares is None else [0.2, 0.55, 0.8, 0.95]
    values = estimate()
    index = values.slope_index("fifth", shares=shares)
    expected = sm.WLS(values.draws.values[1, 7], sm.add_constant(ranks), sizes).fit().params[1]
    assert index.draws.values[1, 7] == pytest.approx(expected)
    assert index.unit == "years"
    assert "prob_positive" in index.summary()


def test_the_slope_index_follows_the_order_of_the_levels():
    values = estimate()
    backwards = values.sel(fifth=[4, 3, 2, 1]).slope_index("fifth")
    assert_allclose(backwards.draws, -values.slope_index("fifth").draws)
    with pytest.raises(bf.DataError, match="not in the order of their numbers"):
        estimate(["Q1", "Q10", "Q2"]).slope_index("fifth")
    # Codes of areas, which the user has put in the order of their deprivation.
    chosen = estimate(["E07", "E02", "E09", "E04"]).slope_index("fifth")
    assert_allclose(chosen.draws, values.slope_index("fifth").draws)


@pytest.mark.parametrize(
    ("dim", "shares", "message"),
    [("tenth", None, "not spread over"), ("fifth", [1, 2], "each of"), ("fifth", {1: 1}, "lacks")],
)
def test_a_faulty_slope_index_is_refused(dim, shares, message):
    with pytest.raises(bf.DataError, match=message):
        estimate().slope_index(dim, shares=shares)


def test_sums_and_products_go_draw_by_draw():
    values = estimate()
    first, second = values.sel(fifth=1), values.sel(fifth=2)
    x, y = first.draws.values, second.draws.values
    assert_allclose((0.3 * first + second * 0.7).draws, 0.3 * x + 0.7 * y)
    assert_allclose((65 + first).draws, 65 + x)
    assert_allclose((np.float64(2) * first * second).draws, 2 * x * y)
    assert_allclose(sum([first, second]).draws, x + y)
    assert (0.5 * (first + second)).title == "0.5 × [life at fifth 1 + life at fifth 2]"


def test_sums_and_products_keep_their_units_and_nulls():
    years, share, rate = estimate(), estimate(unit=""), estimate(unit="per year")
    gap = years.contrast("fifth", 2, 1)
    assert [(years + 1).unit, (years * share).unit, (years * rate).unit] == ["years", "years", ""]
    assert [(gap + gap).null, (12 * gap).null, (gap + 1).null, (years * 2).null] == [
        0,
        0,
        None,
        None,
    ]
    with pytest.raises(bf.DataError, match="different units"):
        years + rate


def test_a_sum_of_separate_fits_has_independent_errors():
    rng = np.random.default_rng(1)
    draws = xr.DataArray(rng.normal(size=(1, 4000)), dims=("chain", "draw"), name="x")
    first, second = (bf.Estimate(draws + k, unit="", subject="population") for k in (0, 1))
    assert (first + second).draws.std() == pytest.approx(np.sqrt(2), rel=0.05)
    assert (first + first).draws.std() == pytest.approx(2, rel=0.05)
