"""Maximum likelihood on real data, against R's packages and the Bulgarian table."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

DAYS = 365.25
FRAILTIES = {"gamma": bf.Gamma(), "ingau": bf.InverseGaussian(), "lognormal": bf.LogNormal()}
PLAIN = ["gompertz", "piecewise", "weibull"]
WITH_FRAILTY = ["gompertz_gamma", "gompertz_ingau", "gompertz_lognormal"]
SHARED = [f"{b}_shared_{f}" for b in ("exponential", "weibull") for f in ("gamma", "ingau")]
LINES = [
    (name, model)
    for name, models in {
        "channing_sex": PLAIN + WITH_FRAILTY,
        "kidney": [*SHARED, "weibull_shared_lognormal", "weibull_timeonstudy"],
        "nhanes_income": [*PLAIN, "gompertz_gamma", "gompertz_weighted"],
        "nhefs_edu": PLAIN,
        "oldmort_full": [*PLAIN, "gompertz_gamma"],
        "oldmort_sex": [*PLAIN, *WITH_FRAILTY, "gompertz_ingau_large_v"],
    }.items()
    for model in models
]


@pytest.fixture(scope="module")
def lines(shared):
    values = json.loads((shared / "reference/values.json").read_text())
    return {(line["set"], line["model"]): line for line in values if line["model"] != "cox"}


def table(shared, name):
    return pd.read_csv(shared / "reference" / name)


def people(df, **options):
    return bf.Lifetimes(df, entry="entry", exit="exit", event="event", **options)


def model_of(line, df):
    words = line["model"].split("_")
    data = people(
        df.assign(entry=0, exit=df["exit"] - df["entry"]) if "timeonstudy" in words else df,
        unit="days" if line["set"] == "kidney" else "years",
        cluster="id" if "shared" in words else None,
        weights="w" if "weighted" in words else None,
    )
    baseline = {"gompertz": bf.Gompertz(), "weibull": bf.Weibull()}.get(words[0])
    return bf.Model(
        data,
        level=" + ".join(line["covariates"]),
        baseline=baseline or bf.Piecewise(line.get("cuts", [])[1:-1]),
        frailty=next((FRAILTIES[word] for word in words if word in FRAILTIES), None),
        origin=line["origin"],
    )


def as_in_r(line, estimates):
    """Our estimates in the reference's parametrisation."""
    ours = {name: estimates[f"level[{name}]"] for name in line["covariates"]}
    level, shape = estimates["level[Intercept]"], estimates.get("slope[Intercept]", 1.0)
    if line["set"] == "kidney":
        level -= shape * np.log(DAYS)
    if "log_v" in line["estimates"]:
        ours["log_v"] = estimates["log_variance[Intercept]"]
    if "lognormal" in line["model"]:  # theirs is the variance of log Z, and Z has median 1
        spread = np.log1p(np.exp(ours["log_v"]))
        ours["log_v"], level = np.log(spread), level - spread / 2
    steps = [0, *estimates.filter(like="steps[")]
    ours |= {f"log_h{j + 1}": level + step for j, step in enumerate(steps)}
    ours |= {"log_a": level, "log_lambda": level, "b": shape, "log_rho": np.log(shape)}
    return np.array([ours[name] for name in line["estimates"]])


def test_no_parametric_line_is_left_out(lines):
    assert set(lines) == set(LINES)


@pytest.mark.parametrize("key", LINES, ids="-".join)
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_estimates_errors_and_likelihood(shared, lines, key):
    line = lines[key]
    df = table(shared, line["file"])
    with warnings.catch_warnings():
        if "ingau" in line["model"] or "lognormal" in line["model"]:
            warnings.filterwarnings("ignore", "The likelihood has a second mode|.* no bound")
        best = model_of(line, df).mle()
    ml = best.other_modes[0] if "local optimum" in line.get("note", "") else best

    per_day = df["event"].sum() * np.log(DAYS) * (line["set"] == "kidney")
    assert ml.log_likelihood - per_day == pytest.approx(line["log_likelihood"], abs=1e-3)
    assert ml.aic == pytest.approx(2 * len(line["estimates"]) - 2 * ml.log_likelihood)
    estimates, nudges = as_in_r(line, ml.estimates), 1e-6 * np.eye(len(ml.estimates))
    slopes = np.array([as_in_r(line, ml.estimates + nudge) - estimates for nudge in nudges]) / 1e-6
    errors = np.sqrt(np.diag(slopes.T @ ml.covariance.to_numpy() @ slopes))
    assert_allclose((estimates - list(line["estimates"].values())) / errors, 0, atol=0.01)
    if "standard_errors_scipy" in line:
        expected = [line["standard_errors_scipy"][name] for name in line["estimates"]]
        assert_allclose(errors, expected, rtol=2e-3)
    for row in line.get("remaining_life", []):
        law = ml.law(dict.fromkeys(line["covariates"], 0) | {"male": row["male"]})
        assert law.life_expectancy(row["age"]) == pytest.approx(row["mean"], abs=2e-3)


def test_both_inverse_gaussian_modes_are_reported(shared, lines):
    model = model_of(lines["oldmort_sex", "gompertz_ingau"], table(shared, "oldmort.csv"))
    with pytest.warns(bf.FitWarning, match=r"second mode.*-7285\.754.*-7286\.071"):
        ml = model.mle()
    assert "second mode" in repr(ml.summary())
    slopes = [one.estimates["slope[Intercept]"] for one in (ml, *ml.other_modes)]
    assert_allclose(slopes, [0.1944, 0.1058], atol=1e-4)


