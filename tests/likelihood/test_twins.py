"""Pairs with correlated gamma frailties, and each cluster's or person's own frailty."""

import json
import warnings

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from simulated import TWIN_CORRELATIONS, TWIN_VARIANCES, twins

import bayesfrail as bf

AGES = {"entry": "entry", "exit": "exit", "event": "died"}
QUICK = {"seed": 1, "progress": False}


def model(df, id=None, **options):
    formulas = {"level": "male", "variance": "male", "correlation": "zygosity"}
    people = bf.Lifetimes(df, **AGES, cluster="pair", id=id)
    return bf.Model(people, origin=50, **formulas | options)


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
def test_the_australian_twins_match_the_reference(shared):
    folder = shared / "reference/frailty"
    lines = json.loads((folder / "values.json").read_text())["twins_women.csv"]
    df = pd.read_csv(folder / "twins_women.csv")
    people = bf.Lifetimes(df, exit="exit", event="event", cluster="pair")
    maxima = {
        name: bf.Model(people, baseline=bf.Piecewise(lines["cuts"]), correlation=formula).mle()
        for name, formula in (("shared", None), ("correlated", "zygosity"))
    }
    for name, mle in maxima.items():
        assert mle.log_likelihood == pytest.approx(lines[name]["log_likelihood"], abs=1e-4)
    line, estimates = lines["correlated"], maxima["correlated"].estimates
    logits = np.cumsum(estimates.filter(like="logit_correlation"))
    assert_allclose(stats.logistic.cdf(logits), [line["rho_DZ"], line["rho_MZ"]], atol=1e-4)
    assert estimates["variance"] == pytest.approx(line["v"], abs=1e-3)
    errors = maxima["correlated"].standard_errors
    assert errors["variance"] == pytest.approx(line["se_v_rhoMZ_rhoDZ"][0], rel=1e-2)
    row = bf.compare(maxima).loc["correlated"]
    assert row["p_value"] == pytest.approx(stats.chi2.sf(row["statistic"], [1, 2]).mean())


def by_differentiation(df, estimates):
    """Return the log-likelihood from Yashin and Iachine's survival function, by mpmath."""
    e = estimates.to_dict()

    def of_pair(rows):
        male, count = rows["male"].to_numpy(), len(rows)
        v = np.exp(e["log_variance[Intercept]"] + e["log_variance[male]"] * male)
        a, b = np.exp(e["level[Intercept]"] + e["level[male]"] * male), e["slope[Intercept]"]
        logit = e["logit_correlation[Intercept]"]
        logit += e["logit_correlation[zygosity=MZ]"] * (rows["zygosity"].iloc[0] == "MZ")
        rho = stats.logistic.cdf(logit)

        def survival(*ages):
            H = [a[i] / b * mp.expm1(b * (ages[i] - 50)) for i in range(count)]
            own = [(1 + v[i] * H[i]) ** (-1 / v[i]) for i in range(count)]
            constant = mp.exp(-e.get("makeham", 0) * (sum(ages) - 50 * count))
            if count == 1:
                return constant * own[0]
            ratio = np.sqrt(v[0] / v[1])
            joint = (own[0] ** -v[0] + own[1] ** -v[1] - 1) ** (-rho / np.sqrt(v.prod()))
            return constant * own[0] ** (1 - rho * ratio) * own[1] ** (1 - rho / ratio) * joint

        density = mp.diff(survival, tuple(rows["exit"]), tuple(map(int, rows["died"])))
        return float(mp.log(abs(density) / survival(*map(mp.mpf, rows["entry"]))))

    return sum(of_pair(rows) for _, rows in df.groupby("pair"))


@pytest.mark.parametrize("makeham", [0, 0.01])
def test_the_likelihood_is_the_derivative_of_the_joint_survival(makeham):
    df = twins(1500, makeham=makeham).sample(frac=0.9, random_state=1)
    df["entry"] -= (df["entry"] - 50) * 0.2 * (df.index % 2)  # at different ages
    mle = model(df, makeham=bool(makeham)).mle()
    assert mle.log_likelihood == pytest.approx(by_differentiation(df, mle.estimates), abs=1e-6)


@pytest.fixture(scope="module")
def df():
    return twins(4000)


@pytest.fixture(scope="module")
def fit(df):
    return model(df).fit(**QUICK, draws=400)


