"""The likelihood under walks, and of cells that hold several cohorts, against a plain one."""

import numpy as np
import pandas as pd
import pytest
from by_year import ORIGIN, WALK, cells, counts, drawn, law_of, lives, people, truth
from graphs import assert_kernel_equals_graph
from life_tables import us_rates
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of
from bayesfrail.inference.refinement import accurate_approximation
from bayesfrail.likelihood.exact import grouped_log_likelihood, log_likelihood
from bayesfrail.numerics.namespace import NUMPY

FRAILTIES = pytest.mark.parametrize("frailty", [None, bf.Gamma()], ids=["none", "gamma"])
LAWS = truth(8, variance=0.2)


def by_row(model, fit):
    design = model._routes.design
    rows = np.arange(len(design.data))
    return grouped_log_likelihood(design, fitted_of(fit).posterior.coefficients, rows)


@FRAILTIES
@pytest.mark.parametrize("n", [100, 1500], ids=["own dates", "shared dates"])
def test_each_life_has_the_plain_likelihood(frailty, n):
    df = people(LAWS, n)
    model, fit = drawn(lives(df), frailty=frailty)
    design = model._routes.design
    first_draw = {key: x[:1] for key, x in fitted_of(fit).posterior.coefficients.items()}
    (curve,) = design.spec.mortality(NUMPY, first_draw, design.values).curves
    assert (curve.table.dates > 1) == (n > 100)
    laws = [law_of(fit, male, draw=2) for male in (0, 1)]
    expected = [
        row.died * np.log(laws[row.male].rate(row.born, row.exit))
        + laws[row.male].log_survival(row.born, row.exit)
        - laws[row.male].log_survival(row.born, row.entry)
        for row in df.iloc[:100].itertuples()
    ]
    assert_allclose(by_row(model, fit)[2, :100], expected, rtol=0, atol=2e-8)


