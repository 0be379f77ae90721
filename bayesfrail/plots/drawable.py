"""What figures read of an estimate, and the words that name one. Nothing here draws."""

from typing import Any, Protocol

import pandas as pd
import xarray as xr

SINCE_ENTRY = "years since entry"  # in place of age, in the index of a check
STANDARDISED = "age-standardised death rate"  # which is of all ages from one on
_FROM_AN_AGE = (STANDARDISED, "years of life lost", "lifetime probability")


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
    elif any(words in name for words in _FROM_AN_AGE) and "age" in held:
        name += f" from {held.pop('age')}"
    name += f", {held.pop('column')}" if "column" in held else ""
    name += f" {'at' if 'age' in held else 'for'} {', '.join(held.values())}" if held else ""
    return name[0].upper() + name[1:]
