"""Simulated population registers: people aged 65 to 95, followed for ten years."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import bayesfrail as bf

ORIGIN = 65
BINARY = [f"d{j}" for j in range(11)]
CONTINUOUS = ["height", "weight"]


def simulate(n: int, kind: str, seed: int) -> pd.DataFrame:
    """Give n people with sex and income; `wide` adds 13 covariates, `regions` 200 regions."""
    rng = np.random.default_rng(seed)
    male = rng.random(n) < 0.4
    df = pd.DataFrame(
        {"sex": np.where(male, "male", "female"), "income": rng.lognormal(10, 0.5, n)}
    )
    level = -4.7 + 0.6 * male - 0.25 * (np.log(df["income"]) - 10)
    if kind == "wide":
        df[BINARY] = (rng.random((n, len(BINARY))) < np.linspace(0.1, 0.5, len(BINARY))).astype(int)
        df[CONTINUOUS] = rng.normal(size=(n, len(CONTINUOUS)))
        level += df[BINARY + CONTINUOUS] @ np.linspace(-0.2, 0.2, len(BINARY + CONTINUOUS))
    if kind == "regions":
        sizes = rng.lognormal(0, 0.7, 200)
        df["region"] = rng.choice(200, n, p=sizes / sizes.sum())
        level += rng.normal(0, 0.15, 200)[df["region"]]
    baseline, slope = (bf.DeMoivre(), 0.085) if kind == "demoivre" else (bf.Gompertz(), 0.12)
    law = bf.Law(baseline, bf.Gamma(), origin=ORIGIN, level=level, slope=slope, variance=0.1)
    return df.join(law.simulate(entry_range=(65, 95), follow_up=10, seed=rng))


def register(n: int, kind: str, folder: Path) -> Path:
    """Give the path of a Parquet file of n people, which is written a million at a time."""
    path = folder / f"{kind}-{n}.parquet"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        schema = pa.Schema.from_pandas(simulate(10, kind, 0), preserve_index=False)
        with pq.ParquetWriter(path.with_suffix(".part"), schema) as writer:
            for start in range(0, n, 10**6):
                df = simulate(min(n - start, 10**6), kind, start)
                writer.write_table(pa.Table.from_pandas(df, schema, preserve_index=False))
        path.with_suffix(".part").rename(path)
    return path
