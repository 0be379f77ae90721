"""The income, DeMoivre and earnings studies. Recomputed values are from SciPy's quadrature."""

import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import stats

import bayesfrail as bf

MODELS = Path(__file__).parents[2] / "models"
income, demoivre, earnings = (
    SimpleNamespace(**runpy.run_path(str(MODELS / f"{name}.py")))
    for name in ("income", "demoivre", "earnings")
)


def assert_within_sampling_error(refit, published, errors):
    """All within intervals that hold together in 99% of samples."""
    misses = np.asarray((refit - published) / errors)
    assert np.abs(misses).max() < stats.norm.isf(0.005 / misses.size)


@pytest.mark.parametrize(
    ("sex", "expected"),
    [("male", [1.26, 1.33, -3.15, 74.24, 74.82]), ("female", [0.99, 1.05, -3.28, 81.78, 81.87])],
)
def test_income_life_expectancies_are_recomputed(sex, expected):
    assert list(income.recomputed(sex).drop("attenuation")) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("sex", ["male", "female"])
def test_income_estimates_are_recovered(sex):
    refit = income.model(income.simulate(sex, np.random.default_rng(0))).mle().summary()
    refit = refit.loc[income.NAMES]
    assert_within_sampling_error(refit["estimate"], income.published(sex), refit["se"])


def test_demoivre_frailty_shares_are_recomputed():
    low, high = demoivre.frailty_tails()
    assert low == pytest.approx(0.28, abs=0.01)
    assert high == pytest.approx(0.097, abs=0.001)


def test_demoivre_counts_hold_every_death_and_year():
    df = demoivre.law(1, 0).simulate(3000, entry_range=(40, 100), max_age=100, seed=0)
    cells = demoivre.tabulate(df.assign(female=0)).set_index("age")
    for age in (40, 71, 99):
        lived = df.exit.clip(age, age + 1) - df.entry.clip(age, age + 1)
        assert cells.exposure[age] == pytest.approx(lived.sum())
        assert cells.deaths[age] == df.died[df.exit // 1 == age].sum()


@pytest.mark.slow
@pytest.mark.parametrize("number", range(5))
def test_demoivre_estimates_are_recovered(number):
    people = demoivre.simulate(number, np.random.default_rng(number))
    table = demoivre.table_1(number, demoivre.lifetimes(people))
    assert len(people) == 3_960_000
    assert_within_sampling_error(table["estimate"], table["paper"], table["se"])
    if number == 1:
        steps = demoivre.piecewise(demoivre.tabulate(people))
        assert_within_sampling_error(steps["estimate"], np.exp(-0.6186), steps["se"])


def test_earnings_survival_and_relative_risks_are_recomputed():
    found = earnings.recomputed()
    assert found[:2] == pytest.approx([0.904, 0.848], abs=0.001)
    assert found[2:] == pytest.approx([1.09, 0.88], abs=0.01)


@pytest.mark.slow
def test_earnings_estimates_are_recovered_and_pooling_brings_them_closer():
    men = earnings.simulate(earnings.MEN, np.random.default_rng(0))
    strata = bf.stratify(earnings.model(men), earnings.STRATA)
    table = earnings.regressions(strata.results)
    assert len(table) == 26 * 5
    assert_within_sampling_error(table["estimate"], table["paper"], table["se"])
    pooled = strata.pooled("married + retirement", seed=0).accelerated_failure_time().summary()
    own, shrunk = (
        ((x - table["paper"]) / table["se"]) ** 2 for x in (table.estimate, pooled["mean"])
    )
    assert shrunk.mean() < own.mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "files", "printed"),
    [
        ("income", [], "74.239"),
        ("demoivre", [], "selection's share"),
        ("demoivre", ["BGR.Deaths_1x1.txt", "BGR.Exposures_1x1.txt"], "-5.5540"),
        ("earnings", [], "0.904"),
    ],
)
def test_the_scripts_run_without_warnings(
    name, files, printed, request, tmp_path, monkeypatch, capsys
):
    paths = [str(request.getfixturevalue("shared") / "files/hmd" / file) for file in files]
    if files:  # the paper's laws do not fit a real nation, and the script lets its user know
        warnings.simplefilter("ignore", bf.MisfitWarning)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name, *paths])
    runpy.run_path(str(MODELS / f"{name}.py"), run_name="__main__")
    plt.close("all")
    assert printed in capsys.readouterr().out
    assert plt.imread(tmp_path / "out" / f"{name}.png").std() > 0
