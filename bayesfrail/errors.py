"""The package's error and warnings, and the wording that its messages share."""

import difflib
import warnings
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path
from typing import NamedTuple


class DataError(ValueError):
    """Input that cannot be used as it is. The message names the cause and the fix."""


class DamageError(ValueError):
    """What is wrong inside a saved file, as a clause for a message that names the file."""


def require(condition: object, problem: str) -> None:
    """Raise `DamageError` unless a condition on a file's content holds."""
    if not condition:
        raise DamageError(problem)


class FitWarning(UserWarning):
    """A result that should not be trusted as it is. The message says why and what to do."""


class DataWarning(FitWarning):
    """The data do not look like what they were said to be, or a part of them was left out."""


class MisfitWarning(FitWarning):
    """The fitted deaths differ from the observed ones, by more than chance and enough to matter."""


class ExtrapolationWarning(FitWarning):
    """A result rests on ages or years that were not observed, more than its interval shows."""


class PriorWarning(FitWarning):
    """A prior conflicts with the data, and has moved the estimates."""


class ModelWarning(FitWarning):
    """The model, or the question put to it, is unlikely to be the one that was meant."""


class IntervalWarning(FitWarning):
    """Some intervals are too narrow."""


class SamplingWarning(FitWarning):
    """The sampler, the search for a maximum or a numerical method may have failed."""


CATEGORIES = {category.__name__: category for category in FitWarning.__subclasses__()}


class Diagnostic(NamedTuple):
    """What a check found: a note for the result, which is a warning too if it has a category.

    Attributes
    ----------
    code
        Names the kind of finding, whatever its wording.
    size
        How much it matters, beside others with the same code. None if it has no measure.
    caption
        Its short form, if a figure would be misread without it.
    """

    code: str
    text: str
    category: type[FitWarning] | None = None
    size: float | None = None
    caption: str = ""


def largest(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Drop repeats. Of those with a size and one code, keep a warning or else the largest."""
    alike: dict[str, list[Diagnostic]] = {}
    for diagnostic in diagnostics:
        key = diagnostic.text if diagnostic.size is None else diagnostic.code
        alike.setdefault(key, []).append(diagnostic)
    return [max(xs, key=lambda x: (x.category is not None, x.size or 0)) for xs in alike.values()]


def warn(message: str, category: type[FitWarning] = FitWarning) -> None:
    """Issue a warning that points at the user's line."""
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parent),))


def warn_of(diagnostics: Iterable[Diagnostic], label: str = "") -> None:
    """Issue those that are warnings."""
    for diagnostic in diagnostics:
        if diagnostic.category is not None:
            warn(label + diagnostic.text, diagnostic.category)


def as_warnings(diagnostics: Iterable[Diagnostic]) -> tuple[FitWarning, ...]:
    """Return those that are warnings, as objects of their categories."""
    return tuple(
        diagnostic.category(diagnostic.text) for diagnostic in diagnostics if diagnostic.category
    )


def is_silenced(diagnostic: Diagnostic) -> bool:
    """Say whether the user's filters hide a warning."""
    with warnings.catch_warnings(record=True) as shown:
        warn_of([diagnostic])
    return not shown


def counted(number: int, noun: str) -> str:
    """Write ``1 row`` or ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[object], most: int = 20) -> str:
    """Write the first items with commas, and how many more there are."""
    names = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def suggestion(wrong: object, known: Iterable[object]) -> str:
    """Write `` Did you mean 'male'?`` when one of the known names is close, or nothing."""
    names = {str(name).lower(): name for name in known}
    close = difflib.get_close_matches(str(wrong).lower(), names, n=1)
    return f" Did you mean {listed([names[close[0]]])}?" if close else ""


def check_whole(name: str, value: object, lowest: int) -> None:
    """Refuse an argument that is not a whole number from ``lowest`` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise DataError(f"{name}= must be a whole number from {lowest} up, not {value!r}.")


def check_flag(name: str, value: object, advice: str = "") -> None:
    """Refuse an argument that is not True or False."""
    if not isinstance(value, bool):
        raise DataError(f"{name}= is True or False, not {value!r}{advice}.")


def check_seed(seed: object) -> None:
    """Refuse a seed that is neither None nor a whole number."""
    if seed is not None:
        check_whole("seed", seed, 0)


def check_chains(draws: object, tune: object, chains: object, seed: object) -> None:
    """Refuse the arguments that every sampler takes, if they cannot be used."""
    given = {"draws": (draws, 4), "tune": (tune, 1), "chains": (chains, 1)}
    for name, (value, lowest) in (given | {"seed": (0 if seed is None else seed, 0)}).items():
        check_whole(name, int(value) if isinstance(value, bool) else value, lowest)
