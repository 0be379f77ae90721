"""Do a short job from files to a figure, and check its results against the simulated truth."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.testing import assert_allclose

import bayesfrail as bf

ROLES = {"entry": "entry", "exit": "exit", "event": "died"}
MODEL = {"level": "sex + log(income)", "origin": 60}
MALE = 0.5  # log hazard ratio


def simulate(people: int = 4000) -> pd.DataFrame:
    """Return lives with a column of text, one of dates and one with missing values."""
    rng = np.random.default_rng(1)
    df = pd.DataFrame({"sex": rng.choice(["female", "male"], people)})
    df["income"] = rng.lognormal(10, 0.5, people).round()
    df["region"] = rng.choice(["01", "02", "10"], people)
    df["height"] = np.where(rng.random(people) < 0.1, np.nan, 1.7)
    df["seen"] = pd.Timestamp("2000-01-01") + pd.to_timedelta(np.arange(people), unit="D")
    level = -4.6 + MALE * (df["sex"] == "male")
    law = bf.Law(bf.Gompertz(), bf.Gamma(), origin=60, level=level, slope=0.11, variance=0.1)
    return df.join(law.simulate(entry_range=(60, 90), follow_up=15, seed=rng))


def estimates(table: object) -> pd.Series:
    """Return the maximum likelihood estimates from any kind of table."""
    return bf.Model(bf.Lifetimes(table, **ROLES), **MODEL).mle().estimates


def read_files(df: pd.DataFrame, folder: Path) -> None:
    """Every format gives the estimates of the frame that was written."""
    expected = estimates(df)
    df.to_csv(folder / "people.csv", index=False)
    df.to_excel(folder / "people.xlsx", index=False)
    df.to_stata(folder / "people.dta", write_index=False)
    df.to_parquet(folder / "people.parquet")
    for file in sorted(folder.glob("people.*")):
        table = bf.read(file)
        assert pd.Timestamp(table["seen"].iloc[1]) == pd.Timestamp("2000-01-02"), file.name
        assert_allclose(estimates(table), expected, atol=1e-4, err_msg=file.name)

    df.to_parquet(folder / "by_sex", partition_cols=["sex"])
    for table in (folder / "by_sex", pa.Table.from_pandas(df), df.convert_dtypes()):
        assert_allclose(estimates(table), expected, atol=1e-3)


def fit_people(df: pd.DataFrame, folder: Path) -> None:
    """A fit finds the truth, ignores later edits, comes back from a file and is drawn."""
    edited = df.copy()
    people = bf.Lifetimes(edited, **ROLES)
    edited.loc[:, "sex"] = "male"
    edited.loc[:, "exit"] = 100.0
    fit = bf.Model(people, **MODEL).fit(seed=1, progress=False)
    male = fit.summary().loc["level[sex=male]"]
    assert abs(male["mean"] - MALE) < 4 * male["sd"]

    expectancy = fit.life_expectancy(65, by="sex")
    print(expectancy)
    for rows in (False, True):
        fit.save(folder / "fit.nc", rows=rows)
        loaded = bf.load(folder / "fit.nc")
        assert_allclose(loaded.life_expectancy(65, by="sex").draws, expectancy.draws, atol=0.02)
    expectancy.plot().figure.savefig(folder / "expectancy.png")
    loaded.check_survival(by="sex").plot().figure.savefig(folder / "survival.png")


def fit_counts() -> None:
    """A law's own life table, with labels for ages, gives the law back."""
    law = bf.Law(bf.Gompertz(), bf.Gamma(), level=-10.6, slope=0.1, variance=0.08)
    table = law.life_table(list(range(50, 90, 5)))
    labels = [*(f"{age}-{age + 4}" for age in range(50, 85, 5)), "85+"]
    cells = pd.DataFrame(table[["dx", "Lx"]]).assign(group=labels)
    found = bf.Model(bf.Counts(cells, age="group", deaths="dx", exposure="Lx")).mle().law()
    assert_allclose(found.life_expectancy(65), law.life_expectancy(65), atol=0.02)


def run_command(folder: Path) -> None:
    """The command line writes its tables, figures and report."""
    command = [str(Path(sys.executable).with_name("bayesfrail")), "fit", "people.csv"]
    command += [f"--{role}={column}" for role, column in ROLES.items()]
    command += ["--level=sex", "--origin=60", "--by=sex", "--age=65", "--seed=1", "--out=results"]
    printed = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout
    assert b"Life expectancy" in printed
    assert {".csv", ".html"} <= {file.suffix for file in (folder / "results").iterdir()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bf.FitWarning)
    with tempfile.TemporaryDirectory() as scratch:
        lives = simulate()
        read_files(lives, Path(scratch))
        fit_people(lives, Path(scratch))
        fit_counts()
        run_command(Path(scratch))
    print(f"The whole job ran on pandas {pd.__version__} and NumPy {np.__version__}.")
