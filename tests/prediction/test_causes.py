"""Incidence, years lost, removal and gaps by cause, against quadrature and R."""

import competing
import life_tables as tables
import numpy as np
import pandas as pd
import pytest
from competing import CELLS, LABELS, ORIGIN, ROLES, truth_of
from heard import QUICK, stock
from matplotlib import pyplot as plt
from reference import line_of
from scipy import integrate

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")


@pytest.fixture(scope="module")
def model():
    return bf.Model(bf.Lifetimes(competing.lives(4000), **ROLES), level="male", origin=ORIGIN)


@pytest.fixture(scope="module")
def mle(model):
    return model.mle()


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(**QUICK, draws=300)


def test_incidence_and_years_lost(mle):
    law, truth = mle.law({"male": 1}), truth_of(mle, 1)
    alive = truth.survival(65)
    found = law.cumulative_incidence(65, to=[70, 90])
    assert found.loc[90].tolist() == pytest.approx(truth.deaths(65, 90) / alive, abs=1e-6)
    assert found.loc[70].tolist() == pytest.approx(truth.deaths(65, 70) / alive, abs=1e-6)
    assert law.cumulative_incidence(65).tolist() == pytest.approx(
        truth.deaths(65, 250) / alive, abs=1e-6
    )
    lost = truth.deaths(65, 90, lambda age: 90 - age) / alive
    assert law.years_lost(65, max_age=90).tolist() == pytest.approx(lost, abs=2e-5)


def test_a_removed_cause_has_still_selected_the_frail_until_then(mle):
    truth = truth_of(mle, 0)

    def survival(age):
        return truth.laplace(truth.loads(65)[0] + truth.loads(age)[1:].sum())

    expected = integrate.quad(survival, 65, 250)[0] / survival(65)
    assert mle.law({"male": 0}).life_expectancy(65, without="cancer") == pytest.approx(
        expected, abs=1e-5
    )


@pytest.mark.parametrize(("frailty", "end"), [(bf.Gamma(), 140), (None, 118)])
def test_a_gap_is_split_as_pollard_did(frailty, end):
    data = bf.Lifetimes(competing.lives(4000), **ROLES)
    mle = bf.Model(data, level="male", origin=ORIGIN, frailty=frailty).mle()
    women, men = (truth_of(mle, male) for male in (0, 1))

    def parts(age):
        weight = sum(
            a.survival(age) / a.survival(65) * b.expectancy(age)
            for a, b in ((women, men), (men, women))
        )
        return (men.hazards(age) - women.hazards(age)) * weight / 2

    expected = [integrate.quad_vec(parts, *band, epsabs=1e-7)[0] for band in ((65, 80), (80, end))]
    found = mle.law({"male": 0}).gap_by_cause(mle.law({"male": 1}), age=[65, 80])
    np.testing.assert_allclose(found, expected, atol=3e-5)


@pytest.mark.parametrize("options", [{}, {"frailty": 2.0}, {"mix_age": 55}, {"without": "heart"}])
@pytest.mark.one_in(2)
def test_the_parts_add_up_in_every_draw(fit, options):
    dead = fit.cumulative_incidence(65, to=90, **options).sum()
    np.testing.assert_allclose((dead + fit.survival(65, to=90, **options)).draws, 1, atol=1e-12)
    lost = fit.years_lost(65, max_age=90, **options).sum()
    np.testing.assert_allclose(
        (lost + fit.life_expectancy(65, max_age=90, **options)).draws, 25, atol=1e-9
    )
    parts = fit.gap_by_cause("male", 0, 1, age=65, width=10, **options)
    by_age = fit.gap_by_age("male", 0, 1, age=65, width=10, **options)
    np.testing.assert_allclose(parts.sum().draws, by_age.draws, atol=1e-9)
    whole = fit.gap_by_cause("male", 0, 1, age=65, **options)
    np.testing.assert_allclose(
        whole.sum().draws, fit.gap("male", 0, 1, age=65, **options).draws, atol=1e-5
    )


def test_the_posterior_holds_the_truth(fit):
    truth = competing.Truth(competing.LEVEL)
    table = fit.cumulative_incidence(65, to=90, at={"male": 0}).summary()
    errors = (table["mean"] - truth.deaths(65, 90) / truth.survival(65)) / table["sd"]
    assert list(table.index) == LABELS
    assert errors.abs().max() < 3.5