def test_a_fit_finds_the_truth_and_survives_saving(fit, tmp_path):
    fit.save(tmp_path / "twins.nc", rows=True)
    loaded = bf.load(tmp_path / "twins.nc")
    for name, by, truth in (
        ("correlation", "zygosity", [0.35, 0.7]),
        ("variance", "male", TWIN_VARIANCES),
    ):
        summary = loaded.parameters(at={by: ["DZ", "MZ"] if by != "male" else [0, 1]})
        summary = summary.sel(parameter=name).summary()
        assert np.abs((summary["mean"] - truth) / summary["sd"]).max() < 3
    assert_allclose(*(x.frailties(draws=5, seed=1).draws for x in (fit, loaded)))


@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")
def test_expected_deaths_allow_for_the_partners_survival_to_entry(df):
    mle = model(df, level="1", variance="1", correlation="1").mle()
    level, b, v, rho = mle.estimates[
        ["level[Intercept]", "slope[Intercept]", "variance", "correlation"]
    ]
    entry, exit = (np.exp(level) * np.expm1(b * (df[x] - 50)) / b for x in ("entry", "exit"))

    def log_survival(H):  # both enter at one age
        return -(rho * np.log1p(v * (H + entry)) + (1 - rho) * np.log1p(v * H)) / v

    assert_allclose(mle.residuals()["cox_snell"], log_survival(entry) - log_survival(exit), 1e-6)


def test_replicated_pairs_are_as_alike_as_the_real_ones(fit):
    idata = fit.to_arviz(log_likelihood=False, draws=25, seed=1)
    entry = idata["constant_data"]["lives_entry"].values

    def likeness(ages):
        return np.corrcoef((ages - entry).reshape(-1, 2).T)[0, 1]

    replicates = idata["posterior_predictive"]["lives"].values.reshape(100, -1)
    expected = list(map(likeness, replicates))
    observed = likeness(idata["observed_data"]["lives"].values)
    assert abs(observed - np.mean(expected)) < 3 * np.std(expected)


def test_spells_have_the_likelihood_of_whole_lives(df):
    df = df.query("pair < 1500").assign(id=lambda x: np.arange(len(x)))
    middle = (df["entry"] + df["exit"]) / 2
    spells = pd.concat([df.assign(entry=middle), df.assign(exit=middle, died=False)])
    whole, split = model(df), model(spells, id="id")
    assert split.mle().log_likelihood == pytest.approx(whole.mle().log_likelihood, abs=1e-6)


def test_people_of_no_known_family_stand_alone(df):
    alone = df.index % 7 == 0
    labelled = df.assign(pair=np.where(alone, -1 - df.index, df["pair"]))
    unknown = df.assign(pair=df["pair"].mask(alone), zygosity=df["zygosity"].mask(alone))
    expected, found = model(labelled).mle(), model(unknown).mle()
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
    assert f"{alone.sum():,} of them people of no known cluster" in repr(found)


def test_a_correlation_that_the_variances_do_not_allow_is_warned_of(df):
    priors = {
        "log_variance[male]": bf.Prior("Normal", mu=2, sigma=0.01),
        "central_correlation": bf.Prior("Beta", alpha=900, beta=100),
    }
    with pytest.warns(bf.FitWarning) as caught:
        model(df.query("pair < 300"), correlation="1", priors=priors).fit(**QUICK, draws=200)
    assert any("correlation is overstated" in str(x.message) for x in caught)


def test_the_test_for_frailty_has_a_shared_one_as_its_alternative(df):
    shared = model(df, correlation=None, variance="1").frailty_test()
    assert model(df).frailty_test().statistic == pytest.approx(shared.statistic)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"pair": lambda x: x["pair"] // 2}, {}, "more than two people"),
        ({"pair": lambda x: x.index}, {}, "No two people"),
        ({}, {"frailty": bf.LogNormal()}, "two gamma frailties"),
        ({}, {"frailty": None, "variance": "1"}, "two gamma frailties"),
        ({}, {"correlation": "male"}, "The correlation, 'male', differs"),
        ({}, {"correlation": None}, "The variance, 'male', differs"),
        ({"zygosity": lambda x: x["zygosity"].mask(x.index == 0)}, {}, "'zygosity' is missing"),
    ],
)
def test_what_is_no_pair_is_refused(df, change, options, message):
    with pytest.raises(bf.DataError, match=message):
        model(df.assign(**change), **options)