def test_a_mode_on_a_ridge_has_no_error_for_what_moves_along_it(shared, lines):
    """As v grows without bound only a/v matters, so log a has no bound either."""
    model = model_of(lines["channing_sex", "gompertz_ingau"], table(shared, "channing.csv"))
    with pytest.warns(bf.FitWarning, match="no bound|second mode"):
        errors = model.mle().standard_errors
    assert list(errors.index[np.isfinite(errors)]) == ["level[male]", "slope[Intercept]"]


@pytest.mark.parametrize("frailty", [bf.Gamma(), bf.InverseGaussian()], ids=repr)
def test_a_variance_at_its_boundary_leaves_the_model_without_frailty(shared, lines, frailty):
    line, data = lines["nhefs_edu", "gompertz"], people(table(shared, "nhefs.csv"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The likelihood has a second mode")
        best = bf.Model(data, level="male + edu_hs + edu_college", frailty=frailty, origin=35).mle()
    ml = min([best, *best.other_modes], key=lambda one: one.estimates["variance"])
    assert ml.estimates["variance"] == 0
    assert 0.05 < ml.standard_errors["variance"] < 0.5
    assert ml.log_likelihood == pytest.approx(line["log_likelihood"], abs=1e-3)
    assert ml.aic == pytest.approx(12 - 2 * line["log_likelihood"], abs=2e-3)
    errors = np.array(list(line["standard_errors_scipy"].values()))
    assert_allclose(as_in_r(line, ml.estimates), list(line["estimates"].values()), atol=5e-5)
    assert_allclose(as_in_r(line, ml.standard_errors), errors, rtol=2e-3)
    assert "at its boundary" in repr(ml.summary())


@pytest.mark.parametrize(("name", "origin"), [("oldmort", 60), ("channing", 60), ("nhefs", 35)])
def test_sex_in_every_formula_is_a_separate_fit_for_each_sex(shared, name, origin):
    df = table(shared, f"{name}.csv")
    women, men = (bf.Model(people(rows), origin=origin).mle() for _, rows in df.groupby("male"))
    model = bf.Model(people(df), level="male", slope="male", variance="male", origin=origin)
    vanished = [one.estimates["variance"] == 0 for one in (women, men)]
    if sum(vanished) == 1:
        with pytest.warns(bf.FitWarning, match=r"no bound on .*log_variance\[male\]"):
            both = model.mle()
    else:
        both = model.mle()
    assert both.log_likelihood == pytest.approx(women.log_likelihood + men.log_likelihood, abs=1e-4)
    for parameter in ["level", "slope"] + ["log_variance"] * (not any(vanished)):
        first, effect = f"{parameter}[Intercept]", f"{parameter}[male]"
        error = np.hypot(women.standard_errors[first], men.standard_errors[first])
        expected = men.estimates[first] - women.estimates[first]
        assert both.estimates[effect] == pytest.approx(expected, abs=0.01 * error)
        assert both.standard_errors[effect] == pytest.approx(error, rel=0.01)


# Poisson fits at mid-year ages by SciPy, of the five models of Kohler and Kohler (2000):
# log a, female; b, female; log v, female; omega.
BULGARIA = [
    ({"slope": "female", "frailty": None}, [-5.5043, -1.2889, 0.0833, 0.0251]),
    ({"baseline": bf.DeMoivre()}, [-5.5540, -0.6899, 0.0750, -0.7963]),
    ({"baseline": bf.DeMoivre(), "variance": "female"}, [-5.4888, -0.804, 0.0746, -0.6377, -0.457]),
    ({"baseline": bf.DeMoivre(), "slope": "female"}, [-5.3542, -1.0799, 0.0684, 0.0105, -0.9058]),
    ({"baseline": bf.DeMoivre(None)}, [-5.4516, -0.8631, 0.0734, -0.0770, 104.77]),
]


@pytest.fixture(scope="module")
def bulgaria(shared):
    files = (shared / f"files/hmd/BGR.{name}_1x1.txt" for name in ("Deaths", "Exposures"))
    cells = bf.read_hmd(*files).query("1992 <= year <= 1993")
    return cells.assign(female=1.0 * (cells["sex"] == "female"))


def counts(cells):
    return bf.Counts(cells, age="age", deaths="deaths", exposure="exposure", width="width")


@pytest.mark.parametrize(("options", "expected"), BULGARIA, ids=range(5))
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning", "ignore:A fit's check_rates")
def test_the_five_bulgarian_fits(bulgaria, options, expected):
    data = counts(bulgaria.query("40 <= age < 100"))
    model = bf.Model(data, level="female", origin=40, **options)
    if "omega" in model.priors:
        with pytest.warns(bf.FitWarning, match="not evidence of a limit"):
            estimates = model.mle().estimates
    else:
        estimates = model.mle().estimates
    estimates = estimates.drop("variance", errors="ignore")
    assert_allclose(
        estimates.drop("omega", errors="ignore"), expected[: 5 - ("omega" in estimates)], atol=6e-5
    )
    assert estimates.iloc[-1] == pytest.approx(expected[-1], abs=6e-3)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_a_whole_table_fits_as_it_is_read(bulgaria):
    """Fractional deaths, cells with no exposure and the open group, 110+, add next to nothing."""
    cells = bulgaria.query("age >= 40")
    assert (cells["exposure"] == 0).any()
    assert np.isinf(cells["width"]).any()
    assert (cells["deaths"] % 1 > 0).any()
    whole, most = (
        bf.Model(counts(rows), level="sex", origin=40).mle()
        for rows in (cells, cells.query("age < 105"))
    )
    assert_allclose((whole.estimates - most.estimates) / most.standard_errors, 0, atol=0.2)
