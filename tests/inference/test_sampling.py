import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayesfrail as bf

AGES = {"entry": "entry", "exit": "exit"}
REFERENCE_MODELS = {
    "oldmort": ("male", 60),
    "nhanes": ("male + pir_mid + pir_high", 50),
    "nhefs": ("male + edu_hs + edu_college", 35),
    "channing": ("male", 60),
}


def channing(**options):
    return bf.Model(bf.Lifetimes(bf.datasets.channing(), **AGES, event="died"), **options)


def reference_model(shared, name, **options):
    level, origin = REFERENCE_MODELS[name]
    lives = bf.Lifetimes(pd.read_csv(shared / "reference" / f"{name}.csv"), **AGES, event="event")
    return bf.Model(lives, **({"level": level, "origin": origin} | options))


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")  # NHANES's is at the threshold
@pytest.mark.parametrize("seed", [0, *(pytest.param(j, marks=pytest.mark.slow) for j in (1, 2))])
@pytest.mark.parametrize("from_birth", [False, True])
@pytest.mark.parametrize("name", REFERENCE_MODELS)
def test_default_fits_converge(shared, name, from_birth, seed):
    model = reference_model(shared, name, **({"origin": 0} if from_birth else {}))
    idata = model.fit(seed=seed, progress=False).idata
    table = az.summary(idata, kind="diagnostics", round_to="none")
    assert table["r_hat"].max() < 1.01
    assert table["ess_bulk"].min() > 400
    assert not idata.sample_stats["diverging"].any()


def grid_posterior(df):
    """The default model's posterior on a grid, from the formulas and priors in the manual."""
    x0, x1, died = df["entry"].to_numpy() - 60, df["exit"].to_numpy() - 60, df["died"].to_numpy()
    axes = np.linspace(-3.3, -0.9, 30), np.linspace(0.03, 0.26, 24), np.arange(0.02, 3, 0.04)
    central, b, v = np.meshgrid(*axes, indexing="ij")
    log_a = central - b * x1[died == 1].mean()
    density = stats.norm.logpdf(central, -4, 2.5) + stats.t.logpdf(b, 4, 0.09, 0.05) - 2 * v
    for entry, exit, d in zip(x0, x1, died, strict=True):
        early, late = (np.log1p(v * np.exp(log_a) / b * np.expm1(b[:1] * x)) for x in (entry, exit))
        density += d * (log_a + b * exit - late) - (late - early) / v
    weight = np.exp(density - density.max())
    return {"level[Intercept]": log_a, "slope[Intercept]": b, "variance": v}, weight / weight.sum()


def test_posterior_matches_quadrature():
    values, weight = grid_posterior(bf.datasets.channing())
    table = channing(origin=60).fit(seed=1, draws=10_000, progress=False).summary()
    for name, value in values.items():
        mean = np.sum(weight * value)
        sd = np.sqrt(np.sum(weight * (value - mean) ** 2))
        assert abs(table.loc[name, "mean"] - mean) < 4 * sd / np.sqrt(table.loc[name, "ess_bulk"])
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.03)


def test_a_seed_gives_the_same_draws():
    model = channing(level="sex")
    first, again, other = (model.fit(seed=s, progress=False).idata.posterior for s in (1, 1, 2))
    assert_array_equal(first["level"], again["level"])
    assert not np.any(first["level"] == other["level"])


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # ArviZ's own use of xarray
def test_idata_has_named_coordinates_and_arviz_takes_it():
    fit = channing(level="sex").fit(seed=1, draws=1500, chains=2, progress=False)
    assert isinstance(fit.idata, xr.DataTree)
    male = fit.idata.posterior["level"].sel(level_term="sex=male")
    assert male.shape == (2, 1500)
    theirs = az.summary(fit.idata, ci_prob=0.95, round_to="none").loc["level[sex=male]"]
    ours = fit.summary().loc["level[sex=male]"]
    assert_allclose(ours[["mean", "lower", "upper"]], theirs[["mean", "eti95_lb", "eti95_ub"]])
    assert_allclose(ours[["ess_bulk", "r_hat"]], theirs[["ess_bulk", "r_hat"]])
    assert_allclose(
        fit.summary(ci_prob=0.8, ci_kind="hdi").loc["level[sex=male]", ["lower", "upper"]],
        az.hdi(male, prob=0.8),
    )
    assert not az.diagnose(fit.idata, show_diagnostics=False)


def test_a_short_run_warns_in_plain_words():
    with pytest.warns(bf.FitWarning) as caught:
        fit = channing(level="sex").fit(seed=1, draws=20, tune=20, progress=False)
    text = " ".join(str(warning.message) for warning in caught)
    assert "The chains disagree: R-hat is up to" in text
    assert "(effective sample size)" in text
    assert "Raise draws=" in text
    assert caught[0].filename == __file__
    assert "The chains disagree" in " ".join(fit.summary().notes)


def test_divergences_warn_and_are_not_hidden_by_a_retry_when_the_user_sets_the_target():
    with pytest.warns(bf.FitWarning) as caught:
        fit = channing(level="sex").fit(seed=1, target_accept=0.05, progress=False)
    count = int(fit.idata.sample_stats["diverging"].sum())
    assert any(f"diverged in {count:,} draws" in str(warning.message) for warning in caught)
    assert fit.idata.attrs["target_accept"] == 0.05


def test_a_run_that_diverges_is_repeated_with_shorter_steps(monkeypatch):
    monkeypatch.setattr("bayesfrail.inference.samplers._TARGETS", (0.05, 0.95))
    fit = channing(level="sex").fit(seed=1, progress=False)
    assert fit.idata.attrs["target_accept"] == 0.95


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"chains": 1.5}, {"tune": -1}, {"seed": "a"}, {"target_accept": 1}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(bf.DataError, match=f"{next(iter(options))}= must"):
        channing().fit(**options)


