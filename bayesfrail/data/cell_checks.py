"""Cells whose ages, widths and exposures do not agree with each other."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from bayesfrail.errors import Caution, DataWarning, listed

_MOST_AGES = 200  # more are not the bands of a table
_ROUNDING = 0.1  # of a width
_CLOSER = 0.5  # of the way from a cell's exposure as stated to that of the wider cell, in logs
_LEAST_EXCESS = 0.22  # in log exposure; cohorts differ by less
_LEAST_DEATHS = 0.005  # the share of a cell that is worth a warning


def cell_cautions(
    age: np.ndarray, width: np.ndarray, deaths: np.ndarray, exposure: np.ndarray
) -> list[Caution]:
    """Give the first fault that is found in the mean cell of each age and width."""
    cells = pd.DataFrame({"age": age, "width": width, "deaths": deaths, "exposure": exposure})
    groups = cells[exposure > 0].groupby(["age", "width"], as_index=False)
    bands = groups.mean().assign(all_deaths=groups.sum()["deaths"])
    if not 3 <= len(bands) <= _MOST_AGES:
        return []
    # Each of these faults would set off the checks after it too.
    found = (check(bands) for check in (_too_deadly, _unmet_ends, _wider_than_stated))
    return list(islice(chain.from_iterable(found), 1))


def _unmet_ends(bands: pd.DataFrame) -> Iterator[Caution]:
    """Notice where most cells end at an age at which none starts."""
    inner = bands[(bands["age"] < bands["age"].max()) & np.isfinite(bands["width"])]
    starts, widths = inner["age"].to_numpy(), inner["width"].to_numpy()
    ages = np.unique(bands["age"])
    steps = ages[np.searchsorted(ages, starts, "right")] - starts
    wrong = np.abs(steps - widths) > _ROUNDING * widths
    # Groups may have bands of their own, but then some band of each age reaches just to the next.
    wrong = pd.Series(wrong).groupby(starts).all().to_numpy()
    if len(wrong) > 1 and wrong.mean() > 0.5:
        yield Caution(
            f"The cells start at ages {listed(ages.round(3), 5)}, but their widths are "
            f"{listed(np.unique(widths).round(3), 3)}, so they overlap or leave gaps. A cell of "
            "ages 60 to 64 has width 5.",
            DataWarning,
        )


def _wider_than_stated(bands: pd.DataFrame) -> Iterator[Caution]:
    """Notice a cell that has the exposure of all ages up to the next cell, or of an open group.

    Exposure per year of age falls from cell to cell with survival, and with any growth.
    """
    if bands["age"].duplicated().any():
        return
    age, width, deaths, exposure, all_deaths = bands.to_numpy().T
    rate = deaths / exposure
    room = np.diff(age, append=np.inf)
    with np.errstate(all="ignore"):
        dying = rate * width
        change = np.diff(np.log(exposure / width)) + (dying[1:] + dying[:-1]) / 2
        if_wider = np.log(np.expm1(-rate * room) / np.expm1(-dying))
    for j in np.flatnonzero((room > 1.5 * width) & (deaths > _LEAST_DEATHS * deaths.sum())):
        if j < 2 or if_wider[j] < _LEAST_EXCESS:  # or nearly everyone dies within the cell anyway
            continue
        excess = change[j - 1] - np.median(change[max(j - 4, 0) : j - 1])
        chance = 4 / np.sqrt(all_deaths[j])
        if excess > max(_CLOSER * if_wider[j], _LEAST_EXCESS, chance):
            meant = "an open group" if room[j] == np.inf else f"{room[j]:g} years wide"
            yield Caution(
                f"The cell at age {age[j]:g} has {np.exp(excess):.1f} times the exposure that a "
                f"width of {width[j]:g} allows, so it seems to be {meant}. Pass width= as a column "
                "that has each cell's width, with inf for an open last group, or relabel it.",
                DataWarning,
            )
            return


def _too_deadly(bands: pd.DataFrame) -> Iterator[Caution]:
    adults = bands[bands["age"].between(20, 85)]
    if adults["deaths"].sum() > adults["exposure"].sum():
        yield Caution(
            "At ages 20 to 85 there are more deaths than years of exposure. Check that exposure= "
            "is in person-years and not in thousands, and that the ages are in years.",
            DataWarning,
        )
