"""Whatever a file holds, a reader gives a table or a DataError, and valid values come back."""

import csv
import datetime
import io
import math

import pandas as pd
import pytest
from fuzzing import fuzzed, mutations, only_data_errors
from hypothesis import strategies as st

import bayesfrail as bf
from bayesfrail.readers.ages import age_group

TABLE = """\
Pensioners
id,sex,entry,died,born,income
1,male,60.5,TRUE,1950-03-24,"12,500.5"
2,"fe male",61.125,FALSE,24 Nov 1948 1:05 pm,1e3
3,Male,70,yes,15/01/1939,NA
"""
HMD = """\
Italy, Deaths (period 5x1)

Year Age Female Male Total
2000 0 10.5 12 22.5
2000 1-4 0.00 . .
2000 5+ 30 40 70
"""
LEXIS = (
    "Year Age Cohort Female Male Total\n2000 0 2000 1 2 3\n2000 0 1999 4 . .\n2000 1+ . 5 6 11\n"
)
LIFE_TABLE = "Year Age mx qx ax lx dx Lx Tx ex\n2000 0 1 0.5 1 9 4 8 9 2\n2000 1 1 1 2 6 6 7 7 2\n"
WONDER_NOTES = """\
"---"
"Dataset: Provisional Mortality Statistics, 2018 through Last Week"
"Year/Month: 2021; 2022 (provisional and partial)"
"5. Deaths occurring through July 02, 2022 as of July 10, 2022."
"""
WONDER_BY_YEAR = f"""\
Notes,Year,Year Code,Sex,Single-Year Ages,ICD Chapter,Deaths,Population
,2021,2021,Male,< 1 year,Neoplasms,Suppressed,500
,2021,2021,Male,85 years,Neoplasms,15,Not Applicable
,2022 (partial),2022,Male,1 year,Neoplasms,15,100
Total,,,,,,40,600
{WONDER_NOTES}"""
WONDER_POOLED = (
    f'"Notes"\t"Sex"\t"Sex Code"\tDeaths\tPopulation\n\tMale\tM\t15\t900\n{WONDER_NOTES}'
)
NCHS = """\
1             10   ..                     93 92
2             2.   ..                     .  .
3             1100100                     8  .
4             1101000                     128127
"""
DEMOGRAPHICS = pd.DataFrame({"SEQN": [1, 2, 3, 4], "SDDSRVYR": [3, 3, 4, 4]}).assign(
    RIAGENDR=1, RIDAGEYR=60, WTINT2YR=5, WTMEC2YR=7, SDMVSTRA=1, SDMVPSU=1
)

PIECES = [*"\n\r\t ,;|\"'.-+/:#019e\0\x1c\xa0\u2028²٣１", "9" * 20, "9" * 400, "inf", "NA", "---"]
PIECES += ["Total", "Deaths", "Year", "age", "Notes", "Population", "0000", "sep=;\n"]
NUMBER_PIECES = [*"0159.,+-−eE '’%$²٣１", "000", "inf", "nan", "0x", "e999", "9" * 20, "NA"]
DATE_PIECES = [*"019-/., :tz", "12", "31", "1950", "0000", "9999", "feb", "pm", "+01", "13:30"]
AGE_PIECES = [*"0159<>=+-–[](), _.²٣", "85", "Y", "GE", "under", "to", "years", "inf", "9" * 5000]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "decimal": st.sampled_from(".,"),
        "dayfirst": st.booleans(),
        "missing": st.sampled_from(["9", "", "male"]),
    },
)
LAYOUTS = st.fixed_dictionaries(
    {},
    optional={
        "sep": st.sampled_from(",; \t\0"),
        "header": st.integers(1, 4),
        "skip": st.integers(1, 6),
        "text": st.just("id"),
    },
)


def joined(pieces):
    return st.lists(st.sampled_from(pieces), max_size=12).map("".join)


def damaged(*files):
    """Free text, and valid files with a few changes."""
    return st.one_of(joined(PIECES) | st.text(), *(mutations(file, PIECES) for file in files * 3))


def columns_of(pieces, *valid):
    cell = st.one_of(joined(pieces), st.sampled_from(valid), *(mutations(v, pieces) for v in valid))
    return st.lists(cell, min_size=1, max_size=4)


def save(folder, content):
    path = folder / "file.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def save_column(folder, cells, sep=";"):
    text = io.StringIO()
    rows = [("id", "x"), *enumerate(cells)]
    csv.writer(text, delimiter=sep, quoting=csv.QUOTE_ALL).writerows(rows)
    return save(folder, text.getvalue())


