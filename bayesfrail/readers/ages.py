"""Age groups as statistical offices label them."""

import math
import re
import unicodedata

from bayesfrail.errors import DataError

_AGE = r"([0-9]{1,3})(?:\.0+)?"
_FILLER = r"(?<![a-z])(?:age[ds]?|(?:years?|yrs?|y)(?: old| of age)?)(?![a-z])\.?"
_DASHES = "[\u2010-\u2015\u2212~]"

# Eurostat writes Y_LT1, Y_LE4 and Y_GE85.
_BELOW = rf"(?:<|under|less than|below|lt) ?{_AGE}"
_UP_TO = rf"(?:<=|≤|le) ?{_AGE}|{_AGE} ?(?:and|or|&) ?(?:under|younger|less)"
_OPEN = (
    rf"(?:>=|≥|ge) ?{_AGE}|{_AGE} ?(?:\+|plus|(?:and|or|&) ?(?:over|older|above|more|up))"
    rf"|[\[(] ?{_AGE} ?[,;] ?\+?(?:inf|∞) ?[\])]"
)
_COMPLETED_YEARS = rf"{_AGE}(?:(?: ?- ?| ?to ?| through | ){_AGE})?"
# An interval that is closed at both ends may or may not hold its last year, and is not read.
_EXACT_AGES = (
    rf"\[ ?{_AGE} ?[,;] ?{_AGE} ?[)\[]|\( ?{_AGE} ?[,;] ?{_AGE} ?\]"
    rf"|{_AGE} ?(?:-|to|and) ?(?:<|under) ?{_AGE}"
)


def age_group(label: str, line: int) -> tuple[int, float]:
    """Return the first age and the width of a label such as ``1-4``, ``110+`` or ``[50, 55)``."""
    bounds = _bounds(_normalised(label))
    if bounds is None or bounds[1] <= bounds[0]:
        raise DataError(
            f"Line {line} has the age {label!r}, where whole years such as 5, 1-4 or 110+ are "
            "expected. Download the table by single or grouped years of age."
        )
    first, end = bounds
    return first, float(end - first)


def _normalised(label: str) -> str:
    """Drop the words, capitals and spaces that do not change what a label means."""
    text = unicodedata.normalize("NFKC", label).lower().replace("_", " ")
    text = re.sub(_DASHES, "-", text)
    return " ".join(re.sub(_FILLER, " ", text).split())


def _bounds(text: str) -> tuple[int, float] | None:
    """Return the exact ages at which a group starts and ends."""

    def ages(pattern: str) -> list[int]:
        match = re.fullmatch(pattern, text)
        return [int(age) for age in match.groups() if age] if match else []

    if limits := ages(_COMPLETED_YEARS):
        return limits[0], limits[-1] + 1
    if limits := ages(_EXACT_AGES):
        return limits[0], limits[1]
    if limits := ages(_OPEN):
        return limits[0], math.inf
    if limits := ages(_BELOW):
        return 0, limits[0]
    if limits := ages(_UP_TO):
        return 0, limits[0] + 1
    return None
