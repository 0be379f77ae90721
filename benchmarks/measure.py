"""Time one case in this process, from the data to the posterior, and write the figures as JSON.

Usage: ``python benchmarks/measure.py CASE DATA.parquet SEED RESULT.json``. Imports are not timed.
Memory is read from /proc, so this needs Linux.
"""

import importlib
import json
import re
import sys
import time
from pathlib import Path

import arviz_stats.base
import baselines
import numpy as np
import pandas as pd
from registers import BINARY, CONTINUOUS, ORIGIN

import bayesfrail as bf

BASELINES = {"A": baselines.plain_pymc, "B": baselines.expert_pymc, "Stan": baselines.expert_stan}
IMPORTS = {"A": ["pymc", "nutpie"], "B": ["pymc", "nutpie"], "Stan": ["stan"]}
STANDARD = "sex + log(income)"
MODELS = {
    "demoivre": {"baseline": bf.DeMoivre()},
    "wide": {"level": " + ".join([STANDARD, *BINARY, *CONTINUOUS])},
    "regions": {"level": f"{STANDARD} + (1 | region)"},
}


def megabytes(field: str) -> float:
    """Read one of this process's memory figures."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def time_the_checks() -> list[float]:
    """Give a list that will hold the seconds of each run of a fit's own checks."""
    front = importlib.import_module("bayesfrail.api.fit")
    examine = front.examine
    spent = []

    def timed(*arguments: object) -> object:
        start = time.perf_counter()
        found = examine(*arguments)
        spent.append(time.perf_counter() - start)
        return found

    front.examine = timed
    return spent


def measure(case: str, path: str, seed: int) -> dict:
    """Give the seconds, smallest bulk ESS and peak extra memory, and what else the case has."""
    for name in IMPORTS.get(
        case, ["bayesfrail.api.model", "nutpie", "formulaic", "pyarrow.dataset"]
    ):
        importlib.import_module(name)
    source = path if case == "parquet" else pd.read_parquet(path)
    result = {} if case == "parquet" else {"frame": source.memory_usage(deep=True).sum() / 1e6}
    Path("/proc/self/clear_refs").write_text("5")  # restarts the peak
    before, start = megabytes("VmRSS"), time.perf_counter()

    def stop() -> dict:
        return result | {
            "seconds": time.perf_counter() - start,
            "memory": megabytes("VmHWM") - before,
        }

    if case in BASELINES:
        draws = BASELINES[case](source, seed)
        result = stop()
        ess = arviz_stats.base.array_stats.ess(draws, chain_axis=0, draw_axis=1).min()
    else:
        people = bf.Lifetimes(source, entry="entry", exit="exit", event="died")
        model = bf.Model(people, origin=ORIGIN, **({"level": STANDARD} | MODELS.get(case, {})))
        if case == "mle":
            model.mle()
            return stop()
        spent = time_the_checks()
        fit = model.fit(seed=seed, progress=False)
        result = stop() | fit.idata.attrs | {"checks": sum(spent)}
        start = time.perf_counter()
        if case == "expectancy":
            fit.life_expectancy(65, by="sex")
            result["expectancy"] = time.perf_counter() - start
        draws = np.dstack([fit.idata.posterior[name] for name in ("level", "slope", "variance")])
        ess = fit.summary(groups=True)["ess_bulk"].min()
    moments = {"mean": draws.mean(axis=(0, 1)).tolist(), "sd": draws.std(axis=(0, 1)).tolist()}
    return result | moments | {"ess": float(ess)}


if __name__ == "__main__":
    case, path, seed, output = sys.argv[1:]
    Path(output).write_text(json.dumps(measure(case, path, int(seed))))
