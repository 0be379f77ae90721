"""Data that are not what they are taken for. Each message's advice, once followed, is right."""

import resource
import signal

import numpy as np
import pandas as pd
import pytest
from heard import QUICK, cells, deaths, exact_cells, expectancy, followed, heard, people, stock

import bayesfrail as bf

AGE = np.arange(106)
RATES = pd.DataFrame({"age": AGE, "rate": np.exp(-10.2 + 0.095 * (AGE + 0.5))})


def codes(action):
    with pytest.warns(bf.FitWarning) as caught:
        action()
    return [warning.message.code for warning in caught]


@pytest.mark.parametrize("parts", [365.25, 52, 12])
def test_rates_of_a_shorter_time_are_named(parts):
    with pytest.warns(bf.DataWarning, match="per day by 365.25"):
        rates = bf.Rates(RATES.assign(rate=RATES["rate"] / parts / 1.5))
    fit = bf.Model(people(stock(500)), frailty=None).fit(**QUICK)
    assert "far below" in repr(fit.life_expectancy(65, close_with=rates, close_at=90, max_age=105))


def test_a_table_that_ends_early_is_named_wherever_it_is_used():
    young = bf.Rates(RATES.query("age < 80"))
    law = bf.Law(bf.Standard(young), level=0, slope=0)
    assert codes(lambda: law.life_expectancy(65)) == ["past_the_table"]
    law.life_expectancy(65, max_age=80)
    df = stock(1500, years=5, ages=(55, 74), a=np.exp(-9))
    fit = bf.Model(people(df), background=young, frailty=None).fit(**QUICK)
    assert "past_the_table" in codes(lambda: fit.relative_survival(76, 86))
    plain = bf.Model(people(df), frailty=None).fit(**QUICK)
    assert "end at age 80" in repr(plain.life_expectancy(65, close_with=young, close_at=75))
    ill = pd.DataFrame({"age": [55, 60], "prevalence": [0.1, 0.2]})
    assert "rest of life" in repr(plain.health_expectancy(55, prevalence=ill, max_age=78))


def test_a_nations_rates_per_month_are_named_in_all_its_years():
    df = bf.datasets.denmark()
    options = {"width": "width", "by": "sex", "year": "year"}
    monthly = df.assign(rate=df["deaths"] / df["exposure"] / 12)
    assert "unit_of_rates" in codes(lambda: bf.Rates(monthly, **options))


def test_a_table_ends_where_its_rates_do():
    with pytest.warns(bf.DataWarning, match="missing or 0"):
        rates = bf.Rates(RATES.assign(rate=RATES["rate"].mask(AGE >= 85)))
    fit = bf.Model(people(stock(500)), frailty=None).fit(**QUICK)
    assert "end at age 85" in repr(fit.life_expectancy(65, close_with=rates, close_at=80))


@pytest.mark.parametrize(
    ("lacking", "said"),
    [
        ("age >= 70", "'female' at age 65 holds for the rest"),
        ("70 <= age < 90", "65 holds until 90"),
    ],
)
def test_one_groups_prevalence_may_end_early_or_have_a_hole(lacking, said):
    fit = bf.Model(people(stock(500)), level="sex", frailty=None).fit(**QUICK)
    ill = pd.MultiIndex.from_product([["female", "male"], range(50, 100, 5)], names=["sex", "age"])
    ill = ill.to_frame(index=False).assign(prevalence=lambda df: df["age"] / 300)

    def printed(table):
        return repr(fit.health_expectancy(65, by="sex", prevalence=table, max_age=100))

    assert "holds" not in printed(ill)
    assert said in printed(ill.query(f"not (sex == 'female' and {lacking})"))


def test_codes_that_are_read_as_a_number_are_named():
    df = stock(1500, v=0)
    df["state"] = np.array(["36", "48", "53"])[df.index % 3]
    assert codes(bf.Model(people(df), level="state", frailty=None).mle) == ["digits_as_a_number"]
    assert len(bf.Model(people(df), level="C(state)", frailty=None).mle().summary()) == 4


def test_the_oldest_rates_may_be_missing_or_zero():
    sparse = RATES["rate"].mask(AGE == 103, 0).mask(AGE > 103)
    with pytest.warns(bf.DataWarning, match="3 rates"):
        rates = bf.Rates(RATES.assign(rate=sparse))
    assert rates.rates[0][-4:] == (RATES["rate"][102],) * 4
    with pytest.raises(bf.DataError, match=r"Fill the values in\.$"):
        bf.Rates(RATES.assign(rate=RATES["rate"].mask(AGE == 40)))


