"""How two populations differ: crossing hazards, outliving, and the parts of a gap."""

from dataclasses import replace

import numpy as np
from scipy.optimize import elementwise

from bayesfrail.errors import DataError
from bayesfrail.hazards.mortality import KNOWN_FRAILTY, Mortality
from bayesfrail.hazards.parameter import entry_names
from bayesfrail.hazards.survival import Closed
from bayesfrail.numerics.namespace import Array
from bayesfrail.prediction.integration import chance_of_outliving
from bayesfrail.prediction.life_table import life_table
from bayesfrail.prediction.lifespan import search_ages
from bayesfrail.prediction.population import Population

MECHANISMS = ("level", "slope", "selection")
_EQUAL = 1e-8  # hazards that only converge must not seem to cross by rounding
_SEARCH = np.concatenate([[0], 2.0 ** np.arange(-12, -1), np.arange(0.5, 200, 0.5)])


def hazard_ratios(first: Population, second: Population) -> np.ndarray:
    """Return the ratio of the hazards at a few ages from now to `max_age`."""
    ages = np.linspace(first.age, first.max_age, 5)
    return np.column_stack([first.hazard(age) / second.hazard(age) for age in ages])


def crossing_age(first: Population, second: Population) -> np.ndarray:
    """Return the first age up to `max_age` at which the hazards change order, or NaN."""

    def log_ratio(age: Array, index: np.ndarray) -> np.ndarray:
        return np.log(first.rows(index).hazard(age) / second.rows(index).hazard(age))

    count = len(first)
    last = np.minimum(first.limit, second.limit) - 1e-6
    sign = np.zeros(count)
    low = np.zeros(count)
    high = np.full(count, np.nan)
    waiting = np.arange(count)
    for step in search_ages(first, _SEARCH, np.append(first.cuts, second.cuts)):
        age = np.minimum(step, last[waiting])
        value = log_ratio(age, waiting)
        now = np.where(np.abs(value) > _EQUAL, np.sign(value), 0)
        crossed = now * sign[waiting] < 0
        high[waiting[crossed]] = age[crossed]
        same = (now != 0) & ~crossed
        low[waiting[same]] = age[same]
        sign[waiting[same]] = now[same]
        if not len(waiting := waiting[~crossed]):
            break
    if len(crossing := np.flatnonzero(np.isfinite(high))):
        high[crossing] = elementwise.find_root(
            lambda age, index: np.clip(log_ratio(age, index), -50, 50),
            (low[crossing], high[crossing]),
            args=(crossing,),
            tolerances={"xatol": 1e-9},
        ).x
    return high


def outliving(first: Population, second: Population) -> np.ndarray:
    """Return the chance that one of the first is alive when one of the second dies."""

    def curves(rows: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return first.rows(rows).survival_after(years), second.rows(rows).survival_after(years)

    return chance_of_outliving(curves, np.hstack([first.kinks, second.kinks]))


def gap_by_age(first: Population, second: Population, starts: np.ndarray) -> np.ndarray:
    """Return the part of the gap in life expectancy that the death rates in each band make."""
    first_table, second_table = life_table(first, starts), life_table(second, starts)
    ahead = [
        np.where(np.isnan(table["ex"]), 0, table["ex"]) for table in (first_table, second_table)
    ]
    # Arriaga's decomposition, averaged over both directions: the part still to come at each age.
    to_come = (first_table["lx"] + second_table["lx"]) / 2 * (ahead[0] - ahead[1])
    return -np.diff(to_come, axis=1, append=0)


def gap_by_mechanism(first: Population, second: Population) -> np.ndarray:
    """Return the parts of the gap in life expectancy that `MECHANISMS` make."""

    def log_level(people: Population) -> np.ndarray:
        if isinstance(people.risk, Closed) and people.age >= people.risk.age:
            raise DataError(
                "From close_at= on, the rates given are neither level nor slope. Use a lower age."
            )
        x = people.x(people.age)
        x = np.where(x > 0, x + 1e-9, x)  # on a cut, it is the piece above that counts
        log_hazard = people.risk.mortality.log_baseline(x)
        if not x.all() and np.isinf(log_hazard).any():
            raise DataError("This hazard is zero or infinite at the origin. Use a later age.")
        return log_hazard + np.log(people.risk.mortality.p.get(KNOWN_FRAILTY, 1.0))

    def life(ageing: Population, level: Population) -> np.ndarray:
        """Return the life expectancy with one side's ageing and the other's level."""
        mortality = _with_constant_part_of(ageing.risk.mortality, level.risk.mortality)
        frailty = mortality.p.get(KNOWN_FRAILTY, 1.0) * np.exp(log_level(level) - log_level(ageing))
        individuals = ageing.risk.over(mortality.assign({KNOWN_FRAILTY: frailty}))
        return replace(ageing, risk=individuals).years_lived()

    def population(people: Population) -> np.ndarray:
        mortality = people.risk.mortality
        p = {key: value for key, value in mortality.p.items() if key != KNOWN_FRAILTY}
        return replace(people, risk=people.risk.over(mortality.at(p))).years_lived()

    (first_first, first_second), (second_first, second_second) = (
        [life(shape, level) for level in (first, second)] for shape in (first, second)
    )
    level = ((first_first - first_second) + (second_first - second_second)) / 2
    slope = ((first_first - second_first) + (first_second - second_second)) / 2
    selection = (population(first) - first_first) - (population(second) - second_second)
    return np.column_stack([level, slope, selection])


def _with_constant_part_of(mortality: Mortality, other: Mortality) -> Mortality:
    """Return one hazard's frail components, plus another's that frailty does not multiply."""
    frail = mortality.keeping(lambda component: component.frail)
    added = other.keeping(lambda component: not component.frail)
    components = added.hazard.components
    keys = [
        x.transition.key(name) for x in components for name in entry_names(x.baseline.declare())
    ]
    hazard = replace(frail.hazard, components=frail.hazard.components + components)
    joined = replace(frail, hazard=hazard, curves=frail.curves + added.curves)
    return joined.assign({key: other.p[key] for key in keys})
