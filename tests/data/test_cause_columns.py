"""Causes of death in people and in counts."""

import competing
import numpy as np
import pandas as pd
import pytest
from competing import CELLS, ROLES
from heard import heard

import bayesfrail as bf


@pytest.fixture
def people():
    return competing.lives(400)


@pytest.fixture(scope="module")
def rows():
    return competing.cells()


def test_an_empty_cause_is_a_survivor(people):
    data = bf.Lifetimes(people.fillna(""), **ROLES)
    assert f"{people['cause'].count()} deaths of 3 causes" in repr(data)


def test_a_death_needs_a_cause(people):
    people["died"] = people["cause"].notna()
    people.loc[people["died"].idxmax(), "cause"] = None
    with pytest.raises(bf.DataError, match=r"A death has no cause.*unknown"):
        bf.Lifetimes(people, **ROLES, event="died")
    with pytest.warns(bf.DataWarning, match="marks 1 death with no cause"):
        bf.Lifetimes(people, **ROLES)


@pytest.mark.parametrize("word", ["alive", "0", "Censored", "censor", "nan", ".", "Still alive"])
def test_a_label_for_survivors_is_not_taken_for_a_cause(people, word):
    labelled = people.assign(died=people["cause"].notna(), cause=people["cause"].fillna(word))
    with pytest.raises(bf.DataError, match="seems to mark a survivor"):
        bf.Lifetimes(labelled, **ROLES)
    assert "of 3 causes" in repr(bf.Lifetimes(labelled, **ROLES, event="died"))


def test_two_spellings_of_a_cause_are_refused(people):
    people.loc[people["cause"].first_valid_index(), "cause"] = "Heart "
    with pytest.raises(bf.DataError, match="differ only in case"):
        bf.Lifetimes(people, **ROLES)


def test_the_cause_is_no_covariate(people):
    with pytest.raises(bf.DataError, match="cause"):
        bf.Model(bf.Lifetimes(people, **ROLES), level="cause")


def test_the_exposure_counts_once(rows):
    counts = bf.Counts(rows.sample(frac=1, random_state=0), **CELLS)
    assert len(counts) == len(rows) / 3
    assert counts.exposure.sum() == pytest.approx(rows["exposure"].sum() / 3)
    assert counts.deaths.sum() == rows["deaths"].sum()


@pytest.mark.parametrize("column", ["cause", "group", None])
def test_rows_by_cause_are_noticed_without_the_argument(rows, column):
    table = rows.rename(columns={"cause": column}) if column else rows.drop(columns="cause")
    with pytest.warns(bf.DataWarning, match="3 times too low"):
        bf.Counts(table, **{role: name for role, name in CELLS.items() if role != "cause"})


def test_a_cause_without_a_row_has_no_deaths(rows):
    counts = bf.Counts(rows.iloc[1:], **CELLS)
    assert counts.deaths.sum() == rows["deaths"][1:].sum()
    assert counts.exposure.sum() == pytest.approx(rows["exposure"].sum() / 3)


def test_a_total_among_the_causes_is_refused(rows):
    total = rows.groupby(["male", "age", "width", "exposure"], as_index=False)["deaths"].sum()
    with pytest.raises(bf.DataError, match="'all' is the sum of the others"):
        bf.Counts(pd.concat([rows, total.assign(cause="all")]), **CELLS)


@pytest.mark.parametrize("label", ["All causes", "A00-Y89", "Alle"])
def test_a_total_need_not_be_the_exact_sum(rows, label):
    total = rows.groupby(["male", "age", "width", "exposure"], as_index=False)["deaths"].sum()
    listed = rows if label == "Alle" else rows[rows["cause"] != "other"]
    with pytest.raises(bf.DataError, match="is the sum of the others"):
        bf.Counts(pd.concat([listed, total.assign(cause=label, deaths=total.deaths + 1)]), **CELLS)


