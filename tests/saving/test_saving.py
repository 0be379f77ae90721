"""A saved fit gives the same numbers, holds nobody's row, and is refused once it is damaged."""

import datetime
import functools
import json
import os
import pickle
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import h5py
import kinds
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from injected import as_fit, injected

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.diagnostics.loo import leave_one_out
from bayesfrail.saving import container

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def people(n, seed=1):
    """Simulated, with covariates that are all correlated."""
    rng = np.random.default_rng(seed)
    common, entry = rng.normal(size=n), rng.uniform(50, 70, n)
    df = pd.DataFrame({"entry": entry, "exit": entry + rng.uniform(1, 30, n)})
    return df.assign(
        died=rng.random(n) < 0.5,
        name=[f"person {i}" for i in range(n)],
        born=rng.uniform(1920, 1950, n),
        sex=np.where(rng.normal(size=n) + common / 2 > 0, "male", "female"),
        income=np.exp(10 + 0.6 * common + 0.5 * rng.normal(size=n)),
        school=pd.cut(common + rng.normal(size=n), [-9, -1, 0, 1, 9]),
        region=rng.zipf(1.3, n) % 40,
        **{f"d{j}": common + rng.normal(size=n) > j / 8 for j in range(15)},
    )


def drawn(df, level, effect=0.3, data=None, **options):
    """A fit whose draws come from narrow priors, with this effect for one SD of each covariate."""
    lives = bf.Lifetimes(df, **(data or {"entry": "entry", "exit": "exit", "event": "died"}))
    priors = {
        "central_level": bf.Prior("Normal", mu=-3.5, sigma=0.05),
        "central_slope": bf.Prior("Normal", mu=0.1, sigma=0.002),
        "central_variance": bf.Prior("Uniform", lower=0.1, upper=0.3),
        "level_effects": bf.Prior("Normal", mu=effect, sigma=0.05),
    }
    known = bf.Model(lives, level=level, origin=50, **options).priors
    priors = {key: prior for key, prior in priors.items() if key in known}
    model = bf.Model(lives, level=level, origin=50, priors=priors, **options)
    prior = model.prior_predictive(seed=0, draws=8)
    return as_sampled(as_fit(model, prior))


def as_sampled(fit):
    fit.idata.attrs["terms"] = 1
    return fit


def again(fit, folder, **options):
    fit.save(folder / "fit.nc", **options)
    return bf.load(folder / "fit.nc")


@pytest.fixture
def no_netcdf(monkeypatch):
    """Hand what would be written straight to the reader, which saves most of the time."""
    held = []
    monkeypatch.setattr(
        "bayesfrail.saving.writing.write_file", lambda _, *both: held.append(both[:2])
    )
    monkeypatch.setattr("bayesfrail.saving.loading.local_file", Path)
    monkeypatch.setattr("bayesfrail.saving.loading.read_file", lambda _: held[-1])
    return held


def same(fit, loaded, method="life_expectancy", age=65, **options):
    ours, theirs = (getattr(one, method)(age, **options) for one in (fit, loaded))
    xr.testing.assert_identical(ours.draws, theirs.draws)
    # The number for those who were observed at an age needs the rows.
    ours, theirs = ([n for n in e.notes if "it is about" not in n] for e in (ours, theirs))
    assert ours == theirs


@pytest.fixture(scope="module")
def sampled():
    model = bf.Model(
        bf.Lifetimes(people(400), entry="entry", exit="exit", event="died"),
        level="sex + bs(log(income), df=4) + (1 | region)",
        slope="sex",
        origin=50,
        priors={
            "level[sex=male]": bf.Prior("StudentT", nu=3, mu=0.4, sigma=0.1),
            "central_variance": bf.Prior("Gamma", alpha=10, beta=20),  # at 0 all frailties agree
        },
    )
    with pytest.warns(bf.FitWarning):  # of so few draws
        return model.fit(seed=1, draws=30, tune=100, chains=2, progress=False)


