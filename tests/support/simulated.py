"""Simulated data of each kind, made as nature makes it and with no likelihood in sight.

Each person draws a frailty at the origin and then an age at death. Whoever the study would not
have seen is thrown away.
"""

import numpy as np
import pandas as pd
from oracle import Oracle, frailty_distribution

import bayesfrail as bf

BASELINES = {
    "gompertz": (bf.Gompertz(), {"level[Intercept]": -5.0, "slope[Intercept]": 0.11}),
    "demoivre": (bf.DeMoivre(), {"level[Intercept]": -4.8, "slope[Intercept]": 0.08}),
    "omega": (
        bf.DeMoivre(None),
        {"level[Intercept]": -4.8, "slope[Intercept]": 0.07, "omega": 108.0},
    ),
    "vaupel": (bf.VaupelYashin(), {"level[Intercept]": -5.0, "slope[Intercept]": 0.08}),
    "weibull": (bf.Weibull(), {"level[Intercept]": -9.5, "slope[Intercept]": 2.8}),
    "piecewise": (
        bf.Piecewise([68, 78]),
        {"level[Intercept]": -4.0, "steps[68.0]": 1.1, "steps[78.0]": 2.2},
    ),
}
FRAILTIES = {
    "none": None,
    "gamma": bf.Gamma(),
    "invgauss": bf.InverseGaussian(),
    "lognormal": bf.LogNormal(),
    "weibull": bf.WeibullFrailty(),
}


def truth(baseline="gompertz", frailty="gamma", *, variance=0.5, trend=None, **others):
    """A human law from age 50, with the covariates male and x."""
    law, values = BASELINES[baseline]
    values = {**values, "level[male]": 0.5, "level[x]": -0.6, **others}
    if FRAILTIES[frailty]:
        values["log_variance[Intercept]"] = np.log(variance)
    if trend:
        values["level[period]"] = trend
        values["level[Intercept]"] -= trend * 2000
    return Oracle(law, FRAILTIES[frailty], values)


def covariates(n, rng):
    return pd.DataFrame({"male": rng.integers(2, size=n), "x": rng.normal(size=n)})


def draw_frailty(law, df, rng):
    z, variances = np.ones(len(df)), law.variance(df)
    for v in np.unique(variances[variances > 0]):
        distribution = frailty_distribution(type(law.frailty).__name__, v)
        z[variances == v] = distribution.rvs(np.sum(variances == v), random_state=rng)
    return z


def draw_deaths(law, H, z, rng):
    """The age at which c·x + z·H reaches a unit exponential, by bisection."""
    target = rng.exponential(size=len(z))
    low, high = np.full(len(z), law.origin), np.full(len(z), min(law.omega, 400.0))
    for _ in range(30):
        age = (low + high) / 2
        with np.errstate(over="ignore"):
            dead = z * H(age) + law.makeham * (age - law.origin) > target
        low, high = np.where(dead, low, age), np.where(dead, age, high)
    return high


def observe(df, death, last_seen):
    return df.assign(exit=np.minimum(death, last_seen), died=death <= last_seen)


def population(law, n, rng):
    """People at the origin, with the age at which a study near the year 2000 would meet them."""
    df = covariates(n, rng).assign(entry=rng.uniform(50, 80, n))
    return df.assign(born=rng.uniform(1985, 2015, n) - df["entry"])


def stock(law, n, rng, follow_up=15):
    """Those of n people who are alive at entry."""
    df = population(law, n, rng)
    death = draw_deaths(law, law.curves(df)[1], draw_frailty(law, df, rng), rng)
    return observe(df, death, df["entry"] + follow_up)[death > df["entry"]]


