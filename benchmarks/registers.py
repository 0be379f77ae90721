"""Simulated data: registers of people aged 65 to 95 who are followed for ten years, and counts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import bayesfrail as bf

ORIGIN = 65
FOLDER = Path(__file__).parent.parent / "out" / "registers"


def further(covariates: int) -> list[str]:
    """Name those beside sex and income. The even ones are continuous, and the odd ones 0 or 1."""
    return [f"x{j}" for j in range(covariates - 2)]


def people(n: int, covariates: int, kind: str, seed: int) -> pd.DataFrame:
    """Draw n people. `regions` adds 200 of those, `causes` five, and `demoivre` changes the law."""
    rng = np.random.default_rng(seed)
    male = rng.random(n) < 0.4
    columns = {"sex": np.where(male, "male", "female"), "income": rng.lognormal(10, 0.5, n)}
    level = -4.7 + 0.6 * male - 0.25 * (np.log(columns["income"]) - 10)
    names = further(covariates)
    shares = np.linspace(0.1, 0.5, len(names))
    effects = np.linspace(-0.7, 0.7, len(names)) / np.sqrt(covariates)
    for j, (name, effect) in enumerate(zip(names, effects, strict=True)):
        columns[name] = (rng.random(n) < shares[j]) * 1 if j % 2 else rng.normal(size=n)
        level += effect * columns[name]
    if kind == "regions":
        sizes = np.random.default_rng(0).lognormal(0, 0.7, 200)
        columns["region"] = rng.choice(200, n, p=sizes / sizes.sum())
        level += np.random.default_rng(1).normal(0, 0.15, 200)[columns["region"]]
    baseline, slope = (bf.DeMoivre(), 0.085) if kind == "demoivre" else (bf.Gompertz(), 0.12)
    law = bf.Law(baseline, bf.Gamma(), origin=ORIGIN, level=level, slope=slope, variance=0.1)
    df = pd.DataFrame(columns).join(law.simulate(entry_range=(65, 95), follow_up=10, seed=rng))
    if kind == "causes":  # whose shares differ by sex
        drawn = np.searchsorted([0.3, 0.55, 0.75, 0.9], rng.random(n) ** np.where(male, 1.3, 1))
        df["cause"] = pd.Series(np.array(list("abcde"))[drawn]).where(df["died"] == 1)
    return df


def areas(n: int, seed: int) -> pd.DataFrame:
    """Return the deaths in n areas by sex and five years of age. Levels and slopes differ."""
    rng = np.random.default_rng(seed)
    cells = [range(n), ["female", "male"], range(35, 95, 5)]
    df = pd.MultiIndex.from_product(cells, names=["area", "sex", "age"]).to_frame(index=False)
    df["decades"] = (df["age"] + 2.5 - ORIGIN) / 10
    size, level, slope = rng.normal([7, -4.6, 1], [1, 0.15, 0.04], (n, 3))[df["area"]].T
    rate = np.exp(level + 0.4 * (df["sex"] == "male") + slope * df["decades"])
    df["exposure"] = np.exp(size - 10 * rate)
    return df.assign(deaths=rng.poisson(df["exposure"] * rate))


def office(n: int, years: int, seed: int) -> pd.DataFrame:
    """Return abridged tables from birth for n areas, each of about 150,000 people, by sex and year.

    The areas lie in ten regions. They differ in level, in their pattern by age, and over time. Each
    table is that of a stationary population, which is followed through single years of age.
    """
    rng = np.random.default_rng(seed)
    starts, age = np.array([0, 1, *range(5, 95, 5)]), np.arange(115) + 0.5
    cells = [range(n), range(2020 - years, 2020), ["female", "male"]]
    df = pd.MultiIndex.from_product(cells, names=["area", "year", "sex"]).to_frame(index=False)
    df["region"] = df["area"] % 10
    of_areas = rng.normal(0, [0.6, 0.1, 0.06, 0.04, 0.004], (n, 5))
    size, level, tilt, bend, trend = of_areas[df["area"]].T
    level += rng.normal(0, 0.08, 10)[df["region"]] + rng.normal(0, 0.01, years)[df["year"] % years]
    level += 0.4 * (df["sex"] == "male") + (trend - 0.016) * (df["year"] - df["year"].mean())
    x = (age - 75) / 30
    own = np.asarray(level)[:, None] + np.outer(tilt, x) + np.outer(bend, np.cos(3 * x))
    rate = (0.02 * np.exp(3.15 * x) + 1e-4 + 0.003 * (age < 1)) * np.exp(own)
    alive = np.exp(size[:, None] + rate - rate.cumsum(axis=1))
    dying = 900 * alive * -np.expm1(-rate)
    deaths, exposure = (np.add.reduceat(y, starts, axis=1).ravel() for y in (dying, dying / rate))
    bands = pd.DataFrame({"age": starts, "width": [*np.diff(starts), np.inf]})
    return df.merge(bands, how="cross").assign(deaths=rng.poisson(deaths), exposure=exposure)


def nation(n: int, seed: int) -> pd.DataFrame:
    """Return n years of deaths by sex and single ages from 50, in a nation of about ten million."""
    rng = np.random.default_rng(seed)
    cells = [range(2020 - n, 2020), ["female", "male"], range(50, 111)]
    df = pd.MultiIndex.from_product(cells, names=["year", "sex", "age"]).to_frame(index=False)
    level = np.cumsum(rng.normal(-0.012, 0.01, n)) + 0.015 * rng.standard_t(4, n)
    slope = 0.1 + np.cumsum(rng.normal(0.0002, 0.0004, n))
    gap = 0.3 + 0.2 * np.sin(np.linspace(0, 3, n))
    t, male = df["year"] - (2020 - n), df["sex"] == "male"
    individual = np.exp(-2.7 + level[t] + gap[t] * male + slope[t] * (df["age"] - 79.5))
    rate = individual / (1 + individual)  # which levels off among the oldest
    df["exposure"] = 6e4 * np.exp(rate / 2 - rate.groupby([df["year"], df["sex"]]).cumsum())
    df["width"] = np.where(df["age"] == 110, np.inf, 1)
    return df.assign(deaths=rng.poisson(df["exposure"] * rate))


def nation_from_birth(n: int, seed: int) -> pd.DataFrame:
    """Return n years at ages 0 to 99, in which ages and cohorts improve at paces of their own."""
    rng = np.random.default_rng(seed)
    cells = [range(2020 - n, 2020), ["female", "male"], range(100)]
    df = pd.MultiIndex.from_product(cells, names=["year", "sex", "age"]).to_frame(index=False)
    t, male, age = df["year"] - (2020 - n), df["sex"] == "male", df["age"] + 0.5
    young = (
        0.02 * np.exp(-2.5 * age) + 1e-4 + (1 + 3 * male) * 2e-4 * np.exp(-((age - 23) ** 2) / 80)
    )
    level = np.cumsum(rng.normal(0, 0.01, n)) + 0.015 * rng.standard_t(4, n)
    pace = 0.035 - 0.0003 * age + 0.008 * np.sin(age / 9 + t / 25)
    cohort = 0.04 * np.sin((df["year"] - age) / 6)
    rate = (young + np.exp(-10.5 + 0.45 * male + 0.097 * age)) * np.exp(
        level[t] - pace * t + cohort
    )
    df["exposure"] = 6e4 * np.exp(rate / 2 - rate.groupby([df["year"], df["sex"]]).cumsum())
    return df.assign(width=1, deaths=rng.poisson(df["exposure"] * rate))


def register(n: int, covariates: int, kind: str, years: int) -> Path:
    """Write n people, areas or years as Parquet, a million at a time, and return the path."""

    def simulate(count: int, seed: int) -> pd.DataFrame:
        if kind == "office":
            return office(count, years, seed)
        counts = {"areas": areas, "nation": nation, "surface": nation_from_birth}.get(kind)
        return counts(count, seed) if counts else people(count, covariates, kind, seed)

    path = FOLDER / f"{kind}-{n}-{covariates}-{years}.parquet"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        schema = pa.Schema.from_pandas(simulate(10, 0), preserve_index=False)
        with pq.ParquetWriter(path.with_suffix(".part"), schema) as writer:
            for start in range(0, n, 10**6):
                df = simulate(min(n - start, 10**6), start)
                writer.write_table(pa.Table.from_pandas(df, schema, preserve_index=False))
        path.with_suffix(".part").rename(path)
    return path
