"""The package's error and warnings, and the wording that its messages share."""

import difflib
import warnings
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path


class DataError(ValueError):
    """Input that cannot be used as it is. The message names the cause and the fix."""


class DamageError(ValueError):
    """What is wrong inside a saved file, as a clause for a message that names the file."""


def require(condition: object, problem: str) -> None:
    """Raise `DamageError` unless a condition on a file's content holds."""
    if not condition:
        raise DamageError(problem)


class FitWarning(UserWarning):
    """A result that should not be trusted as it is. The message says why and what to do.

    Attributes
    ----------
    code : str
        Names the kind of finding, whatever its wording. The manual explains each.
    """

    code: str = ""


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


MATERIAL = 0.5  # the importance from which a note is printed
UNMEASURED = 1.0  # the importance of what could change a conclusion, by an unknown amount


class Diagnostic(str):
    """The text of a note, with what a check knows of it. With a category it is a warning too.

    Attributes
    ----------
    code
        Names the kind of finding, whatever its wording. docs/warnings.md explains each.
    size
        How much it matters, beside others with the same code, or None if it has no measure. For a
        finding about the data or the fit, it is in years of life expectancy.
    importance
        How far it could move a result, in half-widths of the result's 95% interval.
    brief
        The finding alone, without advice or any amount in the result's unit. A fit's results repeat
        its findings in this form.
    caption
        Its words in a figure's caption, if the figure would be misread without them.
    defining
        Whether that caption says what the numbers are, and so stands under a table too.
    """

    code: str
    category: type[FitWarning] | None
    size: float | None
    importance: float
    brief: str
    caption: str
    defining: bool

    def __new__(
        cls,
        code: str,
        text: str,
        category: type[FitWarning] | None = None,
        size: float | None = None,
        *,
        importance: float = 0.0,
        brief: str = "",
        caption: str = "",
        defining: bool = False,
    ) -> "Diagnostic":
        """Return the text with these fields."""
        self = super().__new__(cls, text)
        self.code, self.category, self.size, self.importance = code, category, size, importance
        self.brief, self.caption, self.defining = brief, caption, defining
        return self

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    def as_warning(self, label: str = "") -> FitWarning:
        """Return it as an object of its category, which has its code."""
        warning = (self.category or FitWarning)(label + self)
        warning.code = self.code
        return warning


def caution(code: str, text: str) -> Diagnostic:
    """Return a note that is always printed, as it could change a conclusion."""
    return Diagnostic(code, text, importance=UNMEASURED)


def material(notes: Iterable[str]) -> list[Diagnostic]:
    """Return the warnings and the notes that could change a conclusion, the largest first."""
    diagnostics = [note for note in notes if isinstance(note, Diagnostic)]
    kept = (x for x in diagnostics if x.category or x.importance >= MATERIAL)
    return sorted(kept, key=lambda x: -(x.importance or UNMEASURED))


_SLOW_SAMPLER = "slow_sampler"  # the code of the one warning that has no bearing on any result


def carried_over(
    findings: Iterable[Diagnostic], half_width: float | None = None
) -> list[Diagnostic]:
    """Return the notes by which a result repeats findings about its data or its fit.

    A result in years gives the ``half_width`` of its interval, and is told each finding's size.
    """
    notes = []
    for finding in findings:
        if not (finding.category or finding.brief) or finding.code == _SLOW_SAMPLER:
            continue
        text = brief = finding.brief or str(finding)
        importance = max(finding.importance, UNMEASURED if finding.category else 0)
        size = None
        if finding.brief and finding.size and half_width is not None:
            size = finding.size
            text += f" That can move a life expectancy by up to about {in_years(size)}."
            importance = max(importance, size / half_width if half_width > 0 else UNMEASURED)
        notes.append(Diagnostic(finding.code, text, None, size, importance=importance, brief=brief))
    return notes


def largest(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Drop repeats. Of those with a size and one code, keep a warning or else the largest."""
    alike: dict[str, list[Diagnostic]] = {}
    for diagnostic in diagnostics:
        key = diagnostic if diagnostic.size is None else diagnostic.code
        alike.setdefault(key, []).append(diagnostic)
    return [
        max(repeats, key=lambda x: (x.category is not None, x.size or 0, x.importance))
        for repeats in alike.values()
    ]


def warn(code: str, text: str, category: type[FitWarning] = FitWarning) -> Diagnostic:
    """Issue a warning, and return it as a note."""
    diagnostic = Diagnostic(code, text, category)
    warn_of([diagnostic])
    return diagnostic


def warn_of(diagnostics: Iterable[Diagnostic], label: str = "") -> None:
    """Issue those that are warnings, pointing at the user's line."""
    for diagnostic in diagnostics:
        if diagnostic.category is not None:
            package = str(Path(__file__).parent)
            warnings.warn(diagnostic.as_warning(label), skip_file_prefixes=(package,))


def as_warnings(diagnostics: Iterable[Diagnostic]) -> tuple[FitWarning, ...]:
    """Return those that are warnings, as objects of their categories."""
    return tuple(diagnostic.as_warning() for diagnostic in diagnostics if diagnostic.category)


def in_years(amount: float) -> str:
    """Write the size of an amount as ``0.42 years``."""
    size = abs(amount)
    return f"{size:{'.1f' if size >= 1 else '.2f' if size >= 0.02 else '.1g'}} years"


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
