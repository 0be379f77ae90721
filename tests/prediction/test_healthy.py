"""Healthy years by Sullivan's method."""

import numpy as np
import pandas as pd
import pytest
from heard import AGES, QUICK, A, B, V, stock, survival
from reference import line_of
from scipy import integrate

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
LAW = bf.Law(bf.Gompertz(), bf.Gamma(), level=np.log(A), slope=B, variance=V)
BANDS = pd.DataFrame({"age": [50, 70, 80], "prevalence": [0.1, 0.3, 0.5]})
BY_SEX = pd.concat(
    [BANDS.assign(sex="male"), BANDS.assign(sex="female", prevalence=[0.2, 0.4, 0.7])]
)


@pytest.fixture(scope="module")
def fit():
    return bf.Model(bf.Lifetimes(stock(3000), **AGES), level="sex").fit(**QUICK)


def years(first, last):
    return integrate.quad(survival, first, last)[0] / survival(65)


@pytest.mark.parametrize("max_age", [75, 200])
def test_each_band_counts_by_its_healthy_share(max_age):
    edges = np.minimum([65, 70, 80, 200], max_age)
    expected = (1 - BANDS["prevalence"]) @ list(map(years, edges[:-1], edges[1:]))
    assert LAW.health_expectancy(65, prevalence=BANDS, max_age=max_age) == pytest.approx(
        expected, abs=1e-5
    )


def test_single_years_of_age():
    ages = np.arange(60, 105)
    table = pd.DataFrame({"age": ages, "prevalence": (ages - 55) / 60})[::-1]
    expected = sum(
        (1 - (age - 55) / 60) * years(age, 200 if age == 104 else age + 1) for age in ages[5:]
    )
    assert LAW.health_expectancy(65, prevalence=table) == pytest.approx(expected, abs=3e-5)


def test_each_group_has_its_own_prevalence(fit):
    both = fit.health_expectancy(65, prevalence=BY_SEX, by="sex")
    for sex, rows in BY_SEX.groupby("sex"):
        alone = fit.health_expectancy(65, prevalence=rows.drop(columns="sex"), at={"sex": sex})
        np.testing.assert_allclose(both.sel(sex=sex).draws, alone.draws)
    over = pd.DataFrame({"sex": ["female", "male"]})
    mixed = fit.health_expectancy(65, prevalence=BY_SEX, over=over)
    np.testing.assert_allclose(mixed.draws, both.draws.mean("sex"))
    assert any("taken as certain" in note for note in both.notes)


def test_the_survey_adds_its_variance_and_gaps_keep_it(fit):
    survey = BY_SEX.assign(surveyed=200)
    sure, unsure = (fit.health_expectancy(65, prevalence=x, by="sex") for x in (BY_SEX, survey))
    lived = (
        fit.life_table([65, 70, 80], radix=1, by="sex")
        .sel(column="Lx")
        .draws.mean(["chain", "draw"])
    )
    variances = []
    for sex, rows in survey.groupby("sex"):
        p = rows["prevalence"].to_numpy()
        variances.append(lived.sel(sex=sex).values ** 2 @ (p * (1 - p) / 200))
        assert (unsure - sure).sel(sex=sex).draws.var() == pytest.approx(variances[-1], rel=0.1)
    gap = fit.gap("sex", "female", "male", age=65, of="health_expectancy", prevalence=survey)
    np.testing.assert_allclose(gap.draws, unsure.contrast("sex", "female", "male").draws, atol=1e-9)
    assert (gap - sure.contrast("sex", "female", "male")).draws.var() == pytest.approx(
        sum(variances), rel=0.1
    )


def test_an_estimate_that_is_repeated_at_each_age_counts_once(fit):
    grouped = BANDS.assign(surveyed=100)
    single = pd.merge_asof(pd.DataFrame({"age": range(50, 90)}), grouped)
    first, second = (fit.health_expectancy(65, prevalence=x).draws for x in (grouped, single))
    np.testing.assert_allclose(first, second, atol=1e-4)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (BANDS.assign(prevalence=[10, 30, 50]), "0.25 for 25%"),
        (BANDS[1:], "starts at age 70"),
        (BANDS.assign(surveyed=[100, 0, 100]), "1 or less"),
        (BANDS.assign(prevalence=[0.1, None, 0.2]), "missing"),
        (BY_SEX.rename(columns={"sex": "gender"}), "differ in 'gender'"),
        (BY_SEX.query("sex == 'male'"), "no row for sex 'female'"),
        (BANDS.to_dict(), "takes a DataFrame"),
    ],
)
def test_refusals(fit, table, message):
    with pytest.raises(bf.DataError, match=message):
        fit.health_expectancy(65, prevalence=table)


@pytest.mark.parametrize("name", ["sullivan_belgium_single", "sullivan_belgium_abridged"])
@pytest.mark.one_in(2)
def test_the_guides_example(shared, name):
    line = line_of(shared, name)
    df = line["file"]
    df["width"] = np.diff([*df["age"], np.inf])
    counts = bf.Counts(df, age="age", deaths="deaths", exposure="exposure", width="width")
    table = bf.observed(counts, draws=20_000, seed=1)
    ages = [0, 65, 80, 85]
    found = table.health_expectancy(ages, prevalence=df).summary()
    due = {key: list(values.values()) for key, values in line["derived"].items()}
    print(found)
    # The guide puts deaths in the middle of each band of five years.
    assert found["mean"].tolist() == pytest.approx(due["healthy"], abs=0.03)
    if "healthy_se" in due:
        mortality = table.health_expectancy(ages, prevalence=df.drop(columns="surveyed")).summary()
        of_survey = np.sqrt(found["sd"] ** 2 - mortality["sd"] ** 2)
        assert of_survey.tolist() == pytest.approx(due["healthy_se"], rel=0.02)
