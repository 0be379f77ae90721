"""Survey weights, against a sandwich computed from the plain likelihood."""

import numpy as np
import pandas as pd
import pytest
import simulated
from kinds import case, lifetimes, split
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

DESIGN = {"survey_weights": "w", "strata": "stratum", "psu": "psu"}


def sandwich(law, df, estimates, units):
    """Standard errors by differences of the oracle's terms. ``units`` has a row for each term."""
    point, count = estimates.to_numpy(), len(estimates)
    steps = np.diag(np.where(estimates.index.str.startswith("slope"), 2e-5, 5e-4))

    def terms(at):
        return units["w"].to_numpy() * law.at(zip(estimates.index, at, strict=True)).terms(df)

    def scores(at):
        return np.array([(terms(at + s) - terms(at - s)) / (2 * s.sum()) for s in steps]).T

    hessian = [(scores(point + s) - scores(point - s)).sum(0) / (2 * s.sum()) for s in steps]
    totals = (
        pd.DataFrame(scores(point)).groupby([units["stratum"].values, units["psu"].values]).sum()
    )
    meat = np.zeros((count, count))
    for _, stratum in totals.groupby(level=0):
        meat += len(stratum) * stratum.cov().to_numpy()
    bread = np.linalg.inv(hessian)
    return np.sqrt(np.diag(bread @ meat @ bread))


def with_design(df, unit, rng):
    """Give each unit a weight, a stratum and a sampling unit whose number recurs in all strata."""
    codes, distinct = pd.factorize(df[unit] if unit else np.arange(len(df)))
    draws = {"w": rng.lognormal(5, 0.7, len(distinct))}
    draws |= {name: rng.integers(k, size=len(distinct)) for name, k in [("stratum", 6), ("psu", 4)]}
    return df.assign(**{name: values[codes] for name, values in draws.items()})


@pytest.mark.parametrize(
    ("kind", "unit", "named"),
    [
        ("stock", None, ["survey_weights", "strata", "psu"]),
        ("stock", None, ["survey_weights"]),
        ("spells", "id", ["survey_weights", "strata"]),
        ("families", "family", ["survey_weights", "psu"]),
    ],
)
def test_standard_errors_are_the_sandwich(kind, unit, named):
    one = case(kind, "demoivre", "gamma" if unit else "none", n=250, variance=1.0)
    df = with_design(one.df, unit, np.random.default_rng(1))
    data = lifetimes(df, **{name: DESIGN[name] for name in named})
    ml = bf.Model(
        data, level="x", baseline=one.law.baseline, frailty=one.law.frailty, origin=50
    ).mle()
    units = df.drop_duplicates("family") if unit == "family" else df
    if "strata" not in named:
        units = units.assign(stratum=0)
    if "psu" not in named:
        units = units.assign(psu=units[unit] if unit else np.arange(len(units)))
    names = ml.estimates.index.drop("variance", errors="ignore")
    expected = sandwich(one.law, df, ml.estimates[names], units)
    assert_allclose(ml.standard_errors[names], expected, rtol=2e-3)


class TestNhanes:
    @pytest.fixture(scope="class")
    @classmethod
    def df(cls, shared):
        return pd.read_csv(shared / "reference/nhanes.csv").rename(columns={"event": "died"})

    @staticmethod
    def model(df, **options):
        data = bf.Lifetimes(df, entry="entry", exit="exit", event="died", **DESIGN)
        return bf.Model(data, level="male + pir_high", origin=50, **{"frailty": None} | options)

    @pytest.fixture(scope="class")
    @classmethod
    def ml(cls, df):
        return cls.model(df).mle()

    @pytest.fixture(scope="class")
    @classmethod
    def fit(cls, df):
        return cls.model(df).fit(seed=1, progress=False)

    def test_the_errors_and_the_intervals(self, df, ml):
        law = simulated.Oracle(bf.Gompertz(), None, {})
        some = df.drop(columns="id")
        assert_allclose(ml.standard_errors, sandwich(law, some, ml.estimates, df), rtol=2e-3)
        table = ml.summary()
        reach = (table["upper"] - table["estimate"]) / table["se"]
        assert_allclose(reach, stats.t.ppf(0.975, 60 - 30))

    def test_the_posterior_has_the_sandwichs_width(self, ml, fit):
        table = fit.summary()
        assert_allclose(table["sd"], ml.standard_errors, rtol=0.06)
        assert_allclose((table["mean"] - ml.estimates) / table["sd"], 0, atol=0.1)
        assert "design-corrected" in repr(table)

    def test_weights_times_a_thousand_leave_the_posterior(self, df, fit):
        scaled = self.model(df.assign(w=1000 * df["w"])).fit(seed=1, progress=False).summary()
        table = fit.summary()
        assert_allclose((scaled["mean"] - table["mean"]) / table["sd"], 0, atol=0.1)
        assert_allclose(scaled["sd"], table["sd"], rtol=0.08)


