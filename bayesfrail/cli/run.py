"""Fit a model, print its table and write its results."""

import math
import secrets
import shlex
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

from bayesfrail.api.fit import Fit
from bayesfrail.api.model import Model, design_of
from bayesfrail.api.observed import tables_of
from bayesfrail.cli.inputs import (
    Given,
    build_model,
    count_observed,
    fixed_covariates,
    known_rates,
    note_unused,
    note_unused_without_law,
)
from bayesfrail.cli.messages import in_flags, say
from bayesfrail.cli.options import section
from bayesfrail.cli.output import FIT, REPORT, Folder, write_csv
from bayesfrail.cli.report import Report, diagnostics, priors
from bayesfrail.data.covariate_distribution import CovariateDistribution
from bayesfrail.data.rates import Rates
from bayesfrail.errors import DataError, warn
from bayesfrail.formulas.columns import encoded_columns_of
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.inference.samplers import Settings
from bayesfrail.model.spec import Spec
from bayesfrail.model.time_scales import SinceEntry
from bayesfrail.prediction.conditions import Conditions, later_ages, require_parts
from bayesfrail.prediction.hazard_ratios import HazardRatios, ratio_columns
from bayesfrail.prediction.prevalence import Prevalence
from bayesfrail.prediction.profiles import Profiles
from bayesfrail.readers import read
from bayesfrail.results.estimate import Estimate, printed_table
from bayesfrail.results.summary import Summary, as_text, printed_notes

_YEARS = 5  # of relative survival, by default
_UNCLOSED = ("close_with", "close_at")


class Result(NamedTuple):
    """A result's file name, its heading, and the function that computes it from a fit."""

    file: str
    heading: str
    compute: Callable[[Any], Estimate]


def _result(file: str, heading: str, method: str, *arguments: Any, **options: Any) -> Result:
    return Result(f"{file}.csv", heading, lambda fit: getattr(fit, method)(*arguments, **options))


def _without(options: Given, *names: str) -> Given:
    return {name: value for name, value in options.items() if name not in names}


def further_results(
    spec: Spec, distribution: CovariateDistribution, age: Any, options: Given, given: Given
) -> list[Result]:
    """Return the results asked for beside life expectancy, checked before any sampling."""
    results = list(_by_cause_results(spec, age, options, given))
    health: Given = {}
    if "prevalence" in given:
        health["prevalence"] = read(given["prevalence"])
        prevalence = Prevalence.read(health["prevalence"], spec.columns)
        prevalence.group_of(distribution.frame, float(np.min(age)))
        results.append(
            _result("healthy_years", "Healthy years", "health_expectancy", age, **health, **options)
        )
    if "gap" in given:
        results += _gaps(spec, distribution, age, options, given["gap"], health)
    return results


def _by_cause_results(spec: Spec, age: Any, options: Given, given: Given) -> Iterator[Result]:
    parts = spec.hazard.parts
    if "without" in given:
        spelt = {str(label).lower(): label for label in parts}
        causes = [spelt.get(text.lower(), text) for text in given["without"]]
        Conditions.read(spec.hazard, spec.origin, age, {"without": causes})
        heading = "Life expectancy without some causes"
        yield _result("without", heading, "life_expectancy", age, without=causes, **options)
    if "to" in given:
        require_parts(parts, "--to")
        later_ages(age, given["to"])
    if not parts:
        return

    unclosed = _without(options, *_UNCLOSED)
    unended = _without(unclosed, "max_age")
    to = given.get("to", options.get("max_age"))
    yield _result("incidence", "Deaths by cause", "cumulative_incidence", age, to, **unended)
    if "max_age" in options:
        yield _result("years_lost", "Years lost by cause", "years_lost", age, **unclosed)
    if spec.hazard.known:
        to = given.get("to", np.max(age) + _YEARS)
        yield _result(
            "relative_survival", "Relative survival", "relative_survival", age, to, **unended
        )
        yield _result("loss_of_life", "Loss of life expectancy", "loss_of_life", age, **options)


def _gaps(
    spec: Spec,
    distribution: CovariateDistribution,
    age: Any,
    options: Given,
    text: str,
    health: Given,
) -> Iterator[Result]:
    column, _, levels = text.partition("=")
    if len(levels.split(",")) != 2:
        raise click.UsageError(f"Write --gap as in --gap sex=female,male, not {text!r}.")
    compared = fixed_covariates(spec, tuple(f"{column}={level}" for level in levels.split(",")))
    ((name, values),) = compared.items()
    by = [other for other in options.get("by", ()) if other.strip().lower() != name.lower()]
    options = {**options, "by": by, "at": _without(options.get("at", {}), name)}
    asked: Any = {**options, "at": options["at"] | compared}
    list(Profiles.read(spec, distribution, asked).cells())  # which refuses unknown levels

    sides = name, *values
    yield _result("gap", "The gap in life expectancy", "gap", *sides, age, **options)
    if health:
        healthy = {"of": "health_expectancy", **health, **options}
        heading = "The gap in healthy years"
        yield _result("gap_in_healthy_years", heading, "gap", *sides, age, **healthy)
    if spec.hazard.parts:
        unclosed = _without(options, *_UNCLOSED)
        heading = "The gap by cause"
        yield _result("gap_by_cause", heading, "gap_by_cause", *sides, np.min(age), **unclosed)


