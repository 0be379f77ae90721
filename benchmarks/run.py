"""Measure each speed target as a ratio within this run. Run it alone on the machine."""

import importlib.util
import shutil
import tempfile
from pathlib import Path

import numpy as np
from bench import Bench
from cases import (
    AREAS,
    HARDER,
    NATION,
    OFFICE,
    OFFICE_BY_YEAR,
    REGIONS,
    SPLINE,
    STANDARD,
    SURFACE,
    WIDE,
    Case,
)
from compiling import compiling

MILLION = Case(1_000_000)
MILLIONS = Case(4_000_000)


def beside_baselines(bench: Bench, name: str, case: Case, bounds: dict[str, float]) -> dict:
    """Compare with models that are written by hand, and give everyone's figures."""
    results = {}
    for method in ["fit", *bounds]:
        bench.measure(case, method, draws=5)  # which fills the caches
        results[method] = bench.run(f"{name}, {method}", case, method)
    ours = results["fit"]
    for method, bound in bounds.items():
        theirs = results[method]
        ratio = ours["efficiency"] / theirs["efficiency"]
        bench.target(f"{name}: efficiency ÷ {method}'s", ratio, "≥", bound)
        if case.by_sex and method == "A":  # at age 0, its priors on the level are no longer weak
            continue
        noise = np.array(ours["sd"]) * np.sqrt(1 / ours["ess"] + 1 / theirs["ess"])
        apart = np.abs(np.subtract(ours["mean"], theirs["mean"])) / noise
        bench.target(f"{name}: means from {method}'s, in Monte Carlo errors", apart.max(), "≤", 4)
        ratio = np.abs(np.divide(ours["sd"], theirs["sd"]) - 1).max()
        bench.target(f"{name}: SDs from {method}'s, relative", ratio, "≤", 0.15)
    return results


def with_tables(bench: Bench, name: str, case: Case) -> dict:
    """Measure a fit, and its tables against it."""
    result = bench.run(name, case, "tables")
    for table, seconds in result["tables"].items():
        bench.row(f"{name}, {table}", case, seconds)
        bench.target(f"{name}: {table} ÷ the fit", seconds / result["seconds"], "≤", 1)
    bench.target(f"{name}: ESS ÷ 400", result["ess"] / 400, "≥", 1)
    return result


def beside_r(bench: Bench) -> dict[Case, dict]:
    """Compare whole posteriors with R's point estimates, if R is installed."""
    results = {}
    for name, case, bound in (
        ("15 covariates", WIDE, 1),
        ("A spline", SPLINE, 1),
        ("200 regions", REGIONS, 0.5),
        ("Areas", AREAS, 5),
    ):
        results[case] = with_tables(bench, name, case)
        if shutil.which("Rscript"):
            ratio = results[case]["seconds"] / bench.run_r(name, case)
            bench.target(f"{name}: time ÷ R's", ratio, "≤", bound)
        else:
            print("Skipped: R, with its packages survival and glmmTMB, is not installed.")
    return results


def tenfold(bench: Bench, what: str, few: dict, many: dict, memory: float = 10) -> None:
    """Compare a fit with one of ten times its size."""
    bench.target(f"10 times the {what}: time", many["seconds"] / few["seconds"], "≤", 10)
    bench.target(f"10 times the {what}: memory", many["memory"] / few["memory"], "≤", memory)


def scaling(bench: Bench, results: dict[Case, dict]) -> None:
    """Measure how time and memory grow, from cases that have been run and from new ones."""
    for what, few, many in (
        ("people, with 15 covariates", WIDE, WIDE._replace(n=10 * WIDE.n)),
        ("people, in 200 regions", REGIONS._replace(n=100_000), REGIONS),
        ("areas", AREAS, AREAS._replace(n=3000)),
        ("covariates, 5 to 50", WIDE._replace(covariates=5), WIDE._replace(covariates=50)),
        ("covariates, 15 to 150", WIDE, WIDE._replace(covariates=150)),
    ):
        tenfold(bench, what, *(results.get(c) or bench.run(what, c) for c in (few, many)))
    few, many = (bench.run("Parquet", Case(n, parquet=True)) for n in (4_000_000, 40_000_000))
    tenfold(bench, "people, from Parquet", few, many, memory=1.25)
    both = WIDE._replace(n=4_000_000, kind="regions", parquet=True)
    result = bench.run("Parquet, 15 covariates and 200 regions", both)
    bench.target("Parquet, wide and pooled: terms ÷ people", result["terms"] / both.n, "≤", 0.01)


