"""Print the package's errors and warnings in the command line's words."""

import re
import shlex
import warnings
from typing import Any

import click

from bayesfrail.cli.options import SECTIONS, flags
from bayesfrail.errors import FitWarning

_NAMES = "|".join(str(option.name) for options in SECTIONS.values() for option in options)
_QUOTED = r""""[^"]*"|'[^']*'"""
_VALUE = rf"{_QUOTED}|True|False|-?\d++(?:\.\d++)?"
# The rows that a message quotes, as in "3 (entry=60.0)", look like arguments but are the user's.
_ARGUMENT = re.compile(
    rf"First rows, by index: (?P<rows>\d+(?: \((?:{_QUOTED}|[^()])*\))?(?:; )?)+"
    rf"|(?<![^\s(])(?P<name>{_NAMES})="
    rf"(?:\[(?P<items>(?:(?:{_VALUE})(?:, )?)+)\]|(?P<value>{_VALUE}))?"
)
_PHRASES = {
    "use model.frailty_test(), or bf.compare with frailty=None": (
        "compare the AIC of --method mle with and without --frailty none"
    ),
    "frailty=None": "--frailty none",
    'at={"period": ...}': "--at period=YEAR",
    "Give another age=": "In Python, give it another age",  # --age is life expectancy's alone
    "rows=True": "--save-rows",
    "use fit(),": "use --method bayes,",
    "use fit().": "use --method bayes.",
    "Use fit(), or an unpenalised curve with baseline=bf.Spline(knots).": (
        "Use --method bayes, or an unpenalised curve with --baseline spline and --knots."
    ),
    "baseline=bf.Spline(knots)": "--baseline spline with --knots",
    "known rates as close_with=": "known rates as --rates with --close-at",
    "fit bf.Model(..., shape=...)": "use --method bayes with --shape",
    " in bf.Lifetimes": "",
    " in bf.Counts": "",
}

# Terminals obey control characters, and SVG cannot hold them.
CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def in_flags(message: str) -> str:
    """Rewrite advice such as ``pass unit="days"`` as ``pass --unit days``."""
    for in_python, on_command_line in _PHRASES.items():
        message = message.replace(in_python, on_command_line)
    message = re.sub(r"suppressed=\((\d+), (\d+)\)", r"--suppressed \1,\2", message)
    return _ARGUMENT.sub(_as_flag, message)


def _as_flag(match: re.Match[str]) -> str:
    name = match["name"]
    value = match["items"] or match["value"]
    if name is None:
        return match[0].replace("by index", "counting the data's rows from 0", 1)
    flag = flags(["na" if name == "missing" and match["items"] else name])
    if value == "False":
        return "--monthfirst" if name == "dayfirst" else f"no {flag}"
    if value in (None, "True"):
        return flag
    words = [word[1:-1] if word[0] in "'\"" else word for word in re.findall(_VALUE, value)]
    # A bare full stop or comma would be lost in the sentence.
    return " ".join(f"{flag} {repr(w) if w in ('.', ',') else shlex.quote(w)}" for w in words)


def say(text: str, *, err: bool = False) -> None:
    """Print text that may hold a user's labels."""
    click.echo(CONTROL.sub("\ufffd", text), err=err)


class Warnings(list[str]):
    """Takes over Python's warnings: prints each once, as plain text, and keeps it."""

    def __init__(self) -> None:
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = self._show

    def _show(self, message: Warning | str, *_: Any, **__: Any) -> None:
        text = " ".join(in_flags(str(message)).split())
        text += f" [{message.code}]" if isinstance(message, FitWarning) else ""
        if text not in self:
            self.append(text)
            say(f"Warning: {text}", err=True)