@pytest.fixture(scope="module")
def file(sampled, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    sampled.save(path)
    return path


def test_a_new_process_gives_identical_predictions_without_pickle(sampled, file):
    at = {"income": [15_000, 30_000], "region": [1, "new"]}
    code = (
        "import pickle, sys, bayesfrail as bf\n"
        "pickle.load = pickle.loads = None\n"
        f"e = bf.load(sys.argv[1]).life_expectancy(65, by='sex', at={at}, max_age=110)\n"
        "print(e.draws.values.tolist())"
    )
    done = subprocess.run([sys.executable, "-c", code, file], capture_output=True, check=True)
    expected = sampled.life_expectancy(65, by="sex", at=at, max_age=110)
    assert json.loads(done.stdout) == expected.draws.values.tolist()


def test_draws_notes_and_pairing_survive(sampled, file):
    loaded, at = bf.load(file), {"sex": "male", "income": 20_000, "region": 1}
    xr.testing.assert_identical(loaded.idata, sampled.idata)
    assert repr(loaded) == repr(sampled)
    assert (
        fitted_of(loaded).parametrisation.free_parameters
        == fitted_of(sampled).parametrisation.free_parameters
    )
    assert not (loaded.hazard(70, at=at) - sampled.hazard(70, at=at)).draws.any()
    with pytest.raises(bf.DataError, match=r"no level 'mael'.*Did you mean 'male'"):
        loaded.hazard(70, at={"sex": "mael"})


def test_arviz_opens_it_and_it_names_its_versions(sampled, file):
    import arviz

    tree = arviz.from_netcdf(file)
    xr.testing.assert_equal(tree["posterior"].to_dataset(), sampled.idata["posterior"].to_dataset())
    libraries = json.loads(tree.attrs["bayesfrail_description"])["libraries"]
    assert tree.attrs["bayesfrail_format"] == 3
    assert (libraries["bayesfrail"], libraries["numpy"]) == (bf.__version__, np.__version__)
    tree.close()


def test_a_loaded_fit_can_be_saved_again_but_has_no_rows(file, tmp_path):
    loaded = bf.load(file)
    same(loaded, again(loaded, tmp_path), "hazard")
    for needs_rows in (loaded.loo, loaded.check_rates, loaded.check_survival):
        with pytest.raises(bf.DataError, match=r"needs the rows.*rows=True"):
            needs_rows()
    with pytest.raises(bf.DataError, match="needs the rows"):
        loaded.save(tmp_path / "fit.nc", rows=True)


LABELS = {
    "numbers": [3, 10, 2**70],
    "fractions": [0.5, 2.0, np.inf],
    "booleans": [True, False],
    "dates": list(pd.to_datetime(["2001-03-04", "1999-12-31"]).tz_localize("Europe/Oslo")),
    "days": [datetime.date(2001, 3, 4), datetime.date(1999, 12, 31)],
    "intervals": list(pd.IntervalIndex.from_breaks([2, 5, 10, 20])),
    "words": ["a/b", "Zürich 女", "$5", "nul\0"],
    "mixed": [1, "one", 2.5],
}


def test_labels_of_any_kind_as_categories_and_as_groups(tmp_path):
    columns = {f"{kind}/é": pd.Series(labels * 90)[:180] for kind, labels in LABELS.items()}
    df = people(180).assign(**columns)
    level = " + ".join(f"(1 | `{name}`)" for name in columns)
    fit = drawn(df, f"C(`dates/é`) + `intervals/é` + {level}")
    loaded = again(fit, tmp_path)
    at = {f"{kind}/é": labels[1] for kind, labels in LABELS.items()}
    same(fit, loaded, "hazard", at=at)
    for name in columns:
        same(fit, loaded, "hazard", by=name, at={k: v for k, v in at.items() if k != name})


@pytest.mark.parametrize(
    ("level", "options", "at"),
    [
        ("1", {"frailty": None}, {}),
        ("sex * period", {"baseline": bf.Weibull()}, {"cohort": 1950}),
        ("sex + I(period - 2000)", {"baseline": bf.Piecewise([60, 75])}, {"period": 2010}),
        ("cr(income, df=3)", {"baseline": bf.DeMoivre(None), "makeham": True}, {"income": 3e4}),
        ("C(sex, reference='male'):scale(born)", {"frailty": bf.LogNormal()}, {"born": 1930}),
        ("(1 + d0 | sex:d1)", {"slope": "(1 | sex:d1)", "variance": "d0"}, {"sex": "new"}),
    ],
)
def test_each_part_of_a_model(level, options, at, tmp_path, no_netcdf):
    data = {"entry": "entry", "exit": "exit", "event": "died", "cohort": "born"}
    fit = drawn(people(500), level, 0.1, data, **options)
    loaded = again(fit, tmp_path)
    assert fitted_of(loaded).spec == fitted_of(fit).spec
    ours, theirs = (one.survival(60, to=80, at=at).draws for one in (fit, loaded))
    np.testing.assert_allclose(theirs, ours, rtol=1e-12)


# The summary of the covariate distribution


@pytest.mark.parametrize(
    ("level", "effect", "years"),
    [
        ("sex + log(income)", 0.4, 0.001),
        slow("sex + bs(income, df=4)", 0.2, 0.02),
        slow("sex + log(income) + I(income > 60000) + born", 0.3, 0.001),
        ("sex + school + log(income) + (1 | region)", 0.3, 0.1),
        slow("sex + " + " + ".join(f"d{j}" for j in range(15)), 0.2, 0.1),
    ],
)
@pytest.mark.filterwarnings("ignore:The file holds only a summary")
def test_averages_are_as_close_as_the_manual_says(level, effect, years, tmp_path, no_netcdf):
    df = people(2000)
    fit = drawn(df, level, effect)
    loaded = again(fit, tmp_path)
    ours, theirs = (one.life_expectancy(65, by="sex", max_age=110) for one in (fit, loaded))
    np.testing.assert_allclose(theirs.draws, ours.draws, rtol=0, atol=years)
    assert "saved summary" in theirs.notes[1]
    for name in {"income", "born"} & set(fitted_of(loaded).distribution.frame):
        apart = fitted_of(loaded).distribution.frame[name].to_numpy()[:, None] - df[name].to_numpy()
        assert np.abs(apart).min() > 1e-9


def test_averages_over_a_few_categories_are_identical(tmp_path, no_netcdf):
    fit = drawn(people(300), "sex + school + d0")
    loaded = again(fit, tmp_path)
    same(fit, loaded, by="sex")
    same(fit, loaded, by="school", over="within")


def test_the_file_holds_no_value_of_anyone_and_no_trace_of_their_order(tmp_path):
    df = people(60)  # so few that each income could pass for a category
    df.loc[0, "income"] = 1e6
    distributions = []
    for rows in (df, df[::-1]):
        distributions.append(
            fitted_of(again(drawn(rows, "sex + log(income)", 0.1), tmp_path)).distribution
        )
        content = (tmp_path / "fit.nc").read_bytes()
        values = df[["income", "entry", "exit"]].to_numpy().ravel()
        assert not [x for x in values if x.tobytes() in content]
        assert b"person" not in content
    assert (
        np.abs(
            distributions[0].frame["income"].to_numpy()[:, None] / df[["income"]].T.values - 1
        ).min()
        > 1e-6
    )
    pd.testing.assert_frame_equal(distributions[0].frame, distributions[1].frame)
    with pytest.raises(bf.DataError, match="'income' is continuous"):
        bf.load(tmp_path / "fit.nc").hazard(65, by="income")


def test_two_equally_common_values_are_not_given_back(tmp_path, no_netcdf):
    df = people(108).assign(x=np.append([1.0, 2.0] * 4, np.arange(100.0, 200)))
    df["sex"] = np.where(df["x"] < 3, "male", "female")
    stored = fitted_of(again(drawn(df, "sex + x", 0.01), tmp_path)).distribution.frame["x"]
    assert stored[stored < 3].between(1.01, 1.99).tolist() == [True, True]


def test_spells_and_split_counts_do_not_pass_for_many_people(tmp_path, no_netcdf):
    df = people(40)
    spells = pd.concat([df.assign(entry=60.0 + k, exit=61.0 + k, died=k == 9) for k in range(10)])
    data = {"entry": "entry", "exit": "exit", "event": "died", "id": "name"}
    cells = bf.Counts(spells.assign(years=1), age="entry", deaths="died", exposure="years")
    counted = bf.Model(cells, level="log(income)", origin=50)
    prior = counted.prior_predictive(seed=0, draws=4)
    of_cells = as_fit(counted, prior)
    for fit in (drawn(spells, "log(income)", data=data), as_sampled(of_cells)):
        stored = fitted_of(again(fit, tmp_path)).distribution.frame["income"].to_numpy()
        assert len(stored) <= 16
        assert np.abs(stored[:, None] / df["income"].to_numpy() - 1).min() > 1e-6


def test_nearly_unique_patterns_are_not_stored(tmp_path, no_netcdf):
    rng, names = np.random.default_rng(0), [f"u{j}" for j in range(30)]
    df = people(300).join(pd.DataFrame(rng.random((300, 30)) < 0.5, columns=names))
    loaded = again(drawn(df, " + ".join(names), 0.05), tmp_path)
    distribution = fitted_of(loaded).distribution
    frame, shares = distribution.frame, distribution.shares
    assert frame.merge(df[names]).empty
    np.testing.assert_allclose(shares @ frame[names], df[names].sum(), rtol=1e-6)
    with pytest.raises(bf.DataError, match=r"pools rare combinations.*rows=True"):
        loaded.hazard(65, by="u0", over="within")


def test_a_summary_that_matters_is_announced(tmp_path, no_netcdf):
    fit = drawn(people(30), "sex + log(income) + I(income > 40000) + born", 1.0)
    with pytest.warns(bf.FitWarning, match=r"moves an average life expectancy.*rows=True"):
        fit.save(tmp_path / "fit.nc")


def test_a_level_without_weight_is_still_listed(tmp_path, no_netcdf):
    df = people(200).assign(w=lambda df: df["region"] != 2)
    data = {"entry": "entry", "exit": "exit", "event": "died", "weights": "w"}
    fit = drawn(df, "sex + (1 | region)", data=data)
    same(fit, again(fit, tmp_path), "hazard", by="region")


def test_a_fit_of_partitions(tmp_path, no_netcdf):
    people(2000).drop(columns="school").to_parquet(tmp_path / "people.parquet")
    fit = drawn(tmp_path / "people.parquet", "sex + log(income)")
    loaded = again(fit, tmp_path)
    ours, theirs = (one.life_expectancy(65, by="sex").draws for one in (fit, loaded))
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=0.001)
    assert not fitted_of(loaded).distribution.frame["income"].isin(people(2000)["income"]).any()
    with pytest.raises(bf.DataError, match="partitions"):
        fit.save(tmp_path / "fit.nc", rows=True)


