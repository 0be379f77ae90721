import tracemalloc

import kinds
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from injected import as_fit, injected, values_by_draw, without_rows
from scipy import special

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.diagnostics.loo import total
from bayesfrail.diagnostics.pointwise import pointwise
from bayesfrail.likelihood.exact import log_likelihood, observations_of
from bayesfrail.model.effects.base import select
from bayesfrail.numerics.pareto import leave_one_out_densities

# Short runs are enough here, and their warning is not what these tests are about.
pytestmark = pytest.mark.filterwarnings("ignore:The (draws are worth|chains disagree)")
AGES = {"entry": "entry", "exit": "exit", "event": "died"}
QUICK = {"seed": 1, "draws": 250, "chains": 2, "tune": 200, "progress": False}


def matrix(fit, count=None):
    points, coefficients = (
        observations_of(fitted_of(fit).design).points(),
        select(fitted_of(fit).posterior.coefficients, slice(count)),
    )
    blocks = pointwise(fitted_of(fit).design, points, np.arange(len(points.weight)), coefficients)
    return points, coefficients, np.hstack(list(blocks))


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_pointwise_terms_are_the_oracles_and_sum_to_the_models(kind):
    case = kinds.case(kind, n=200)
    fit, df = injected(case, spread=0.05), case.df
    points, coefficients, ours = matrix(fit, 3)
    np.testing.assert_allclose(
        ours @ points.weight, log_likelihood(fitted_of(fit).design, coefficients)
    )
    law = case.law.at(values_by_draw(fit)[2])
    if "deaths" in df:
        # The likelihood follows an open group to age 130, and the oracle for ever.
        closed = np.isfinite(df["width"][df["exposure"] > 0])
        expected = law.cell_terms(df)
        np.testing.assert_allclose(ours[2], expected, atol=1e-3)
        ours, expected = ours[:, closed], expected[closed]
    elif "id" in df:
        expected = pd.Series(law.terms(df)).groupby(df["id"].to_numpy()).sum()
    else:
        expected = law.terms(df[df["w"] > 0] if "w" in df else df)
    np.testing.assert_allclose(ours[2], expected, rtol=1e-5, atol=1e-6)
    assert points.kind == ("cell" if "deaths" in df else "cluster" if "family" in df else "person")


def test_blocks_do_not_depend_on_their_size_or_on_the_order_of_rows(monkeypatch):
    case = kinds.case("spells", n=60)
    points, _, whole = matrix(injected(case, spread=0.05), 8)
    monkeypatch.setattr("bayesfrail.diagnostics.pointwise._ELEMENTS", 40)
    shuffled = case._replace(df=case.df.sample(frac=1, random_state=0))
    others, _, parts = matrix(injected(shuffled, spread=0.05), 8)
    np.testing.assert_allclose(parts[:, others.labels.get_indexer(points.labels)], whole)


def test_each_person_has_a_point_with_the_truncation_term():
    df = bf.datasets.channing().iloc[::3].set_index("id")
    df.loc[9001] = {"entry": 104.0, "exit": 104.5, "died": 0, "sex": "female"}
    df.loc[9002] = {"entry": 80.0, "exit": 80.0, "died": 0, "sex": "female"}
    fit = bf.Model(bf.Lifetimes(df, **AGES), origin=60).fit(**QUICK)
    loo = fit.loo()
    assert list(loo.elpd_i["person"]) == list(df.index) and loo.n_data_points == len(df)

    posterior = fit.idata["posterior"]
    level, b, v = (posterior[name].values.reshape(-1, 1) for name in ("level", "slope", "variance"))
    x0, x1 = (df[name].to_numpy() - 60 for name in ("entry", "exit"))
    first, last = (np.log1p(v * np.exp(level) / b * np.expm1(b * x)) for x in (x0, x1))
    terms = df["died"].to_numpy() * (level + b * x1 - last) - (last - first) / v
    plain = np.log(len(terms)) - special.logsumexp(-terms, axis=0)
    np.testing.assert_allclose(loo.elpd_i, plain, atol=0.01)
    # Surviving from 60 to 104.5 would score about −5.
    assert -0.4 < loo.elpd_i.sel(person=9001) < -0.05 and loo.elpd_i.sel(person=9002) == 0


