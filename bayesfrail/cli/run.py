"""Fit a model, print its table and write its results."""

import math
import secrets
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import pandas as pd

from bayesfrail.api.fit import Fit
from bayesfrail.api.model import Model, design_of
from bayesfrail.cli.inputs import Given, build_model, fixed_covariates, note_unused
from bayesfrail.cli.messages import in_flags, say
from bayesfrail.cli.options import section
from bayesfrail.cli.output import FIT, REPORT, Folder, write_csv
from bayesfrail.cli.report import Report, diagnostics, priors
from bayesfrail.errors import DataError
from bayesfrail.inference.samplers import Settings
from bayesfrail.quantities.conditions import Conditions
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.profiles import Profiles
from bayesfrail.quantities.summary import Summary
from bayesfrail.structure.design import Design

_STREAMED = (
    "The data were streamed, so the fit is not set against their death rates. For that, give "
    "--in-memory with one Parquet file."
)


def run(file: str, given: Given, arguments: list[str], warnings: list[str]) -> None:
    """Do what ``bayesfrail fit`` was asked. Whatever can be refused is refused before sampling."""
    if "save_rows" in given and "out" not in given:
        raise click.UsageError("--save-rows needs --out, where the fit is saved.")
    folder = Folder(given["out"]) if "out" in given else None
    bayes = given.get("method") != "mle"
    sampling = {k: v for k, v in section("Posterior", given).items() if k != "prior"}
    Settings(**sampling)
    if not bayes:
        note_unused(given)
    elif "seed" not in sampling:
        sampling["seed"] = secrets.randbelow(10**6)
        arguments = [*arguments, "--seed", str(sampling["seed"])]
    model = build_model(file, given)
    design = design_of(model, "The command")
    command = shlex.join(["bayesfrail", *arguments])

    if not bayes:
        table = model.mle().summary()
        if folder:
            with folder.replacing() as stage:
                write_csv(stage / "parameters.csv", table)
                report = Report(Path(file).name, design, command)
                report.section("Estimates", table)
                report.write(stage, warnings)
        _print(table)
    else:
        ages, options = _question(design, given)
        fit = model.fit(progress=sys.stderr.isatty() and sys.stdout.isatty(), **sampling)
        expectancy = fit.life_expectancy(ages, **options)
        if folder:
            with folder.replacing() as stage:
                fit.save(stage / FIT, rows="save_rows" in given)
                report = Report(Path(file).name, design, command)
                _describe(stage, report, model, fit, expectancy, options)
                report.write(stage, warnings)
        _print(expectancy.summary())
        say(f"Data: {design.data.describe()}. Seed: {sampling['seed']}.")
    if folder:
        say(f"Results are in {folder.path}; open {REPORT}.", err=True)


def _print(table: Summary) -> None:
    with pd.option_context("display.max_rows", None):
        say(repr(Summary.of(table, table.title, map(in_flags, table.notes))))


def _question(design: Design, given: Given) -> tuple[Any, Any]:
    """Give the ages and options of the life expectancy, checked against the model."""
    spec = design.spec
    ages = [age for some in given.get("age", ()) for age in some] or [math.ceil(spec.span.youngest)]
    age = ages if len(ages) > 1 else ages[0]
    options: Any = {name: given[name] for name in ("by", "max_age") if name in given}
    if "at" in given:
        options["at"] = fixed_covariates(spec, given["at"])
    Conditions.read(spec.hazard, spec.origin, age, options)
    profiles = Profiles.read(spec, design.mix(), options)
    if "at" in given:
        for _ in profiles.cells():  # which refuses an unknown level
            pass
    return age, options


def _describe(
    stage: Path, report: Report, model: Model, fit: Fit, expectancy: Estimate, options: Any
) -> None:
    """Write a posterior's tables, and add them to the report with their figures."""
    from bayesfrail.cli.figures import figure, traces

    def attempt(make: Callable[[], Any]) -> Any:
        try:
            return make()
        except DataError as error:
            return f"Not shown: {error}"

    table, parameters = expectancy.summary(), fit.summary()
    write_csv(stage / "life_expectancy.csv", table)
    write_csv(stage / "parameters.csv", fit.summary(groups=True))
    height = min(1.9 + 0.25 * len(table), 9)
    report.section("Life expectancy", table, attempt(lambda: figure(expectancy.plot, height)))
    report.section("Parameters", parameters)
    report.section("Priors", priors(model))

    design = design_of(model, "The command")
    by = options.get("by")
    span = design.spec.span
    if not design.data.in_memory:
        ages = [span.youngest + (span.oldest - span.youngest) * i / 20 for i in range(1, 20)]
        hazard = attempt(lambda: figure(fit.hazard(ages, by=by or (), mix_age=ages[0]).plot))
        report.section("Fitted hazard", hazard, _STREAMED)
    else:
        rates = attempt(lambda: fit.check_rates(by=by))
        parts = [rates]
        if not isinstance(rates, str):
            write_csv(stage / "rates.csv", rates.summary())
            parts = [attempt(lambda: figure(rates.plot)), *rates.summary().notes]
        survival = attempt(lambda: figure(fit.check_survival(by=by).plot))
        report.section("The fit against the data", *parts, survival)
    report.section("Diagnostics", diagnostics(fit), traces(fit))
