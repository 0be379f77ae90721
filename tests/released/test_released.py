"""Programs and saved fits of every release keep working, and give the answers that they gave."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released_cases
import released_names
import xarray as xr
from numpy.testing import assert_allclose

import bayesfrail as bf

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "names.json").read_text())
FILES = [path for path in sorted(HERE.glob("format-*/*.nc")) if path.stem in released_cases.CASES]


def _case(file):
    """Leave to the slow suite a model that is tested in the oldest format already."""
    repeated = file.parent.name != "format-1" and file.stem in released_cases.SINCE_FORMAT_1
    return pytest.param(
        file, id=f"{file.parent.name}/{file.stem}", marks=[pytest.mark.slow] * repeated
    )


each_file = pytest.mark.parametrize("file", [_case(file) for file in FILES])


def recorded(file):
    return json.loads(file.with_suffix(".json").read_text())


def accepts(now, then):
    """Say whether every call that suited the old arguments suits the new, and means the same."""
    by_position = [one[0] for one in then if one[1].startswith("POSITIONAL")]
    kinds = {name: (kind, default) for name, kind, default in now}
    known = [one[0] for one in then]
    return (
        [one[0] for one in now[: len(by_position)]] == by_position
        and all(
            name in kinds and kinds[name][0] == kind and default in (None, kinds[name][1])
            for name, kind, default in then
        )
        and all(
            default or kind.startswith("VAR") for name, kind, default in now if name not in known
        )
    )


def test_every_released_name_and_argument_is_still_there():
    names = released_names.names()
    assert [name for name in RELEASED["names"] if name not in names] == []
    calls = {name: then for name, then in RELEASED["names"].items() if then is not None}
    assert [name for name, then in calls.items() if not accepts(names[name], then)] == []


def test_every_released_flag_is_still_there():
    assert set(RELEASED["flags"]) - set(released_names.flags()) == set()


def test_every_case_has_a_file_of_each_format_that_could_hold_it():
    def stems(folder):
        return {path.stem for path in FILES if path.parent.name == folder}

    assert stems("format-1") == set(released_cases.SINCE_FORMAT_1)
    assert stems("format-2") == set(released_cases.CASES)


@each_file
@pytest.mark.one_in(6)
def test_a_saved_fit_is_the_same_once_it_is_saved_anew(file, tmp_path):
    fit, rows = bf.load(file), released_cases.CASES[file.stem][1]
    fit.save(tmp_path / "anew.nc", rows=rows)
    anew = bf.load(tmp_path / "anew.nc")
    xr.testing.assert_identical(anew.idata, fit.idata)
    assert repr(anew.hazard(70)) == repr(fit.hazard(70))


@each_file
@pytest.mark.one_in(2)
def test_a_saved_fit_gives_the_answers_that_it_gave(file):
    fit, then = bf.load(file), recorded(file)
    answered = {question: answer for question, answer in then["answers"].items() if answer}
    for question, now in released_cases.answers(fit, answered).items():
        answer = answered[question]
        assert now["rows"] == answer["rows"], question
        assert now["warnings"] == answer.get("warnings", now["warnings"]), question
        for name, values in answer["columns"].items():
            found = now["columns"][name]
            if (file.stem, question, name) == ("survey", "ratios", "deaths"):  # corrected from 1
                assert min(found) > max(values)
                continue
            assert_allclose(found, values, rtol=1e-6, atol=1e-8, err_msg=f"{question}: {name}")
    if "warnings" in then:
        assert released_cases.kept_warnings(fit) == then["warnings"]


def test_format_1_still_says_that_a_covariate_distribution_of_counts_is_of_exposure():
    notes = bf.load(HERE / "format-1" / "cells-grouped.nc").hazard(70).notes
    assert "weighted by exposure" in notes[0]


@each_file
@pytest.mark.one_in(3)
def test_a_model_has_the_priors_and_the_maximum_that_it_had(file):
    model, then = released_cases.CASES[file.stem][0](), recorded(file)
    assert {key: repr(prior) for key, prior in model.priors.items()} == then["priors"]
    now, then = released_cases.maximum(model), then["maximum"]
    if then is None:
        assert now is None
        return
    assert now["log_likelihood"] == pytest.approx(then["log_likelihood"], abs=1e-5)
    assert now["aic"] == pytest.approx(then["aic"], abs=2e-5)
    assert list(now["estimates"]) == list(then["estimates"])
    errors = pd.Series(then["standard_errors"])
    bounded = errors.index[np.isfinite(errors)]
    moved = (pd.Series(now["estimates"]) - pd.Series(then["estimates"])) / errors
    assert moved[bounded].abs().max() < 1e-3
    if then["estimates"].get("makeham") == 0:  # corrected: the errors now allow for that term
        assert (pd.Series(now["standard_errors"])[bounded] >= 0.99 * errors[bounded]).all()
    else:
        assert_allclose(pd.Series(now["standard_errors"]), errors, rtol=1e-2)


@pytest.mark.parametrize("name", ["format-1", "format-1-rows"])
def test_the_first_files_of_format_1_open(name):
    fit = bf.load(HERE / "format-1" / f"{name}.nc")
    for call in json.loads((HERE / "format-1" / f"{name}.json").read_text()):
        if "period" in call["arguments"].get("at", ()):  # corrected; the old number has an option
            call["arguments"]["current"] = "conditions"
        result = getattr(fit, call["method"])(**call["arguments"])
        table = result if isinstance(result, pd.DataFrame) else result.summary()
        assert_allclose(table[call["column"]], call["expected"], rtol=1e-5)