def test_a_prior_is_replaced_by_name_and_printed():
    tight = bf.Prior("Normal", mu=-0.3, sigma=0.002)
    model = channing(level="sex", priors={"level[sex=male]": tight})
    assert model.priors["level[sex=male]"] == tight
    assert "level[sex=male] ~ Normal(mu=-0.3, sigma=0.002)" in repr(model)
    assert "central_variance ~ Exponential(lam=2)" in repr(model)
    row = model.fit(seed=1, progress=False).summary().loc["level[sex=male]"]
    assert row["mean"] == pytest.approx(-0.3, abs=0.0005)
    assert row["sd"] == pytest.approx(0.002, rel=0.1)


def test_a_second_mode_is_announced_only_where_it_matters(shared):
    options = {"frailty": bf.InverseGaussian()}
    reference_model(shared, "oldmort", **options).fit(seed=1, draws=3000, progress=False)
    wide = {"central_variance": bf.Prior("LogNormal", mu=0, sigma=2)}
    with pytest.warns(bf.FitWarning) as caught:
        reference_model(shared, "oldmort", priors=wide, **options).fit(seed=1, progress=False)
    assert any("two modes" in str(warning.message) for warning in caught)


def wide_design(n, variance=None):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcde"))
    level = -4 + df @ np.array([0.3, -0.2, 0.1, 0, 0.4])
    frailty = bf.Gamma() if variance else None
    law = bf.Law(bf.Gompertz(), frailty, origin=60, level=level, slope=0.1, variance=variance)
    df = df.join(law.simulate(entry_range=(60, 90), follow_up=10, seed=rng))
    lives = bf.Lifetimes(df, **AGES, event="died")
    return bf.Model(lives, level="a + b + c + d + e", frailty=frailty, origin=60)


def test_many_rows_use_metropolis_and_agree_with_the_normal_limit():
    model = wide_design(6000)
    fit, ml = model.fit(seed=1, progress=False, compress=False), model.mle()
    assert (fit.idata.attrs["path"], fit.idata.attrs["sampler"]) == (
        "rows",
        "independence Metropolis",
    )
    table = fit.summary()
    assert (abs(table["mean"] - ml.estimates) < 0.15 * ml.standard_errors).all()
    assert_allclose(table["sd"], ml.standard_errors, rtol=0.06)


def test_metropolis_matches_quadrature_where_the_posterior_is_skewed(monkeypatch):
    monkeypatch.setattr("bayesfrail.inference.metropolis._COSTLY", 0)
    monkeypatch.setattr("bayesfrail.inference.metropolis._LOWEST_ACCEPTANCE", 0)
    monkeypatch.setattr("bayesfrail.inference.metropolis._LONGEST_STAY", 500)
    df = bf.datasets.channing().head(12)
    flat = {"level[Intercept]": bf.Prior("Uniform", lower=-12, upper=3)}
    lives = bf.Lifetimes(df, **AGES, event="died")
    model = bf.Model(lives, baseline=bf.Piecewise([]), frailty=None, origin=60, priors=flat)
    fit = model.fit(seed=1, draws=10_000, progress=False)
    assert fit.idata.attrs["sampler"] == "independence Metropolis"
    # A constant hazard with a flat prior on its log has a gamma posterior.
    exact = stats.gamma(df["died"].sum(), scale=1 / (df["exit"] - df["entry"]).sum())
    uniform = exact.cdf(np.exp(fit.idata.posterior["level"].values.ravel()[::10]))
    assert stats.kstest(uniform, "uniform").pvalue > 0.001


def test_poor_acceptance_falls_back_to_nuts(monkeypatch):
    monkeypatch.setattr("bayesfrail.inference.metropolis._COSTLY", 0)
    monkeypatch.setattr("bayesfrail.inference.metropolis._LOWEST_ACCEPTANCE", 0.9)
    model = channing(level="sex", slope="sex", variance="sex")
    with pytest.warns(bf.FitWarning):  # too short a run, as only the choice of sampler matters
        fit = model.fit(seed=1, draws=50, progress=False)
    assert fit.idata.attrs["sampler"] == "NUTS"


def test_too_many_draws_are_refused_before_any_is_made():
    with pytest.raises(bf.DataError, match=r"limit of 500,000,000 numbers. Lower draws="):
        channing().fit(draws=10**9)


@pytest.mark.parametrize("compress", [True, False])
def test_too_large_a_design_matrix_is_refused(monkeypatch, compress):
    model = wide_design(500)  # first, or the modules that it imports would keep the low limit
    monkeypatch.setattr("bayesfrail.likelihood.size.MOST_NUMBERS", 10_000)
    with pytest.raises(bf.DataError, match=r"1,000 terms of 11 numbers each.*fewer categories"):
        model.fit(compress=compress)


@pytest.mark.filterwarnings("ignore::bayesfrail.ModelWarning")
def test_the_summary_says_that_pieces_bias_the_variance():
    pieces = bf.Piecewise([80, 90])
    assert "biases v down" in " ".join(channing(baseline=pieces, origin=60).mle().summary().notes)
    without = channing(baseline=pieces, frailty=None, origin=60).mle().summary()
    assert "biases" not in " ".join(without.notes)


def test_progress_is_shown_unless_it_is_turned_off(capsys):
    model = wide_design(5100)
    model.fit(seed=1, chains=2, progress=False, compress=False)
    assert capsys.readouterr().err == ""
    model.fit(seed=1, chains=2, compress=False)
    assert "Sampling:" in capsys.readouterr().err
