"""Whatever was done to a saved fit, it loads and answers, or a DataError says why not."""

import json
import warnings
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import competing
import numpy as np
import pytest
from fuzzing import fuzzed, mutations, only_data_errors
from hypothesis import strategies as st
from injected import as_fit

import bayesfrail as bf
from bayesfrail.saving import container

ODD = [None, True, False, 0, 1, 2, -1, 0.5, 70.0, 2000, 1e308, 2**52, 10**400, float("nan")]
ODD += ["", "x", "male", "period", "log(", [], [[]], [0], [None], ["x"], {}, {"date": "x"}]


def of_people():
    df = competing.lives(200).assign(area=lambda df: df.index % 7)
    df["income"] = np.random.default_rng(0).lognormal(size=len(df))
    data = bf.Lifetimes(df, **competing.ROLES)
    level = "male + bs(income, df=4) + (1 | area)"
    return bf.Model(data, level=level, origin=competing.ORIGIN)


def of_cells():
    df = bf.datasets.denmark().query("60 <= age < 70 and year >= 2005")
    data = bf.Counts(df, age="age", deaths="deaths", exposure="exposure", year="year")
    return bf.Model(data, level="sex + walk(period)", shape="sex", frailty=None, origin=60)


def of_patients():
    nation = bf.datasets.denmark().query("year >= 2008")
    nation = nation.assign(rate=nation["deaths"] / nation["exposure"])
    rates = bf.Rates(nation.query("year == 2008"), width="width", by="sex")
    df = bf.datasets.diabetes()[:300].assign(decades=lambda df: df["entry"] / 10)
    data = bf.Lifetimes(df, entry="entry", exit="exit", event="died")
    options = {"baseline": bf.Weibull(), "frailty": None, "background": rates}
    return bf.Model(data, level="decades", time="since_entry", **options)


@cache
def saved(make, rows):
    """The bytes, description and groups of a fit's file."""
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        model = make()
        fit = as_fit(model, model.prior_predictive(seed=0, draws=4))
        fit.idata.attrs["terms"] = 1
        file = Path(folder) / "fit.nc"
        fit.save(file, rows=rows)
        return file.read_bytes(), *container.read_file(file)


files = st.tuples(st.sampled_from([of_people, of_cells, of_patients]), st.booleans())


def places(value, path=()):
    """The paths into a JSON value, with only the first items of each list."""
    keys = value if isinstance(value, dict) else range(len(value))[:3]
    for key in keys:
        yield (*path, key)
        if isinstance(value[key], dict | list):
            yield from places(value[key], (*path, key))


def edit(description, data):
    *path, key = data.draw(st.sampled_from(list(places(description))), "place")
    parent = description
    for step in path:
        parent = parent[step]
    old = parent[key]
    near = []
    if isinstance(old, list):
        near = [old[::-1], old[1:], old + old[-1:]]
    elif type(old) in (int, float) and abs(old) < 1e300:
        near = [old + 1, -old, old * 1000]
    new = data.draw(st.sampled_from(["removed", *near, *near, *ODD]), "value")
    if new == "removed":
        del parent[key]
    else:
        parent[key] = json.loads(json.dumps(new))


def use(text, groups):
    """Load what a file with a valid checksum would hold, and ask questions of it."""
    with mock.patch("bayesfrail.saving.loading.read_file", return_value=(text, groups)):
        fit = bf.load(__file__)
    repr(fit)
    repr(fit.survival(65, to=68))


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize("make", [of_people, of_cells, of_patients])
def test_the_files_that_are_mutated_are_valid(make):
    use(*saved(make, False)[1:])


@fuzzed(quick=25, long=2_000, file=files, data=st.data())
def test_any_edit_of_the_description(file, data):
    _, text, groups = saved(*file)
    description = json.loads(text)
    edit(description, data)
    with only_data_errors():
        use(json.dumps(description), groups)


@fuzzed(quick=12, long=400, file=files, data=st.data())
def test_any_edit_of_an_array(file, data):
    _, text, groups = saved(*file)
    names = [(group, name) for group in groups for name in groups[group].data_vars]
    group, name = data.draw(st.sampled_from(names))
    array = groups[group][name]
    fills = [array.copy(data=np.full(array.shape, x)) for x in (0, -1, 10**9, np.nan, 1e308, "x")]
    changed = data.draw(st.sampled_from([None, array.T, array.sum(), *fills]))
    dataset = groups[group].drop_vars(name)
    dataset = dataset if changed is None else dataset.assign({name: changed})
    with only_data_errors():
        use(text, groups | {group: dataset})


@fuzzed(quick=15, long=1_500, data=st.data())
def test_any_damage_to_the_bytes_is_refused(tmp_path, data):
    whole = saved(of_patients, False)[0]
    damaged = data.draw(mutations(whole).filter(lambda content: content != whole))
    (tmp_path / "fit.nc").write_bytes(damaged)
    with only_data_errors():
        loaded = bf.load(tmp_path / "fit.nc")
        # Only the seal at the end may go, and the content's own checksum then holds.
        (tmp_path / "whole.nc").write_bytes(whole)
        assert loaded.idata.identical(bf.load(tmp_path / "whole.nc").idata)