def test_a_death_at_new_year_belongs_to_the_year_that_led_to_it():
    df = pd.DataFrame({"male": [0, 1] * 6, "born": 1930.0, "entry": 70.0, "died": [1, 1, 0] * 4})
    model, fit = drawn(lives(df.assign(exit=71 + df.index // 2)), slope="1", frailty=None)
    assert fit.idata["posterior"]["period"].values.tolist() == list(range(2000, 2006))
    law = law_of(fit, 0)
    expected = law.level + law.slope * 11 + law.k[0] - law.load(1930, 71) + law.load(1930, 70)
    assert by_row(model, fit)[0, 0] == pytest.approx(expected, abs=1e-9)


def grouped(df, edges, years):
    ages = pd.cut(df["age"], edges, right=False, labels=edges[:-1]).astype(float)
    keys = [df["male"], df["year"] // years * years, ages]
    df = df.groupby(keys)[["deaths", "exposure"]].sum().reset_index()
    widths = dict(zip(edges, np.diff(edges), strict=False))
    return df.assign(width=df["age"].map(widths), year_width=years)


def plain_rate(law, row):
    """Weigh each year's single ages by a life table of their own rates."""
    by_year = []
    for year in range(row.year, row.year + row.year_width):
        ages = np.arange(row.age, min(row.age + row.width, 110))
        rates = np.array([law.rate(year - age, age + 0.5) for age in ages])
        alive = np.exp(rates - np.cumsum(rates))
        years = np.where((ages == 109) & (row.width == np.inf), 30, 1)
        dying = alive * -np.expm1(-rates * years)
        by_year.append(dying.sum() / np.sum(dying / rates))
    return stats.gmean(by_year)


@FRAILTIES
@pytest.mark.parametrize(
    ("edges", "years"),
    [(range(60, 101), 1), ([60, 61, 62, 65, 70, 85, np.inf], 1), ([60, 70, 80, 90, np.inf], 2)],
    ids=["single", "groups of ages", "groups of years"],
)
@pytest.mark.one_in(2)
def test_each_cell_has_the_plain_likelihood(frailty, edges, years):
    df = grouped(cells(truth(12), births=2000), list(edges), years).query("year != 2004")
    model, fit = drawn(counts(df), frailty=frailty)
    laws = [law_of(fit, male, draw=1) for male in (0, 1)]
    some = df.iloc[::7]
    means = [row.exposure * plain_rate(laws[row.male], row) for row in some.itertuples()]
    expected = stats.poisson.logpmf(some["deaths"], means)
    assert_allclose(by_row(model, fit)[1, ::7], expected, rtol=1e-9)


def test_a_straight_line_is_recovered_from_wide_cells_under_frailty():
    laws = truth(20, variance=0.3)
    for law in laws:
        law.k, law.j, law.trend_before = -0.02 * np.arange(20.0), np.zeros(20), -0.02
    df = cells(laws, ages=range(ORIGIN, 125))
    df = grouped(df.assign(deaths=df["rate"] * df["exposure"]), [*range(60, 95, 5), np.inf], 5)
    found = bf.Model(counts(df), level="male + I(period - 2000.5)", origin=ORIGIN).mle().estimates
    assert found["level[I(period - 2000.5)]"] == pytest.approx(-0.02, abs=1e-4)
    assert found["level[Intercept]"] == pytest.approx(-4.8, abs=2e-3)
    assert found["variance"] == pytest.approx(0.3, abs=3e-3)


def spells():
    df = people(LAWS, 60).reset_index(names="id")
    middle = (df["entry"] + df["exit"]) / 2
    both = [df.assign(exit=middle, died=0), df.assign(entry=middle, x=-df["x"])]
    return lives(pd.concat(both, ignore_index=True), id="id")


def wide():
    return counts(grouped(cells(truth(6), births=500), [60, 61, 65, 75, 85, np.inf], 1))


def standard():
    return bf.Standard(bf.Rates(us_rates().query("sex == 'male'"), age="age", rate="rate"))


MODELS = {
    "lives": lambda: (lives(people(LAWS, 80)), {}),
    "spells": lambda: (spells(), {"level": f"{WALK} + x", "makeham": True}),
    "clusters": lambda: (
        lives(people(LAWS, 80).assign(family=lambda df: df.index // 3), cluster="family"),
        {},
    ),
    "intervals": lambda: (lives(people(LAWS, 80), death_within=0.5), {"baseline": bf.DeMoivre()}),
    "a shape and a line": lambda: (
        lives(people(LAWS, 80)),
        {"level": f"{WALK} + male:period", "shape": "male"},
    ),
    "pieces": lambda: (
        lives(people(LAWS, 80)),
        {"baseline": bf.Piecewise([70, 80]), "slope": "1", "frailty": None},
    ),
    "weibull": lambda: (lives(people(LAWS, 80)), {"baseline": bf.Weibull(), "slope": "1"}),
    "wide cells": lambda: (wide(), {"shape": "male", "overdispersion": True}),
    "wide cells and a line": lambda: (wide(), {"level": "male * period", "slope": "1"}),
    "a standard": lambda: (wide(), {"baseline": standard(), "frailty": None}),
}


QUICK = ("lives", "a standard")


@pytest.mark.parametrize(
    ("name", "with_gradient"),
    [
        *((name, False) for name in MODELS if name in QUICK),
        *(pytest.param(name, True, marks=pytest.mark.slow) for name in MODELS),
    ],
)
def test_the_sampler_and_pymc_agree(name, with_gradient):
    data, options = MODELS[name]()
    options = {"level": WALK, "slope": "walk(period, by=male)"} | options
    model = bf.Model(data, origin=ORIGIN, **options)
    assert_kernel_equals_graph(model, with_gradient=with_gradient)


@pytest.mark.parametrize("options", [{}, {"level": f"{WALK} + x"}], ids=["plain", "covariate"])
@pytest.mark.one_in(2)
def test_a_register_compresses_within_the_bound(options):
    df = people(LAWS, 120_000)
    model, fit = drawn(
        lives(df), priors={"central_variance": bf.Prior("HalfNormal", sigma=0.2)}, **options
    )
    design = model._routes.design
    # These draws are of the prior, and so much further apart than a posterior's.
    path = accurate_approximation(
        design, fitted_of(fit).parametrisation, fitted_of(fit).posterior.coefficients
    )
    assert path.name == "compressed"
    assert path.terms < 2 * len(df) / 4  # a row has two terms


def test_partitions_have_the_likelihood_of_their_rows(tmp_path):
    df = people(LAWS, 600)
    df.sort_values("born").to_parquet(tmp_path / "people.parquet", row_group_size=100)
    model, fit = drawn(lives(df))
    apart = bf.Model(
        lives(tmp_path / "people.parquet"), level=WALK, slope="walk(period, by=male)", origin=ORIGIN
    )._routes.design
    coefficients = fitted_of(fit).posterior.coefficients
    found = log_likelihood(apart, coefficients)
    assert_allclose(found, by_row(model, fit).sum(axis=1), rtol=1e-9)
