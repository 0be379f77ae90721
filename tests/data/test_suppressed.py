"""Counts that are known only to lie in a range, against SciPy's distribution functions."""

import numpy as np
import pandas as pd
import pytest
from graphs import assert_kernel_equals_graph
from heard import QUICK, cells, heard
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayesfrail as bf
from bayesfrail.cli.messages import in_flags

AGES = np.arange(40, 100)


def areas(seed=0, count=12, noise=0.0, size=600):
    """Like areas, whose rate in a year of age is that at its middle."""
    df = pd.MultiIndex.from_product([range(count), AGES], names=["area", "age"])
    df = df.to_frame(index=False)
    df["exposure"] = size * np.exp(-np.exp(-10 + 0.09 * df["age"]) / 0.09)
    rng = np.random.default_rng(seed)
    mean = df["exposure"] * np.exp(-10 + 0.09 * (df["age"] + 0.5))
    mean *= rng.gamma(noise**-2, noise**2, len(df)) if noise else 1
    return df.assign(deaths=rng.poisson(mean).astype(float))


def withheld(df, least=0, most=9):
    return df.assign(deaths=df["deaths"].mask(df["deaths"].between(least, most)))


def by_cause(df):
    heart = np.random.default_rng(1).binomial(df["deaths"].astype(int), 0.7)
    return pd.concat(
        [df.assign(why="heart", deaths=heart), df.assign(why="other", deaths=df["deaths"] - heart)],
        ignore_index=True,
    )


def maximum(df, least, most, overdispersed=False):
    def loss(x):
        mean = df["exposure"] * np.exp(x[0] + x[1] * (df["age"] + 0.5 - 70) / 10)
        size = x[-1] ** -2
        law = stats.nbinom(size, size / (size + mean)) if overdispersed else stats.poisson(mean)
        in_range = np.log(law.cdf(most) - law.cdf(least - 1))
        return -np.where(df["deaths"].isna(), in_range, law.logpmf(df["deaths"])).sum()

    start = [-3.7, 0.9, 0.3][: 2 + overdispersed]
    return optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-9)


@pytest.mark.parametrize(
    ("least", "most", "noise"), [(0, 9, 0), (1, 4, 0), (1, 9, 0.3), (0, 15, 0)]
)
def test_the_maximum_is_that_of_the_ranges_probabilities(least, most, noise):
    df = withheld(areas(noise=noise), least, most)
    expected = maximum(df, least, most, bool(noise))
    data = cells(df, suppressed=(least, most))
    mle = bf.Model(data, frailty=None, origin=40, overdispersion=bool(noise)).mle()
    assert mle.log_likelihood == pytest.approx(-expected.fun, abs=1e-5)
    assert mle.summary().loc["slope[Intercept]"].iloc[0] == pytest.approx(expected.x[1] / 10, 1e-4)
    assert f"{df['deaths'].sum():,.0f} deaths, {df['deaths'].isna().sum()} suppressed" in repr(data)


def test_each_cause_has_the_range(tmp_path):
    df = withheld(by_cause(areas()), 0, 4)
    model = bf.Model(cells(df, cause="why", suppressed=(0, 4)), frailty=None, origin=40)
    apart = sum(maximum(rows, 0, 4).fun for _, rows in df.groupby("why"))
    assert model.mle().log_likelihood == pytest.approx(-apart, abs=1e-5)
    fit = model.fit(**QUICK)
    assert not fit.warnings
    fit.save(tmp_path / "fit.nc", rows=True)
    assert bf.load(tmp_path / "fit.nc").loo().elpd == pytest.approx(fit.loo().elpd)
    assert_kernel_equals_graph(model, with_gradient=False)


@pytest.fixture(scope="module")
def fit():
    df = withheld(areas()).assign(north=lambda df: df["area"] < 6)
    return bf.Model(cells(df, suppressed=(0, 9)), level="north", frailty=None, origin=40).fit(
        **QUICK
    )


def test_the_checks_fill_the_counts_in_from_the_fit(fit):
    table = fit.check_rates().summary()
    assert not fit.warnings
    assert table["p_value"].min() > 0.01 / len(table)
    for check in (table, fit.check_survival().summary()):
        assert "suppressed count is taken at its expectation" in " ".join(check.notes)
    assert_allclose(table["deaths"].iloc[:10], table["expected"].iloc[:10], rtol=0.01)


