"""Parquet, Stata, SPSS and SAS files, and the real files in ordinary formats."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal
from pyarrow import parquet

import bayesfrail as bf

WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


def write(folder, suffix, table, **options):
    path = folder / f"people.{suffix}"
    WRITERS.get(suffix, pd.DataFrame.to_parquet)(pd.DataFrame(table), path, **options)
    return path


@pytest.mark.parametrize("suffix", [*WRITERS, "parquet"])
def test_every_format_gives_the_same_table(tmp_path, suffix):
    born = [datetime.date(1950, 3, 4), None, datetime.date(1899, 12, 31)]
    table = {
        "died": [0.0, 1.0, 0.0],
        "age": [0.0, 61.25, np.nan],
        "sex": ["male", "Male ", "male"],
        "region": ["01", "02", ""],
        "born": born,
    }
    expected = table | {
        "died": [0, 1, 0],
        "sex": ["male"] * 3,
        "region": ["01", "02", np.nan],
        "born": pd.Series(born, dtype="datetime64[us]"),
    }
    path = write(tmp_path, suffix, table)
    assert_frame_equal(bf.read(path), pd.DataFrame(expected), check_exact=True)
    assert list(bf.read(path, columns=["SEX", "died"])) == ["sex", "died"]
    assert list(bf.read(path, text=["sex", "died"]).loc[1, ["sex", "died"]]) == ["Male", "1"]
    assert bf.read(path, missing=61.25)["age"].isna().sum() == 2

    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(bf.DataError, match="cut short"):
        bf.read(path)


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(tmp_path, suffix):
    table = {"school": [3, 1, 7, 2], "age": [60, 61, 99, 62], "income": [1, 2, 3, 4]}
    labels = {
        "school": {1: "primary", 2: "high", 3: "college", 4: "doctorate"},
        "age": {99: "Refused"},
        "income": {99: "Refused"},
    }
    path = write(tmp_path, suffix, table, variable_value_labels=labels)
    people = bf.read(path)
    assert list(people["school"]) == ["college", "primary", "7", "high"]
    assert list(people["school"].cat.categories) == ["primary", "high", "college", "doctorate", "7"]
    assert list(people["age"]) == ["60", "61", "Refused", "62"]
    assert list(people["income"]) == [1, 2, 3, 4]
    with pytest.raises(bf.DataError, match="99 in row 3 is labelled 'Refused'"):
        bf.read(path, columns="age")
    np.testing.assert_equal(bf.read(path, missing="refused")["age"].values, [60, 61, np.nan, 62])
    assert list(bf.read(path, columns="age", codes="age")["age"]) == table["age"]


def test_spss_missing_codes_are_missing(tmp_path):
    path = write(tmp_path, "sav", {"age": [60, 99]}, missing_ranges={"age": [99]})
    np.testing.assert_equal(bf.read(path)["age"].values, [60, np.nan])


def test_parquet_keeps_order_index_and_exact_numbers(tmp_path):
    school = pd.Categorical(["low", "High", "high", "high"], ["low", "high", "High"], ordered=True)
    table = pd.DataFrame({"school": school}, index=pd.Index([7, 3, 9, 1], name="id"))
    people = bf.read(write(tmp_path, "parquet", table))
    assert list(people["id"]) == [7, 3, 9, 1]
    assert list(people["school"].cat.categories) == ["low", "high"]
    assert people["school"].cat.ordered

    columns = {"id": [2**53 + 1, 2**53, None], "x": [decimal.Decimal("1.5")] * 3}
    parquet.write_table(pa.table(columns), tmp_path / "exact.parquet")
    people = bf.read(tmp_path / "exact.parquet")
    assert people["id"].nunique() == 2
    assert people["x"].dtype == float
    assert people["x"].sum() == 4.5


@pytest.mark.parametrize("name", ["channing", "dmlate", "oldmort"])
def test_real_csv_files_equal_pandas_reading(shared, name):
    path = shared / f"files/other/{name}.csv"
    expected = pd.read_csv(path)
    assert_frame_equal(bf.read(path), expected, rtol=1e-14, atol=0)


def test_real_stata_file(shared):
    path = shared / "files/other/nhefs.dta"
    people = bf.read(path)
    assert_frame_equal(people, pd.read_stata(path), check_dtype=False, check_categorical=False)
    reference = pd.read_csv(shared / "reference/nhefs.csv")
    assert list(people["death"]) == list(reference["event"])
    assert list(people["sex"] == "0") == list(reference["male"] == 1)
    assert list(people["education"].cat.categories) == list("12345")


def test_real_sas_files(shared):
    path = shared / "files/other/whas500.sas7bdat"
    assert_frame_equal(bf.read(path), pd.read_sas(path), check_dtype=False)

    path = shared / "files/nchs/DEMO_C.XPT"
    people = bf.read(path)
    # pandas reads a transport file's zero as 5.4e-79.
    expected = pd.read_sas(path).mask(lambda table: table.abs() < 1e-70, 0)
    assert_frame_equal(people, expected, check_dtype=False)
    assert list(people["WTMEC2YR"] == 0) == list(people["RIDSTATR"] == 1)
