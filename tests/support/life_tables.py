"""Real tables of deaths from the reference data, and life tables computed plainly."""

import json

import numpy as np
import pandas as pd

import bayesfrail as bf

STARTS = [0, 1, *range(5, 95, 5)]
COUNTRIES = {"BGR": "txt", "NLD": "txt", "PRT": "txt.gz"}


def counts(df):
    width = "width" if "width" in df else 1
    return bf.Counts(df, age="age", deaths="deaths", exposure="exposure", width=width)


def reference(shared, name):
    lines = json.loads((shared / "reference" / "extended" / "values.json").read_text())
    line = next(line for line in lines if line["id"] == name)
    return line, pd.read_csv(shared / "reference" / "extended" / line["file"])


def nation(shared, country):
    files = (f"{country}.{kind}_1x1.{COUNTRIES[country]}" for kind in ("Deaths", "Exposures"))
    return bf.read_hmd(*(shared / "files" / "hmd" / file for file in files))


def england(shared, year=2015):
    """Deaths and people by decile of deprivation, sex and age."""

    def read(name):
        df = pd.read_csv(shared / "files" / "areas" / f"england_{name}.csv")
        df = df[df["year"] == year].groupby(["imd", "sex"]).sum(numeric_only=True).iloc[:, 1:-1]
        return df.set_axis(pd.Index(STARTS, name="age"), axis=1).stack()

    df = pd.DataFrame({"deaths": read("deaths"), "exposure": read("population")}).reset_index()
    return df.assign(
        width=df["age"].map(dict(zip(STARTS, np.diff([*STARTS, np.inf]), strict=True)))
    )


def denmark(shared):
    """Deaths and years lived by municipality, sex and group of ages, in 2015–19."""
    df = pd.read_csv(shared / "files" / "areas" / "denmark.csv.gz")
    df = df.query("sex != 'b' and period == '2015-19'").rename(columns={"death": "deaths"})
    return grouped(df.rename(columns={"name": "area"}), ["area", "sex"], [*STARTS, 95, 100])


def grouped(df, keys, edges):
    starts = pd.cut(df["age"], edges, right=False, labels=edges[:-1]).astype(float)
    df = df.groupby([*keys, starts])[["deaths", "exposure"]].sum().reset_index()
    return df.assign(width=df["age"].map(dict(zip(edges, np.diff(edges), strict=False))))


def chiang(df, age=0):
    """Life expectancy and its standard error. Deaths fall mid-band, but infants' at 0.1 years."""
    df = df[df["age"] >= age]
    deaths, rate = df["deaths"].to_numpy(float), (df["deaths"] / df["exposure"]).to_numpy()
    width = np.broadcast_to(df.get("width", 1.0), len(df))
    closed = width < np.inf
    n, m = width[closed], rate[closed]
    lived = np.where(df["age"].to_numpy()[closed] == 0, 0.1, n / 2)
    q = n * m / (1 + (n - lived) * m)
    alive = np.cumprod(np.r_[1, 1 - q])
    years = np.r_[alive[:-1] * (n - (n - lived) * q), 0 if closed.all() else alive[-1] / rate[-1]]
    expectancy = np.cumsum(years[::-1])[::-1] / alive
    of_q = np.divide(q * q * (1 - q), deaths[closed], out=0 * q, where=q > 0)
    variance = np.sum((alive[:-1] * (n - lived + expectancy[1:])) ** 2 * of_q)
    return expectancy[0], np.sqrt(variance + years[-1] ** 2 / max(deaths[-1], 1))


def mean(estimate):
    return estimate.draws.mean(("chain", "draw")).to_numpy()


def us_rates():
    """The shipped life table as rates, by sex."""
    df = bf.datasets.us_life_table()
    return df.assign(rate=-np.log1p(-df["qx"])).drop(columns="qx")


def expected_cells(rates, births):
    """The deaths and years of a stationary population, whose rates are constant in each year."""
    alive = births * np.exp(-rates["rate"].cumsum().shift(fill_value=0))
    deaths = alive * -np.expm1(-rates["rate"])
    return rates.assign(deaths=deaths, exposure=deaths / rates["rate"])


def england_by_cause(shared, year=2015):
    """The same cells, with a row for each cause of death that repeats the exposure."""
    df = pd.read_csv(shared / "files" / "areas" / "england_deaths.csv")
    df = df[df["year"] == year].set_index(["imd", "sex", "cause"]).iloc[:, 1:-1]
    deaths = df.set_axis(pd.Index(STARTS, name="age"), axis=1).stack().rename("deaths")
    return deaths.reset_index().merge(england(shared, year).drop(columns="deaths"))