def test_a_fitted_law_is_closed_where_its_data_end():
    df = stock(4000, years=5, ages=(55, 65), v=0)
    law = bf.Model(people(df), frailty=None).mle().law()
    with pytest.warns(bf.ExtrapolationWarning, match="close_with="):
        law.life_expectancy(60)
    rates = bf.Rates(RATES)
    closed = law.life_expectancy(60, close_with=rates)
    assert closed == law.life_expectancy(60, close_with=rates, close_at=df["exit"].max())


@pytest.mark.parametrize("alive", [2, "vivant", "A"])
@pytest.mark.parametrize("last", [11, np.inf], ids=["one last day", "staggered"])
def test_a_label_for_survivors_is_told_by_the_abrupt_end(alive, last):
    rng = np.random.default_rng(1)
    life, end = rng.exponential(20, 2000), np.minimum(rng.uniform(4, 15, 2000), last)
    status = pd.Series(rng.choice([1, 3], 2000), dtype=object).mask(life > end, alive)
    df = pd.DataFrame({"years": np.minimum(life, end), "status": status, "died": life < end})
    with pytest.warns(bf.DataWarning, match=f"ends abruptly with {alive!r}"):
        bf.Lifetimes(df.drop(columns="died"), exit="years", cause="status")
    for data in (
        bf.Lifetimes(df.assign(status=status.replace(alive, None)), exit="years", cause="status"),
        bf.Lifetimes(df, exit="years", cause="status", event="status", event_label=[1, 3]),
        bf.Lifetimes(df, exit="years", cause="status", event="died"),
    ):
        survival = bf.observed(data, seed=1).survival(0, 10).draws
        assert abs(survival.mean() - np.exp(-0.5)) < 4 * survival.std()


def split_in_two(df):
    cut = df["entry"] + 0.5 * (df["exit"] - df["entry"])
    df = df.assign(person=df.index)
    return pd.concat([df.assign(exit=cut, died=False, ill=0), df.assign(entry=cut, ill=1)])


def test_spells_given_as_clusters_are_sent_to_id():
    df = stock(500)
    assert codes(lambda: people(split_in_two(df), cluster="person")) == ["spells_as_relatives"]
    linked, whole = (bf.Model(x).mle() for x in (people(split_in_two(df), id="person"), people(df)))
    assert linked.log_likelihood == pytest.approx(whole.log_likelihood)


def test_a_changing_covariate_under_frailty_names_the_unknown_history():
    df = stock(20_000, v=0.3, a=np.exp(-10))
    spells = split_in_two(df).assign(
        x=lambda df: np.random.default_rng(0).integers(2, size=len(df))
    )
    data = people(spells, id="person")
    assert codes(bf.Model(data, level="sex + x").mle) == ["history_before_entry"]
    assert bf.Model(data, level="sex").mle().warnings == ()


@pytest.mark.parametrize("source", ["frame", "csv", "parquet"])
def test_codes_with_leading_zeros_are_categories_from_every_source(source, tmp_path):
    df = stock(1500)
    df["region"] = [f"{k:02d}" for k in np.sort(np.random.default_rng(0).integers(8, 13, len(df)))]
    df.to_csv(tmp_path / "people.csv", index=False)
    (tmp_path / "folder").mkdir()
    for number, rows in df.groupby(df["region"] >= "10"):
        rows.to_parquet(tmp_path / f"folder/{number}.parquet")
    table = {"frame": df, "csv": bf.read(tmp_path / "people.csv"), "parquet": tmp_path / "folder"}
    names = bf.Model(people(table[source]), level="region", frailty=None).mle().estimates.index
    assert [x for x in names if "region" in x] == [f"level[region={k:02d}]" for k in range(9, 13)]


@pytest.mark.parametrize("parts", [52, 12])
def test_parts_of_a_year_are_not_taken_for_causes(parts):
    year = exact_cells(np.arange(50, 100, 5))
    year = pd.concat([year.assign(sex="f"), year.assign(sex="m", exposure=0.83 * year["exposure"])])
    df = year.merge(pd.DataFrame({"part": range(parts)}), how="cross")
    df["exposure"] /= parts
    df["deaths"] = np.random.default_rng(0).poisson(df["deaths"] / parts)
    assert cells(df, width="width").diagnostics == ()


def test_a_missing_exposure_in_one_causes_row_is_called_missing():
    table = exact_cells(np.arange(50, 100, 5))
    df = pd.concat([table.assign(cause=c) for c in ("heart", "other")], ignore_index=True)
    df.loc[3, "exposure"] = np.nan
    with pytest.raises(bf.DataError, match="missing for some causes"):
        cells(df, width="width", cause="cause")


