"""Releases of the NCHS linked mortality files, and several NHANES cycles together."""

import numpy as np
import pandas as pd
import pytest

import bayesfrail as bf


def record(person, months=(150, 149), cause=None, align="<", flag=""):
    fate = f"11{flag}{cause:03}00" if cause else f"10{flag}   .."
    return f"{person:<14}{fate}{'':21}{months[0]:{align}3}{months[1]:{align}3}"


def demographics(cycle, people, **weights):
    fixed = {"RIAGENDR": 1, "RIDAGEYR": 60, "RIDAGEMN": 725, "SDMVSTRA": cycle, "SDMVPSU": 1}
    return pd.DataFrame({"SEQN": people, "SDDSRVYR": cycle, **fixed, **weights})


def cycles(folder, numbers):
    """Return one person a cycle, with the weights that its DEMO file has."""
    files = [folder / f"{cycle}.dat" for cycle in numbers]
    tables = []
    for cycle, file in zip(numbers, files, strict=True):
        file.write_text(record(cycle))
        weights = {"WTINTPRP": 300} if cycle == 66 else {"WTINT2YR": 100, "WTMEC2YR": 120}
        weights |= {"WTINT4YR": 45, "WTMEC4YR": 60} if cycle <= 2 else {}
        tables.append(demographics(cycle, [cycle], **weights))
    return files, tables


@pytest.mark.parametrize("flag", ["", "1"])
@pytest.mark.parametrize("align", "<>")
@pytest.mark.parametrize("end", ["\n", "\r\n", "    \r\n"])
def test_every_alignment_and_line_end(tmp_path, flag, align, end):
    months = [(150, 149), (100, 99), (10, 9), (8, 7), (33, "."), (0, 0)]
    lines = [record(i, pair, 10, align, flag).rstrip() for i, pair in enumerate(months, 1)]
    (tmp_path / "m.dat").write_bytes(end.join([*lines, f"{7:<14}2"]).encode())
    table = bf.read(tmp_path / "m.dat")
    np.testing.assert_equal(table["months_interview"].values, [150, 100, 10, 8, 33, 0, np.nan])
    np.testing.assert_equal(table["months_exam"].values, [149, 99, 9, 7, np.nan, 0, np.nan])
    assert list(table["cause"][:6]) == ["other"] * 6


def test_the_release_of_2019(shared):
    path = shared / "files/nchs/NHANES_2011_2012_MORT_2019_PUBLIC.dat"
    table = bf.read(path)
    assert (len(table), table["eligible"].sum(), table["died"].sum()) == (9756, 5849, 628)
    months = pd.read_fwf(path, colspecs=[(42, 45), (45, 48)], header=None, na_values=".")
    np.testing.assert_equal(table[["months_interview", "months_exam"]].values, months.values)


def test_real_cycles_together_go_straight_to_lifetimes(shared):
    folder = shared / "files/nchs"
    links = ["NHANES_2003_2004_MORT_2015_PUBLIC.dat", "NHANES_2011_2012_MORT_2019_PUBLIC.dat"]
    with pytest.warns(bf.DataWarning, match="The 2 files give.*WTINT2YR times 2/4"):
        people = bf.read_nchs(
            [folder / name for name in links], [folder / "DEMO_C.XPT", folder / "DEMO_G.XPT"]
        )
    np.testing.assert_allclose(people["survey_weight"], people["WTINT2YR"] / 2)
    assert list(people["cause"].notna()) == list(people["died"])
    lives = bf.Lifetimes(people, entry="entry", exit="exit", event="died", cause="cause")
    assert f"{people['died'].sum():,} deaths of {people['cause'].nunique()} causes" in str(lives)


@pytest.mark.parametrize(
    ("numbers", "start", "expected", "words"),
    [
        ([1, 2], "interview", [45, 45], "WTINT4YR times 4/4"),
        ([1, 2, 3], "exam", [40, 40, 40], "WTMEC4YR times 4/6 or WTMEC2YR times 2/6"),
        ([2, 3], "interview", [50, 50], "WTINT2YR times 2/4"),
        ([9, 66], "interview", [100 * 2 / 5.2, 300 * 3.2 / 5.2], "WTINTPRP times 3.2/5.2"),
        ([1, 3], "interview", [50, 50], "only through 2001-2002"),
    ],
)
def test_combined_weights(tmp_path, numbers, start, expected, words):
    files, tables = cycles(tmp_path, numbers)
    stacked = tmp_path / "all.dat"
    stacked.write_text("\n".join(file.read_text() for file in files))
    for given in (files, tables), (stacked, pd.concat(tables)):
        with pytest.warns(bf.DataWarning, match=words):
            people = bf.read_nchs(*given, start=start)
        np.testing.assert_allclose(people["survey_weight"], expected)


@pytest.mark.parametrize(("cycle", "weight"), [(1, 100), (66, 300)])
def test_one_cycle_keeps_its_weight(tmp_path, cycle, weight):
    assert list(bf.read_nchs(*cycles(tmp_path, [cycle]))["survey_weight"]) == [weight]


def test_cycles_that_cannot_be_combined(tmp_path):
    files, tables = cycles(tmp_path, [1, 2])
    for given, message in [
        ((files, [table.drop(columns="WTINT4YR") for table in tables]), "lack 'WTINT4YR'"),
        ((files, [tables[0], tables[1].drop(columns="WTINT4YR")]), "lack 'WTINT4YR'"),
        ((files * 2, tables), "repeated in the mortality files"),
        (([], tables), "empty list"),
        (cycles(tmp_path, [10, 66]), "2017-2018 again"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            bf.read_nchs(*given)


def test_a_cycle_with_fewer_causes_is_named(tmp_path):
    causes = [1, 2, 10] * 10 + list(range(1, 11))
    (tmp_path / "m.dat").write_text("\n".join(record(i, cause=c) for i, c in enumerate(causes)))
    tables = [demographics(9, range(30), WTINT2YR=1), demographics(8, range(30, 40), WTINT2YR=1)]
    with pytest.warns(bf.DataWarning, match="SDDSRVYR is 9, the only causes"):
        bf.read_nchs(tmp_path / "m.dat", tables)
