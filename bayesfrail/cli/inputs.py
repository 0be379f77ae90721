"""Build the data, the known rates and the model from the command's options."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import pandas as pd

from bayesfrail.api.model import Model
from bayesfrail.api.observed import Observed, observed
from bayesfrail.cli.options import FURTHER, KNOWN_RATES, flags, section
from bayesfrail.data.age_bands import ONE_YEAR
from bayesfrail.data.counts import Counts
from bayesfrail.data.life_columns import check_arguments
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.rates import Rates
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError, warn
from bayesfrail.formulas.expressions import Expression
from bayesfrail.formulas.parser import Formula
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.baselines.demoivre import DeMoivre
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.baselines.kannisto import Kannisto
from bayesfrail.hazards.baselines.log_quadratic import LogQuadratic
from bayesfrail.hazards.baselines.piecewise import Piecewise
from bayesfrail.hazards.baselines.siler import Siler
from bayesfrail.hazards.baselines.spline import Spline
from bayesfrail.hazards.baselines.standard import Standard
from bayesfrail.hazards.baselines.vaupel_yashin import VaupelYashin
from bayesfrail.hazards.baselines.weibull import Weibull
from bayesfrail.hazards.frailties.gamma import Gamma
from bayesfrail.hazards.frailties.inverse_gaussian import InverseGaussian
from bayesfrail.hazards.frailties.lognormal import LogNormal
from bayesfrail.hazards.frailties.weibull import WeibullFrailty
from bayesfrail.hazards.priors import Prior
from bayesfrail.model.effects.base import parse_formula
from bayesfrail.model.spec import Spec
from bayesfrail.prediction.profiles import covariate_name
from bayesfrail.readers import read
from bayesfrail.readers.source import file_format, local_file


def known_rates(given: dict[str, Any]) -> Rates | None:
    """Read ``--rates``, if an option uses them."""
    asked = {
        "--baseline standard": given.get("baseline") == "standard",
        "--background": "background" in given,
        "--close-at": "close_at" in given,
    }
    users = [flag for flag, is_given in asked.items() if is_given]
    options = section(KNOWN_RATES, given)
    if not users and not options:
        return None
    if not users:
        raise click.UsageError(
            f"{flags(options)} goes with --baseline standard or --close-at, or with --background."
        )
    if "rates" not in options:
        raise click.UsageError(f"{users[0]} needs a table of death rates, as in --rates FILE.")
    file = local_file(options["rates"])
    table = read(file)
    if "rates_year" in options:
        table = table[Table(table).calendar("year") == options["rates_year"]]
        if not len(table):
            raise click.UsageError(
                f"{file.name} has no row for --rates-year {options['rates_year']}."
            )
    try:
        width = "width" if "width" in table else ONE_YEAR
        yearly = "background" in given and "year" in table and "rates_year" not in options
        return Rates(
            table, width=width, by=options.get("rates_by"), year="year" if yearly else None
        )
    except DataError as error:
        advice = str(error).replace("by= or year=", "--rates-by, or choose a --rates-year")
        for argument in ("width", "rate"):
            advice = advice.replace(f"{argument}=", f"a column called {argument}")
        raise DataError(f"In {file.name}: {advice}") from None


type Given = dict[str, Any]

_FORMULAS = ("level", "slope", "variance", "shape", "correlation")
_NOT_COLUMNS = ("event_label", "unit", "follow_up_unit")
_NEED_ALL_ROWS = ("id", "cluster", "survey_weights", "save_rows")
_PLAIN_BASELINES = {
    "gompertz": Gompertz(),
    "kannisto": Kannisto(),
    "log-quadratic": LogQuadratic(),
    "siler": Siler(),
    "vaupel-yashin": VaupelYashin(),
    "weibull": Weibull(),
}
_FRAILTIES = {
    "gamma": Gamma(),
    "inverse-gaussian": InverseGaussian(),
    "lognormal": LogNormal(),
    "weibull": WeibullFrailty(),
    "none": None,
}


def count_observed(file: str, given: Given, sampling: Given) -> Observed:
    """Read the columns that are in use, and count each group's deaths."""
    fixed = [pair.partition("=")[0] for pair in given.get("at", ())]
    fixed += [given["gap"].partition("=")[0]] if "gap" in given else []
    groups = list(dict.fromkeys([*given.get("by", ()), *fixed, *given.get("rates_by", ())]))
    return observed(_data(file, given, [], groups), by=groups, **sampling)