# With the rows


@pytest.mark.parametrize(
    "kind",
    ["spells-period", "cells-grouped", *map(slow, ["families", "records-intervals", "survey"])],
)
def test_with_its_rows_a_fit_checks_itself(kind, tmp_path, no_netcdf):
    fit = as_sampled(injected(kinds.case(kind, n=300), spread=0.01))
    loaded = again(fit, tmp_path, rows=True)
    same(fit, loaded, "hazard", by="male")
    pd.testing.assert_frame_equal(loaded.check_rates().summary(), fit.check_rates().summary())
    if kind != "survey":
        np.testing.assert_array_equal(
            *(
                leave_one_out(own.design, own.posterior, None, 0).elpd
                for own in map(fitted_of, (loaded, fit))
            )
        )


def test_rows_keep_their_dates_units_and_labels_and_nothing_unused(tmp_path):
    df = people(150)
    df = df.assign(
        Birth=pd.Timestamp("1930-01-01", tz="Asia/Tokyo") + pd.to_timedelta(df.index * 20, "D"),
        months=((df["exit"] - df["entry"]) * 12).round().astype("Int64"),
        status=np.where(df["died"], "dead", "alive"),
        income=df["income"].mask(df.index < 3),
    )
    data = {"birth": "birth", "entry": datetime.date(1995, 1, 1), "follow_up": "months"}
    data |= {"follow_up_unit": "months", "event": "status", "event_label": "dead"}
    fit = drawn(df, "log(income)", data=data | {"missing": "drop"})
    ours, theirs = (
        fitted_of(fit).design.data,
        fitted_of(again(fit, tmp_path, rows=True)).design.data,
    )
    assert list(theirs.table.frame) == ["status", "months", "Birth", "income"]
    assert theirs.describe() == ours.describe() and theirs.dropped == 3
    assert theirs.table.frame.index.equals(ours.table.frame.index)
    for name in ("entry", "exit", "died", "cohort"):
        np.testing.assert_array_equal(getattr(theirs, name), getattr(ours, name))


