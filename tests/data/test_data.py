"""What `Lifetimes` and `Counts` take, and how they refuse the rest."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from kinds import lifetimes
from numpy.testing import assert_allclose

import bayesfrail as bf

PEOPLE = pd.DataFrame(
    {
        "entry": [60.0, 61, 62, 63, 64, 65],
        "exit": [70.0, 75, 80, 66, 90, 85],
        "died": [1, 0, 1, 0, 1, 1],
        "sex": list("fmfmmf"),
        "pair": [1, 1, 2, 2, 3, 3],
        "w": [1.0, 1, 2, 2, 3, 3],
    },
    index=list("abcdef"),
)
CELLS = pd.DataFrame(
    {"age": [60.0, 61, 62, 63], "d": [1, 2.5, 0, 4], "e": 100.0, "n": 1.0, "year": 2000},
    index=list("abcd"),
)


def changed(df, **columns):
    """The table with these values in its rows b and c."""
    return df.assign(**{k: [df[k].iloc[0], *[v] * 2, *df[k].iloc[3:]] for k, v in columns.items()})


def cells(df, **options):
    return bf.Counts(df, **{"age": "age", "deaths": "d", "exposure": "e"} | options)


def refusal(column, fix, rows=("b", "c")):
    """The error that names the column, the count, the first rows and the fix, in that order."""
    first = ".*; ".join(rows)
    pattern = rf"'{column}'.* in {len(rows)} rows? of \d\. First rows, by index: {first}.*"
    return pytest.raises(bf.DataError, match=pattern + re.escape(fix))


@pytest.mark.parametrize(
    ("values", "options", "column", "fix"),
    [
        ({"exit": 50}, {}, "exit", "correct or remove those rows"),
        ({"exit": np.nan}, {}, "exit", 'missing="drop"'),
        ({"entry": None}, {}, "entry", 'missing="drop"'),
        ({"exit": " "}, {}, "exit", 'missing="drop"'),
        ({"exit": np.inf}, {}, "exit", "Correct or remove"),
        ({"exit": "85+"}, {}, "exit", "make them missing"),
        ({"entry": -9}, {}, "entry", "a code for an unknown value"),
        ({"exit": 999}, {}, "exit", ""),
        ({"died": 2}, {}, "died", "event_label="),
        ({"died": 0.5}, {}, "died", "event_label="),
        ({"died": np.nan}, {}, "died", "Where that means alive, fill in 0"),
        ({"entry": 70, "exit": 70, "died": 1}, {}, "exit", "completed_years=True"),
        ({"w": -1}, {"weights": "w"}, "w", "correct it"),
        ({"w": np.inf}, {"survey_weights": "w"}, "w", "Correct or remove"),
        ({"sex": ""}, {"survey_weights": "w", "psu": "sex"}, "sex", "Fill the values in"),
        ({"w": np.nan, "died": 1}, {"death_within": "w"}, "w", "Fill the values in"),
    ],
)
def test_bad_rows_are_named(values, options, column, fix):
    with refusal(column, fix):
        lifetimes(changed(PEOPLE, **values), **options)


@pytest.mark.parametrize(
    "column",
    [
        lambda x: pd.arrays.FloatingArray(x, np.zeros(6, bool)),
        lambda x: pd.arrays.ArrowExtensionArray(pa.array(x)),
        lambda x: pd.array(x, dtype="Int64"),
    ],
)
def test_a_nan_inside_a_nullable_column_is_missing(column):
    df = PEOPLE.assign(exit=column(changed(PEOPLE, exit=np.nan)["exit"].to_numpy(float)))
    with refusal("exit", "Fill the values in"):
        lifetimes(df)
    assert lifetimes(df, missing="drop").dropped == 2


def test_ages_outside_the_law():
    with refusal("entry", "Lower origin= to 60", "ab"):
        bf.Model(lifetimes(PEOPLE), origin=62)
    with refusal("exit", "raise it above 90", "ef"):
        bf.Model(lifetimes(PEOPLE), baseline=bf.DeMoivre(85))
    with refusal("exit", "Lower origin=", "a"):
        bf.Model(lifetimes(PEOPLE.drop("d"), entry=None), origin=70)
    with refusal("age", "Lower origin= to 60", "a"):
        bf.Model(cells(CELLS), origin=61)
    with pytest.raises(bf.DataError, match=r"cuts 60.0, 95.0 are not inside.*60 to 90"):
        bf.Model(lifetimes(PEOPLE), baseline=bf.Piecewise([60, 70, 95]))


def test_rounding_does_not_put_an_age_before_the_origin():
    df = pd.DataFrame({"born": [1983.2], "entry": 2048.2, "exit": 2050.0, "died": 1})
    assert df["entry"][0] - df["born"][0] < 65
    assert "ages 65.0 to 66.8" in repr(bf.Model(lifetimes(df, birth="born"), origin=65))


def test_spells_and_clusters_that_cannot_be():
    with refusal("pair", "use cluster= in place of id=", "bdf"):
        lifetimes(PEOPLE, id="pair")
    spells = PEOPLE.assign(entry=[60, 70, 60, 70, 60, 75], exit=[70, 80] * 3, died=[0, 1] * 3)
    with refusal("pair", "only in each person's last spell", "d"):
        lifetimes(changed(spells, died=1), id="pair")
    with refusal("pair", "close the gap", "f"):
        lifetimes(spells, id="pair", cluster="w")
    with refusal("sex", "belongs to one cluster", "ef"):
        lifetimes(spells[4:], id="pair", cluster="sex")
    with refusal("w", "give them one value", "abcd"):
        lifetimes(changed(PEOPLE, w=7), cluster="pair", weights="w")
    with refusal("sex", "give them one value", "abcd"):
        bf.Model(lifetimes(PEOPLE[:4], cluster="pair"), variance="sex")


def test_windows_that_cannot_be():
    with refusal("died", "leave it out", "bd"):
        lifetimes(PEOPLE, deaths_until=95)
    with refusal("exit", "Correct the window", "ef"):
        lifetimes(PEOPLE, event=None, deaths_until=80)
    with refusal("exit", "Correct the window", "cef"):
        lifetimes(PEOPLE, event=None, deaths_until=80, death_within=1)


def test_dates_that_cannot_be():
    dated = PEOPLE.assign(born="1930-01-31", entry="1990-06-01", exit="2000-01-01")
    with refusal("born", "pd.to_datetime"):
        lifetimes(changed(dated, born="31/01/1930"), birth="born")
    with refusal("born", "pd.to_datetime"):
        lifetimes(changed(dated.assign(born=pd.Timestamp(1930, 1, 1)), born="?"), birth="born")
    with refusal("entry", "Correct the dates"):
        lifetimes(changed(dated, born="1995-01-01"), birth="born")
    with refusal("exit", 'death_within=1 and unit="days"', "c"):
        lifetimes(changed(dated, exit="1990-06-01"), birth="born")
    with pytest.raises(bf.DataError, match=r"'entry' is not a calendar year.*cohort="):
        lifetimes(PEOPLE.assign(born=1930), birth="born")
    with pytest.raises(bf.DataError, match="need birth="):
        lifetimes(PEOPLE.assign(exit=pd.Timestamp(2000, 1, 1)))
    with pytest.raises(bf.DataError, match=r"calendar years, pass .* birth="):
        lifetimes(PEOPLE.assign(entry=1990, exit=2000))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exit": "exti"}, r"no column 'exti'\. Did you mean 'exit'\? Use one of 'entry'"),
        ({"exit": PEOPLE["exit"]}, "by its name, as a string, not as Series"),
        ({"exit": None}, "exit=, or of time since as follow_up="),
        ({"event": None}, "who died as event="),
        ({"unit": "weeks"}, "'years', 'months', 'days'"),
        ({"unit": ["days"]}, "'years', 'months', 'days'"),
        ({"missing": "ignore"}, '"error" or "drop"'),
        ({"entry": np.nan}, "a finite number"),
        ({"event": "sex", "event_label": "dead"}, "never holds the event_label 'dead'.*'f', 'm'"),
        ({"follow_up": "w"}, "exit= and follow_up= cannot go together"),
        ({"follow_up_unit": "days"}, "needs follow_up="),
        ({"exit": None, "entry": None, "follow_up": "w"}, "needs entry="),
        ({"strata": "pair"}, "needs survey_weights="),
        ({"psu": "pair"}, "needs survey_weights="),
        ({"birth": "w", "cohort": "w"}, "cannot go together: birth= is for"),
        ({"birth": "w", "unit": "days"}, "dates, which have no unit"),
        ({"weights": "w", "survey_weights": "w"}, "cannot go together: a weight counts"),
        ({"deaths_until": 99, "id": "pair"}, "cannot go together: a death record"),
        ({"deaths_until": 99, "cluster": "pair"}, "cannot go together: relatives"),
        ({"death_within": 1, "cluster": "pair"}, "cannot go together: a shared frailty"),
        ({"survey_weights": "w", "strata": "w", "psu": "pair"}, "only one sampling unit.*Merge"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(bf.DataError, match=message):
        lifetimes(PEOPLE, **options)


@pytest.mark.parametrize(
    ("df", "message"),
    [
        (PEOPLE.assign(died=0), "'died' marks no deaths in 6 rows.*event_label="),
        (PEOPLE[:0], "no rows"),
        (PEOPLE.to_dict(), "must be a pandas DataFrame, .* not dict"),
        (PEOPLE.rename(columns={"w": "exit"}), "2 columns are called 'exit'"),
        (PEOPLE.assign(died=[[1]] * 6), "'died' holds lists"),
    ],
)
def test_bad_tables(df, message):
    with pytest.raises(bf.DataError, match=message):
        lifetimes(df)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origin": -1}, "origin= must be an age"),
        ({"origin": "60"}, "origin= must be an age"),
        ({"makeham": 0.01}, "makeham= is True, False or a formula"),
        ({"overdispersion": True}, r"for bf\.Counts"),
        ({"baseline": bf.Gompertz}, "Mind the parentheses"),
        ({"frailty": None, "variance": "sex"}, "there is no variance"),
        ({"baseline": bf.Piecewise([70]), "slope": "sex"}, "Piecewise has no slope"),
    ],
)
def test_options_that_make_no_sense(options, message):
    with pytest.raises(bf.DataError, match=message):
        bf.Model(lifetimes(PEOPLE), **options)


def test_a_model_needs_wrapped_data_and_mle_needs_no_groups():
    with pytest.raises(bf.DataError, match="Wrap the table"):
        bf.Model(PEOPLE)
    with pytest.raises(bf.DataError, match=r"Use fit\(\)"):
        bf.Model(lifetimes(PEOPLE), level="(1 | pair)").mle()


def test_a_makeham_term_in_a_large_cluster():
    df = pd.concat([PEOPLE] * 8).assign(family=1)
    with pytest.raises(bf.DataError, match=r"32 deaths.*limit is 30.*\(1 \| group\)"):
        bf.Model(lifetimes(df), makeham=True).mle()


class TestDropping:
    def test_rows_are_counted_for_the_columns_in_use(self):
        df = bf.datasets.channing().assign(unused=np.nan)
        df.loc[:2, "exit"], df.loc[2:6, "sex"] = np.nan, None
        data = lifetimes(df, missing="drop")
        ml = bf.Model(data, level="sex", origin=60).mle()
        assert "7 rows with missing values dropped" in " ".join(repr(ml).split())
        assert data.dropped == 3
        assert "3 rows with missing values dropped" in repr(bf.Model(data))
        complete = bf.Model(lifetimes(df[7:]), level="sex", origin=60).mle()
        assert ml.log_likelihood == pytest.approx(complete.log_likelihood)

    def test_a_missing_covariate_is_otherwise_refused(self):
        with refusal("sex", 'missing="drop"'):
            bf.Model(lifetimes(changed(PEOPLE, sex=None)), level="sex")

    def test_survivors_need_no_interval(self):
        df = PEOPLE.assign(within=PEOPLE["w"].where(PEOPLE["died"] == 1))
        assert len(lifetimes(df)) == len(lifetimes(df, missing="drop")) == 6

    def test_losing_every_survivor_warns(self):
        df = PEOPLE.assign(exit=PEOPLE["exit"].where(PEOPLE["died"] == 1))
        with pytest.warns(bf.FitWarning, match="2 of 6 people were dropped.*Only deaths are left"):
            lifetimes(df, missing="drop")

    def test_losing_every_row(self):
        with pytest.raises(bf.DataError, match="none would be left"):
            lifetimes(PEOPLE.assign(exit=np.nan), missing="drop")

    def test_cells(self):
        with pytest.warns(bf.DataWarning, match="2 of 4 cells were dropped.*suppresses them"):
            assert cells(changed(CELLS, d=np.nan), width="n", missing="drop").dropped == 2


@pytest.mark.parametrize(
    ("values", "options", "column", "fix"),
    [
        ({"d": -1}, {}, "d", "correct it"),
        ({"e": np.nan}, {}, "e", 'missing="drop"'),
        ({"age": "old"}, {}, "age", "Remove the rows of totals"),
        ({"age": 999}, {}, "age", "Give ages in years"),
        ({"e": 0, "d": 1}, {}, "d", "Merge those cells"),
        ({"n": 0}, {"width": "n"}, "n", "ages 60 to 64 have width 5"),
    ],
)
def test_bad_cells_are_named(values, options, column, fix):
    with refusal(column, fix):
        cells(changed(CELLS, **values), **options)


@pytest.mark.parametrize(
    ("ages", "width"),
    [([60, 65, 70, 75], 1), ([0, 1, 5, 10], 1), ([0, 1, 5, 10], 5), ([50, 60, 70, 80], 5)],
)
def test_one_width_that_the_ages_contradict(ages, width):
    with pytest.raises(bf.DataError, match=f"are not {width} apart.*Pass width="):
        cells(CELLS.assign(age=ages), width=width)


def test_cells_with_no_deaths_at_all():
    with pytest.raises(bf.DataError, match="'d' has no deaths in 4 rows"):
        cells(CELLS.assign(d=0))


AWKWARD = {
    "nullable": lambda df: df.convert_dtypes(),
    "arrow": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda df: df.astype(object),
    "text": lambda df: df.astype(str),
    "repeated index": lambda df: df.set_axis([7] * len(df)),
    "two-level index": lambda df: df.set_index(["sex", "died"], drop=False),
    "reversed": lambda df: df[::-1],
    "unused categories": lambda df: df.assign(
        sex=pd.Categorical(df["sex"].astype(str), ["other", "female", "male", "unknown"])
    ),
    "padded names": lambda df: df.rename(columns=lambda name: f" {name.upper()} "),
}


@pytest.mark.parametrize("missing", ["error", "drop"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_tables_give_rs_estimates(name, missing):
    """Channing House with a Gompertz law, as flexsurv 2.3.2 fits it."""
    df = AWKWARD[name](bf.datasets.channing())
    before = df.copy()
    ml = bf.Model(lifetimes(df, missing=missing), level="sex", frailty=None, origin=60).mle()
    assert_allclose(ml.estimates, [-4.9589151, 0.3616611, 0.0953438], atol=1e-4)
    pd.testing.assert_frame_equal(df, before)


def test_later_edits_to_the_table_do_not_reach_the_model():
    df = bf.datasets.channing()
    model = bf.Model(lifetimes(df), level="sex", origin=60)
    df.loc[:, "exit"] += 5
    assert model.mle().log_likelihood == pytest.approx(-642.2640, abs=1e-3)
