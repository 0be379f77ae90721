"""The package's error and warning, and the wording that its messages share."""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path


class DataError(ValueError):
    """Input that cannot be used as it is. The message names the cause and the fix."""


class FitWarning(UserWarning):
    """A result that should not be trusted as it is. The message says why and what to do."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's line."""
    warnings.warn(message, FitWarning, skip_file_prefixes=(str(Path(__file__).parent),))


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
