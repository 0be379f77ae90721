"""Hierarchical effects, on simulated stock samples."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf
from bayesfrail.inference.geometry import standardise
from bayesfrail.inference.modes import starting_values
from bayesfrail.likelihood.approximations import approximations_of
from bayesfrail.numerics.namespace import NUMPY


def stock_sample(df, log_a, b, v, rng):
    """Draw frailties and deaths from age 60, and keep those who live to their entry."""
    z = rng.gamma(1 / v, v, len(df))
    death = 60 + np.log1p(rng.exponential(size=len(df)) * b / (z * np.exp(log_a))) / b
    entry = rng.uniform(60, 90, len(df))
    df = df.assign(entry=entry, exit=np.minimum(death, entry + 12), died=death < entry + 12)
    return bf.Lifetimes(df[death > entry], entry="entry", exit="exit", event="died")


def assert_recovered(draws, truth):
    """The errors, in posterior SDs, are no larger than a standard normal's would be."""
    draws = draws.values.reshape(-1, np.size(truth))
    z = (draws.mean(axis=0) - np.ravel(truth)) / draws.std(axis=0)
    assert abs(z).max() < stats.norm.isf(0.0005 / len(z))


def test_two_grouping_factors_are_recovered():
    rng, n = np.random.default_rng(0), 60_000
    df = pd.DataFrame({"region": rng.integers(12, size=n), "job": rng.integers(5, size=n)})
    region, job = rng.normal(0, 0.3, 12), rng.normal(0, 0.2, 5)
    lives = stock_sample(df, -4.5 + region[df["region"]] + job[df["job"]], 0.11, 0.2, rng)
    fit = bf.Model(lives, level="(1 | region) + (1 | job)", origin=60).fit(seed=1, progress=False)
    posterior = fit.idata.posterior
    for name, truth in {"level": -4.5, "slope": 0.11, "variance": 0.2}.items():
        assert_recovered(posterior[name], truth)
    for name, effects, sd in (("region", region, 0.3), ("job", job, 0.2)):
        draws = posterior[f"level_by_{name}"]
        assert_recovered(draws - draws.mean(name), effects - effects.mean())
        assert (draws - draws.mean(name)).std(("chain", "draw")).max() < sd / 5
        assert_recovered(posterior[f"level_by_{name}_sd"], sd)
    assert "level_by_job[4, Intercept]" not in fit.summary().index
    assert "level_by_job[4, Intercept]" in fit.summary(groups=True).index


def test_correlated_group_slopes_are_recovered_on_the_users_scale():
    rng, n = np.random.default_rng(1), 60_000
    income = rng.choice([8_000, 20_000, 50_000], n)
    df = pd.DataFrame({"region": rng.integers(16, size=n), "income": income})
    at_ten, gradient = rng.multivariate_normal([0, 0], [[0.09, 0.03], [0.03, 0.04]], 16).T
    log_a = -4.5 + at_ten[df["region"]] + (gradient[df["region"]] - 0.3) * (np.log(income) - 10)
    lives = stock_sample(df, log_a, 0.11, 0.2, rng)
    model = bf.Model(lives, level="log(income) + (1 + log(income) | region)", origin=60)
    posterior = model.fit(seed=1, progress=False).idata.posterior

    own = posterior["level_by_region"] + posterior["level"].values[:, :, None]
    assert_recovered(own, np.c_[-4.5 + at_ten - 10 * (gradient - 0.3), gradient - 0.3])
    covariance = np.array([[1, -10], [0, 1]]) @ [[0.09, 0.03], [0.03, 0.04]] @ [[1, 0], [-10, 1]]
    sd = np.sqrt(np.diag(covariance))
    assert_recovered(posterior["level_by_region_sd"], sd)
    assert_recovered(posterior["level_by_region_corr"], covariance[0, 1] / sd.prod())


@pytest.mark.slow
def test_group_effects_on_level_slope_and_variance_are_recovered():
    rng, n = np.random.default_rng(2), 400_000
    df = pd.DataFrame({"g": rng.integers(10, size=n)})
    truth = {
        "level": rng.normal(-4.5, 0.3, 10),
        "slope": rng.normal(0.11, 0.01, 10),
        "log_variance": rng.normal(-1.2, 0.5, 10),
    }
    log_a, b, log_v = (values[df["g"]] for values in truth.values())
    lives = stock_sample(df, log_a, b, np.exp(log_v), rng)
    formulas = dict.fromkeys(("level", "slope", "variance"), "(1 | g)")
    posterior = bf.Model(lives, **formulas, origin=60).fit(seed=1, progress=False).idata.posterior
    for name, values in truth.items():
        own = posterior[f"{name}_by_g"] + posterior[name].values[:, :, None]
        assert_recovered(own, values)
        assert np.corrcoef(own.mean(("chain", "draw")).values.ravel(), values)[0, 1] > 0.8


def test_small_groups_are_drawn_towards_the_rest_even_with_no_deaths():
    df = bf.datasets.nhefs()
    df["site"] = np.arange(len(df)) % 10
    df.loc[df.query("died == 0 and entry > 65").index[:3], "site"] = 99
    lives = bf.Lifetimes(df, entry="entry", exit="exit", event="died")
    table = bf.Model(lives, level="(1 | site)").fit(seed=1, progress=False).summary(groups=True)
    assert -0.1 < table.loc["level_by_site[99, Intercept]", "mean"] < 0


def small_model(**options):
    rng = np.random.default_rng(3)
    df = pd.DataFrame({"g": rng.integers(3, size=900), "x": rng.normal(5, 2, 900)})
    df["y"] = rng.integers(2, size=900)
    return bf.Model(stock_sample(df, -4.5, 0.11, 0.2, rng), origin=60, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"level": "x + (1 + x + y | g)", "slope": "(1 | g)", "variance": "(1 | y)"},
        {"baseline": bf.Piecewise([70, 75, 80, 90]), "makeham": True},
    ],
)
def test_the_samplers_change_of_coordinates_has_the_right_jacobian(options):
    model = small_model(**options)
    design, parametrisation = model._routes.design, model._routes.parametrisation
    start = starting_values(design, parametrisation)
    coordinates = standardise(parametrisation, next(approximations_of(design)), start)

    def flat(points):
        return np.concatenate(list(coordinates.values(points).values()), axis=-1)

    errors, steps = [], 1e-6 * np.eye(coordinates.size)
    for point in np.random.default_rng(0).normal(size=(4, coordinates.size)):
        slopes = (flat(point + steps) - flat(point - steps)) / 2e-6
        errors.append(np.linalg.slogdet(slopes)[1] - coordinates.free(NUMPY, point)[1].item())
    assert_allclose(errors, np.linalg.slogdet(coordinates.basis)[1], atol=1e-5)


def test_correlations_have_the_lkj_prior():
    parametrisation = small_model(level="(1 + x + y | g)")._routes.parametrisation
    rng = np.random.default_rng(0)
    free = {
        one.name: one.prior.quantile(rng.random((5000, one.size)))
        for one in parametrisation.free_parameters
    }
    (pool,) = parametrisation.random_blocks
    rows = pool.loadings(NUMPY, free | {pool.scale: np.ones((5000, 3))})
    # Under LKJ(η) in d dimensions, each (1 + r)/2 is Beta(η − 1 + d/2, η − 1 + d/2).
    for i, j in ((0, 1), (0, 2), (1, 2)):
        r = sum(weight * rows[j][vector] for vector, weight in rows[i].items()).ravel()
        assert stats.kstest((1 + r) / 2, stats.beta(2.5, 2.5).cdf).pvalue > 0.001