@pytest.mark.parametrize("equal_exposures", [False, True])
@pytest.mark.parametrize("flags", [["flag"], ["flag", "copy"]])
def test_a_flag_on_few_deaths_does_not_split_a_cell(rows, flags, equal_exposures):
    if equal_exposures:
        rows = rows.assign(exposure=rows.groupby("age")["exposure"].transform("max"))
    few = rows["deaths"] < rows["deaths"].quantile(0.1)
    flagged = pd.concat([pd.DataFrame(dict.fromkeys(flags, few)), rows], axis=1)
    counts = bf.Counts(flagged, **CELLS)
    assert counts.exposure.sum() == pytest.approx(rows["exposure"].sum() / 3)
    assert "male" in counts.table.frame


def test_it_is_noted_where_nobody_survives(people):
    with heard():
        data = bf.Lifetimes(people.fillna("levend"), **ROLES)
        notes = bf.Model(data, frailty=None).mle().summary().notes
    assert any("Nobody survives" in note for note in notes)


@pytest.mark.parametrize("study", [bf.datasets.flchain, bf.datasets.nhefs])
@pytest.mark.parametrize("blanks", [0, 3])
def test_any_label_for_survivors_is_found_in_real_studies(study, blanks):
    df = study().reset_index(drop=True)
    died = df["died"] if "died" in df else df["cause"].notna()
    cause = np.where(died, np.where(df.index % 3, "I21", "C34"), "Z00").astype(object)
    cause[np.flatnonzero(cause == "Z00")[:blanks]] = None
    with heard() as found:
        bf.Lifetimes(df.assign(cause=cause), entry="entry", exit="exit", cause="cause")
    assert "replace('Z00', None)" in found[bf.DataWarning]


def test_exposures_that_differ_between_causes_are_refused(rows):
    uneven = rows.assign(exposure=rows["exposure"] * np.tile([1, 0.9, 0.8], len(rows) // 3))
    with pytest.raises(bf.DataError, match="differs between the causes"):
        bf.Counts(uneven, **CELLS)


def test_counted_deaths_need_a_cause(rows):
    with pytest.raises(bf.DataError, match="Deaths have no cause"):
        bf.Counts(rows.assign(cause=rows["cause"].mask(rows.index == 4)), **CELLS)


def test_nchs_causes_go_straight_in(shared):
    folder = shared / "files" / "nchs"
    with heard():
        df = bf.read_nchs(folder / "NHANES_2003_2004_MORT_2015_PUBLIC.dat", folder / "DEMO_C.XPT")
    assert (df["cause"].notna() == df["died"]).all()
    data = bf.Lifetimes(df, **ROLES)
    assert sum(total.deaths for total in data.cause_totals().values()) == df["died"].sum()


def wonder_export(path, rows, group):
    lines = [["Notes", "Five-Year Age Groups", "Five-Year Age Groups Code", group, f"{group} Code"]]
    lines[0] += ["Deaths", "Population"]
    for row in rows.query("male == 0 and age < 90").itertuples():
        ages = f"{row.age}-{row.age + 4}"
        lines.append(
            ["", f"{ages} years", ages, row.cause, row.cause[0], row.deaths, round(row.exposure)]
        )
    path.write_text("\n".join("\t".join(map(str, line)) for line in lines))
    return path


def test_wonder_causes_go_straight_in(rows, tmp_path):
    df = bf.read_wonder(wonder_export(tmp_path / "export.txt", rows, "ICD Chapter"))
    assert "8 cells" in repr(bf.Counts(df, **CELLS))
    assert df["cause"].equals(df["ICD Chapter"])


@pytest.mark.parametrize(
    "group", ["ICD-10 113 Cause List", "MCD - ICD Chapter", "15 Leading Causes of Death"]
)
def test_wonder_lists_that_do_not_split_the_deaths(rows, tmp_path, group):
    with pytest.warns(bf.DataWarning, match="would give wrong rates"):
        bf.read_wonder(wonder_export(tmp_path / "export.txt", rows, group))
