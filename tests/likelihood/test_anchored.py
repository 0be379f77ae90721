"""The likelihood near an anchor, against the row-wise one at draws that the fit did not check."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf
from bayesfrail.inference import metropolis, refinement
from bayesfrail.inference.modes import starting_values
from bayesfrail.inference.samplers import Chains
from bayesfrail.likelihood.approximations import exact_rows
from bayesfrail.likelihood.exact import log_likelihood

pytestmark = [
    pytest.mark.filterwarnings(f"ignore::bayesfrail.{kind}Warning")
    for kind in ("Misfit", "Model", "Prior")
]
LEVEL = "a + b + c + skewed + male + rare"
QUICK = {"seed": 1, "progress": False}


def people(n, level=-4.0, follow_up=10):
    """Simulate covariates that are skewed, correlated, and related to the age and the region."""
    rng = np.random.default_rng(n)
    df = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    df["region"] = rng.choice(12, n, p=np.arange(1, 13) / 78)
    df["b"] += 0.7 * df["a"] + df["region"] / 8
    df["skewed"] = rng.lognormal(0, 0.6, n)
    df["male"] = (rng.random(n) < 0.45) * 1
    df["rare"] = (rng.random(n) < 0.03) * 1
    effects = df[["a", "b", "c", "skewed", "male", "rare"]] @ [0.2, -0.2, 0.1, -0.15, 0.5, 0.4]
    level = level + effects + rng.normal(0, 0.15, 12)[df["region"]]
    law = bf.Law(bf.Gompertz(), bf.Gamma(), origin=60, level=level, slope=0.11, variance=0.2)
    entry = 60 + 30 * stats.norm.cdf(0.4 * df["c"] + 0.9 * rng.normal(size=n))
    df = df.join(law.simulate(entry=entry, follow_up=follow_up, seed=rng))
    return df.assign(born=2000 + rng.uniform(0, 10, n) - df["entry"], weight=rng.integers(1, 3, n))


def model_of(df, data=None, **options):
    lives = bf.Lifetimes(df, entry="entry", exit="exit", event="died", **(data or {}))
    return bf.Model(lives, **({"level": LEVEL, "origin": 60} | options))


def first_candidate(model):
    design, parametrisation = model._routes.design, model._routes.parametrisation
    start = starting_values(design, parametrisation)
    return next(refinement.anchored_candidates(design, parametrisation, start))


def error_of(model, candidate):
    points = np.random.default_rng(7).normal(size=(30, candidate.coordinates.size))
    draws, design = candidate.coordinates.coefficients(points), model._routes.design
    return candidate.approximation.log_likelihood(draws) - log_likelihood(design, draws)


def assert_same_posterior(fit, reference):
    ours, theirs = (one.summary(groups=True) for one in (fit, reference))
    noise = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (ours, theirs)))
    assert (abs(ours["mean"] - theirs["mean"]) < 4.5 * noise).all()
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.12)


CASES = {
    "gamma": {},
    "no frailty": {"frailty": None},
    "inverse gaussian": {"frailty": bf.InverseGaussian()},
    "makeham": {"makeham": True},
    "demoivre": {"baseline": bf.DeMoivre(115)},
    "weibull from its origin": {"baseline": bf.Weibull(), "frailty": None},
    "piecewise": {"baseline": bf.Piecewise([70, 80, 90]), "frailty": None},
    "shape": {"shape": "1", "frailty": None},
    "spline": {"level": "cr(skewed, df=4) + a + male"},
    "slope by sex": {"slope": "male", "variance": "male"},
    "continuous slope": {"slope": "a"},
    "pooled level": {"level": f"{LEVEL} + (1 | region)"},
    "pooled slope": {"level": f"{LEVEL} + (1 + male | region)", "slope": "(1 | region)"},
    "trend by sex": {"level": f"{LEVEL} + male * period", "data": {"cohort": "born"}},
    "interval deaths": {"data": {"death_within": 0.5}},
    "weights": {"data": {"weights": "weight"}},
}


@pytest.fixture(scope="module")
def many():
    return people(60_000)


@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
@pytest.mark.one_in(2)
def test_it_follows_the_rows_with_far_fewer_terms(many, options):
    model = model_of(many, **options)
    candidate = first_candidate(model)
    error = error_of(model, candidate)
    assert np.ptp(error) < 0.01
    assert abs(error).max() < 0.5  # so that the density that is recorded means something too
    assert candidate.approximation.terms < len(many) / 10


def test_the_kernel_gives_its_value_and_gradient(many):
    model = model_of(many[:20_000], level=f"{LEVEL} + (1 | region)")
    path, _, coordinates, _ = first_candidate(model)
    point = np.random.default_rng(0).normal(size=coordinates.size)
    value, gradient = coordinates.kernel(path, priors=False).value_and_gradient(point)
    rows = coordinates.kernel(exact_rows(model._routes.design), priors=False)
    in_numpy = path.log_likelihood(coordinates.coefficients(point[None]))
    assert value == pytest.approx(in_numpy[0], abs=1e-6)
    assert_allclose(gradient, rows.value_and_gradient(point)[1], atol=0.01)


def test_it_falls_far_from_the_anchor_and_never_rises(many):
    model = model_of(many[:20_000])
    path, _, coordinates, _ = first_candidate(model)
    kernel = coordinates.kernel(path, priors=False, gradient=False)
    far = (
        np.random.default_rng(0).normal(size=(300, coordinates.size))
        * np.geomspace(5, 500, 300)[:, None]
    )
    assert not np.any(kernel.values(far) > kernel.value(np.zeros(coordinates.size)))


def test_a_fit_and_its_maximum_are_those_of_the_rows(many, monkeypatch):
    model = model_of(many[:30_000])
    fit, ml = model.fit(**QUICK), model.mle()
    record = fit.idata.attrs
    assert record["path"] == "compressed" and record["terms"] < 3000
    assert record["likelihood_error"] < 0.01
    monkeypatch.setattr(refinement, "_MANY", np.inf)
    exact = model.mle()
    assert (abs(ml.estimates - exact.estimates) < 2e-3 * exact.standard_errors).all()
    assert_allclose(ml.standard_errors, exact.standard_errors, rtol=2e-3)
    assert_same_posterior(fit, model.fit(**QUICK))


def awkward(kind):
    df = people(3000, level=-6.5, follow_up=5) if kind == "few deaths" else people(3000)
    if kind == "rare category":  # of twelve people, one of whom dies
        df["rare"] = 0
        df.loc[[df["died"].idxmax(), *df.index[df["died"] == 0][:11]], "rare"] = 1
    if kind == "outliers":
        df.loc[:2, "skewed"] = [400, 90, 25]
        df.loc[3, "a"] = -40
    return df


@pytest.mark.parametrize(
    "kind",
    [
        "outliers",
        *(pytest.param(k, marks=pytest.mark.slow) for k in ("rare category", "few deaths")),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesfrail.DataWarning")
def test_awkward_data_get_the_posterior_of_the_rows(kind):
    model = model_of(awkward(kind))
    fit = model.fit(**QUICK)
    assert fit.idata.attrs["likelihood_error"] < 0.01
    assert_same_posterior(fit, model.fit(**QUICK, compress=False))


def test_the_rows_of_a_rare_category_and_outliers_keep_their_terms(many):
    df = many.assign(rare=(many.index < 40) * 1)
    df.loc[40, "skewed"] = 1000
    model = model_of(df)
    candidate = first_candidate(model)
    assert set(range(41)) <= set(
        np.concatenate([part.row for part in candidate.approximation.parts])
    )
    assert np.ptp(error_of(model, candidate)) < 0.01


def test_a_real_sample_gets_the_posterior_of_its_rows():
    lives = bf.Lifetimes(bf.datasets.nhefs(), entry="entry", exit="exit", event="died")
    model = bf.Model(lives, level="sex * cigarettes + education + cr(id, df=4)")
    fit = model.fit(**QUICK)
    assert fit.idata.attrs["sampler"] == "NUTS, reweighted"
    assert_same_posterior(fit, model.fit(**QUICK, compress=False))


def test_an_expansion_that_fails_gives_way_to_the_rows(monkeypatch):
    crude = refinement.ROUGH._replace(residual=1e6)  # one function, which cannot follow the slope
    monkeypatch.setattr(refinement, "FINER", (crude,))
    record = model_of(people(1500)).fit(**QUICK).idata.attrs
    assert (record["path"], record["sampler"], record["likelihood_error"]) == ("rows", "NUTS", 0)


class TestReweighting:
    """Normal draws stand for an approximation, and the target is a normal beside it."""

    def resampled(self, monkeypatch, shift, steepest=-np.inf):
        rng = np.random.default_rng(0)
        points = rng.normal(size=(4, 50_000, 1))
        lp = -(points[..., 0] ** 2) / 2
        chains = Chains(points, {"lp": lp, "diverging": lp < steepest}, {"sampler": "NUTS"})

        def target(points, progress):
            return -((points[:, 0] - shift) ** 2) / 2

        monkeypatch.setattr(metropolis, "evaluator", lambda *_: target)
        return metropolis.reweighted(chains, None, None, rng)

    def test_it_gives_the_target(self, monkeypatch):
        after = self.resampled(monkeypatch, 0.2)
        assert stats.kstest(after.points.ravel(), stats.norm(0.2).cdf).statistic < 0.005
        assert_allclose(after.statistics["lp"], -((after.points[..., 0] - 0.2) ** 2) / 2)

    def test_it_refuses_unequal_weights_and_chains_that_diverged(self, monkeypatch):
        assert self.resampled(monkeypatch, 0.5) is None
        assert self.resampled(monkeypatch, 0.2, steepest=-8) is None
