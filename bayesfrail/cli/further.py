"""The results beside life expectancy: by cause, over a background, in health, and gaps."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import click
import numpy as np

from bayesfrail.cli.inputs import Given, fixed_covariates
from bayesfrail.data.mix import Mix
from bayesfrail.quantities.conditions import Conditions, later_ages, require_parts
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.prevalence import Prevalence
from bayesfrail.quantities.profiles import Profiles
from bayesfrail.readers import read
from bayesfrail.structure.spec import Spec

_YEARS = 5  # of relative survival, by default
_UNCLOSED = ("close_with", "close_at")


class Result(NamedTuple):
    """The name of a table's file, its heading, and how a fit or an observed table gives it."""

    file: str
    heading: str
    compute: Callable[[Any], Estimate]


def _result(file: str, heading: str, method: str, *arguments: Any, **options: Any) -> Result:
    return Result(f"{file}.csv", heading, lambda fit: getattr(fit, method)(*arguments, **options))


def _less(options: Given, *names: str) -> Given:
    return {name: value for name, value in options.items() if name not in names}


def further_results(spec: Spec, mix: Mix, age: Any, options: Given, given: Given) -> list[Result]:
    """Plan them, and refuse what can be refused before sampling."""
    found = list(_of_deaths(spec, age, options, given))
    health: Given = {}
    if "prevalence" in given:
        health["prevalence"] = read(given["prevalence"])
        prevalence = Prevalence.read(health["prevalence"], spec.columns)
        prevalence.group_of(mix.frame, float(np.min(age)))
        found.append(
            _result("healthy_years", "Healthy years", "health_expectancy", age, **health, **options)
        )
    if "gap" in given:
        found += _gaps(spec, mix, age, options, given["gap"], health)
    return found


def _of_deaths(spec: Spec, age: Any, options: Given, given: Given) -> Iterator[Result]:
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

    unclosed = _less(options, *_UNCLOSED)
    unended = _less(unclosed, "max_age")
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
    spec: Spec, mix: Mix, age: Any, options: Given, text: str, health: Given
) -> Iterator[Result]:
    column, _, levels = text.partition("=")
    if len(levels.split(",")) != 2:
        raise click.UsageError(f"Write --gap as in --gap sex=female,male, not {text!r}.")
    compared = fixed_covariates(spec, tuple(f"{column}={level}" for level in levels.split(",")))
    ((name, values),) = compared.items()
    by = [other for other in options.get("by", ()) if other.strip().lower() != name.lower()]
    options = {**options, "by": by, "at": _less(options.get("at", {}), name)}
    asked: Any = {**options, "at": options["at"] | compared}
    list(Profiles.read(spec, mix, asked).cells())  # which refuses unknown levels

    sides = name, *values
    yield _result("gap", "The gap in life expectancy", "gap", *sides, age, **options)
    if health:
        healthy = {"of": "health_expectancy", **health, **options}
        heading = "The gap in healthy years"
        yield _result("gap_in_healthy_years", heading, "gap", *sides, age, **healthy)
    if spec.hazard.parts:
        unclosed = _less(options, *_UNCLOSED)
        heading = "The gap by cause"
        yield _result("gap_by_cause", heading, "gap_by_cause", *sides, np.min(age), **unclosed)
