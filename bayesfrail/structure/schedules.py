"""Match rows to the schedules of a table of rates, by the columns that tell those apart."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from bayesfrail.data.table import Table
from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.formulas.expressions import quoted
from bayesfrail.formulas.factors import Factor
from bayesfrail.hazards.baselines.standard import SCHEDULE
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.numerics.namespace import Namespace
from bayesfrail.structure.derived import Derived, Entries
from bayesfrail.structure.effects.base import Coefficients, Inputs


def schedule_factor(rates: Schedules, whose: str = "the rates'") -> Factor:
    """Give the category whose level is the number of each row's schedule."""
    levels = tuple(reduce(lambda left, right: f"{left}:{right}", label) for label in rates.labels)
    name = f"{whose} {' and '.join(rates.keys)}"
    return Factor(name, tuple(map(quoted, rates.keys)), 0, levels=levels)


def schedule_numbers(rates: Schedules, table: Table, what: str = "The rates") -> np.ndarray:
    """Give the number of each row's schedule, or say which rows have none."""
    if not rates.keys:
        return np.zeros(len(table), dtype=int)
    factor = schedule_factor(rates)
    codes, labels = factor.labels(table)
    levels = factor.levels or ()
    known = {label: number for number, label in enumerate(levels)}
    numbers = np.array([known.get(label, -1) for label in labels])
    if lacking := [label for label in labels if label not in known]:
        raise DataError(
            f"{what} have no row for {':'.join(rates.keys)} {listed(lacking, 5)}."
            f"{suggestion(lacking[0], levels)} They have {listed(levels, 8)}. Add the rows, or "
            "write the values alike in both tables."
        )
    return numbers[codes]


@dataclass(frozen=True)
class ScheduleNumber(Derived):
    """The number of each row's schedule of a standard, which is the level of a factor."""

    factor: Factor

    only_for_curve = True

    @property
    def supplies(self) -> tuple[str, ...]:
        return (SCHEDULE.name,)

    @property
    def slots(self) -> set[int]:
        return {self.factor.slot}

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {SCHEDULE.name: values[:, self.factor.slot]}

    def curve_keys(self, values: np.ndarray) -> np.ndarray:
        return values[:, [self.factor.slot]]

    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        entries.p[SCHEDULE.name] = inputs[SCHEDULE.name]
