"""A user's own PyMC model: bf.lifetime on the way in, and bf.Law on the way out."""

import kinds
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from graphs import INTERPRETED, QUICKLY
from numpy.testing import assert_allclose
from scipy import integrate

import bayesfrail as bf


def arguments(case):
    """The oracle's law and people, as the arguments of bf.lifetime."""
    law, df, values = case.law, case.df, case.law.values
    level = law.linear("level", df)
    found = {"origin": 50, "entry": df["entry"], "exit": df["exit"], "event": df["died"]}
    found |= {name: values[name] for name in ("makeham", "omega") if name in values}
    if "level[period]" in values:
        found["trend"] = values["level[period]"]
        level = level + found["trend"] * (df["born"] + 50)
    if steps := [value for name, value in values.items() if name.startswith("steps")]:
        found["steps"] = steps
    else:
        found["slope"] = values["slope[Intercept]"]
    if law.frailty is not None:
        found["variance"] = law.variance(df)
    return found | {"level": level}


def by_person(graph, point=None):
    return graph.compile_logp(graph.observed_RVs, sum=False, mode=INTERPRETED)(point or {})[0]


@pytest.mark.parametrize(
    ("kind", "baseline", "frailty"),
    [
        ("stock", "gompertz", "gamma"),
        ("makeham", "omega", "invgauss"),
        ("period", "piecewise", "gamma"),
        ("stock", "weibull", "lognormal"),
        ("period", "vaupel", "none"),
    ],
)
def test_the_likelihood_is_the_oracles(kind, baseline, frailty):
    case = kinds.case(kind, baseline, frailty, n=80)
    with pm.Model() as graph:
        bf.lifetime("lives", case.law.baseline, case.law.frailty, **arguments(case))
    assert_allclose(by_person(graph), case.law.terms(case.df), rtol=1e-5, atol=1e-6)


@pytest.fixture(scope="module")
def case():
    return kinds.case("stock", n=80)


def test_it_follows_pm_data_and_random_variables(case):
    given, new = arguments(case), kinds.case("stock", n=120, seed=1)
    names = ("entry", "exit", "event", "level")
    with pm.Model(coords={"person": case.df.index}) as graph:
        data = {name: pm.Data(name, np.asarray(given[name]) * 1, dims="person") for name in names}
        own = {"variance": pm.Flat("variance"), "dims": "person"}
        bf.lifetime("lives", bf.Gompertz(), bf.Gamma(), **given | data | own)
        changed = {name: np.asarray(arguments(new)[name]) * 1 for name in names}
        pm.set_data(changed, coords={"person": new.df.index})
        assert_allclose(by_person(graph, {"variance": 0.5}), new.law.terms(new.df), rtol=1e-5)
        trace = xr.Dataset({"variance": (("chain", "draw"), np.full((1, 200), 0.5))})
        trace = xr.DataTree.from_dict(
            {"posterior": trace.assign_coords(chain=[0], draw=range(200))}
        )
        drawn = pm.sample_posterior_predictive(trace, random_seed=1, **QUICKLY)
    years = drawn["posterior_predictive"]["lives"].to_numpy()[0] - new.df["entry"].to_numpy()
    assert years.min() > 0
    assert years.max() == pytest.approx(15)
    survive = np.exp(new.law.terms(new.df.assign(exit=new.df["entry"] + 15, died=False)))
    assert np.mean(years > 15 - 1e-6) == pytest.approx(
        survive.mean(), abs=4 * 0.5 / years.size**0.5
    )


