"""Time one case in this process, from the data to the posterior, and write the figures as JSON.

Usage: ``python benchmarks/measure.py METHOD CASE DRAWS RESULT.json``, with the case's fields as a
JSON list. Imports are not timed. Memory is read from /proc, so this needs Linux.
"""

import importlib
import json
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz_stats.base
import baselines
import numpy as np
import pandas as pd
from cases import Case

import bayesfrail as bf

BASELINES = {"A": baselines.plain_pymc, "B": baselines.expert_pymc, "Stan": baselines.expert_stan}
IMPORTS = {"A": ["pymc", "nutpie"], "B": ["pymc", "nutpie"], "Stan": ["stan"]}
OUR_IMPORTS = [
    "bayesfrail.api.model",
    "nutpie",
    "formulaic",
    "pyarrow.dataset",
    "matplotlib.pyplot",
]


def megabytes(field: str) -> float:
    """Read one of this process's memory figures."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def time_the_checks() -> list[float]:
    """Return a list that will hold the seconds of each run of a fit's own checks."""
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


def seconds(function: Callable[[], object]) -> float:
    """Time a call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def time_the_tables(fit: bf.Fit, case: Case) -> dict[str, float]:
    """Time tables that are averaged over all other covariates and groups."""
    if case.kind == "office":
        years = {"at": {"period": np.arange(2020 - case.years, 2020) + 0.5}}
        asked = years if case.years > 1 else {"over": "within"}
        by = ["area", "sex"]
        return {"each group": seconds(lambda: fit.life_expectancy(0, by=by, **asked).summary())}
    if case.kind in ("nation", "surface"):
        years = {"period": np.arange(2020, 2050) + 0.5}
        return {
            "default result": seconds(lambda: fit.life_expectancy(65, by="sex")),
            "fan": seconds(lambda: fit.plot_forecast(65, by="sex", until=2050)),
            "q(x, t)": seconds(lambda: fit.life_table(np.arange(65, 101), by="sex", at=years)),
        }
    tables = {
        "expectancies": seconds(lambda: fit.life_expectancy([65, 75, 85], by="sex")),
        "life table": seconds(lambda: fit.life_table(np.arange(65, 101))),
    }
    if group := {"regions": "region", "areas": "area"}.get(case.kind):
        tables["each group"] = seconds(lambda: fit.life_expectancy(65, by=group))
    return tables


def time_further_checks(model: bf.Model, fit: bf.Fit) -> dict[str, float]:
    """Time the checks that a user asks for."""
    importlib.import_module("arviz")
    return {
        "loo": seconds(fit.loo),
        "frailty_test": seconds(model.frailty_test),
        "check_rates": seconds(lambda: fit.check_rates(by="sex")),
        "check_survival": seconds(lambda: fit.check_survival(by="sex")),
        "prior_sensitivity": seconds(fit.prior_sensitivity),
    }


def _flat(variable: Any) -> np.ndarray:
    return np.asarray(variable).reshape(*variable.shape[:2], -1)


def measure(method: str, case: Case, count: int) -> dict:
    """Return the seconds, smallest bulk ESS and peak extra memory, and what else the method has.

    The methods are the baselines, ``mle``, ``observed`` and ``fit``; ``tables`` and ``further
    checks``, which are a fit and then those; and ``compare``, which is two fits and then that.
    """
    for name in IMPORTS.get(method, OUR_IMPORTS):
        importlib.import_module(name)
    source = case.file if case.parquet else pd.read_parquet(case.file)
    result = {} if case.parquet else {"frame": source.memory_usage(deep=True).sum() / 1e6}
    Path("/proc/self/clear_refs").write_text("5")  # restarts the peak
    before, start = megabytes("VmRSS"), time.perf_counter()

    def stop() -> dict:
        return result | {
            "seconds": time.perf_counter() - start,
            "memory": megabytes("VmHWM") - before,
        }

    if method == "mle":
        case.model(source).mle()
        return stop()
    if method == "observed":
        by = ["area", "sex"]
        bf.observed(case.counts(source), by=by, seed=1).life_expectancy(0, by=by)
        return stop()
    if method == "compare":
        importlib.import_module("arviz")
        start = time.perf_counter()
        models = {name: case._replace(by_sex=name == "by sex") for name in ("plain", "by sex")}
        fits = {k: x.model(source).fit(seed=1, progress=False) for k, x in models.items()}
        return stop() | {"compare": seconds(lambda: bf.compare(fits))}
    if method in BASELINES:
        draws = BASELINES[method](source, case.by_sex, count)
        result = stop()
        ess = arviz_stats.base.array_stats.ess(draws, chain_axis=0, draw_axis=1).min()
    else:
        spent = time_the_checks()
        model = case.model(source)
        fit = model.fit(draws=count, seed=1, progress=False)
        result = stop() | fit.idata.attrs | {"checks": sum(spent)}
        result["tables"] = time_the_tables(fit, case) if method == "tables" else {}
        if method == "further checks":
            result[method] = time_further_checks(model, fit)
        posterior = fit.idata.posterior
        names = ("level", "slope", "log_variance" if case.by_sex else "variance")
        draws = np.dstack([_flat(posterior[name]) for name in names if name in posterior])
        ess = fit.summary(groups=True)["ess_bulk"].min()
    moments = {"mean": draws.mean(axis=(0, 1)).tolist(), "sd": draws.std(axis=(0, 1)).tolist()}
    return result | moments | {"ess": float(ess)}


if __name__ == "__main__":
    method, fields, count, output = sys.argv[1:]
    Path(output).write_text(json.dumps(measure(method, Case(*json.loads(fields)), int(count))))