def test_it_is_arvizs_loo_of_the_full_matrix():
    from arviz_stats import compare, loo

    fit = injected(kinds.case("stock", n=120), spread=0.1, draws=400)
    tree = fit.idata.copy()
    tree["log_likelihood"] = xr.Dataset({"y": (("chain", "draw", "i"), matrix(fit)[2][None])})
    ours, theirs = fit.loo(), loo(tree, pointwise=True, reff=1.0)
    assert type(ours) is type(theirs)
    for name in ("elpd", "se", "p", "good_k", "n_samples", "n_data_points"):
        assert ours[name] == pytest.approx(theirs[name], abs=0.01)

    other = injected(kinds.case("stock", n=120), 0.1, 400, {"level[x]": 0.3})
    table = bf.compare({"true": fit, "wrong": other})
    expected = compare({"true": ours, "wrong": other.loo()}, round_to="none")
    for name in ("rank", "elpd", "se", "p", "elpd_diff", "dse", "p_worse"):
        np.testing.assert_allclose(table[name], expected[name].astype(float), rtol=1e-7)


@pytest.mark.parametrize(("draws", "efficiency"), [(4000, 0.7), (200, 1.0)])
def test_the_smoothing_of_many_points_at_once_is_that_of_arviz(draws, efficiency):
    rng = np.random.default_rng(draws)
    normal = rng.normal(size=(6, draws))
    log_likelihood = np.vstack(
        [0.05 * normal, -(normal**2), -3 * np.abs(normal) ** 3 - 40, (normal / 2).round(1)]
    )
    weights, k = array_stats.psislw(log_likelihood, efficiency)
    without, within, ours = leave_one_out_densities(log_likelihood, efficiency)
    np.testing.assert_allclose(ours, k, rtol=1e-7)
    np.testing.assert_allclose(without, special.logsumexp(weights + log_likelihood, axis=1))
    np.testing.assert_allclose(within, special.logsumexp(log_likelihood, 1) - np.log(draws))


def test_the_best_model_has_no_p_worse_and_the_column_is_explained():
    case = kinds.case("stock", n=120)
    fits = {"true": injected(case, 0.1, 400), "wrong": injected(case, 0.1, 400, {"level[x]": 0.3})}
    printed = repr(bf.compare(fits))
    assert "nan" not in printed
    assert "p_worse is the probability" in printed


def test_psis_agrees_with_leaving_out_exactly():
    """With a constant hazard the posterior is on one axis, so quadrature leaves each person out."""
    rng = np.random.default_rng(0)
    life = rng.exponential(8, 40)
    df = pd.DataFrame({"entry": 60.0, "exit": 60 + np.minimum(life, 12), "died": life < 12})
    priors = {
        "level[Intercept]": bf.Prior("Normal", mu=-2, sigma=1),
        "slope[Intercept]": bf.Prior("Normal", mu=0, sigma=1e-7),
    }
    model = bf.Model(bf.Lifetimes(df, **AGES), frailty=None, origin=50, priors=priors)
    loo = model.fit(seed=1, progress=False).loo()

    level = np.linspace(-6, 1, 3001)[:, None]
    terms = df["died"].to_numpy() * level - np.exp(level) * (df["exit"].to_numpy() - 60)
    joint = terms.sum(axis=1, keepdims=True) - (level + 2) ** 2 / 2
    exact = special.logsumexp(joint) - special.logsumexp(joint - terms, axis=0)
    np.testing.assert_allclose(loo.elpd_i, exact, atol=0.015)
    assert loo.elpd == pytest.approx(exact.sum(), abs=0.12)  # leaving out costs about 1 in all


