"""The cells of a large result are computed together, and get what each would get alone."""

import numpy as np
import pandas as pd
import pytest
from injected import as_fit
from numpy.testing import assert_allclose
from scipy import integrate

import bayesfrail as bf
from bayesfrail.numerics import progress
from bayesfrail.prediction import evaluation, integration

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")

AGES = [0, 1, *range(5, 95, 5)]


def counts(years=(2010,)):
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([list("abcdef"), ["female", "male"], years, AGES])
    df = index.to_frame(index=False, name=["area", "sex", "year", "age"])
    df["region"] = np.where(df["area"] < "d", "north", "south")
    df["width"] = np.tile([*np.diff(AGES), np.inf], len(df) // len(AGES))
    rate = 2e-4 + 0.004 * (df["age"] == 0) + 0.02 * np.exp(0.1 * (df["age"] - 72))
    df["exposure"] = 2e4 * np.exp(-10 * rate)
    df["deaths"] = rng.poisson(df["exposure"] * rate * rng.lognormal(0, 0.05, len(df)))
    return bf.Counts(
        df, age="age", width="width", deaths="deaths", exposure="exposure", year="year"
    )


@pytest.fixture(scope="module")
def by_year():
    level = "sex + (1 | area) + (1 | region) + walk(period, by=area)"
    model = bf.Model(counts(range(2010, 2015)), level=level, shape="(1 | area)", frailty=None)
    return model.fit(seed=1, draws=60, chains=2, progress=False)


RATES = bf.Rates(pd.DataFrame({"age": range(80, 121), "rate": np.linspace(0.1, 1, 41)}))
QUESTIONS = {
    "periods and the future": lambda fit: fit.life_expectancy(
        [0, 65], by=["area", "sex"], at={"period": [2010.5, 2020.5]}
    ),
    "cohorts": lambda fit: fit.life_expectancy(60, by="area", at={"cohort": [1940, 1950, 1950.3]}),
    "within, closed": lambda fit: fit.life_expectancy(
        0, by="area", at={"period": 2012}, over="within", close_with=RATES, close_at=90
    ),
    "gap": lambda fit: fit.gap("sex", "female", "male", age=0, by="area", at={"period": 2012}),
    "life table": lambda fit: fit.life_table([0, 1, 60, 61, 90], by="area", at={"period": 2012}),
    "new area": lambda fit: fit.hazard(70, at={"area": [*"abcdef", "new"], "period": 2016}),
}


@pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
def test_together_they_give_what_each_gives_alone(by_year, question, monkeypatch):
    together = question(by_year)
    monkeypatch.setattr(evaluation, "_MOST_AT_ONCE", 1)
    alone = question(by_year)
    assert_allclose(together.draws, alone.draws, rtol=2e-6, atol=1e-4)  # the integrals' accuracy
    assert together.notes == alone.notes


@pytest.mark.parametrize("thrifty", [False, True])
def test_shared_panels_agree_with_quadrature_of_the_survival(by_year, thrifty, monkeypatch):
    monkeypatch.setattr(integration, "_FEW", 0 if thrifty else np.inf)
    at = {"sex": "male", "period": 2012}
    ours = by_year.life_expectancy(0, by="area", at=at).draws
    ages = np.r_[0:5:0.02, 5:130.01:0.25]
    alive = by_year.survival(0, to=ages, by="area", at=at).draws.transpose(..., "to")
    assert_allclose(ours, integrate.simpson(alive, x=ages), rtol=1e-6)


def test_a_long_result_shows_its_progress_and_a_short_one_does_not(capsys, monkeypatch):
    model = bf.Model(counts(), level="sex + (1 | area)")
    fit = as_fit(model, model.prior_predictive(seed=1, draws=10))
    monkeypatch.setattr(evaluation, "_MOST_AT_ONCE", 6)
    fit.hazard(70, by=["area", "sex"])
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    fit.hazard(70, by=["area", "sex"])
    assert "Computing the" in capsys.readouterr().err


@pytest.mark.parametrize(("age", "max_age"), [(0, np.inf), (65, np.inf), (1, 85)])
def test_an_observed_table_knows_the_integral_of_its_survival(age, max_age, monkeypatch):
    observed = bf.observed(counts(), by=["area", "sex"], draws=50, seed=1)
    asked = {"by": ["area", "sex"], "max_age": max_age}
    known = observed.life_expectancy(age, **asked).draws
    monkeypatch.setattr(integration, "_from_its_table", lambda *_: None)
    assert_allclose(known, observed.life_expectancy(age, **asked).draws, rtol=1e-7)
