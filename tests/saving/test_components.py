"""Fits with causes, a background or the time since entry come back whole."""

import competing
import numpy as np
import pytest
from competing import CELLS, ORIGIN, ROLES
from heard import QUICK

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")


def of_people():
    df = competing.lives(500)
    df["cause"] = df["cause"].replace("other", "other/unknown")
    data = bf.Lifetimes(df.assign(area=df.index % 7), **ROLES)
    priors = {"central_slope[other/unknown]": bf.Prior("Normal", mu=0.1, sigma=0.01)}
    return bf.Model(data, level="male + (1 | area)", origin=ORIGIN, priors=priors)


def of_cells():
    df = competing.cells(people=500)
    df["cause"] = df["cause"].map({"cancer": 1, "heart": 2, "other": 3})
    return bf.Model(bf.Counts(df, **CELLS), level="male", origin=ORIGIN, overdispersion=True)


def of_patients():
    nation = bf.datasets.denmark()
    rates = bf.Rates(
        nation.assign(rate=nation["deaths"] / nation["exposure"]),
        width="width",
        by="sex",
        year="year",
    )
    df = bf.datasets.diabetes()[:1500]
    df = df.assign(decades=df["entry"] / 10, band=np.where(df["entry"] < 70, "young", "old"))
    data = bf.Lifetimes(df, entry="entry", exit="exit", event="died", cohort="birth")
    return bf.Model(
        data,
        level="decades + band",
        baseline=bf.Weibull(),
        frailty=None,
        background=rates,
        time="since_entry",
    )


@pytest.mark.parametrize(
    ("make", "rows"),
    [(of_people, False), (of_cells, True), (of_patients, False), (of_patients, True)],
)
@pytest.mark.one_in(3)
def test_it_comes_back(make, rows, tmp_path):
    fit = make().fit(**QUICK, draws=40)
    fit.save(tmp_path / "fit.nc", rows=rows)
    loaded = bf.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary())
    before, after = (x.years_lost(72, max_age=80) for x in (fit, loaded))
    assert list(after.summary().index) == list(before.summary().index)
    np.testing.assert_allclose(after.draws, before.draws, atol=1e-9 if rows else 5e-3)
    if rows:
        assert loaded.check_rates().summary().equals(fit.check_rates().summary())


def test_imputed_copies_with_other_causes_of_death_pool():
    df = competing.lives(500)
    fits = []
    for seed in range(3):
        swapped = df["cause"].notna() & (np.random.default_rng(seed).random(len(df)) < 0.1)
        copy = bf.Lifetimes(df.assign(cause=df["cause"].mask(swapped, "heart")), **ROLES)
        fits.append(
            bf.Model(copy, level="male", origin=ORIGIN).fit(**QUICK | {"seed": seed}, draws=100)
        )
    means = [x.years_lost(65, max_age=90).summary()["mean"] for x in (bf.pool(fits), *fits)]
    assert means[0].tolist() == pytest.approx(np.mean(means[1:], axis=0), rel=0.01)
