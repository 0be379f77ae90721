"""Parquet data sets and Dask, on a real cluster of worker processes on loopback."""

import gc
import os
import tracemalloc
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from heard import QUICK
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_series_equal

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.data import partitions

COLUMNS = {"entry": "entry", "exit": "exit", "event": "died"}
MODEL = {"level": "sex * log(income) + region", "origin": 60}


def register(n):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {
            "sex": rng.choice(["female", "male"], n),
            "income": rng.lognormal(10, 0.7, n),
            "region": np.repeat(["west", "east"], n // 2),  # so no early partition has both
        }
    )
    level = -4.6 + 0.5 * (df["sex"] == "male") - 0.3 * (np.log(df["income"]) - 10)
    law = bf.Law(bf.Gompertz(), bf.Gamma(), origin=60, level=level, slope=0.11, variance=0.2)
    return df.join(law.simulate(entry_range=(60, 95), follow_up=10, seed=rng))


@pytest.fixture(scope="module")
def df():
    return register(24_000)


@pytest.fixture(scope="module")
def in_memory(df):
    model = bf.Model(bf.Lifetimes(df, **COLUMNS), **MODEL)
    return model.mle(), model.fit(seed=1, progress=False)


@pytest.fixture
def parquet(tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "_ROWS", 5000)

    def write(df):
        df.to_parquet(tmp_path / "people.parquet", row_group_size=2500)
        return tmp_path / "people.parquet"

    return write


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same(source, in_memory):
    model = bf.Model(bf.Lifetimes(source, **COLUMNS), **MODEL)
    ml, fit = model.mle(), model.fit(seed=1, progress=False)
    assert ml.log_likelihood == pytest.approx(in_memory[0].log_likelihood, abs=1e-6)
    assert (abs(ml.estimates - in_memory[0].estimates) < 1e-3 * ml.standard_errors).all()
    ours, theirs = fit.summary(), in_memory[1].summary()
    assert (abs(ours["mean"] - theirs["mean"]) < 0.15 * theirs["sd"]).all()
    assert fit.idata.attrs["path"] == "compressed"
    assert "24,000 people in partitions" in " ".join(ours.notes)
    # With the same draws, the rows that stand for the covariates give what all rows give.
    fit.idata = in_memory[1].idata
    for options in ({}, {"over": "within"}):
        a, b = (one.life_expectancy(65, by="sex", **options).draws for one in (fit, in_memory[1]))
        assert_allclose(a, b, rtol=0, atol=1e-4)


def test_parquet_gives_the_answer_of_memory(df, in_memory, parquet):
    assert_same(parquet(df), in_memory)


WIDE = {"level": "sex + log(income) + a + b + c + d + (1 | county)", "origin": 60}


@pytest.fixture(scope="module")
def wide():
    df = register(40_000)
    rng = np.random.default_rng(1)
    df[list("abcd")] = rng.gamma(3, size=(len(df), 4))
    df["county"] = rng.integers(15, size=len(df))
    return df, bf.Model(bf.Lifetimes(df, **COLUMNS), **WIDE).fit(seed=1, progress=False)


@pytest.mark.parametrize("through", ["parquet", "dask"])
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
@pytest.mark.slow
def test_a_wide_and_pooled_model_compresses(wide, parquet, client, through, monkeypatch):
    df, in_memory = wide
    source = parquet(df) if through == "parquet" else dd.from_pandas(df, npartitions=3)
    if through == "parquet":  # as with millions of rows, a sample must stand for the covariates
        monkeypatch.setattr("bayesfrail.model.partitioned._MOST_WAITING", 1000)
        monkeypatch.setattr("bayesfrail.model.partitioned._MOST_CONDENSED", 1000)
        monkeypatch.setattr("bayesfrail.model.design._SAMPLED", (10_000, 10_000))
    fit = bf.Model(bf.Lifetimes(source, **COLUMNS), **WIDE).fit(seed=1, progress=False)
    assert fit.idata.attrs["path"] == "compressed" and fit.idata.attrs["terms"] < 1500
    ours, theirs = fit.summary(), in_memory.summary()
    assert (abs(ours["mean"] - theirs["mean"]) < 0.15 * theirs["sd"]).all()
    fit.idata = in_memory.idata
    a, b = (one.life_expectancy(65, by="sex") for one in (fit, in_memory))
    assert ("random rows" in " ".join(a.notes)) == (through == "parquet")
    if through == "parquet":  # a sample's error is random, so set it against the posterior's
        error = (a.draws - b.draws) / b.draws.std(["chain", "draw"])
        assert np.sqrt((error**2).mean()) < 0.05  # which widens no interval by over 5%
    else:
        assert_allclose(a.draws, b.draws, rtol=0, atol=5e-4)


