"""A population's life table, and its directly age-standardised death rate."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayesfrail.data.age_bands import ONE_YEAR, read_bands
from bayesfrail.data.frames import as_pandas
from bayesfrail.data.table import FILL_IN, Table
from bayesfrail.errors import DataError, listed, suggestion, warn_of
from bayesfrail.hazards.baselines.base import Parameters
from bayesfrail.hazards.survival import Closed
from bayesfrail.prediction.conditions import ages_from, positive
from bayesfrail.prediction.integration import years_in_short_band, years_lived
from bayesfrail.prediction.population import Population

COLUMNS = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")
LAST_AGE = 110.0  # as in the Human Mortality Database


def band_starts(
    age: Any, width: float | None, default: float, last: float, end: float
) -> np.ndarray:
    """Return the ages at which bands start: as listed, or every ``width`` years up to ``last``."""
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
    """Return the years lived in a band in each draw, by those alive at its start."""
    lived = years_in_short_band(band.survival, band.age, band.max_age, px, band.cuts)
    if (left := np.isnan(lived)).any():
        lived[left] = (band if left.all() else band.rows(left)).years_lived()
    return np.nan_to_num(lived, posinf=np.inf)


def life_table(people: Population, starts: np.ndarray, radix: float = 1.0) -> dict[str, np.ndarray]:
    """Return each of `COLUMNS` by draw and band. The last band ends at `max_age`."""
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


# Direct standardisation

_WHO_PER_CENT = """8.86 8.69 8.60 8.47 8.22 7.93 7.61 7.15 6.59 6.04 5.37 4.55 3.72 2.96 2.21 1.52
    0.91 0.44 0.15 0.04 0.005"""
_EUROPEAN = """1000 4000 5500 5500 5500 6000 6000 6500 7000 7000 7000 7000 6500 6000 5500 5000 4000
    2500 1500 800 200"""
_US_MILLION = """13818 55317 72533 73032 72169 66478 64529 71044 80762 81851 72118 62716 48454 38793
    34264 31773 26999 17842 15508"""
# Each one's name, the age at which each band starts, and its people.
_PUBLISHED = {
    "esp2013": ("the European standard of 2013", [0, 1, *range(5, 100, 5)], _EUROPEAN),
    "who": ("the WHO's world standard", list(range(0, 105, 5)), _WHO_PER_CENT),
    "us2000": ("the US standard of 2000", [0, 1, *range(5, 90, 5)], _US_MILLION),
}
_WEIGHTS = ("weight", "share", "population")


class StandardPopulation(NamedTuple):
    """People by band of age. Each band ends where the next starts, and the last at `end`."""

    name: str
    starts: np.ndarray
    people: np.ndarray
    end: float = np.inf

    @classmethod
    def read(cls, given: Any) -> "StandardPopulation":
        """Return a published one by its name, or the one in a frame."""
        if isinstance(given := as_pandas(given), pd.DataFrame):
            return cls("the standard given", *_from_frame(given))
        if not isinstance(given, str) or given.lower() not in _PUBLISHED:
            raise DataError(
                f"There is no standard population {given!r}.{suggestion(given, _PUBLISHED)} Use "
                f"{listed(_PUBLISHED)}, or a DataFrame with the columns 'age' and 'weight'."
            )
        name, starts, people = _PUBLISHED[given.lower()]
        return cls(name, np.array(starts, dtype=float), np.array(people.split(), dtype=float))

    def first_from(self, youngest: float) -> float:
        """Return the start of its first band that data from this age cover."""
        later = self.starts[self.starts > youngest - 1e-8]
        return float(later[0]) if len(later) else youngest

    def between(self, first: float, last: float) -> "StandardPopulation":
        """Keep its people between two ages.

        A band that is cut keeps its share of the years, and an open one keeps all its people.
        """
        ends = np.append(self.starts[1:], self.end)
        low, high = np.maximum(self.starts, first), np.minimum(ends, last)
        kept = low < high
        if not self.people[kept].any():
            raise DataError(
                f"There is nobody between the ages {first:g} and {last:g} in {self.name}. "
                "Choose others, with age= and max_age=."
            )
        low, high, whole = low[kept], high[kept], (ends - self.starts)[kept]
        share = np.divide(high - low, whole, out=np.ones(len(low)), where=whole < np.inf)
        return self._replace(starts=low, people=share * self.people[kept], end=high[-1])

    @property
    def ages(self) -> str:
        """Its ages, in words."""
        if self.end < np.inf:
            return f"from age {self.starts[0]:g} to {self.end:g}"
        return f"from age {self.starts[0]:g} on" if self.starts[0] else "of all ages"


def _from_frame(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the bands' first ages in order, their people, and the age at which the last ends."""
    table = Table(frame, if_missing=FILL_IN)
    named = [name for name in _WEIGHTS if table.has(name)]
    if len(named) != 1 or not table.has("age"):
        raise DataError(
            "A standard population needs the column 'age', at which each band starts, and just "
            f"one of {listed(_WEIGHTS)}. This frame has {listed(frame.columns)}; rename them."
        )
    has_widths = table.has("width")
    bands = read_bands(table, "age", "width" if has_widths else ONE_YEAR)
    warn_of(bands.diagnostics)
    order = np.argsort(bands.start)
    starts = bands.start[order]
    if np.any(np.diff(starts) == 0):
        raise DataError(
            "A standard population has one row for each band. Add up rows of the same age, such "
            "as those of the two sexes, and remove subtotals."
        )
    following = np.append(starts[1:], np.inf)
    stated = bands.labelled[order] | has_widths
    ends = np.where(stated, starts + bands.width[order], following)
    if len(apart := np.flatnonzero(~np.isclose(ends, following)[:-1])):
        raise DataError(
            f"The standard population's band from age {starts[apart[0]]:g} ends at "
            f"{ends[apart[0]]:g}, but the next starts at {following[apart[0]]:g}. Give bands that "
            "meet, with a weight of 0 for ages that are not to count."
        )
    return starts, table.amounts(named[0])[order], float(ends[-1])


