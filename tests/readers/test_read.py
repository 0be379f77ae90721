"""Text files and workbooks, as people save them."""

import datetime
import gzip
import sys
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayesfrail as bf

CLEAN = """\
id,sex,entry,died,born,income,region
1,male,60.5,TRUE,1950-03-24,12500.5,Västerbotten
2,female,61.125,FALSE,1948-11-02,1234,Skåne
3,female,70,TRUE,1939-01-15,56000,Örebro län
4,male,65.75,FALSE,1944-07-30,,Skåne
"""
BORN = [datetime.datetime(*d) for d in [(1950, 3, 24), (1948, 11, 2), (1939, 1, 15), (1944, 7, 30)]]
EXPECTED = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "sex": ["male", "female", "female", "male"],
        "entry": [60.5, 61.125, 70, 65.75],
        "died": [True, False, True, False],
        "born": pd.Series(BORN, dtype="datetime64[us]"),
        "income": [12500.5, 1234, 56000, np.nan],
        "region": ["Västerbotten", "Skåne", "Örebro län", "Skåne"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "people.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bf.read(path, **options)

    return write_and_read


def dated(spelling):
    text = CLEAN
    for day in BORN:
        text = text.replace(f"{day:%Y-%m-%d}", day.strftime(spelling))
    return text


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal comma": EUROPEAN,
    "thousands points": EUROPEAN.replace("12500", "12.500").replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("12500", "12\u00a0500"),
    "thousands commas": CLEAN.replace("12500.5", '"12,500.5"').replace("1234", '"1,234"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "titles": "Deaths, Sweden\n# Exported: 2017-07-24\n\nPeople,,Values,,,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n3", "\n\n   \n,,,,,,\n3") + ",,\n\n",
    "spaces": CLEAN.replace(",", " , ").replace("Örebro län", '"Örebro  län"'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace("n,\n", "n\n", 1),
    "letter case": CLEAN.replace("1,male", "1,MALE").replace("2,female", "2,Female."),
    "separate accent": CLEAN.replace("Skåne", unicodedata.normalize("NFD", "Skåne"), 1),
    "yes and no": CLEAN.replace("TRUE", "Yes", 1).replace("FALSE", "no"),
    "whole numbers with a point": CLEAN.replace("\n2,", "\n2.0,"),
    "NA": CLEAN.replace(",,", ",NA,"),
    **{
        spelling: dated(spelling)
        for spelling in ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d%b%Y", '"%B %d, %Y"']
    },
    "midnight": dated("%m/%d/%Y 12:00:00 AM"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_saved_equals_the_clean_one(read, way):
    assert_frame_equal(read(SAVED[way]), EXPECTED)


@pytest.mark.parametrize(
    ("encoding", "label"),
    [("cp1252", "Örebro län"), ("cp1251", "Благоевградска област"), ("cp932", "東京都の男性")],
)
def test_a_guessed_code_page_is_announced_only_if_it_matters(read, encoding, label):
    content = f"age,region\n60,{label}\n".encode(encoding)
    with pytest.warns(bf.FitWarning, match="line 2 is .*encoding="):
        assert read(content)["region"][0] == label
    assert read(content, encoding=encoding)["region"][0] == label
    assert read(content, columns="age")["age"][0] == 60


def test_a_file_of_two_encodings_is_not_read_silently(read):
    with pytest.warns(bf.FitWarning, match="was read as .*line 2 is .*encoding="):
        read(CLEAN.encode().replace("å".encode(), b"\xe5", 1))


@pytest.mark.parametrize("label", ["≥85", "é", "£5", "50 – 54"])
def test_a_few_symbols_in_utf8_are_never_taken_for_another_script(read, label):
    assert set(read("age,group\n" + f"60,{label}\n" * 40, text="group")["group"]) == {label}


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ('x,y\n"1,234",a\n', "'1,234' in line 2.*decimal=", {"decimal": "."}, [1234]),
        ('x,y\n"1,234",a\n', "decimal=", {"decimal": ","}, [1.234]),
        ("x;y\n1.234;a\n", "'1.234' in line 2.*decimal=", {"decimal": "."}, [1.234]),
        ("x;y\n1.234;0,5\n", "decimal=", {"decimal": ","}, [1234]),
        ('x,y\n65.125,"1,2"\n', "decimal=", {"decimal": "."}, [65.125]),
        ("x;y\n1.234;a\n60,5;b\n", "decimal=", {"decimal": ","}, [1234, 60.5]),
        ("x\n03/04/1950\n", "line 2.*dayfirst=", {"dayfirst": True}, [pd.Timestamp(1950, 4, 3)]),
        ("x\n03/04/1950\n", "dayfirst=", {"dayfirst": False}, [pd.Timestamp(1950, 3, 4)]),
        ("x\n24/03/50\n", "no century", {"text": "x"}, ["24/03/50"]),
        ("x,y\n1,2\nTotal,2\n", r"skip=\[3\]", {"skip": 3}, [1]),
        ("x,y\n1,2\n3,4\nSource: a register\n", r"skip=\[4\]", {"skip": [4]}, [1, 3]),
        ("x,1990\n1,2\n", "line 1 holds values.*header=", {"header": 1}, [1]),
        ("x\n60,5\n70,5\n", "sep=", {"sep": ";"}, [60.5, 70.5]),
        ("x,y,y\n1,2,3\n", "Columns 2, 3 are all named 'y'", {"columns": "x"}, [1]),
    ],
)
def test_doubt_names_the_option_that_settles_it(read, content, message, option, expected):
    with pytest.raises(bf.DataError, match=message):
        read(content)
    assert list(read(content, **option)["x"]) == expected


def test_other_columns_can_decide_a_spelling(read):
    assert read("a,b\n03/04/1950,25/12/2000\n", columns="a")["a"][0] == pd.Timestamp(1950, 4, 3)
    assert read("a;b\n60,125;0,5\n", columns="a")["a"][0] == 60.125


@pytest.mark.parametrize(
    ("good", "stray"),
    [("60.5", "refused"), ("60.5", "61,5"), ("60.5", "$61"), ("1950-03-24", "1950-02-30")],
)
def test_a_stray_word_is_kept_or_raised_and_never_lost(read, good, stray):
    content = f'Title\nx,note\n{good},"two\nlines"\n\n{good},b\n"{stray}",c\n'
    assert list(read(content)["x"]) == [good, good, stray]
    assert list(read(content, columns="NOTE")["note"]) == ["two lines", "b", "c"]
    with pytest.raises(bf.DataError, match=r"in line 7, .*missing=") as error:
        read(content, columns="x")
    assert repr(stray) in str(error.value)
    assert list(read(content, columns="x", missing=stray)["x"].isna()) == [False, False, True]


def test_a_stray_word_is_found_far_down_and_among_a_majority_of_words(read):
    with pytest.raises(bf.DataError, match="'dead' in line 5002"):
        read("x\n" + "1.5\n" * 5000 + "dead\n", columns="x")
    with pytest.raises(bf.DataError, match="'none' in line 2 "):
        read("x\n" + "none\n" * 50 + "\n".join(map(str, range(20))), columns="x")


def test_a_row_that_is_empty_only_in_the_chosen_columns_stays(read):
    table = read("x,died,y\n1,yes,a\n,,b\n", columns=["x", "died"])
    assert table.isna().to_numpy().tolist() == [[False, False], [True, True]]
    assert table["died"].dtype == "boolean"


def test_a_missing_code_is_matched_by_value(read):
    assert list(read("x\n999\n999.0\n4\n", missing=999)["x"].isna()) == [True, True, False]


def test_labels_are_not_mistaken(read):
    table = read(",sex,school,group\n1,F,None,Total\n2,F,some,Total\n")
    assert table.iloc[0].to_dict() == {
        "column 1": 1,
        "sex": "F",
        "school": "None",
        "group": "Total",
    }


def test_identifiers_stay_distinct(read):
    assert read("id,x\n9007199254740993,1\n9007199254740992,1\n,1\n")["id"].nunique() == 2
    assert list(read("id\n007\nNA\n", text="id")["id"]) == ["007", "NA"]
    content = "id\nA0\n" + "".join(f"a{i}\n" for i in range(200))
    with pytest.warns(bf.FitWarning, match=r"text=\['id'\]"):
        assert read(content)["id"].nunique() == 200
    assert read(content, text="id")["id"].nunique() == 201


def test_times_and_early_dates(read):
    table = read("x\n1650-01-02T13:30:15Z\n2 Jan 2000 1:05 pm\n")
    assert list(table["x"]) == [
        pd.Timestamp("1650-01-02 13:30:15"),
        pd.Timestamp("2000-01-02 13:05"),
    ]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("\n \n", {}, "no table"),
        ("a,b\n", {}, "no rows"),
        ("a,b\n1,2\n3,4\n5\n", {}, "Line 4 has 1 cell where the table has 2"),
        ("a,b\n1,60,5\n2,70,5\n", {}, "Line 2 has 3 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', {}, "line 2 takes in the next rows"),
        ('a,b\n1,"x\n2,y"\n3,z\n', {}, "line 2 takes in the next rows"),
        ("a\n24/03/1950\n03/24/1950\n", {}, "both orders"),
        ("<html><table></table></html>", {}, "not a table"),
        (b"\x80\x04\x95\x05\x00\x00K\x01.", {}, "not a table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:40], {}, "cut short"),
        (b"PK\x03\x04 cut short", {}, "cannot be opened"),
        (CLEAN, {"columns": ["entyr"]}, "Did you mean 'entry'"),
        (CLEAN, {"sheet": "a"}, "sheet= does not apply"),
        (CLEAN, {"encoding": "ascii"}, "cannot be read as ascii"),
        (CLEAN, {"header": 0}, "from 1"),
        (CLEAN, {"decimal": ";"}, "decimal= is"),
        (CLEAN, {"sep": "\0"}, "sep= is"),
    ],
)
def test_bad_input_names_its_cause(read, content, options, message):
    with pytest.raises(bf.DataError, match=message):
        read(content, **options)


def test_only_local_files_are_read(tmp_path):
    (tmp_path / "people.csv").write_text("a\n1\n")
    for path, message in [
        ((tmp_path / "people.csv").as_uri(), "is a URL"),
        (tmp_path, "is a folder"),
        (tmp_path / "peple.csv", "Did you mean 'people.csv'"),
        (EXPECTED, "not a DataFrame"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            bf.read(path)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_a_workbook_with_notes_and_titles_equals_the_clean_file(tmp_path):
    rows = [[None, *(None if pd.isna(c) else c for c in row)] for row in EXPECTED.to_numpy()]
    rows[0][3] = " 60.5"
    path = workbook(tmp_path, notes=[["Read me"]], data=[["Title"], [], [None, *EXPECTED], *rows])
    assert_frame_equal(bf.read(path), EXPECTED)


def test_sheets_error_cells_and_decimal_commas(tmp_path):
    one = [["x", "y"], [1.125, 1], ["2,5", 2]]
    path = workbook(tmp_path, one=one, two=[[], ["x", "y"], [1, 1], [2, 2], [3, "#DIV/0!"]])
    with pytest.raises(bf.DataError, match=r"'one', 'two'.*sheet="):
        bf.read(path)
    assert list(bf.read(path, sheet="one", decimal=",")["x"]) == [1.125, 2.5]
    with pytest.raises(bf.DataError, match=r"'2,5' in line 3.*decimal="):
        bf.read(path, sheet="one", columns="x")
    with pytest.raises(bf.DataError, match="'#DIV/0!' in line 5"):
        bf.read(path, sheet="two", columns="y")


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"pip install python-calamine$"):
        bf.read(workbook(tmp_path, data=[["x"], [1]]))


@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_a_workbook_s_text_with_three_decimals_is_in_doubt(tmp_path, mark, other):
    path = workbook(tmp_path, data=[["deaths", "rate"], ["950", 0.5], [f"18{mark}614", 1.125]])
    with pytest.raises(bf.DataError, match=r"in line 3.*decimal="):
        bf.read(path)
    assert bf.read(path, decimal=other).to_numpy().tolist() == [[950, 0.5], [18614, 1.125]]
    assert list(bf.read(path, decimal=mark)["deaths"]) == [950, 18.614]
    assert list(bf.read(path, columns="rate")["rate"]) == [0.5, 1.125]
