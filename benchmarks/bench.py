"""Run cases in new processes, with disk caches that start empty, and keep each target's verdict."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from cases import Case
from registers import register

HERE = Path(__file__).parent


def output_of(command: list, caches: Path, **environment: str) -> str:
    """Run a command that keeps its caches in a folder, and give what it prints."""
    environment |= {
        "NUMBA_CACHE_DIR": str(caches / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={caches / 'pytensor'}",
        "XDG_CACHE_HOME": str(caches),
    }
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=False
    )
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr}")
    return done.stdout


class Bench:
    """Prints a row for each case as it is measured, and the targets at the end."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.targets = folder, []
        self.checks = []  # their share of each fit's time
        print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
        print("| Case | Size | Seconds | Bulk ESS | Extra MB | |\n" + "|---" * 6 + "|")

    def measure(self, case: Case, method: str, draws: int = 1000) -> dict:
        """Return the figures of one run."""
        output = self.folder / "result.json"
        arguments = [method, json.dumps(case), str(draws), output]
        register(
            case.n, case.covariates, case.kind, case.years
        )  # here, where its memory does not count
        caches = self.folder / (method if method in ("A", "B", "Stan") else "bayesfrail")
        output_of([sys.executable, HERE / "measure.py", *arguments], caches)
        return json.loads(output.read_text())

    def run(self, label: str, case: Case, method: str = "fit") -> dict:
        """Measure a case, and print its row."""
        result = self.measure(case, method)
        if "checks" in result:
            self.checks.append(result["checks"] / result["seconds"])
        ess = result.get("ess", np.nan)
        path = "{path}, {terms:,} terms, {sampler}".format(**result) if "path" in result else ""
        self.row(label, case, result["seconds"], f"{ess:,.0f} | {result['memory']:,.0f} | {path}")
        return result | {"efficiency": ess / result["seconds"]}

    def run_r(self, label: str, case: Case) -> float:
        """Return the seconds that R takes from its data frame to its estimates."""
        library, call = case.in_r()
        file = self.folder / "data.csv"
        pd.read_parquet(case.file).to_csv(file, index=False)
        code = f"library({library}); d <- read.csv('{file}'); cat(system.time({call})[['elapsed']])"
        seconds = float(output_of(["Rscript", "-e", code], self.folder).split()[-1])
        self.row(f"{label}, R", case, seconds, f" | | {library}")
        return seconds

    def row(self, label: str, case: Case, seconds: float, rest: str = " | |") -> None:
        """Print a measurement."""
        print(f"| {label} | {case.n:,} | {seconds:.2f} | {rest.replace('nan', '')} |", flush=True)

    def target(self, what: str, value: float, sign: str, bound: float) -> None:
        """Note whether a ratio is on the right side of its bound."""
        met = value >= bound if sign == "≥" else value <= bound
        verdict = "met" if met else "MISSED"
        self.targets.append(f"| {what} | {value:.3g} | {sign} {bound:g} | {verdict} |")

    def report(self) -> None:
        """Print the targets."""
        print("\n| Ratio | Measured | Target | |\n|---|---|---|---|", *self.targets, sep="\n")