def test_cross_validation_and_replicates_see_the_ranges(fit):
    df = withheld(areas())
    assert fit.loo().elpd == pytest.approx(-maximum(df, 0, 9).fun, abs=5)
    tree = fit.to_arviz(seed=1, draws=100)
    drawn, seen = (
        tree[name]["counts"].values for name in ("posterior_predictive", "observed_data")
    )
    assert np.mean(drawn == 4.5) == pytest.approx(np.mean(seen == 4.5), abs=0.03)


def test_only_published_deaths_are_printed(fit):
    ratios = fit.hazard_ratios()
    assert ratios.summary()["deaths"].sum() == withheld(areas())["deaths"].sum()
    assert "leaves out the suppressed" in repr(ratios)


def test_a_wrong_law_is_still_found():
    df = areas(count=100)
    df["deaths"] = np.random.default_rng(0).poisson(df["deaths"] * np.where(df["age"] > 85, 0.6, 1))
    with heard() as found:
        bf.Model(cells(withheld(df), suppressed=(0, 9)), frailty=None, origin=40).mle()
    assert bf.MisfitWarning in found


def test_an_empty_count_far_above_the_range_is_named():
    df = withheld(areas(size=6000))
    df.loc[40, "deaths"] = np.nan
    with heard() as found:
        bf.Model(cells(df, suppressed=(0, 9)), frailty=None, origin=40).mle()
    assert "1 empty count cannot be 0 to 9" in found[bf.DataWarning]
    assert "The rows are 40." in found[bf.DataWarning]


def test_the_command_line_advises_its_own_flag():
    assert in_flags("as in suppressed=(0, 9): leaving") == "as in --suppressed 0,9: leaving"


def test_what_needs_every_count_refuses():
    data = cells(withheld(areas()), suppressed=(0, 9))
    with pytest.raises(bf.DataError, match="observed life table needs every count"):
        bf.observed(data)
    with pytest.raises(bf.DataError, match=r"suppressed=\(0, 9\)"):
        cells(withheld(areas()))


@pytest.mark.parametrize("given", [9, (9, 0), (0, 9.5), (-1, 9), (0, 500), "0,9", (0, np.inf)])
def test_the_range_is_checked(given):
    with pytest.raises(bf.DataError, match="suppressed= takes"):
        cells(withheld(areas()), suppressed=given)


def test_zeros_that_are_shown_are_not_suppressed():
    with pytest.warns(bf.DataWarning, match=r"suppressed=\(1, 9\)"):
        cells(withheld(areas(), least=1), suppressed=(0, 9))


def test_only_other_missing_values_are_dropped():
    df = withheld(areas())
    df.loc[30, "exposure"] = np.nan
    assert cells(df, suppressed=(0, 9), missing="drop").dropped == 1


@pytest.mark.parametrize("least", [0, 1])
def test_wonder_passes_its_range_on(tmp_path, least):
    df = withheld(areas(count=1), least)
    lines = ["Notes\tSingle-Year Ages\tSingle-Year Ages Code\tDeaths\tPopulation"]
    for age, deaths, people in df[["age", "deaths", "exposure"]].itertuples(index=False):
        count = "Suppressed" if np.isnan(deaths) else int(deaths)
        lines.append(f"\t{age} years\t{age}\t{count}\t{round(people) + 1}")
    (tmp_path / "export.txt").write_text("\n".join(lines))
    with pytest.warns(bf.DataWarning, match=rf"suppressed=\({least}, 9\)"):
        table = bf.read_wonder(tmp_path / "export.txt")
    assert cells(table.query("age < 95")).suppressed == (least, 9)
    with heard():
        assert cells(table, missing="drop").dropped == 0


@pytest.mark.slow
def test_intervals_cover_the_truth():
    rates = np.exp(-10 + 0.09 * np.arange(40.005, 100, 0.01))
    truth = 0.01 * np.exp(-0.01 * (np.cumsum(rates) - rates / 2)).sum()
    covered = 0
    for seed in range(300):
        model = bf.Model(cells(withheld(areas(seed)), suppressed=(0, 9)), frailty=None, origin=40)
        with heard():
            life = model.fit(seed=seed, progress=False).life_expectancy(40, max_age=100).summary()
        covered += life["lower"].item() < truth < life["upper"].item()
    print(f"Suppressed counts: {covered} of 300 intervals cover")
    assert 0.92 <= covered / 300 <= 0.98
