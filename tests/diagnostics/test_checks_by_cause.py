"""The checks and diagnostics of a fit with causes of death."""

import competing
import numpy as np
import pandas as pd
import pytest
from competing import CELLS, LABELS, ORIGIN, ROLES
from heard import QUICK, heard, texts
from matplotlib import pyplot as plt
from reference import line_of
from scipy import special

import bayesfrail as bf


def fitted(data, **options):
    with heard():
        return bf.Model(data, **{"level": "male", "origin": ORIGIN} | options).fit(
            **QUICK, draws=60
        )


@pytest.mark.parametrize("kind", ["people", "cells"])
def test_a_true_model_passes_by_cause(kind):
    df = competing.lives(3000) if kind == "people" else competing.cells(width=1, people=2000)
    fit = fitted(bf.Lifetimes(df, **ROLES) if kind == "people" else bf.Counts(df, **CELLS))
    assert not texts(fit, bf.MisfitWarning) + texts(fit, bf.ModelWarning)

    rates = fit.check_rates(by="male")
    sums = rates.summary().groupby("cause")[["deaths", "expected"]].sum()
    counted = (
        df["cause"].value_counts() if kind == "people" else df.groupby("cause")["deaths"].sum()
    )
    assert sums["deaths"].tolist() == pytest.approx(counted[LABELS].tolist())
    assert sums["expected"].tolist() == pytest.approx(sums["deaths"].tolist(), rel=0.02)
    assert len(rates.plot().figure.axes) == 3

    check = fit.check_survival(60, by="male")
    table = check.summary().xs(85.0, level="age")
    assert table["observed"].groupby("male").sum().tolist() == pytest.approx([1, 1])
    error = (table["observed_upper"] - table["observed_lower"]) / 3.92
    assert ((table["observed"] - table["fitted"]).abs() < 3 * error).all()
    alive = table["observed"].xs("cancer", level="cause")
    assert (
        error.xs("cancer", level="cause")
        .between(0.5 * np.sqrt(alive * (1 - alive) / 2000), 0.03)
        .all()
    )
    assert len(check.plot().figure.axes) == 2
    plt.close("all")


def test_a_cause_that_does_not_fit_is_named_where_the_total_does():
    df = competing.lives(20_000, v=0)
    hump = df["exit"].between(70, 78) & (df["cause"] == "other") & (df.index % 3 > 0)
    fit = fitted(
        bf.Lifetimes(df.assign(cause=df["cause"].mask(hump, "cancer")), **ROLES), frailty=None
    )
    assert "does not fit by age: for the cause '" in texts(fit, bf.MisfitWarning)


def test_a_rare_cause_is_to_be_merged():
    df = competing.lives(600)
    df.loc[df["cause"].dropna().index[:3], "cause"] = "plague"
    warning = texts(fitted(bf.Lifetimes(df, **ROLES)), bf.ModelWarning)
    assert "too few deaths of 'plague' (3)" in warning
    assert "Merge it" in warning


def test_a_cause_of_one_band_is_named_before_the_fit():
    df = competing.cells()
    infants = df.query("age == 50 and cause == 'other'").assign(cause="early")
    with pytest.warns(bf.ModelWarning, match="All deaths of 'early' lie in the band from age 50"):
        bf.Model(bf.Counts(pd.concat([df, infants]), **CELLS), origin=ORIGIN)


def test_aalen_johansen_is_that_of_r(shared):
    line = line_of(shared, "aalen_johansen_flchain")
    with heard():
        data = bf.Lifetimes(line["file"], **ROLES)
    table = fitted(data, frailty=None).check_survival(65, by="male").summary()
    for due in line["derived"]:
        for age in (75, 90):
            found = table.loc[due["male"]].xs(float(age), level="age").drop("alive")
            assert dict(found["observed"]) == pytest.approx(
                due[f"cumulative_incidence_65_{age}"], abs=1e-6
            )
        share = found["observed"]
        stretch = np.log(np.log(found["observed_lower"]) / np.log(share)) / special.ndtri(0.975)
        errors = -stretch * share * np.log(share)
        assert dict(errors) == pytest.approx(due["cumulative_incidence_65_90_se"], rel=1e-3)


def test_models_with_and_without_causes_are_not_ranked():
    df = competing.lives(300)
    df["died"] = df["cause"].notna()
    together = fitted(bf.Lifetimes(df, entry="entry", exit="exit", event="died"))
    with pytest.raises(bf.DataError, match="one predicts the causes"):
        bf.compare({"apart": fitted(bf.Lifetimes(df, **ROLES)), "together": together})


def test_the_studies_of_one_hazard_refuse_causes():
    model = bf.Model(bf.Lifetimes(competing.lives(300), **ROLES), origin=ORIGIN)
    with pytest.raises(bf.DataError, match="this model has cause="):
        bf.stratify(model, "male")