def test_the_scale_of_weights_and_the_splitting_of_spells_change_nothing():
    rng = np.random.default_rng(2)
    df = with_design(case("stock", frailty="none", n=400).df, None, rng)
    first, second = (
        bf.Model(lifetimes(rows, survey_weights="w"), level="x", frailty=None).mle()
        for rows in (df, split(df.assign(w=1000 * df["w"]), rng))
    )
    assert second.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-6)
    assert_allclose(second.standard_errors, first.standard_errors, rtol=1e-3)


def test_zero_weights_pick_a_subpopulation_and_keep_the_design():
    one = case("stock", frailty="none", n=400)
    df = with_design(one.df, None, np.random.default_rng(3))
    inside = (df["male"] == 1) & (df["psu"] > 0)
    df = df.assign(w=df["w"] * inside)
    whole, part = (
        bf.Model(lifetimes(rows, **DESIGN), level="x", frailty=None, origin=50).mle()
        for rows in (df, df[inside])
    )
    assert whole.log_likelihood == pytest.approx(part.log_likelihood, abs=1e-6)
    assert_allclose(whole.standard_errors, sandwich(one.law, df, whole.estimates, df), rtol=2e-3)


def test_a_variance_at_its_boundary_has_a_design_based_error():
    """With equal weights and no clustering, that is near the error from the information."""
    df = bf.datasets.nhefs().assign(w=1.0)
    plain, survey = (
        bf.Model(lifetimes(df[["entry", "exit", "died", "sex", "w"]], **named), level="sex").mle()
        for named in ({}, {"survey_weights": "w"})
    )
    assert survey.estimates["variance"] == 0
    error = plain.standard_errors["variance"]
    assert survey.standard_errors["variance"] == pytest.approx(error, rel=0.3)


def informative_sample(rng):
    """Sixty villages in ten strata, with those who will die sampled three times as often.

    Villages differ in mortality and in x, which the model leaves out and has, in turn.
    """
    law = simulated.truth(frailty="none", **{"level[village]": 1.0})
    size = 60 * 150
    df = simulated.population(law, size, rng).assign(entry=50.0, psu=np.arange(size) // 150)
    df["village"] = rng.normal(0, 0.3, 60)[df["psu"]]
    df["x"] = (df["x"] + rng.normal(size=60)[df["psu"]]).clip(-3, 3) / 2
    death = simulated.draw_deaths(law, law.curves(df)[1], np.ones(size), rng)
    df = simulated.observe(df, death, 70.0)
    chance = np.where(df["died"], 0.6, 0.2)
    return df.assign(w=1 / chance, stratum=df["psu"] % 10, sampled=rng.random(size) < chance)


@pytest.mark.slow
def test_coverage_under_an_informative_clustered_design():
    rng, options = np.random.default_rng(5), {"level": "male + x", "frailty": None, "origin": 50}
    villages = [informative_sample(rng) for _ in range(200)]
    census = bf.Model(lifetimes(pd.concat(villages)), **options).mle().estimates
    covered = {"mle": [], "fit": [], "frequency weights": []}
    for df in villages:
        df = df[df["sampled"]]
        model = bf.Model(lifetimes(df, **DESIGN), **options)
        naive = bf.Model(lifetimes(df.assign(w=df["w"] / df["w"].mean()), weights="w"), **options)
        results = model.mle(), model.fit(seed=1, progress=False), naive.mle()
        for name, result in zip(covered, results, strict=True):
            table = result.summary()
            covered[name].append((table["lower"] < census) & (census < table["upper"]))
    coverage = pd.DataFrame({name: pd.DataFrame(hits).mean() for name, hits in covered.items()})
    print(coverage)
    assert_allclose(coverage[["mle", "fit"]], 0.95, atol=0.05)
    assert coverage.loc["level[x]", "frequency weights"] < 0.9


@pytest.mark.parametrize("role", ["weights", "survey_weights"])
def test_rows_without_weight_do_not_count_as_data(role):
    df = bf.datasets.channing()
    inside = (df["entry"] > 72) & (df["exit"] < 90)
    columns = {"entry": "entry", "exit": "exit", "event": "died"}
    ours, theirs = (
        bf.Model(people, baseline=bf.DeMoivre(None), origin=60)
        for people in (
            bf.Lifetimes(df.assign(w=inside * 1.0), **columns, **{role: "w"}),
            bf.Lifetimes(df[inside], **columns),
        )
    )
    assert ours.priors == theirs.priors  # that of omega starts at the oldest age
    assert f"{inside.sum()} people" in repr(ours)
    deaths, oldest = df["died"][inside].sum(), df["exit"][inside].max()
    assert f"{deaths} deaths, ages 72.1 to {oldest:.1f}" in repr(ours)
    assert "Extrapolated" in " ".join(
        ours.prior_predictive(seed=0, draws=4).hazard(65).summary().notes
    )
