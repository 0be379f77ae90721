"""Tables of hazard ratios, against coefficients, counts by pandas and R's Cox regression."""

import competing
import numpy as np
import pandas as pd
import pytest
from heard import QUICK, cells, exact_cells, heard, people, stock
from matplotlib.figure import Figure

import bayesfrail as bf

ROLES = {"entry": "entry", "exit": "exit", "event": "died"}
Z = 1.959963984540054


@pytest.fixture(scope="module")
def df():
    return bf.datasets.nhefs()


def maximum(df, level, **options):
    with heard():
        options = {"origin": 35, "frailty": None} | options
        return bf.Model(bf.Lifetimes(df, **ROLES), level=level, **options).mle()


def test_cox_gives_the_ratio_and_its_interval_on_one_scale():
    # coxph(Surv(entry, exit, cens) ~ sex, boot::channing): 0.3219, with a standard error of 0.1733
    result = bf.cox(bf.Lifetimes(bf.datasets.channing(), **ROLES), "sex")
    expected = np.exp(0.3219 + 0.1733 * Z * np.array([0, -1, 1]))
    row = result.hazard_ratios().loc[("sex", "male")]
    np.testing.assert_allclose(row[["hazard_ratio", "lower", "upper"]], expected, rtol=1e-3)
    columns = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]
    np.testing.assert_allclose(result.summary()[columns].iloc[0], expected, rtol=1e-3)


def test_each_level_has_its_people_and_deaths(df):
    table = maximum(df, "sex + education").hazard_ratios()
    for name in ("sex", "education"):
        rows = table.loc[name]
        counted = df.groupby(df[name].astype(str))["died"].agg(["size", "sum"]).loc[rows.index]
        np.testing.assert_array_equal(rows[["people", "deaths"]], counted)
        assert rows["hazard_ratio"].iloc[0] == 1
        assert rows["lower"].isna().tolist() == [True] + [False] * (len(rows) - 1)
    assert "reference" in repr(table)


def test_a_number_has_a_stated_unit(df):
    mle = maximum(df.assign(yearly=df["cigarettes"] * 365), "yearly")
    slope, error = mle.estimates["level[yearly]"], mle.standard_errors["level[yearly]"]
    for per, unit in ((None, 1000), ({"yearly": 3650}, 3650)):
        row = mle.hazard_ratios(per=per).loc[("yearly", f"per {unit:,}")]
        expected = np.exp(unit * (slope + Z * error * np.array([0, -1, 1])))
        np.testing.assert_allclose(row[["hazard_ratio", "lower", "upper"]], expected, rtol=1e-5)
    with pytest.raises(bf.DataError, match="per= is for numbers"):
        mle.hazard_ratios(per={"sex": 2})


def test_an_interaction_gives_a_ratio_in_each_group(df):
    mle = maximum(df, "sex * cigarettes")
    main, more = mle.estimates[["level[cigarettes]", "level[sex=male:cigarettes]"]]
    found = mle.hazard_ratios()["hazard_ratio"]
    smoking = found[found.index.get_level_values(0).str.startswith("cigarettes")]
    np.testing.assert_allclose(smoking, np.exp([main, main + more]))


def test_a_ratio_that_changes_with_age_says_at_which(df):
    mle = maximum(df, "sex", slope="sex")
    table = mle.hazard_ratios(age=80)
    level, slope = mle.estimates[["level[sex=male]", "slope[sex=male]"]]
    assert table["hazard_ratio"].iloc[1] == pytest.approx(np.exp(level + 45 * slope))
    assert table.title.endswith("at age 80")
    assert "at age" not in maximum(df, "sex").hazard_ratios().title


def test_a_posterior_gives_the_ratio_at_equal_frailty(df):
    with heard():
        fit = bf.Model(bf.Lifetimes(df, **ROLES), level="sex", origin=35).fit(**QUICK)
    table = fit.hazard_ratios(ci_prob=0.9)
    expected = fit.summary(ci_prob=0.9).loc["level[sex=male]", ["median", "lower", "upper"]]
    found = table.loc[("sex", "male"), ["hazard_ratio", "lower", "upper"]]
    np.testing.assert_allclose(found, np.exp(expected.astype(float)), rtol=1e-4)
    assert "of equal frailty" in table.notes[0]

    ax = table.plot(Figure().subplots())
    assert ax.get_xscale() == "log"
    assert ax.get_xlim()[0] < 1 < found["upper"] < ax.get_xlim()[1]


def test_each_cause_has_its_own_ratios():
    people = competing.lives(3000)
    with heard():
        table = bf.Model(bf.Lifetimes(people, **competing.ROLES), level="male", frailty=None).mle()
    table = table.hazard_ratios()
    alone = maximum(people.assign(died=people["cause"] == "heart"), "male").hazard_ratios()
    pd.testing.assert_frame_equal(pd.DataFrame(table.loc["heart"]), pd.DataFrame(alone), rtol=1e-3)


def test_a_model_without_covariates_has_no_ratios(df):
    with pytest.raises(bf.DataError, match="no covariate"):
        maximum(df, "1").hazard_ratios()


def test_a_trend_is_read_within_the_datas_years():
    cells = bf.datasets.denmark().query("age >= 65 and year >= 2003")
    roles = {name: name for name in ("age", "width", "deaths", "exposure", "year")}
    with heard():
        mle = bf.Model(bf.Counts(cells, **roles), level="sex * period", frailty=None).mle()
    table = mle.hazard_ratios()
    male, trend = mle.estimates[["level[sex=male]", "level[sex=male:period]"]]
    found = table.loc[("sex, at period 2008", "male"), "hazard_ratio"]
    assert found == pytest.approx(np.exp(male + 2008 * trend))
    cell, p_value = table.rounded().iloc[-1, :2]
    assert (len(cell.split()[0]), p_value) == (len("0.975"), "<0.001")


def test_it_says_that_a_makeham_term_is_left_out(df):
    assert any("Makeham" in note for note in maximum(df, "sex", makeham=True).hazard_ratios().notes)


@pytest.mark.parametrize("kind", ["plain", "survey", "copies", "spells", "parquet", "counts"])
@pytest.mark.filterwarnings("ignore::bayesfrail.MisfitWarning")  # as these copies are made up
def test_each_count_in_the_table_is_the_frames(kind, tmp_path):
    df = stock(1000).assign(w=lambda df: 1 + df.index % 3, person=lambda df: df.index)
    copies = df["w"] if kind == "copies" else 1 + 0 * df["w"]
    expected = (
        pd.DataFrame({"people": copies, "deaths": copies * df["died"]}).groupby(df["sex"]).sum()
    )
    middle = (df["entry"] + df["exit"]) / 2
    df.to_parquet(tmp_path / "people.parquet")
    if kind == "counts":
        table = exact_cells(np.arange(60, 100), size=1e4).round()
        table = pd.concat([table.assign(sex="female"), (table * [1, 1, 0.5, 1]).assign(sex="male")])
        expected = table.groupby("sex")[["exposure", "deaths"]].sum()
    data = {
        "plain": lambda: people(df),
        "survey": lambda: people(df, survey_weights="w"),
        "copies": lambda: people(df, weights="w"),
        "spells": lambda: people(
            pd.concat([df.assign(exit=middle, died=False), df.assign(entry=middle)]), id="person"
        ),
        "parquet": lambda: people(tmp_path / "people.parquet"),
        "counts": lambda: cells(table, width="width"),
    }[kind]()
    ratios = bf.Model(data, level="sex").mle().hazard_ratios()
    np.testing.assert_allclose(ratios.iloc[:, -2:], expected)
