"""A covariate that follows from what was fixed is never averaged over people who cannot exist."""

import numpy as np
import pandas as pd
import pytest
from heard import QUICK, cells, people, stock
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail.data import covariate_distribution

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.SamplingWarning")
SHORT = QUICK | {"draws": 100}


def first_draw(estimate):
    return estimate.draws.values[0, 0]


def mean_life(fit, frame):
    return np.mean(fit.law(frame, draw=0).life_expectancy(65, max_age=95))


@pytest.fixture(scope="module")
def df():
    df = stock(4000, v=0)
    rng = np.random.default_rng(1)
    area = rng.integers(12, size=len(df))
    df = df.assign(area=area, region=np.array(list("nsw"))[area // 4], poverty=np.sin(area))
    df["cigarettes"] = np.where(rng.random(len(df)) < 0.6, 0, rng.uniform(1, 40, len(df)))
    return df.assign(smoker=df["cigarettes"] > 0)


@pytest.fixture(scope="module")
def by_area(df):
    model = bf.Model(people(df), level="sex + region + poverty + (1 | area)", frailty=None)
    return model.fit(**SHORT)


def test_an_area_keeps_its_region_and_its_poverty(df, by_area, tmp_path):
    own = df.drop_duplicates("area").set_index("area", drop=False).sort_index()
    expected = [
        mean_life(by_area, df.assign(**row[["area", "region", "poverty"]]))
        for _, row in own.iterrows()
    ]
    by_area.save(tmp_path / "fit.nc")
    for fit in (by_area, bf.load(tmp_path / "fit.nc")):
        life = fit.life_expectancy(65, by="area", max_age=95)
        assert_allclose(first_draw(life), expected, atol=1e-4)
    assert "distribution of sex." in repr(life)


def test_a_region_has_only_its_own_areas(df, by_area):
    areas = df.query("region == 's'")[["area", "region", "poverty"]]
    expected = sum(
        share * mean_life(by_area, areas.assign(sex=sex))
        for sex, share in df["sex"].value_counts(normalize=True).items()
    )
    life = by_area.life_expectancy(65, at={"region": "s"}, max_age=95)
    assert first_draw(life) == pytest.approx(expected, abs=1e-4)


def test_what_the_user_sets_stands(by_area):
    at = {"area": 0, "region": "w", "poverty": 0.5, "sex": "male"}
    expected = by_area.law(at, draw=0).life_expectancy(65, max_age=95)
    assert first_draw(by_area.life_expectancy(65, at=at, max_age=95)) == pytest.approx(expected)


def test_an_area_in_another_region_is_named(by_area):
    assert "area 0 has region 's'" in repr(
        by_area.life_expectancy(65, by=["area", "region"], max_age=95)
    )
    own = by_area.life_expectancy(65, at={"area": [0, 1], "region": "n"}, max_age=95)
    assert "determines" not in " ".join(own.notes)


def test_areas_split_their_gap_by_mechanism(by_area):
    sides = "area", 0, 11
    parts = by_area.gap_by_mechanism(*sides, age=65, max_age=95)
    assert first_draw(parts).sum() == pytest.approx(
        first_draw(by_area.gap(*sides, age=65, max_age=95)), abs=1e-3
    )


@pytest.mark.parametrize("most", [50_000, 400])
def test_those_who_do_not_smoke_have_no_cigarettes(df, monkeypatch, most):
    monkeypatch.setattr(covariate_distribution, "_MOST_CROSSED", most)
    fit = bf.Model(people(df), level="sex + smoker + cigarettes", frailty=None).fit(**SHORT)
    shares = df["sex"].value_counts(normalize=True)
    expected = [
        sum(share * mean_life(fit, rows.assign(sex=sex)) for sex, share in shares.items())
        for _, rows in df.groupby("smoker")
    ]
    assert_allclose(
        first_draw(fit.life_expectancy(65, by="smoker", max_age=95)), expected, atol=2e-3
    )


@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
@pytest.mark.parametrize("column", ["born", "decade"])
def test_a_year_of_birth_follows_the_cohort_and_refuses_a_period(column):
    df = pd.MultiIndex.from_product([range(2000, 2015), range(65, 90)], names=["year", "age"])
    df = df.to_frame(index=False).assign(exposure=1e4, born=lambda df: df["year"] - df["age"])
    df["decade"] = (df["born"] // 10 * 10).astype(str) + "s"
    df["deaths"] = np.random.default_rng(0).poisson(1e4 * np.exp(-10.5 + 0.1 * df["age"]))
    term = {"born": "I((born - 1930)**2)", "decade": "decade"}[column]
    fit = bf.Model(cells(df, year="year"), level=f"period + {term}", frailty=None, origin=65).fit(
        **SHORT
    )
    own = {"born": 1935, "decade": "1930s"}[column]
    implied, given = (
        fit.life_expectancy(70, at={"cohort": 1935, **more}, max_age=80)
        for more in ({}, {column: own})
    )
    assert_allclose(implied.draws, given.draws)
    with pytest.raises(bf.DataError, match=r"follows from the date of birth.*cohort"):
        fit.life_expectancy(65, at={"period": 2010})
    if column == "decade":
        with pytest.raises(bf.DataError, match="Give it in at= too"):
            fit.life_expectancy(65, at={"cohort": 1990})


def test_each_age_has_its_own_people(df, tmp_path):
    df = df.assign(smoker=df["entry"] < np.random.default_rng(0).uniform(50, 95, len(df)))
    fit = bf.Model(people(df), level="sex + smoker", frailty=None).fit(**SHORT)
    both = fit.hazard([60, 90], by="sex", over="at_age")
    for age in (60, 90):
        alone = fit.hazard(age, by="sex", over="at_age")
        assert_allclose(both.sel(age=age).draws, alone.draws)
        at_risk = df.query("entry < @age < exit and sex == 'male'")
        expected = np.mean(fit.law(at_risk, draw=0).hazard(age))
        assert first_draw(alone)[1] == pytest.approx(expected, rel=0.01)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(bf.DataError, match="rows=True"):
        bf.load(tmp_path / "fit.nc").hazard(60, over="at_age")


def test_a_number_sets_its_square_its_log_and_its_grouping(df, tmp_path):
    def columns(income):
        square, rich = (income - 3) ** 2, np.where(income > 4, "rich", "poor")
        return {"income": income, "square": square, "logged": np.log(income), "rich": rich}

    df = df.assign(**columns(np.random.default_rng(0).uniform(1, 6, len(df))))
    formula = "income + square + logged + rich"
    fit = bf.Model(people(df), level=formula, frailty=None).fit(**SHORT)
    fit.save(tmp_path / "fit.nc")
    for income in (2.0, 5.0):
        expected = mean_life(fit, pd.DataFrame(columns(np.array([income]))))
        for each in (fit, bf.load(tmp_path / "fit.nc")):
            life = each.life_expectancy(65, at={"income": income}, max_age=95)
            assert first_draw(life) == pytest.approx(expected, abs=0.02)


def test_a_curve_along_an_areas_number_is_averaged_over_all_areas(df, by_area):
    seen = df["poverty"].iloc[0]
    life = by_area.life_expectancy(65, at={"poverty": [seen, seen + 1e-6]}, max_age=95)
    assert_allclose(first_draw(life), mean_life(by_area, df.assign(poverty=seen)), atol=1e-4)
