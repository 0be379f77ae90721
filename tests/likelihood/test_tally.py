"""Observed and expected deaths, against pandas, closed forms and the textbook's survey variance."""

import competing
import numpy as np
import pandas as pd
import pytest
from competing import LABELS, ORIGIN, ROLES
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail.api.mle import mle_result_of
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.observations import SamplingUnits
from bayesfrail.likelihood.tally import RowGroups, design_variance, tally

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
EDGES = np.array([50, 65, 80, 101.0])


def tallied(df, **options):
    model = bf.Model(
        bf.Lifetimes(df, **ROLES, **options), level="male", origin=ORIGIN, frailty=None
    )
    mle = model.mle()
    found = mle_result_of(mle)
    observations = observations_of(found.design)
    groups = [RowGroups(2, df["male"].to_numpy())]
    episodes = observations.episodes(EDGES)
    return mle, tally(observations, episodes, 3, groups, found.coefficients, by_transition=True)[0]


def test_each_cause_has_its_deaths_and_the_integral_of_its_hazard():
    df = competing.lives(1500)
    mle, sums = tallied(df)
    band = pd.cut(df["exit"], EDGES)
    deaths = df.groupby([pd.Categorical(df["cause"], LABELS), "male", band], observed=False).size()
    assert_allclose(sums.deaths[1:].ravel(), deaths)
    for male, rows in df.groupby("male"):
        truth = competing.truth_of(mle, male)
        for j in range(3):
            first, last = (rows[x].clip(*EDGES[j : j + 2]).to_numpy() for x in ("entry", "exit"))
            assert sums.exposure[0, male, j] == pytest.approx(np.sum(last - first))
            expected = (truth.loads(last[:, None]) - truth.loads(first[:, None])).sum(axis=0)
            assert_allclose(sums.expected[:, male, j], [expected.sum(), *expected], rtol=1e-3)
    assert_allclose(sums.dispersion, 1)


def test_twins_who_die_together_double_the_variance():
    df = competing.lives(3000, v=0).rename_axis("pair").reset_index()
    _, sums = tallied(pd.concat([df, df], ignore_index=True), cluster="pair")
    assert sums.dispersion[0].mean() == pytest.approx(2, rel=0.1)


def test_the_design_variance_is_that_between_units_within_strata():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"unit": rng.integers(12, size=200), "cell": rng.integers(3, size=200)})
    df["residual"] = rng.normal(size=200) + df["unit"] // 4
    stratum, copies = np.arange(12) // 4, np.arange(12) % 3 + 1
    units = SamplingUnits(df["unit"].to_numpy(), stratum, copies)
    weighted = (df["residual"] * copies[df["unit"]]).to_numpy()
    found = design_variance(units, np.arange(200), weighted, df["cell"].to_numpy(), 3)
    totals = df.pivot_table("residual", "unit", "cell", "sum", fill_value=0)
    by_stratum = totals.loc[totals.index.repeat(copies)].groupby(stratum.repeat(copies))
    assert_allclose(found, by_stratum.var().mul(by_stratum.size(), axis=0).sum())
