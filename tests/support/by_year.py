"""A gamma-Gompertz law that changes from year to year, written apart from the package."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from injected import as_fit

import bayesfrail as bf
from bayesfrail.api.fit import fitted_of

WALK = "male + walk(period, by=male)"
ORIGIN = 60


@dataclass
class Yearly:
    """One sex's law. ``k`` and ``j`` are the walks of the level and the slope, from ``first``."""

    level: float
    slope: float
    variance: float
    first: int
    k: np.ndarray
    j: np.ndarray
    pivot: float = 80.0
    trend_before: float = 0.0
    by_age_and_year: Any = None  # a further log factor, from the year and the year of birth

    def walks(self, year):
        i = year - self.first
        if i < 0:
            return self.k[:5].mean() + self.trend_before * (i - 2), self.j[:5].mean()
        return self.k[min(i, len(self.k) - 1)], self.j[min(i, len(self.k) - 1)]

    def factor(self, born, year):
        k, j = self.walks(year)
        more = self.by_age_and_year(year, np.floor(born + 1e-9)) if self.by_age_and_year else 0
        return np.exp(k + j * (year + 0.5 - born - self.pivot) + more)

    def individual(self, born, age):
        year = int(np.floor(born + age - 1e-9))
        return np.exp(self.level + self.slope * (age - ORIGIN)) * self.factor(born, year)

    def load(self, born, age):
        total = 0.0
        for year in range(int(np.floor(born + ORIGIN)), int(np.ceil(born + age))):
            ends = np.clip(np.array([year, year + 1]) - born, ORIGIN, age) - ORIGIN
            rise = np.diff(np.exp(self.slope * ends))[0] / self.slope
            total += np.exp(self.level) * rise * self.factor(born, year)
        return total

    def rate(self, born, age):
        return self.individual(born, age) / (1 + self.variance * self.load(born, age))

    def log_survival(self, born, age):
        H = self.load(born, age)
        return -np.log1p(self.variance * H) / self.variance if self.variance else -H


def law_of(fit, male, draw=0):
    """Read one draw's law from the posterior's reported variables."""
    posterior = fit.idata["posterior"].to_dataset().isel(chain=0, draw=draw)

    def walk(name):
        common = posterior.get(f"{name}_walk", 0 * posterior["period"]).to_numpy()
        own = posterior.get(f"{name}_walk_by_male")
        return common, common + (0 if own is None else own.sel(male=male).to_numpy())

    level, slope = (np.ravel(posterior[name]) for name in ("level", "slope"))
    common, k = walk("level")
    return Yearly(
        level[0] + male * level[1:].sum(),
        slope[0] + male * slope[1:].sum(),
        float(posterior.get("variance", 0)),
        int(posterior["period"][0]),
        k,
        walk("slope")[1],
        fitted_of(fit).spec.calendar.pivot,
        np.polyfit(np.arange(len(common)), common, 1)[0],
    )


def drawn(data, draws=4, **options):
    """Return a model, and draws from priors that are near human values as if they were a fit."""
    priors = {
        "central_level": bf.Prior("Normal", mu=-2.7, sigma=0.1),
        "central_slope": bf.Prior("Normal", mu=0.11, sigma=0.005),
        "level_effects": bf.Prior("Normal", mu=0.2, sigma=0.05),
    }
    options = {"level": WALK, "slope": "walk(period, by=male)", "origin": ORIGIN} | options
    model = bf.Model(data, priors=priors | options.pop("priors", {}), **options)
    fit = as_fit(model, model.prior_predictive(seed=1, draws=draws))
    fit.idata.attrs["terms"] = 1
    return model, fit


def truth(years, seed=0, variance=0.0):
    """Give each sex's law from the year 2000, with a falling trend and bad years."""
    rng = np.random.default_rng(seed)
    k = np.cumsum(rng.normal(-0.015, 0.008, years)) + rng.normal(0, 0.02, years)
    j = np.cumsum(rng.normal(0, 0.0004, years))
    before = np.polyfit(np.arange(years), k, 1)[0]
    return [Yearly(-4.8 + 0.5 * male, 0.11, variance, 2000, k, j, 80, before) for male in (0, 1)]


def cells(laws, births=1e5, seed=0, ages=range(ORIGIN, 100)):
    """Simulate deaths by sex, year and single age."""
    rows = []
    for male, law in enumerate(laws):
        for year in range(law.first, law.first + len(law.k)):
            rates = np.array([law.rate(year - age, age + 0.5) for age in ages])
            alive = births * np.exp(rates - np.cumsum(rates))
            exposure = alive * -np.expm1(-rates) / rates
            rows += zip([male] * len(ages), [year] * len(ages), ages, rates, exposure, strict=True)
    df = pd.DataFrame(rows, columns=["male", "year", "age", "rate", "exposure"])
    return df.assign(deaths=np.random.default_rng(seed).poisson(df["rate"] * df["exposure"]))


def counts(df):
    roles = ("age", "deaths", "exposure", "year", "width", "year_width")
    return bf.Counts(df, **{role: role for role in roles if role in df})


def people(laws, n, seed=0):
    """Simulate lives year by year from the origin, and keep those that the data's years see."""
    rng = np.random.default_rng(seed)
    law = laws[0]
    end = law.first + len(law.k)
    male = rng.integers(2, size=n)
    born = rng.uniform(law.first - 90, end - ORIGIN - 0.01, n)
    frailty = rng.gamma(1 / law.variance, law.variance, n) if law.variance else 1.0
    left = rng.exponential(size=n) / frailty  # the load that each can bear
    death = np.full(n, np.inf)
    for year in range(law.first - 31, end):
        factor = np.where(male, laws[1].factor(born, year), law.factor(born, year))
        scale = np.exp(np.where(male, laws[1].level, law.level)) * factor / law.slope
        low, high = (np.exp(law.slope * np.maximum(t - born - ORIGIN, 0)) for t in (year, year + 1))
        dies = (left > 0) & (left < scale * (high - low))
        death[dies] = ORIGIN + np.log((low + left / scale)[dies]) / law.slope
        left = left - scale * (high - low)
    entry = np.maximum(law.first - born, ORIGIN)
    exit = np.minimum(death, end - born)
    df = pd.DataFrame({"male": male, "born": born, "entry": entry, "exit": exit})
    return df.assign(died=(death == exit) * 1, x=rng.normal(size=n))[exit > entry]


def lives(df, **options):
    return bf.Lifetimes(df, entry="entry", exit="exit", event="died", cohort="born", **options)
