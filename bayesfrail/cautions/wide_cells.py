"""Measure what it costs to take a growing population as stationary within wide cells.

Exposure per year of age falls from one cell to the next with survival, and with growth r. Growth
lowers the mean age in a cell by r times the variance of age there, and so its log rate by that
times the rate of ageing.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesfrail.cautions.case import Case
from bayesfrail.cautions.sizes import size_of
from bayesfrail.data.counts import Counts
from bayesfrail.errors import Caution, DataWarning

_NEIGHBOURS = 3  # cells before the last, from which growth is read
_DEADLIEST = 3.0  # rate × width, beyond which a closed cell's survival cannot be told from its rate
_ROUNDS = 4  # of correcting the rates for the growth, and the growth for the rates
_SD_OF_LIFE = 8.0  # years, among the old
_OPEN_SPREAD = 0.7  # the SD of age in an open group, times its death rate


def growing_population(case: Case) -> Iterator[Caution]:
    """Warn if the exposures of the oldest cells show growth that moves life expectancy."""
    data = case.design.data
    if not isinstance(data, Counts) or data.sources["growth"] is not None or data.width.max() <= 1:
        return
    cells = pd.DataFrame(
        {name: getattr(data, name) for name in ("age", "width", "deaths", "exposure")}
    )
    bands = cells[data.exposure > 0].groupby(["age", "width"], as_index=False).sum()
    age, width, deaths, exposure = bands.to_numpy().T
    edges = np.append(age, age[-1] + width[-1])
    last = slice(-_NEIGHBOURS - 1, None)
    if len(age) <= _NEIGHBOURS or not np.allclose(np.diff(edges), width) or not deaths[last].all():
        return

    rate = deaths / exposure
    if np.max((rate * width)[:-1]) > _DEADLIEST:
        return
    # Only the last band can be open, and it has deaths.
    spread = np.where(np.isinf(width), _OPEN_SPREAD / rate[-1], width / np.sqrt(12))
    middle = age + np.where(np.isinf(width), 1 / rate[-1], width / 2)
    ageing = np.polyfit(middle[last], np.log(rate[last]), 1)[0]
    closed = np.where(np.isinf(width), 0, width)
    factors = np.ones(len(rate))
    for _ in range(_ROUNDS):
        # A stationary population's years in a cell are its deaths over its rate (Greville 1943).
        m = rate * factors
        alive = np.exp(-np.cumsum(np.r_[0, (m * width + ageing * m**2 * closed**3 / 12)[last]]))
        stationary = -np.diff(alive) / m[last]
        growth = -np.polyfit(middle[last], np.log(exposure[last] / stationary), 1)[0]
        factors = np.exp(growth * ageing * spread**2 * (width > 1))
    size = size_of(edges, rate, factors)
    standard_error = _SD_OF_LIFE / np.sqrt(deaths[age >= size.age].sum())
    if size.matters and abs(size.years) > 2 * standard_error:
        yield Caution(
            f"The exposures suggest that the old population {'grows' if growth > 0 else 'shrinks'} "
            f"by {abs(growth):.1%} a year, but within wide cells it is taken as stationary. That "
            f"makes life expectancy at {size.age:g} about {size.words}. Pass "
            f"growth={growth:.3f} in bf.Counts, or use "
            "narrower cells and an older open group.",
            DataWarning,
        )