_STREAMED = (
    "The data were streamed, so the fit is not set against their death rates. For that, give "
    "--in-memory with one Parquet file."
)


def run(file: str, given: Given, arguments: list[str], warnings: list[str]) -> None:
    """Do what ``bayesfrail fit`` was asked. Whatever can be refused is refused before sampling."""
    if "save_rows" in given and "out" not in given:
        raise click.UsageError("--save-rows needs --out, where the fit is saved.")
    folder = Folder(given["out"]) if "out" in given else None
    method = given.get("method", "bayes")
    sampling = {k: v for k, v in section("Posterior", given).items() if k != "prior"}
    Settings(**sampling)  # which refuses numbers that no sampler takes
    if method != "mle" and "seed" not in sampling:
        sampling["seed"] = secrets.randbelow(10**6)
        arguments = [*arguments, "--seed", str(sampling["seed"])]
    command = shlex.join(["bayesfrail", *arguments])
    _METHODS[method](_Job(file, given, known_rates(given), sampling, folder, command, warnings))
    if folder:
        say(f"Results are in {folder.path}; open {REPORT}.", err=True)


class _Job(NamedTuple):
    """What was asked, as far as it could be checked without the data."""

    file: str
    given: Given
    rates: Rates | None
    sampling: Given
    folder: Folder | None
    command: str
    warnings: list[str]

    def write(self, data: str, spec: Spec | None, fill: Callable[[Path, Report], None]) -> None:
        """Fill the folder and its report, if one was asked for."""
        if self.folder:
            with self.folder.replacing() as stage:
                report = Report(Path(self.file).name, data, spec, self.command)
                fill(stage, report)
                report.write(stage, self.warnings)


def _maximum(job: _Job) -> None:
    note_unused(job.given)
    model = build_model(job.file, job.given, job.rates)
    design = design_of(model, "The command")
    maximum = model.mle()
    table = maximum.summary()
    ratios = _ratios(maximum, design.spec)

    def fill(stage: Path, report: Report) -> None:
        _add_ratios(stage, report, ratios)
        write_csv(stage / "parameters.csv", table)
        report.section("Estimates", table)

    job.write(design.data.describe(), design.spec, fill)
    _print(table, *ratios)


def _posterior(job: _Job) -> None:
    model = build_model(job.file, job.given, job.rates)
    design = design_of(model, "The command")
    ages, options = _ages_and_options(design.spec, design.distribution(), job)
    further = further_results(design.spec, design.distribution(), ages, options, job.given)
    fit = model.fit(progress=sys.stderr.isatty() and sys.stdout.isatty(), **job.sampling)
    estimates = _estimates(fit, ages, options, further)
    ratios = _ratios(fit, design.spec)

    def fill(stage: Path, report: Report) -> None:
        fit.save(stage / FIT, rows="save_rows" in job.given)
        _add_ratios(stage, report, ratios)
        _add_estimates(stage, report, estimates)
        _describe(stage, report, model, fit, options)

    job.write(design.data.describe(), design.spec, fill)
    _print(*(printed_table(estimate) for *_, estimate in estimates), *ratios)
    say(f"Data: {design.data.describe()}. Seed: {job.sampling['seed']}.")


def _observed(job: _Job) -> None:
    note_unused_without_law(job.given)
    sampling = {name: value for name, value in job.sampling.items() if name in ("seed", "draws")}
    result = count_observed(job.file, job.given, sampling)
    _, posterior, data = tables_of(result)
    ages, options = _ages_and_options(posterior.spec, posterior.distribution, job)
    further = further_results(posterior.spec, posterior.distribution, ages, options, job.given)
    estimates = _estimates(result, ages, options, further)

    def fill(stage: Path, report: Report) -> None:
        _add_estimates(stage, report, estimates)
        write_csv(stage / "rates.csv", result.summary())
        report.section("Death rates", result.summary())

    job.write(data, None, fill)
    _print(*(printed_table(estimate) for *_, estimate in estimates))
    say(f"Data: {data}. Seed: {sampling['seed']}.")


