"""The time that a first fit spends on compiling, now and in the first release."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from bench import HERE, Bench, output_of
from cases import STANDARD

FIRST_RELEASE = "7bfa75b"
_PAIRS = 3
_FIT = """
import sys, time
import pandas as pd, bayesfrail as bf
df, start = pd.read_parquet(sys.argv[1]), time.perf_counter()
people = bf.Lifetimes(df, entry="entry", exit="exit", event="died")
bf.Model(people, level="sex + log(income)", origin=65).fit(seed=1, progress=False)
print(time.perf_counter() - start)
"""


def _compiling(source: Path, caches: Path) -> float:
    """Return how much longer a process takes with empty caches than the next one does."""
    command = [sys.executable, "-P", "-c", _FIT, STANDARD.file]
    output_of([sys.executable, "-m", "compileall", "-q", source / "bayesfrail"], caches)
    extra = []
    for _ in range(_PAIRS):
        shutil.rmtree(caches, ignore_errors=True)
        cold, warm = (float(output_of(command, caches, PYTHONPATH=str(source))) for _ in range(2))
        extra.append(cold - warm)
    return float(np.median(extra))


def compiling(bench: Bench) -> None:
    """Compare the two, if the checkout has its history."""
    now = _compiling(HERE.parent, bench.folder / "compiled")
    bench.row("Compiling", STANDARD, now)
    archive = bench.folder / "released.tar"
    command = ["git", "archive", "--output", archive, FIRST_RELEASE, "bayesfrail"]
    if subprocess.run(command, cwd=HERE.parent, check=False).returncode:
        print(f"Skipped: this checkout does not have commit {FIRST_RELEASE}.")
        return
    shutil.unpack_archive(archive, bench.folder / "released", filter="data")
    before = _compiling(bench.folder / "released", bench.folder / "compiled")
    bench.row("Compiling, first release", STANDARD, before)
    bench.target("Compiling ÷ the first release's", now / before, "≤", 0.5)
