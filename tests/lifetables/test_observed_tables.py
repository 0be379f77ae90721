"""The life table with no law, against published tables, Chiang's errors and simulated truth."""

import pickle

import kinds
import life_tables as tables
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from heard import cells, exact_cells
from life_tables import counts, mean
from numpy.testing import assert_allclose

import bayesfrail as bf

MEN = tables.us_rates().query("sex == 'male'")


def sampled(births, seed=0, oldest=90):
    """Poisson deaths of a stationary population of men, with an open last group."""
    df = tables.grouped(tables.expected_cells(MEN, births), [], [*range(oldest + 1), np.inf])
    return df.assign(deaths=np.random.default_rng(seed).poisson(df["deaths"]))


def text(estimate):
    return " ".join(estimate.notes)


@pytest.mark.parametrize("year", [1933, 1960, 1990, 2022])
def test_it_is_the_hmds_published_table(shared, year):
    published = bf.read_hmd(shared / "files" / "hmd" / "USA.fltper_1x1.txt").query("year == @year")
    df = published.assign(exposure=1e4 * (published["Lx"] + 1)).eval("deaths = mx * exposure")
    table = bf.observed(counts(df), draws=50, seed=1).life_table(0)
    assert_allclose(mean(table.sel(column="ex"))[:106], published["ex"][:106], atol=0.02)

    abridged = tables.grouped(df, [], [*tables.STARTS, 95, 100, np.inf])
    ages = [0, 1, 30, 65, 85]
    found = mean(bf.observed(counts(abridged), draws=50, seed=1).life_expectancy(ages))
    assert_allclose(found, published["ex"].iloc[ages], atol=0.02)


@pytest.mark.parametrize(
    ("rate", "girls", "boys"),
    [(0.005, 0.1388, 0.1393), (0.05, 0.2407, 0.1913), (0.1, 0.3141, 0.2992)],
)
def test_infants_die_as_early_as_andreev_and_kingkade_found(rate, girls, boys):
    df = sampled(1e6)
    df.loc[0, "deaths"] = round(rate * df.loc[0, "exposure"])
    table = bf.observed(counts(df), draws=20, seed=1).life_table([0, 1])
    assert mean(table.sel(column="ax", age=0)) == pytest.approx((girls + boys) / 2, rel=0.03)


@pytest.mark.parametrize("edges", [[*range(91), np.inf], [*tables.STARTS, np.inf]])
@pytest.mark.parametrize("age", [0, 65])
def test_its_errors_are_chiangs(edges, age):
    df = tables.grouped(sampled(1000), [], edges)
    row = bf.observed(counts(df), draws=4000, seed=1).life_expectancy(age).summary().iloc[0]
    expected, error = tables.chiang(df, age)
    assert row["sd"] == pytest.approx(error, rel=0.05)
    assert row["mean"] == pytest.approx(expected, abs=0.1)


def test_a_life_table_has_the_observed_rates_in_wide_bands_too():
    df = tables.grouped(sampled(1e8), [], [0, 5, *range(15, 95, 10), np.inf])
    table = bf.observed(counts(df), draws=20, seed=1).life_table(df["age"].to_numpy())
    assert_allclose(mean(table.sel(column="mx")), df["deaths"] / df["exposure"], rtol=2e-3)
    truth = tables.chiang(sampled(1e8))[0]
    assert mean(table.sel(column="ex", age=0)) == pytest.approx(truth, abs=0.1)


def test_ages_without_deaths_add_none_and_are_named():
    df = sampled(100)
    result = bf.observed(counts(df), seed=1).life_expectancy(0)
    expected, error = tables.chiang(df)
    assert mean(result) == pytest.approx(expected, abs=error / 5)
    assert f"Nobody died in {(df['deaths'] == 0).sum()} bands" in text(result)


def test_an_open_group_without_deaths_joins_its_neighbours():
    df = pd.DataFrame({"age": [70, 80, 90], "width": [10, 10, np.inf], "deaths": [30, 40, 0]})
    table = bf.observed(counts(df.assign(exposure=[900, 380, 20])), seed=1)
    assert_allclose(table.summary()["rate"], [1 / 30, 0.1, 0.1])
    assert mean(table.life_expectancy(80)) == pytest.approx(10, rel=0.03)
    assert "From age 80 one rate" in text(table.life_expectancy(70))


