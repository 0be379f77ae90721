"""Models that answer another question, and estimates at a boundary."""

import numpy as np
import pandas as pd
import pytest
from heard import QUICK, A, cells, deaths, exact_cells, followed, heard, people, stock, texts
from numpy.testing import assert_allclose

import bayesfrail as bf


@pytest.mark.parametrize(
    "term",
    ["exit", "log(time)", "sex * log(time)", "months", "rounded", "status", "died", "(1 | died)"],
)
def test_the_outcome_is_no_covariate(term, tmp_path):
    df = stock(300).eval("time = exit - entry").eval("months = 12 * time")
    df = df.assign(rounded=df["exit"].round(), status=np.where(df["died"], "dead", "alive"))
    df.to_parquet(tmp_path / "people.parquet")
    for source in (df, tmp_path / "people.parquet"):
        with pytest.raises(bf.DataError, match=r"part of the outcome.*slope=.*shape="):
            bf.Model(people(source), level=term)
    if "|" not in term:
        with pytest.raises(bf.DataError, match="part of the outcome"):
            bf.cox(people(df), term)


@pytest.mark.parametrize("term", ["age", "I(age ** 2)", "middle", "(1 | age)"])
def test_nor_is_a_cells_own_age(term):
    df = exact_cells(np.arange(50.0, 96)).eval("middle = age + 0.5")
    with pytest.raises(bf.DataError, match=r"cell's own age.*shape="):
        bf.Model(cells(df, width="width"), level=term)


def test_the_age_at_entry_is_one_even_where_follow_up_is_brief():
    assert "level_effects" in bf.Model(people(stock(20_000, years=0.05)), level="entry").priors


def test_bands_of_age_as_a_category_earn_a_warning():
    df = exact_cells(np.arange(50.0, 96)).assign(band=lambda d: np.where(d["age"] < 70, "a", "b"))
    with heard() as found:
        bf.Model(cells(df, width="width"), level="band").mle()
    assert "'band' are bands of age" in found[bf.ModelWarning]


@pytest.mark.parametrize(
    ("size", "late", "warns"), [(100, 1, True), (2, 1, False), (100, 0, False)]
)
def test_large_clusters_with_delayed_entry_are_sent_to_a_group_term(size, late, warns):
    rng = np.random.default_rng(1)
    hospital = np.arange(2000) // size
    death = deaths(rng, 2000, a=A * rng.gamma(10, 0.1, 2000)[hospital], v=0)
    entry = late * rng.uniform(60, 85, 2000)
    data = people(followed(death, entry, 100, hospital=hospital), cluster="hospital")
    with heard() as found:
        bf.Model(data).mle()
    assert ("(1 | hospital)" in found.get(bf.ModelWarning, "")) == warns


def test_frailty_under_steps_that_are_wider_than_the_data():
    cuts = [60, 70, 80, 90]
    model = bf.Model(people(stock(3000)), baseline=bf.Piecewise(cuts), origin=50)
    for call in (model.mle, model.frailty_test):
        with heard() as found:
            result = call()
        assert "v is pushed to 0" in found[bf.ModelWarning]
        assert "pushed to 0" in " ".join(repr(result).split())
    as_wide = cells(exact_cells([50, *cuts]), width="width")
    with heard() as found:
        bf.Model(as_wide, baseline=bf.Piecewise(cuts), origin=50).fit(**QUICK)
    assert bf.ModelWarning not in found


def makeham_information(df, log_a, b):
    """Of (log a, b, c) at c = 0, in closed form."""
    x, died = df["exit"].to_numpy(), df["died"].to_numpy()
    h = np.exp(log_a + b * x[died])
    nodes, weights = np.polynomial.legendre.leggauss(20)
    length = (df["exit"] - df["entry"]).to_numpy()[:, None] / 2
    t = df["entry"].to_numpy()[:, None] + length * (nodes + 1)
    m0, m1, m2 = (np.sum(length * weights * t**k * np.exp(log_a + b * t)) for k in range(3))
    c0, c1 = np.sum(1 / h), np.sum(x[died] / h)
    return np.array([[m0, m1, c0], [m1, m2, c1], [c0, c1, np.sum(h**-2.0)]])


def test_errors_allow_for_a_makeham_term_that_is_estimated_at_zero():
    checked = 0
    for seed in range(6):
        df = stock(8000, seed, v=0, a=A)
        result = bf.Model(people(df), frailty=None, makeham=True).mle()
        if result.estimates["makeham"] == 0:
            information = makeham_information(df, *result.estimates.iloc[:2])
            assert_allclose(
                result.standard_errors, np.diag(np.linalg.inv(information)) ** 0.5, 0.01
            )
            assert "allow for its being above 0" in " ".join(result.summary().notes)
            checked += 1
    assert checked


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
def test_omegas_interval_stays_above_the_oldest_age():
    df = bf.datasets.channing()
    row = (
        bf.Model(people(df), baseline=bf.DeMoivre(None), frailty=None).mle().summary().loc["omega"]
    )
    assert row["estimate"] - 1.96 * row["se"] < row["lower"] == df["exit"].max()


@pytest.fixture(scope="module")
def regions():
    df = stock(1500)
    df["region"] = np.array(["North", "South", "East", "New York"])[df.index % 4]
    df["code"] = 10 + df.index % 5
    with heard():
        return bf.Model(people(df), level="(1 | region) + (1 | code)", frailty=None).fit(**QUICK)


@pytest.mark.parametrize(
    "at",
    [{"region": "Nrth"}, {"region": "NY"}, {"region": "New Yrok"}, {"code": 41}, {"code": "12"}],
    ids=str,
)
def test_a_mistyped_group_is_never_silently_new(regions, at):
    whole = {"region": "North", "code": 10} | at
    many = pd.DataFrame([whole | dict.fromkeys(at, label) for label in ("new 1", "new 2", "new 3")])
    for call in (
        lambda: regions.life_expectancy(65, at=at),
        lambda: regions.law(whole, draw=0),
        lambda: regions.life_expectancy(
            65, over=pd.concat([many, pd.DataFrame([whole])]).astype(object)
        ),
    ):
        with pytest.warns(bf.ModelWarning, match="call it 'new'"):
            call()


def test_a_group_that_is_called_new_gets_a_note_alone(regions):
    assert "a new group" in " ".join(regions.life_expectancy(65, at={"region": "new"}).notes)
    assert not texts(regions, bf.ModelWarning)
