"""One contract that every kind of effect must meet."""

import json
import pickle
import re
import warnings

import kinds
import msgspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from graphs import assert_kernel_equals_graph
from injected import as_fit
from numpy.testing import assert_allclose
from ridge import Ridge

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.hazards.discovery import kinds_of
from bayesfrail.inference.geometry import standardise
from bayesfrail.inference.modes import starting_values
from bayesfrail.likelihood.approximations import exact_rows
from bayesfrail.model.effects.base import Effect
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.saving.description import describe_model, read_model
from bayesfrail.saving.schema import ModelRecord, to_builtins

# A model with each kind of effect, and the name of that effect.
CASES = {
    "fixed": ("level", {"level": "male * x", "slope": "male", "variance": "x"}),
    "fixed, with priors on coefficients": (
        "level",
        {
            "level": "male + x + y",
            "slope": "x",
            "priors": {
                "level[x]": bf.Prior("Normal", mu=-0.5, sigma=0.3),
                "slope[Intercept]": bf.Prior("Normal", mu=0.1, sigma=0.02),
            },
        },
    ),
    "shared": ("makeham", {"level": "x", "makeham": True}),
    "shares": (
        "background_share",
        {"background": bf.Rates(pd.DataFrame({"age": [50, 90], "rate": 0.01}), width=40)},
    ),
    "shared, with a formula": ("log_makeham", {"makeham": "x"}),
    "smooth": ("steps", {"level": "x", "baseline": bf.Piecewise([62, 70, 78]), "frailty": None}),
    "smooth, of one value": ("steps", {"baseline": bf.Piecewise([70]), "frailty": None}),
    "grouped": ("level_by_g", {"level": "(1 + x + y | g)", "slope": "(1 + x | g)"}),
    "grouped, uncorrelated": ("level_by_g", {"level": "x + (1 + x || g)"}),
    "smooth, not shrunk": ("spline", {"baseline": bf.Spline([55, 68, 80, 92]), "frailty": None}),
    "curves": ("shape", {"level": "male + x", "slope": "male + x", "shape": "male + x"}),
    "grouped curves": ("shape_by_g", {"level": "(1 | g)", "shape": "(1 | g)"}),
    "walk": ("slope_walk", {"level": "walk(period)", "slope": "walk(period)"}),
    "departures": ("level_walk_by_g", {"level": "(1 | g) + walk(period, by=g)"}),
    "surface": ("shape_walk", {"level": "walk(period)", "shape": "walk(period)"}),
    "surface departures": (
        "shape_walk_by_g",
        {"level": "walk(period)", "shape": "walk(period, by=g)"},
    ),
    "cohorts": ("level_cohort", {"level": "period + walk(cohort)"}),
    "cohort departures": ("level_cohort_by_g", {"level": "walk(cohort, by=g)"}),
    "spatial": (
        "level_spatial_g",
        {"level": "spatial(g)", "slope": "(1 | g)", "neighbours": {"g": [(0, 1), (1, 2)]}},
    ),
    "spatial curves": (
        "shape_spatial_g",
        {"level": "spatial(g)", "shape": "spatial(g)", "neighbours": {"g": [(0, 1), (1, 2)]}},
    ),
    "ridge": ("level_ridge", {"level": "male + ridge(x + y)"}),
}


def people(seed=0, n=250):
    df = kinds.case("stock", n=n, seed=seed).df
    rng = np.random.default_rng(seed)
    df = df.assign(born=2000 - df["entry"] + rng.random(len(df)))
    return df.assign(y=rng.normal(size=len(df)) + df["x"] / 2, g=np.arange(len(df)) % 4)


def lives(seed=0):
    return kinds.lifetimes(people(seed), cohort="born")


def model_of(options, seed=0):
    """A background's shares need causes of death."""
    if "cohort" in options.get("level", ""):  # which every seed must give the same years of birth
        df = people(seed)
        born = kinds.lifetimes(df.assign(born=df["born"].clip(1925, 1945)), cohort="born")
        return bf.Model(born, origin=50, **options)
    if "background" not in options:
        return bf.Model(lives(seed), origin=50, **options)
    df = people(seed)
    df["cause"] = pd.Series(df.index % 3, df.index).map("abc".__getitem__).where(df["died"] == 1)
    return bf.Model(
        bf.Lifetimes(df, entry="entry", exit="exit", cause="cause"), origin=50, **options
    )


@pytest.fixture(params=CASES.values(), ids=CASES)
def case(request):
    return request.param


@pytest.fixture
def model(case):
    return model_of(case[1])


@pytest.fixture
def effect(case, model):
    return next(own for own in model._routes.design.spec.effects if own.name == case[0])


def drawn(model):
    return fitted_of(model.prior_predictive(seed=1, draws=6)).posterior


def test_the_contract_covers_every_kind():
    specs = [model_of(o)._routes.design.spec for _, o in CASES.values()]
    assert {type(effect) for spec in specs for effect in spec.effects} == set(kinds_of(Effect))
    assert Ridge in kinds_of(Effect)


def test_its_unknowns_have_names_of_their_own_and_hold_its_pool(model, effect):
    names = [unknown.name for unknown in model._routes.parametrisation.free_parameters]
    assert len(set(names)) == len(names)
    assert {name for pool in effect.random_blocks for name in pool.names} <= set(names)


