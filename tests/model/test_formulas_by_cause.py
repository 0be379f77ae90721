"""Formulas that differ by cause. Without frailty the likelihood is a product over the causes."""

import competing
import numpy as np
import pytest
from competing import LABELS, ORIGIN, ROLES
from heard import QUICK

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
FORMULAS = {"level": {"cancer": "male + smoker", "*": "male"}, "slope": {"heart": "male"}}


@pytest.fixture(scope="module")
def df():
    df = competing.lives(3000, v=0)
    return df.assign(smoker=df.index % 3 == 0, region=df.index % 7)


def model_of(df, **options):
    return bf.Model(bf.Lifetimes(df, **ROLES), origin=ORIGIN, **options)


def test_each_cause_has_the_fit_that_it_has_alone(df):
    joint, total = model_of(df, frailty=None, **FORMULAS).mle(), 0
    for cause in LABELS:
        own = {name: texts.get(cause, texts.get("*", "1")) for name, texts in FORMULAS.items()}
        censored = df.assign(died=df["cause"] == cause)
        people = bf.Lifetimes(censored, entry="entry", exit="exit", event="died")
        alone = bf.Model(people, origin=ORIGIN, frailty=None, **own).mle()
        names = [name.replace("[", f"[{cause}, ") for name in alone.estimates.index]
        assert sorted(names) == sorted(joint.estimates.filter(like=f"[{cause}, ").index)
        np.testing.assert_allclose(joint.estimates[names], alone.estimates, atol=1e-5)
        np.testing.assert_allclose(joint.standard_errors[names], alone.standard_errors, rtol=1e-3)
        total += alone.log_likelihood
    assert joint.log_likelihood == pytest.approx(total, abs=1e-4)


def test_under_frailty_a_covariate_of_one_cause_moves_the_others_by_selection():
    df = competing.lives(4000, male=np.array([0.8, 0, 0]), v=0.5)
    mle = model_of(df, level={"cancer": "male"}).mle()
    found = mle.estimates
    level, slope = ([found[f"{x}[{k}, Intercept]"] for k in LABELS] for x in ("level", "slope"))
    level[0] += found["level[cancer, male]"]
    truth = competing.Truth(level, slope, found["variance"])
    incidence = mle.law({"male": 1}).cumulative_incidence(65)
    np.testing.assert_allclose(incidence, truth.deaths(65, 250) / truth.survival(65), atol=1e-6)


def test_a_posterior_with_a_shape_and_groups_for_one_cause_each(df, tmp_path):
    level = {"cancer": "male + smoker", "heart": "male + (1 | region)"}
    model = model_of(df, level=level, shape={"other": "1"}, frailty=None)
    assert "level of 'cancer' depends on male + smoker" in repr(model)
    fit = model.fit(**QUICK, draws=200)
    ratios = fit.hazard_ratios().index.droplevel(-1).unique().tolist()
    assert ratios == [("cancer", "male"), ("cancer", "smoker"), ("heart", "male")]
    assert fit.group_effects("region").draws["cause"].values.tolist() == ["heart"]
    assert len(fit.check_rates().summary()) > 0
    fit.save(tmp_path / "fit.nc")
    ours, theirs = (
        one.cumulative_incidence(65, to=90, by="male")
        for one in (fit, bf.load(tmp_path / "fit.nc"))
    )
    np.testing.assert_allclose(theirs.draws, ours.draws, rtol=1e-9)


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        (
            {"level": {"cancr": "male"}},
            "'cancr'.*Did you mean 'cancer'.*'cancer', 'heart', 'other'",
        ),
        ({"variance": {"cancer": "male"}}, "one frailty multiplies"),
        ({"slope": {"cancer": 3}}, "slope"),
    ],
)
def test_a_dict_that_cannot_be_meant_is_refused(df, formulas, message):
    with pytest.raises(bf.DataError, match=message):
        model_of(df, **formulas)


def test_a_dict_needs_causes(df):
    people = bf.Lifetimes(df.assign(died=True), entry="entry", exit="exit", event="died")
    with pytest.raises(bf.DataError, match="the data have no causes"):
        bf.Model(people, level={"cancer": "male"})