@pytest.mark.parametrize("kind", ["stock", "families"])
def test_a_weight_is_so_many_copies(kind):
    case = kinds.case(kind, n=80)
    df = case.df.reset_index(drop=True)
    df["n"] = df.get("family", pd.Series(df.index)) % 4
    copies = df.loc[df.index.repeat(df["n"])].reset_index()
    if "family" in df:
        copies["family"] = 4 * copies["family"] + copies.groupby("index").cumcount()
    fits = [
        {name: injected(one, 0.05, values={"level[x]": x}, **options) for name, x in names.items()}
        for names in [{"a": -0.6, "b": 0.0}]
        for one, options in [
            (case._replace(df=df), {"data": {"weights": "n"}}),
            (case._replace(df=copies), {}),
        ]
    ]
    weighted, repeated = (pair["a"].loo() for pair in fits)
    for name in ("elpd", "se", "p", "n_data_points"):
        assert weighted[name] == pytest.approx(repeated[name])
    np.testing.assert_allclose(np.sort(weighted.elpd_i), np.sort(repeated.elpd_i))
    pd.testing.assert_frame_equal(*(pd.DataFrame(bf.compare(pair)) for pair in fits))


def test_fractional_weights_give_arviz_nothing_to_miscount():
    case = kinds.case("stock", n=40)
    half = injected(case._replace(df=case.df.assign(n=0.5)), 0.05, data={"weights": "n"}).loo()
    assert half.elpd_i is None
    assert half.elpd == pytest.approx(injected(case, 0.05).loo().elpd / 2)


def test_the_difference_estimator_is_unbiased_and_knows_its_error():
    rng = np.random.default_rng(0)
    rough, weight = rng.normal(size=400), rng.integers(1, 4, 400).astype(float)
    exact = rough - rng.exponential(0.1, 400)
    samples = (rng.choice(400, 200, replace=False) for _ in range(2000))
    value, se, error = np.array([total(exact[s], rough, s, weight) for s in samples]).T
    assert abs(value.mean() - weight @ exact) < 4 * value.std() / np.sqrt(2000)
    assert error.mean() == pytest.approx(value.std(), rel=0.06)
    copies = exact.repeat(weight.astype(int))
    assert se.mean() == pytest.approx(np.sqrt(len(copies) * copies.var()), rel=0.005)


@pytest.mark.filterwarnings("ignore:.*Pareto k is above")  # so few draws estimate it roughly
def test_a_subsample_gives_the_full_answer_and_pairs_differences():
    case = kinds.case("stock", n=700)
    case = case._replace(df=case.df.assign(region=np.arange(len(case.df)) % 12))
    short = QUICK | {"draws": 150, "target_accept": 0.95}
    fits = {
        "pooled": case.model(level="male + x + (1 | region)").fit(**short),
        "plain": case.model(frailty=None).fit(**short),
    }
    full, some = (bf.compare(fits, subsample=size).loc[list(fits)] for size in (None, 150))
    error = some["subsampling_dse"].max()
    assert 0 < error < 1.5 and "subsampling_dse" not in full
    assert abs(np.diff(some["elpd"] - full["elpd"]).item()) < 4 * error
    np.testing.assert_allclose(some[["se", "dse"]], full[["se", "dse"]], rtol=0.15)

    loo = fits["pooled"].loo(subsample=150)
    assert loo.subsample_size == np.isfinite(loo.elpd_i).sum() == 150
    assert abs(loo.elpd - full.loc["pooled", "elpd"]) < 4 * loo.subsampling_se
    assert "subsampled" in repr(loo)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
@pytest.mark.slow
def test_loo_prefers_the_true_model_of_a_large_simulated_sample():
    case = kinds.case("stock", n=20_000, variance=1.0)
    models = {
        "no frailty": case.model(frailty=None),
        "true": case.model(),
        "no sex": case.model(level="x"),
    }
    table = bf.compare({k: model.fit(**QUICK) for k, model in models.items()}, subsample=200)
    assert table.index[0] == "true" and table.notes[0] == "'true' predicts clearly best."
    assert (table["elpd_diff"][1:] < -3 * table["dse"][1:]).all()
    assert table.loc["true", "p"] == pytest.approx(5, rel=0.35)