def build_model(file: str, given: Given, rates: Rates | None) -> Model:
    """Read the columns that are in use, and describe the model. Options are checked first."""
    options = {
        k: given[k]
        for k in (*_FORMULAS, "origin", "makeham", "overdispersion", "time")
        if k in given
    }
    options["baseline"] = _baseline(given, rates)
    options["frailty"] = _FRAILTIES[given.get("frailty", "gamma")]
    options["priors"] = dict(map(_prior, given.get("prior", ())))
    if "makeham_formula" in given:
        options["makeham"] = given["makeham_formula"]
    formulas = [
        parse_formula(text, name)
        for name in (*_FORMULAS, "makeham")
        if isinstance(text := options.get(name), str) and (name, text.strip()) != ("slope", "0")
    ]
    if "neighbours" in given:
        options["neighbours"] = dict(map(_neighbours, given["neighbours"]))
    keys = rates.keys if rates and isinstance(options["baseline"], Standard) else ()
    if rates and "background" in given:
        options["background"] = rates
        keys += tuple(key for key in rates.keys if key != rates.year)
    return Model(_data(file, given, formulas, keys), **options)


def _neighbours(pair: str) -> tuple[str, pd.DataFrame]:
    column, equals, file = pair.partition("=")
    if not equals:
        raise click.UsageError(f"--neighbours takes COLUMN=FILE, as in area=pairs.csv, not {pair}.")
    return column, read(local_file(file))


def _baseline(given: Given, rates: Rates | None) -> Baseline:
    name = given.get("baseline", "gompertz")
    for option, owner in (("omega", "demoivre"), ("cuts", "piecewise"), ("knots", "spline")):
        if option in given and name != owner:
            raise click.UsageError(f"--{option} goes with --baseline {owner}.")
    if name == "piecewise":
        if "cuts" not in given:
            raise click.UsageError("--baseline piecewise needs its ages, as in --cuts 70,80,90.")
        return Piecewise(given["cuts"])
    if name == "spline":
        if "knots" not in given:
            raise click.UsageError("--baseline spline needs its ages, as in --knots 50,70,85,100.")
        return Spline(given["knots"])
    if name == "standard" and rates is not None:
        return Standard(rates)
    if name == "demoivre":
        omega = given.get("omega", DeMoivre.omega)
        if isinstance(omega, str) and omega != "estimate":
            raise click.UsageError(f"--omega is an age or the word estimate, not {omega!r}.")
        return DeMoivre(None if omega == "estimate" else omega)
    return _PLAIN_BASELINES[name]


def _prior(text: str) -> tuple[str, Prior]:
    match = re.fullmatch(r"(.+?)\s*[=~]\s*(\w+)\(([^()]*)\)", text.strip())
    try:
        if match is None:
            raise ValueError
        pairs = (pair.split("=") for pair in match[3].split(","))
        arguments = {name.strip(): float(value) for name, value in pairs}
    except ValueError:
        raise click.UsageError(
            f'Write a prior as in --prior "central_slope=Normal(mu=0.1, sigma=0.02)", not {text!r}.'
        ) from None
    return match[1], Prior(match[2], **arguments)


