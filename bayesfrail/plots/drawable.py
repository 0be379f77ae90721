"""What figures read of an estimate, and the words that name one. Nothing here draws."""

from typing import Any, Protocol

import pandas as pd
import xarray as xr

SINCE_ENTRY = "years since entry"  # in place of age, in the index of a check
# Attributes of an estimate's coordinates: levels that are labels, although they may be numbers; and
# an age from which on a quantity counts.
CATEGORICAL, LOWER_BOUND = "categorical", "lower_bound"
OVER_SURVIVORS = ", frailty averaged over survivors"  # ends the name of a population with frailty


class QuantityName(str):
    """The name of an estimate's draws, with the fields from which figures word their labels.

    Attributes
    ----------
    measure
        What the values are, for an axis.
    contrasts
        The groups that are compared, such as ``sex female − male``.
    whole
        The name of their sum, if the values are parts of one.
    """

    measure: str
    contrasts: tuple[str, ...]
    whole: str | None

    def __new__(
        cls, text: str, measure: str = "", contrasts: tuple[str, ...] = (), whole: str | None = None
    ) -> "QuantityName":
        """Return the text with these fields. By default the measure is all of the text."""
        name = super().__new__(cls, text)
        name.measure, name.contrasts, name.whole = measure or str(text), contrasts, whole
        return name

    @classmethod
    def of(cls, name: object) -> "QuantityName":
        """Return any name as one."""
        return name if isinstance(name, cls) else cls(str(name))

    def compared(self, contrast: str, kind: str = "") -> "QuantityName":
        """Name a comparison of two groups, of a ``kind`` such as "gap in"."""
        text, measure = (f"{kind} {words}".lstrip() for words in (self, self.measure))
        aside = f", {contrast}" if set(contrast) & set("()[]") else f" ({contrast})"
        return QuantityName(text + aside, measure, (*self.contrasts, contrast))

    def parts(self) -> "QuantityName":
        """Name the parts into which it is split."""
        return QuantityName(f"parts of the {self}", self.measure, self.contrasts, whole=self)


class Drawable(Protocol):
    """An `Estimate`, as far as figures know it."""

    draws: xr.DataArray
    unit: str
    subject: str
    notes: tuple[str, ...]
    null: float | None
    ci_prob: float
    ci_kind: Any

    @property
    def dims(self) -> list[str]:
        """The dimensions other than chain and draw."""

    def summary(self, *, ci_prob: float | None = None) -> pd.DataFrame:
        """Tabulate the draws."""

    def sel(self, **levels: Any) -> "Drawable":
        """Keep one level of some dimensions."""


def short_subject(estimate: Drawable) -> str:
    """Return the population or the individual that it describes, in short."""
    return estimate.subject.replace(OVER_SURVIVORS, "")


def held_values(draws: xr.DataArray) -> dict[str, str]:
    """Write each value that was held fixed, such as ``age 65``."""
    values = {str(name): held.item() for name, held in draws.coords.items() if not held.ndim}
    return {k: f"{k} {v:g}" if isinstance(v, float) else f"{k} {v}" for k, v in values.items()}


def title_of(draws: xr.DataArray) -> str:
    """Name the quantity, with each value that was held fixed."""
    name = str(draws.name)
    held = held_values(draws)
    if "to" in draws.coords:
        name += f" from {held.pop('age')}" if "age" in held else ""
        name += f" {held.pop('to')}" if "to" in held else ""
    elif "age" in held and draws["age"].attrs.get(LOWER_BOUND):
        name += f" from {held.pop('age')}"
    name += f", {held.pop('column')}" if "column" in held else ""
    age_first = [held[key] for key in sorted(held, key=lambda key: key != "age")]
    name += f" {'at' if 'age' in held else 'for'} {', '.join(age_first)}" if held else ""
    return name[0].upper() + name[1:]