def test_a_negative_variance_is_impossible(case):
    with pm.Model() as graph:
        own = {"variance": pm.Normal("variance")}
        bf.lifetime("lives", bf.Gompertz(), bf.Gamma(), **arguments(case) | own)
    assert not graph.compile_logp(mode="FAST_COMPILE")({"variance": -0.01}) > -np.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"variance": None}, "needs 'variance'"),
        ({"omega": 110}, "has no 'omega'"),
        ({"variance": -1}, "cannot be negative"),
        ({"level": np.zeros(2)}, "index it by each person's group"),
        ({"level": np.nan}, "finite numbers"),
        ({"origin": 70}, "before the origin"),
        ({"exit": "exit"}, r"as in df\['exit'\]"),
        ({"entry": np.zeros(3)}, "one value for each person"),
        ({"entry": 120}, "is before 'entry'"),
        ({"event": 2}, "neither 0 nor 1"),
        ({"follow_up_end": 15}, "not its length"),
    ],
)
def test_slips_are_refused(case, change, message):
    with pm.Model(), pytest.raises(bf.DataError, match=message):
        bf.lifetime("lives", bf.Gompertz(), bf.Gamma(), **arguments(case) | change)


def test_it_needs_a_model_and_data_that_are_not_random(case):
    with pytest.raises(bf.DataError, match=r"inside `with pm\.Model"):
        bf.lifetime("lives", bf.Gompertz(), bf.Gamma(), **arguments(case))
    with pm.Model(), pytest.raises(bf.DataError, match="cannot depend on a random variable"):
        random = {"entry": case.df["entry"].to_numpy() + pm.Normal("error")}
        bf.lifetime("lives", bf.Gompertz(), bf.Gamma(), **arguments(case) | random)


@pytest.fixture(scope="module")
def draws():
    rng, sample = np.random.default_rng(0), ("chain", "draw")
    common = rng.normal(-5, 0.3, (2, 30, 1))
    variables = {
        "level": ((*sample, "sex"), common + np.array([0, 0.5]) + rng.normal(0, 0.01, (2, 30, 2))),
        "slope": (sample, rng.normal(0.1, 0.005, (2, 30))),
        "variance": (sample, rng.uniform(0.1, 0.4, (2, 30))),
    }
    coords = {"chain": [0, 1], "draw": range(30), "sex": ["female", "male"]}
    return dict(xr.Dataset(variables, coords).data_vars)


def law_of(draws, **changes):
    return bf.Law(bf.Gompertz(), bf.Gamma(), origin=50, **draws | changes)


@np.vectorize
def life_at_65(level, slope, variance):
    def survival(x):
        return (1 + variance * np.exp(level) / slope * np.expm1(slope * x)) ** (-1 / variance)

    return integrate.quad(survival, 15, 400)[0] / survival(15)


def test_a_law_of_draws_gives_estimates_that_quadrature_confirms(draws):
    expected = xr.apply_ufunc(life_at_65, *draws.values())
    life = law_of(draws).life_expectancy(65)
    assert life.dims == ["sex"]
    assert_allclose(life.draws, expected, atol=1e-4)
    assert "Draws from the parameters that were given" in " ".join(life.summary().notes)
    assert_allclose(
        law_of(draws).life_expectancy(65, at={"sex": "male"}).draws, expected[..., 1], atol=1e-4
    )
    assert law_of(draws).life_table(65, by="sex", width=10).dims == ["sex", "age", "column"]


def test_every_way_to_a_gap_keeps_the_draws_paired(draws):
    expected = xr.apply_ufunc(life_at_65, *draws.values())
    women, men = (law_of(draws, level=draws["level"].sel(sex=sex)) for sex in ("female", "male"))
    for gap in (
        law_of(draws).gap("sex", "female", "male", age=65),
        law_of(draws).life_expectancy(65).contrast("sex", "female", "male"),
        women.gap(men, age=65),
        women.life_expectancy(65) - men.life_expectancy(65),
    ):
        assert_allclose(gap.draws, expected[..., 0] - expected[..., 1], atol=2e-4)
        assert "independent" not in repr(gap)


