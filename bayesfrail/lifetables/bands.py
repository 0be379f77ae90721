"""Drawn rates as a hazard within each band, so that every quantity can be computed from them.

In a band of a year or less it is constant. In a wider one, and in infancy, it is c·e^(kt) at t
years into the band. The tilt k follows the neighbouring rates, or what is known of infancy. Then c
is such that the life table's rate, deaths over years lived, is the observed one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize

from bayesfrail.hazards.baselines.base import LEVEL, Baseline
from bayesfrail.hazards.hazard import Component, Hazard
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.lifetables.counting import Counted, count_groups, groups_of
from bayesfrail.model.derived import Derived, Entries
from bayesfrail.model.effects.base import Coefficients, Inputs
from bayesfrail.model.spec import Spec
from bayesfrail.model.submodel import Submodel
from bayesfrail.numerics.gauss import gauss
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters, whole
from bayesfrail.numerics.special import exprel

_SPIKE = 2.5  # times the next band's rate, from which the first band is taken for infancy
_CHILDHOOD = 5.0
_ORDER = 8  # of the interpolation of c
_STEEPEST = 3.0  # rise of the log hazard across a band
# The mean age of infants who die, by their death rate: Andreev and Kingkade's (2015) lines for
# girls and for boys, as the Human Mortality Database uses them.
_GIRLS = ([0, 0.01724, 0.06891], [0.14903, 0.11359, 0.31411])
_BOYS = ([0, 0.0230, 0.08307], [0.14929, 0.10340, 0.29915])
_TODDLERS = 0.38  # of the way from 1 to 5, at which children of those ages die on average
_INFANTS_SHARE = 0.8  # of the deaths before age 5


def tilts(counted: Counted) -> np.ndarray:
    """Return the slope k of the log hazard within each band, by group and band."""
    edges = counted.edges
    widths = np.diff(edges)
    tilt = np.zeros(counted.deaths.shape)
    for group, rates in enumerate(counted.rates):
        bands = np.arange(counted.first[group], counted.last[group])
        adult = bands[(edges[bands] >= _CHILDHOOD) & (counted.exposure[group, bands] > 0)]
        if len(adult) > 1:
            middles = edges[adult] + widths[adult] / 2
            slopes = _slopes(middles, counted.deaths[group, adult], counted.exposure[group, adult])
            limit = _STEEPEST / widths[adult] * (widths[adult] > 1)
            tilt[group, adult] = np.clip(slopes, -limit, limit)
        if len(bands) and edges[bands[0]] == 0 and widths[0] >= 1 and rates[0] > _SPIKE * rates[1]:
            tilt[group, 0] = _tilt_for(_infant_age(rates[0], widths[0]), widths[0])
            if list(edges[1:3]) == [1, _CHILDHOOD] and 1 in bands:
                tilt[group, 1] = _tilt_for(_TODDLERS * widths[1], widths[1])
    return tilt


def _slopes(ages: np.ndarray, deaths: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return the slope of the log rates at each age, shrunk to their mean if deaths are few."""
    counts = deaths + 0.5
    log_rates = np.log(counts / exposure)
    overall = np.polyfit(ages, log_rates, 1, w=np.sqrt(deaths + 1e-3))[0]
    position = np.arange(len(ages))
    below, above = np.maximum(position - 1, 0), np.minimum(position + 1, len(ages) - 1)
    distance = ages[above] - ages[below]
    local = (log_rates[above] - log_rates[below]) / distance
    noise = (1 / counts[above] + 1 / counts[below]) / distance**2
    spread = (overall / 2) ** 2
    return overall + (local - overall) * spread / (spread + noise)


def _infant_age(rate: float, width: float) -> float:
    """Return the mean age of those who die in a first band, which may go on past infancy."""
    share = 1.0 if width == 1 else _INFANTS_SHARE
    infants = np.mean([np.interp(rate * width * share, *line) for line in (_GIRLS, _BOYS)])
    return share * infants + (1 - share) * (1 + _TODDLERS * (width - 1))


def _tilt_for(mean: float, width: float) -> float:
    """Return the k at which deaths fall ``mean`` years into the band on average, if few die."""

    def excess(rise: float) -> float:
        return -1 / np.expm1(-rise) - 1 / rise - mean / width

    return optimize.brentq(excess, -100, 1.0) / width


