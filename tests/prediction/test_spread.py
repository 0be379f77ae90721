"""Life disparity, entropy and the Gini coefficient, and the share of people below a frailty."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayesfrail as bf

MEASURES = ("disparity", "entropy", "gini")


def by_quadrature(alive, end):
    def area(function):
        points = [x for x in (0.01, 0.1, 1, 10) if x < end]
        return integrate.quad(lambda t: function(alive(t)), 0, end, points=points, limit=200)[0]

    years, lost = area(float), area(special.entr)
    return lost, lost / years, 1 - area(np.square) / years


def test_the_netherlands_match_the_reference(shared):
    reference = json.loads((shared / "reference/frailty/values.json").read_text())
    for line in reference["nld_makeham.csv"]["own_parameters"].values():
        values = {"level": line["log_a"], "slope": line["b"], "variance": line["v"]}
        law = bf.Law(bf.Gompertz(), bf.Gamma(), origin=30, makeham=line["c"], **values)
        for measure in ("sd", *MEASURES):
            found = law.lifespan_spread(65, measure=measure)
            assert found == pytest.approx(line[f"{measure}65"], abs=1e-5)


@pytest.mark.parametrize("rate", [1e-3, 0.2, 50])
def test_a_constant_hazard_has_an_entropy_of_one_and_a_gini_of_a_half(rate):
    law = bf.Law(bf.Gompertz(), None, level=np.log(rate), slope=0)
    found = [law.lifespan_spread(0, measure=measure) for measure in MEASURES]
    assert_allclose(found, [1 / rate, 1, 0.5], rtol=1e-5)


@pytest.mark.parametrize("max_age", [5, 70, 200])
def test_from_birth_and_restricted(max_age):
    values = {
        "level": -10.0,
        "slope": 0.1,
        "infant_level": np.log(0.5),
        "log_infant_decline": np.log(20),
        "constant": 1e-3,
    }

    def alive(t):
        return np.exp(0.025 * np.expm1(-20 * t) - 1e-3 * t - np.exp(-10) * np.expm1(0.1 * t) / 0.1)

    law = bf.Law(bf.Siler(), None, **values)
    found = [law.lifespan_spread(0, measure=x, max_age=max_age) for x in MEASURES]
    assert_allclose(found, by_quadrature(alive, max_age), rtol=1e-5)


def test_where_some_never_die_the_disparity_is_infinite():
    law = bf.Law(bf.Gompertz(), None, level=-3, slope=-0.1)
    assert law.lifespan_spread(0, measure="disparity") == np.inf


@pytest.fixture(scope="module")
def fit():
    people = bf.Lifetimes(bf.datasets.channing(), entry="entry", exit="exit", event="died")
    return bf.Model(people, level="sex", origin=60).fit(seed=1, progress=False)


def test_a_mixed_population_has_the_spread_of_its_own_survival_curve(fit):
    over = pd.DataFrame({"sex": ["female", "male"]})
    laws = [fit.law({"sex": sex}, draw=7) for sex in over["sex"]]
    options = {"over": over, "max_age": 100}
    expected = by_quadrature(lambda t: np.mean([x.survival(70, 70 + t) for x in laws]), 30)
    found = [fit.lifespan_spread(70, measure=x, **options).draws[0, 7] for x in MEASURES]
    assert_allclose(found, expected, rtol=1e-5)


def test_a_gap_in_the_spread(fit):
    options = {"measure": "gini", "max_age": 100}
    gap = fit.gap("sex", "male", "female", age=70, of="lifespan_spread", **options)
    by_sex = fit.lifespan_spread(70, by="sex", **options)
    assert_allclose(gap.draws, by_sex.contrast("sex", "male", "female").draws, atol=1e-9)
    with pytest.raises(bf.DataError, match="'disparity'"):
        fit.lifespan_spread(70, measure="e-dagger")


def test_kohlers_shares_of_low_and_high_frailty():
    """Model 1 of Kohler and Kohler (2000) has 28% below 0.5 and 9.7% above 2, at age 40."""
    v = np.exp(-0.6186)
    law = bf.Law(bf.DeMoivre(), bf.Gamma(), level=-5.635, slope=0.0755, variance=v, origin=40)
    low, high = law.frailty_share(40, [0.5, 2])
    assert (round(low, 2), round(1 - high, 3)) == (0.28, 0.097)
    survivors = stats.gamma(1 / v, scale=v * law.frailty_mean(85))
    assert law.frailty_share(85, 0.5) == pytest.approx(survivors.cdf(0.5))
    with pytest.raises(bf.DataError, match="above 0"):
        law.frailty_share(40, 0)


def test_the_share_below_a_quantile_is_its_probability():
    law = bf.Law(bf.Gompertz(), bf.LogNormal(), level=-10, slope=0.1, variance=0.5)
    assert law.frailty_share(85, law.frailty_quantile(85, 0.3)) == pytest.approx(0.3, abs=1e-6)
