"""The observed variable of model.pymc and of to_arviz(): its likelihood, and its replicates."""

import warnings

import arviz as az
import kinds
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import simulated
import xarray as xr
from graphs import INTERPRETED, QUICKLY, as_trace
from injected import as_fit, injected, pinned, values_by_draw
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.likelihood.exact import log_likelihood

LIVES = [kind for kind in kinds.KINDS if not kind.startswith("cells")]
UNWEIGHTED = [kind for kind in LIVES if kind not in ("copies", "survey")]


def by_point(case):
    """The oracle's log-likelihood of each person, family or cell."""
    df, law = case.df, case.law
    if "deaths" in df:
        return law.cell_terms(df)
    terms = law.terms(df)
    if "id" in df:
        return pd.Series(terms).groupby(df["id"].to_numpy()).sum().to_numpy()
    if "w" not in df:
        return terms
    return (terms * df["w"] / (df["w"].mean() if case.kind == "survey" else 1))[df["w"] > 0]


def graph_and_trace(model, draws=4):
    with warnings.catch_warnings(action="ignore", category=bf.FitWarning):  # of a survey
        graph = model.pymc
    return graph, as_trace(graph, model.prior_predictive(seed=0, draws=draws), False)


def pointwise(graph, trace):
    (name,) = (variable.name for variable in graph.observed_RVs)
    return pm.compute_log_likelihood(trace, model=graph, **QUICKLY)["log_likelihood"][name]


LAWS = [
    ("stock", "weibull", "invgauss"),
    ("intervals", "demoivre", "gamma"),
    ("intervals", "piecewise", "gamma"),
    ("spells", "vaupel", "none"),
    ("families", "gompertz", "none"),
    ("cells-grouped", "omega", "gamma"),
]


@pytest.mark.parametrize(
    ("kind", "baseline", "frailty"), [(kind, "gompertz", "gamma") for kind in kinds.KINDS] + LAWS
)
@pytest.mark.one_in(3)
def test_each_point_has_the_oracles_log_likelihood(kind, baseline, frailty):
    case = kinds.case(kind, baseline, frailty, n=80)
    if baseline == "piecewise":  # whose steps take no prior of their own, so read them from a draw
        model = case.model()
        values = values_by_draw(model.prior_predictive(seed=0, draws=4))[0]
        case = case._replace(law=case.law.at(values))
    else:
        model = pinned(case)
    graph, trace = graph_and_trace(model)
    assert not graph.potentials
    assert_allclose(pointwise(graph, trace)[0, 0], by_point(case), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "dims"),
    [
        ("spells", ("person",)),
        ("families", ("cluster",)),
        ("copies", ("weighted_person",)),
        ("cells", ("cell",)),
    ],
)
def test_the_points_are_named(kind, dims):
    assert pointwise(*graph_and_trace(pinned(kinds.case(kind, n=40)))).dims[2:] == dims


def test_a_group_term_may_have_the_name_of_the_points():
    df = kinds.case("stock", n=60).df.assign(person=lambda df: np.arange(len(df)) % 3)
    model = bf.Model(kinds.lifetimes(df), level="(1 | person)", origin=50)
    assert pointwise(*graph_and_trace(model)).sizes["observed_person"] == len(df)
    tree = as_fit(model, model.prior_predictive(seed=0, draws=4)).to_arviz(seed=1)
    assert tree["posterior_predictive"]["lives"].sizes["observed_person"] == len(df)


def test_partitions_give_the_graph_of_their_rows(tmp_path):
    case = kinds.case("copies", n=80)
    case.df.to_parquet(tmp_path / "people.parquet")
    people = bf.Lifetimes(
        tmp_path / "people.parquet", entry="entry", exit="exit", event="died", weights="w"
    )
    model = bf.Model(people, level="male + x", origin=50, priors=pinned(case).priors)
    assert_allclose(pointwise(*graph_and_trace(model))[0, 0], by_point(case), rtol=1e-5)


def test_setting_the_data_gives_the_likelihood_of_the_new_people():
    graph, trace = graph_and_trace(pinned(kinds.case("stock", n=50)))
    new = kinds.case("stock", n=90, seed=1)
    df = new.df.astype({"died": float})
    data = {f"lives_{name}": df[name] for name in ("entry", "exit", "died")}
    data |= {"lives_follow_up_end": df["entry"] + 15}
    data |= {"level_design": np.column_stack([np.ones(len(df)), df["male"], df["x"]])}
    pm.set_data(data, model=graph, coords={"person": df.index})
    assert_allclose(pointwise(graph, trace)[0, 0], by_point(new), rtol=1e-5)