# A user's own baseline


@dataclass(frozen=True)
class Tilted(bf.Gompertz):
    tilts: tuple = (0.0,)

    def log_hazard(self, xp, x, p):
        return super().log_hazard(xp, x, p) + sum(self.tilts)

    def cumulative_hazard(self, xp, x, p):
        return super().cumulative_hazard(xp, x, p) * np.exp(sum(self.tilts))


def test_an_own_baseline_is_found_or_passed_but_never_imported(tmp_path, monkeypatch, no_netcdf):
    fit, path = drawn(people(50), "sex", baseline=Tilted((0.5,))), tmp_path / "fit.nc"
    assert fitted_of(again(fit, tmp_path)).spec == fitted_of(fit).spec
    same(fit, bf.load(path, baseline=Tilted), "hazard")
    with pytest.raises(bf.DataError, match="was made with a Tilted that had"):
        bf.load(path, baseline=Tilted((0.1,)))

    (tmp_path / "elsewhere.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(tmp_path)
    text, groups = no_netcdf[-1]
    description = json.loads(text)
    description["model"]["baseline"].update(name="Other", module="elsewhere")
    no_netcdf.append((json.dumps(description), groups))
    with pytest.raises(bf.DataError, match=r"'Other' from 'elsewhere'.*pass it as baseline="):
        bf.load(path)

    monkeypatch.setattr(Tilted, "log_hazard", bf.Gompertz.log_hazard)
    monkeypatch.setattr(Tilted, "cumulative_hazard", bf.Gompertz.cumulative_hazard)
    with pytest.raises(bf.DataError, match="gives other hazards than when"):
        bf.load(path, baseline=Tilted)


def test_an_own_baseline_that_holds_an_array_must_be_passed(tmp_path, no_netcdf):
    baseline = Tilted(np.array([0.5]))
    fit = drawn(people(50), "sex", baseline=baseline)
    with pytest.raises(bf.DataError, match=r"Pass the object as baseline=Tilted"):
        again(fit, tmp_path)
    same(fit, bf.load(tmp_path / "fit.nc", baseline=baseline), "hazard")


# Damage


@pytest.fixture
def copy(file, tmp_path):
    (tmp_path / "fit.nc").write_bytes(file.read_bytes())
    return tmp_path / "fit.nc"


def test_truncated_foreign_and_newer_files(copy, tmp_path):
    other = tmp_path / "other.nc"
    for content, message in [
        (copy.read_bytes()[:-200], "damaged.*cut short"),
        (copy.read_bytes()[:20], "damaged.*cut short"),
        (copy.read_bytes().replace(b"GCOL", bytes(4)), "damaged.*bytes do not match"),
        (b"", "is empty"),
        (pickle.dumps({"a": 1}), "not a saved fit"),
        (xr.Dataset({"a": ("x", [1])}).to_netcdf(engine="h5netcdf"), "did not write it"),
    ]:
        other.write_bytes(content)
        with pytest.raises(bf.DataError, match=message):
            bf.load(other)
    with h5py.File(copy, "a") as root:
        root.attrs["bayesfrail_format"] = 999
    with pytest.raises(bf.DataError, match=r"format 999, from a newer bayesfrail.*Upgrade"):
        bf.load(copy)


def test_a_group_that_another_program_adds_is_ignored(sampled, copy):
    xr.Dataset({"a": ("x", [1])}).to_netcdf(copy, mode="a", group="theirs", engine="h5netcdf")
    xr.testing.assert_identical(bf.load(copy).idata, sampled.idata)


def _swap_the_sexes(root):
    text = root.attrs["bayesfrail_description"]
    root.attrs["bayesfrail_description"] = text.replace('"female", "male"', '"male", "female"')


def _nudge_a_draw(root):
    root["posterior/level"][1, 20, 0] += 1e-9


def _claim_a_petabyte(root):
    root["posterior"].create_dataset("huge", (10**7, 10**7), "f8", chunks=(10, 10))


def _point_elsewhere(root):
    root["posterior/outside"] = h5py.ExternalLink("other.nc", "/a")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (_swap_the_sexes, "checksum"),
        (_nudge_a_draw, "checksum"),
        (_claim_a_petabyte, "larger than it is"),
        (_point_elsewhere, "not stored in it"),
    ],
)
def test_an_edited_file_is_refused(copy, edit, message):
    with h5py.File(copy, "a") as root:
        edit(root)
    with pytest.raises(bf.DataError, match=f"fit.nc is damaged or was edited.*{message}"):
        bf.load(copy)


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        ("model.ages.origin", "50", r"not as the format.*model\.ages\.origin"),
        ("model.ages.origin", 45, "does not give the hazards"),
        ("model.transitions.0.central", 70, "do not follow from its free parameters"),
        ("model.ages.central", 200, "out of order"),
        ("model.baseline.name", "Gamma", "'Gamma' is not known"),
        ("model.baseline.name", "Weibull", "does not give the hazards"),
        ("model.frailty", None, "do not suit its law"),
        ("model.frailty.name", "InverseGaussian", "does not give the hazards"),
        ("model.factors.0.levels", ["male", "female"], "does not give the hazards"),
        ("model.factors.1.width", 10**12, r"not as the format.*factors\[1\]\.width"),
        ("model.factors.1.grouping", True, "neither a number nor a category"),
        ("model.factors.1.learnt", {}, "knots or moments"),
        ("model.factors.1.expressions", ["__import__('os').getcwd()"], "cannot call"),
        ("model.factors.2.levels", list(range(500)), "do not suit its model"),
        ("model.factors.2.levels", list(range(5000)), "not as the format.*length <= 2000"),
        ("model.transitions.0.predictors.0.columns.1.parts.0.0", 70, "not in its factor"),
        ("model.transitions.0.predictors.0.columns.1.parts.0.1", 2, "not in its factor"),
        ("priors.central_slope.family", "eval", "no prior family"),
        ("scaling", [], "no scaling"),
        ("mix", None, "lacks 'mix'"),
    ],
)
def test_a_description_that_does_not_fit_is_refused_whatever_its_checksum(
    file, where, value, message, monkeypatch
):
    refuses_edit(file, where, value, message, monkeypatch)


