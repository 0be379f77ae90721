"""Rows that ``missing="drop"`` leaves out are counted in every result, and set against the rest."""

import numpy as np
import pandas as pd
import pytest
from heard import AGES, QUICK, cells, exact_cells, heard, people, stock

import bayesfrail as bf


def lacking(df, lost):
    return df.assign(bmi=np.where(lost, np.nan, np.random.default_rng(0).normal(26, 4, len(df))))


@pytest.fixture(scope="module")
def df():
    df = stock(6000, years=8, v=0)
    return lacking(df, np.random.default_rng(1).random(len(df)) < np.where(df["died"], 0.6, 0.25))


def test_the_result_gives_the_rows_and_deaths_and_about_the_bias(df):
    lost = df["bmi"].isna()
    data = people(df, missing="drop")
    with pytest.warns(bf.DataWarning) as caught:
        model = bf.Model(data, level="sex + bmi", frailty=None)
    finding = (
        f"{lost.sum():,} of {len(df):,} people were dropped for missing bmi, with "
        f"{df['died'][lost].sum():,} of the {df['died'].sum():,} deaths."
    )
    assert [warning.message.code for warning in caught] == ["dropped_rows"]
    fit = model.fit(**QUICK)
    life = fit.life_expectancy(65, max_age=95)
    for result in (life, fit.hazard_ratios(), model.mle().hazard_ratios()):
        assert finding in " ".join(repr(result).split())
    everyone = bf.Model(data, level="sex", frailty=None).fit(**QUICK)
    bias = float((life - everyone.life_expectancy(65, max_age=95)).draws.mean())
    assert caught[0].message.args[0].startswith(finding)
    assert next(x.size for x in life.notes if finding in x) == pytest.approx(bias, rel=0.3)


@pytest.mark.filterwarnings("ignore::bayesfrail.DataWarning")
def test_cox_and_the_observed_table_say_so_too(df):
    data = people(df.assign(heavy=(df["bmi"] > 26).where(df["bmi"].notna())), missing="drop")
    assert "were dropped" in repr(bf.cox(data, "bmi").hazard_ratios())
    assert "were dropped" in repr(bf.observed(data, by="heavy", seed=1).life_expectancy(65))


def test_partitions_are_compared_as_a_frame_is(df, tmp_path):
    df.to_parquet(tmp_path / "people.parquet", row_group_size=1000)
    texts = []
    for source in (df, tmp_path / "people.parquet"):
        with heard() as found:
            bf.Model(bf.Lifetimes(source, **AGES, missing="drop"), level="bmi")
        texts.append(found[bf.DataWarning].partition(", with ")[2])
    assert texts[0] == texts[1]


def test_losing_the_old_is_counted_but_is_no_bias():
    df = stock(6000, years=8)
    df = lacking(df, np.random.default_rng(1).random(len(df)) < (df["entry"] - 55) / 50)
    fit = bf.Model(people(df, missing="drop"), level="sex + bmi").fit(**QUICK)
    assert fit.warnings == ()
    assert "were dropped" in repr(fit.life_expectancy(65))


def test_a_few_rows_stay_in_the_notes():
    df = stock(3000)
    df = lacking(df, df.index < 20)
    life = bf.Model(people(df, missing="drop"), level="bmi").fit(**QUICK).life_expectancy(65)
    assert "were dropped" not in repr(life)
    assert any(note.startswith("20 of") for note in life.notes)


def test_deaths_without_an_age_are_warned_of():
    df = stock(3000, years=5)
    undated = df["died"] & (df.index % 4 == 0)
    with pytest.warns(bf.DataWarning, match=f"missing exit, with {undated.sum()} deaths"):
        people(df.assign(exit=df["exit"].mask(undated)), missing="drop")


def test_suppressed_counts_are_warned_of_and_empty_cells_are_not():
    table = exact_cells(np.arange(40, 100), size=20_000).round()
    hidden = table.assign(deaths=table["deaths"].where(table["deaths"] > 4))
    with pytest.raises(bf.DataError, match="suppressed"):
        cells(hidden, width="width")
    with pytest.warns(bf.DataWarning, match="suppresses"):
        cells(hidden, width="width", missing="drop")
    empty = pd.DataFrame({"age": [39], "width": 1, "exposure": 0, "deaths": np.nan})
    assert cells(pd.concat([empty, table]), width="width", missing="drop").dropped == 1


def test_unknown_outcomes_are_set_against_the_deaths():
    df = stock(4000, years=3, ages=(55, 75), v=0)
    unknown = df["died"] & (df.index % 5 == 0)
    assert unknown.mean() < 0.05  # of the rows, from which any loss is printed
    data = people(df.assign(died=df["died"].astype(float).mask(unknown)), missing="drop")
    life = bf.Model(data, frailty=None).fit(**QUICK).life_expectancy(60, max_age=75)
    assert f"{unknown.sum()} of {len(df):,} rows were dropped" in repr(life)
