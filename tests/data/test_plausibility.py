"""Rounded ages, impossible dates, and cells that are not what they are said to be."""

from itertools import pairwise

import life_tables as tables
import numpy as np
import pandas as pd
import pytest
from heard import A, cells, deaths, exact_cells, expectancy, followed, heard, people, stock
from scipy import integrate

import bayesfrail as bf


def e65(data, **options):
    return bf.Model(data, **options).mle().law().life_expectancy(65)


def floored(df):
    return df.assign(entry=np.floor(df["entry"]), exit=np.floor(df["exit"]))


def register(years, n=300_000):
    rng = np.random.default_rng(1)
    entry = rng.uniform(60, 100, n)
    years = rng.uniform(0, 10, n) if years == "any" else years
    return followed(deaths(rng, n), entry, entry + years)


@pytest.mark.parametrize("years", [1, 2, 2.5, 5, 20, "any"])
def test_completed_years_give_what_the_exact_ages_give(years):
    df = register(years)
    assert e65(people(floored(df), completed_years=True)) == pytest.approx(
        e65(people(df)), abs=0.04
    )


def test_completed_years_in_the_other_kinds_of_data(tmp_path):
    df = register(10, 150_000)
    right = e65(people(df))
    timed = df.assign(time=df["exit"] - df["entry"], entry=np.floor(df["entry"]))
    floored(df).to_parquet(tmp_path / "people.parquet")
    whole = {"completed_years": True}
    for data in (
        bf.Lifetimes(timed, entry="entry", follow_up="time", event="died", **whole),
        people(df.assign(exit=np.floor(df["exit"])), **whole),
        people(floored(df).assign(id=df.index), id="id", **whole),
        people(tmp_path / "people.parquet", **whole),
    ):
        assert e65(data) == pytest.approx(right, abs=0.03)
    pairs = people(floored(df).assign(family=df.index // 2), cluster="family", **whole)
    with heard():  # of the misfit without frailty, which spares the pairs' selection
        assert e65(pairs, frailty=None) == pytest.approx(e65(people(df), frailty=None), abs=0.03)


@pytest.mark.parametrize("last", [np.inf, 95])
@pytest.mark.one_in(2)
def test_whole_lives_by_age_at_last_birthday(last):
    death = deaths(np.random.default_rng(1), 100_000)
    df = followed(death, 0, last)
    data = bf.Lifetimes(floored(df), exit="exit", event="died", completed_years=True)
    assert e65(data) == pytest.approx(e65(bf.Lifetimes(df, exit="exit", event="died")), abs=0.01)
    assert e65(data) == pytest.approx(expectancy(65), abs=0.1)
    assert e65(people(floored(df), completed_years=True)) == pytest.approx(e65(data), abs=1e-3)


def test_completed_years_survive_saving(tmp_path):
    data = people(floored(stock(600)), completed_years=True)
    fit = bf.Model(data, frailty=None).fit(seed=1, progress=False)
    fit.save(tmp_path / "fit.nc", rows=True)
    assert bf.load(tmp_path / "fit.nc").loo().elpd == fit.loo().elpd


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"death_within": 1}, "leave out death_within="),
        ({"unit": "months"}, "for ages in years"),
        ({}, "follow_up="),
    ],
)
def test_completed_years_refuse_what_they_cannot_mean(options, words):
    with pytest.raises(bf.DataError, match=words):
        people(stock(100), completed_years=True, **options)


def test_ages_that_look_rounded_earn_a_warning(tmp_path):
    df = stock(3000)
    whole = floored(df).query("exit > entry")
    whole.to_parquet(tmp_path / "people.parquet")
    for source, options in (
        (whole, {}),
        (tmp_path / "people.parquet", {}),
        (floored(df), {"death_within": 1}),
        (df.assign(entry=np.floor(df["entry"])), {}),
    ):
        with pytest.warns(bf.DataWarning, match="completed_years=True"):
            people(source, **options)
    with pytest.raises(bf.DataError, match="completed_years=True"):
        people(floored(df))
    timed = df.assign(years=np.ceil(df["exit"] - df["entry"]))
    with pytest.warns(bf.DataWarning, match="follow-up was rounded down"):
        bf.Lifetimes(timed, entry="entry", follow_up="years", event="died")


def test_where_rounding_is_small_beside_the_interval_a_note_says_so():
    result = bf.Model(people(bf.datasets.nhefs()), frailty=None).mle()
    assert "whole number of years" in " ".join(result.summary().notes)


def test_dates_and_ages_that_cannot_be():
    df = stock(500).assign(born=2025.5, code=lambda d: d["exit"].mask(d.index == 0, 130))
    young = stock(500, ages=(40, 70), years=6).eval("months = 12 * (exit - entry)")
    records = df[df["died"]]
    table = exact_cells(np.arange(50.0, 96)).iloc[:-1]
    for make, words in (
        (lambda: people(df, cohort="born"), "has not come yet"),
        (
            lambda: people(
                df.eval("entry = entry + born").eval("exit = exit + born"), birth="born"
            ),
            "not come",
        ),
        (lambda: cells(table.assign(year=2220), year="year"), "has not come yet"),
        (lambda: people(df.assign(exit=df["code"])), "longest life on record"),
        (
            lambda: bf.Lifetimes(young, entry="entry", follow_up="months", event="died"),
            "follow_up_unit=",
        ),
        (lambda: people(records, deaths_until=2005), "like a calendar year"),
        (lambda: cells(table.eval("exposure = exposure / 1000")), "not in thousands"),
    ):
        with pytest.warns(bf.DataWarning, match=words):
            make()


