"""Fits to imputed copies of the data, pooled as Rubin's rules say."""

import warnings
from dataclasses import replace

import kinds
import numpy as np
import pytest
from injected import as_fit
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of


def imputed(copies, missing=0.5, n=2500, seed=0):
    """Simulated people, whose x is missing at random and is imputed from the outcome."""
    rng = np.random.default_rng(seed)
    df = kinds.case("stock", n=n, seed=seed, frailty="none").df.reset_index(drop=True)
    lost = rng.random(len(df)) < missing
    exposure = np.exp(0.11 * (df["exit"] - 50)) - np.exp(0.11 * (df["entry"] - 50))
    z = np.column_stack([np.ones(len(df)), df["male"], df["died"], df["entry"], exposure])
    beta, (squares,) = np.linalg.lstsq(z[~lost], df["x"][~lost])[:2]
    variance = squares / (~lost).sum()
    covariance = variance * np.linalg.inv(z[~lost].T @ z[~lost])
    for _ in range(copies):
        drawn = z @ rng.multivariate_normal(beta, covariance) + rng.normal(
            0, variance**0.5, len(df)
        )
        yield df.assign(x=df["x"].where(~lost, drawn))


def model_of(df, **options):
    return bf.Model(kinds.lifetimes(df), **{"level": "male + x", "origin": 50} | options)


@pytest.fixture(scope="module")
def fits():
    models = {j: model_of(df, frailty=None) for j, df in enumerate(imputed(12))}
    return bf.fit_all(models, seed=1, chains=2)


def rubin(estimates):
    """The mean and the total SD, from each copy's own draws."""
    draws = np.array([np.ravel(own) for own in estimates])
    m = len(draws)
    total = draws.var(axis=1, ddof=1).mean() + (1 + 1 / m) * draws.mean(axis=1).var(ddof=1)
    return draws.mean(), np.sqrt(total)


QUESTIONS = {
    "coefficient": lambda fit: fit.idata["posterior"]["level"].sel(level_term="x"),
    "life": lambda fit: fit.life_expectancy(65, at={"male": 1, "x": 1}).draws,
    "gap in the imputed": lambda fit: fit.gap("x", 1, -1, age=65, at={"male": 0}).draws,
    "gap over the mix": lambda fit: fit.gap("male", 0, 1, age=65).draws,
}


@pytest.mark.parametrize("copies", [3, 12])
@pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
def test_results_follow_rubins_rules(fits, copies, question):
    some = list(fits.values())[:copies]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "3 imputations are too few", bf.FitWarning)
        pooled = question(bf.pool(some)).to_numpy()
    mean, sd = rubin(map(question, some))
    assert pooled.mean() == pytest.approx(mean, abs=0.05 * sd)
    assert pooled.std() == pytest.approx(sd, rel=0.02)
    low, high = np.quantile(pooled, [0.025, 0.975])
    assert high - low == pytest.approx(2 * 1.96 * sd, rel=0.06)


def test_it_is_a_fit_whose_chains_need_agree_only_within_a_copy(fits, tmp_path):
    pooled = bf.pool(fits)
    table = pooled.summary()
    assert table["r_hat"].max() < 1.01
    assert "Pooled over 12 imputed copies" in " ".join(table.notes)
    pooled.save(tmp_path / "pooled.nc")
    loaded = bf.load(tmp_path / "pooled.nc")
    assert repr(loaded) == repr(pooled)
    life = loaded.life_expectancy(65)
    assert life.provenance == ("the pooled posteriors of imputed data",)
    assert_allclose(life.draws, pooled.life_expectancy(65).draws, atol=0.002)
    for check in (loaded.loo, pooled.check_rates, pooled.to_arviz, pooled.prior_sensitivity):
        with pytest.raises(bf.DataError, match="each copy's own fit"):
            check()


@pytest.mark.slow
def test_loaded_fits_pool_as_they_did(fits, tmp_path):
    fits[0].save(tmp_path / "first.nc")
    ours = bf.pool([bf.load(tmp_path / "first.nc"), *list(fits.values())[1:]])
    theirs = bf.pool(fits)
    fewer = model_of(next(imputed(1))[9:], frailty=None).fit(seed=1, chains=2, progress=False)
    with pytest.raises(bf.DataError, match="not copies of the same data"):
        bf.pool([bf.load(tmp_path / "first.nc"), fewer])
    assert_allclose(ours.life_expectancy(65).draws, theirs.life_expectancy(65).draws, atol=0.002)


