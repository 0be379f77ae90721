"""The lines of a table of hazard ratios: which two profiles each sets against each other."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.mix import Mix
from bayesfrail.data.table import Table, plain
from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.formulas.columns import Column, slots_of
from bayesfrail.formulas.factors import Factor, encode
from bayesfrail.quantities.conditions import positive

_MOST_STRATA = 12  # of the categories that a covariate interacts with
_QUARTILES = (0.25, 0.5, 0.75)
_PLAIN_SD = (0.05, 100)  # between which a number's unit is 1
_MOST_ROWS = 50_000  # from which typical values are taken


class Line(NamedTuple):
    """One ratio: of the hazard with some slots, to that with others.

    Attributes
    ----------
    whose
        The value of each slot in the rows that the line counts.
    """

    covariate: str
    level: str
    slots: np.ndarray
    against: np.ndarray
    whose: dict[int, float] | None

    @property
    def is_reference(self) -> bool:
        """Whether the others are set against it."""
        return np.array_equal(self.slots, self.against)


class Lines:
    """Reads what is typical from a mix, and gives the lines of each covariate in turn."""

    def __init__(
        self, factors: Sequence[Factor], columns: Sequence[Column], mix: Mix, per: Any
    ) -> None:
        self._all = tuple(factors)
        self._terms = [slots_of([column]) for column in columns]
        read = slots_of(columns)
        self._factors = [factor for factor in factors if factor.slot in read]
        if not self._factors:
            raise DataError(
                "The model has no covariate to give a ratio for. Put one in level=; for pooled "
                "groups, use group_effects()."
            )
        some = mix.rows(np.arange(0, len(mix.shares), len(mix.shares) // _MOST_ROWS + 1))
        self._frame, self._shares = some.frame, some.shares
        self._values = encode(self._all, Table(self._frame))
        self._per = self._units({} if per is None else per)
        typical = {name: self._quantiles(column, [0.5]) for name, column in self._frame.items()}
        self._typical = pd.DataFrame(typical)
        self._reference = self._encoded({})
        for factor in self._all:
            if self._levels(factor) and self._is_simple(factor):
                self._reference[factor.slot] = 0

    def _quantiles(self, column: pd.Series, probabilities: Sequence[float]) -> list:
        """Give round values for numbers, and else the first label."""
        if not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_bool_dtype(column):
            return [column.iloc[0]]
        x = column.to_numpy(dtype=float)
        found = np.quantile(x, probabilities, weights=self._shares, method="inverted_cdf")
        labelled = any(column.name in f.columns for f in self._all if f.levels is not None)
        if labelled or np.ptp(x) == 0:
            return list(dict.fromkeys(found.astype(column.to_numpy().dtype).tolist()))
        rounded = np.round(found, 1 - int(np.floor(np.log10(x.std()))))
        return list(dict.fromkeys(np.clip(rounded, x.min(), x.max()).tolist()))

    def _encoded(self, given: Mapping[str, Any]) -> np.ndarray:
        return encode(self._all, Table(self._typical.assign(**given)))[0].copy()

    def _alike(self, factor: Factor) -> list[Factor]:
        """Give the factors that read any of the same columns."""
        return [other for other in self._factors if set(other.columns) & set(factor.columns)]

    def _is_simple(self, factor: Factor) -> bool:
        """Say whether its one slot can change while all others stay."""
        return factor.width == 1 and len(self._alike(factor)) <= 1

    def _levels(self, factor: Factor) -> tuple:
        """Give those of a category, or of a number that is 0 or 1."""
        if factor.levels is not None:
            return factor.levels
        return (
            (0, 1)
            if factor.width == 1 and np.isin(self._values[:, factor.slot], (0, 1)).all()
            else ()
        )

    def _units(self, per: Any) -> dict[str, float]:
        numbers = [f for f in self._factors if self._is_simple(f) and not self._levels(f)]
        units = {}
        for factor in numbers:
            sd = self._values[:, factor.slot].std()
            usual = _PLAIN_SD[0] < sd < _PLAIN_SD[1] or sd == 0
            units[factor.name] = 1.0 if usual else 10 ** np.floor(np.log10(sd))
        if not isinstance(per, Mapping):
            raise DataError(f'per= takes a dict such as {{"income": 10_000}}, not {per!r}.')
        for name, unit in per.items():
            if name not in units:
                known = f"Use one of {listed(units)}." if units else "Leave it out."
                raise DataError(
                    f"per= is for numbers that have a straight line, and {name!r} is not one."
                    f"{suggestion(name, list(units))} {known}"
                )
            units[name] = positive("per", unit)
        return units

    def __iter__(self) -> Iterator[Line]:
        curved = set()
        for factor in self._factors:
            if self._is_simple(factor):
                for words, stratum in self._strata([factor]):
                    yield from self._of_slot(factor, factor.name + words, stratum)
                continue
            for name in dict.fromkeys(factor.columns):
                if name not in curved:
                    curved.add(name)
                    for words, stratum in self._strata(self._alike(factor)):
                        yield from self._of_column(name, name + words, stratum)

    def _strata(self, factors: list[Factor]) -> Iterator[tuple[str, dict[int, float]]]:
        """Give each combination of the categories that some factors interact with, and words."""
        ours = {factor.slot + j for factor in factors for j in range(factor.width)}
        crossed = {slot for term in self._terms if term & ours for slot in term} - ours
        partners = [factor for factor in self._factors if factor.slot in crossed]
        categories = [f for f in partners if self._levels(f) and self._is_simple(f)]
        columns = dict.fromkeys(c for f in partners if f not in categories for c in f.columns)
        held = [f"{name} {_text(self._typical[name].iloc[0])}" for name in columns]
        choices = [list(enumerate(self._levels(factor))) for factor in categories]
        if prod(map(len, choices)) > _MOST_STRATA:
            choices = [levels[:1] for levels in choices]
        for chosen in product(*choices):
            pairs = list(zip(categories, chosen, strict=True))
            named = [f"{factor.name} {label}" for factor, (_, label) in pairs] + held
            words = f", at {' and '.join(named)}" if named else ""
            yield words, {factor.slot: number for factor, (number, _) in pairs}

    def _with(self, slots: Mapping[int, float]) -> np.ndarray:
        row = self._reference.copy()
        row[list(slots)] = list(slots.values())
        return row

    def _of_slot(self, factor: Factor, name: str, stratum: dict[int, float]) -> Iterator[Line]:
        against = self._with(stratum)
        for number, label in enumerate(self._levels(factor)):
            whose = stratum | {factor.slot: number}
            yield Line(name, _text(label), self._with(whose), against, whose)
        if not self._levels(factor):
            unit = self._per[factor.name]
            higher = self._with(stratum | {factor.slot: against[factor.slot] + unit})
            words = f"per {unit:,.10g}"
            if factor.name == f"log({factor.columns[0]})":
                words += f" ({np.exp(unit):.3g} times as much)"
            yield Line(name, words, higher, against, stratum)

    def _of_column(self, column: str, name: str, stratum: dict[int, float]) -> Iterator[Line]:
        """Follow a curve through the quartiles, or through all of a few values."""
        distinct = list(map(plain, self._frame[column].drop_duplicates()))
        few = len(distinct) <= len(_QUARTILES) or isinstance(distinct[0], str)
        values = sorted(distinct) if few else self._quantiles(self._frame[column], _QUARTILES)
        slots = [f.slot + j for f in self._factors if column in f.columns for j in range(f.width)]
        rows = [
            self._with(stratum | dict(zip(slots, self._encoded({column: x})[slots], strict=True)))
            for x in values
        ]
        for value, row in zip(values, rows, strict=True):
            yield Line(name, _text(value), row, rows[0], None)


def _text(value: Any) -> str:
    value = plain(value)
    return f"{value:.10g}" if isinstance(value, float) else str(value)