def spells(law, n, rng):
    """Two spells with a gap between them. The covariate x changes as the second starts."""
    first = population(law, n, rng).assign(id=np.arange(n))
    pause = first["entry"] + rng.uniform(2, 8, n)
    change = (pause + rng.choice([0, 3.0], n)).to_numpy()
    second = first.assign(entry=change, x=first["x"] + rng.normal(size=n))
    before, after = law.curves(first)[1], law.curves(second)[1]

    def H(age):
        return np.where(age < change, before(age), before(change) + after(age) - after(change))

    death = draw_deaths(law, H, draw_frailty(law, first, rng), rng)
    rows = pd.concat([observe(first, death, pause), observe(second, death, change + 8)])
    return rows[rows["exit"] > rows["entry"]].sort_values(["id", "entry"]).reset_index(drop=True)


def families(law, n, rng, size=2):
    """Those of n families in which every member is alive at entry."""
    df = population(law, n * size, rng).assign(family=np.arange(n).repeat(size))
    z = draw_frailty(law, df[::size], rng).repeat(size)
    death = draw_deaths(law, law.curves(df)[1], z, rng)
    whole = (death > df["entry"]).groupby(df["family"]).transform("all")
    return observe(df, death, df["entry"] + 15)[whole]


def whole_years(df, rng):
    """Keep only the whole years from entry to death, for four deaths in five."""
    vague = df["died"] & (rng.random(len(df)) < 0.8)
    floor = df["entry"] + np.floor(df["exit"] - df["entry"])
    return df.assign(exit=floor.where(vague, df["exit"]), within=vague * 1.0)


def records(law, n, rng):
    """Only the deaths that fall within a window of 19.5 years."""
    df = stock(law, n, rng, follow_up=19.5)
    return df.assign(until=df["entry"] + 19.5)[df["died"]]


def cells(law, n, rng, edges, years=None):
    """Deaths and years lived between these ages, tallied from n lives.

    With years, there is a cohort born in each, and a cell's year is that of its middle.
    """
    df = covariates(n, rng).assign(x=rng.integers(-1, 2, n))
    df["born"] = 0 if years is None else rng.choice(years, n)
    death = draw_deaths(law, law.curves(df)[1], draw_frailty(law, df, rng), rng)
    tables, seen = [], np.minimum(death, 130)
    for start, end in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        died = (death > start) & (death <= min(end, 130))
        tally = df.assign(deaths=died, exposure=np.clip(seen - start, 0, end - start))
        table = tally.groupby(["male", "x", "born"], as_index=False).sum()
        tables.append(table.assign(age=start, width=end - start))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(year=table["born"] + table["age"])


TWIN_CORRELATIONS = {"MZ": 0.7, "DZ": 0.35}
TWIN_VARIANCES = np.array([0.8, 1.6])  # of women and men


def twins(pairs, seed=1, makeham=0.0):
    """Simulate from the origin, and keep the pairs of whom both lived to entry."""
    rng = np.random.default_rng(seed)
    identical = rng.random(pairs) < 0.4
    male = rng.random((2, pairs)) < 0.5
    male[1, identical] = male[0, identical]
    v = TWIN_VARIANCES[1 * male]
    common = np.where(identical, TWIN_CORRELATIONS["MZ"], TWIN_CORRELATIONS["DZ"]) / np.sqrt(
        v.prod(axis=0)
    )
    z = v * (rng.gamma(common) + rng.gamma(1 / v - common))
    scale = z * np.exp(-4.6 + 0.5 * male) + 1e-300
    death = 50 + np.log1p(0.13 * rng.exponential(size=z.shape) / scale) / 0.13
    death = np.minimum(death, 50 + rng.exponential(size=z.shape) / (makeham + 1e-300))
    entry = rng.uniform(50, 75, pairs) + np.zeros((2, 1))
    columns = {
        "pair": np.arange(pairs) + np.zeros((2, 1), dtype=int),
        "zygosity": np.tile(np.where(identical, "MZ", "DZ"), (2, 1)),
        "male": 1 * male,
        "entry": entry,
        "exit": np.minimum(death, entry + 30),
        "died": death < entry + 30,
        "z": z,
    }
    entered = np.all(death > entry, axis=0)
    return pd.DataFrame({name: values[:, entered].ravel() for name, values in columns.items()})