def test_each_prior_can_be_replaced_by_its_key(case, model):
    again = model_of(case[1] | {"priors": model.priors})
    assert (
        again._routes.parametrisation.free_parameters
        == model._routes.parametrisation.free_parameters
    )


def test_draws_give_what_each_gives_alone(model, effect):
    posterior, values = drawn(model), model._routes.design.values
    together = effect.on_rows(NUMPY, posterior.coefficients[effect.name], effect.inputs(values))
    for draw in range(posterior.size):
        free = {name: value[draw] for name, value in posterior.free.items()}
        own = model._routes.parametrisation.coefficients(NUMPY, free)[effect.name]
        alone = effect.on_rows(NUMPY, own, effect.inputs(values))
        assert_allclose(alone, np.take(together, draw, axis=-2))


def test_a_rows_value_depends_on_its_own_declared_encoded_columns_alone(model, effect):
    own, values = drawn(model).coefficients[effect.name], model._routes.design.values
    whole = effect.on_rows(NUMPY, own, effect.inputs(values))
    others = np.full_like(values[5:9], np.nan)
    others[:, list(effect.encoded_columns)] = values[5:9, list(effect.encoded_columns)]
    some = effect.on_rows(NUMPY, own, effect.inputs(others))
    assert_allclose(some, np.array(whole)[..., 5:9] if effect.encoded_columns else whole)


@pytest.mark.parametrize("with_gradient", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_sampler_and_pymc_agree(model, with_gradient):
    assert_kernel_equals_graph(model, with_gradient=with_gradient)


def test_it_can_be_scaled_to_other_data_without_changing(case, model):
    other = model_of(case[1], seed=1)._routes.parametrisation
    posterior = drawn(model)
    adopted = other.coefficients(NUMPY, other.adopt(model._routes.parametrisation, posterior.free))
    for name, values in posterior.coefficients.items():
        assert_allclose(adopted[name], values, rtol=1e-7, atol=1e-10)


def test_scaling_it_to_the_same_data_changes_nothing(model):
    parametrisation, free = model._routes.parametrisation, drawn(model).free
    for name, values in parametrisation.adopt(parametrisation, free).items():
        assert_allclose(values, free[name], rtol=1e-7, atol=1e-10)


def test_the_samplers_coordinates_can_be_undone(model):
    design, parametrisation = model._routes.design, model._routes.parametrisation
    start = starting_values(design, parametrisation)
    coordinates = standardise(parametrisation, exact_rows(design), start)
    points = np.random.default_rng(0).normal(size=(5, coordinates.size))
    assert_allclose(coordinates.points(coordinates.values(points)), points, atol=1e-6)


def test_its_description_gives_it_back(model):
    spec = model._routes.design.spec
    text = json.dumps(to_builtins(describe_model(spec)))
    assert read_model(msgspec.convert(json.loads(text), ModelRecord), None, None) == spec


@pytest.mark.one_in(2)
def test_a_fit_reports_it_and_survives_saving_and_pickling(model, effect, tmp_path):
    fit = as_fit(model, model.prior_predictive(seed=1, draws=6))
    fit.idata.attrs["terms"] = 1
    fit.save(tmp_path / "fit.nc", rows=True)
    assert any(label.startswith(effect.name) for label in fit.summary(groups=True).index)
    for other in (bf.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_identical(other.hazard(75).draws, fit.hazard(75).draws)


def test_maximum_likelihood_is_found_or_refused_with_the_effects_reason(model):
    objections = [own.objection_to_maximum() for own in model._routes.design.spec.effects]
    if objection := next(filter(None, objections), None):
        with pytest.raises(bf.DataError, match=re.escape(objection)):
            model.mle()
    else:
        with warnings.catch_warnings(action="ignore", category=bf.FitWarning):  # of so few people
            assert np.isfinite(model.mle().log_likelihood)


def test_a_new_kind_recovers_the_truth_and_unshrunk_is_a_plain_column():
    lives = kinds.lifetimes(people(n=4000))
    model = bf.Model(lives, level="male + ridge(x + y)", origin=50)
    table = model.fit(seed=1, progress=False).summary()
    for label, truth in {"level_ridge[x]": -0.6, "level_ridge[y]": 0, "level[male]": 0.5}.items():
        assert abs(table.loc[label, "mean"] - truth) < 4 * table.loc[label, "sd"] < 0.5
    plain = bf.Model(lives, level="male + x + y", origin=50)
    assert model.mle().aic == pytest.approx(plain.mle().aic, abs=1e-4)


@pytest.mark.parametrize(
    ("level", "message"),
    [
        ("male:ridge(x)", "can only be added"),
        ("ridge(x, y)", r"write it as ridge\(column\)"),
        ("ridge(x, by=g + male)", "one column of groups"),
        ("ridge(1)", "needs a column"),
        ("ridge(x) + ridge(y)", "'level_ridge' twice"),
        ("ridge(wage)", "no column 'wage'"),
    ],
)
def test_a_misused_special_term_is_refused(level, message):
    with pytest.raises(bf.DataError, match=message):
        bf.Model(lives(), level=level, origin=50)
