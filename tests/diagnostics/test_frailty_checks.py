import json

import kinds
import numpy as np
import pandas as pd
import pytest
import simulated
from scipy import stats

import bayesfrail as bf
from bayesfrail.diagnostics.frailty import _likelihood_alone

# Short runs are enough here, and their warning is not what these tests are about.
pytestmark = pytest.mark.filterwarnings("ignore:The (draws are worth|chains disagree)")
QUICK = {"seed": 1, "draws": 300, "chains": 2, "tune": 150, "progress": False}
AGES = {"entry": "entry", "exit": "exit", "event": "died"}
LITTLE, NO_EVIDENCE = "say little about the frailty variance", "is not evidence of frailty"


def notes(result):
    return " ".join(result.summary().notes)


def channing(**options):
    people = bf.Lifetimes(bf.datasets.channing(), **AGES)
    return bf.Model(people, **{"level": "sex", "origin": 60} | options)


def reference(shared, name):
    lines = json.loads((shared / "reference" / "values.json").read_text())
    lines = {line["model"]: line for line in lines if line["set"] == name}
    line = next(iter(lines.values()))
    df = pd.read_csv(shared / "reference" / line["file"])
    return df, {"level": " + ".join(line["covariates"]), "origin": line["origin"]}, lines


def test_the_statistic_is_that_of_rs_maxima_and_its_p_value_is_halved():
    test = channing().frailty_test()
    statistic = 2 * (642.422762 - 642.264039)  # flexsurv 2.3.2 and parfm 2.7.7
    assert test.statistic == pytest.approx(statistic, abs=1e-4)
    assert test.p_value == pytest.approx(stats.chi2.sf(statistic, 1) / 2, abs=1e-4)
    assert test.variance == pytest.approx(np.exp(-1.5345459), rel=0.01)
    assert "no evidence of frailty" in repr(test)


# NHANES's misfit by age has a p-value so near the warning's threshold that one seed in ten warns.
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
@pytest.mark.parametrize("name", ["oldmort_sex", "nhanes_income"])
def test_real_data_say_little_about_the_variance(shared, name):
    df, options, lines = reference(shared, name)
    model = bf.Model(bf.Lifetimes(df, entry="entry", exit="exit", event="event"), **options)
    gain = lines["gompertz_gamma"]["log_likelihood"] - lines["gompertz"]["log_likelihood"]
    assert model.frailty_test().statistic == pytest.approx(2 * gain, abs=2e-3)
    for result in (model.mle(), model.fit(seed=1, progress=False)):
        assert LITTLE in notes(result) and NO_EVIDENCE in notes(result)


def test_shared_frailty_in_the_kidney_data(shared):
    df, options, lines = reference(shared, "kidney")
    data = bf.Lifetimes(df, exit="exit", event="event", cluster="id", unit="days")
    test = bf.Model(data, baseline=bf.Weibull(), **options).frailty_test()
    with_it, without = (lines[f"weibull_{k}"] for k in ("shared_gamma", "timeonstudy"))
    gain = with_it["log_likelihood"] - without["log_likelihood"]
    assert test.statistic == pytest.approx(2 * gain, abs=2e-3)
    assert "favour frailty" in repr(test)


def test_an_estimate_at_the_boundary_has_a_p_value_of_one():
    people = bf.Lifetimes(bf.datasets.nhefs(), **AGES)
    test = bf.Model(people, level="sex + education").frailty_test()
    assert (test.statistic, test.p_value, test.variance) == (0, 1, 0)


def test_a_variance_with_covariates_is_tested_as_one_variance_on_the_same_rows():
    df = bf.datasets.channing()
    df["kind"] = df["sex"].mask(df.index < 30)
    data = bf.Lifetimes(df, missing="drop", **AGES)
    test = bf.Model(data, variance="kind", origin=60).frailty_test()
    plain = bf.Model(bf.Lifetimes(df[30:], **AGES), origin=60).frailty_test()
    assert test.log_likelihood == pytest.approx(plain.log_likelihood)
    assert test.log_likelihood_without == pytest.approx(plain.log_likelihood_without)
    assert "one variance for everyone" in " ".join(test.notes)