def test_a_band_without_exposure_takes_the_next_rate_and_says_so():
    df = sampled(1000).query("age >= 60")
    df.loc[df["age"] == 70, ["deaths", "exposure"]] = 0
    hazard = bf.observed(counts(df), seed=1).hazard([70, 71])
    assert_allclose(*hazard.draws.values.T)
    assert "Nobody was at risk in 1 band, first at age 70" in text(hazard)


def test_data_that_end_early_warn_unless_the_rest_is_dealt_with():
    table = bf.observed(counts(sampled(1000).query("40 <= age < 75")), seed=1)
    with pytest.warns(bf.FitWarning, match="end at age 75, which 6.% of those aged 40 reach"):
        assert "too few die" in text(table.life_expectancy(40))
    assert "overstates" not in text(table.life_expectancy(40, max_age=75))
    closed = table.life_expectancy(40, close_with=bf.Rates(MEN)).summary().iloc[0]
    assert abs(closed["mean"] - tables.chiang(sampled(1e8), 40)[0]) < 4 * closed["sd"]


def test_people_give_the_kaplan_meier_curve():
    df = bf.datasets.nhefs()
    table = bf.observed(kinds.lifetimes(df.drop(columns="id")), by="sex", seed=1)
    for sex, rows in df.query("exit > 50").groupby("sex"):
        curve = sm.SurvfuncRight(rows["exit"], rows["died"], entry=rows["entry"].clip(lower=50))
        step = np.searchsorted(curve.surv_times, 80) - 1
        row = table.survival(50, 80, at={"sex": sex}).summary().iloc[0]
        assert row["mean"] == pytest.approx(curve.surv_prob[step], abs=0.005)
        assert row["sd"] == pytest.approx(curve.surv_prob_se[step], rel=0.1)
    assert (
        table.summary().groupby("sex")["deaths"].sum().tolist()
        == df.groupby("sex")["died"].sum().tolist()
    )


@pytest.mark.parametrize(
    "kind", ["stock", "spells", "intervals", "copies", "survey", "cells-grouped"]
)
def test_each_kind_of_data_recovers_the_truth(kind):
    case = kinds.case(kind, frailty="none", n=20_000, **{"level[x]": 0})
    table = bf.observed(case.model()._routes.design.data, by="male", seed=1)
    law = bf.Law(bf.Gompertz(), origin=50, level=[-5, -4.5], slope=0.11)
    found = table.life_expectancy(60, by="male", max_age=85).summary()
    assert (abs(found["mean"] - law.life_expectancy(60, max_age=85)) < 4 * found["sd"]).all()
    assert (found["sd"] < 0.25).all()


def test_people_from_birth_get_finer_bands_in_infancy():
    rng = np.random.default_rng(0)
    exit = np.where(
        rng.random(20_000) < 0.2, rng.exponential(0.05, 20_000), rng.uniform(1, 90, 20_000)
    )
    people = bf.Lifetimes(pd.DataFrame({"exit": exit, "died": 1}), exit="exit", event="died")
    table = bf.observed(people, seed=1)
    assert mean(table.life_expectancy(0, max_age=90)) == pytest.approx(exit.mean(), abs=0.05)
    assert mean(table.survival(0, 0.08)) == pytest.approx(np.mean(exit > 0.08), abs=0.002)


def test_partitions_give_what_the_frame_gives(tmp_path):
    df = kinds.case("stock", n=3000).df
    for part in range(3):
        df[part::3].to_parquet(tmp_path / f"{part}.parquet")
    streamed = bf.Lifetimes(tmp_path, entry="entry", exit="exit", event="died")
    first, second = (
        bf.observed(data, by="male", seed=1) for data in (streamed, kinds.lifetimes(df))
    )
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    assert_allclose(*(mean(table.survival(60, 80)) for table in (first, second)), rtol=1e-3)


def clustered(seed, units=40):
    rng = np.random.default_rng(seed)
    psu = np.arange(units).repeat(60)
    law = bf.Law(bf.Gompertz(), origin=60, level=rng.normal(-4, 0.6, units)[psu], slope=0.1)
    df = law.simulate(max_age=85, seed=rng)
    return df.assign(psu=psu, stratum=psu % 4, w=rng.uniform(0.5, 2, len(df)))