def test_a_folder_split_by_a_column_keeps_that_column(df, in_memory, tmp_path):
    df.to_parquet(tmp_path / "people", partition_cols=["region"])
    ml = bf.Model(bf.Lifetimes(tmp_path / "people", **COLUMNS), **MODEL).mle()
    assert ml.log_likelihood == pytest.approx(in_memory[0].log_likelihood, abs=1e-6)


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
@pytest.mark.filterwarnings("ignore:5,500 of 24,000")
def test_partitions_without_deaths_or_without_complete_rows_are_counted(df, parquet):
    df = df.assign(died=df["died"].map({0: "alive", 1: "dead"}), born=2000.5 - df["entry"])
    df = df.assign(born=df["born"] + df.index % 20).sort_values("died", ignore_index=True)
    df.loc[5000:10_499, "income"] = np.nan
    options = {"event_label": "dead", "missing": "drop", "cohort": "born"}
    theirs, ours = (
        bf.Model(
            bf.Lifetimes(source, **COLUMNS, **options), level="log(income) + period", frailty=None
        )
        for source in (df, parquet(df))
    )
    assert "5,500 rows with missing values dropped" in repr(ours)
    assert ours.mle().log_likelihood == pytest.approx(theirs.mle().log_likelihood, abs=1e-6)


def test_a_bad_row_is_found_by_its_number_in_the_file(df, parquet):
    path = parquet(df.assign(exit=df["exit"].where(df.index != 17_001, 20)))
    with pytest.raises(bf.DataError, match=r"In partition 3 .*'exit' is before 'entry'.*17001"):
        bf.Lifetimes(path, **COLUMNS)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda p: bf.Lifetimes(p, **COLUMNS, cluster="region"), "cluster= cannot be used"),
        (lambda p: bf.Lifetimes(p, **COLUMNS, event_label=7), "marks no deaths in 24,000 rows"),
        (lambda p: bf.Lifetimes(p.with_name("none"), **COLUMNS), "is not a Parquet file"),
        (lambda p: bf.Model(bf.Lifetimes(p, **COLUMNS), level="incme"), "Did you mean 'income'"),
        (lambda p: bf.Model(bf.Lifetimes(p, **COLUMNS), origin=70), "before the origin"),
        (lambda p: bf.Model(bf.Lifetimes(p, **COLUMNS), level="center(income)"), "learns from"),
        (lambda p: bf.Model(bf.Lifetimes(p, **COLUMNS), level="income + I(2*income)"), "collinear"),
        (lambda p: bf.Model(bf.Lifetimes(p, **COLUMNS)).fit(progress=False).loo(), "in memory"),
    ],
)
def test_what_partitions_cannot_do_is_refused(df, parquet, attempt, message):
    with pytest.raises(bf.DataError, match=message):
        attempt(parquet(df))


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
@pytest.mark.slow
def test_memory_does_not_grow_with_rows(df, parquet, monkeypatch):
    monkeypatch.setattr(partitions, "_ROWS", len(df))
    monkeypatch.setattr("bayesfrail.model.design._SAMPLED", (len(df), len(df)))
    # With two threads, the peak varies by half with how their work happens to overlap.
    monkeypatch.setattr("bayesfrail.numerics.threads.WORKERS", 1)

    def peak(copies):
        path = parquet(pd.concat([df] * copies))
        gc.disable()  # a partition must be freed at once, not by a later search for cycles
        tracemalloc.start()
        try:
            bf.Model(bf.Lifetimes(path, **COLUMNS), level="log(income)", frailty=None).mle()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
            gc.enable()

    peak(1)  # whatever is loaded once
    assert peak(10) < 1.5 * peak(2)


