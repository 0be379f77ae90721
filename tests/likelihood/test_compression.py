import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.likelihood import approximations
from bayesfrail.likelihood.compression import Grid
from bayesfrail.likelihood.exact import log_likelihood
from bayesfrail.model.effects.base import select
from bayesfrail.numerics import chebyshev


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(
        {
            "male": rng.integers(2, size=n),
            "income": rng.lognormal(10, 0.6, n),
            "height": rng.normal(170, 8, n),
        }
    )
    level = -4.6 + 0.5 * df["male"] - 0.3 * (np.log(df["income"]) - 10)
    law = bf.Law(bf.Gompertz(), bf.Gamma(), origin=60, level=level, slope=0.11, variance=0.2)
    return df.join(law.simulate(entry_range=(60, 95), follow_up=10, seed=rng))


def model_of(df, data=None, **options):
    lives = bf.Lifetimes(df, entry="entry", exit="exit", event="died", **(data or {}))
    return bf.Model(lives, **({"level": "male + log(income)", "origin": 60} | options))


def test_node_weights_sum_a_polynomial_exactly():
    rng = np.random.default_rng(0)
    points, weights = rng.uniform(-1, 1, (1000, 3)), rng.normal(size=(1000, 2))
    grid, orders = rng.integers(3, size=1000), [3, 4, 5]

    def f(x):
        return (1 + x[:, 0]) ** 2 * (2 - x[:, 1]) ** 3 * (x[:, 2] - 0.3) ** 4

    on_nodes = chebyshev.node_weights(chebyshev.moments(grid, 3, points, weights, orders), orders)
    expected = [f(points[grid == g]) @ weights[grid == g] for g in range(3)]
    assert_allclose(on_nodes @ f(chebyshev.nodes(orders)), expected, rtol=1e-10)


CASES = {
    "gompertz": {},
    "no frailty": {"frailty": None},
    "every formula": {"slope": "male", "variance": "male"},
    "two continuous": {"level": "log(income) + height"},
    "demoivre near omega": {"baseline": bf.DeMoivre(106), "level": "male"},
    "weibull from its origin": {"baseline": bf.Weibull(), "level": "male"},
    "piecewise": {"baseline": bf.Piecewise([70, 80, 90]), "level": "male"},
    "interval deaths": {"data": {"death_within": 1}, "level": "male"},
}


@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning", "ignore::bayesfrail.ModelWarning")
@pytest.mark.one_in(2)
def test_compressed_agrees_with_rows_over_the_posterior(options):
    model = model_of(people(8000), **options)
    fit = model.fit(seed=1, progress=False)
    record = fit.idata.attrs
    assert record["path"] == "compressed"
    assert record["likelihood_error"] < 0.01

    # The fit chose its own draws to check; these are others.
    design, draws = (
        model._routes.design,
        select(fitted_of(fit).posterior.coefficients, slice(3, None, 20)),
    )
    path = next(
        path for path in approximations.approximations_of(design) if path.terms == record["terms"]
    )
    error = path.log_likelihood(draws) - log_likelihood(design, draws)
    assert np.ptp(error) < 0.01
    assert path.terms < 8000 / 4


def test_compressed_and_row_wise_posteriors_agree():
    model = model_of(people(1000))
    fast, slow = (
        model.fit(seed=1, progress=False, compress=flag).summary() for flag in (True, False)
    )
    noise = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (fast, slow)))
    assert (abs(fast["mean"] - slow["mean"]) < 4 * noise).all()
    assert "compressed" in fast.notes[0]
    assert "rows, 2,000 terms" in slow.notes[0]


def test_terms_do_not_grow_with_rows_and_chunks_merge_without_loss(monkeypatch):
    design = model_of(people(40_000))._routes.design
    whole = next(approximations.approximations_of(design))
    monkeypatch.setattr(approximations, "_PASS", 3000)
    chunked = next(approximations.approximations_of(design))
    coefficients = {
        "level": np.array([[-1.6, 0.5, -0.3]]),
        "slope": np.array([[0.11]]),
        "log_variance": np.array([[-1.6]]),
    }
    assert whole.terms == chunked.terms == 2 * 16 * 6
    values = [path.log_likelihood(coefficients) for path in (whole, chunked)]
    assert_allclose(*values, rtol=0, atol=1e-7)


@pytest.mark.filterwarnings("ignore::bayesfrail.DataWarning", "ignore::bayesfrail.MisfitWarning")
def test_identical_rows_are_collapsed_where_that_is_shorter():
    df = people(5000).assign(entry=60.0)
    df["exit"] = np.where(df["died"], 5 * np.ceil(df["exit"] / 5), 90)
    model = model_of(df, level="male")
    record = model.fit(seed=1, progress=False).idata.attrs
    assert (record["path"], record["likelihood_error"]) == ("collapsed", 0)
    assert record["terms"] == len(df[["male", "exit"]].drop_duplicates())


def test_too_coarse_a_grid_is_refined(monkeypatch):
    monkeypatch.setattr(approximations, "REFINEMENTS", (Grid(4, 2), Grid(5, 2), Grid(24, 8)))
    record = model_of(people(3000)).fit(seed=1, progress=False).idata.attrs
    assert (record["path"], record["terms"]) == ("compressed", 2 * 24 * 8)
    assert record["likelihood_error"] < 0.01


def test_falls_back_to_rows_when_no_grid_is_accurate(monkeypatch):
    model = model_of(people(600))
    expected = model.mle().log_likelihood
    monkeypatch.setattr(approximations, "REFINEMENTS", (Grid(4, 2),))
    assert model.fit(seed=1, progress=False).idata.attrs["path"] == "rows"
    assert model.mle().log_likelihood == pytest.approx(expected, abs=1e-5)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_a_kink_that_the_baseline_does_not_declare_is_caught():
    class Kinked(bf.Gompertz):
        def log_hazard(self, xp, x, p):
            return p["level"] + p["slope"] * np.maximum(x - 15, 0)

        def cumulative_hazard(self, xp, x, p):
            late = super().cumulative_hazard(xp, np.maximum(x - 15, 0), p)
            return xp.exp(p["level"]) * np.minimum(x, 15) + late

    model = model_of(people(2000), baseline=Kinked(), level="male", frailty=None)
    record = model.fit(seed=1, progress=False).idata.attrs
    assert record["terms"] > 2 * 24
    assert record["likelihood_error"] < 0.01