def test_a_surveys_error_is_that_between_its_units():
    df = clustered(0)
    survey = kinds.lifetimes(df, survey_weights="w", strata="stratum", psu="psu")
    row = bf.observed(survey, seed=1).life_expectancy(60, max_age=85).summary().iloc[0]
    # Nobody is censored early, so this is a weighted mean, whose linearised error is known.
    average = np.average(df["exit"] - 60, weights=df["w"])
    totals = (df["w"] * (df["exit"] - 60 - average)).groupby([df["stratum"], df["psu"]]).sum()
    error = np.sqrt(10 * totals.groupby("stratum").var().sum()) / df["w"].sum()
    assert row["mean"] == pytest.approx(average, abs=error / 4)
    assert row["sd"] == pytest.approx(error, rel=0.1)
    assert error > 2 * df["exit"].sem()


def test_copies_of_clusters_count_as_so_many():
    df = clustered(1).assign(w=4)
    errors = [
        bf.observed(kinds.lifetimes(df, cluster="psu", **weights), seed=1)
        .survival(60, 80)
        .draws.std()
        for weights in ({}, {"weights": "w"})
    ]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)


@pytest.fixture(scope="module")
def table():
    cells = [
        sampled(births, seed).assign(sex=sex, area=area)
        for seed, (sex, area, births) in enumerate(
            [("f", 1, 3000), ("f", 2, 1000), ("m", 1, 1000), ("m", 2, 1000)]
        )
    ]
    df = tables.grouped(pd.concat(cells), ["sex", "area"], [*tables.STARTS, np.inf])
    df["deaths"] *= np.where(df["sex"] == "m", 1.5, 1)
    return bf.observed(counts(df), by=["sex", "area"], draws=100, seed=1)


def test_groups_are_covariates_as_in_a_fit(table):
    each = table.life_expectancy(0, by=["sex", "area"]).draws
    assert_allclose(table.life_expectancy(0, at={"sex": "m", "area": 2}).draws, each[..., 1, 1])
    assert_allclose(
        table.life_expectancy(0, by="sex").draws, (2 * each[..., 0] + each[..., 1]) / 3, rtol=1e-6
    )
    within = table.life_expectancy(0, at={"sex": "m"}, over="within").draws
    assert_allclose(within, each[..., 1, :].mean("area"), rtol=1e-6)
    assert table.summary().index.names == ["sex", "area", "age"]
    assert "no law" in " ".join(repr(table.hazard(60)).split())


def test_it_has_a_fits_comparisons(table):
    sexes = ("sex", "f", "m")
    gap = table.gap(*sexes, age=30).draws
    assert_allclose(table.gap_by_age(*sexes, age=30).draws.sum("band"), gap, atol=1e-4)
    assert_allclose(table.gap_by_mechanism(*sexes, age=30).draws.sum("mechanism"), gap, atol=1e-4)
    assert mean(table.outliving(*sexes, age=30)) == pytest.approx(0.6, abs=0.02)
    ratio = table.hazard_ratio(*sexes, age=82).draws
    assert abs(ratio.mean() - 1 / 1.5) < 4 * ratio.std() < 0.25
    assert abs(mean(table.predict_gap(*sexes, age=30, size=5000, seed=1)) - gap.mean()) < 0.2
    assert "rises in steps" in text(table.modal_age(30))
    again = pickle.loads(pickle.dumps(table))
    assert (again.life_expectancy(65) - table.life_expectancy(65)).draws.std() == 0


def test_it_compares_with_a_fit():
    people = kinds.lifetimes(bf.datasets.nhefs().drop(columns="id"))
    fit = bf.Model(people, frailty=None).fit(seed=1, progress=False)
    gap = fit.gap(bf.observed(people, seed=1), age=50, max_age=85)
    assert abs(mean(gap)) < 0.5
    assert "treated as independent" in text(gap)


def test_few_deaths_and_left_out_ages_are_reported():
    with pytest.warns(bf.FitWarning, match="fewer than 20 deaths"):
        bf.observed(counts(sampled(10)))
    table = bf.observed(counts(sampled(1000)), ages=[60, 70, 80, np.inf])
    assert "lie outside the ages given" in text(table.life_expectancy(60))


