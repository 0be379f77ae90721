"""The sampling error of a survey's covariates, and categories in few units; `-rP` for figures."""

import numpy as np
import pandas as pd
import pytest
from heard import QUICK, deaths, heard, people, texts
from scipy import special

import bayesfrail as bf

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def years_at(log_ratio):
    c = 0.15 * np.exp(log_ratio)
    return 10 * np.exp(c) * special.exp1(c)


def areas(seed, units=60, size=100):
    """People of 65, whose hazard depends on their sex and on their area's deprivation x."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(units), size)
    df = pd.DataFrame({"psu": psu, "stratum": psu % 10, "x": rng.normal(size=units)[psu]})
    df["w"] = rng.uniform(0.5, 1.5, len(df))
    df["male"] = rng.integers(2, size=len(df))
    df["north"] = (df["stratum"] < 5).astype(int)
    life = deaths(rng, len(df), 0.015 * np.exp(0.25 * df["x"] + 0.3 * df["male"]), 0.1, 0)
    return df.assign(entry=65.0, exit=65 + np.minimum(life, 40), died=life < 40)


def survey(df):
    return people(df, survey_weights="w", strata="stratum", psu="psu")


def fitted(df, level, **options):
    return bf.Model(survey(df), level=level, frailty=None, origin=65).fit(**QUICK | options)


def test_the_mixs_error_is_that_of_a_survey_mean(tmp_path):
    df = areas(0)
    fit = fitted(df, "male + x")
    each = pd.Series(years_at(0.25 * df["x"] + 0.3 * df["male"]))
    totals = (
        ((each - np.average(each, weights=df["w"])) * df["w"] / df["w"].sum())
        .groupby(df["psu"])
        .sum()
    )
    variance = (6 * totals.groupby(totals.index % 10).var()).sum()
    whole = fit.life_expectancy(65)
    known = fit.life_expectancy(65, over=df[["male", "x"]].assign(share=df["w"]))
    assert float(whole.draws.var() - known.draws.var()) == pytest.approx(variance, rel=0.2)
    assert "sampling error" in " ".join(whole.notes)
    # Both sexes have the same covariates, so their error cancels in their gap, in one call or two.
    women, men = (fit.life_expectancy(65, at={"male": j}) for j in (0, 1))
    assert float((women - men).draws.std()) < 0.9 * float(women.draws.std())
    fit.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc").life_expectancy(65)
    assert float(abs(loaded.draws - whole.draws).max()) < 0.03


def test_a_category_in_one_unit_is_no_surer_than_its_people_make_it():
    df = areas(0).eval("alone = psu == 0")
    with heard() as found:
        fit = fitted(df, "x + alone")
        result = bf.Model(survey(df), level="x + alone", frailty=None, origin=65).mle()
    assert "alone True" in found[bf.IntervalWarning]
    assert texts(result, bf.IntervalWarning) == texts(fit, bf.IntervalWarning)
    for error in (fit.summary()["sd"], result.standard_errors):
        assert error["level[alone=True]"] > 0.9 / np.sqrt(100)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize("units", [30, 60])
def test_a_populations_interval_covers(units):
    women, men = (years_at(0.25 * NODES + effect) @ WEIGHTS / WEIGHTS.sum() for effect in (0, 0.3))
    covers = []
    for seed in range(400):
        fit = fitted(areas(seed, units), "male + x + north", seed=seed, draws=500, tune=200)
        pairs = {
            "everyone": (fit.life_expectancy(65), (women + men) / 2),
            "women": (fit.life_expectancy(65, at={"male": 0}), women),
            "sex gap": (fit.gap("male", 0, 1, age=65), women - men),
            "the north": (
                fit.life_expectancy(65, at={"north": 1}, over="within"),
                (women + men) / 2,
            ),
        }
        covers.append(
            {k: 0.025 < float((e.draws < x).mean()) < 0.975 for k, (e, x) in pairs.items()}
        )
    rates = pd.DataFrame(covers).mean()
    print(f"\n{units} units: {rates.round(3).to_dict()}")
    assert 0.92 <= rates["everyone"] <= 0.98
    assert rates.min() > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize("rows", ["psu < 1", "psu < 2", "psu < 5", "index % 240 == 0"])
def test_a_thin_categorys_interval_covers(rows):
    covers = []
    for seed in range(300):
        df = areas(seed).eval(f"thin = {rows}")
        model = bf.Model(survey(df), level="x + male + thin", frailty=None, origin=65)
        row = model.mle().summary().loc["level[thin=True]"]
        covers.append(row["lower"] < 0 < row["upper"])
    print(f"\n{rows}: {np.mean(covers):.3f}")
    assert np.mean(covers) > 0.92
