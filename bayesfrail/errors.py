"""The package's error and warning, and the wording that its messages share."""

import difflib
import warnings
from collections.abc import Iterable
from numbers import Integral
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
