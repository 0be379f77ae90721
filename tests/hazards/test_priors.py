"""Priors mean what SciPy's and PyMC's distributions mean."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import stats

from bayesfrail.errors import DataError
from bayesfrail.hazards.priors import _FAMILIES, Prior
from bayesfrail.numerics.kernel.trace import trace
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.symbolic import PYTENSOR

CASES = [
    (Prior("Normal", mu=0.3, sigma=1.7), stats.norm(0.3, 1.7)),
    (Prior("StudentT", nu=4.5, mu=0.3, sigma=1.7), stats.t(4.5, 0.3, 1.7)),
    (Prior("Cauchy", alpha=0.3, beta=1.7), stats.cauchy(0.3, 1.7)),
    (
        Prior("TruncatedNormal", mu=120, sigma=20, lower=110, upper=260),
        stats.truncnorm(-0.5, 7, 120, 20),
    ),
    (Prior("HalfNormal", sigma=1.7), stats.halfnorm(scale=1.7)),
    (Prior("HalfCauchy", beta=1.7), stats.halfcauchy(scale=1.7)),
    (Prior("Exponential", lam=4), stats.expon(scale=0.25)),
    (Prior("Gamma", alpha=2.3, beta=4), stats.gamma(2.3, scale=0.25)),
    (Prior("InverseGamma", alpha=2.3, beta=4), stats.invgamma(2.3, scale=4)),
    (Prior("LogNormal", mu=0.3, sigma=1.7), stats.lognorm(1.7, scale=np.exp(0.3))),
    (Prior("Beta", alpha=2.3, beta=0.7), stats.beta(2.3, 0.7)),
    (Prior("Uniform", lower=-1, upper=2.5), stats.uniform(-1, 3.5)),
]
PROBABILITIES = np.array([0.001, 0.2, 0.6, 0.99])
each_family = pytest.mark.parametrize(("prior", "oracle"), CASES, ids=[p.family for p, _ in CASES])


def test_every_family_has_a_case():
    assert {prior.family for prior, _ in CASES} == set(_FAMILIES)


@each_family
def test_against_scipy(prior, oracle):
    x = oracle.ppf(PROBABILITIES)
    assert_allclose(prior.log_density(NUMPY, x), oracle.logpdf(x), rtol=1e-12)
    assert_allclose(prior.quantile(PROBABILITIES), x, rtol=1e-12)
    assert_allclose(prior.support, oracle.support())


@each_family
def test_against_pymc_in_value_and_gradient(prior, oracle):
    point, x = oracle.ppf(PROBABILITIES), pytensor.tensor.dvector()
    arguments = {name: np.float64(value) for name, value in prior.arguments.items()}
    with pytensor.config.change_flags(cxx=""):
        theirs = pm.logp(getattr(pm, prior.family).dist(**arguments), x)
        slope = pytensor.grad(theirs.sum(), x, disconnected_inputs="ignore")
        outputs = [prior.log_density(PYTENSOR, x), theirs, slope]
        ours, theirs, slope = pytensor.function([x], outputs, mode=Mode("py", None))(point)
    kernel = trace(len(point), lambda xp, x: (xp.sum(prior.log_density(xp, x)), None))
    value, gradient = kernel.value_and_gradient(point)
    assert_allclose(ours, theirs, rtol=1e-10)
    assert_allclose(value, theirs.sum(), rtol=1e-10)
    assert_allclose(gradient, slope, rtol=1e-10)


def test_a_prior_is_a_value():
    prior = Prior("Normal", sigma=2, mu=0.1)
    assert repr(prior) == "Normal(mu=0.1, sigma=2)"
    assert {prior, Prior("Normal", mu=0.1, sigma=2.0), pickle.loads(pickle.dumps(prior))} == {prior}
    assert prior != Prior("Normal", mu=0.1, sigma=3)
    assert prior != Prior("LogNormal", mu=0.1, sigma=2)


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        ("normal", {"mu": 0, "sigma": 1}, "no prior family 'normal'. Did you mean 'Normal'"),
        ("Wishart", {}, "Use one of 'Normal', 'StudentT'"),
        ("Normal", {"mu": 0, "sd": 1}, "takes 'mu', 'sigma', but got 'mu', 'sd'"),
        ("HalfNormal", {}, "takes 'sigma', but got none"),
        ("Normal", {"mu": np.nan, "sigma": 1}, "mu must be one finite number"),
        ("Normal", {"mu": 0, "sigma": np.inf}, "sigma must be one finite number"),
        ("Normal", {"mu": [0, 1], "sigma": 1}, "mu must be one finite number"),
        ("Normal", {"mu": "0", "sigma": 1}, "mu must be one finite number"),
        ("Uniform", {"lower": 1, "upper": 1}, "lower must be below upper"),
        ("TruncatedNormal", {"mu": 0, "sigma": 1, "lower": 2, "upper": 1}, "lower must be below"),
    ],
)
def test_mistakes_are_named(family, arguments, message):
    with pytest.raises(DataError, match=message):
        Prior(family, **arguments)


@each_family
@pytest.mark.parametrize("value", [0, -1])
def test_scales_and_shapes_must_be_positive(prior, oracle, value):
    if prior.family == "Uniform":
        names = {"upper"}
        value += prior.arguments["lower"]
    else:
        free = {"mu", "lower", "upper"} | ({"alpha"} if prior.family == "Cauchy" else set())
        names = set(prior.arguments) - free
    for name in names:
        with pytest.raises(DataError, match="is not a distribution"):
            Prior(prior.family, **{**prior.arguments, name: value})