def test_copies_within_a_sampling_unit_add_no_evidence():
    df = bf.datasets.channing().assign(w=1000.0)
    data = bf.Lifetimes(pd.concat([df] * 4), survey_weights="w", psu="id", **AGES)
    once = bf.Lifetimes(df, survey_weights="w", psu="id", **AGES)
    four, one = (bf.Model(x, level="sex", origin=60).frailty_test() for x in (data, once))
    assert four.design_effect == pytest.approx(4 * one.design_effect, rel=0.01)
    assert four.p_value == pytest.approx(one.p_value, abs=1e-3)
    assert one.design_effect == pytest.approx(1, abs=0.4)


def test_what_cannot_be_tested_is_refused():
    with pytest.raises(bf.DataError, match="nothing to test"):
        channing(frailty=None).frailty_test()
    with pytest.raises(bf.DataError, match=r"group\) terms.*bf.compare"):
        channing(level="(1 | sex)").frailty_test()


def test_the_statement_appears_on_channing_whatever_the_prior():
    sharp = {"central_variance": bf.Prior("Gamma", alpha=100, beta=200)}
    logged = {"log_variance[Intercept]": bf.Prior("Normal", mu=-1, sigma=0.3)}
    for options in ({}, {"priors": sharp}, {"priors": logged}):
        assert LITTLE in notes(channing(**options).fit(seed=1, progress=False))
    assert LITTLE in notes(channing().mle())
    assert "frailty variance" not in notes(channing(frailty=None).mle())


@pytest.mark.parametrize("variance", ["1", "male"])
def test_clear_frailty_gets_no_such_statement(variance):
    model = kinds.case("stock", n=20_000).model(variance=variance)
    for result in (model.mle(), model.fit(**QUICK)):
        assert LITTLE not in notes(result) and NO_EVIDENCE not in notes(result)
    assert model.frailty_test().p_value < 1e-6


@pytest.mark.filterwarnings("ignore::bayesfrail.PriorWarning")
def test_data_with_no_frailty_do_not_look_like_evidence_for_it():
    case = kinds.case("stock", frailty="none", n=20_000)
    misled = {"central_variance": bf.Prior("Gamma", alpha=16, beta=80)}
    for priors in ({}, misled):
        fit = case.model(frailty=bf.Gamma(), priors=priors).fit(**QUICK)
        assert fit.summary().loc["variance", "lower"] > 0 and NO_EVIDENCE in notes(fit)
    assert NO_EVIDENCE in notes(case.model(frailty=bf.Gamma()).mle())


@pytest.mark.parametrize("peak", [-0.05, 0.1, 0.5])
def test_the_likelihood_is_recovered_from_the_posterior(peak):
    # An exponential prior times a normal likelihood is a truncated normal, shifted by λσ².
    centre, quantiles = peak - 2 * 0.1**2, (np.arange(20_000) + 0.5) / 20_000
    draws = stats.truncnorm.ppf(quantiles, -centre / 0.1, np.inf, centre, 0.1)
    estimate, precision, _ = _likelihood_alone(draws, bf.Prior("Exponential", lam=2), False)
    assert (estimate, precision**-0.5) == pytest.approx((peak, 0.1), abs=2e-3)


def null_samples(design, count):
    law, rng = simulated.truth(frailty="none"), np.random.default_rng(0)
    for _ in range(count):
        df, options = simulated.stock(law, 4000, rng, follow_up=25), {}
        if design == "survey":
            # Those who died are sampled more often, and each person is recorded twice.
            chance = np.where(df["died"], 0.8, 0.3)
            df = df.assign(w=1 / chance, unit=np.arange(len(df)))[rng.random(len(df)) < chance]
            df, options = pd.concat([df, df]), {"survey_weights": "w", "psu": "unit"}
        if design == "clusters":
            df, options = df.assign(unit=np.arange(len(df)) // 3), {"cluster": "unit"}
        yield bf.Model(bf.Lifetimes(df, **AGES, **options), level="male + x", origin=50)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["people", "clusters", "survey"])
def test_the_size_of_the_test(design):
    p = np.array([model.frailty_test().p_value for model in null_samples(design, 600)])
    print(design, "rejects", np.mean(p < 0.05), "at the boundary", np.mean(p == 1))
    assert stats.binomtest(int(np.sum(p < 0.05)), len(p), 0.05).pvalue > 0.002
    # In finite samples a little over half of the estimates are 0, so large p-values run high.
    assert stats.binomtest(int(np.sum(p < 0.25)), len(p), 0.25, "greater").pvalue > 0.002