def test_another_value_has_its_own_density():
    case = kinds.case("stock", n=30)
    graph, trace = graph_and_trace(pinned(case))
    point = {rv: trace["posterior"][rv.name].values[0, 0] for rv in graph.free_RVs}
    entry = case.df["entry"].to_numpy()

    def density(ages):
        return pm.logp(graph["lives"], ages).eval(point, mode=INTERPRETED, on_unused_input="ignore")

    earlier = case.df.assign(exit=entry + 0.01, died=True)
    assert_allclose(density(entry + 0.01), case.law.terms(earlier), rtol=1e-5)
    assert (density(entry - 1) == -np.inf).all()
    assert (density(entry + 16) == -np.inf).all()


def test_other_deaths_in_a_cluster_are_refused():
    graph, trace = graph_and_trace(pinned(kinds.case("families", n=30)))
    pm.set_data({"lives_died": 1 - graph["lives_died"].get_value()}, model=graph)
    with pytest.raises(bf.DataError, match="laid out for who died"):
        pointwise(graph, trace)


def replicated(case, draws=300):
    tree = injected(case, draws=draws).to_arviz(log_likelihood=False, seed=1)
    (values,) = tree["posterior_predictive"].data_vars.values()
    return values.to_numpy()[0], tree["constant_data"]


def assert_as_likely(happened, chances):
    """Each point's share of events is its chance, within chance, and so is their sum."""
    error = np.sqrt(chances * (1 - chances) / len(happened))
    z = (happened.mean(axis=0) - chances) / error
    assert abs(np.sum(z * error)) < 4 * np.sqrt(np.sum(error**2))
    assert np.mean(z**2) < 1 + 6 * np.sqrt(2 / len(z))


@pytest.mark.parametrize(
    ("kind", "frailty"),
    [(kind, "gamma") for kind in UNWEIGHTED if "records" not in kind] + [("families", "lognormal")],
)
def test_replicates_survive_their_follow_up_as_the_oracle_says(kind, frailty):
    case = kinds.case(kind, "gompertz", frailty, n=200)
    lives, data = replicated(case)
    df = case.df.reset_index(drop=True)
    person = df.get("id", df.index)
    ends = data["lives_follow_up_end"].to_numpy()
    df.loc[~person.duplicated(keep="last"), "exit"] = ends
    df["died"] = False
    assert (lives > df["entry"].groupby(person).min().to_numpy()).all()
    assert (lives <= ends).all()
    survived = lives == ends
    if "family" in df:  # the chance that all survive shows that they share their frailty
        survived = pd.DataFrame(survived.T).groupby(df["family"].to_numpy()).all().to_numpy().T
    chances = np.exp(by_point(case._replace(df=df)))
    usual = chances > 0.02
    assert_as_likely(survived[:, usual], chances[usual])


def test_replicated_records_die_within_their_window():
    case = kinds.case("records", n=300)
    lives, df = replicated(case)[0], case.df
    assert ((lives > df["entry"].to_numpy()) & (lives < df["until"].to_numpy())).all()
    early = np.exp(case.law.terms(df.assign(exit=df["entry"], within=10.0)))
    assert_as_likely(lives < df["entry"].to_numpy() + 10, early)


@pytest.mark.parametrize("kind", ["cells-grouped", "cells-overdispersed"])
def test_replicated_counts_have_the_oracles_mean_and_variance(kind):
    case = kinds.case(kind, n=2000)
    deaths, df = replicated(case)[0], case.df.query("exposure > 0")
    mean = df["exposure"].to_numpy() * case.law.rates(df)
    variance = mean + (case.law.values.get("overdispersion", 0) * mean) ** 2
    z = ((deaths - mean) / np.sqrt(variance))[:, mean > 5]
    assert abs(z.mean()) < 4 / np.sqrt(z.size)
    assert z.var() == pytest.approx(1, abs=6 * np.sqrt(2.5 / z.size))