@runtime_checkable
class ObservedRates(Protocol):
    """A baseline that holds observed rates, and so knows the exposure behind each."""

    def exposures(self, p: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Return the bands' edges in x, and the exposure by row and band for a share of 1."""


def standardised_rate(people: Population, standard: StandardPopulation, held: bool) -> np.ndarray:
    """Return the mean of the bands' death rates, weighted by the standard population.

    A band's rate is its life table's, or for observed rates its deaths over its exposure. If
    ``held``, the covariate distribution is the same at the start of every band.
    """
    baseline = people.risk.mortality.hazard.baseline
    if isinstance(baseline, ObservedRates) and held and not isinstance(people.risk, Closed):
        return _direct_rate(people, standard, *baseline.exposures(people.risk.mortality.p))
    ends = np.append(standard.starts[1:], standard.end)
    total = np.zeros(len(people))
    for start, end, weight in zip(standard.starts, ends, standard.people, strict=True):
        total += weight * _death_rate(replace(people, age=start) if held else people.at(start), end)
    return total / standard.people.sum()


def _death_rate(people: Population, end: float) -> np.ndarray:
    return life_table(replace(people, max_age=end).living(), np.array([people.age]))["mx"][:, 0]


def _direct_rate(
    people: Population, standard: StandardPopulation, edges: np.ndarray, exposure: np.ndarray
) -> np.ndarray:
    """Return Σ w·deaths/exposure, with the standard's bands merged where the data's are wider."""
    edges = people.origin + edges
    kept = np.isclose(standard.starts[:, None], edges).any(axis=1)
    kept[0] = True
    weights = np.bincount(np.cumsum(kept) - 1, standard.people) / standard.people.sum()
    starts = standard.starts[kept]
    total = np.zeros(len(people))
    for start, end, weight in zip(starts, [*starts[1:], standard.end], weights, strict=True):
        deaths, years = np.zeros((2, len(people)))
        for band in np.flatnonzero((edges[:-1] < end - 1e-8) & (edges[1:] > start + 1e-8)):
            low, high = max(edges[band], start), min(edges[band + 1], end)
            width = edges[band + 1] - edges[band]
            at_risk = exposure[..., band] * ((high - low) / width if width < np.inf else 1)
            deaths += people.average(at_risk * _rates_by_profile(people, low, high))
            years += people.average(at_risk + np.zeros(people.weights.shape))
        unseen = not years.all()  # so that the table's last rate stands in
        total += weight * (
            _death_rate(replace(people, age=start), end) if unseen else deaths / years
        )
    return total


def _rates_by_profile(people: Population, start: float, end: float) -> np.ndarray:
    """Return each profile's deaths over its years lived between two ages."""
    first, last = people.x(start), people.x(end)
    log_alive = people.risk.log_survival(np.minimum(last, 1e60)) - people.risk.log_survival(first)
    return -np.expm1(log_alive) / years_lived(people.risk, first, last)