_METHODS = {"bayes": _posterior, "mle": _maximum, "observed": _observed}


def _print(*tables: Summary) -> None:
    with pd.option_context("display.max_rows", None):
        for table in tables:
            say(
                as_text(
                    table,
                    map(in_flags, printed_notes(table, ".notes in Python, or the report of --out")),
                )
            )


def _ratios(result: Any, spec: Spec) -> list[HazardRatios]:
    """Return the table of hazard ratios, if the model has a covariate for one. Warn if it fails."""
    if not encoded_columns_of(ratio_columns(spec)):
        return []
    try:
        return [result.hazard_ratios()]
    except DataError as error:
        warn("left_out", f"The hazard ratios are left out: {error}")
        return []


def _add_ratios(stage: Path, report: Report, ratios: list[HazardRatios]) -> None:
    from bayesfrail.cli.report import panels

    for table in ratios:
        write_csv(stage / "hazard_ratios.csv", table)
        report.section("Hazard ratios", table.rounded(), _attempt(partial(panels, table.plot)))


def _ages_and_options(
    spec: Spec, distribution: CovariateDistribution, job: _Job
) -> tuple[Any, Any]:
    """Return the ages and options of the life expectancy, checked against the model."""
    given = job.given
    usual = (
        spec.time_scale.middle
        if isinstance(spec.time_scale, SinceEntry)
        else math.ceil(spec.span.youngest)
    )
    ages = [age for listed_ages in given.get("age", ()) for age in listed_ages] or [usual]
    age = ages if len(ages) > 1 else ages[0]
    options: Any = {name: given[name] for name in ("by", "max_age", "close_at") if name in given}
    if "close_at" in given:
        options["close_with"] = job.rates
    if "at" in given:
        options["at"] = fixed_covariates(spec, given["at"])
    closing = Conditions.read(spec.hazard, spec.origin, age, options).closing
    profiles = Profiles.read(spec, distribution, options)
    if "at" in given or closing:
        for cell in profiles.cells():  # which refuses unknown levels
            if closing:
                closing.schedules(cell.frame, cell.period)
    return age, options


def _attempt(make: Callable[[], Any]) -> Any:
    """Return a part of the report, or the sentence that says why it is not there."""
    try:
        return make()
    except DataError as error:
        return f"Not shown: {error}"


type _Estimates = list[tuple[str, str, Estimate]]  # each with its file and its heading


def _estimates(fit: Any, ages: Any, options: Any, further: list[Result]) -> _Estimates:
    """Compute every result. One that is refused is left out with a warning."""
    estimates = [("life_expectancy.csv", "Life expectancy", fit.life_expectancy(ages, **options))]
    for file, heading, compute in further:
        try:
            estimates.append((file, heading, compute(fit)))
        except DataError as error:
            warn("left_out", f"{heading} is left out: {error}")
    return estimates


def _add_estimates(stage: Path, report: Report, estimates: _Estimates) -> None:
    from bayesfrail.cli.report import figure

    for file, heading, estimate in estimates:
        table = estimate.summary()
        write_csv(stage / file, table)
        stacked = estimate.draws.sizes.get(CAUSE, 1)
        height = min(1.9 + 0.25 * max(len(table) / stacked, stacked), 9)
        report.section(heading, table.rounded(), _attempt(partial(figure, estimate.plot, height)))


def _describe(stage: Path, report: Report, model: Model, fit: Fit, options: Any) -> None:
    """Write a posterior's tables, and add them to the report with their figures."""
    from bayesfrail.cli.report import figure, panels, traces

    write_csv(stage / "parameters.csv", fit.summary(groups=True))
    report.section("Parameters", fit.summary())
    report.section("Priors", priors(model))

    design = design_of(model, "The command")
    by = options.get("by")
    span = design.spec.span
    if not design.data.in_memory:
        ages = [span.youngest + (span.oldest - span.youngest) * i / 20 for i in range(1, 20)]
        start = ages[0]
        if isinstance(entry := design.spec.time_scale, SinceEntry):
            start = entry.middle
            ages = [start + time for time in ages]
        hazard = _attempt(lambda: figure(fit.hazard(ages, by=by or (), mix_age=start).plot))
        report.section("Fitted hazard", hazard, _STREAMED)
    else:
        rates = _attempt(lambda: fit.check_rates(by=by))
        parts = [rates]
        if not isinstance(rates, str):
            write_csv(stage / "rates.csv", rates.summary())
            parts = [_attempt(lambda: panels(rates.plot)), *rates.summary().notes]
        survival = _attempt(lambda: panels(fit.check_survival(by=by).plot))
        report.section("The fit against the data", *parts, survival)
    report.section("Diagnostics", diagnostics(fit), traces(fit))
