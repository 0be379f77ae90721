"""Labels of age groups give the bands that first ages and widths give."""

import numpy as np
import pandas as pd
import pytest
from injected import as_fit
from numpy.testing import assert_array_equal

import bayesfrail as bf

CELLS = {"age": "age", "deaths": "deaths", "exposure": "exposure"}
INF = np.inf


def cells(labels):
    exposure = 1000 * 0.5 ** np.arange(len(labels))
    return pd.DataFrame({"age": labels, "deaths": 20, "exposure": exposure})


@pytest.mark.parametrize(
    ("labels", "options", "starts", "widths"),
    [
        (["<1", "1-4", "5-9", "10+"], {}, [0, 1, 5, 10], [1, 4, 5, INF]),
        ([0, "1 to 4 years", "5 and over"], {}, [0, 1, 5], [1, 4, INF]),
        (["83", "84", "85+"], {}, [83, 84, 85], [1, 1, INF]),
        ([75, 80, "85+"], {"width": 5}, [75, 80, 85], [5, 5, INF]),
        (pd.Categorical(["55-59", "50-54"]), {"width": 5}, [55, 50], [5, 5]),
        (pd.cut([60, 70], [60, 62.5, INF], right=False), {}, [60, 62.5], [2.5, INF]),
        (pd.IntervalIndex.from_arrays([50, 55], [54, 59], "both"), {}, [50, 55], [5, 5]),
        (["[50, 55)", "[55, 60)"], {}, [50, 55], [5, 5]),
    ],
)
def test_the_bands(labels, options, starts, widths):
    counts = bf.Counts(cells(labels), **CELLS, **options)
    assert_array_equal(counts.age, starts)
    assert_array_equal(counts.width, widths)


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["50-54", "55-59"], {"width": 1}, "not the width of the age group .* in 2 rows"),
        (["80-84", "85+"], {"width": 5}, "in 1 row .* leave out width="),
        (["80-84", "85+"], {"width": "deaths"}, "Column 'deaths' is not the width"),
        (["50-54", "Total"], {}, "not a number or an age group in 1 row.*'Total'"),
        (["54-50", "55-59"], {}, "not a number or an age group in 1 row"),
        (["50-55", "55-60"], {}, r'write it as "\[50, 55\)"'),
        (["70 years", "75 years", "80 years", "85+"], {}, "are not 1 apart"),
    ],
)
def test_refusals(labels, options, message):
    with pytest.raises(bf.DataError, match=message):
        bf.Counts(cells(labels), **CELLS, **options)


def test_doubtful_labels_are_announced():
    with pytest.warns(bf.DataWarning, match="right=False"):
        counts = bf.Counts(cells(pd.cut([0, 7], [0, 5, 10], include_lowest=True)), **CELLS)
    assert_array_equal([counts.age, counts.width], [[0, 5], [5, 5]])
    with pytest.warns(bf.DataWarning, match="'65-69' and '65\\+' overlap"):
        bf.Counts(cells(["65-69", "70+", "65+"]), **CELLS)


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize(
    "labels", [["70-74", "75-79", "80+"], pd.cut([70, 75, 80], [70, 75, 80, INF], right=False)]
)
def test_saved_rows_rates_and_prevalences(labels, tmp_path):
    labelled = cells(labels).assign(rate=[0.02, 0.04, 0.1], prevalence=[0.1, 0.2, 0.4])
    numbered = labelled.assign(age=[70, 75, 80], width=[5, 5, INF])
    assert bf.Rates(labelled) == bf.Rates(numbered, width="width")

    model = bf.Model(bf.Counts(labelled, **CELLS), frailty=None, origin=70)
    fit = as_fit(model, model.prior_predictive(seed=0, draws=4))
    fit.idata.attrs["terms"] = 1
    fit.save(tmp_path / "fit.nc", rows=True)
    loaded = bf.load(tmp_path / "fit.nc")
    assert loaded.check_rates().summary().equals(fit.check_rates().summary())
    healthy = (fit.health_expectancy(70, prevalence=x).draws for x in (labelled, numbered))
    assert_array_equal(*healthy)


def test_an_estimate_takes_an_interval_as_a_level():
    df = bf.datasets.nhefs()
    df["smoking"] = pd.cut(df["cigarettes"], [0, 20, 100])
    people = bf.Lifetimes(df, entry="entry", exit="exit", event="died")
    life = bf.observed(people, by="smoking", seed=1).survival(60, to=70, by="smoking")
    assert_array_equal(life.sel(smoking=pd.Interval(20, 100)).draws, life.draws[..., 1])