def test_grouped_years_and_an_open_width_get_advice_that_works():
    df = pd.DataFrame({"age": [75, 80, 85], "deaths": [50, 80, 150], "exposure": 1000.0})
    with pytest.raises(bf.DataError, match="give 1960 with year_width=5"):
        cells(df.assign(year="1960-1964"), width=5, year="year")
    with pytest.raises(bf.DataError, match="width inf"):
        cells(df.assign(width=["5", "5", "+"]), width="width")
    mended = df.assign(year=1960, width=["5", "5", "inf"])
    assert cells(mended, width="width", year="year", year_width=5).width[-1] == np.inf


def test_death_records_in_whole_years_get_advice_that_works():
    rng = np.random.default_rng(0)
    born = rng.uniform(1900, 1920, 200_000)
    died = born + deaths(rng, len(born), v=0)
    df = pd.DataFrame({"born": np.floor(born), "died": np.floor(died)})[
        (died > 1988) & (died < 2006)
    ]
    window = {"birth": "born", "entry": 1988, "exit": "died", "deaths_until": 2006}
    with pytest.raises(bf.DataError, match=r"death_within=1, and add 0\.5 to the years of birth"):
        bf.Lifetimes(df, **window)
    records = bf.Lifetimes(df.assign(born=df["born"] + 0.5), death_within=1, **window)
    life = bf.Model(records, frailty=None, origin=65).mle().law().life_expectancy(70)
    assert life == pytest.approx(expectancy(70, v=0), abs=0.15)


def test_a_spline_of_many_zeros_is_sent_to_knots_and_read_among_the_rest():
    df = stock(3000)
    rng = np.random.default_rng(0)
    data = people(df.assign(x=np.where(rng.random(len(df)) < 0.7, 0, rng.uniform(1, 40, len(df)))))
    with pytest.raises(bf.DataError, match=r"bs\(x, knots=\[10, 20\]\)"):
        bf.Model(data, level="bs(x, df=5)")
    ratios = bf.Model(data, level="bs(x, knots=[10, 20])", frailty=None).mle().hazard_ratios()
    levels = ratios.index.get_level_values("level").astype(float)
    np.testing.assert_allclose(levels, [0, 10.75, 20.5, 30.25], atol=2)


def test_a_height_is_not_taken_for_a_year():
    df = stock(3000)
    df["height"] = np.random.default_rng(0).uniform(1550, 1950, len(df)).round()
    fit = bf.Model(people(df), level="height", frailty=None).fit(**QUICK)
    text = " ".join(repr(fit.life_expectancy(65, at={"height": 2150})).split())
    assert "beyond the data's values of height, which lie between 1550 and" in text
    assert "data's years" not in text


@pytest.mark.filterwarnings("ignore::bayesfrail.SamplingWarning")
def test_a_place_that_is_called_new_is_no_new_group():
    df = stock(1000).assign(state=lambda df: np.array(["NY", "NJ", "PA", "OH"])[df.index % 4])
    fit = bf.Model(people(df), level="(1 | state)", frailty=None).fit(**QUICK | {"draws": 100})
    for label in ("New York", "new jersey", "Papua New Guinea"):
        assert codes(lambda x=label: fit.hazard(70, at={"state": x})) == ["new_group"]
    for label in ("new", "new 2", "New state", "a new place"):
        assert "a new group" in repr(fit.hazard(70, at={"state": label})).replace("\n", " ")


@pytest.mark.parametrize("kind", ["csv", "tex", "html", "xlsx"])
def test_a_failed_export_leaves_the_old_file(kind, tmp_path):
    table = bf.observed(people(stock(500)), seed=1, draws=50).summary()
    path = tmp_path / f"table.{kind}"
    table.export(path)
    old = path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
    try:
        with pytest.raises((bf.DataError, OSError)):
            table.export(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == old
    assert list(tmp_path.iterdir()) == [path]


def test_sizes_are_refused_before_their_memory_is_taken():
    rng = np.random.default_rng(0)
    born = rng.uniform(1920, 1940, 2000)
    df = followed(deaths(rng, 2000), 2000 - born, 2010 - born, born=born)
    model = bf.Model(people(df, cohort="born"), level="period", frailty=None)
    with pytest.raises(bf.DataError, match="limit"):
        model.prior_predictive(draws=10**9)
    with heard(), pytest.raises(bf.DataError, match="calendar years"):
        model.fit(**QUICK | {"draws": 20}).plot_forecast(70, until=10**9)