@fuzzed(quick=100, long=10_000, label=joined(AGE_PIECES) | st.text())
def test_any_age_label(label):
    with only_data_errors():
        first, width = age_group(label, 1)
        assert first >= 0
        assert width >= 1


@pytest.mark.parametrize("columns", [None, "x"])
@fuzzed(
    quick=15,
    long=1_000,
    cells=columns_of(NUMBER_PIECES, "1,234.5", "60,5", "-1e3", "12")
    | columns_of(DATE_PIECES, "1950-03-24T13:30:15.5Z", "24/03/1950", "Mar 24, 1950 1:05 pm"),
    sep=st.sampled_from(",;"),
    options=OPTIONS,
)
def test_any_column_keeps_its_rows(tmp_path, columns, cells, sep, options):
    with only_data_errors():
        table = bf.read(save_column(tmp_path, cells, sep), columns=columns, **options)
        assert len(table) == len(cells)


@fuzzed(
    quick=15,
    long=1_000,
    cents=st.lists(st.integers(-(10**14), 10**14), min_size=1, max_size=4),
    marks=st.sampled_from([".,", ",.", ", ", ".'"]),
)
def test_numbers_come_back(tmp_path, cents, marks):
    values = [cent / 100 for cent in cents]
    cells = [f"{value:,.2f}".translate(str.maketrans(".,", marks)) for value in values]
    assert list(bf.read(save_column(tmp_path, cells))["x"]) == values


@fuzzed(
    quick=15,
    long=1_000,
    days=st.lists(st.dates(datetime.date(1000, 1, 1)), min_size=1, max_size=4),
    spelling=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y"]),
)
def test_dates_come_back(tmp_path, days, spelling):
    path = save_column(tmp_path, [day.strftime(spelling) for day in days])
    assert list(bf.read(path, dayfirst=spelling.startswith("%d"))["x"].dt.date) == days


@fuzzed(
    quick=40,
    long=2_000,
    content=damaged(TABLE) | st.binary() | mutations(TABLE.encode()),
    options=st.just({}) | OPTIONS | LAYOUTS,
)
def test_any_delimited_text(tmp_path, content, options):
    with only_data_errors():
        assert len(bf.read(save(tmp_path, content), **options))


@fuzzed(quick=30, long=3_000, content=damaged(HMD, LEXIS, LIFE_TABLE))
def test_any_hmd_file(tmp_path, content):
    path = save(tmp_path, content)
    exposures = tmp_path / "exposures.txt"
    exposures.write_text(HMD.replace("Deaths", "Exposure"))
    for files in [path], [path, exposures]:
        with only_data_errors():
            table = bf.read_hmd(*files)
            assert "age" not in table or table["width"].max() == math.inf


@fuzzed(quick=30, long=2_000, content=damaged(WONDER_BY_YEAR, WONDER_POOLED))
def test_any_wonder_export(tmp_path, content):
    path = save(tmp_path, content)
    with only_data_errors():
        assert len(bf.read(path))
    with only_data_errors():
        assert bf.read_wonder(path)["exposure"].notna().all()


@fuzzed(quick=30, long=3_000, content=damaged(NCHS), start=st.sampled_from(["interview", "exam"]))
def test_any_nchs_file(tmp_path, content, start):
    with only_data_errors():
        people = bf.read_nchs(save(tmp_path, content), DEMOGRAPHICS, start=start)
        assert (people["exit"] > people["entry"]).all()
        assert list(people["cause"].notna()) == list(people["died"])


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (bf.read_wonder, WONDER_BY_YEAR.replace("ICD Chapter", "age"), "renamed column, 'age'"),
        (bf.read_wonder, WONDER_BY_YEAR.replace("ICD Chapter", "Sex"), "'Sex' twice"),
        (bf.read_wonder, WONDER_BY_YEAR.replace("< 1 year", "Not Stated"), "has only 1 row of"),
        (bf.read_hmd, HMD.replace("2000", "2004-2000"), "Line 4"),
        (bf.read, "x,y\n" + "1,2\n" * 30_000 + "a" * 200_000, "line 30002"),
    ],
    ids=["renamed", "repeated", "nothing left", "years reversed", "endless cell"],
)
def test_rare_damage_is_refused(tmp_path, reader, content, message):
    with pytest.raises(bf.DataError, match=message):
        reader(save(tmp_path, content))


def test_the_undamaged_files_are_read(tmp_path):
    rows = {TABLE: 3, HMD: 6, LEXIS: 6, LIFE_TABLE: 2, WONDER_BY_YEAR: 4, NCHS: 4}
    assert {text: len(bf.read(save(tmp_path, text))) for text in rows} == rows
    with pytest.warns(bf.DataWarning, match="partial year"):
        assert len(bf.read(save(tmp_path, WONDER_POOLED))) == 1
