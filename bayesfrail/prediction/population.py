"""People who are alive at some age: their survival and hazard, averaged over covariates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.hazards.hazard import Component
from bayesfrail.hazards.survival import Survival, death_shares, take_rows
from bayesfrail.numerics.namespace import Array
from bayesfrail.prediction.integration import HasLifeTable, years_lived


@dataclass(frozen=True)
class Population:
    """Weighted covariate profiles of those alive at `age`, for each of several draws.

    A method that takes an age takes one number, or one for each draw.

    Attributes
    ----------
    risk
        Their survival. Each parameter is a number, or broadcasts to (draws, profiles).
    weights
        The profiles' shares, as (draws, profiles). They sum to 1, but where many profiles have been
        interpolated some are negative, so use them only in `average`.
    max_age
        The age after which nothing counts.
    """

    risk: Survival
    weights: np.ndarray
    age: float
    max_age: float = np.inf

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def origin(self) -> float:
        """The age at which x is 0."""
        return self.risk.mortality.origin

    @property
    def parts(self) -> tuple[Any, ...]:
        """The labels of what they die of."""
        return self.risk.mortality.hazard.parts

    def x(self, age: Array) -> np.ndarray:
        """Return the years from the origin to an age, as a column."""
        return np.reshape(age, (-1, 1)) - self.origin

    @property
    def limit(self) -> np.ndarray:
        """The age that nobody reaches, in each draw."""
        return np.ravel(self.origin + self.risk.limit()) + np.zeros(len(self))

    @cached_property
    def cuts(self) -> np.ndarray:
        """The ages at which the hazard of some profile jumps."""
        breakpoints = np.unique(take_rows(self.risk, slice(1)).breakpoints())
        return self.origin + breakpoints[breakpoints < np.inf]

    @cached_property
    def _log_alive(self) -> np.ndarray:
        return self.risk.log_survival(self.x(self.age))

    def living(self) -> "Population":
        """Return itself, or refuse an age at which nobody is left."""
        # The rates in a table cannot overflow, so some live to every age before the limit.
        hazard = self.risk.mortality.hazard
        in_a_table = hazard.tabulated or isinstance(hazard.baseline, HasLifeTable)
        if in_a_table and np.all(self.x(self.age) < self.risk.limit()):
            return self
        if (gone := self._log_alive == -np.inf).any():
            raise DataError(
                f"Nobody is alive at age {self.age:g} under "
                f"{'some' if not gone.all() else 'any'} of these parameter values, as it is past "
                "omega or far past the human range. Use a lower age."
            )
        return self

    def rows(self, index: np.ndarray) -> "Population":
        """Keep some of the draws."""
        return replace(self, risk=take_rows(self.risk, index), weights=self.weights[index])

    def average(self, values: Array) -> np.ndarray:
        """Average over the profiles, on the last axis. One infinite value makes it infinite."""
        return _average(self.weights, values)

    def _log_survivals(self, age: Array) -> np.ndarray:
        log_survival = self.risk.log_survival(self.x(age))
        return np.where(self._log_alive == -np.inf, -np.inf, log_survival - self._log_alive)

    def _weights_at(self, age: Array) -> np.ndarray:
        """Return the profiles' shares among survivors, which are NaN where there is none."""
        if self.weights.shape[1] == 1:
            return np.where(self.limit > age, 1.0, np.nan)[:, None]
        log_survival = self._log_survivals(age)
        weights = self.weights * np.exp(log_survival - log_survival.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)

    def at(self, age: float) -> "Population":
        """Return the survivors at another age, whose covariates death has selected."""
        return self if age == self.age else replace(self, weights=self._weights_at(age), age=age)

    def without(self, removed: Callable[[Component], bool]) -> "Population":
        """Return the same people, of whom nobody dies of some components from now on."""
        return replace(self, risk=self.risk.without(removed, self.age - self.origin))

    def survival(self, age: Array) -> np.ndarray:
        """Return the share that reaches an age."""
        return np.clip(self.average(np.exp(self._log_survivals(age))), 0, 1)

    def survival_after(self, years: np.ndarray) -> np.ndarray:
        """Return the share that is left after some years, which are by draw and node."""
        return np.column_stack([self.survival(self.age + node) for node in years.T])

    @property
    def kinks(self) -> np.ndarray:
        """The years from now at which the survival curve has a kink or ends, by draw."""
        cuts = np.broadcast_to(self.cuts, (len(self), len(self.cuts)))
        return np.column_stack([cuts, self.limit]) - self.age

    def hazard(self, age: Array = None) -> np.ndarray:
        """Return the death rate now, or that of those who are left at a later age."""
        weights, age = (self.weights, self.age) if age is None else (self._weights_at(age), age)
        return _average(weights, self._hazards(age))

    def _hazards(self, age: Array) -> np.ndarray:
        return self.risk.rate(self.x(age))

    def density(self, age: Array) -> np.ndarray:
        """Return the density of the age at death."""
        alive = np.exp(self._log_survivals(age))
        return self.average(np.where(alive > 0, alive * self._hazards(age), 0))

    def densities(self, age: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the share who reach an age, and the density of deaths by draw and cause."""
        alive = np.exp(self._log_survivals(age))
        dying = np.where(alive > 0, alive * self._hazards(age), 0)
        shares = death_shares(self.risk, self.x(age))
        by_part = [self.average(np.where(dying > 0, dying * share, 0)) for share in shares]
        return self.average(alive), np.column_stack(by_part)

    def years_lived(
        self, log_weight: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> np.ndarray:
        """Return the mean years lived from `age` to `max_age`, each weighted as asked."""
        start, stop = self.x(self.age), self.x(self.max_age)
        return self.average(years_lived(self.risk, start, stop, log_weight))


def _average(weights: np.ndarray, values: Array) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        if np.isfinite(mean := np.einsum("...i,...i->...", weights, np.atleast_1d(values))).all():
            return mean
    values = np.where(weights == 0, 0, values)
    infinite = values == np.inf
    mean = np.sum(weights * np.where(infinite, 0, values), axis=-1)
    return np.where(infinite.any(axis=-1), np.inf, mean)


def along(values: np.ndarray, compute: Callable[[float], np.ndarray]) -> np.ndarray:
    """Compute for one value, or for each of a list on a new last axis."""
    if not values.ndim:
        return compute(float(values))
    return np.stack([compute(value) for value in values], axis=-1)