def test_a_correlation_needs_clusters(df):
    with pytest.raises(bf.DataError, match='cluster="pair"'):
        bf.Model(bf.Lifetimes(df, **AGES), correlation="1")


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    held = []
    for seed in range(200):
        with warnings.catch_warnings(action="ignore", category=bf.FitWarning):
            fit = model(twins(1500, seed)).fit(seed=seed, chains=2, draws=400, progress=False)
        at = {"zygosity": ["DZ", "MZ"], "male": [0, 1]}
        table = fit.parameters(at=at).summary().sort_index()
        truths = {
            ("DZ", 0, "correlation"): TWIN_CORRELATIONS["DZ"],
            ("MZ", 0, "correlation"): TWIN_CORRELATIONS["MZ"],
            ("MZ", 0, "variance"): TWIN_VARIANCES[0],
            ("MZ", 1, "variance"): TWIN_VARIANCES[1],
            ("MZ", 0, "slope"): 0.13,
        }
        held.append(
            {k: table.loc[k, "lower"] < x < table.loc[k, "upper"] for k, x in truths.items()}
        )
    shares = pd.DataFrame(held).mean()
    print(shares)
    assert shares.between(0.92, 0.98).all()


# Each one's own frailty


def test_the_twins_own_frailties_are_calibrated(df, fit):
    draws = fit.frailties(draws=100, seed=1).draws
    assert list(draws["person"]) == list(df.index)
    ranks = (draws < df["z"].to_numpy()).mean(["chain", "draw"])
    assert np.mean(abs(ranks - 0.5) < 0.475) == pytest.approx(0.95, abs=0.015)
    # Those of a pair are drawn together.
    first, second = np.split(draws.values.reshape(400, -1), 2, axis=1)
    assert np.mean(first * second) == pytest.approx(
        np.prod(np.split(df["z"].values, 2), 0).mean(), 0.1
    )


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize(
    ("frailty", "density", "options", "data"),
    [
        (bf.Gamma(), lambda v: stats.gamma(1 / v, scale=v), {}, {"cluster": "pair"}),
        (bf.Gamma(), lambda v: stats.gamma(1 / v, scale=v), {}, {"death_within": 10}),
        (bf.InverseGaussian(), lambda v: stats.invgauss(v, scale=1 / v), {"makeham": True}, {}),
    ],
)
def test_a_frailtys_moments_are_those_of_quadrature(df, frailty, density, options, data):
    df = df.query("pair < 200").sort_values("pair").reset_index()
    people = bf.Lifetimes(df, **AGES, **data)
    fit = bf.Model(people, frailty=frailty, origin=50, **options).fit(**QUICK)
    fit.idata = fit.idata.isel(draw=[0] * 1000, chain=[0] * 4)
    p = {name: values[0, 0].item() for name, values in fit.idata["posterior"].items()}
    c, a, b = p.get("makeham", 0), np.exp(p["level"]), p["slope"]

    def likelihood(z, row):
        def alive(age):
            return np.exp(-z * a * np.expm1(b * (age - 50)) / b)

        if row.died and "death_within" in data:
            return alive(row.exit) - alive(row.exit + 10)
        return alive(row.exit) * (c + z * a * np.exp(b * (row.exit - 50))) ** row.died

    found = fit.frailties(seed=1).summary()
    z = np.geomspace(1e-9, 60, 4001)
    for label, rows in list(df.groupby(data.get("cluster", df.index)))[:8]:
        f = density(p["variance"]).pdf(z)
        f = f * np.prod([likelihood(z, row) for row in rows.itertuples()], axis=0)
        total, mean, square = (integrate.simpson(f * z**k, x=z) for k in range(3))
        expected = mean / total, np.sqrt(square / total - (mean / total) ** 2)
        assert_allclose(found.loc[label, ["mean", "sd"]].astype(float), expected, rtol=0.08)


def test_frailties_need_people_and_a_frailty(df):
    fit = bf.Model(bf.Lifetimes(df[:500], **AGES), frailty=None, origin=50).fit(**QUICK)
    with pytest.raises(bf.DataError, match="no frailty"):
        fit.frailties()
