"""Polars frames, Arrow tables and unusual types give what the plain pandas frame gives."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from injected import as_fit
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_series_equal

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
ROLES = {"entry": "entry", "exit": "exit", "event": "died"}
LAW = bf.Law(bf.Gompertz(), bf.Gamma(), level=-10.6, slope=0.1, variance=0.08)
LIBRARIES = pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda df: pl.from_pandas(df).lazy(),
        pa.Table.from_pandas,
        pa.RecordBatch.from_pandas,
        lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    ],
    ids=["polars", "lazy", "arrow", "batch", "backed"],
)


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(1)
    df = LAW.simulate(300, entry_range=(60, 80), follow_up=20, seed=1)
    df["school"] = np.resize(["mid", "low", "high"], len(df))
    df["income"] = rng.integers(1000, 9000, len(df)) / 100
    return df


def estimates(table, level="school + income", **options):
    data = bf.Lifetimes(table, **ROLES | options)
    return bf.Model(data, level=level, frailty=None, origin=50).mle().estimates


def drawn(data, level):
    model = bf.Model(data, level=level, origin=50)
    fit = as_fit(model, model.prior_predictive(seed=0, draws=4))
    fit.idata.attrs["terms"] = 1
    return fit


@pytest.fixture(scope="module")
def fit(df):
    return drawn(bf.Lifetimes(df, **ROLES), "school + income")


@LIBRARIES
def test_people_counts_and_rates(df, convert):
    assert_series_equal(estimates(convert(df)), estimates(df))
    cells = pd.DataFrame({"age": ["80-84", "85+"], "deaths": [6, 22], "exposure": [100, 90]})
    counts = bf.Counts(convert(cells), age="age", deaths="deaths", exposure="exposure")
    assert repr(counts) == "Counts: 2 cells, 28 deaths, 190 person-years, ages 80 to 85+"
    rates = cells.assign(rate=[0.06, 0.22])
    assert bf.Rates(convert(rates)) == bf.Rates(rates)


@LIBRARIES
def test_the_frames_of_a_question(df, fit, convert):
    people = df[["school", "income"]][:4]
    health = pd.DataFrame({"age": [60, 80], "prevalence": [0.2, 0.5]})
    standard = pd.DataFrame({"age": [60, 70], "weight": [2, 1], "width": 10})
    for frame, ask in [
        (people, lambda x: fit.survival(65, to=70, over=x).draws),
        (people, lambda x: fit.law(x, draw=0).hazard(70)),
        (health, lambda x: fit.health_expectancy(65, prevalence=x, max_age=85).draws),
        (standard, lambda x: fit.standardised_rate(x).draws),
    ]:
        assert_array_equal(ask(convert(frame)), ask(frame))


def test_an_enum_keeps_its_order_and_a_categorical_that_of_text(df):
    order = ["low", "mid", "high"]
    frame = pl.from_pandas(df)
    ordered = df.assign(school=pd.Categorical(df["school"], order))
    enum = frame.with_columns(pl.col("school").cast(pl.Enum(order)))
    for table in (enum, enum.to_arrow(), pa.Table.from_pandas(ordered)):
        assert list(estimates(table).index[1:3]) == ["level[school=mid]", "level[school=high]"]
    categorical = frame.with_columns(pl.col("school").cast(pl.Categorical))
    assert_series_equal(estimates(categorical), estimates(df))


def test_nulls_dates_and_long_identifiers_survive():
    frame = pl.DataFrame(
        {
            "born": ["1940-01-01"] * 4,
            "entry": ["2000-01-01"] * 4,
            "exit": ["2010-01-01", "2020-01-01", None, "2010-01-01"],
            "died": [True, False, None, True],
            "id": [2**60, 2**60 + 1, 3, None],
        }
    ).with_columns(pl.col("born", "entry", "exit").str.to_date())
    with pytest.raises(bf.DataError, match="'exit' is missing in 1 row"):
        bf.Lifetimes(frame, **ROLES, birth="born")
    people = bf.Lifetimes(frame, **ROLES, birth="born", id="id", missing="drop")
    assert_allclose(people.exit, [70, 80], atol=0.003)
    assert "2 people" in repr(people)
    assert people.dropped == 2


def test_a_lazy_query_that_fails_and_what_is_no_table(df):
    with pytest.raises(bf.DataError, match=r"LazyFrame cannot be read.*absent"):
        bf.Lifetimes(pl.from_pandas(df).lazy().select("absent"), **ROLES)
    with pytest.raises(bf.DataError, match="or an Arrow table, not Series"):
        bf.Lifetimes(pl.Series([1]), **ROLES)


def test_decimals_and_views_of_text_are_fitted_and_saved(df, tmp_path):
    money = pa.array([Decimal(f"{x:.2f}") for x in df["income"]], pa.decimal128(12, 2))
    views = pa.array(df["school"].tolist(), pa.string_view())
    odd = df.assign(
        income=pd.arrays.ArrowExtensionArray(money),
        school=pd.arrays.ArrowExtensionArray(views),
        entry=pd.arrays.SparseArray(df["entry"]),
    )
    assert_series_equal(estimates(odd), estimates(df), check_exact=True)
    fit = drawn(bf.Lifetimes(odd, **ROLES), "school + income")
    fit.save(tmp_path / "fit.nc", rows=True)
    assert_array_equal(bf.load(tmp_path / "fit.nc").hazard(70).draws, fit.hazard(70).draws)


@pytest.mark.parametrize(
    ("stored", "asked"),
    [
        ([Decimal("0.10"), Decimal("2.00")], [0.1, Decimal(2)]),
        (pd.IntervalIndex.from_breaks([0, 1, 2]), [pd.Interval(0, 1), "(1, 2]"]),
        (pd.Categorical(["01", "10"]), ["01", "10"]),
    ],
)
def test_a_label_works_in_every_call(df, stored, asked, tmp_path):
    labelled = df.assign(group=pd.Series(stored).iloc[df.index % 2].array)
    fit = drawn(bf.Lifetimes(labelled, **ROLES), "C(group)")
    fit.save(tmp_path / "fit.nc")
    expected = fit.hazard(70, by="group").draws.to_numpy()
    for either in (fit, bf.load(tmp_path / "fit.nc")):
        assert_allclose(either.hazard(70, at={"group": asked}).draws, expected)
        assert_allclose(either.hazard(70, at={"group": asked[1]}).draws, expected[..., 1])


def test_later_edits_do_not_reach_the_data(df):
    edited = df.copy()
    people = bf.Lifetimes(edited, **ROLES)
    edited.loc[:, "exit"] = 100.0
    edited.loc[:100, "school"] = "low"
    found = bf.Model(people, level="school + income", frailty=None, origin=50).mle()
    assert_series_equal(found.estimates, estimates(df))
    if int(pd.__version__.partition(".")[0]) >= 3:
        assert np.shares_memory(bf.Lifetimes(df, **ROLES).exit, df["exit"].to_numpy())


@pytest.mark.parametrize("dated", [False, True])
def test_spells_in_single_precision_meet(df, dated):
    lives = df.assign(id=df.index, born=1930.3 * dated)
    middle = (lives["entry"] + lives["exit"]) / 2
    spells = pd.concat([lives.assign(exit=middle, died=0), lives.assign(entry=middle)])
    spells["years"] = spells["exit"] - spells["entry"]
    spells["entry"] += spells["born"]
    spells = spells.astype({"entry": "f4", "years": "f4"}).astype({"entry": "f8", "years": "f8"})
    roles = {"exit": None, "follow_up": "years", "id": "id", "birth": "born" if dated else None}
    assert_allclose(estimates(spells, **roles), estimates(df), atol=1e-3)

    spells.iloc[0, spells.columns.get_loc("years")] += 1 / 365
    with pytest.raises(bf.DataError, match=r"starts before the previous spell .* in 1 row"):
        estimates(spells, **roles)
