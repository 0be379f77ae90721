"""Listen to warnings, and simulate plain gamma-Gompertz lives with no help from the package."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
from scipy import integrate

import bayesfrail as bf

A, B, V = np.exp(-10.8), 0.107, 0.1
AGES = {"entry": "entry", "exit": "exit", "event": "died"}
QUICK = {"seed": 1, "progress": False, "chains": 2}


@contextmanager
def heard():
    """Collect the warnings as a dict from each category to its texts, joined."""
    found = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    for one in caught:
        found[one.category] = f"{found.get(one.category, '')}{one.message}\n"


def texts(result, category):
    return " ".join(str(one) for one in result.warnings if type(one) is category)


def survival(age, a=A, b=B, v=V):
    H = a / b * np.expm1(b * age)
    return (1 + v * H) ** (-1 / v) if v else np.exp(-H)


def expectancy(age, end=200, **law):
    return integrate.quad(lambda x: survival(x, **law), age, end)[0] / survival(age, **law)


def deaths(rng, n, a=A, b=B, v=V):
    z = rng.gamma(1 / v, v, n) if v else 1
    return np.log1p(b / a * rng.exponential(size=n) / z) / b


def followed(death, entry, last, **covariates):
    """Keep those who were alive at entry."""
    df = pd.DataFrame({"entry": entry, "exit": np.minimum(death, last), "died": death < last})
    return df.assign(**covariates)[death > entry].reset_index(drop=True)


def stock(n, seed=0, years=15, ages=(55, 90), **law):
    """About n women and men, the second with a hazard that is e^0.4 times as high."""
    rng = np.random.default_rng(seed)
    n = int(1.4 * n)
    male = rng.integers(2, size=n)
    entry = rng.uniform(*ages, n)
    death = deaths(rng, n, **{"a": A * np.exp(0.4 * male), **law})
    return followed(death, entry, entry + years, sex=np.array(["female", "male"])[male])


def people(df, **options):
    return bf.Lifetimes(df, **AGES, **options)


def exact_cells(edges, size=5e6, growth=0.0, **law):
    """Expected deaths and exposures by fine sums. The last cell is open."""
    x = np.arange(edges[0] + 0.005, 135, 0.01)
    alive = survival(x, **law)
    hazard = np.log(survival(x - 0.005, **law) / survival(x + 0.005, **law)) / 0.01
    years = alive * np.exp(-growth * x)
    years *= size / years.sum()
    cell = np.searchsorted(edges, x) - 1
    sums = {"exposure": np.bincount(cell, years), "deaths": np.bincount(cell, years * hazard)}
    return pd.DataFrame({"age": edges, "width": np.diff([*edges, np.inf]), **sums})


def cells(df, **options):
    return bf.Counts(df, age="age", deaths="deaths", exposure="exposure", **options)