def refuses_edit(file, where, value, message, monkeypatch):
    text, groups = opened(file)
    place = description = json.loads(text)
    *parents, last = (int(key) if key.isdigit() else key for key in where.split("."))
    for key in parents:
        place = place[key]
    place[last] = value
    monkeypatch.setattr(
        "bayesfrail.saving.loading.read_file", lambda _: (json.dumps(description), groups)
    )
    with pytest.raises(bf.DataError, match=f"damaged or was edited.*({message})"):
        bf.load(file)


opened = functools.cache(container.read_file)


@pytest.mark.parametrize("stop", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_save_leaves_the_old_file(file, copy, stop, monkeypatch):
    def fail(_):
        raise stop

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(stop)):
        container.write_file(copy, "{}", {}, {})
    assert list(copy.parent.iterdir()) == [copy]
    assert copy.read_bytes() == file.read_bytes()


def test_wrong_paths_and_edited_draws_are_refused_and_permissions_kept(copy, tmp_path):
    fit = drawn(people(50), "sex")
    copy.chmod(0o600)
    fit.idata["log_likelihood"] = xr.Dataset({"life": ("person", np.zeros(50))})
    with pytest.warns(bf.FitWarning, match=r"'log_likelihood'.*not saved"):
        assert "log_likelihood" not in again(fit, tmp_path).idata
    assert copy.stat().st_mode & 0o777 == 0o600
    del fit.idata["log_likelihood"]
    for path, message in ((tmp_path, "is a folder"), (tmp_path / "a" / "b.nc", "no folder")):
        with pytest.raises(bf.DataError, match=message):
            fit.save(path)
    fit.idata["posterior"]["level"].values[0, 3] += 1
    with pytest.raises(bf.DataError, match=r"cannot be saved.*'level' do not follow"):
        fit.save(copy)


