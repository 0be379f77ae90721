import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesfrail as bf
from bayesfrail.studies.earnings import covariates, moneys_worth, percentile_groups

WAGES = {1970: 25, 1971: 50, 1972: 80, 1973: 100}
INDEXED = {"year": "year", "wage_index": WAGES}


def histories(**people):
    rows = [
        (name, 60 + k, 1970 + k, pay) for name, own in people.items() for k, pay in enumerate(own)
    ]
    return pd.DataFrame(rows, columns=["who", "age", "year", "pay"])


def summarise(df, **options):
    return covariates(
        df, **{"id": "who", "age": "age", "earnings": "pay", "ages": (60, 64)} | options
    )


def test_a_worked_example():
    df = histories(early=[10, 0, 40, 7, 0], late=[5, 15, 32, 50, 0, 9])
    found = summarise(df, **INDEXED, low=25, top_code={1970: 10})
    # Indexed, the careers are 40, 0, 50 and 20, 30, 40, 50.
    expected = {
        "retirement": [63, 64],
        "years": [3, 4],
        "average": [30, 35],
        "trend": [1 / 3, 1],
        "low": [1 / 3, 1 / 4],
        "top": [1 / 3, 0],
    }
    assert found.to_dict("list") == {k: pytest.approx(v) for k, v in expected.items()}
    assert list(summarise(df, **INDEXED, base_year=1971)["average"]) == [15, 17.5]


def test_the_trend_is_kendalls_tau_whatever_the_order_and_absent_zeros():
    pay = np.random.default_rng(0).integers(0, 4, (40, 12))
    pay[:, 8] = 5
    df = histories(**{f"p{k}": own for k, own in enumerate(pay)}).query("pay > 0")
    found = summarise(df.sample(frac=1, random_state=0), ages=(60, 71), absent="zero")
    for k, own in enumerate(pay):
        career = own[: np.flatnonzero(own)[-1]]
        tau = stats.kendalltau(range(len(career)), career).statistic
        assert list(found.loc[f"p{k}", ["average", "trend"]]) == pytest.approx([career.mean(), tau])


def test_people_without_a_career_are_kept_and_counted():
    df = histories(never=[0] * 5, once=[3, 0, 0, 0, 0], level=[5] * 5)
    with pytest.warns(bf.FitWarning, match="For 2 of 3 people"):
        found = summarise(df)
    np.testing.assert_array_equal(found["retirement"], [np.nan, 60, 64])
    np.testing.assert_array_equal(found["average"], [np.nan, np.nan, 5])
    assert found["trend"].isna().all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda df: df.drop(2), {}, "no row for 1 year .* age 62 of 'a'"),
        (lambda df: pd.concat([df, df[:1]]), {}, "age is repeated"),
        (lambda df: df.assign(age=df.age + 0.5), {}, "not a whole number"),
        (lambda df: df.assign(pay=-df.pay), {}, "negative"),
        (lambda df: df.assign(year=df.year - 1), INDEXED, "no value for 'year'"),
        (lambda df: df, {"wage_index": WAGES}, "year= goes with"),
        (lambda df: df, {"year": "year"}, "year= goes with"),
        (lambda df: df, {"base_year": 1970}, "needs wage_index"),
        (lambda df: df, {"top_code": 3}, "above top_code"),
        (lambda df: df, {"year": "year", "top_code": {"1970": 3}}, "none of the years"),
        (lambda df: df, {"ages": (64, 60)}, "two rising"),
    ],
)
def test_bad_histories_are_refused(change, options, message):
    with pytest.raises(bf.DataError, match=message):
        summarise(change(histories(a=[1, 2, 3, 4, 5])), **options)


def test_percentile_groups():
    values = pd.Series([*range(1000, 0, -1), np.nan], index=range(5, 1006))
    groups = percentile_groups(values)
    assert list(groups.value_counts(sort=False)) == [20, 30, 50, 100, *[200] * 3, 100, 50, 30, 20]
    assert (groups[5], groups[1004]) == ("98-100", "0-2")
    assert pd.isna(groups[1005])
    assert list(percentile_groups([1, 2, 3], [50])) == ["0-50", "0-50", "50-100"]
    for arguments, message in [
        (([0] * 90 + [1] * 10,), "Nobody is in"),
        ((values, [0.25, 0.5]), "must rise between 0 and 100"),
        ((["a", "b"],), "finite numbers"),
    ]:
        with pytest.raises(bf.DataError, match=message):
            percentile_groups(*arguments)


def test_moneys_worth_balances_the_scheme():
    coords = {"chain": [0], "draw": [0, 1], "group": ["poor", "rich"]}
    draws = xr.DataArray([[[10, 14.0], [12, 12]]], coords, name="annuity")
    annuity = bf.Estimate(draws, unit="", subject="population")
    worth = moneys_worth(annuity, "group", {"rich": 3, "poor": 1})
    np.testing.assert_allclose(worth.draws[0], [[10 / 13, 14 / 13], [1, 1]])
    with pytest.raises(bf.DataError, match="for each of 'poor', 'rich'"):
        moneys_worth(annuity, "group", {"rich": 3})
