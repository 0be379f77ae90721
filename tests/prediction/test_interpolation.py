"""The cells of a table share one grid, and each is still the average over everyone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail.prediction import averaging, interpolation

pytestmark = [
    pytest.mark.filterwarnings(f"ignore::bayesfrail.{kind}Warning")
    for kind in ("Misfit", "Sampling")
]
WIDE = "a + b + c + d + e + male + (1 | region)"


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.lognormal(0, 0.4, (8000, 5)), columns=list("abcde"))
    df = df.assign(male=df.index % 2, region=df.index % 3)
    level = -4.5 + df["a"] * (0.2 + 0.4 * df["male"]) - 0.3 * df["b"] + df["region"] / 4
    law = bf.Law(bf.Gompertz(), bf.Gamma(), origin=60, level=level, slope=0.11, variance=0.2)
    return df.join(law.simulate(entry_range=(60, 90), follow_up=15, seed=rng))


def fitted(df, **formulas):
    lives = bf.Lifetimes(df, entry="entry", exit="exit", event="died")
    return bf.Model(lives, origin=60, **formulas).fit(seed=1, draws=100, progress=False)


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(1) or function(*given))
    return calls


@pytest.mark.parametrize(
    "formulas",
    [
        {"level": "male * a + (1 | region)"},
        {"level": "I(male * a) + (1 | region)"},
        {"level": WIDE, "slope": "male"},
        {"level": f"{WIDE} + male:a"},
    ],
    ids=["grid", "one slot for both", "shifting", "shifting and crossed"],
)
@pytest.mark.parametrize("over", [None, "within"])
@pytest.mark.one_in(3)
def test_each_cell_is_the_average_over_its_people(df, formulas, over):
    fit = fitted(df, **formulas)
    table = fit.life_expectancy(65, by=["male", "region"], over=over).draws.isel(chain=0, draw=5)
    for (male, region), inside in df.groupby(["male", "region"]):
        people = inside if over else df.assign(male=male, region=region)
        expected = np.mean(fit.law(people, draw=5).life_expectancy(65))
        assert_allclose(table.sel(male=male, region=region), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("level", "module", "name"),
    [
        ("a + (1 | region)", interpolation, "interpolate_profiles"),
        (WIDE, averaging, "taylor_weights"),
    ],
)
def test_more_cells_take_no_more_passes_over_the_covariate_distribution(
    df, monkeypatch, level, module, name
):
    fit = fitted(df, level=level)
    calls = counted(monkeypatch, module, name)
    fit.life_expectancy(65, at={"region": 0}, over=df)
    for_one_cell = len(calls)
    fit.life_expectancy(65, by="region", over=df)
    assert len(calls) == 2 * for_one_cell > 0
