"""Simulation-based calibration (Talts and others 2018) of the hierarchical models.

Run with `-s` to see the table that docs/validation.md reports.
"""

import warnings

import competing
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesfrail as bf

REPLICATES, PEOPLE, REGIONS, ORIGIN, OMEGA = 400, 2000, 8, 60, 122.45
W = OMEGA - ORIGIN
# Each law: its prior for b, then H(x)/a and its inverse.
LAWS = {
    bf.Gompertz(): (
        (0.1, 0.015),
        lambda x, b: np.expm1(b * x) / b,
        lambda h, b: np.log1p(b * h) / b,
    ),
    bf.DeMoivre(OMEGA): (
        (0.075, 0.01),
        lambda x, b: W / (b * W - 1) * ((1 - x / W) ** (1 - b * W) - 1),
        lambda h, b: W * (1 - (1 + h * (b * W - 1) / W) ** (1 / (1 - b * W))),
    ),
}


def replicate(baseline, rng):
    """Draw parameters from the prior and data from them; give the truths' posterior ranks."""
    slope_prior, H, inverse = LAWS[baseline]
    normal = {
        "level[Intercept]": (-4.5, 0.3),
        "level[male]": (0.4, 0.2),
        "slope[Intercept]": slope_prior,
    }
    level, male, b = (rng.normal(*moments) for moments in normal.values())
    v, sd = rng.exponential(0.5), abs(rng.normal(0, 0.5))  # the default priors
    effects = rng.normal(0, sd, REGIONS)

    df = pd.DataFrame({"male": np.arange(PEOPLE) % 2, "region": rng.integers(REGIONS, size=PEOPLE)})
    a, x = np.exp(level + male * df["male"] + effects[df["region"]]), rng.uniform(0, 30, PEOPLE)
    z = rng.gamma(1 / v, v / (1 + v * a * H(x, b)))  # among those alive at entry
    with np.errstate(divide="ignore", over="ignore"):
        death = inverse(H(x, b) + rng.exponential(size=PEOPLE) / (z * a), b)
    df = df.assign(entry=ORIGIN + x, exit=ORIGIN + np.minimum(death, x + 12), died=death < x + 12)

    def e65(log_a):
        def survival(x):
            return np.exp(-np.log1p(v * np.exp(log_a) * H(x, b)) / v)

        top = min(baseline.limit({"origin": ORIGIN}), 2000)
        return integrate.quad(survival, 5, top, points=[20, 40, 60], limit=200)[0] / survival(5)

    shares = np.bincount(df["region"]) / PEOPLE
    gap = shares @ [e65(level + u) - e65(level + male + u) for u in effects]

    model = bf.Model(
        bf.Lifetimes(df, entry="entry", exit="exit", event="died"),
        level="male + (1 | region)",
        baseline=baseline,
        origin=ORIGIN,
        priors={name: bf.Prior("Normal", mu=m, sigma=s) for name, (m, s) in normal.items()},
    )
    with warnings.catch_warnings(record=True) as caught:  # a fit that warns still counts
        warnings.simplefilter("always", bf.FitWarning)
        fit = model.fit(seed=int(rng.integers(2**31)), progress=False)
    posterior = fit.idata.posterior
    pairs = {
        "level": (posterior["level"][..., 0], level),
        "male": (posterior["level"][..., 1], male),
        "slope": (posterior["slope"], b),
        "variance": (posterior["variance"], v),
        "region sd": (posterior["level_by_region_sd"], sd),
        "a region's effect": (posterior["level_by_region"][:, :, 0], effects[0]),
        "sex gap at 65": (fit.gap("male", 0, 1, age=65).draws, gap),
    }
    return {name: float((draws < truth).mean()) for name, (draws, truth) in pairs.items()}, caught


@pytest.mark.slow
@pytest.mark.parametrize("baseline", LAWS, ids=lambda baseline: type(baseline).__name__)
@pytest.mark.filterwarnings(
    "ignore::bayesfrail.ExtrapolationWarning"
)  # here the law holds at all ages
def test_intervals_cover_at_their_nominal_rate(baseline):
    results = [replicate(baseline, np.random.default_rng(seed)) for seed in range(REPLICATES)]
    assert_calibrated(baseline, results)


def assert_calibrated(name, results):
    ranks = pd.DataFrame([ranks for ranks, _ in results])
    table = pd.DataFrame(
        {
            "95% covers": (abs(ranks - 0.5) < 0.475).mean(),
            "50% covers": (abs(ranks - 0.5) < 0.25).mean(),
            "p of uniform ranks": ranks.apply(lambda r: stats.kstest(r, "uniform").pvalue),
        }
    )
    print(f"\n{name}; fits that warned: {sum(bool(w) for _, w in results)}\n{table.round(3)}")
    # Each check has a false-alarm rate of 1 in 1,000.
    for column, rate in (("95% covers", 0.95), ("50% covers", 0.5)):
        low, high = stats.binom.interval(0.999, REPLICATES, rate)
        assert (table[column] * REPLICATES).round().between(low, high).all()
    assert (table["p of uniform ranks"] > 0.001).all()


def replicate_with_causes(rng):
    """The same for three causes under one frailty, with each one's incidence and years lost."""
    normal = {}
    for k, label in enumerate(competing.LABELS):
        normal[f"level[{label}, Intercept]"] = (competing.LEVEL[k], 0.3)
        normal[f"level[{label}, male]"] = (0.3, 0.2)
        normal[f"slope[{label}, Intercept]"] = (competing.SLOPE[k], 0.01)
    level, male, slope = np.reshape([rng.normal(*moments) for moments in normal.values()], (3, 3)).T
    v = rng.exponential(0.5)
    df = competing.lives(PEOPLE, rng, level, male, slope, v)
    priors = {name: bf.Prior("Normal", mu=m, sigma=s) for name, (m, s) in normal.items()}
    data = bf.Lifetimes(df, **competing.ROLES)
    model = bf.Model(data, level="male", origin=competing.ORIGIN, priors=priors)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bf.FitWarning)
        fit = model.fit(seed=int(rng.integers(2**31)), progress=False)

    posterior = fit.idata.posterior
    women = competing.Truth(level, slope, v)
    alive = women.survival(65)
    incidence = fit.cumulative_incidence(65, to=90, at={"male": 0}).draws
    lost = fit.years_lost(65, max_age=90, at={"male": 0}).draws
    pairs = {
        "cancer's level": (posterior["level"][:, :, 0, 0], level[0]),
        "heart's male": (posterior["level"][:, :, 1, 1], male[1]),
        "other's slope": (posterior["slope"][:, :, 2], slope[2]),
        "variance": (posterior["variance"], v),
        "incidence of heart": (incidence[..., 1], women.deaths(65, 90)[1] / alive),
        "years lost to cancer": (
            lost[..., 0],
            women.deaths(65, 90, lambda age: 90 - age)[0] / alive,
        ),
    }
    return {name: float((draws < truth).mean()) for name, (draws, truth) in pairs.items()}, caught


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfrail.ExtrapolationWarning")
def test_intervals_by_cause_cover_at_their_nominal_rate():
    seeds = range(REPLICATES)
    assert_calibrated("Causes", [replicate_with_causes(np.random.default_rng(s)) for s in seeds])
