"""The quick rules for wide cells give the exact likelihood, to the bound that a fit must meet."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import bayesfrail as bf
from bayesfrail.inference.geometry import standardise
from bayesfrail.inference.modes import starting_values
from bayesfrail.likelihood.approximations import TOLERANCE, approximations_of
from bayesfrail.likelihood.exact import log_likelihood
from bayesfrail.numerics.namespace import NUMPY

AGES = [0, 1, *range(5, 95, 5)]


def table(count, ages=AGES, years=(2010,)):
    """Simulate deaths in an abridged table, under a hazard that is not quite Gompertz."""
    rng = np.random.default_rng(count)
    index = pd.MultiIndex.from_product([range(count), [0, 1], years, ages])
    df = index.to_frame(index=False, name=["area", "male", "year", "age"])
    df["width"] = df["age"].map(dict(zip(ages, [*np.diff(ages), np.inf], strict=True)))
    x = (df["age"] + np.minimum(df["width"], 8) / 2 - 70) / 10
    df["exposure"] = rng.lognormal(7.5, 1, count)[df["area"]] * np.exp(-np.exp(x - 1.5))
    level, slope = (rng.normal(*moments, count)[df["area"]] for moments in ((0, 0.15), (1, 0.04)))
    rate = np.exp(-4 + 0.4 * df["male"] + level + slope * x + 0.01 * x**2) + 0.004 * (x < -6.9)
    return df.assign(deaths=rng.poisson(df["exposure"] * rate * 0.98 ** (df["year"] - 2010)))


def counts(df, **options):
    return bf.Counts(df, age="age", width="width", deaths="deaths", exposure="exposure", **options)


def rules_and_error(model):
    design, parametrisation = model._routes.design, model._routes.parametrisation
    approximation = next(approximations_of(design))
    start = starting_values(design, parametrisation)
    coordinates = standardise(parametrisation, approximation, start)
    draws = coordinates.coefficients(np.random.default_rng(7).normal(size=(8, coordinates.size)))
    rules = {type(rule).__name__ for part in approximation.parts for rule in part.rules}
    return rules, approximation.log_likelihood(draws) - log_likelihood(design, draws)


@pytest.mark.parametrize(
    ("growth", "options"),
    [(0, {"frailty": None}), (0.02, {}), (0, {"frailty": None, "shape": "male + (1 | area)"})],
    ids=["plain", "frailty and growth", "shape"],
)
def test_no_cell_needs_the_exact_integral(growth, options):
    data = counts(table(60, AGES[8:]), growth=growth)
    model = bf.Model(data, level="male + (1 | area)", slope="(1 | area)", origin=35, **options)
    rules, error = rules_and_error(model)
    assert rules == {"QuickIntegral"}
    assert np.ptp(error) < TOLERANCE / 2


@pytest.mark.parametrize("start", [65, 85, 100])
def test_an_open_group_has_the_rate_of_its_life_table(start):
    df = pd.DataFrame({"age": start, "width": np.inf, "deaths": 50, "exposure": 400}, range(60))
    df = pd.concat([df, df[:1].assign(age=start - 5, width=5, deaths=20)], ignore_index=True)
    design = bf.Model(counts(df), frailty=None, origin=50)._routes.design
    (part,) = next(approximations_of(design)).parts
    coefficients = {"level": np.array([[-5.5]]), "slope": np.array([[0.1]])}
    (rates,) = part.log_rates(design.spec.mortality(NUMPY, coefficients, part.values))
    hazard = np.exp(-5.5 + 0.1 * (start - 50))
    expectancy = integrate.quad(lambda t: np.exp(-hazard * np.expm1(0.1 * t) / 0.1), 0, 80)[0]
    assert_allclose(np.exp(rates[0, -1]), 1 / expectancy, rtol=1e-4)


@pytest.mark.parametrize(
    ("level", "options", "data"),
    [
        ("male * period + (1 + period | area)", {}, {"growth": 0.01}),
        ("male + walk(period, by=area)", {"slope": "walk(period)", "shape": "male"}, {}),
        ("male + period", {"makeham": True}, {"year_width": 2}),
    ],
    ids=["trends and growth", "walks and a shape", "Makeham and two years"],
)
def test_the_period_table_gives_the_rates_of_the_lexis_squares(level, options, data):
    cells = counts(table(3, AGES[8:], range(2000, 2012, 2)), year="year", **data)
    rules, error = rules_and_error(bf.Model(cells, level=level, frailty=None, **options))
    assert rules == {"PeriodSquares"}
    assert_allclose(error, 0, atol=1e-7)


@pytest.mark.parametrize(("frailty", "shift"), [(bf.Gamma(), 0), (None, 0.25)])
def test_cohorts_are_followed_where_the_period_table_would_differ(frailty, shift):
    df = table(3, AGES[8:], range(2000, 2006))
    cells = counts(df.assign(year=df["year"] + shift), year="year")
    model = bf.Model(cells, level="walk(period)", slope="walk(period)", frailty=frailty, origin=35)
    assert not any(part.period for part in next(approximations_of(model._routes.design)).parts)