def test_what_was_not_observed_is_refused(table):
    with pytest.raises(bf.DataError, match="Nobody in the data has sex:area 'm:3'"):
        table.hazard(60, at={"sex": "m", "area": 3})
    with pytest.raises(bf.DataError, match="no frailty"):
        table.frailty_mean(60)
    late = pd.concat([sampled(1000).assign(g="a"), sampled(1000)[50:].assign(g="b")])
    with pytest.raises(bf.DataError, match=r"at age 20 for g 'b'.*Start at age 50"):
        bf.observed(counts(late), by="g").life_expectancy(20, by="g")
    with pytest.raises(bf.DataError, match="at age 0 for g 'b'"):
        bf.observed(counts(late), by="g").life_expectancy(60, mix_age=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bf.observed(sampled(100)), "takes bf.Lifetimes or bf.Counts"),
        (lambda: bf.observed(counts(sampled(100)), by="sex"), "no column 'sex'"),
        (lambda: bf.observed(counts(sampled(100)), ages=[0, 50.5, 90]), "inside a cell"),
        (lambda: bf.observed(counts(sampled(100)), draws=10**7), "Lower draws="),
        (lambda: bf.observed(kinds.lifetimes(kinds.case("records").df)), "only those who died"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(bf.DataError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("source", ["counts", "survey"])
def test_its_intervals_cover(source):
    def interval(seed):
        if source == "counts":
            return bf.observed(counts(sampled(260, seed)), draws=500, seed=seed).life_expectancy(0)
        survey = kinds.lifetimes(clustered(seed), survey_weights="w", strata="stratum", psu="psu")
        return bf.observed(survey, draws=500, seed=seed).life_expectancy(60, max_age=85)

    truth = tables.chiang(sampled(1e9))[0]
    if source == "survey":
        z, weights = np.polynomial.hermite_e.hermegauss(20)
        law = bf.Law(bf.Gompertz(), origin=60, level=-4 + 0.6 * z, slope=0.1)
        truth = np.average(law.life_expectancy(60, max_age=85), weights=weights)
    rows = pd.concat(interval(seed).summary() for seed in range(400))
    covered = np.mean((rows["lower"] < truth) & (truth < rows["upper"]))
    print(f"\n{source}: covers {covered:.3f}")
    assert 0.92 <= covered <= 0.98


US_2000 = pd.Series(  # Klein and Schoenborn (2001), by ten years of age
    [13818, 55317, 145565, 138646, 135573, 162613, 134834, 87247, 66037, 44842, 15508],
    [0, 1, 5, 15, 25, 35, 45, 55, 65, 75, 85],
)


@pytest.mark.parametrize("starts", [np.arange(101), US_2000.index], ids=["single", "ten years"])
def test_the_standardised_rate_is_the_direct_methods(starts):
    tables = [
        exact_cells(np.array(starts), size=size, growth=0.02, a=a).assign(area=area)
        for area, size, a in zip(
            "abcdefghijkl", np.linspace(5e8, 2e8, 12), np.linspace(2e-5, 4e-5, 12), strict=True
        )
    ]
    df = pd.concat(tables)
    table = bf.observed(cells(df, width="width"), by="area", seed=1, draws=200)
    standard = pd.DataFrame({"age": US_2000.index, "weight": US_2000.to_numpy()})

    def direct(rows):
        sums = rows.groupby(np.searchsorted(US_2000.index, rows["age"], "right")).sum()
        return 1e5 * np.average(sums["deaths"] / sums["exposure"], weights=US_2000)

    given = standard if len(starts) > 20 else "us2000"  # whose 19 bands must be merged
    for by, official in (("area", list(map(direct, tables))), (None, direct(df))):
        rate = table.standardised_rate(given, by=by).summary()
        assert (abs(rate["mean"] - official) < 4 * rate["sd"] / np.sqrt(200)).all()
    assert ("wider than the standard's" in repr(table.standardised_rate(given))) == (
        len(starts) < 20
    )


def test_bands_follow_a_hazard_that_falls_fast_after_entry():
    life = 0.8 * np.random.default_rng(1).weibull(0.5, 20_000)
    df = pd.DataFrame({"years": np.minimum(life, 5), "died": life < 5})
    times = [1 / 52, 1 / 12, 0.25, 1]
    table = bf.observed(bf.Lifetimes(df, exit="years", event="died"), seed=1)
    survival = table.survival(0, times).summary()
    shares = [(life > time).mean() for time in times]
    assert ((survival["lower"] < shares) & (shares < survival["upper"])).all()