def test_no_array_of_draws_by_rows_is_held():
    df = bf.Law(bf.Gompertz(), origin=50, level=-5, slope=0.1).simulate(
        200_000, entry_range=(50, 80), follow_up=10, seed=0
    )
    case = kinds.case("stock", n=10)._replace(df=df.assign(male=df.index % 2, x=df.index % 7 / 7))
    fit = injected(case, spread=1e-3, draws=2000)
    fit.loo(subsample=20)  # so that imports are not counted
    tracemalloc.start()
    loo = fit.loo(subsample=100)
    fit.check_rates(by="male")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert loo.n_data_points == 200_000 and peak < 150e6  # the array would take 3,200 MB


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_an_influential_point_is_named():
    df = pd.DataFrame({"age": range(60, 70), "deaths": 100.0, "exposure": 1e4})
    df.loc[9, "deaths"] = 900
    data = bf.Counts(df, age="age", deaths="deaths", exposure="exposure")
    fit = bf.Model(data, frailty=None, origin=60).fit(**QUICK)
    with pytest.warns(bf.FitWarning, match=r"Pareto k is above .*\(cell .*") as caught:
        loo = fit.loo()
    assert loo.warning and loo.pareto_k[9] > 1 and "too optimistic" in str(caught[0].message)


def channing(df=None, level="1", origin=60, **options):
    data = bf.Lifetimes(bf.datasets.channing() if df is None else df, **AGES | options)
    model = bf.Model(data, level=level, origin=origin)
    prior = model.prior_predictive(seed=0, draws=100)
    return as_fit(model, prior)


def test_fits_of_different_data_are_refused():
    df = bf.datasets.channing()
    df = df.assign(pair=df.index // 2, n=2, a=df["entry"].mask(df.index == 1))
    df["b"] = df["entry"].mask(df.index == 2)
    dead = df[df["died"] == 1]
    counts = injected(kinds.case("cells", n=100))
    dropping = channing(df, "a", missing="drop")
    pairs = {
        "457 rows and the other 456": (channing(), channing(df[1:])),
        "dropped 1 row from one and 0 rows": (dropping, channing(df, missing="drop")),
        "not the same ones": (dropping, channing(df, "b", missing="drop")),
        "another order": (channing(), channing(df[::-1])),
        "deaths differ": (channing(), channing(df.assign(died=df["died"] * (df.index > 0)))),
        "survival to different ages": (channing(), channing(entry=None)),
        "origins must then agree": (channing(entry=None), channing(entry=None, origin=0)),
        "different windows": (channing(dead), channing(dead, deaths_until=105)),
        "death_within= differs": (channing(), channing(death_within=1)),
        "weights differ": (channing(), channing(df, weights="n")),
        "grouped differently": (channing(), channing(df, cluster="pair")),
        "lifetimes and the other counts": (channing(), counts),
        "deaths differ, or": (counts, injected(kinds.Case(*_one_more(kinds.case("cells", n=100))))),
    }
    for reason, (one, other) in pairs.items():
        with pytest.raises(bf.DataError, match=f"'a' and 'b' are fits of different.*{reason}"):
            bf.compare({"a": one, "b": other})


def _one_more(case):
    return case._replace(df=case.df.assign(deaths=case.df["deaths"] + (case.df.index == 0)))


def test_the_same_ages_in_another_unit_are_the_same_data():
    case = kinds.case("stock", n=40)
    months = case._replace(df=case.df.assign(entry=case.df.entry * 12, exit=case.df.exit * 12))
    fits = {
        "years": injected(case, 0.05),
        "months": injected(months, 0.05, data={"unit": "months"}),
    }
    table = bf.compare(fits)
    assert abs(table["elpd_diff"]).max() < 1e-8 and "do not clearly prefer" in table.notes[0]


def test_what_cannot_be_done_is_refused_with_its_reason():
    case = kinds.case("stock", n=40)
    fit = injected(case)
    calls = {
        "survey weights": injected(kinds.case("survey", n=400)).loo,
        "needs the rows": without_rows(fit).loo,
        "Comparing 'b' needs the rows": lambda: bf.compare({"a": fit, "b": without_rows(fit)}),
        "100 draws or more": injected(case, draws=50).loo,
        "subsample= must be": lambda: fit.loo(subsample=0.5),
        "seed= must be": lambda: bf.compare({"a": fit, "b": fit}, seed=None),
        "two or more fits by name": lambda: bf.compare([fit, fit]),
        "is a Model, not a fit": lambda: bf.compare({"a": fit, "b": case.model()}),
    }
    for reason, call in calls.items():
        with pytest.raises(bf.DataError, match=reason):
            call()