def die_once(frame, folder):
    """Kill the worker that meets the middle row for the fourth time, which is in compression."""
    if 12_000 in frame.index:
        visits = len(list(Path(folder).iterdir()))
        (Path(folder) / str(visits)).touch()
        if visits == 3:
            os._exit(1)
    return frame


@pytest.mark.slow
def test_a_cluster_gives_the_answer_of_memory_though_a_worker_is_killed(
    df, in_memory, client, tmp_path
):
    before = set(client.run(os.getpid).values())
    frame = dd.from_pandas(df, npartitions=6)
    assert_same(
        frame.map_partitions(partial(die_once, folder=str(tmp_path)), meta=frame._meta), in_memory
    )
    client.wait_for_workers(2)
    assert len(before - set(client.run(os.getpid).values())) == 1


def test_many_fits_on_a_cluster_equal_those_made_here_and_bring_their_warnings(client):
    people = bf.Lifetimes(bf.datasets.channing(), **COLUMNS)
    far_too_steep = bf.Prior("Normal", mu=0.3, sigma=0.01)
    models = {
        "law": bf.Model(people, origin=60),
        "tight": bf.Model(people, origin=60, priors={"central_slope": far_too_steep}),
    }
    results = []
    for where in (None, client):
        with pytest.warns(bf.FitWarning, match="^'tight': The prior"):
            results.append(bf.fit_all(models, client=where, seed=1))
    for name in models:
        assert_array_equal(*(fits[name].idata.posterior["slope"] for fits in results))
    assert results[1]["law"].loo().n_data_points == 457


def test_a_label_as_text_finds_its_number_in_partitions_with_missing_values(df, parquet):
    status = (df["died"] + 1).astype("Int64").mask(df.index == 7)
    people = bf.Lifetimes(
        parquet(df.assign(died=status)), **COLUMNS, event_label="2", missing="drop"
    )
    assert f"{df['died'].drop(7).sum():,} deaths" in repr(people)


def test_numbered_categories_stay_categories_when_partitions_hold_different_ones(df):
    few = df.iloc[:600].assign(wave=np.repeat([1, 2, 3], 200))
    lazy = dd.from_pandas(few, npartitions=2).astype({"wave": "category"})
    with dask.config.set(scheduler="synchronous"):
        ours = bf.Model(bf.Lifetimes(lazy, **COLUMNS), level="wave", frailty=None).mle()
    theirs = bf.Model(bf.Lifetimes(few, **COLUMNS), level="C(wave)", frailty=None).mle()
    assert_series_equal(ours.estimates, theirs.estimates, atol=1e-4)


def test_later_edits_do_not_reach_a_model(df, parquet):
    few = df.iloc[:600].copy()
    lazy, path = dd.from_pandas(few, npartitions=2), parquet(few)
    with dask.config.set(scheduler="synchronous"):
        in_memory, of_dask, of_file = (
            bf.Model(bf.Lifetimes(source, **COLUMNS), level="income", frailty=None)
            for source in (few, lazy, path)
        )
        before = in_memory.mle().estimates
        few.loc[:, ["income", "exit"]] += 1000
        lazy["income"] = lazy["income"] / 1000
        for model in (in_memory, of_dask):
            assert_allclose(model.mle().estimates, before, rtol=1e-3)
    parquet(few.iloc[:300])
    with pytest.raises(bf.DataError, match="has changed since it was opened"):
        of_file.mle()


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("column", ["exit", "income"])
def test_dropping_every_survivor_warns(df, parquet, streamed, column):
    few = df.iloc[:200]
    few = few.assign(**{column: few[column].where(few["died"] == 1)})
    source = parquet(few) if streamed else few
    with pytest.warns(bf.FitWarning, match="107 of 200 (people|rows) were dropped") as caught:
        bf.Model(bf.Lifetimes(source, **COLUMNS, missing="drop"), level="income")
    assert len(caught) == 1