def large_registers(bench: Bench, plain_pymc: float) -> None:
    """Measure the targets that are shares of baseline A's time."""
    mle = bench.run("mle()", STANDARD, "mle")
    bench.target("mle(): time ÷ A's", mle["seconds"] / plain_pymc, "≤", 0.01)
    for name, case in (("Gompertz", MILLIONS), ("DeMoivre", MILLIONS._replace(kind="demoivre"))):
        result = bench.run(name, case)
        bench.target(f"4 million, {name}: time ÷ A's", result["seconds"] / plain_pymc, "≤", 0.05)
        frames = result["memory"] / result["frame"]
        bench.target(f"4 million, {name}: memory ÷ frame", frames, "≤", 3)


def walks(bench: Bench, standard: float) -> None:
    """Measure nations through time against the standard case's time."""
    for name, case in (
        ("frailty", NATION),
        ("a shape", NATION._replace(shape=True, frailty=False)),
        ("both", NATION._replace(shape=True)),
    ):
        ratio = with_tables(bench, f"Walks, with {name}", case)["seconds"] / standard
        bench.target(f"Walks, with {name}: time ÷ the standard case's", ratio, "≤", 20)
    ratio = with_tables(bench, "A nation from birth", SURFACE)["seconds"] / standard
    bench.target("A nation from birth: time ÷ the standard case's", ratio, "≤", 30)


def office(bench: Bench, standard: float) -> None:
    """Measure an office's whole job: the fit, and life expectancy for each area, sex and year."""

    def job(name: str, case: Case) -> dict:
        result = with_tables(bench, name, case)
        return result | {"seconds": result["seconds"] + result["tables"]["each group"]}

    jobs = {}
    for name, case in (("An office", OFFICE), ("An office, by year", OFFICE_BY_YEAR)):
        jobs[case] = job(name, case)
        bench.target(f"{name}: memory ÷ 2 GB", jobs[case]["memory"] / 2000, "≤", 1)
        if shutil.which("Rscript"):
            ratio = jobs[case]["seconds"] / bench.run_r(name, case)
            bench.target(f"{name}: time ÷ R's", ratio, "≤", 1)
    for what, few, many in (
        ("office's areas", OFFICE, OFFICE._replace(n=10 * OFFICE.n)),
        ("office's areas, by year", OFFICE_BY_YEAR, OFFICE_BY_YEAR._replace(n=210)),
        ("office's years", OFFICE_BY_YEAR, OFFICE_BY_YEAR._replace(years=100)),
    ):
        tenfold(bench, what, jobs[few], job(f"Ten times the {what}", many))
    largest = job("An office, 3,000 areas by year", OFFICE_BY_YEAR._replace(n=3000))
    bench.target("3,000 areas by year: memory ÷ 24 GB", largest["memory"] / 24_000, "≤", 1)
    observed = bench.run("An office's observed tables", OFFICE, "observed")["seconds"]
    bench.target("Observed tables: time ÷ the standard case's", observed / standard, "≤", 5)


def comparison(bench: Bench) -> None:
    """Measure the cross-validation of two fits against the fits."""
    result = bench.run("Two fits", STANDARD, "compare")
    bench.row("Two fits, compare", STANDARD, result["compare"])
    bench.target("compare: time ÷ the two fits'", result["compare"] / result["seconds"], "≤", 3)


def with_further_checks(bench: Bench) -> float:
    """Measure a fit to a million people and the checks that a user asks for. Give its seconds."""
    result = bench.run("A million people", MILLION, "further checks")
    for check, seconds in result["further checks"].items():
        bench.row(f"A million people, {check}", MILLION, seconds)
    return result["seconds"]


def causes(bench: Bench, together: float) -> None:
    """Measure a million people with five causes of death against the same with one."""
    apart = bench.run("With five causes", MILLION._replace(kind="causes"))["seconds"]
    bench.target("Five causes: time ÷ that with one", apart / together, "≤", 5)


def main(bench: Bench) -> None:
    """Measure everything."""
    stan = {"Stan": 1} if importlib.util.find_spec("stan") else {}
    standard = beside_baselines(bench, "Standard", STANDARD, {"A": 150, "B": 10, **stan})
    beside_baselines(bench, "Harder", HARDER, {"A": 500, "B": 10})
    compiling(bench)
    small = with_tables(bench, "Small", Case(2000, 12, spline=True))["seconds"]
    bench.target("Small: time ÷ the standard case's", small / standard["fit"]["seconds"], "≤", 2)
    walks(bench, standard["fit"]["seconds"])
    office(bench, standard["fit"]["seconds"])
    comparison(bench)
    causes(bench, with_further_checks(bench))
    results = beside_r(bench)
    shaped = with_tables(bench, "Areas with a shape", AREAS._replace(shape=True))["seconds"]
    bench.target("Areas: time with a shape ÷ without", shaped / results[AREAS]["seconds"], "≤", 4)
    large_registers(bench, standard["A"]["seconds"])
    scaling(bench, results)
    bench.target("A fit's own checks: largest share of its time", max(bench.checks), "≤", 0.1)
    bench.report()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Bench(Path(folder)))
