"""A fit against its own deaths. Run the slow tests with `-rP` for the figures in the manual."""

import re
import warnings

import kinds
import life_tables as tables
import numpy as np
import pandas as pd
import pytest
from heard import QUICK, A, cells, deaths, followed, heard, people, stock, texts

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")


def us_men(first=0, births=2e6):
    us = bf.datasets.us_life_table().query("sex == 'male' and age < 100")
    alive = births * (1 - us["qx"]).cumprod().shift(fill_value=1)
    return us.assign(exposure=alive * (1 - us["qx"] / 2), deaths=alive * us["qx"])[us.age >= first]


def size_in(text):
    age, years, side = re.search(r"at ([\d.]+) is about ([\d.]+) years (\w+)", text).groups()
    return float(age), float(years) * (1 if side == "higher" else -1)


def us_people(n):
    """Lives drawn from the US men's table, which no Gompertz law follows."""
    rng = np.random.default_rng(0)
    table = us_men()
    death = rng.choice(table["age"], n, p=table["deaths"] / table["deaths"].sum()) + rng.random(n)
    entry = rng.uniform(30, 85, n)
    return followed(death, entry, np.minimum(entry + 20, 95))


@pytest.mark.parametrize("first", [0, 30, 50])
@pytest.mark.parametrize("overdispersion", [False, True])
def test_a_nations_misfit_has_the_size_that_its_table_gives(first, overdispersion):
    df = us_men(first)
    result = bf.Model(cells(df), frailty=None, overdispersion=overdispersion).mle()
    text = texts(result, bf.MisfitWarning)
    age, years = size_in(text)
    plain = df.query("age >= @age")["exposure"].sum() / df.query("age >= @age")["deaths"].sum()
    last = df.iloc[-1]
    plain *= 1 / (1 + (last.exposure - last.deaths / 2) / df.query("age >= @age")["deaths"].sum())
    assert years == pytest.approx(result.law().life_expectancy(age, max_age=100) - plain, rel=0.2)
    assert 'shape="1" and use fit()' in text


def test_the_cure_cures():
    data = cells(us_men(30))
    assert 'Pass shape="1"' in texts(bf.Model(data).fit(**QUICK), bf.MisfitWarning)
    assert not texts(bf.Model(data, shape="1").fit(**QUICK), bf.MisfitWarning)


def test_misfit_beyond_chance_that_moves_nothing_is_let_pass():
    law = bf.Law(bf.Gompertz(), level=-10.6, slope=0.1)
    df = law.life_table(50).iloc[:45].reset_index()
    df = df.assign(
        exposure=1e5 * df["Lx"], deaths=1e5 * df["dx"] * (1 + 0.002 * np.sin(df["age"] / 2))
    )
    fit = bf.Model(cells(df), frailty=None).fit(**QUICK)
    assert fit.check_rates().summary()["p_value"].min() < 1e-6
    assert fit.warnings == ()


def test_a_group_that_ages_differently_is_named():
    rng = np.random.default_rng(0)
    g = rng.integers(3, size=60_000)
    b = np.where(g == 2, 0.08, 0.107)
    entry = rng.uniform(55, 85, len(g))
    death = deaths(rng, len(g), a=A * np.exp(80 * (0.107 - b)), b=b, v=0)
    data = people(followed(death, entry, entry + 15, group=np.array(list("abc"))[g]))
    text = texts(bf.Model(data, level="group", frailty=None).mle(), bf.MisfitWarning)
    assert "for group 'c'" in text
    assert 'shape="group"' in text
    assert bf.Model(data, level="group", slope="group", frailty=None).mle().warnings == ()


def test_a_missing_interaction_and_a_bent_number_are_named():
    rng = np.random.default_rng(0)
    u, w, k = rng.integers(0, [[2], [2], [5]], (3, 60_000))
    entry = rng.uniform(55, 85, len(u))
    for effect, cure in (
        (0.4 * u * w, "u + w + k + u * w"),
        (0.3 * (k == 2), "u + w + k + (1 | k)"),
    ):
        death = deaths(rng, len(u), a=A * np.exp(effect), v=0)
        data = people(followed(death, entry, entry + 15, u=u, w=w, k=k))
        text = texts(bf.Model(data, level="u + w + k", frailty=None).mle(), bf.MisfitWarning)
        assert "does not fit by group" in text
        assert f'level="{cure}"' in text


