"""PyMC as a way in and out of a model: traces, changed graphs and pickles."""

import dataclasses
import pickle
import subprocess
import sys
import warnings

import kinds
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from graphs import as_trace
from numpy.testing import assert_allclose

import bayesfrail as bf

AGES = {"entry": "entry", "exit": "exit", "event": "died"}


def channing(df=None, **options):
    people = bf.Lifetimes(bf.datasets.channing() if df is None else df, **AGES)
    return bf.Model(people, **{"level": "sex", "origin": 60, "frailty": None} | options)


@pytest.fixture(scope="module")
def fit():
    return channing().fit(seed=1, draws=500, progress=False)


@pytest.fixture(scope="module")
def trace(fit):
    return as_trace(channing().pymc, fit)


def tighten(model):
    with model.pymc as graph:
        pm.Potential("tight", pm.logp(pm.Normal.dist(0, 0.01), graph["level"][1]))
    return model


def test_a_trace_gives_a_full_fit(fit, trace, tmp_path):
    before = trace.copy(deep=True)
    ours = channing().from_trace(trace)
    xr.testing.assert_identical(trace, before)
    xr.testing.assert_allclose(ours.idata["posterior"].dataset, fit.idata["posterior"].dataset)
    assert "may not be from NUTS" in " ".join(ours.summary().notes)
    assert ours.loo().elpd == pytest.approx(fit.loo().elpd)
    assert ours.check_rates().summary().equals(fit.check_rates().summary())
    ours.save(tmp_path / "fit.nc")
    for own in (ours, bf.load(tmp_path / "fit.nc")):
        gap = own.gap("sex", "female", "male", age=70)
        assert_allclose(gap.draws, fit.gap("sex", "female", "male", age=70).draws)
        assert gap.provenance == ("a PyMC trace of the model",)


def test_the_free_variables_are_enough_in_any_order_of_dimensions(fit, trace):
    names = ["central_level", "level_effects", "central_slope"]
    posterior = trace["posterior"].to_dataset()[names].transpose("draw", "chain")
    assert_allclose(channing().from_trace(posterior).hazard(70).draws, fit.hazard(70).draws)


def test_a_users_variables_are_kept_and_those_of_each_person_are_not_saved(trace, tmp_path):
    trace = trace.copy()
    level = trace["posterior"]["level"]
    trace["posterior"]["ratio"] = np.exp(level.sel(level_term="sex=male", drop=True))
    trace["posterior"]["risk"] = level.sum("level_term") + xr.DataArray(np.arange(457), dims="who")
    fit = channing().from_trace(trace)
    assert [name for name in fit.summary().index if "[" not in name] == ["ratio"]
    with pytest.warns(bf.FitWarning, match="'risk'.*each person"):
        fit.save(tmp_path / "fit.nc")
    assert {"ratio", "risk"} & set(bf.load(tmp_path / "fit.nc").idata["posterior"]) == {"ratio"}
    fit.save(tmp_path / "fit.nc", rows=True)
    assert "risk" in bf.load(tmp_path / "fit.nc").idata["posterior"]


def relabelled():
    return bf.datasets.channing().replace({"sex": {"female": "f", "male": "m"}})


def one_more_death():
    df = bf.datasets.channing()
    # Dying at the mean age at death leaves the central age, and so the coefficients, as they were.
    survivor = df.index[(df["died"] == 0) & (df["entry"] < 70)][0]
    df.loc[survivor, ["exit", "died"]] = df.query("died == 1")["exit"].mean(), 1
    return df


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: channing(frailty=bf.Gamma(), makeham=True),
            "lacks .*'central_variance', 'makeham'",
        ),
        (
            lambda: channing(level="sex + id"),
            "'level_effects' has 1 element, and the model's has 2",
        ),
        (lambda: channing(origin=55), "'level' does not follow"),
        (lambda: channing(bf.datasets.channing()[:300]), "'level' does not follow"),
        (lambda: channing(relabelled()), "'level' does not follow"),
        (lambda: channing(one_more_death()), "another log-likelihood"),
        (lambda: channing(level="1"), "'level' does not follow"),
    ],
)
def test_a_trace_of_another_model_is_refused(trace, make, message):
    with pytest.raises(bf.DataError, match=message):
        make().from_trace(trace)


def test_a_trace_of_a_model_with_more_parameters_is_refused():
    larger = channing(frailty=bf.Gamma())
    trace = as_trace(larger.pymc, larger.prior_predictive(seed=1, draws=4), deterministics=False)
    with pytest.raises(bf.DataError, match="has 'central_variance', which the model"):
        channing().from_trace(trace)