def test_steps_may_be_draws_or_fixed(draws):
    level = draws["level"].sel(sex="male")
    steps = xr.concat([draws["slope"] * 10, draws["slope"] * 20], "piece")
    drawn = bf.Law(bf.Piecewise([70, 80]), level=level, steps=steps)
    assert_allclose(drawn.hazard(85).draws, np.exp(level + 20 * draws["slope"]))
    with pytest.raises(bf.DataError, match="is for the cuts 80, 70, but"):
        bf.Law(
            bf.Piecewise([70, 80]),
            level=level,
            steps=steps.rename(piece="cut").assign_coords(cut=[80, 70]),
        )
    fixed = bf.Law(bf.Piecewise([70, 80]), level=level, steps=[1, 2])
    assert_allclose(fixed.hazard(75).draws, np.exp(level + 1))


def test_a_fits_law_in_all_draws_stays_paired_with_the_fit():
    case = kinds.case("period", "piecewise", n=300)
    prior = case.model(makeham=True).prior_predictive(seed=1, draws=20)
    for time in ({"period": 2000}, {"cohort": 1930}):
        at = {"male": 1, "x": 0.3} | time
        gap = prior.law(at).survival(60, 70) - prior.survival(60, 70, at=at)
        assert_allclose(gap.draws, 0, atol=1e-12)
        assert gap.provenance == ("the priors",)
    people = pd.DataFrame({"male": [0, 1], "x": 0.3, "cohort": 1930})
    assert_allclose(prior.law(people).hazard(70).draws[..., 1], prior.hazard(70, at=at).draws)


def test_laws_made_from_a_fits_draws_pair_with_it_and_match_its_covariates():
    fit = kinds.case("stock", n=200).model(level="male").prior_predictive(seed=1, draws=20)
    posterior, own = fit.idata["posterior"], fit.law({"male": 1})
    terms = xr.DataArray([[1, 0], [1, 1]], {"male": [0, 1], "level_term": ["Intercept", "male"]})
    level = (posterior["level"] * terms).sum("level_term")
    law = law_of({"level": level, "slope": posterior["slope"], "variance": posterior["variance"]})
    options = {"age": 65, "of": "survival", "to": 70}
    for gap in (
        fit.gap(law, by="male", **options),
        law.gap(fit, at={"male": 1}, **options),
        law_of(own.parameters, level=own.parameters["level"] + 0).gap(own, **options),
    ):
        assert_allclose(gap.draws, 0, atol=1e-12)
        assert "independent" not in repr(gap)


def test_slips_with_draws_are_refused(draws):
    terms = draws["level"].rename(sex="level_term").assign_coords(level_term=["Intercept", "x"])
    for change, message in [
        ({"level": xr.DataTree.from_dict({"posterior": None})["posterior"].level}, "xarray's own"),
        ({"level": terms}, "coefficients of a formula"),
        ({"slope": draws["slope"].isel(draw=slice(10))}, "same chains, draws and levels"),
        ({"slope": np.full(60, 0.1)}, "one number or a DataArray"),
        ({"variance": np.log(draws["variance"])}, "not its log"),
        ({"variance": draws["variance"].where(draws["variance"] > 0.2)}, "finite numbers"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            law_of(draws, **change)
    with pytest.raises(bf.DataError, match=r"undo az\.extract"):
        law_of({name: array.stack(sample=["chain", "draw"]) for name, array in draws.items()})
    law, fixed = law_of(draws), bf.Law(bf.Gompertz(), level=-10, slope=0.1)
    for call, message in [
        (lambda: law.life_expectancy(65, by="sx"), "no dimension 'sx'. Did you mean 'sex'"),
        (lambda: law.gap("sex", "female", "mael", age=65), "Did you mean 'male'"),
        (lambda: law.life_expectancy(65, over="within"), "Leave out over="),
        (lambda: law.simulate(10), "holds draws"),
        (lambda: law.gap(fixed, age=65), "subtract their quantities"),
        (lambda: fixed.gap(law, age=65), "subtract their quantities"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            call()
