"""A Makeham term with a formula, against separate fits and quadrature."""

import json

import numpy as np
import pandas as pd
import pytest
from heard import QUICK
from scipy import integrate, stats

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
CELLS = {"age": "age", "deaths": "deaths", "exposure": "exposure"}
CONSTANTS = {"high": 0.004, "low": 0.001, "none": -0.0002}  # the last is best fitted by 0


def cells():
    age = np.arange(30, 100)
    senescent = 4e-4 * np.exp(0.1 * (age + 0.5 - 30))
    rng = np.random.default_rng(0)
    return pd.concat(
        pd.DataFrame({"group": group, "age": age, "exposure": 1e5}).assign(
            deaths=rng.poisson(1e5 * (c + senescent))
        )
        for group, c in CONSTANTS.items()
    )


def model_of(df, **formulas):
    return bf.Model(bf.Counts(df, **CELLS), origin=30, frailty=None, **formulas)


def test_with_every_parameter_by_year_the_fit_is_that_of_each_year_alone(shared):
    folder = shared / "reference" / "frailty"
    separate = json.loads((folder / "values.json").read_text())["nld_makeham.csv"]
    counts = bf.Counts(pd.read_csv(folder / "nld_makeham.csv"), **CELLS)
    formulas = dict.fromkeys(("level", "slope", "variance", "makeham"), "C(year)")
    mle = bf.Model(counts, origin=30, **formulas).mle()
    assert mle.log_likelihood == pytest.approx(separate["sum_of_log_likelihoods"], abs=1e-3)
    for name, own in separate["own_parameters"].items():
        law = mle.law({"year": int(name.split()[1])})
        found = [law.parameters[key] for key in ("level", "slope", "variance", "makeham")]
        assert found == pytest.approx([own[key] for key in ("log_a", "b", "v", "c")], rel=1e-3)
        assert law.life_expectancy(65) == pytest.approx(own["e65"], abs=1e-3)


@pytest.mark.parametrize("makeham", ["group", "C(group, reference='none')"])
def test_a_term_at_zero_in_one_group_leaves_the_others_alone(makeham):
    df = cells()
    with pytest.warns(bf.SamplingWarning, match="no bound on 'log_makeham"):
        joint = model_of(df, level="group", slope="group", makeham=makeham).mle()
    alone = {group: model_of(rows, makeham=True).mle() for group, rows in df.groupby("group")}
    assert alone["none"].estimates["makeham"] == 0
    total = sum(mle.log_likelihood for mle in alone.values())
    assert joint.log_likelihood == pytest.approx(total, abs=1e-4)
    for group, mle in alone.items():
        ours = joint.law({"group": group}).parameters
        for name, value in mle.law().parameters.items():
            assert ours[name] == pytest.approx(value, rel=1e-5, abs=1e-9)
    for name in ("level[Intercept]", "slope[Intercept]"):
        error = alone["high"].standard_errors[name]
        assert joint.standard_errors[name] == pytest.approx(error, rel=1e-3)


def test_relatives_with_terms_of_their_own_have_the_likelihood_of_quadrature():
    rng, n = np.random.default_rng(1), 600
    df = pd.DataFrame({"family": np.arange(n) // 2, "male": np.arange(n) % 2})
    frailty = rng.gamma(2, 0.5, n // 2)[df["family"]]
    senescent = np.log1p(0.1 * rng.exponential(size=n) / (0.002 * frailty)) / 0.1
    years = np.minimum(senescent, rng.exponential(1 / (0.004 + 0.012 * df["male"])))
    df = df.assign(entry=50.0, exit=50 + np.minimum(years, 45), died=years < 45)
    people = bf.Lifetimes(df, entry="entry", exit="exit", event="died", cluster="family")
    mle = bf.Model(people, makeham="male", origin=50).mle()

    found, x = mle.estimates, df["exit"].to_numpy() - 50
    a, b, v = np.exp(found["level[Intercept]"]), found["slope[Intercept]"], found["variance"]
    c = np.exp(found["log_makeham[Intercept]"] + found["log_makeham[male]"] * df["male"].to_numpy())

    def given_frailty(z):
        survival = np.exp(-c * x - z * a / b * np.expm1(b * x))
        each = np.where(df["died"], c + z * a * np.exp(b * x), 1) * survival
        return each.reshape(-1, 2).prod(axis=1) * stats.gamma.pdf(z, 1 / v, scale=v)

    families = integrate.quad_vec(given_frailty, 0, 60, epsrel=1e-12)[0]
    assert mle.log_likelihood == pytest.approx(np.log(families).sum(), abs=1e-5)


def test_a_posterior_recovers_each_term_and_is_saved(tmp_path):
    fit = model_of(cells().query("group != 'none'"), makeham="group").fit(**QUICK, draws=300)
    rates = fit.hazard(30, by="group").draws
    np.testing.assert_allclose(rates.median(("chain", "draw")), [0.0044, 0.0014], rtol=0.05)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(bf.load(tmp_path / "fit.nc").hazard(30, by="group").draws, rates)
