"""What a walk accepts and refuses."""

import pytest
from by_year import ORIGIN, WALK, cells, counts, truth

import bayesfrail as bf


@pytest.fixture(scope="module")
def df():
    return cells(truth(20), births=300)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": "walk(year)"}, "takes only period"),
        ({"level": "walk(period - 2000)"}, "Cannot use level"),
        ({"variance": "walk(period)"}, "goes in level=, slope= or shape="),
        ({"shape": "walk(period)"}, "level= has none"),
        ({"level": "male:walk(period)"}, "can only be added"),
        ({"level": "walk(period, by=period)"}, "runs with age"),
        ({"level": "walk(period) + I(period - 2000)"}, "plain period"),
        ({"level": "walk(period)", "slope": "period"}, "runs with age"),
        ({"level": WALK, "baseline": bf.VaupelYashin()}, "cannot be used with"),
        ({"level": WALK, "baseline": bf.DeMoivre(None)}, "fixed omega"),
        ({"slope": WALK, "baseline": bf.Weibull()}, "linear in b"),
        ({"slope": WALK, "baseline": bf.Piecewise([70])}, "has no slope"),
    ],
)
def test_a_misplaced_walk_is_refused(df, options, message):
    with pytest.raises(bf.DataError, match=message):
        bf.Model(counts(df), origin=ORIGIN, **options)


def test_it_needs_dates(df):
    with pytest.raises(bf.DataError, match=r"year= in bf\.Counts"):
        bf.Model(counts(df.drop(columns="year")), level=WALK)


@pytest.mark.parametrize(
    ("rows", "width", "seen"),
    [("year < 2004", 1, "4 years"), ("year == 2000", 1, "1 year"), ("year % 5 == 0", 5, "4 years")],
)
def test_too_few_years_are_refused_with_the_number_needed(df, rows, width, seen):
    data = counts(df.query(rows).assign(year_width=width))
    with pytest.raises(bf.DataError, match=f"at least 5 calendar years.* have {seen}"):
        bf.Model(data, level=WALK, origin=ORIGIN)


def test_five_years_are_enough_however_far_apart(df):
    model = bf.Model(counts(df.query("year % 4 == 0")), level=WALK, origin=ORIGIN)
    years = model.prior_predictive(seed=1, draws=4).idata["posterior"]["period"]
    assert years.values.tolist() == list(range(2000, 2017))


def test_maximum_likelihood_is_refused(df):
    with pytest.raises(bf.DataError, match="Use fit"):
        bf.Model(counts(df), level=WALK, origin=ORIGIN).mle()


def test_the_widths_of_years_are_checked(df):
    roles = {name: name for name in ("age", "deaths", "exposure")}
    with pytest.raises(bf.DataError, match="Pass that as year="):
        bf.Counts(df, **roles, year_width=5)
    with pytest.raises(bf.DataError, match="year=2000 and year_width=5"):
        bf.Counts(df, **roles, year="year", year_width="year")
    with pytest.warns(bf.DataWarning, match='Pass year_width="year_width"'):
        bf.Counts(df.assign(year_width=5), **roles, year="year")