def test_the_frailty_test_keeps_the_rows_of_its_model(df, parquet):
    few = df.iloc[:600]
    few = few.assign(sex=few["sex"].mask(few.index % 3 == 0))
    people = bf.Lifetimes(parquet(few), **COLUMNS, missing="drop")
    test = bf.Model(people, variance="sex", origin=60).frailty_test()
    null = bf.Model(bf.Lifetimes(few.dropna(), **COLUMNS), frailty=None, origin=60).mle()
    assert test.log_likelihood_without == pytest.approx(null.log_likelihood, abs=1e-5)


@pytest.mark.parametrize("order", ["died", "exit"])
def test_completed_years_do_not_depend_on_how_the_rows_are_sorted(df, parquet, order):
    ended = df["exit"].clip(upper=np.minimum(df["entry"] + 2, 96))
    df = df.assign(died=df["died"] & (df["exit"] == ended), exit=ended)
    df = df.assign(entry=np.floor(df["entry"]), exit=np.floor(df["exit"])).sort_values(order)
    whole, parts = (
        bf.Model(bf.Lifetimes(source, **COLUMNS, completed_years=True), origin=60).mle()
        for source in (df, parquet(df))
    )
    assert parts.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-6)


def the_same_draws(df, source, roles=COLUMNS, **options):
    """A fit of rows in memory, and the same draws on a source of the same rows."""
    with warnings.catch_warnings(action="ignore", category=bf.FitWarning):
        fit = bf.Model(bf.Lifetimes(df, **roles), **options).fit(**QUICK, draws=8)
        partitioned = bf.Model(bf.Lifetimes(source, **roles), **options)._routes.design
    return fit, bf.Fit(replace(fitted_of(fit), design=partitioned))


@pytest.mark.parametrize("kind", ["parquet", pytest.param("dask", marks=pytest.mark.slow)])
def test_the_checks_count_what_they_count_in_memory(df, parquet, kind, request, monkeypatch):
    # Every piece of time at risk is computed in every draw, as it is in a worker's small partition.
    monkeypatch.setattr("bayesfrail.diagnostics.expected_deaths._EPISODES", 10**6)
    df = df.assign(cause=df["sex"].sample(frac=1, random_state=0).values)
    df = df.assign(cause=df["cause"].where(df["died"] == 1), rich=df["income"] > 30_000)
    if kind == "dask":
        request.getfixturevalue("client")
    source = parquet(df) if kind == "parquet" else dd.from_pandas(df, npartitions=24)
    roles = COLUMNS if kind == "dask" else {"entry": "entry", "exit": "exit", "cause": "cause"}
    whole, in_parts = the_same_draws(df, source, roles, level="sex", origin=60)

    by = ["region", "rich"]  # which are not in the model, and no partition has all of their groups
    theirs, ours = (fit.check_rates(by=by).summary() for fit in (whole, in_parts))
    assert ours.index.equals(theirs.index)
    assert_allclose(ours, theirs, rtol=1e-8)

    theirs, ours = (fit.check_survival(age=65, by="region").summary() for fit in (whole, in_parts))
    shared = ours.index.intersection(theirs.index)
    assert len(shared) > 0.9 * len(ours)
    columns = ["observed", "observed_lower", "observed_upper", "fitted"]
    assert_allclose(ours.loc[shared, columns], theirs.loc[shared, columns], atol=2e-3)
    check = in_parts.check_survival(by="sex")
    assert check.summary().index.get_level_values("age").min() == pytest.approx(60, abs=0.5)
    plt.close(check.plot().figure)


def test_a_check_by_a_column_with_gaps_drops_nobody(df, parquet):
    df = df.assign(school=np.where(df.index < 5000, None, "long"))
    _, in_parts = the_same_draws(df, parquet(df), COLUMNS | {"missing": "drop"}, origin=60)
    with pytest.raises(bf.DataError, match="'school' is missing"):
        in_parts.check_rates(by="school")