@pytest.mark.parametrize("overdispersion", [False, True])
def test_shocks_to_single_years_are_noticed(overdispersion):
    rng = np.random.default_rng(1)
    age, year = (grid.ravel() for grid in np.meshgrid(np.arange(60, 95), np.arange(2000, 2020)))
    exposure = 1e5 * np.exp(-np.exp((age - 85) / 9))
    smooth = exposure * np.exp(-4.7 + 0.1 * (age - 59.5) - 0.02 * (year - 2009.5))
    for shock in (0, 0.08):
        df = pd.DataFrame({"age": age, "year": year, "exposure": exposure})
        df["deaths"] = rng.poisson(smooth * np.exp(shock * (year == 2015)))
        options = {"frailty": None, "origin": 60, "overdispersion": overdispersion}
        result = bf.Model(cells(df, year="year"), level="period", **options).mle()
        text = texts(result, bf.MisfitWarning)
        assert ("by year: in 2015" in text and "walk(period)" in text) == bool(shock)


def test_a_trend_that_people_lived_through_is_noticed():
    rng = np.random.default_rng(0)
    born = rng.uniform(1905, 1935, 40_000)
    death = deaths(rng, len(born), a=A * np.exp(-0.03 * (born - 1920)), b=0.107 - 0.02, v=0)
    data = people(followed(death, 1990 - born, 2010 - born, born=born), cohort="born")
    assert 'level="period"' in texts(bf.Model(data, frailty=None).mle(), bf.MisfitWarning)
    assert bf.Model(data, level="period", frailty=None).mle().warnings == ()


def test_partitions_are_checked_like_a_frame(tmp_path):
    df = us_people(200_000)
    df.to_parquet(tmp_path / "people.parquet")
    sizes = [
        size_in(texts(bf.Model(people(source), frailty=None).mle(), bf.MisfitWarning))
        for source in (df, tmp_path / "people.parquet")
    ]
    assert sizes[0] == pytest.approx(sizes[1], abs=0.05)


@pytest.mark.parametrize(
    "kind", [k for k in kinds.KINDS if k != "copies"]
)  # which are not true copies
@pytest.mark.one_in(3)
def test_no_kind_of_data_from_the_model_is_said_to_misfit(kind):
    assert not texts(kinds.case(kind, n=6000).model().mle(), bf.MisfitWarning)


def test_deaths_known_to_wide_intervals_are_placed_by_the_model():
    df = stock(300_000, years=20, v=0)
    start = np.where(df["died"], df["entry"] + (df["exit"] - df["entry"]) // 10 * 10, df["exit"])
    data = people(df.assign(exit=start), death_within=10)
    assert bf.Model(data, level="sex", frailty=None).mle().warnings == ()


def test_warnings_are_kept_saved_and_silenced_by_kind(tmp_path):
    model = bf.Model(cells(us_men(30)))
    with heard() as found:
        fit = model.fit(**QUICK)
    assert set(found) == {bf.MisfitWarning}
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", bf.MisfitWarning)
        assert str(model.fit(**QUICK).warnings[0]) == str(fit.warnings[0])
    fit.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert [(type(w), str(w)) for w in loaded.warnings] == [
        (bf.MisfitWarning, str(fit.warnings[0]))
    ]
    assert str(fit.warnings[0]) in loaded.summary().notes
    assert "MisfitWarning" in " ".join(loaded.life_expectancy(65, max_age=90).notes)


@pytest.mark.slow
def test_no_nations_table_is_missed_by_a_tenth_of_a_year_in_silence(shared):
    for country in tables.COUNTRIES:
        for year in (1960, 2010):
            df = tables.nation(shared, country).query(f"year == {year} and 65 <= age < 100")
            result = bf.Model(tables.counts(df), level="sex", slope="sex", origin=65).mle()
            errors = [
                result.law({"sex": sex}).life_expectancy(age, max_age=100)
                - tables.chiang(rows, age)[0]
                for sex, rows in df.groupby("sex")
                for age in (65, 80)
            ]
            assert np.abs(errors).max() < 0.1 or texts(result, bf.MisfitWarning)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "replicates"),
    [(500, 400), (5_000, 400), (100_000, 200), (1_000_000, 50), (4_000_000, 10)],
)
def test_where_the_law_is_true_few_fits_warn(n, replicates):
    warned = []
    for seed in range(replicates):
        df = stock(n, seed)
        df["region"] = np.random.default_rng(seed).choice(list("abcde"), len(df))
        fit = bf.Model(people(df), level="sex + region").fit(seed=seed, progress=False)
        warned += [type(w).__name__ for w in fit.warnings[:1]]
    print(f"\n{n:,} people: {len(warned)} of {replicates} fits warn, {warned}")
    assert len(warned) <= 0.02 * replicates


