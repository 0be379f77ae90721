"""Default priors for rare categories and short lives, and priors that the data contradict."""

import numpy as np
import pandas as pd
import pytest
from heard import QUICK, cells, deaths, exact_cells, people, stock, texts
from numpy.testing import assert_allclose
from scipy import special

import bayesfrail as bf


def with_rare(df, count=3):
    df = df.assign(group="common")
    df.loc[df.index[~df["died"]][:count], "group"] = "rare"
    return df.assign(dummy=(df["group"] == "rare").astype(int))


@pytest.mark.parametrize(
    ("formula", "term", "sd"),
    [
        ("group", "group=rare", 1.25),
        ("dummy", "dummy", 1.25),
        ("sex + group", "group=rare", 1.25),
        ("sex + group", "sex=male", 2),
    ],
)
def test_a_rare_categorys_hazard_ratio_is_plausible_beforehand(formula, term, sd):
    prior = bf.Model(people(with_rare(stock(3000))), level=formula).prior_predictive(seed=1)
    assert prior.summary().loc[f"level[{term}]", "sd"] == pytest.approx(sd, rel=0.06)


def test_a_rare_cell_of_an_interaction_is_held_and_the_main_effects_are_not():
    df = stock(4000).assign(smoker=lambda d: (d.index % 2).astype(bool))
    df = df[~(df["smoker"] & (df["sex"] == "male")) | (df.index < 12)]
    table = bf.Model(people(df), level="sex * smoker").prior_predictive(seed=1).summary()
    assert table.loc["level[sex=male:smoker=True]", "sd"] < 2.6
    assert table.loc["level[sex=male]", "sd"] > 1.2


def test_three_survivors_get_a_possible_life_and_a_note_that_names_them():
    fit = bf.Model(people(with_rare(stock(1500))), level="group").fit(**QUICK)
    years = fit.life_expectancy(65, by="group")
    assert years.summary().loc["rare", "upper"] < 57  # the longest life on record
    for notes in (years.notes, fit.summary().notes):
        assert "fewer than 5 deaths with group 'rare'" in " ".join(notes)
    assert "rare" not in " ".join(fit.life_expectancy(65, at={"group": "common"}).notes)


@pytest.mark.parametrize("pace", [1, 12, 300], ids=["mice", "flies", "days"])
def test_defaults_leave_short_lives_to_their_data(pace):
    rng = np.random.default_rng(1)
    treated = np.arange(600) % 2
    a, b = np.where(treated, 0.02, 0.005), np.where(treated, 1.5, 2.5)
    df = pd.DataFrame({"exit": deaths(rng, 600, a, b, 0) / pace, "died": 1, "treated": treated})
    data = bf.Lifetimes(df, exit="exit", event="died")
    model = bf.Model(data, level="treated", slope="treated", frailty=None)
    fit, maximum = model.fit(**QUICK), model.mle().summary()
    assert (abs(fit.summary()["mean"] - maximum["estimate"]) < 0.3 * maximum["se"]).all()
    years = fit.life_expectancy(0, by="treated").summary()
    exact = (np.exp(a / b) * special.exp1(a / b) / b)[:2] / pace
    assert_allclose(years["mean"], exact, atol=3 * years["sd"].max())


def test_a_falling_hazard_after_surgery_needs_no_priors_of_its_own():
    rng = np.random.default_rng(0)
    death = (rng.exponential(size=800) / 0.3) ** (1 / 0.4)
    df = pd.DataFrame({"days": 365.25 * np.minimum(death, 0.25), "died": death < 0.25})
    data = bf.Lifetimes(df, exit="days", event="died", unit="days")
    fit = bf.Model(data, baseline=bf.Weibull(), frailty=None).fit(**QUICK)
    row = fit.summary().loc["slope[Intercept]"]
    assert abs(row["mean"] - 0.4) < 2.5 * row["sd"]


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize(
    ("key", "prior", "conflicts"),
    [
        ("level[sex=male]", bf.Prior("Normal", mu=-0.5, sigma=0.1), True),
        ("level[sex=male]", bf.Prior("Normal", mu=0, sigma=0.01), True),  # which hardly moves
        ("level_effects", bf.Prior("Normal", mu=0, sigma=0.01), True),
        ("central_slope", bf.Prior("Gamma", alpha=400, beta=8000), True),
        ("central_slope", bf.Prior("Uniform", lower=0.01, upper=0.08), True),
        ("level[sex=male]", bf.Prior("Normal", mu=0.4, sigma=0.01), False),
        ("level[sex=male]", bf.Prior("Cauchy", alpha=-0.5, beta=0.01), False),  # which gives way
        ("central_slope", bf.Prior("Uniform", lower=0.01, upper=0.3), False),
    ],
    ids=str,
)
def test_a_prior_is_said_to_conflict_when_it_overrules_the_data(key, prior, conflicts):
    model = bf.Model(people(stock(3000)), level="sex", frailty=None, priors={key: prior})
    assert (f"The prior {key} ~" in texts(model.fit(**QUICK), bf.PriorWarning)) == conflicts


def test_a_variance_that_the_data_rule_out_is_no_conflict_and_does_not_repeat_its_prior():
    df = exact_cells(np.arange(50.0, 96), size=1e8, v=0).iloc[:-1]
    df["deaths"] *= np.exp(1e-4 * (df["age"] - 75) ** 2)  # steeper than any frailty allows
    fit = bf.Model(cells(df)).fit(**QUICK)
    notes = " ".join(fit.summary().notes)
    assert fit.summary().loc["variance", "upper"] < 1e-3
    assert "little or no frailty" in notes
    assert "repeats its prior" not in notes
    assert not texts(fit, bf.PriorWarning)
