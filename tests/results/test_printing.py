"""What stands under a result: one line, then what could change a conclusion, and a count."""

import ast
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from heard import QUICK, cells, exact_cells, people, stock

import bayesfrail as bf

ROOT = Path(__file__).parents[2]


def under(result):
    """Return the text below the last row of a table."""
    lines = repr(result).splitlines()
    last = max(j for j, line in enumerate(lines) if re.search(r"(\d\s+-?\d.*){3}\d$", line))
    return lines[last + 1 :]


@pytest.fixture(scope="module")
def fit():
    df = stock(5000)
    df["income"] = np.random.default_rng(0).lognormal(size=len(df))
    return bf.Model(people(df), level="sex + income").fit(**QUICK)


@pytest.fixture(scope="module")
def misfitted():
    """A straight law, fitted to a table whose hazard bends."""
    table = exact_cells(np.arange(60, 101), v=0.4).iloc[:-1]
    both = [table.assign(sex=sex) for sex in ("female", "male")]
    both[1] = both[1].assign(deaths=1.4 * table["deaths"], exposure=0.9 * table["exposure"])
    with pytest.warns(bf.MisfitWarning):
        return bf.Model(cells(pd.concat(both)), level="sex", frailty=None).fit(**QUICK)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.life_expectancy(65, by="sex"),
        lambda fit: fit.gap("sex", "female", "male", age=65, max_age=90),
        lambda fit: fit.annuity(65, 0.02, by="sex"),
        lambda fit: fit.survival(65, 80),
        lambda fit: fit.life_table(65, width=10, at={"sex": "male"}),
    ],
)
def test_a_sound_result_has_one_line_and_a_count(fit, ask):
    result = ask(fit)
    _, count = under(result)
    assert count == f"{len(result.notes)} more notes: .notes"
    assert not any(note in result._repr_html_() for note in result.notes if len(note) > 30)


def test_hazard_ratios_have_one_line_and_a_count(fit):
    lines = repr(fit.hazard_ratios()).splitlines()
    assert lines[-2].startswith("Between people of equal frailty")
    assert lines[-1].endswith("more notes: .notes")


def test_an_export_holds_every_note(fit, tmp_path):
    result = fit.life_expectancy(65, by="sex")
    result.summary().rounded().export(tmp_path / "life.csv")
    assert all(note in (tmp_path / "life.csv").read_text("utf-8") for note in result.notes)


def test_the_fits_misfit_is_sized_under_years_and_not_under_a_ratio(misfitted, tmp_path):
    women, men = (
        misfitted.life_expectancy(65, at={"sex": sex}, max_age=100) for sex in ("female", "male")
    )
    assert re.search(r"does not fit by age.*about [\d.]+ years", " ".join(under(women)))
    ratios = [women / men, misfitted.hazard_ratio("sex", "male", "female", age=70)]
    for text in [*(" ".join(under(ratio)) for ratio in ratios), repr(misfitted.hazard_ratios())]:
        assert "does not fit by age" in text
        assert not re.search(r"\byears\b", text.replace("person_years", ""))
    misfitted.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc").life_expectancy(65, at={"sex": "female"}, max_age=100)
    assert repr(loaded) == repr(women) == repr(pickle.loads(pickle.dumps(women)))


def test_the_largest_comes_first(misfitted):
    with pytest.warns(bf.ExtrapolationWarning):
        result = misfitted.life_expectancy(0, at={"sex": "male"}, max_age=100)
    text = " ".join(under(result))
    moved = float(re.search(r"would move it by ([\d.]+) years", text)[1])
    misfit = float(re.search(r"up to about ([\d.]+) years", text)[1])
    assert (text.index("Extrapolated") < text.index("does not fit")) == (moved > misfit)


def test_whole_years_are_printed_only_beside_a_narrow_interval():
    df = stock(400).assign(entry=lambda df: np.floor(df["entry"]))
    result = bf.Model(people(df), frailty=None).fit(**QUICK).life_expectancy(65)
    assert any("completed years" in note for note in result.notes)
    assert "completed years" not in repr(result)
    with pytest.warns(bf.DataWarning):
        data = people(stock(20_000, v=0).assign(entry=lambda df: np.ceil(df["entry"] - 1)))
    with warnings.catch_warnings(action="ignore", category=bf.MisfitWarning):
        result = bf.Model(data, level="sex", frailty=None).fit(**QUICK).life_expectancy(65)
    assert "completed years" in " ".join(under(result))


def test_no_title_nests_brackets(fit):
    gaps = [fit.gap("sex", "female", "male", age=age) for age in (65, 80)]
    life = fit.life_expectancy(65)
    for result in (gaps[0] / 4, gaps[0] / gaps[1], (gaps[0] - gaps[1]) / life * 100 - life / life):
        depths = np.cumsum([(c in "([") - (c in ")]") for c in result.title])
        assert depths.max() <= 1, result.title


def test_a_number_divides_as_it_multiplies(fit):
    gap = fit.gap("sex", "female", "male", age=65)
    quarter, product = (gap / 4).summary(), (gap * 0.25).summary()
    assert (gap / 4).unit == "years"
    assert list(quarter) == list(product)
    np.testing.assert_allclose(quarter, product)
    assert (1 / fit.hazard(70)).unit == "years"


def test_an_attribute_of_the_users_breaks_nothing(fit):
    life = fit.life_expectancy(65, by="sex")
    life.label = "mine"
    assert life.sel(sex="male").dims == []


def test_an_annuity_says_how_it_is_paid(fit):
    title = fit.annuity(65, 0.02).summary().title
    assert "continuous" in title
    assert "yearly" not in title


def test_a_ranking_says_if_it_is_alphabetical(fit):
    life = fit.life_expectancy(65, by="sex")
    assert "alphabetical" in repr(life.slope_index("sex"))
    assert "alphabetical" not in repr(life.sel(sex=["male", "female"]).slope_index("sex"))


def test_a_warning_and_its_note_have_one_code(misfitted):
    assert [warning.code for warning in misfitted.warnings] == ["misfit"]
    assert "misfit" in [getattr(note, "code", "") for note in misfitted.hazard(70).notes]


def test_the_manual_explains_every_code():
    codes = {"earlier_release"}  # which a file of an earlier format gives
    for path in (ROOT / "bayesfrail").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            named = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
            if named and node.func.id in ("Diagnostic", "caution", "warn") and node.args:
                codes |= {node.args[0].value} if isinstance(node.args[0], ast.Constant) else set()
    rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/warnings.md").read_text("utf-8"), re.M)
    assert set(re.findall(r"`(\w+)`", " ".join(rows))) == codes
