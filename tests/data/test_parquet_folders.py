"""A folder of Parquet files gives what its rows give in one frame."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_series_equal
from pyarrow import parquet

import bayesfrail as bf

ROLES = {"entry": "entry", "exit": "exit", "event": "died"}


@pytest.fixture(scope="module")
def df():
    return bf.datasets.nhefs()[["entry", "exit", "died", "sex"]][:600]


def same(folder, df, level="sex"):
    found, expected = (
        bf.Model(bf.Lifetimes(table, **ROLES), level=level, frailty=None).mle().estimates
        for table in (folder, df)
    )
    assert_series_equal(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("values", "by_pandas"),
    [
        (pd.Categorical(["01", "02", "10"]), True),
        (pd.Categorical(["01", "02", "10"]), False),
        (pd.Categorical([1, 2, 10]), True),
        ([1, 2, 10], False),
        ([0.5, 1.5, 4], False),
        ([True, False, True], False),
        (["a/b", "c d", "é"], False),
    ],
)
def test_the_column_that_names_the_subfolders(df, values, by_pandas, tmp_path):
    df = df.assign(region=pd.Series(values).iloc[np.arange(len(df)) % 3].array)
    table = pa.Table.from_pandas(df)
    table = table if by_pandas else table.replace_schema_metadata()
    parquet.write_to_dataset(table, tmp_path, partition_cols=["region"])
    same(tmp_path, df, "region")


def test_files_whose_types_differ_beside_a_note(df, tmp_path, monkeypatch):
    first = df.astype({"entry": int, "died": bool, "sex": "category"}).assign(unused=1)
    second = df.astype({"died": int, "sex": str}).assign(entry=df["entry"] - 0.5, unused="x")
    first.to_parquet(tmp_path / "2019.parquet")
    second.to_parquet(tmp_path / "2020.parquet")
    (tmp_path / "notes.txt").write_text("How these were made.")
    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, str(tmp_path))
    same("~", pd.concat([first.astype({"died": int}), second]))

    people = bf.Lifetimes(tmp_path, **ROLES)
    with pytest.raises(bf.DataError, match=r"'unused' is int64 in .*2019.*string in .*2020"):
        bf.Model(people, level="unused")


def test_rows_that_would_be_lost_are_named(df, tmp_path):
    df.to_parquet(tmp_path / "2019.parquet")
    df.to_csv(tmp_path / "2020.csv")
    with pytest.warns(bf.DataWarning, match=r"and not '2020\.csv'"):
        bf.Lifetimes(tmp_path, **ROLES)

    (tmp_path / "2020.csv").unlink()
    df.drop(columns="exit").to_parquet(tmp_path / "2020.parquet")
    with pytest.raises(bf.DataError, match="'exit' is missing in 600 rows"):
        bf.Lifetimes(tmp_path, **ROLES)

    (tmp_path / "2020.parquet").write_bytes((tmp_path / "2019.parquet").read_bytes()[:-50])
    with pytest.raises(bf.DataError, match=r"2020\.parquet' cannot be read as Parquet"):
        bf.Lifetimes(tmp_path, **ROLES)
