"""Simulated lives with three Gompertz causes under one gamma frailty, and their exact formulas."""

import numpy as np
import pandas as pd
from scipy import integrate

ORIGIN = 50
LABELS = ["cancer", "heart", "other"]
LEVEL = np.array([-6.0, -7.2, -6.8])
MALE = np.array([0.3, 0.6, 0.1])
SLOPE = np.array([0.06, 0.12, 0.1])
V = 0.2
ROLES = {"entry": "entry", "exit": "exit", "cause": "cause"}


def lives(n, seed=0, level=LEVEL, male=MALE, slope=SLOPE, v=V, years=15):
    """About n people who are alive at entry. Each cause has a latent age, and the first wins."""
    rng = np.random.default_rng(seed)
    n = int(1.3 * n)
    df = pd.DataFrame({"male": np.arange(n) % 2, "entry": rng.uniform(ORIGIN, 85, n)})
    z = rng.gamma(1 / v, v, n) if v else np.ones(n)
    a = z[:, None] * np.exp(level + np.outer(df["male"], male))
    with np.errstate(divide="ignore", over="ignore"):
        latent = ORIGIN + np.log1p(slope * rng.exponential(size=a.shape) / a) / slope
    death, end = latent.min(axis=1), df["entry"] + years
    df["exit"] = np.minimum(death, end)
    df["cause"] = pd.Series(np.array(LABELS)[latent.argmin(axis=1)]).where(death < end)
    return df[death > df["entry"]].reset_index(drop=True)


class Truth:
    """One profile's population."""

    def __init__(self, level, slope=SLOPE, v=V):
        self.a, self.b, self.v = np.exp(level), np.asarray(slope), v

    def loads(self, age):
        return self.a / self.b * np.expm1(self.b * (age - ORIGIN))

    def laplace(self, H):
        return (1 + self.v * H) ** (-1 / self.v) if self.v else np.exp(-H)

    def survival(self, age):
        return self.laplace(self.loads(age).sum())

    def hazards(self, age):
        return self.a * np.exp(self.b * (age - ORIGIN)) / (1 + self.v * self.loads(age).sum())

    def deaths(self, first, last, weight=lambda age: 1):
        def density(age):
            return self.hazards(age) * self.survival(age) * weight(age)

        return integrate.quad_vec(density, first, last, epsabs=1e-13)[0]

    def years(self, first, last=250):
        return integrate.quad(self.survival, first, last, epsabs=1e-12)[0]

    def expectancy(self, age):
        return self.years(age) / self.survival(age)


def truth_of(mle, male):
    """The population at the estimates of a model with level="male"."""
    found = mle.estimates

    def each(name, term):
        return np.array([found[f"{name}[{label}, {term}]"] for label in LABELS])

    level = each("level", "Intercept") + male * each("level", "male")
    return Truth(level, each("slope", "Intercept"), found.get("variance", 0))


def cells(width=5, people=2e5, seed=0):
    """Poisson deaths in a stationary population, with a row for each cause."""
    rng = np.random.default_rng(seed)
    starts = np.arange(ORIGIN, 95, width)
    rows = []
    for male in (0, 1):
        truth = Truth(LEVEL + male * MALE)
        for age, last in zip(starts, [*starts[1:], 130], strict=True):
            cell = {"male": male, "age": age, "width": np.inf if last == 130 else width}
            cell["exposure"] = people * truth.years(age, last)
            deaths = rng.poisson(people * truth.deaths(age, last))
            rows += [cell | {"cause": k, "deaths": d} for k, d in zip(LABELS, deaths, strict=True)]
    return pd.DataFrame(rows)


CELLS = {name: name for name in ("age", "width", "deaths", "exposure", "cause")}