@pytest.mark.parametrize("design", ["fixed years", "fixed age", "staggered", "drop-outs"])
def test_replicates_have_as_many_deaths_as_the_data_however_follow_up_ends(design):
    law, rng = simulated.truth(), np.random.default_rng(0)
    df = simulated.stock(law, 20_000, rng, follow_up=200)
    entry = df["entry"].to_numpy()
    last = {
        "fixed years": entry + 8,
        "fixed age": np.full(len(df), 82.0),
        "staggered": entry + rng.uniform(0, 15, len(df)),
        "drop-outs": entry + np.minimum(rng.exponential(12, len(df)), 10),
    }[design]
    df = simulated.observe(df, df["exit"].to_numpy(), last)
    lives, data = replicated(kinds.Case("stock", law, df), draws=10)
    ends = data["lives_follow_up_end"].to_numpy()
    if design.startswith("fixed"):
        assert_allclose(ends, last, atol=1e-7)
    deaths = df["died"].sum()
    assert abs((lives < ends).sum(axis=1).mean() - deaths) < 4 * np.sqrt(deaths)


@pytest.mark.parametrize("kind", ["stock", "spells", "families", "cells"])
@pytest.mark.one_in(3)
def test_pymc_draws_from_the_prior_and_the_posterior(kind):
    model = kinds.case(kind, n=60).model()
    graph, trace = graph_and_trace(model, draws=20)
    name, options = graph.observed_RVs[0].name, QUICKLY["compile_kwargs"]
    before = pm.sample_prior_predictive(20, model=graph, random_seed=1, compile_kwargs=options)
    after = pm.sample_posterior_predictive(trace, model=graph, random_seed=1, **QUICKLY)
    observed = after["observed_data"][name]
    for drawn in (before["prior_predictive"][name], after["posterior_predictive"][name]):
        assert drawn.shape == (1, 20, *observed.shape)
        assert np.isfinite(drawn).all()
        assert (drawn.std("draw") > 0).any()
    if kind == "stock":
        assert (drawn > graph["lives_entry"].get_value()).all()
    if kind != "cells":
        ends = after["constant_data"]["lives_follow_up_end"]
        assert ends.dims == observed.dims
        assert (drawn <= ends).all()
        assert (observed < ends).sum() == graph["lives_died"].get_value().sum()


def test_pymc_takes_every_free_variable_from_a_fit_and_none_from_the_prior():
    case = kinds.case("stock", n=60)
    model = case._replace(df=case.df.assign(g=np.arange(len(case.df)) % 3)).model(
        level="x + (1 | g)"
    )
    prior = model.prior_predictive(seed=0, draws=4)
    graph = model.pymc
    assert {variable.name for variable in graph.free_RVs} <= set(prior.idata["posterior"])
    exact = log_likelihood(model._routes.design, fitted_of(prior).posterior.coefficients)
    assert_allclose(pointwise(graph, prior.idata).sum("person")[0], exact)


@pytest.mark.parametrize("kind", ["stock", "spells", "families", "copies", "cells"])
def test_arviz_gives_the_fits_own_cross_validation(kind):
    fit = injected(kinds.case(kind, n=120), spread=0.05, draws=400)
    tree, ours = fit.to_arviz(predictive=False), fit.loo()
    theirs = az.loo(tree, reff=1.0)
    assert theirs.n_data_points == ours.n_data_points
    assert (theirs.elpd, theirs.se) == pytest.approx((ours.elpd, ours.se), rel=1e-3)
    assert "log_likelihood" not in fit.idata


def test_to_arviz_keeps_to_its_limit_and_says_how(monkeypatch):
    case = kinds.case("stock", n=100)
    fit, people = injected(case), len(case.df)
    monkeypatch.setattr("bayesfrail.diagnostics.arviz_groups.MOST_ELEMENTS", 30 * people)
    with pytest.raises(bf.DataError, match="Pass draws=30 or fewer"):
        fit.to_arviz()
    tree = fit.to_arviz(draws=30, seed=1)
    assert {tree[group].sizes["draw"] for group in ("posterior", "log_likelihood")} == {30}
    xr.testing.assert_identical(tree, fit.to_arviz(draws=30, seed=1))


def test_to_arviz_refuses_weights_that_arviz_would_get_wrong():
    survey = injected(kinds.case("survey", n=300))
    with pytest.raises(bf.DataError, match="Pass log_likelihood=False"):
        survey.to_arviz()
    assert "posterior_predictive" in survey.to_arviz(log_likelihood=False)
    case = kinds.case("copies", n=60)
    with pytest.raises(bf.DataError, match="ArviZ takes no weights"):
        injected(case._replace(df=case.df.assign(w=1.5))).to_arviz()
