"""The PyMC model defines the posterior, and the kernel must agree with it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import simulated
from graphs import assert_kernel_equals_graph
from numpy.testing import assert_allclose

import bayesfrail as bf

AGES = {"entry": "entry", "exit": "exit", "event": "died"}


def lives(make=simulated.stock, **options):
    rng = np.random.default_rng(0)
    df = make(simulated.truth(), 200, rng)
    df = df.assign(g=rng.integers(4, size=len(df)), h=rng.integers(3, size=len(df)))
    return bf.Lifetimes(df, **AGES, **options)


def counts():
    df = pd.DataFrame({"age": [60, 61, 65, 80], "width": [1, 4, 15, np.inf], "x": [0, 1, 0, 1]})
    df = df.assign(deaths=[3, 11.5, 90, 200], exposure=[400, 900, 2500, 1400])
    return bf.Counts(df, age="age", deaths="deaths", exposure="exposure", width="width")


MODELS = {
    "standard": lambda: (lives(), {"level": "male + x", "slope": "male", "variance": "male"}),
    "pooled": lambda: (
        lives(),
        {"level": "x + (1 + x + male | g) + (1 | h)", "slope": "(1 | g)", "variance": "(1 | h)"},
    ),
    "own priors": lambda: (
        lives(),
        {
            "level": "male + x",
            "priors": {
                "level[male]": bf.Prior("Uniform", lower=-1, upper=2),
                "slope[Intercept]": bf.Prior("Gamma", alpha=10, beta=100),
                "central_variance": bf.Prior("HalfCauchy", beta=0.3),
            },
        },
    ),
    "omega": lambda: (lives(death_within=1), {"baseline": bf.DeMoivre(None), "makeham": True}),
    "piecewise": lambda: (lives(), {"baseline": bf.Piecewise([62, 68, 78]), "frailty": None}),
    "spells": lambda: (
        lives(simulated.spells, id="id"),
        {"level": "x", "baseline": bf.VaupelYashin(), "frailty": bf.InverseGaussian()},
    ),
    "clusters": lambda: (
        lives(simulated.families, cluster="family", cohort="born"),
        {"level": "period"},
    ),
    "twins": lambda: (
        bf.Lifetimes(
            simulated.twins(150), entry="entry", exit="exit", event="died", cluster="pair"
        ),
        {"variance": "male", "correlation": "zygosity", "makeham": True},
    ),
    "clusters with everything": lambda: (
        lives(simulated.families, cluster="family", cohort="born"),
        {"level": "period", "baseline": bf.Weibull(), "makeham": True},
    ),
    "records": lambda: (
        lives(simulated.records, deaths_until="until"),
        {"frailty": bf.LogNormal()},
    ),
    "counts": lambda: (counts(), {"level": "x", "overdispersion": True}),
}


LARGE_GRAPHS = ("clusters with everything", "records")


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(make, id=name, marks=[pytest.mark.slow] * (name in LARGE_GRAPHS))
        for name, make in MODELS.items()
    ],
)
@pytest.mark.filterwarnings("ignore:These data run to the year")
@pytest.mark.one_in(2)
def test_kernel_equals_pymc_in_value_and_gradient(make):
    data, options = make()
    assert_kernel_equals_graph(bf.Model(data, origin=50, **options))


@pytest.mark.slow
def test_users_can_sample_and_extend_the_pymc_model():
    model = bf.Model(bf.Lifetimes(bf.datasets.channing(), **AGES), level="sex", origin=60)
    with model.pymc as graph:
        pm.Deterministic("hazard_ratio", pm.math.exp(graph["level"][1]))
        theirs = pm.sample(2000, chains=4, random_seed=1, target_accept=0.95, progressbar=False)
    ours = model.fit(seed=1, draws=4000, progress=False).idata
    for name in ("level", "slope", "variance"):
        a, b = (idata.posterior[name] for idata in (ours, theirs))
        spread = a.std(("chain", "draw"))
        assert (abs(a.mean(("chain", "draw")) - b.mean(("chain", "draw"))) < 0.1 * spread).all()
    ratio = np.exp(theirs.posterior["level"].sel(level_term="sex=male"))
    assert_allclose(theirs.posterior["hazard_ratio"], ratio)
