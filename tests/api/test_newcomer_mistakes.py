"""Mistakes of a first analysis, whose messages must lead to the fix."""

import numpy as np
import pytest

import bayesfrail as bf
from bayesfrail.likelihood.lives.episodes import round_edges

COLUMNS = {"entry": "entry", "exit": "exit", "event": "died"}


@pytest.fixture(scope="module")
def trend():
    df = bf.datasets.nhefs().assign(born=lambda df: 1983 - df["entry"])
    model = bf.Model(bf.Lifetimes(df, **COLUMNS, cohort="born"), level="I(period - 1988)")
    return model.prior_predictive(seed=1, draws=20)


@pytest.mark.parametrize("at", [{"period": 0}, {"cohort": [1940, 40]}, {"period": "2000-01-01"}])
def test_a_period_or_cohort_must_be_a_calendar_year(trend, at):
    with pytest.raises(bf.DataError, match="takes calendar years"):
        trend.hazard(65, at=at)


def test_by_takes_names(trend):
    with pytest.raises(bf.DataError, match="no covariate 3"):
        trend.hazard(65, by=3)


def test_a_date_of_death_given_as_the_event():
    df = bf.datasets.nhefs()
    with pytest.raises(bf.DataError, match=r"df\['died'\]\.notna\(\)"):
        bf.Lifetimes(df.assign(died=np.where(df["died"], 1990.5, np.nan)), **COLUMNS)


def test_sampling_units_given_as_clusters():
    with pytest.raises(bf.DataError, match="go in psu="):
        bf.Lifetimes(bf.datasets.nhefs(), **COLUMNS, survey_weights="cigarettes", cluster="sex")


def test_deaths_known_to_the_day_leave_the_bands_round():
    df = bf.datasets.nhefs().eval("entry = entry * 365.25").eval("exit = exit * 365.25")
    people = bf.Lifetimes(df, **COLUMNS, unit="days", death_within=1)
    assert list(round_edges(people, 40, 90, 5)) == [40, 50, 60, 70, 80, 90]


def test_sampling_weights_given_as_frequencies_are_pointed_out():
    df = bf.datasets.channing().assign(w=24_000.5)
    with pytest.warns(bf.FitWarning, match="averages 24,000.*survey_weights="):
        bf.Lifetimes(df, entry="entry", exit="exit", event="died", weights="w")


def test_a_law_refuses_a_period_that_is_no_calendar_year():
    df = bf.datasets.nhefs().eval("born = 1983 - entry")
    people = bf.Lifetimes(df, entry="entry", exit="exit", event="died", cohort="born")
    with pytest.raises(bf.DataError, match="takes calendar years"):
        bf.Model(people, level="I(period - 1988)", frailty=None).mle().law({"period": 5})
