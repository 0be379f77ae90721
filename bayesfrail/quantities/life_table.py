"""The life table of a population that is followed from its first age."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.quantities.conditions import ages_from, positive
from bayesfrail.quantities.population import Population

COLUMNS = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")
LAST_AGE = 110.0  # as in the Human Mortality Database
_LOBATTO = 0.5 + np.sqrt(3 / 28) * np.array([-1, 0, 1])  # the inner nodes of five
_WIDEST_QUICK = 2.0  # years


def band_starts(
    age: Any, width: float | None, default: float, last: float, end: float
) -> np.ndarray:
    """Give the ages at which bands start: as listed, or every ``width`` years up to ``last``."""
    ages = ages_from(0, "age", age)
    if ages.ndim:
        if width is not None:
            raise DataError("A list of ages sets the bands' widths already. Leave out width=.")
        if np.any(np.diff(ages) <= 0) or ages[-1] >= end:
            before = f" before {end:g}" if end < np.inf else ""
            raise DataError(f"age= must list rising ages{before}, at which the bands start.")
        return ages
    width = default if width is None else positive("width", width)
    count = int(max(min(last, end) - ages, 0) / width + 1e-9) + 1
    if count > 2000:
        raise DataError(f"width={width:g} makes {count:,} bands; the limit is 2,000. Widen them.")
    starts = (ages + width * np.arange(count)).round(10)
    return np.append(ages, starts[1:][starts[1:] < end])


def _years_in(band: Population, px: np.ndarray) -> np.ndarray:
    """Give the years lived in a band, by Lobatto's rule in the draws where Simpson's confirms it.

    That takes a third of the time of the integral that suits any curve.
    """
    width = band.max_age - band.age
    lived = np.full(len(band), np.nan)
    if width <= _WIDEST_QUICK and not np.any((band.cuts > band.age) & (band.cuts < band.max_age)):
        early, middle, late = (band.survival(band.age + share * width) for share in _LOBATTO)
        quick = (1 + px) / 20 + (early + late) * 49 / 180 + middle * 16 / 45
        simpson = (1 + px + 4 * middle) / 6
        qx = 1 - px  # where it is large, a curve that is exponential parts the two rules too
        agree = (np.abs(quick - simpson) < qx * (1e-5 + 2e-3 * qx**2)) & (qx < 0.9)
        lived[agree] = width * quick[agree]
    if (left := np.isnan(lived)).any():
        lived[left] = (band if left.all() else band.rows(left)).years_lived()
    return np.nan_to_num(lived, posinf=np.inf)


def life_table(people: Population, starts: np.ndarray, radix: float = 1.0) -> dict[str, np.ndarray]:
    """Give each of `COLUMNS` by draw and band. The last band ends at `max_age`."""
    ends = np.append(starts[1:], people.max_age)
    bands = [replace(people.at(a), max_age=b) for a, b in zip(starts, ends, strict=True)]
    # These are for those alive at each band's start, so they hold however few are left.
    survivals = [np.nan_to_num(band.survival(min(band.max_age, 1e60))) for band in bands]
    lived = np.column_stack(list(map(_years_in, bands, survivals)))
    px = np.column_stack(survivals)
    left = np.where(lived > 0, 1, np.nan)
    lx = radix * np.cumprod(np.column_stack([np.ones(len(people)), px[:, :-1]]), axis=1)
    ex = lived.copy()
    for j in range(len(starts) - 2, -1, -1):
        ex[:, j] += np.where(ex[:, j + 1] == np.inf, np.inf, px[:, j] * ex[:, j + 1])
    qx = 1 - px
    widths = np.where(ends < np.inf, ends - starts, 0)
    rates = {"mx": qx / lived, "qx": qx, "ax": (lived - widths * px) / qx, "ex": ex}
    counts = {"lx": lx, "dx": lx * qx, "Lx": lx * lived, "Tx": lx * ex}
    return {name: left * value for name, value in rates.items()} | counts
