"""Everything that has draws compares with everything else, and says where its draws came from."""

import re
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesfrail as bf

ORIGINS = {
    "fit": "the posterior",
    "priors": "the priors",
    "strata": "normal curves around the strata's maxima",
    "attenuation": "a bootstrap",
    "beliefs": "the posterior of stated beliefs",
    "law": "the parameters that were given",
}


@pytest.fixture(scope="module")
def results():
    people = bf.Lifetimes(bf.datasets.nhefs(), entry="entry", exit="exit", event="died")
    model = bf.Model(people, level="sex", origin=35)
    rng = np.random.default_rng(0)
    curves = bf.Law(bf.Gompertz(), level=rng.normal(-9, 0.3, 99), slope=rng.normal(0.08, 0.01, 99))
    asked = pd.DataFrame({"age": rng.uniform(50, 60, 99)})
    how = {"age": "age", "targets": (75, 85), "scale": 100}
    asked[["a", "b"]] = bf.subjective.simulate_answers(curves, asked, **how)
    stated = bf.subjective.Answers(asked, chances=("a", "b"), **how).curves(ties="drop")
    level = xr.DataArray(rng.normal(-10, 0.1, (2, 40)), dims=("chain", "draw"))
    return {
        "fit": model.fit(seed=1, progress=False),
        "priors": model.prior_predictive(seed=1, draws=100),
        "strata": bf.stratify(bf.Model(people, frailty=None), "sex").separate(seed=1, draws=30),
        "attenuation": bf.heterogeneity.attenuation(model, replicates=20, seed=1),
        "beliefs": bf.subjective.Regression(stated).fit(seed=1),
        "law": bf.Law(bf.Gompertz(), level=level, slope=0.09),
    }


@pytest.mark.parametrize(("first", "second"), list(permutations(ORIGINS, 2)))
def test_any_two_compare_in_either_order(results, first, second):
    a, b = results[first], results[second]
    gap = a.gap(b, age=65, max_age=90)
    apart = a.life_expectancy(65, max_age=90) - b.life_expectancy(65, max_age=90)
    mirrored = b.gap(a, age=65, max_age=90)
    assert_allclose(gap.draws, apart.draws.transpose(*gap.draws.dims), atol=1e-4)
    assert_allclose(gap.draws, -mirrored.draws.transpose(*gap.draws.dims), atol=1e-9)
    text = " ".join(gap.summary().notes)
    assert ORIGINS[first] in text
    assert ORIGINS[second] in text
    assert "treated as independent" in text
    assert ("under the priors" in gap.subject) == ("priors" in (first, second))
    assert ("subjective curve" in gap.subject) == ("beliefs" in (first, second))


def test_the_subject_names_the_sides_in_their_order(results):
    gap = results["fit"].gap(results["beliefs"], age=65)
    assert re.fullmatch("population.*, against the subjective curve.*", gap.subject)


def test_a_dimension_of_strata_or_models_can_be_compared_and_chosen(results):
    for name, dim, labels in [
        ("strata", "stratum", ("female", "male")),
        ("attenuation", "model", ("frailty", "no frailty")),
    ]:
        life = results[name].life_expectancy(65)
        gap = results[name].gap(dim, *labels, age=65)
        assert_allclose(gap.draws, life.contrast(dim, *labels).draws, atol=1e-9)
        chosen = results[name].life_expectancy(65, at={dim: labels[1]})
        xr.testing.assert_allclose(chosen.draws, life.sel(**{dim: labels[1]}).draws)
        assert not (chosen - life.sel(**{dim: labels[1]})).draws.any()


def test_every_result_of_the_priors_says_so():
    people = bf.Lifetimes(bf.datasets.nhefs(), entry="entry", exit="exit", event="died")
    model = bf.Model(people, level="sex + (1 | education)", baseline=bf.Weibull(), frailty=None)
    prior = model.prior_predictive(seed=1, draws=20)
    life = prior.life_expectancy(65, by="sex", max_age=90)
    for result in (
        life,
        life.contrast("sex", "female", "male") / 2,
        prior.life_table(65, width=10, max_age=90),
        prior.group_effects("education"),
        prior.accelerated_failure_time(),
        prior.predict_life(65, seed=1, max_age=90),
    ):
        assert result.provenance == ("the priors",)
        assert "not a posterior" in repr(result)
