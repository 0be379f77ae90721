"""A table is rounded as a paper has it, and keeps its title and notes in every kind of file."""

import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayesfrail as bf
from bayesfrail.results.summary import Summary

LABELS = ["=1+1", "50% & <more>_ñ"]


@pytest.fixture
def table():
    numbers = {
        "mean": [18.3, 20.0],
        "sd": [0.8, 0.7],
        "median": [18.2345678912, 20.04],
        "lower": [16.81, 18.66],
        "upper": [19.94, 21.5],
    }
    frame = pd.DataFrame(numbers, pd.Index(LABELS, name="group"))
    return Summary.of(frame, "Gap: women − men", ["A note, with a comma.", "Another."])


def test_rounding_puts_the_interval_beside_the_median(table):
    rounded = table.rounded()
    assert rounded.to_numpy().ravel().tolist() == ["18.2 (16.8–19.9)", "20.0 (18.7–21.5)"]
    assert (rounded.title, rounded.notes) == (table.title, table.notes)
    assert table.rounded(2).iloc[0, 0] == "18.23 (16.81–19.94)"
    assert Summary.of(table - 18, "", []).rounded().iloc[0, 0] == "0.2 (−1.2 to 1.9)"


def test_csv_keeps_every_digit(table, tmp_path):
    table.export(tmp_path / "t.csv")
    lines = (tmp_path / "t.csv").read_text("utf-8-sig").splitlines()
    assert lines[:3] == [f"# {text}" for text in (table.title, *table.notes)]
    found = pd.read_csv(tmp_path / "t.csv", comment="#", index_col=0)
    np.testing.assert_allclose(found, table, rtol=1e-14)
    assert found.index.tolist() == ["'=1+1", LABELS[1]]


def test_excel_takes_no_label_for_a_formula(table, tmp_path):
    table.export(tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    first = [cell.value for cell in sheet["A"] if cell.value]
    assert first == [table.title, "group", *LABELS, *table.notes]
    assert sheet["A4"].data_type == "s"
    assert sheet["D4"].value == 18.2345678912


@pytest.mark.parametrize(
    ("ending", "parts"),
    [
        ("tex", [r"\caption{Gap: women $-$ men}", r"50\% \& $<$more$>$\_ñ & 20.0 (18.7--21.5)"]),
        ("html", ["<title>Gap: women − men", "50% &amp; &lt;more&gt;_ñ", "20.0 (18.7–21.5)"]),
    ],
)
def test_markup_is_escaped(table, tmp_path, ending, parts):
    table.rounded().export(tmp_path / f"t.{ending}")
    text = (tmp_path / f"t.{ending}").read_text("utf-8")
    assert [part for part in (*parts, *table.notes) if part not in text] == []


@pytest.mark.parametrize(("name", "message"), [("t.doc", ".xlsx"), ("no/t.csv", "folder exists")])
def test_a_file_that_cannot_be_written_is_explained(table, tmp_path, name, message):
    with pytest.raises(bf.DataError, match=message):
        table.export(tmp_path / name)


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_results_print_in_any_code_page(table, monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    print(table.rounded(), repr(table), flush=True)
    assert stream.buffer.getvalue().count(b"women - men") == 2