def _data(
    file: str, given: Given, formulas: list[Formula], others: Sequence[str]
) -> Lifetimes | Counts:
    people, counts = section("People", given), section("Counts, in place of people", given)
    if people and counts:
        raise click.UsageError(
            f"A table holds people ({flags(people)}) or counts ({flags(counts)}), not both."
        )
    if counts and (absent := [k for k in ("cell_age", "deaths", "exposure") if k not in counts]):
        raise click.UsageError(f"Counts need {flags(absent)} too.")
    if "cause" in given:
        (counts or people)["cause"] = given["cause"]
    if not counts:
        check_arguments(set(people), people.get("unit", "years"))
    if len(people.get("event_label", ())) == 1:
        (people["event_label"],) = people["event_label"]

    roles = people | counts
    dated = {"birth", "cohort", "year"} & set(given)
    columns = [v for k, v in roles.items() if isinstance(v, str) and k not in _NOT_COLUMNS]
    columns += [c for formula in formulas for c in formula.columns if not (dated and c == PERIOD)]
    # Any column may be what tells the cells apart, among which the causes are shared out.
    wanted = None if "cause" in counts else list(dict.fromkeys([*columns, *others]))
    table = _table(file, given, wanted, _why_in_memory(given, formulas))
    missing = given.get("missing", "error")
    if counts:
        return Counts(table, age=counts.pop("cell_age"), missing=missing, **counts)
    return Lifetimes(table, missing=missing, **people)


def _why_in_memory(given: Given, formulas: list[Formula]) -> str | None:
    """Return the option or term that needs the whole table in memory, if there is one."""
    options = [*section("Reading the file", given), *section("Counts, in place of people", given)]
    options += [name for name in _NEED_ALL_ROWS if name in given]
    if options:
        return flags(options[:1])
    if len(given.get("event_label", ())) > 1:
        return "a second --event-label"
    variables = [
        variable for formula in formulas for factor, _ in formula.factors for variable in factor
    ]
    return next((variable.name for variable in variables if Expression(variable.text).learns), None)


def _table(file: str, given: Given, columns: list[str] | None, obstacle: str | None) -> Any:
    """Return a DataFrame, or the path of Parquet data that can stream."""
    path = Path(file).expanduser()
    if file and path.is_dir():
        if obstacle:
            raise click.UsageError(
                f"A folder of Parquet files is streamed, which {obstacle} does not allow. Leave "
                "that out, or give one file."
            )
        return path
    if obstacle is None and file_format(local_file(file)) == "parquet":
        return path
    options = section("Reading the file", given)
    options.pop("in_memory", None)
    options["missing"] = options.pop("na", None)
    if options.get("sep") == "\\t":
        options["sep"] = "\t"
    return read(file, columns=columns, **options)


def fixed_covariates(spec: Spec, pairs: tuple[str, ...]) -> dict[str, Any]:
    """Read ``--at``. A covariate that is named several times gets a list of values."""
    at: dict[str, list] = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise click.UsageError(f"Write --at as in --at sex=male, not {pair!r}.")
        name = covariate_name(spec, name)
        at.setdefault(name, []).append(_value(spec, name, text.strip()))
    return {name: values if len(values) > 1 else values[0] for name, values in at.items()}


def _value(spec: Spec, name: str, text: str) -> Any:
    levels = [
        level for f in spec.factors if f.bare and f.columns == (name,) for level in f.levels or ()
    ]
    spelt = {str(level).lower(): level for level in levels}
    if any(isinstance(level, bool) for level in levels):  # the file's own words, as read
        spelt |= dict.fromkeys(("yes", "y", "t"), True) | dict.fromkeys(("no", "n", "f"), False)
    try:
        return spelt[text.lower()] if text.lower() in spelt else float(text)
    except ValueError:
        return text


def note_unused(given: Given) -> None:
    """Warn of the options that maximum likelihood does not use."""
    unused = [
        *section("Posterior", given),
        *section("Life expectancy", given),
        *section(FURTHER, given),
    ]
    if "save_rows" in given:
        unused.append("save_rows")
    if unused:
        warn(
            "unused_options",
            f"--method mle gives the parameters alone, so it does not use {flags(unused)}.",
        )


def note_unused_without_law(given: Given) -> None:
    """Warn of the options that the observed life table does not use."""
    options = [*section("Model", given), *section("Posterior", given), "save_rows"]
    used = ("missing", "cause", "method", "seed", "draws")
    if unused := [name for name in options if name in given and name not in used]:
        warn(
            "unused_options",
            f"--method observed fits no model, so it does not use {flags(unused)}.",
        )
