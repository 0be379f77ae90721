"""Which arguments of `Lifetimes` go together, whatever the table holds."""

from typing import Literal

from bayesfrail.data.table import DAYS_IN_YEAR
from bayesfrail.errors import DataError, listed

_PER_YEAR = {"years": 1.0, "months": 12.0, "days": DAYS_IN_YEAR}

type Unit = Literal["years", "months", "days"]


def per_year(unit: str) -> float:
    """Give the number of these units in a year."""
    if not isinstance(unit, str) or unit not in _PER_YEAR:
        raise DataError(f"A unit must be one of {listed(_PER_YEAR)}, not {unit!r}.")
    return _PER_YEAR[unit]


_NEEDS = {
    "follow_up": "entry",
    "follow_up_unit": "follow_up",
    "event_label": "event",
    "id": "entry",
    "strata": "survey_weights",
    "psu": "survey_weights",
}
_CLASHES = {
    ("exit", "follow_up"): "either one gives the age at exit",
    ("birth", "cohort"): "birth= is for entry and exit as dates, and cohort= for ages",
    ("completed_years", "birth"): "dates give exact ages",
    ("weights", "survey_weights"): "a weight counts either copies or the people represented",
    ("deaths_until", "id"): "a death record is one row, with nothing known of earlier spells",
    ("deaths_until", "cluster"): "relatives who outlive the window are missing from the cluster",
    ("death_within", "cluster"): (
        "a shared frailty needs exact ages at death; the middle of a short interval is close"
    ),
}


def check_arguments(given: set[str], unit: str) -> None:
    """Refuse a set of arguments that is incomplete, or that contradicts itself."""
    if not given & {"exit", "follow_up"}:
        raise DataError("Name the column of ages at exit as exit=, or of time since as follow_up=.")
    if not given & {"event", "cause", "deaths_until"}:
        raise DataError(
            "Name the column that says who died as event=, or of what as cause=. For death records "
            "only, give the end of their window as deaths_until=."
        )
    for name, needed in _NEEDS.items():
        if name in given and needed not in given:
            raise DataError(f"{name}= needs {needed}= too. Pass that, or leave {name}= out.")
    for (first, other), reason in _CLASHES.items():
        if {first, other} <= given:
            raise DataError(f"{first}= and {other}= cannot go together: {reason}. Leave one out.")
    if {"completed_years", "death_within", "exit"} <= given:
        raise DataError(
            "completed_years=True puts each death within its year of age, so leave out "
            "death_within=. For deaths between a panel's waves, keep that and add 0.5 to every age."
        )
    if "completed_years" in given and unit != "years":
        raise DataError(f'completed_years=True is for ages in years, not for unit="{unit}".')
    if "birth" in given and unit != "years" and not given & {"follow_up", "death_within"}:
        raise DataError(
            "With birth=, entry and exit are dates, which have no unit. Leave out unit=."
        )