def test_removal_says_what_it_assumes_and_starts_at_each_age(fit):
    both = fit.life_expectancy([60, 80], without=["cancer", "other"])
    assert "independent given their covariates and frailty" in " ".join(both.summary().notes)
    later = fit.life_expectancy(80, without=["other", "cancer"])
    np.testing.assert_allclose(both.sel(age=80).draws, later.draws)
    assert "without cancer and other" in (later - fit.life_expectancy(80)).subject


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.life_expectancy(65, without="cancr"), "Did you mean 'cancer'"),
        (lambda fit: fit.life_expectancy(65, without=LABELS), "nobody would die"),
        (lambda fit: fit.years_lost(65), "max_age=90"),
        (lambda fit: fit.cumulative_incidence(65, to=10), "the age to be reached"),
        (lambda fit: fit.cumulative_incidence(65, max_age=90), "to= is the age"),
        (lambda fit: fit.loss_of_life(65), "background="),
    ],
)
def test_refusals(fit, ask, message):
    with pytest.raises(bf.DataError, match=message):
        ask(fit)


def test_data_without_causes_are_told_what_to_pass():
    table = bf.observed(
        bf.Lifetimes(stock(500), entry="entry", exit="exit", event="died"), draws=20
    )
    with pytest.raises(bf.DataError, match="Pass cause="):
        table.cumulative_incidence(65, to=80)


def test_a_prior_holds_for_all_causes_or_for_one(model):
    wide, narrow = bf.Prior("Normal", mu=0.1, sigma=1), bf.Prior("Normal", mu=1, sigma=1e-3)
    data = bf.Lifetimes(competing.lives(600), **ROLES)
    priors = {"central_slope": wide, "level[heart, male]": narrow}
    model = bf.Model(data, level="male", origin=ORIGIN, priors=priors)
    assert [model.priors[f"central_slope[{label}]"] for label in LABELS] == [wide] * 3
    means = model.fit(**QUICK, draws=100).summary()["mean"]
    assert means["level[heart, male]"] == pytest.approx(1, abs=0.01)
    assert means["level[other, male]"] < 0.7
    with pytest.raises(bf.DataError, match="All causes share"):
        bf.Model(data, priors={"central_variance[heart]": bf.Prior("HalfNormal", sigma=1)})


def test_a_law_simulates_causes(mle):
    truth = truth_of(mle, 1)
    lives = mle.law({"male": 1}).simulate(20_000, entry=65, max_age=90, seed=1)
    shares = lives["cause"].value_counts()[LABELS] / len(lives)
    assert shares.tolist() == pytest.approx(truth.deaths(65, 90) / truth.survival(65), abs=0.012)


def test_a_law_of_draws_is_the_fit_at_that_profile(fit):
    ours = fit.law({"male": 1}).years_lost(65, max_age=90)
    np.testing.assert_allclose(ours.draws, fit.years_lost(65, max_age=90, at={"male": 1}).draws)


def test_an_observed_table_has_each_bands_shares():
    rows = competing.cells(width=1, people=1e9).query("male == 0")
    table = bf.observed(bf.Counts(rows, **CELLS), draws=50, seed=0)
    truth = competing.Truth(competing.LEVEL)
    found = table.cumulative_incidence(65, to=90).summary()["mean"]
    assert found.tolist() == pytest.approx(truth.deaths(65, 90) / truth.survival(65), abs=2e-4)


def test_an_observed_share_has_a_binomial_error():
    rows = pd.DataFrame(
        {"age": 60, "width": np.inf, "exposure": 5000, "cause": ["a", "b"], "deaths": [100, 300]}
    )
    table = bf.observed(bf.Counts(rows, **CELLS), draws=4000, seed=0)
    found = table.cumulative_incidence(60).summary().loc["a"]
    assert (found["mean"], found["sd"]) == pytest.approx(
        (0.25, np.sqrt(0.25 * 0.75 / 401)), rel=0.04
    )


def test_figures_stack_the_causes(fit):
    lost = fit.years_lost(65, max_age=90, by="male")
    bars = lost.plot().patches
    means = lost.summary()["mean"].loc[0]
    assert [bar.get_x() for bar in bars[::2]] == pytest.approx(means.cumsum() - means)
    assert [bar.get_width() for bar in bars[::2]] == pytest.approx(means.tolist())
    areas = fit.cumulative_incidence(65, to=range(65, 100, 5)).plot()
    assert [text.get_text() for text in areas.get_legend().get_texts()] == [*LABELS, "Sum"]
    assert not lost.plot(kind="interval").patches
    plt.close("all")


