"""The command's options. Most have the name of the argument that they are passed on as."""

from collections.abc import Callable
from typing import Any

import click

BASELINES = (
    "gompertz",
    "demoivre",
    "kannisto",
    "log-quadratic",
    "siler",
    "vaupel-yashin",
    "weibull",
    "piecewise",
    "spline",
    "standard",
)
FRAILTIES = ("gamma", "inverse-gaussian", "lognormal", "weibull", "none")
KNOWN_RATES = "Known rates, for --baseline standard, --background and --close-at"
FURTHER = "Further results"
_UNIT = click.Choice(["years", "months", "days"], case_sensitive=False)


def _option(flag: str, metavar: str | None, text: str, **settings: Any) -> click.Option:
    return click.Option([f"--{flag}"], metavar=metavar, help=text, **settings)


def _flag(flag: str, text: str) -> click.Option:
    return _option(flag, None, text, is_flag=True, default=None)


def _choice(flag: str, choices: tuple[str, ...], text: str) -> click.Option:
    listing = f"{text}: {choices[0]} (default), {', '.join(choices[1:])}."
    return _option(flag, "NAME", listing, type=click.Choice(choices, case_sensitive=False))


def _name_or_number(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{text!r} is not a list of numbers such as 65,75.") from None


def _source(flag: str, text: str) -> click.Option:
    return _option(flag, "COLUMN|NUMBER", text, type=_name_or_number)


def _many(flag: str, metavar: str, text: str, kind: Callable[[str], Any] = str) -> click.Option:
    return _option(flag, metavar, f"{text} May be repeated.", type=kind, multiple=True)


SECTIONS = {
    "People": [
        _source("entry", "Age at the start of observation; by default the origin."),
        _option("exit", "COLUMN", "Age at death, or when last seen."),
        _option("event", "COLUMN", "Who died: 0 and 1, or yes and no."),
        _many("event-label", "LABEL", "The value of --event that means death."),
        _option("unit", "UNIT", "Of the data's ages: years (default), months, days.", type=_UNIT),
        _option("follow-up", "COLUMN", "Time from entry to exit, in place of --exit."),
        _option("follow-up-unit", "UNIT", "Where it differs from --unit.", type=_UNIT),
        _option("birth", "COLUMN", "Date of birth; entry and exit are then dates too."),
        _option("cohort", "COLUMN", "Date or year of birth, where they are ages."),
        _source("death-within", "A death lies between exit and this much later."),
        _flag("completed-years", "Whole ages are those at the last birthday."),
        _source("deaths-until", "For death records only: where their window ends."),
        _option("id", "COLUMN", "Links the spells of one person."),
        _option("cluster", "COLUMN", "Links people who share a frailty."),
        _option("weights", "COLUMN", "Frequency weights."),
        _option("survey-weights", "COLUMN", "Sampling weights."),
        _option("strata", "COLUMN", "The survey's strata."),
        _option("psu", "COLUMN", "The survey's primary sampling units."),
    ],
    "Counts, in place of people": [
        _option("cell-age", "COLUMN", "Age at the start of each cell."),
        _option("deaths", "COLUMN", "Deaths."),
        _option("exposure", "COLUMN", "Person-years."),
        _source("width", "Of each cell, in years; by default 1."),
        _option("year", "COLUMN", "Calendar year, for a trend or a walk in period."),
        _source("year-width", "Calendar years in each cell; by default 1."),
        _source("growth", "Of the population within wide cells, such as 0.02."),
        _option(
            "suppressed", "LEAST,MOST", "The range of an empty count, such as 0,9.", type=_numbers
        ),
    ],
    "Model": [
        _option("level", "FORMULA", 'For log a, such as "sex + (1 | region)".'),
        _option("slope", "FORMULA", "For b; or 0, for a constant ratio to --baseline standard."),
        _option("variance", "FORMULA", "For the log of the frailty's variance."),
        _option("shape", "FORMULA", 'For smooth curves over age, such as "1" or "sex".'),
        _option(
            "correlation", "FORMULA", "For the logit of the correlation within a --cluster of two."
        ),
        _many("neighbours", "COLUMN=FILE", "For spatial(COLUMN): a table of pairs of neighbours."),
        _choice("baseline", BASELINES, "The baseline"),
        _option("omega", "AGE|estimate", "For demoivre; by default 122.45.", type=_name_or_number),
        _option("cuts", "AGES", "For piecewise, such as 70,80,90.", type=_numbers),
        _option("knots", "AGES", "For spline, such as 50,70,85,100.", type=_numbers),
        _choice("frailty", FRAILTIES, "The frailty"),
        _option("origin", "AGE", "Where frailty has mean 1; by default 0.", type=float),
        _option("cause", "COLUMN", "The cause of death, to give each cause a hazard of its own."),
        _flag("background", "Model the excess over --rates, which may be by year."),
        _choice("time", ("age", "since_entry"), "The model's time scale"),
        _flag("makeham", "Add a constant hazard."),
        _option("makeham-formula", "FORMULA", 'Add one whose log has a formula, such as "sex".'),
        _flag("overdispersion", "Make counts negative binomial."),
        _choice("missing", ("error", "drop"), "For rows that lack a value"),
        _choice("method", ("bayes", "mle", "observed"), "Posterior, maximum likelihood or no law"),
    ],
    KNOWN_RATES: [
        _option("rates", "FILE", "With the columns age, rate or mx, and perhaps width."),
        _many("rates-by", "COLUMN", "What tells its schedules apart, in both files."),
        _option("rates-year", "YEAR", "Keep the rows that have this in the column year.", type=int),
    ],
    "Posterior": [
        _many("prior", "NAME=PRIOR", 'Such as "central_slope=Normal(mu=0.1, sigma=0.02)".'),
        _option("seed", "N", "By default one is drawn, and reported.", type=int),
        _option("draws", "N", "To keep in each chain; by default 1000.", type=int),
        _option("chains", "N", "By default 4.", type=int),
        _option("tune", "N", "Draws to warm up with; by default 400.", type=int),
        _option("target-accept", "P", "Of the sampler's steps.", type=float),
    ],
    "Life expectancy": [
        _many(
            "age",
            "AGES",
            "Such as 65 or 65,75; by default the data's youngest, or with --time since_entry the "
            "middle age at entry.",
            _numbers,
        ),
        _many("by", "COLUMN", "A covariate to tabulate by."),
        _many("at", "COLUMN=VALUE", "Fix a covariate; others are averaged."),
        _option("max-age", "AGE", "Count only the years before this age.", type=float),
        _option("close-at", "AGE", "The age from which --rates hold for everyone.", type=float),
    ],
    FURTHER: [
        _option("gap", "COLUMN=A,B", "The gap between two groups, and its parts by any causes."),
        _many("without", "CAUSE", "Life expectancy without this cause too."),
        _option("to", "AGE", "Where incidence and relative survival end.", type=float),
        _option("prevalence", "FILE", "For healthy years: age, prevalence, perhaps surveyed."),
    ],
    "Reading the file": [
        _many("na", "WORD", "Another mark of a missing value."),
        _many("text", "COLUMN", "Keep this column as it is written."),
        _many("codes", "COLUMN", "Read this column without its value labels."),
        _option("decimal", ".|,", "The decimal mark."),
        click.Option(["--dayfirst/--monthfirst"], default=None, help="How to read 03/04/1950."),
        _option("encoding", "NAME", "The code page, such as cp1250."),
        _option("sep", "CHARACTER", "What stands between cells; \\t for a tab."),
        _option("sheet", "NAME", "The workbook's sheet."),
        _option("header", "LINE", "The line of column names, from 1.", type=int),
        _many("skip", "LINE", "A line to leave out.", int),
        _flag("in-memory", "Read a Parquet file whole, for the checks against the data."),
    ],
    "Output": [
        _option("out", "FOLDER", "For the saved fit, CSV tables and an HTML report."),
        _flag("save-rows", "Store the columns in use in the saved fit."),
    ],
}


def section(title: str, given: dict[str, Any]) -> dict[str, Any]:
    """Return the options of one section of the help that the user gave."""
    names = {option.name for option in SECTIONS[title]}
    return {name: value for name, value in given.items() if name in names}


def flags(names: Any) -> str:
    """Write options as the user types them."""
    return ", ".join(f"--{name.replace('_', '-')}" for name in names)