@pytest.mark.parametrize(
    "edges",
    [range(50, 86), range(50, 90, 5), range(45, 85, 10), range(30, 66), range(50, 96)],
    ids=str,
)
@pytest.mark.parametrize("growth", [0, 0.02])
def test_an_open_group_under_a_closed_width_is_noticed(edges, growth):
    df = exact_cells(np.array(edges, float), growth=growth)
    for width in (edges.step, "closed"):
        with pytest.warns(bf.DataWarning, match="seems to be an open group"):
            cells(df.assign(closed=edges.step), width=width)
    with heard() as found:
        cells(df, width="width")
        cells(df.iloc[:-1], width=edges.step)
    assert not found


def test_widths_that_disagree_with_the_ages():
    df = exact_cells(np.arange(50.0, 95, 5)).iloc[:-1]
    for wrong in (1, 4, 10):
        with pytest.warns(bf.DataWarning, match="overlap or leave gaps"):
            cells(df.assign(width=wrong), width="width")
    mixed = exact_cells(np.r_[50.0:80, 80, 85, 90]).iloc[:-1]
    with pytest.warns(bf.DataWarning, match="age 80 .* seems to be 5 years wide"):
        cells(mixed)


@pytest.mark.slow
def test_real_tables_are_told_apart_by_their_last_group(shared):
    wrong = []
    for country in tables.COUNTRIES:
        for _, df in tables.nation(shared, country).query("year % 5 == 0").groupby("year"):
            for step, top in ((1, 85), (1, 90), (5, 80), (5, 85)):
                for is_open in (False, True):
                    kept = df if is_open else df[df["age"] < top + step]
                    band = np.minimum(kept["age"] // step * step, top)
                    sums = kept.groupby(band)[["deaths", "exposure"]].sum().reset_index()
                    with heard() as found:
                        cells(sums, width=step)
                    wrong.append((step, is_open, bool(found) != is_open))
    rates = pd.DataFrame(wrong, columns=["step", "open", "wrong"]).groupby(["step", "open"]).mean()
    print(rates)
    assert rates.xs(False, level="open")["wrong"].max() < 0.02
    assert rates.loc[(1, True), "wrong"] < 0.05
    assert rates.loc[(5, True), "wrong"] < 0.35  # the oldest five years once held nearly everyone


@pytest.mark.parametrize("edges", [[45, 55, 65, 75, 85], [*range(45, 86, 5)]], ids=len)
@pytest.mark.parametrize("growth", [-0.03, 0.04])
def test_wide_cells_of_a_growing_population(edges, growth):
    df = exact_cells(np.array(edges, float), size=2e7, growth=growth)
    with heard() as found:
        biased = e65(cells(df, width="width"))
    assert abs(biased - expectancy(65)) > 0.05
    assert float(found[bf.DataWarning].split("growth=")[1].split()[0]) == pytest.approx(
        growth, abs=0.004
    )
    assert e65(cells(df, width="width", growth=growth)) == pytest.approx(expectancy(65), abs=0.002)


def test_growth_on_the_quick_path():
    df = exact_cells(np.arange(45.0, 90, 5), growth=0.03)
    model = bf.Model(cells(pd.concat([df] * 10), width="width", growth=0.03))
    fit = model.fit(seed=1, progress=False)
    assert fit.idata.attrs["path"] == "compressed"
    assert tables.mean(fit.life_expectancy(65)) == pytest.approx(expectancy(65), abs=0.005)


def from_survival(S, edges):
    years = [integrate.quad(S, *ends, points=[62.5])[0] for ends in pairwise(edges)]
    return pd.DataFrame({"age": edges[:-1], "deaths": -np.diff(S(edges)), "exposure": years})


def demoivre(x):
    return np.exp(-0.004 * 60 / (0.09 * 60 - 1) * ((1 - (x - 50) / 60) ** (1 - 0.09 * 60) - 1))


@pytest.mark.parametrize(
    ("baseline", "S", "edges", "within"),
    [
        (bf.Weibull(), lambda t: np.exp(-0.4 * t**0.5), np.arange(11.0), 1e-4),
        (bf.Weibull(), lambda t: np.exp(-0.02 * t**2), np.arange(11.0), 1e-4),
        (bf.Gompertz(), lambda t: np.exp(-0.002 * np.expm1(2.5 * t)), np.arange(0, 3.6, 0.5), 1e-4),
        (
            bf.Piecewise([62.5]),
            lambda x: np.exp(-0.02 * (x - 60) - 0.1 * np.maximum(x - 62.5, 0)),
            np.arange(60.0, 70),
            1e-4,
        ),
        (
            bf.Gompertz(),
            lambda x: np.exp(-A / 0.107 * np.expm1(0.107 * x)),
            np.arange(50.0, 106),
            1e-3,
        ),
        (bf.DeMoivre(110), demoivre, np.arange(50.0, 96), 2e-3),
    ],
    ids=["falling", "rising", "mice", "cut", "people", "omega"],
)
def test_narrow_cells_give_back_the_survival_that_made_them(baseline, S, edges, within):
    df = from_survival(S, edges).eval("deaths = 1e6 * deaths").eval("exposure = 1e6 * exposure")
    data = cells(df, width=edges[1] - edges[0])
    law = bf.Model(data, baseline=baseline, frailty=None, origin=edges[0]).mle().law()
    assert law.survival(edges[0], edges) == pytest.approx(S(edges) / S(edges[0]), abs=within)