def test_what_is_no_trace_is_refused(fit, trace):
    broken = trace.copy(deep=True)
    broken["posterior"]["central_level"][0, 7] = np.nan
    for given, message in [
        (fit, "takes the DataTree that pm.sample gives, not Fit"),
        (
            xr.DataTree.from_dict({"prior": trace["posterior"].dataset}),
            "no posterior, only 'prior'",
        ),
        (trace.sel(chain=0), "needs the dimensions chain and draw"),
        (broken, "draws of 'central_level' are missing"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            channing().from_trace(given)


@pytest.mark.parametrize("level", ["male + x", "male + x + (1 | g)"])
@pytest.mark.one_in(2)
def test_a_surveys_trace_is_design_corrected_as_its_fit_is(level):
    case = kinds.case("survey", n=1200)
    rng = np.random.default_rng(0)
    df = case.df.assign(
        w=np.exp(rng.normal(size=len(case.df))), g=rng.integers(5, size=len(case.df))
    )
    case = case._replace(df=df)
    model = case.model(level=level)
    weights = bf.Lifetimes(df.assign(w=df["w"] / df["w"].mean()), **AGES, weights="w")
    uncorrected = bf.Model(weights, level=level, origin=50).fit(seed=1, progress=False)
    free = uncorrected.idata["free_parameters"].to_dataset()
    ours, theirs, plain = (
        own.summary().loc[["level[male]", "level[x]"], "sd"]
        for own in (model.from_trace(free), model.fit(seed=2, progress=False), uncorrected)
    )
    assert_allclose(ours, theirs, rtol=0.08)
    assert (abs(ours - theirs) < abs(plain - theirs) / 2).all()


@pytest.mark.slow
def test_fit_samples_a_changed_graph_and_says_so():
    model = tighten(channing())
    with pytest.warns(bf.FitWarning, match=r"model.pymc was changed \('tight'\)"):
        fit = model.fit(seed=1, progress=False)
    # The likelihood's SD for this effect is 0.17, so its posterior is nearly the new prior.
    effect = fit.summary().loc["level[sex=male]"]
    assert abs(effect["mean"]) < 0.003
    assert effect["sd"] == pytest.approx(0.01, rel=0.1)
    assert "as it was changed" in repr(fit.life_expectancy(70))
    assert "Only the model's own priors" in repr(fit.prior_sensitivity())
    assert "changed in model.pymc" in repr(model)


@pytest.mark.parametrize(
    "call",
    [
        bf.Model.mle,
        bf.Model.prior_predictive,
        lambda model: bf.stratify(model, "half"),
    ],
)
def test_what_does_not_use_the_graph_warns_of_changes(call):
    df = bf.datasets.channing().assign(half=lambda df: df.index % 2)
    model = tighten(channing(df))
    with pytest.warns(bf.FitWarning, match=r"does not see the changes to model.pymc \('tight'\)"):
        call(model)
    del model.pymc
    call(model)


def test_each_kind_of_change_is_noticed():
    def data(model):
        pm.set_data({"lives_entry": np.full(457, 60.0)}, model=model.pymc)

    def derived(model):
        model.pymc = pm.do(model.pymc, {"central_slope": 0.1})

    def observed(model):
        with model.pymc as graph:
            pm.Normal("other", graph["slope"], 0.01, observed=[0.1])

    for change in (data, derived, observed):
        model = channing()
        assert model.pymc.observed_RVs
        assert "changed" not in repr(model)
        change(model)
        assert "changed in model.pymc" in repr(model)


def test_a_graph_that_lacks_a_variable_is_refused_before_sampling():
    model = channing()
    model.pymc = pm.do(model.pymc, {"central_slope": 0.1})
    with pytest.raises(bf.DataError, match="no longer samples 'central_slope'"):
        model.fit(progress=False)


def test_a_trace_of_changed_data_has_quantities_but_no_checks(fit):
    model = channing()
    pm.set_data({"lives_entry": np.full(457, 60.0)}, model=model.pymc)
    changed = model.from_trace(as_trace(model.pymc, fit))
    assert "graph's data were changed" in " ".join(changed.life_expectancy(70).notes)
    with pytest.raises(bf.DataError, match="graph's data were changed"):
        changed.loo()


def test_data_that_are_set_after_sampling_leave_the_trace_as_it_was(fit, trace):
    model = channing()
    pm.set_data({"lives_entry": np.full(457, 60.0)}, model=model.pymc)
    assert model.from_trace(trace).loo().elpd == pytest.approx(fit.loo().elpd)


@pytest.mark.parametrize("fault", ["a new field", "gone", "fails when used"])
def test_an_unexpected_nutpie_sends_fit_through_pymc(fault, trace, monkeypatch):
    from nutpie import compile_pymc

    if fault == "gone":
        monkeypatch.delattr(compile_pymc, "CompiledPyMCModel")
    elif fault == "a new field":
        fields = [("new", int, dataclasses.field(kw_only=True))]
        bases = (compile_pymc.CompiledPyMCModel,)
        other = dataclasses.make_dataclass("Other", fields, bases=bases, frozen=True)
        monkeypatch.setattr(compile_pymc, "CompiledPyMCModel", other)
    else:
        monkeypatch.setattr(compile_pymc.CompiledPyMCModel, "_make_sampler", None)
    asked = {}
    monkeypatch.setattr(pm, "sample", lambda *_, **options: asked.update(options) or trace)
    with pytest.warns(bf.FitWarning, match="nutpie is not as the fast path expects"):
        fit = channing().fit(seed=1, progress=False)
    assert asked["nuts_sampler"] == "pymc"
    assert fit.idata.attrs["sampler"] == "PyMC"


def test_an_added_deterministic_keeps_the_fast_path_and_its_draws(fit):
    model = channing()
    with model.pymc as graph:
        pm.Deterministic("ratio", pm.math.exp(graph["level"][1]))
    ours = pickle.loads(pickle.dumps(model)).fit(seed=1, draws=500, progress=False)
    level = fit.idata["posterior"]["level"]
    assert_allclose(ours.idata["posterior"]["ratio"], np.exp(level.sel(level_term="sex=male")))
    assert "ratio" in ours.summary().index
    assert model.mle().log_likelihood == channing().mle().log_likelihood


def test_a_fits_own_draws_are_not_corrected_twice_or_taken_for_another_models():
    case = kinds.case("survey", n=400)
    fit = case.model().fit(seed=1, progress=False)
    assert_allclose(case.model().from_trace(fit.idata).summary()["sd"], fit.summary()["sd"])
    with pytest.raises(bf.DataError, match="another model: Gompertz baseline, Gamma frailty"):
        case.model(frailty=bf.InverseGaussian()).from_trace(fit.idata)


def test_a_trace_of_neither_the_models_data_nor_the_graphs_is_refused(trace):
    model = channing(one_more_death())
    pm.set_data({"lives_entry": np.full(457, 60.0)}, model=model.pymc)
    with pytest.raises(bf.DataError, match="another log-likelihood"):
        model.from_trace(trace)


def test_an_unknown_sampler_is_refused():
    with pytest.raises(bf.DataError, match='sampler= must be "auto" or "pymc"'):
        channing().fit(sampler="stan")


def test_models_pickle_whether_or_not_the_graph_was_touched(fit):
    model = channing()
    before = pickle.dumps(model)
    assert model.pymc.observed_RVs
    for data in (before, pickle.dumps(model)):
        again = pickle.loads(data).fit(seed=1, draws=500, progress=False)
        xr.testing.assert_identical(again.idata, fit.idata)


@pytest.mark.slow
def test_a_changed_graph_survives_pickling_into_another_process(fit):
    model = tighten(channing())
    code = (
        "import pickle, sys\n"
        "model = pickle.load(sys.stdin.buffer)\n"
        "graph = model.pymc\n"
        "point = dict.fromkeys(['central_level', 'level_effects', 'central_slope'], 0.1)\n"
        "print(graph.compile_logp(mode='FAST_COMPILE')(point), 'tight' in repr(model))"
    )
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, input=pickle.dumps(model), capture_output=True, check=True)
    point = dict.fromkeys(["central_level", "level_effects", "central_slope"], 0.1)
    density, changed = done.stdout.split()
    assert float(density) == pytest.approx(model.pymc.compile_logp(mode="FAST_COMPILE")(point))
    assert changed == b"True"


def assert_same_posterior(ours, theirs):
    a, b = (fit.summary(groups=True) for fit in (ours, theirs))
    error = a["sd"] * np.sqrt(1 / a["ess_bulk"] + 1 / b["ess_bulk"])
    assert (abs(a["mean"] - b["mean"]) < 4.5 * error).all()
    assert_allclose(a["sd"], b["sd"], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("stock", {}),
        ("spells", {}),
        ("families", {}),
        ("intervals", {"baseline": bf.Piecewise([62, 70, 78]), "frailty": None}),
        ("survey", {}),
        ("cells-grouped", {"level": "male + (1 | x)", "frailty": None}),
    ],
)
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")  # the cells have frailty
def test_pymc_gives_the_posterior_of_the_fast_path(kind, options):
    model = kinds.case(kind, n=1500).model(**options)
    # In the graph's own coordinates, the intercept and a few groups' effects mix slowly.
    draws = 6000 if kind == "cells-grouped" else 2000
    with warnings.catch_warnings():  # three groups leave their SD a long tail, on either route
        warnings.filterwarnings("ignore", "The sampler diverged", bf.FitWarning)
        fits = [model.fit(seed=1, draws=draws, sampler=s, progress=False) for s in ("auto", "pymc")]
    assert [fit.idata.attrs["sampler"] for fit in fits] == ["NUTS", "PyMC"]
    assert_same_posterior(*fits)


@pytest.mark.slow
def test_pymcs_own_sampler_gives_it_too_where_nutpie_is_broken(fit, monkeypatch):
    monkeypatch.delattr("nutpie.compile_pymc.CompiledPyMCModel")
    with warnings.catch_warnings(), pytest.warns(bf.FitWarning, match="nutpie is not as"):
        warnings.filterwarnings("ignore", ".*multi-threaded, use of fork", DeprecationWarning)
        theirs = channing().fit(seed=1, progress=False)
    assert_same_posterior(fit, theirs)
