"""Causes, a Makeham term and a background together, against the likelihood written out."""

import numpy as np
import pandas as pd
import pytest
from heard import QUICK
from scipy import integrate, optimize

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
CAUSES = ["cancer", "other"]
BANDS = np.arange(50, 120, 10)
KNOWN = np.outer([0.3, 0.7], 0.004 * np.exp(0.05 * (BANDS - 50))) * [[1] * 7, np.linspace(1, 2, 7)]
LEVEL, SLOPE, MAKEHAM, V = (
    np.array([-6.0, -7.0]),
    np.array([0.09, 0.13]),
    np.array([0.01, 0.02]),
    0.3,
)


def table(by_cause):
    if not by_cause:
        return bf.Rates(pd.DataFrame({"age": BANDS, "rate": KNOWN.sum(axis=0)}), width=10)
    rows = {"Why": np.repeat(CAUSES, 7), "age": np.tile(BANDS, 2), "rate": KNOWN.ravel()}
    return bf.Rates(pd.DataFrame(rows), width=10, by="Why")


class Written:
    """Gompertz causes under one gamma frailty, plus constants and known rates, by cause."""

    def __init__(self, level, slope, v, makeham, known):
        self.a, self.b, self.c = (np.reshape(x, (-1, 1)) for x in (np.exp(level), slope, makeham))
        self.v, self.known = v, known

    def selection(self, age):
        return self.v * (self.a / self.b * np.expm1(self.b * (age - 50))).sum(axis=0)

    def rates(self, age):
        band = np.minimum((np.atleast_1d(age) - 50) // 10, 6).astype(int)
        return (
            self.a * np.exp(self.b * (age - 50)) / (1 + self.selection(age))
            + self.c
            + self.known[:, band]
        )

    def log_survival(self, age):
        years = np.clip(np.subtract.outer(age, BANDS), 0, [10] * 6 + [np.inf])
        constant = self.c.sum() * (age - 50) + years @ self.known.sum(axis=0)
        return -np.log1p(self.selection(age)) / self.v - constant

    def log_likelihood(self, df):
        entry, exit, dead = df["entry"].to_numpy(), df["exit"].to_numpy(), df["Why"].notna()
        cause = df["Why"][dead].map(CAUSES.index).to_numpy(int) * (len(self.a) > 1)
        rates = self.rates(exit[dead])[cause, np.arange(dead.sum())]
        return np.log(rates).sum() + (self.log_survival(exit) - self.log_survival(entry)).sum()

    def deaths(self, first, last):
        def density(age):
            return self.rates(age)[:, 0] * np.exp(self.log_survival(age) - self.log_survival(first))

        return integrate.quad_vec(density, first, last, points=BANDS, epsabs=1e-12)[0]


@pytest.fixture(scope="module")
def df():
    truth, rng, n = Written(LEVEL, SLOPE, V, MAKEHAM, KNOWN), np.random.default_rng(0), 6000
    ages, entry = np.linspace(50, 150, 10_001), rng.uniform(50, 80, n)
    cumulative = -truth.log_survival(ages)
    death = np.interp(
        np.interp(entry, ages, cumulative) + rng.exponential(size=n), cumulative, ages
    )
    rates = truth.rates(death)
    why = pd.Series(np.where(rng.random(n) < rates[0] / rates.sum(axis=0), *CAUSES))
    df = pd.DataFrame({"entry": entry, "exit": np.minimum(death, entry + 25)})
    return df.assign(Why=why.where(death < entry + 25), died=death < entry + 25)


def model_of(df, causes, makeham, background):
    outcome = {"cause": "Why"} if causes else {"event": "died"}
    rates = background and table(background == "by cause")
    people = bf.Lifetimes(df, entry="entry", exit="exit", **outcome)
    return bf.Model(people, origin=50, makeham=makeham, background=rates)


def written(found, causes, background):
    def each(name, term=None):
        labels = [[x for x in (cause, term) if x] for cause in (CAUSES if causes else [None])]
        return np.array([found.get(f"{name}[{', '.join(x)}]" if x else name, 0) for x in labels])

    known = KNOWN if background else 0 * KNOWN
    if background == "all causes":
        known = np.outer(each("background_share") if causes else 1, KNOWN.sum(axis=0))
    level, slope = each("level", "Intercept"), each("slope", "Intercept")
    return Written(level, slope, max(found["variance"], 1e-9), each("makeham"), known)


@pytest.mark.parametrize(
    ("causes", "makeham", "background"),
    [
        (True, True, None),
        (True, {"other": True}, None),
        (True, False, "by cause"),
        (True, False, "all causes"),
        (True, True, "by cause"),
        (False, True, "all causes"),
    ],
)
@pytest.mark.one_in(2)
def test_the_maximum_is_that_of_the_likelihood_written_out(df, causes, makeham, background):
    mle = model_of(df, causes, makeham, background).mle()
    found = mle.estimates.drop("log_variance[Intercept]")
    ours = written(found, causes, background)
    assert mle.log_likelihood == pytest.approx(ours.log_likelihood(df), abs=1e-4)

    def loss(steps):
        moved = found + steps * mle.standard_errors[found.index].clip(upper=1)
        moved[moved.index.str.startswith("makeham")] = moved.filter(like="makeham").clip(lower=0)
        if "background_share[other]" in moved:
            share = np.clip(moved["background_share[cancer]"], 0, 1)
            moved[["background_share[cancer]", "background_share[other]"]] = share, 1 - share
        return -written(moved, causes, background).log_likelihood(df)

    best = optimize.minimize(loss, np.zeros(len(found)), options={"maxiter": 3})
    assert -best.fun == pytest.approx(mle.log_likelihood, abs=1e-3)
    if causes:
        incidence = mle.law().cumulative_incidence(60, to=95)
        np.testing.assert_allclose(incidence, ours.deaths(60, 95), atol=1e-6)
    else:
        survival = np.exp(ours.log_survival(95.0) - ours.log_survival(60.0))
        assert mle.law().survival(60, 95) == pytest.approx(survival)


@pytest.mark.slow
@pytest.mark.parametrize("background", ["by cause", "all causes"])
def test_a_posterior_of_all_three_finds_the_true_incidence_and_is_saved(df, background, tmp_path):
    fit = model_of(df, True, True, background).fit(**QUICK, draws=200)
    incidence = fit.cumulative_incidence(60, to=95).draws
    truth = Written(LEVEL, SLOPE, V, MAKEHAM, KNOWN).deaths(60, 95)
    error = abs(incidence.mean(("chain", "draw")) - truth) / incidence.std(("chain", "draw"))
    assert error.max() < 3
    assert ("estimated share" in " ".join(repr(fit).split())) == (background == "all causes")
    fit.save(tmp_path / "fit.nc")
    again = bf.load(tmp_path / "fit.nc").cumulative_incidence(60, to=95).draws
    np.testing.assert_array_equal(again, incidence)


def test_rates_of_a_cause_that_the_data_lack_are_refused(df):
    renamed = df.assign(Why=df["Why"].replace("other", "rest"))
    with pytest.raises(bf.DataError, match=r"rates for the cause 'other'.*'cancer', 'rest'"):
        model_of(renamed, True, False, "by cause")
