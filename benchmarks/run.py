"""Measure each speed target as a ratio within this run. Run it alone on the machine.

Each case runs in a new process. The disk caches start empty, so a first run is the cold figure.
"""

import importlib.util
import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from registers import register

HERE, STANDARD = Path(__file__).parent, 12_874


class Bench:
    """Runs cases with caches of its own, and keeps each target's verdict."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.targets = folder, []
        self.checks = []  # their share of each fit's time
        print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
        print(
            "| Case | People | Seconds | Bulk ESS | ESS/s | Extra MB | Path |\n" + "|---" * 7 + "|"
        )

    def run(self, label: str, case: str, n: int = STANDARD, kind: str = "", seed: int = 1) -> dict:
        """Measure a case, and print its row."""
        data = register(n, kind or "standard", HERE.parent / "out" / "registers")
        caches = self.folder / (case if case in ("A", "B", "Stan") else "bayesfrail")
        environment = os.environ | {
            "NUMBA_CACHE_DIR": str(caches / "numba"),
            "PYTENSOR_FLAGS": f"base_compiledir={caches / 'pytensor'}",
            "XDG_CACHE_HOME": str(caches),
        }
        output = self.folder / "result.json"
        command = [sys.executable, HERE / "measure.py", case, data, str(seed), output]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(f"{label} failed:\n{done.stderr}")
        result = json.loads(output.read_text())
        if "checks" in result:
            self.checks.append(result["checks"] / result["seconds"])
        result["efficiency"] = result.get("ess", np.nan) / result["seconds"]
        path = "{path}, {terms:,} terms, {sampler}".format(**result) if "path" in result else ""
        numbers = f"{result['seconds']:.2f} | {result.get('ess', np.nan):,.0f} | "
        numbers += f"{result['efficiency']:,.1f} | {result['memory']:,.0f}"
        print(f"| {label} | {n:,} | {numbers.replace('nan', '')} | {path} |", flush=True)
        return result

    def target(self, what: str, value: float, sign: str, bound: float) -> None:
        """Note whether a ratio is on the right side of its bound."""
        met = value >= bound if sign == "≥" else value <= bound
        self.targets.append(
            f"| {what} | {value:.3g} | {sign} {bound:g} | {'met' if met else 'MISSED'} |"
        )


def standard_case(bench: Bench) -> float:
    """Compare with the baselines, and give A's time."""
    results = {}
    for case in ["bayesfrail", "A", "B", *(["Stan"] if importlib.util.find_spec("stan") else [])]:
        bench.run(f"{case}, cold", case, seed=2)
        results[case] = bench.run(case, case)
    ours = results.pop("bayesfrail")
    for case, theirs in results.items():
        bound = {"A": 150, "B": 10, "Stan": 1}[case]
        bench.target(
            f"Efficiency ÷ {case}'s", ours["efficiency"] / theirs["efficiency"], "≥", bound
        )
        noise = np.array(ours["sd"]) * np.sqrt(1 / ours["ess"] + 1 / theirs["ess"])
        apart = np.abs(np.subtract(ours["mean"], theirs["mean"])) / noise
        bench.target(f"Posterior means from {case}'s, in Monte Carlo errors", apart.max(), "≤", 4)
        ratio = np.abs(np.divide(ours["sd"], theirs["sd"]) - 1).max()
        bench.target(f"Posterior SDs from {case}'s, relative", ratio, "≤", 0.15)
    return results["A"]["seconds"]


def large_cases(bench: Bench, a: float) -> None:
    """Measure the targets that are shares of A's time."""
    bench.target("mle(): time ÷ A's", bench.run("mle()", "mle")["seconds"] / a, "≤", 0.01)
    for name, kind in (("Gompertz", ""), ("DeMoivre", "demoivre")):
        result = bench.run(name, name.lower(), 4_000_000, kind)
        bench.target(f"4 million, {name}: time ÷ A's", result["seconds"] / a, "≤", 0.05)
        bench.target(
            f"4 million, {name}: memory ÷ frame", result["memory"] / result["frame"], "≤", 3
        )
    for name, case, n in (("15 covariates", "wide", 575_705), ("200 regions", "regions", 10**6)):
        result = bench.run(name, case, n, case)
        bench.target(f"{name}: time ÷ A's", result["seconds"] / a, "≤", 0.5)
        bench.target(f"{name}: ESS ÷ 400", result["ess"] / 400, "≥", 1)
    result = bench.run("A million incomes", "expectancy", 10**6)
    bench.target(
        "Life expectancy: time ÷ the fit's", result["expectancy"] / result["seconds"], "≤", 1
    )
    few, many = (bench.run("From Parquet", "parquet", n) for n in (4_000_000, 40_000_000))
    bench.target("Parquet, 10 times the rows: time", many["seconds"] / few["seconds"], "≤", 10)
    bench.target("Parquet, 10 times the rows: memory", many["memory"] / few["memory"], "≤", 1.25)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        large_cases(bench, standard_case(bench))
        bench.target("A fit's own checks: largest share of its time", max(bench.checks), "≤", 0.1)
    print("\n| Ratio | Measured | Target | |\n|---|---|---|---|", *bench.targets, sep="\n")
