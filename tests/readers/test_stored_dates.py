"""Dates and times in the files of Stata, SPSS and SAS."""

from datetime import datetime, time

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayesfrail as bf

WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}
MOMENT = datetime(1950, 3, 24, 13, 30, 15)
DAY = datetime(1950, 3, 24)
SINCE_1960 = MOMENT - datetime(1960, 1, 1)
SPSS_DAY = (DAY - datetime(1582, 10, 14)).total_seconds()


def write(folder, suffix, display, numbers, **options):
    path = folder / f"people.{suffix}"
    table = pd.DataFrame({"when": np.array(numbers, float), "id": range(len(numbers))})
    WRITERS[suffix](table, path, variable_format={"when": display}, **options)
    return path


@pytest.mark.parametrize(
    "display", ["%td", "%tdDD/NN/CCYY", "%dD_m_Y", "%tc", "%tw", "%tmCCYY-NN", "%tq", "%th"]
)
def test_stata_dates_equal_pandas_reading(tmp_path, display):
    path = write(tmp_path, "dta", display, [-301, 0, 53, np.nan])
    expected = pd.read_stata(path)["when"].astype("datetime64[us]")
    pd.testing.assert_series_equal(bf.read(path)["when"], expected)


@pytest.mark.parametrize(
    ("suffix", "displays", "number", "expected"),
    [
        ("dta", "%-tdCCYY", SINCE_1960.days, DAY),
        ("dta", "%tC %tcDDmonCCYY_HH:MM %tcHH:MM", 1000 * SINCE_1960.total_seconds(), MOMENT),
        ("dta", "%tcHH:MM:SS", 48_615_000, MOMENT.time()),
        ("dta", "%9.0g %tg %ty", 12, 12),
        ("sav", "DATE9 ADATE8 EDATE10 JDATE7 SDATE10 MOYR8 QYR8 WKYR10", SPSS_DAY, DAY),
        ("sav", "DATETIME23.2 YMDHMS19", SPSS_DAY + 48_615, MOMENT),
        ("sav", "TIME8", 48_615, time(13, 30, 15)),
        ("sav", "TIME8 DTIME12", 100_000, 100_000),
        ("sav", "MONTH3 WKDAY3 F8.2", 3, 3),
        ("xpt", "DATE11 DDMMYYP10 MONYY7 WORDDATE18 E8601DA10 YYQ6 JULIAN7", SINCE_1960.days, DAY),
        ("xpt", "DATETIME25.3 E8601DT19 DTDATE9 NLDATM30", SINCE_1960.total_seconds(), MOMENT),
        ("xpt", "TIME8 HHMM5", 48_615, time(13, 30, 15)),
        ("xpt", "BEST12 COMMA8", 12, 12),
    ],
)
def test_display_formats(tmp_path, suffix, displays, number, expected):
    for display in displays.split():
        assert bf.read(write(tmp_path, suffix, display, [number]))["when"][0] == expected, display


@pytest.mark.parametrize(("suffix", "display"), [("dta", "%td"), ("xpt", "DATE9")])
def test_an_impossible_date_spoils_only_its_cell(tmp_path, suffix, display):
    path = write(tmp_path, suffix, display, [999, 99_999_999, np.nan])
    expected = [pd.Timestamp(1962, 9, 26), pd.NaT, pd.NaT]
    with pytest.warns(bf.DataWarning, match=r"99999999 in row 2.*missing=\['99999999'\]"):
        assert list(bf.read(path)["when"]) == expected
    with pytest.raises(bf.DataError, match="99999999 in row 2"):
        bf.read(path, columns="when")
    assert list(bf.read(path, columns="when", missing=["99999999", 999])["when"]) == expected
    assert list(bf.read(path, columns="id")["id"]) == [0, 1, 2]


def test_a_labelled_code_is_not_a_date(tmp_path):
    labels = {"when": {99: "Unknown"}}
    path = write(tmp_path, "sav", "DATE11", [SPSS_DAY, 99], variable_value_labels=labels)
    with pytest.warns(bf.DataWarning, match="99 in row 2"):
        assert list(bf.read(path)["when"]) == [DAY, pd.NaT]
    assert list(bf.read(path, missing="unknown")["when"]) == [DAY, pd.NaT]
