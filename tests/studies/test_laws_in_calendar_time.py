"""The studies must see a fitted law's walks and period table, which its parameters leave out."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")

SEXES = ("female", "male")
TRENDS = [("period", 1996, 2011), ("cohort", 1930, 1950)]
QUESTION = {"gap": ("sex", *SEXES), "age": 65, "max_age": 100}


@pytest.fixture(scope="module")
def fit():
    cells = bf.datasets.denmark().query("year >= 1995 and age < 99 and age % 6 == 0")
    columns = {name: name for name in ("age", "width", "deaths", "exposure", "year")}
    counts = bf.Counts(cells, **columns)
    model = bf.Model(counts, level="sex + walk(period)", origin=50)
    return model.fit(seed=1, draws=20, tune=100, chains=1, progress=False)


@pytest.mark.parametrize("trend", TRENDS)
def test_a_counterfactual_starts_from_the_fits_own_life_expectancies(fit, trend):
    name, *years = trend
    cells = {(sex, year): {"sex": sex, name: year} for year, sex in product(years, SEXES)}
    draws = np.array(
        [fit.life_expectancy(65, max_age=100, at=at).draws.values.ravel() for at in cells.values()]
    )
    question = QUESTION | {"trend": trend, "relative": dict.fromkeys(SEXES, 0.5)}

    table = bf.selection.counterfactual(fit, **question).life_expectancy[list(SEXES)]
    np.testing.assert_allclose(table.loc["observed"].values.ravel(), np.median(draws, axis=1))
    # With less frailty, selection spares the old less.
    assert (table.loc["present", years[1]] < table.loc["absent", years[1]]).all()

    laws = {key: fit.law(at, draw=0) for key, at in cells.items()}
    table = bf.selection.counterfactual(laws, **question).life_expectancy[list(SEXES)]
    np.testing.assert_allclose(table.loc["absent"].values.ravel(), draws[:, 0])
    assert (table.loc["present", years[1]] < table.loc["absent", years[1]]).all()


@pytest.mark.parametrize("when", [{"period": 2011}, {"cohort": 1950}])
def test_simulated_answers_are_the_laws_own_chances(fit, when):
    people = pd.DataFrame({"sex": SEXES, **when})
    law = fit.law(people, draw=0)
    chances = bf.subjective.simulate_answers(
        law, people.assign(age=60), age="age", targets=(75, 90), scale=None
    )
    np.testing.assert_allclose(chances, law.survival(60, [75, 90]))


def test_a_microsimulation_follows_a_cohort_through_the_walk(fit):
    law = fit.law({"sex": "male", "cohort": 1950}, draw=0)
    run = bf.selection.microsimulate(law, 50_000, max_age=100, seed=1)
    expected = law.life_expectancy(50, max_age=100)
    assert run.life_expectancy == pytest.approx(expected, abs=4 * run.standard_error)
    with pytest.raises(bf.DataError, match="is a period table"):
        bf.selection.microsimulate(fit.law({"sex": "male", "period": 2011}, draw=0), max_age=100)


def test_a_law_since_entry_is_refused_by_name():
    people = bf.Lifetimes(bf.datasets.channing(), entry="entry", exit="exit", event="died")
    law = bf.Model(people, frailty=None, time="since_entry").mle().law()
    with pytest.raises(bf.DataError, match="one hazard of all deaths by age"):
        bf.selection.microsimulate(law, max_age=10)
