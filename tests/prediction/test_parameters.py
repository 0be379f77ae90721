"""A law's parameters by group, and results in ArviZ."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
AGES = {"entry": "entry", "exit": "exit", "event": "died"}
COLUMNS = {name: name for name in ("age", "width", "deaths", "exposure", "year")}
QUICK = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def fit():
    people = bf.Lifetimes(bf.datasets.nhefs(), **AGES)
    formulas = {"level": "sex + cigarettes", "slope": "sex", "variance": "sex"}
    return bf.Model(people, **formulas, makeham=True, origin=25).fit(**QUICK)


def test_they_are_sums_of_the_coefficients(fit):
    posterior = fit.idata["posterior"]
    men = fit.parameters(by="sex").sel(sex="male")
    b, v = posterior["slope"].sum("slope_term"), np.exp(posterior["log_variance"].values.sum(-1))
    expected = {
        "level": posterior["level"].values @ [1, 1, bf.datasets.nhefs()["cigarettes"].mean()],
        "slope": b,
        "variance": v,
        "makeham": posterior["makeham"],
        "plateau": posterior["makeham"] + b / v,
    }
    assert list(men.draws["parameter"]) == list(expected)
    for name, values in expected.items():
        assert_allclose(men.sel(parameter=name).draws, values, rtol=1e-6)


def test_the_plateau_is_the_limit_of_the_hazard(fit):
    at = {"sex": "male", "cigarettes": 20}
    plateaus = fit.parameters(at=at).sel(parameter="plateau").draws[0].values
    law = fit.law(at, draw=int(plateaus.argmin()))  # which is reached soonest
    assert law.hazard(150) == pytest.approx(plateaus.min(), rel=0.01)


def test_the_netherlands_match_the_reference(shared):
    folder = shared / "reference/frailty"
    lines = json.loads((folder / "values.json").read_text())["nld_makeham.csv"]["own_parameters"]
    df = pd.read_csv(folder / "nld_makeham.csv").rename(columns={"year": "era"}).query("era < 1950")
    table = bf.Counts(df, age="age", deaths="deaths", exposure="exposure")
    formulas = dict.fromkeys(["level", "slope", "variance", "makeham"], "C(era)")
    summary = bf.Model(table, **formulas, origin=30).fit(**QUICK).parameters(by="era").summary()
    for era in (1870, 1900, 1930):
        expected = [lines[f"female {era}"][x] for x in ("log_a", "b", "v", "c", "plateau")]
        rows = summary.loc[era]
        assert np.all((rows["lower"] < expected) & (expected < rows["upper"]))


def test_contrasts_and_figures_name_each_parameter(fit):
    gaps = fit.parameters(by="sex").contrast("sex", "male", "female")
    slope = gaps.sel(parameter="slope")
    assert_allclose(slope.draws, fit.idata["posterior"]["slope"][..., 1], atol=1e-9)
    assert slope.title.startswith("Gap in slope (sex male − female)")
    figure = fit.parameters(by="sex").plot(kind="density").figure
    labels = ["Level", "Slope", "Variance", "Makeham", "Plateau"]
    assert [ax.get_xlabel() for ax in figure.axes] == labels


def test_an_argument_that_plays_no_part_is_refused(fit):
    with pytest.raises(bf.DataError, match="max_age= cannot be used"):
        fit.parameters(max_age=90)


def test_under_a_walk_they_are_those_of_a_year():
    df = bf.datasets.denmark().query("age >= 70 and year > 2002 and sex == 'male'")
    walks = dict.fromkeys(["level", "slope"], "walk(period)")
    fit = bf.Model(bf.Counts(df, **COLUMNS), **walks, frailty=None, origin=70).fit(**QUICK)
    at = {"period": [2005.5, 2030.5]}
    level, slope = fit.parameters(at=at).draws.transpose("parameter", ...)
    assert_allclose(np.exp(level + 12 * slope), fit.hazard(82, at=at).draws)
    with pytest.raises(bf.DataError, match="Name the years"):
        fit.parameters()


def test_beside_a_shape_there_is_no_plateau():
    people = bf.Lifetimes(bf.datasets.channing(), **AGES)
    estimate = bf.Model(people, shape="1", origin=60).fit(**QUICK).parameters()
    assert list(estimate.draws["parameter"]) == ["level", "slope", "variance"]
    assert "leave out" in repr(estimate)


def test_each_cause_has_its_own():
    df = bf.datasets.nhefs()
    df["cause"] = np.where(df["died"], np.where(df.index % 2, "a", "b"), None)
    people = bf.Lifetimes(df, entry="entry", exit="exit", cause="cause")
    fit = bf.Model(people, origin=25).fit(**QUICK)
    slopes = fit.parameters().sel(parameter="slope").draws
    assert_allclose(slopes, fit.idata["posterior"]["slope"][..., 0])


# ArviZ


def test_var_names_give_the_rows_of_the_summary(fit):
    shown = az.summary(fit.idata, kind="stats", var_names=fit.var_names)
    assert list(shown.index) == list(fit.summary().index)


@pytest.mark.filterwarnings("ignore:Dataset.to_array")
def test_estimates_go_into_arviz(fit):
    life = fit.life_expectancy(65, by="sex", max_age=90)
    table = az.summary(life.to_arviz(), kind="stats", round_to="none")
    assert list(table.index) == ["life_expectancy[female]", "life_expectancy[male]"]
    assert_allclose(table["mean"], life.summary()["mean"])
    parameters = fit.parameters(by="sex").to_arviz()
    assert "slope[male]" in az.summary(parameters, kind="stats").index
    for plot in (az.plot_forest, az.plot_dist):
        assert "slope" in str(plot(parameters, var_names=["slope"]).data)


def test_the_prior_can_be_added(fit):
    idata = fit.to_arviz(prior=True, predictive=False, log_likelihood=False, seed=1)
    assert set(fit.var_names) <= set(idata["prior"].data_vars)
    assert idata["prior"]["makeham"].mean() == pytest.approx(1 / 200, rel=0.1)
