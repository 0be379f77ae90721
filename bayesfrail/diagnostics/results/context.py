"""One cell of a result, as its checks see it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesfrail.errors import Diagnostic, listed
from bayesfrail.model.effects.base import spread_draws
from bayesfrail.prediction.averaging import CellProfiles, Side, compute_cell
from bayesfrail.prediction.conditions import Quantity

_DRAWS = 21  # in which a check computes the quantity again
_YEARS = 0.05  # of life; a smaller change is not reported
_SHARE = 0.01  # the same, as a share of any value


@dataclass(frozen=True, eq=False)
class ResultContext:
    """A quantity in one cell, with its one or two sides and their covariate profiles.

    Attributes
    ----------
    values
        By draw, age and the quantity's own axes.
    """

    sides: Sequence[Side]
    profiles: Sequence[CellProfiles]
    quantity: Quantity
    values: np.ndarray

    @property
    def ages(self) -> np.ndarray:
        """The ages that were asked for."""
        return self.sides[0].conditions.ages.ravel()

    @cached_property
    def test_draws(self) -> np.ndarray:
        """The indices of the few draws in which a check computes the quantity again."""
        return spread_draws(self.profiles[0].coefficients, _DRAWS)

    def _judged(self, values: np.ndarray) -> np.ndarray:
        """Return the values by which the result is judged, as (draws, values)."""
        for position in self.quantity.headline:
            values = values[:, position]
        return values.reshape(len(values), -1)

    def at(self, number: int) -> np.ndarray:
        """Return those values at the age with this index."""
        return self._judged(self.values[:, number])

    def half_width(self, number: int) -> np.ndarray:
        """Return half of the 95% interval at one of the ages."""
        low, high = np.quantile(self.at(number), [0.025, 0.975], axis=0, method="nearest")
        with np.errstate(invalid="ignore"):
            return (high - low) / 2

    def change(self, profiles: Sequence[CellProfiles], number: int) -> np.ndarray:
        """Return the median change under other profiles or conditions, at one of the ages."""
        age = self.ages[number : number + 1]
        asked = [side._replace(conditions=replace(side.conditions, ages=age)) for side in profiles]
        other = self._judged(compute_cell(asked, self.quantity, self.test_draws)[:, 0])
        with np.errstate(invalid="ignore"):
            return np.median(other - self.at(number)[self.test_draws], axis=0)

    def excess(self, change: np.ndarray, number: int) -> np.ndarray:
        """Return a change over the interval's half-width, or 0 if it is negligible."""
        least = _SHARE * np.abs(np.median(self.at(number), axis=0))
        if self.in_years:
            least = np.full_like(least, self.least_years)
        with np.errstate(all="ignore"):
            ratio = np.abs(change) / self.half_width(number)
        return np.where((np.abs(change) > least) & ~np.isnan(ratio), ratio, 0)

    @property
    def least_years(self) -> float:
        """The smallest change in years that is reported, which is less for short lives."""
        return min(_YEARS, _SHARE * self.sides[0].posterior.spec.span.central / 2)

    @property
    def in_years(self) -> bool:
        """Whether the numbers that it is judged by are years, or payments in years."""
        return self.quantity.unit.startswith("year") or bool(self.quantity.headline)

    def amount(self, value: float) -> str:
        """Write a value or a change, with its unit."""
        if not np.isfinite(value):
            return "any amount"
        digits = f"{value:,.2f}" if abs(value) >= 0.1 else f"{value:.2g}"
        unit = self.quantity.unit or ("years" if self.in_years else "")
        return f"{digits} {unit}".strip()

    def group_phrase(self, side: int) -> str:
        """Return words such as `` for sex 'male'``, or nothing if no covariate is fixed."""
        labels = {**self.sides[side].labels, **self.profiles[side].cell.given}
        for restated in self.profiles[side].spec.time_scale.restated:
            labels.pop(restated.name, None)
        named = ", ".join(f"{name} {listed([value])}" for name, value in labels.items())
        return f" for {named}" if named else ""


type ResultCheck = Callable[[ResultContext], Iterable[Diagnostic]]
