import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayesfrail as bf
from bayesfrail.heterogeneity import attenuation, convergence, goodness_of_fit, omega_sweep

EFFECT = "level[x]"


def simulated(n, seed=0, variance=0.6):
    """Lives from age 60, with each person's own frailty drawn."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    rate = np.exp(-4.5 + 0.6 * x) * rng.gamma(1 / variance, variance, n)
    exit = 60 + np.log1p(0.12 * rng.exponential(size=n) / rate) / 0.12
    return pd.DataFrame({"entry": 60, "exit": np.minimum(exit, 110), "died": exit < 110, "x": x})


def model(df, frailty=bf.Gamma(), **options):  # noqa: B008
    people = bf.Lifetimes(df, entry="entry", exit="exit", event="died", **options)
    return bf.Model(people, level="x", origin=60, frailty=frailty)


@pytest.fixture(scope="module")
def both():
    return attenuation(model(simulated(800)), replicates=100, seed=0)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_a_replicate_is_both_maxima_under_one_set_of_weights(both):
    df = simulated(800).assign(w=np.random.default_rng(0).gamma(np.ones(800)))
    at = {"x": 1.0}
    found = both.life_expectancy(60, at=at, frailty=1.0).draws[0, 0]
    full, plain = (model(df, f, weights="w").mle().law(at) for f in (bf.Gamma(), None))
    expected = [full.life_expectancy(60, frailty=1.0), plain.life_expectancy(60)]
    assert found.sel(model=["frailty", "no frailty"]).values == pytest.approx(expected, abs=2e-3)


def test_the_table_compares_the_two_maxima_and_pairing_narrows_it(both):
    row = both.summary().loc[EFFECT]
    full, plain = (model(simulated(800), f).mle() for f in (bf.Gamma(), None))
    assert row["attenuation"] == pytest.approx(1 - plain.estimates[EFFECT] / full.estimates[EFFECT])
    assert row["lower"] > 0
    assert row["se"] < np.hypot(full.standard_errors[EFFECT], plain.standard_errors[EFFECT])
    gaps = both.life_expectancy(60, at={"x": [0, 1]}).contrast("x", 0, 1).draws[0]
    assert np.corrcoef(gaps.T)[0, 1] > 0.5


def test_arithmetic_keeps_the_replicates_paired(both):
    years = both.life_expectancy(60)
    gap = years.sel(model="frailty") - years.sel(model="no frailty")
    assert np.array_equal(gap.draws, years.contrast("model", "frailty", "no frailty").draws)


@pytest.mark.parametrize(
    ("options", "factor"),
    [({"weights": "four"}, 1 / 4), ({"survey_weights": "four", "psu": "person"}, 1)],
)
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_copies_add_information_only_as_frequency_weights(both, options, factor):
    df = simulated(800).assign(four=4, person=np.arange(800))
    result = attenuation(model(pd.concat([df] * 4), **options), replicates=40, seed=1)
    # With 40 and 100 replicates, the ratio of two standard errors is known to 13%.
    ratio = result.summary().loc[EFFECT, "se"] / both.summary().loc[EFFECT, "se"]
    assert ratio == pytest.approx(factor, rel=0.4)


def test_replicates_leave_a_variance_that_was_estimated_at_zero():
    samples = (model(simulated(300, seed, variance=1e-4)) for seed in range(20))
    flat = next(one for one in samples if one.mle().estimates["variance"] == 0)
    row = attenuation(flat, replicates=40, seed=0).summary().loc["slope[Intercept]"]
    assert (row["difference"], row["lower"]) == pytest.approx((0, 0), abs=1e-4)
    assert row["upper"] > 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")  # of the fits without frailty
def test_the_bootstrap_matches_the_spread_over_fresh_samples():
    def difference(df):
        full, plain = (model(df, f).mle().estimates[EFFECT] for f in (bf.Gamma(), None))
        return full - plain

    spread = np.std([difference(simulated(2000, seed)) for seed in range(300)])
    errors = [
        attenuation(model(simulated(2000, seed)), replicates=100, seed=seed).summary()["se"][EFFECT]
        for seed in range(8)
    ]
    assert np.mean(errors) == pytest.approx(spread, rel=0.15)


AGE, FEMALE = np.tile(np.arange(40, 100), 2), np.repeat([0, 1], 60)


def demoivre(x, level, slope, variance, omega=122.45):
    """The individual's and the population's hazard, as the paper writes them."""
    a, w = np.exp(level), omega - 40
    own = a * (1 - x / w) ** (-slope * w)
    cumulative = a * w / (slope * w - 1) * ((1 - x / w) ** (1 - slope * w) - 1)
    return own, own / (1 + variance * cumulative)


def cells(steeper=0.0, lower=0.9, omega=122.45):
    rate = demoivre(AGE - 39.5, -5.5 - lower * FEMALE, 0.07 + steeper * FEMALE, 0.5, omega)[1]
    return pd.DataFrame({"age": AGE, "female": FEMALE, "deaths": 1e5 * rate, "exposure": 1e5})


def table_model(df, **options):
    table = bf.Counts(df, age="age", deaths="deaths", exposure="exposure")
    return bf.Model(table, **{"level": "female", "origin": 40, "baseline": bf.DeMoivre()} | options)


def test_the_sweep_peaks_at_the_true_omega():
    sweep = omega_sweep(table_model(cells(omega=115), baseline=bf.DeMoivre(None)), [130, 105, 115])
    assert sweep["log_likelihood"].idxmax() == sweep["goodness_of_fit"].idxmax() == 115
    found = sweep.loc[115, ["variance", "goodness_of_fit"]]
    assert found.to_numpy() == pytest.approx([0.5, 1], abs=1e-5)
    assert sweep["variance"].is_monotonic_decreasing


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_goodness_of_fit_merges_cells_and_counts_empty_ones():
    df = cells(0.01)
    df.loc[0, "deaths"] = 0
    x = np.column_stack([np.ones(120), FEMALE, (AGE - 70) / 30])
    offset = np.log(1e5)
    poisson = optimize.root(lambda b: x.T @ (df.deaths - np.exp(x @ b + offset)), [-3, -0.5, 2])
    observed, fitted = np.log(df.deaths[1:] / 1e5), (x @ poisson.x)[1:]
    split = pd.concat([df.assign(deaths=df.deaths * k, exposure=5e4) for k in (0.3, 0.7)])
    result = table_model(split, baseline=bf.Gompertz(), frailty=None).mle()
    with pytest.warns(bf.FitWarning, match="leaves out 1 cell without deaths"):
        found = goodness_of_fit(result)
    assert found == pytest.approx(1 - np.mean((observed - fitted) ** 2) / np.var(observed))


def test_selections_share_matches_the_closed_form():
    fit = table_model(cells(0.01), slope="female").fit(seed=0, progress=False)
    x = np.array([0, 50])
    ratios = np.divide(demoivre(x, -5.5, 0.07, 0.5), demoivre(x, -6.4, 0.08, 0.5))
    own, whole = np.log(ratios[:, 0] / ratios[:, 1])
    table = convergence(fit, "female", 0, 1, ages=(40, 90)).summary()
    expected = [whole, own, whole - own, 1 - own / whole]
    assert (abs(table["median"] - expected) < 0.2 * table["sd"]).all()
    assert table["sd"].max() < 0.03
    for ages, options, message in [((90, 40), {}, "rising"), ((40, 90), {"frailty": 2}, "leave")]:
        with pytest.raises(bf.DataError, match=message):
            convergence(fit, "female", 0, 1, ages, **options)


def test_a_share_of_no_convergence_warns():
    fit = table_model(cells(lower=0), slope="female").fit(seed=0, progress=False)
    with pytest.warns(bf.FitWarning, match="means little"):
        convergence(fit, "female", 0, 1, ages=(40, 90))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: attenuation(model(simulated(50), None)), "model that has frailty"),
        (lambda: attenuation(table_model(cells())), "needs bf.Lifetimes"),
        (lambda: attenuation(model(simulated(50)), replicates=3), "replicates"),
        (lambda: omega_sweep(model(simulated(50))), "Only DeMoivre"),
        (lambda: omega_sweep(table_model(cells()), [99, 120]), "not before omega"),
        (lambda: goodness_of_fit(model(simulated(200), None).mle()), "bf.Counts"),
        (lambda: convergence(table_model(cells()), "female", 0, 1, (40, 90)), "result of fit"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(bf.DataError, match=message):
        call()
