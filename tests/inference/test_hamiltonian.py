"""Split HMC gives the posterior that NUTS gives, and leaves to NUTS what it cannot sample."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesfrail as bf
from bayesfrail.inference import hamiltonian
from bayesfrail.inference.samplers import Settings
from bayesfrail.numerics.kernel.trace import trace

SIZE = 120


@pytest.fixture
def sample(monkeypatch):
    """Sample a log density of `SIZE` coordinates, of which ten count as dense."""
    monkeypatch.setattr(hamiltonian, "_COSTLY", 0)
    monkeypatch.setattr(hamiltonian, "_MOST_EXTENSIONS", 0)  # as there are no effects

    def run(density, **settings):
        kernel = trace(SIZE, lambda xp, x: (xp.sum(density(xp, x)), None))
        coordinates = SimpleNamespace(size=SIZE, dense=10, kernel=lambda *_, **__: kernel)
        settings = Settings(progress=False, **settings)
        rng = np.random.default_rng(0)
        return hamiltonian.sample_quarter_turns(coordinates, None, settings, rng, 0)

    return run


def test_a_skewed_density_has_its_own_moments(sample):
    """Each coordinate is twice the log of a gamma variable of shape 4, so far from its start."""
    chains = sample(lambda xp, x: 2 * x - xp.exp(x / 2))
    logs = chains.points.ravel() / 2
    assert logs.mean() == pytest.approx(special.digamma(4), abs=0.004)
    assert logs.var() == pytest.approx(special.polygamma(1, 4), rel=0.015)
    assert stats.skew(logs) == pytest.approx(stats.loggamma(4).stats("s"), abs=0.03)
    assert chains.statistics["n_steps"].mean() < 6


def test_a_normal_density_takes_one_step_for_each_independent_draw(sample):
    chains = sample(lambda xp, x: -0.5 * x * x)
    assert chains.statistics["n_steps"].mean() < 1.2
    assert chains.statistics["acceptance_rate"].min() > 0.999
    assert abs(np.mean(chains.points[:, 1:] * chains.points[:, :-1])) < 0.2


def correlated(width):
    """Return a normal density whose first ten coordinates share a wide direction."""

    def density(xp, x):
        along = xp.sum(xp.take(x, np.arange(10))) / np.sqrt(10)
        return xp.sum(-0.5 * x * x) + 0.5 * (1 - width**-2) * along * along

    return density


def test_chains_that_mix_slowly_go_on_and_are_thinned(sample):
    chains = sample(correlated(5.0))
    assert chains.record["thinning"] > 1
    assert chains.points.shape == (4, 1000, SIZE)
    along = chains.points[..., :10].sum(axis=-1) / np.sqrt(10)
    assert along.std() == pytest.approx(5, rel=0.1)


def test_it_leaves_to_nuts_a_long_ridge_and_a_target_acceptance(sample):
    assert sample(correlated(40.0)) is None
    assert sample(lambda xp, x: -0.5 * x * x, target_accept=0.9) is None


def tiny_areas(**formulas):
    """Simulate abridged tables of areas with a handful of deaths each, and of some with none."""
    rng = np.random.default_rng(1)
    ages = [0, 1, *range(5, 95, 5)]
    index = pd.MultiIndex.from_product([range(60), ["female", "male"], ages])
    df = index.to_frame(index=False, name=["area", "sex", "age"])
    df["width"] = np.tile([*np.diff(ages), np.inf], 120)
    rate = 2e-4 + 0.02 * np.exp(0.1 * (df["age"] - 72))
    df["exposure"] = rng.lognormal(2, 1.5, 60)[df["area"]] * np.exp(-10 * rate)
    rate *= np.exp(rng.normal(0, 0.4, 60)[df["area"]] + 0.3 * (df["sex"] == "male"))
    df["deaths"] = rng.poisson(df["exposure"] * rate)
    assert (df.groupby("area")["deaths"].sum() == 0).any() and (df["deaths"] == 0).mean() > 0.8
    counts = bf.Counts(df, age="age", width="width", deaths="deaths", exposure="exposure")
    return bf.Model(counts, level="sex + (1 | area)", frailty=None, **formulas)


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize(
    "formulas",
    [
        {"slope": "(1 | area)"},
        # So few deaths leave the curves' scale a funnel, which needs shorter steps.
        pytest.param({"shape": "(1 | area)"}, marks=pytest.mark.slow),
    ],
)
def test_tiny_areas_get_the_posterior_of_nuts_on_the_exact_rows(formulas):
    model = tiny_areas(**formulas)
    quick = model.fit(seed=1, progress=False)
    draws = 2500 if "shape" in formulas else 400  # the funnel's scale mixes slowly
    settings = {"draws": draws, "chains": 2, "target_accept": 0.95, "compress": False}
    exact = model.fit(seed=2, progress=False, **settings)
    assert (quick.idata.attrs["sampler"], exact.idata.attrs["sampler"]) == ("split HMC", "NUTS")
    ours, theirs = (fit.summary(groups=True) for fit in (quick, exact))
    noise = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (ours, theirs)))
    assert ((ours["mean"] - theirs["mean"]).abs() / noise).max() < stats.norm.isf(1e-3 / len(ours))
    assert np.median(ours["sd"] / theirs["sd"]) == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
def test_nuts_takes_over_if_the_chains_are_refused(monkeypatch):
    monkeypatch.setattr(hamiltonian, "_LONGEST_STAY", 0)
    fit = tiny_areas(slope="(1 | area)").fit(seed=1, progress=False, draws=100, chains=2)
    assert fit.idata.attrs["sampler"] == "NUTS"
    assert np.isfinite(fit.life_expectancy(0, by="area").draws).all()
