"""The distribution of the age at death in a population, and the frailty of its survivors."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from bayesfrail.errors import DataError
from bayesfrail.hazards.frailties.base import VARIANCE, Frailty
from bayesfrail.numerics.inversion import time_until
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.integration import integral_over_life
from bayesfrail.prediction.population import Population

# The years ahead at which to look for a mode: finely for lives of days, and far for slow ageing.
_SEARCH = np.r_[0, 4.0 ** np.arange(-6, 1), 2:128:2, 2.0 ** np.arange(7, 15, 0.5)]
_JUST_AFTER = 1e-9


def life_quantile(people: Population, probability: float) -> np.ndarray:
    """Return the years until this share has died, or until `max_age`."""

    def log_survival(years: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.log(people.rows(index).survival(people.age + years))

    years = time_until(log_survival, np.full(len(people), np.log1p(-probability)))
    return np.minimum(years, people.max_age - people.age)


def moment(people: Population, power: int) -> np.ndarray:
    """Return E[T^power] = ∫ power·t^(power − 1)·S dt, for the remaining life T."""
    if power == 1:
        return people.years_lived()
    return power * people.years_lived(lambda years: (power - 1) * np.log(years))


def lifespan_spread(people: Population) -> np.ndarray:
    """Return the standard deviation of the age at death."""
    square = moment(people, 2)
    variance = np.where(square == np.inf, np.inf, square - moment(people, 1) ** 2)
    return np.sqrt(np.maximum(variance, 0))


def _integral_of(
    people: Population, function: Callable[[np.ndarray], np.ndarray], years: np.ndarray
) -> np.ndarray:
    """Return ∫ function(S) dt for the whole population's S, where its mean ``years`` are finite."""

    def integrand(rows: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        return function(people.rows(rows).survival_after(ahead))

    span = np.where(years < np.inf, np.minimum(people.limit, people.max_age) - people.age, 0)
    return np.where(years < np.inf, integral_over_life(integrand, span, people.kinks), np.inf)


def disparity(people: Population) -> np.ndarray:
    """Return e† = −∫ S·log S dt, the mean life expectancy that is lost at death."""
    return _integral_of(people, special.entr, people.years_lived())


def entropy(people: Population) -> np.ndarray:
    """Return the life table's entropy, e†/e."""
    years = people.years_lived()
    return _integral_of(people, special.entr, years) / years


def gini(people: Population) -> np.ndarray:
    """Return the Gini coefficient of remaining life, 1 − ∫ S² dt / e."""
    years = people.years_lived()
    return 1 - _integral_of(people, np.square, years) / years


def annuity(people: Population, interest: float) -> np.ndarray:
    """Return ∫ (1 + interest)^(−t)·S dt."""
    return people.years_lived(lambda years: -np.log1p(interest) * years)


def search_ages(people: Population, years: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return rising ages from now to `max_age`, with one on each side of every cut."""
    ages = np.concatenate([people.age + years, cuts, cuts + _JUST_AFTER])
    return np.unique(np.clip(ages, people.age, people.max_age))


def modal_age(people: Population) -> np.ndarray:
    """Return the age from now to `max_age` at which the density of deaths is highest."""
    grid = search_ages(people, _SEARCH, people.cuts)
    ages = np.minimum(grid[:, None], people.limit - _JUST_AFTER)
    heights = np.zeros(ages.shape)
    left = np.arange(len(people))
    for k, age in enumerate(ages):
        remaining = people.rows(left)
        heights[k, left] = remaining.density(age[left])
        if k % 4 == 0 and not len(left := left[remaining.survival(age[left]) > 1e-6]):
            break
    padded = np.pad(heights, ((1, 1), (0, 0)), constant_values=-1)
    peaks = np.where((heights > padded[:-2]) & (heights >= padded[2:]), heights, -1)
    mode, top = np.full(len(people), people.age, dtype=float), np.full(len(people), -1.0)
    # A Makeham term or a mixture of groups can make two peaks, and the grid may rank them wrongly.
    for ranked in np.argsort(-peaks, axis=0, kind="stable")[:2]:
        draws = np.flatnonzero(peaks[ranked, np.arange(len(people))] > np.maximum(top / 2, 0))
        if not len(draws):
            break
        k = ranked[draws]
        density = people.rows(draws).density
        low, high = ages[np.maximum(k - 1, 0), draws], ages[np.minimum(k + 1, len(grid) - 1), draws]
        for age in (ages[k, draws], _golden_section(density, low, high)):
            height = density(age)
            higher = height > top[draws]
            mode[draws[higher]] = age[higher]
            top[draws[higher]] = height[higher]
    return mode.round(7)


def _golden_section(
    height: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Find a maximum. Unlike SciPy's bracketed search, it allows one at an end or at a jump."""
    ratio = (np.sqrt(5) - 1) / 2
    best = low + ratio * (high - low)
    top = height(best)
    while np.max(np.abs(high - low)) > 1e-5:
        # `best` is always the inner point nearer to `high`, so the ends swap when it is kept.
        trial = high + ratio * (low - high)
        value = height(trial)
        better = value > top
        low, high = np.where(better, low, high), np.where(better, best, trial)
        best = np.where(better, trial, best)
        top = np.maximum(value, top)
    return best


def ageing_rate(people: Population, width: float | None) -> np.ndarray:
    """Return the slope of the population's log hazard: now, or over ``width`` years."""
    now = np.log(people.hazard())
    if people.age == people.origin and np.isinf(now).any():
        raise DataError("This hazard is zero or infinite at the origin. Use a later age.")
    if width is not None:
        return (np.log(people.at(people.age + width).living().hazard()) - now) / width
    if people.risk.is_stepped(people.age - people.origin):
        raise DataError(
            "A Piecewise hazard is flat between its cuts, a table's within its bands, and a walk "
            "within a cohort's calendar years, so the slope at one age leaves out the steps. Pass "
            "width=, the years over which to measure the rise."
        )
    # A forward difference of second order, on the scale of the nearest singularity.
    step = 1e-4 * np.minimum(min(people.age - people.origin or 1, 1), people.limit - people.age)
    near, far = (np.log(people.hazard(people.age + k * step)) - now for k in (1, 2))
    return (4 * near - far) / (2 * step)


# Frailty among survivors


def _selection(people: Population) -> tuple[Frailty, np.ndarray, np.ndarray]:
    """Return the frailty's distribution, the H that has selected from it, and its variance v."""
    mortality = people.risk.mortality
    if mortality.hazard.frailty is None:
        raise DataError("This model has no frailty to describe. Give it one, such as bf.Gamma().")
    H = people.risk.cumulative_hazard(people.x(people.age))
    H = np.minimum(H, 1e150)  # beyond which every Z is as good as 0
    return mortality.hazard.frailty, H, mortality.p[VARIANCE.name]


def frailty_mean(people: Population) -> np.ndarray:
    """Return E[Z | alive]."""
    frailty, H, v = _selection(people)
    return people.average(np.exp(frailty.log_tilted_moment(NUMPY, H, v, 1)))


def frailty_variance(people: Population) -> np.ndarray:
    """Return Var[Z | alive]: that within the profiles, and that between their means."""
    frailty, H, v = _selection(people)
    first, second = (frailty.log_tilted_moment(NUMPY, H, v, k) for k in (1, 2))
    means = np.exp(first)
    between = (means - people.average(means)[:, None]) ** 2
    return np.maximum(people.average(means**2 * np.expm1(second - 2 * first) + between), 0)


def frailty_share(people: Population, below: float) -> np.ndarray:
    """Return P(Z ≤ below | alive)."""
    frailty, H, v = _selection(people)
    return np.clip(people.average(frailty.share_below(np.log(below), H, v)), 0, 1)


def frailty_quantile(people: Population, probability: float) -> np.ndarray:
    """Return the frailty that this share of survivors lie below."""

    def excess(log_z: np.ndarray, index: np.ndarray) -> np.ndarray:
        in_draws = people.rows(index.ravel())
        frailty, H, v = _selection(in_draws)
        below = frailty.share_below(log_z.reshape(-1, 1), H, v)
        return in_draws.average(below).reshape(log_z.shape) - probability

    mean = frailty_mean(people)
    args = (np.arange(len(people)),)
    centre = np.log(mean)
    reach = 2 * np.sqrt(frailty_variance(people)) / mean + 1e-7
    bracket = elementwise.bracket_root(excess, centre - reach, centre + reach, args=args).bracket
    return np.exp(elementwise.find_root(excess, bracket, args=args, tolerances={"xatol": 1e-9}).x)
