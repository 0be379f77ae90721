"""One cell of a result as its checks see it, and what they find."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesfrail.errors import Diagnostic, listed
from bayesfrail.model.effects.base import spread_draws
from bayesfrail.prediction.averaging import CellProfiles, Side, compute_cell
from bayesfrail.prediction.conditions import Quantity

_DRAWS = 21  # in which a check computes the quantity again
_YEARS = 0.05  # of life; a smaller change is not worth a word
_SHARE = 0.01  # the same, as a share of any value


@dataclass(frozen=True, eq=False)
class ResultContext:
    """A quantity in one cell, with one or two sides and their mixes.

    Attributes
    ----------
    values
        By draw, age and the quantity's own axes.
    """

    sides: Sequence[Side]
    distributions: Sequence[CellProfiles]
    quantity: Quantity
    values: np.ndarray

    @property
    def ages(self) -> np.ndarray:
        """The ages that were asked for."""
        return self.sides[0].conditions.ages.ravel()

    @cached_property
    def some(self) -> np.ndarray:
        """The numbers of a few draws."""
        return spread_draws(self.distributions[0].coefficients, _DRAWS)

    def _judged(self, values: np.ndarray) -> np.ndarray:
        """Return the numbers by which the result is judged, by draw and number."""
        for position in self.quantity.headline:
            values = values[:, position]
        return values.reshape(len(values), -1)

    def at(self, number: int) -> np.ndarray:
        """Return those numbers at one of the ages."""
        return self._judged(self.values[:, number])

    def half_width(self, number: int) -> np.ndarray:
        """Return half of the 95% interval at one of the ages."""
        low, high = np.quantile(self.at(number), [0.025, 0.975], axis=0, method="nearest")
        with np.errstate(invalid="ignore"):
            return (high - low) / 2

    def change(self, distributions: Sequence[CellProfiles], number: int) -> np.ndarray:
        """Return how much other mixes or conditions would change it, at one of the ages."""
        age = self.ages[number : number + 1]
        asked = [
            distribution._replace(conditions=replace(distribution.conditions, ages=age))
            for distribution in distributions
        ]
        other = self._judged(compute_cell(asked, self.quantity, self.some)[:, 0])
        with np.errstate(invalid="ignore"):
            return np.median(other - self.at(number)[self.some], axis=0)

    def excess(self, change: np.ndarray, number: int) -> np.ndarray:
        """Return a change as a multiple of what the interval allows, or 0 if it is negligible."""
        least = _SHARE * np.abs(np.median(self.at(number), axis=0))
        if self.in_years:
            least = np.full_like(least, self.least_years)
        with np.errstate(all="ignore"):
            ratio = np.abs(change) / self.half_width(number)
        return np.where((np.abs(change) > least) & ~np.isnan(ratio), ratio, 0)

    @property
    def least_years(self) -> float:
        """The smallest change in years that is worth a word, which is less for short lives."""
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

    def whom(self, side: int) -> str:
        """Write `` for sex 'male'``, or nothing where no covariate is fixed."""
        labels = {**self.sides[side].labels, **self.distributions[side].cell.given}
        for restated in self.distributions[side].spec.time_scale.restated:
            labels.pop(restated.name, None)
        named = ", ".join(f"{name} {listed([value])}" for name, value in labels.items())
        return f" for {named}" if named else ""


type ResultCheck = Callable[[ResultContext], Iterable[Diagnostic]]
