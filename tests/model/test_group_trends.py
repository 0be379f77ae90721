"""A trend for each area, against sums along the cohorts."""

import numpy as np
import pandas as pd
import pytest
from graphs import assert_kernel_equals_graph
from heard import QUICK, cells, heard, people
from numpy.testing import assert_allclose

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesfrail.SamplingWarning", "ignore::bayesfrail.ExtrapolationWarning"
)
FORMULA = "period + (1 + period | area)"


def areas(seed=0, count=12, size=2000):
    rng = np.random.default_rng(seed)
    level, trend = rng.normal(0, 0.15, count), rng.normal(-0.02, 0.01, count)
    df = pd.MultiIndex.from_product(
        [range(count), range(2000, 2010), range(65, 80)], names=["area", "year", "age"]
    ).to_frame(index=False)
    log_rate = level[df["area"]] + trend[df["area"]] * (df["year"] + 0.5 - 2005)
    mean = size * np.exp(-10.5 + 0.1 * (df["age"] + 0.5) + log_rate)
    return df.assign(exposure=size, deaths=rng.poisson(mean)), trend


def by_hand(fit, area, cohort=None, period=None):
    """The years lived from 65 to 90 in the first draw, under any gamma frailty."""
    draw = fit.idata["posterior"].isel(chain=0, draw=0)
    level, trend = draw["level"].values + draw["level_by_area"].sel(area=area).values
    age = np.arange(65.005, 90, 0.01)
    time = period or cohort + age
    hazard = np.exp(level + trend * time + draw["slope"].item() * (age - 65))
    H = 0.01 * (np.cumsum(hazard) - hazard / 2)
    v = draw["variance"].item() if "variance" in draw else 1e-9
    return 0.01 * np.exp(-np.log1p(v * H) / v).sum()


@pytest.fixture(scope="module")
def fit():
    data = cells(areas()[0], year="year")
    return bf.Model(data, level=FORMULA, frailty=None, origin=65).fit(**QUICK)


@pytest.mark.parametrize("when", [{"cohort": 1940}, {"period": 2008}])
def test_each_areas_own_trend_runs_with_age(fit, when, tmp_path):
    fit.save(tmp_path / "fit.nc")
    expected = [by_hand(fit, area, **when) for area in range(12)]
    for each in (fit, bf.load(tmp_path / "fit.nc")):
        life = each.life_expectancy(65, by="area", at=when, max_age=90)
        assert_allclose(life.draws[0, 0], expected, atol=1e-4)
    averaged = fit.life_expectancy(65, at=when, max_age=90)
    assert averaged.draws[0, 0] == pytest.approx(np.mean(expected), abs=1e-4)


def test_the_trends_are_recovered(fit):
    trend = areas()[1]
    effects = fit.group_effects("area", term="period").summary().sort_index()
    common = fit.summary().loc["level[period]", "mean"]
    assert np.abs((effects["mean"] + common - trend) / effects["sd"]).max() < 3
    assert np.corrcoef(effects["mean"], trend)[0, 1] > 0.9


def test_an_areas_level_is_that_of_the_mean_year(fit):
    own = fit.idata["posterior"]["level_by_area"].values
    effects = fit.group_effects("area")
    assert_allclose(effects.draws.sortby("area"), own[..., 0] + 2005 * own[..., 1], atol=1e-9)
    assert "mean year" in repr(effects.rank("area"))


@pytest.mark.parametrize("term", ["0 + period", "1 + period:north"])
def test_trends_that_would_meet_in_the_year_0_are_refused(term):
    df = areas(count=3)[0].assign(north=lambda df: df.index % 2)
    with pytest.raises(bf.DataError, match=r"Write \(1 \+ period \| area\)"):
        bf.Model(cells(df, year="year"), level=f"period + ({term} | area)", origin=65)


def test_a_new_area_is_less_certain(fit):
    life = fit.life_expectancy(65, at={"area": [0, "new"], "cohort": 1940}, max_age=90).summary()
    assert life["sd"].iloc[1] > 5 * life["sd"].iloc[0]


def test_uncorrelated_trends_turn_about_the_mean_year():
    model = bf.Model(
        cells(areas()[0], year="year"), level="period + (1 + period || area)", origin=65
    )
    effects = model.prior_predictive(seed=1, draws=4000).idata["posterior"]["level_by_area"].values
    level, trend = effects[..., 0].ravel(), effects[..., 1].ravel()
    assert -np.mean(level * trend) / np.mean(trend**2) == pytest.approx(2005, abs=0.2)


def test_people_with_frailty_have_their_areas_trend():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"entry": rng.uniform(65, 80, 3000), "area": np.arange(3000) % 5})
    life = rng.exponential(25, len(df)) * np.exp(-0.08 * (df["entry"] - 70))
    df = df.assign(exit=df["entry"] + np.minimum(life, 10), died=life < 10)
    data = people(df.assign(born=rng.uniform(1995, 2005, len(df)) - df["entry"]), cohort="born")
    with heard():
        fit = bf.Model(data, level=FORMULA, origin=65).fit(**QUICK, draws=100)
    life = fit.life_expectancy(65, at={"area": 3, "cohort": 1930}, max_age=90)
    assert life.draws[0, 0] == pytest.approx(by_hand(fit, 3, cohort=1930), abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"shape": "1"}, {"baseline": bf.DeMoivre()}, {"level": "walk(period) + (1 + period | area)"}],
)
def test_it_combines_with_tables_and_walks(options):
    data = cells(areas(count=3)[0], year="year")
    model = bf.Model(data, **{"level": FORMULA, "origin": 65} | options)
    assert_kernel_equals_graph(model, with_gradient=False)


@pytest.mark.parametrize("options", [{"slope": "(1 + period | area)"}, {"level": "(1 | period)"}])
def test_other_group_terms_cannot_follow_the_period(options):
    with pytest.raises(bf.DataError, match="runs with age"):
        bf.Model(cells(areas(count=3)[0], year="year"), origin=65, **options)


@pytest.mark.slow
def test_intervals_cover_the_areas_trends():
    covered = []
    for seed in range(40):
        df, trend = areas(seed, count=30, size=300)
        with heard():
            model = bf.Model(cells(df, year="year"), level=FORMULA, frailty=None, origin=65)
            draws = model.fit(seed=seed, progress=False, draws=400).idata["posterior"]
        own = draws["level_by_area"].values[..., 1] + draws["level"].values[..., 1:]
        low, high = np.quantile(own, [0.025, 0.975], axis=(0, 1))
        covered += list((low < trend) & (trend < high))
    print(f"Areas' trends: {np.mean(covered):.1%} of {len(covered):,} intervals cover")
    assert 0.92 <= np.mean(covered) <= 0.98