def test_a_users_variables_follow_the_rules_too(fits):
    copies = []
    for fit in list(fits.values())[:3]:
        idata = fit.idata.copy(deep=True)
        idata["posterior"]["effect"] = idata["posterior"]["level"].sel(level_term="x", drop=True)
        idata["posterior"]["ratio"] = np.exp(-idata["posterior"]["effect"])
        copies.append(bf.Fit(replace(fitted_of(fit), idata=idata)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "3 imputations are too few", bf.FitWarning)
        posterior = bf.pool(copies).idata["posterior"]
    assert_allclose(posterior["effect"], posterior["level"].sel(level_term="x"))
    assert_allclose(posterior["ratio"], np.exp(-posterior["effect"]))


def test_omega_pools_in_either_order_where_the_oldest_age_was_imputed():
    df = kinds.case("stock", "omega", "none", n=3000).df
    older = df.assign(exit=df["exit"].where(df["exit"] < df["exit"].max(), 104.0))
    with warnings.catch_warnings(action="ignore", category=bf.FitWarning):  # of omega, and of 2
        options = {"baseline": bf.DeMoivre(None), "frailty": None}
        fits = [model_of(one, **options).fit(seed=1, progress=False) for one in (df, older)]
        first, second = (bf.pool(fits[::order]).idata["posterior"]["omega"] for order in (1, -1))
    mean, sd = rubin(fit.idata["posterior"]["omega"] for fit in fits)
    assert first.mean() == pytest.approx(second.mean())
    assert first.mean() == pytest.approx(mean, abs=0.15 * sd)
    assert first.std() == pytest.approx(sd, rel=0.15)


def test_too_few_copies_for_what_is_missing_earn_a_warning():
    models = [model_of(df, frailty=None) for df in imputed(3, missing=0.93)]
    with pytest.warns(bf.FitWarning, match=r"3 imputations are too few.*Use about"):
        bf.pool([model.fit(seed=1, progress=False) for model in models])


@pytest.mark.slow
def test_group_terms_of_an_imputed_covariate_pool_too():
    frames = [df.assign(g=df.index % 8) for df in imputed(6, missing=0.2)]
    options = {"level": "male + x + (1 + x | g)", "frailty": None}
    fits = [model_of(df, **options).fit(seed=1, progress=False) for df in frames]
    pooled = bf.pool(fits)

    def question(fit):
        return fit.life_expectancy(65, at={"male": 1, "x": 1, "g": 3}).draws

    mean, sd = rubin(map(question, fits))
    assert question(pooled).mean() == pytest.approx(mean, abs=0.05 * sd)
    assert question(pooled).std() == pytest.approx(sd, rel=0.03)


def test_what_are_not_copies_is_refused():
    first, second = imputed(2, n=200)
    seeds = iter(range(100))

    def drawn(df, draws=8, **options):
        model = model_of(df, **options)
        fit = as_fit(model, model.prior_predictive(seed=next(seeds), draws=draws))
        fit.idata.attrs["rows"] = len(df)
        return fit

    fit, tight = drawn(first), {"level_effects": bf.Prior("Normal", mu=0, sigma=0.1)}
    for fits, message in [
        ([fit], "two or more"),
        (fit, "two or more"),
        ([fit, model_of(second)], "two or more results of fit"),
        ([fit, fit], "same draws"),
        ([fit, model_of(second).prior_predictive()], "draws from the priors"),
        ([fit, drawn(second, level="male")], "formulas or origins differ"),
        ([fit, drawn(second, origin=40)], "formulas or origins differ"),
        ([fit, drawn(second, priors=tight)], "priors"),
        ([fit, drawn(second, draws=9)], "other numbers of chains or draws"),
        ([fit, drawn(second[5:])], "not copies of the same data"),
        ([drawn(df, level="center(x)") for df in (first, second)], "Write them out"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            bf.pool(fits)


@pytest.mark.parametrize(
    "formulas",
    [{"shape": "x"}, {"level": "male", "shape": "male + x"}, {"slope": "x", "shape": "x"}],
)
def test_each_copy_keeps_its_hazards_where_the_shapes_covariate_is_imputed(
    formulas, tmp_path, monkeypatch
):
    monkeypatch.setattr("bayesfrail.inference.rubin._stretched", lambda points: points)
    models = [model_of(df, frailty=None, **formulas) for df in imputed(2, n=400)]
    copies = [as_fit(m, m.prior_predictive(seed=j, draws=6)) for j, m in enumerate(models)]
    for fit in copies:
        fit.idata.attrs["terms"] = 1
    with warnings.catch_warnings(action="ignore", category=bf.FitWarning):  # of so few draws
        pooled = bf.pool(copies)
        pooled.save(tmp_path / "fit.nc")

        def hazards(fit):
            draws = fit.hazard([58, 70, 85], at={"male": 1, "x": 1.5}).draws
            return np.sort(draws.values.reshape(-1, 3), axis=0)

        expected = np.sort(np.concatenate([hazards(fit) for fit in copies]), axis=0)
        for fit in (pooled, bf.load(tmp_path / "fit.nc")):
            assert_allclose(hazards(fit), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
def test_hazards_under_an_imputed_shape_follow_rubins_rules():
    models = {j: model_of(df, frailty=None, shape="x") for j, df in enumerate(imputed(3, n=1500))}
    copies = bf.fit_all(models, seed=1, chains=2)
    pooled = bf.pool(copies)
    for age in (55, 70, 90):
        ours, *each = (
            np.log(fit.hazard(age, at={"male": 1, "x": 1.5}).draws.values)
            for fit in (pooled, *copies.values())
        )
        mean, sd = rubin(each)
        assert ours.mean() == pytest.approx(mean, abs=0.05 * sd)
        assert ours.std() == pytest.approx(sd, rel=0.03)


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
def test_saved_fits_of_a_baseline_with_pieces_pool(tmp_path):
    people = bf.Lifetimes(bf.datasets.channing(), entry="entry", exit="exit", event="died")
    model = bf.Model(people, baseline=bf.Piecewise([75, 85]), frailty=None, origin=60)
    for seed in (1, 2):
        model.fit(seed=seed, draws=200, progress=False).save(tmp_path / f"{seed}.nc")
    pooled = bf.pool([bf.load(tmp_path / f"{seed}.nc") for seed in (1, 2)])
    assert pooled.idata["posterior"].sizes["chain"] == 8