def test_a_misfit_is_sized_at_an_age_that_the_model_covers():
    df = us_people(60_000).query("entry >= 38")
    young = df["entry"] < 42
    df = df.assign(died=df["died"] | (young & (np.arange(len(df)) % 3 == 0)))
    df = df.assign(exit=df["exit"].where(~young, np.minimum(df["exit"], df["entry"] + 2)))
    text = texts(bf.Model(people(df), frailty=None, origin=38).mle(), bf.MisfitWarning)
    assert size_in(text)[0] == 38


def remedied(text):
    """Return the arguments that a warning of misfit says to pass."""
    return dict(re.findall(r'(\w+)="([^"]+)"', text.partition("Pass ")[2]))


def surface(log_rate, ages=(60, 95), years=(2000, 2020), exposure=1e5):
    """Simulate a table by sex, age and year, whose log rate has more than a Gompertz line."""
    index = [[0, 1], range(*ages), range(*years)]
    df = pd.MultiIndex.from_product(index, names=["male", "age", "year"]).to_frame(index=False)
    df["exposure"] = exposure * np.exp(-np.exp((df["age"] - 85) / 9)) * (1 - 0.1 * df["male"])
    mean = df["exposure"] * np.exp(-10.7 + 0.1 * (df["age"] + 0.5) + log_rate(df))
    return df.assign(deaths=np.random.default_rng(0).poisson(mean))


@pytest.mark.filterwarnings("ignore::bayesfrail.SamplingWarning")
def test_one_warning_names_the_whole_cure():
    def log_rate(df):
        bend = 0.15 * df["male"] * np.cos((df["age"] - 60) / 6)
        tilt = 0.0008 * (df["age"] - 78) * (df["year"] - 2010)
        return 0.4 * df["male"] + bend + tilt + 0.06 * (df["year"] == 2015)

    data = cells(surface(log_rate), year="year")
    options = {"level": "male", "frailty": None, "origin": 60}
    with pytest.warns(bf.MisfitWarning) as caught:
        bf.Model(data, **options).fit(**QUICK)
    (text,) = (str(w.message) for w in caught if w.category is not bf.SamplingWarning)
    cure = remedied(text)
    assert cure == {"shape": "male + walk(period)", "level": "male + walk(period)"}
    cured = bf.Model(data, **options | cure).fit(**QUICK | {"draws": 200})
    assert not texts(cured, bf.MisfitWarning)


def test_a_pace_that_differs_by_age_is_found_though_both_margins_fit():
    def pace(age):
        return 0.004 + 0.022 * np.exp(-(((age - 70) / 12) ** 2))

    df = surface(lambda df: -pace(df["age"]) * (df["year"] - 2009.5), ages=(40, 95)).query(
        "male == 0"
    )
    result = bf.Model(cells(df, year="year"), level="period", frailty=None, origin=40).mle()
    assert "by age and year" in texts(result, bf.MisfitWarning)


def test_a_misfit_is_sized_at_an_age_that_people_ask_about():
    table = us_men(30)
    result = bf.Model(cells(table), frailty=None).mle()
    age, size, direction = re.search(
        r"expectancy at (\d+) is about ([\d.]+) years (\w+)", texts(result, bf.MisfitWarning)
    ).groups()
    assert age in ("30", "65", "80")
    rates = (table["deaths"] / table["exposure"])[table["age"] >= int(age)].to_numpy()
    observed = (-np.diff(np.exp(-np.cumsum(np.r_[0, rates]))) / rates).sum()
    error = result.law().life_expectancy(int(age), max_age=table["age"].max() + 1) - observed
    assert float(size) * (1 if direction == "higher" else -1) == pytest.approx(error, rel=0.2)


def test_death_records_misfit_in_the_true_direction():
    quantiles = (np.arange(20_000) + 0.5) / 20_000
    age = 95 + np.log1p(-0.1 * np.log(quantiles) / 0.3) / 0.1
    records = bf.Lifetimes(pd.DataFrame({"exit": age}), entry=95, exit="exit", deaths_until=125)
    result = bf.Model(records, baseline=bf.Piecewise([]), frailty=None, origin=95).mle()
    at, size = re.search(
        r"expectancy at ([\d.]+) is about ([\d.]+) years higher", texts(result, bf.MisfitWarning)
    ).groups()
    error = result.law().life_expectancy(float(at)) - np.mean(age[age > float(at)] - float(at))
    assert float(size) == pytest.approx(error, rel=0.3)