def starting_hazards(rates: np.ndarray, tilt: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return c for some bands' rates, which are by draw and band.

    The ratio of c to the rate is smooth in the rate. So it is solved for at a few rates in each
    band and interpolated, unless a band's draws are spread too widely for that.
    """
    low, high = rates.min(axis=0), rates.max(axis=0)
    middle, reach = (high + low) / 2, (high - low) / 2 + 1e-300
    nodes = chebyshev.chebpts1(_ORDER)
    ratios = _ratios(middle + reach * nodes[:, None], tilt, widths)
    powers = np.linalg.solve(np.vander(nodes), ratios)
    place, hazards = (rates - middle) / reach, np.zeros(rates.shape)
    for coefficient in powers:  # Horner's rule
        hazards *= place
        hazards += coefficient
    if (rough := ~(np.abs(powers[:2]).sum(axis=0) < 1e-8 * 2**_ORDER)).any():
        hazards[:, rough] = _ratios(rates[:, rough], tilt[rough], widths[rough])
    hazards[:, tilt == 0] = 1
    return hazards * rates


def _ratios(rates: np.ndarray, tilt: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return c over the rate, by fixed-point iteration."""
    rule = gauss(12)
    years = np.where(tilt == 0, 1.0, widths)[:, None] * rule.nodes
    rise = tilt[:, None] * years
    area = years * exprel(NUMPY, rise)
    ratios = np.ones(rates.shape)
    for _ in range(100):  # the rate is c times the mean of e^(kt) over those alive
        alive = rule.weights * np.exp(-(ratios * rates)[..., None] * (area - area[:, :1]))
        previous, ratios = ratios, alive.sum(axis=-1) / (alive * np.exp(rise)).sum(axis=-1)
        if np.allclose(ratios, previous, rtol=1e-10, atol=0):
            break
    return ratios


def expectancies(
    rates: np.ndarray, hazards: np.ndarray, tilt: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return the life expectancy at the start of each band. Bands are the last axis.

    A band's rate is its deaths over its years lived, so those years need no integral.
    """
    dying = -np.expm1(
        hazards[..., :-1] * -(widths[:-1] * exprel(NUMPY, tilt[..., :-1] * widths[:-1]))
    )
    years = np.empty(rates.shape)
    with np.errstate(all="ignore"):
        years[..., :-1] = np.where(dying > 0, dying / rates[..., :-1], widths[:-1])
        years[..., -1] = 1 / rates[..., -1]
    for band in reversed(range(len(widths) - 1)):
        years[..., band] += (1 - dying[..., band]) * years[..., band + 1]
    return years


# The hazard and its `Spec`

DRAW = LEVEL.name  # the one coefficient: each draw's number, by which draws are counted
_ROW = "draw and group"  # the one parameter

_GROUP = "group"


@dataclass(frozen=True, eq=False, repr=False)
class Bands(Baseline):
    """The hazard c·e^(kt), at t years into each band. The last has no end. It runs in NumPy.

    Attributes
    ----------
    starts
        Of the bands, as x = age − origin.
    hazards
        c, by draw, group and band. With causes of death, each draw's follow one another.
    tilts
        k, by group and band.
    expectancies
        At the start of each band, by draw, group and band; or None, with causes of death.
    """

    starts: np.ndarray
    hazards: np.ndarray
    tilts: np.ndarray
    end: float
    exposure: np.ndarray
    expectancies: np.ndarray | None

    def years_lived(self, start: float, stop: float, p: Parameters) -> np.ndarray | None:
        """Return them from the start of one band to that of another, or for life; or else None."""
        bands = [np.flatnonzero(np.abs(self.starts - x) < 1e-11) for x in (start, stop)]
        if self.expectancies is None or not len(bands[0]) or not (len(bands[1]) or stop == np.inf):
            return None
        expectancies, offsets = self.expectancies.ravel(), whole(p[_ROW]) * len(self.starts)
        first = expectancies[offsets + bands[0][0]]
        if stop == np.inf:
            return first
        last = expectancies[offsets + bands[1][0]]
        before, after = (self.cumulative_hazard(NUMPY, x, p) for x in (start, stop))
        return first - np.exp(before - after) * last

    def exposures(self, p: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Return the bands' edges, and each row's `exposure` in them."""
        rows = next(value for key, value in p.items() if _ROW in str(key))
        return np.append(self.starts, self.end), self.exposure[whole(rows) % len(self.exposure)]

    def declare(self) -> tuple[Parameter, ...]:
        """Return none: it holds its own draws."""
        return ()

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Return the starts of the later bands."""
        return tuple(self.starts[1:].tolist())

    @cached_property
    def _before(self) -> np.ndarray:
        widths = np.diff(self.starts, append=self.starts[-1])
        areas = self.hazards * (widths * exprel(NUMPY, self.tilts * widths))
        return NUMPY.running_sum(areas.ravel(), len(widths))

    def _place(self, x: Array, p: Parameters) -> tuple[np.ndarray, np.ndarray, Array]:
        """Return the index into the flat arrays, the years t into the band, and kt."""
        band = np.searchsorted(self.starts[1:], np.add(x, 1e-11), "right")
        index = whole(p[_ROW]) * len(self.starts) + band
        years = x - self.starts[band]
        if not self.tilts.any():
            return index, years, 0.0
        tilt = self.tilts.ravel()[index % self.tilts.size]
        return index, years, np.where(tilt == 0, 0, tilt * years)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return log c + kt."""
        index, _, rise = self._place(x, p)
        return np.log(self.hazards.ravel()[index]) + rise

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return the integral of the earlier bands, and c·(e^(kt) − 1)/k."""
        index, years, rise = self._place(x, p)
        return self._before[index] + self.hazards.ravel()[index] * years * exprel(NUMPY, rise)


@dataclass(frozen=True)
class _RowOfBands(Derived):
    """The row of `Bands` that a draw and a group select, for one of so many transitions."""

    groups: int
    transition: int
    transitions: int
    grouped: bool

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {_GROUP: groups_of(values[:, : int(self.grouped)])}

    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        block = self.transitions * coefficients[DRAW] + self.transition
        entries.p[_ROW] = self.groups * block + inputs[_GROUP]


def spec_of_bands(bands: Bands, counted: Spec, span: Span) -> Spec:
    """Return the model of drawn rates, with the groups and causes of one that ``counted`` them."""
    transitions = counted.hazard.transitions
    submodels = []
    for number, transition in enumerate(transitions):
        component = Component("observed rates", bands, transition=transition)
        row = _RowOfBands(count_groups(counted), number, len(transitions), bool(counted.factors))
        submodels.append(Submodel(Hazard((component,), None), span, derived=(row,)))
    return Spec(tuple(submodels), span, counted.factors)