def test_a_covariate_distribution_of_counts_is_weighted_by_exposure_and_says_so(tmp_path):
    cells = pd.DataFrame({"sex": ["f", "f", "m", "m"], "age": [60, 61, 60, 61]})
    cells = cells.assign(deaths=[300, 220, 240, 130], exposure=[4e4, 3e4, 2e4, 1e4])
    table = bf.Counts(cells, age="age", deaths="deaths", exposure="exposure")
    fit = bf.Model(table, level="sex", frailty=None, origin=60).fit(seed=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    for one in (fit, bf.load(tmp_path / "fit.nc")):
        everyone = one.hazard(60)
        np.testing.assert_allclose(everyone.draws, one.hazard(60, by="sex").draws.data @ [0.7, 0.3])
        assert (
            "Averaged over sex: the sample's distribution, weighted by exposure"
            in everyone.notes[0]
        )


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        ("transitions.0.predictors.3.curves", None, "do not suit its law"),
        ("transitions.0.predictors.3.curves.knots", [60, 70], "does not suit its knots"),
        (
            "transitions.0.predictors.3.curves.bases.0.0.0",
            9.0,
            "do not follow from its free parameters",
        ),
        ("baseline.arguments.rates.ages.1", 0, "table of rates is not whole"),
        ("baseline.arguments.rates.labels.0.0", "other", "rates do not suit its model"),
        ("baseline.arguments.rates.rates.0.0", 0.5, "does not give the hazards"),
        ("baseline.arguments.rates.rates", "x", "not as the format lays down"),
    ],
)
def test_an_edited_shape_or_standard_is_refused(where, value, message, tmp_path, monkeypatch):
    rates = pd.DataFrame(
        {"age": [50, 90] * 2, "sex": np.repeat(["female", "male"], 2), "rate": 0.1}
    )
    model = bf.Model(
        bf.Lifetimes(people(200), entry="entry", exit="exit", event="died"),
        baseline=bf.Standard(bf.Rates(rates, width=40, by="sex")),
        shape="1",
        origin=50,
    )
    fit = as_fit(model, model.prior_predictive(seed=1, draws=6))
    fit.idata.attrs["terms"] = 1
    fit.save(tmp_path / "fit.nc")
    refuses_edit(tmp_path / "fit.nc", f"model.{where}", value, message, monkeypatch)