@pytest.mark.parametrize("name", ["causes_gompertz_flchain", "causes_frailty_flchain"])
def test_the_quantities_are_those_of_r(shared, name):
    line = line_of(shared, name)
    frailty = bf.Gamma() if "log_v" in line["estimates"] else None
    data = bf.Lifetimes(line["file"], **ROLES)
    mle = bf.Model(data, level="male + flc_top", origin=50, frailty=frailty).mle()
    laws = [mle.law({"male": male, "flc_top": 0}) for male in (0, 1)]
    for law, due in zip(laws, line["derived"], strict=True):
        found = {
            "cumulative_incidence_65_75": law.cumulative_incidence(65, to=75),
            "cumulative_incidence_65_90": law.cumulative_incidence(65, to=90),
            "lifetime_probability_from_65": law.cumulative_incidence(65),
            "years_lost_65_90": law.years_lost(65, max_age=90),
            "e65_cause_deleted": {
                k: law.life_expectancy(65, without=k) for k in due["e65_cause_deleted"]
            },
        }
        for key in found.keys() & due.keys():
            assert dict(found[key]) == pytest.approx(due[key], abs=1e-4)
    if "gap_pollard" in line:
        parts = laws[0].gap_by_cause(laws[1], age=[65, 75, 85])
        np.testing.assert_allclose(
            parts, pd.DataFrame(line["gap_pollard"])[parts.columns], atol=1e-4
        )


def arriaga(first, second):
    """Split a gap between two tables of deaths by cause, with a constant rate in each band."""

    def table(rows):
        deaths = rows.pivot_table("deaths", "age", "cause", aggfunc="sum")
        exposure = rows.groupby(["age", "cause"])["exposure"].sum().groupby("age").first()
        rates = deaths.div(exposure, axis=0)
        total, width = rates.sum(axis=1).to_numpy(), np.diff([*rates.index, np.inf])
        alive = np.exp(-np.r_[0, np.cumsum(total * width)])
        left = np.cumsum((-np.diff(alive) / total)[::-1])[::-1] / alive[:-1]
        return rates, alive[:-1], left

    (ours, l1, e1), (theirs, l2, e2) = table(first), table(second)
    bands = -np.diff((l1 + l2) / 2 * (e1 - e2), append=0)
    differences = theirs - ours
    return differences.mul(bands / differences.sum(axis=1), axis=0).sum()


@pytest.mark.parametrize(("column", "sides"), [("sex", ("Female", "Male")), ("imd", (10, 1))])
def test_englands_gaps_by_cause(shared, column, sides):
    df = tables.england_by_cause(shared)
    table = bf.observed(bf.Counts(df, **CELLS), by=column, draws=200, seed=1)
    found = table.gap_by_cause(column, *sides, age=0).summary()["mean"]
    expected = arriaga(*(df[df[column] == side] for side in sides))
    assert found.tolist() == pytest.approx(expected.tolist(), abs=0.02)


@pytest.mark.slow
def test_a_fit_to_england_splits_the_gaps_as_its_table_does(shared):
    df = tables.england_by_cause(shared).query("age >= 50")
    counts = bf.Counts(df, **CELLS)
    formula = "sex * C(imd)"
    fit = bf.Model(counts, level=formula, slope=formula, frailty=None, origin=50).fit(**QUICK)
    table = bf.observed(counts, by=["sex", "imd"], draws=200, seed=1)
    for between in (("sex", "Female", "Male"), ("imd", 10, 1)):
        fitted, seen = (x.gap_by_cause(*between, age=50).summary()["mean"] for x in (fit, table))
        print(pd.DataFrame({"fitted": fitted, "observed": seen}).round(2))
        assert (fitted - seen).abs().max() < 0.02 * seen.sum()


def test_ages_that_nobody_reaches_add_nothing_to_a_gap():
    counts = bf.Counts(competing.cells(), **CELLS)
    model = bf.Model(counts, level="male", slope="male", frailty=None, origin=ORIGIN)
    fit = model.fit(**QUICK, draws=100)
    whole, cut = (fit.gap_by_cause("male", 0, 1, age=50, max_age=end) for end in (None, 115))
    np.testing.assert_allclose(whole.draws, cut.draws, atol=1e-4)
