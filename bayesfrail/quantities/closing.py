"""The arguments ``close_with`` and ``close_at``, which end a life table with known rates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.data.table import Table
from bayesfrail.errors import DataError, listed
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.schedules import Schedules
from bayesfrail.structure.schedules import schedule_numbers

_OLD = 100  # an age from which one rate can stand for the rest of life


@dataclass(frozen=True)
class Closing:
    """The rates that hold from an age on."""

    rates: Schedules
    age: float

    @classmethod
    def checked(cls, rates: Any, age: float) -> "Closing":
        """Refuse rates that do not go on from this age, which is infinite if none is known."""
        if not isinstance(rates, Schedules):
            raise DataError(
                f"close_with= takes bf.Rates, not {type(rates).__name__}. Wrap the table first, "
                'as in bf.Rates(df, age="age", rate="rate").'
            )
        if age == np.inf:
            raise DataError("A Law has no data that end. Give the age to close at, as close_at=.")
        if not rates.ages[0] <= age < (rates.end or np.inf):
            raise DataError(
                f"{rates!r} has no rate for age {age:g}, where it is to take over. "
                "Extend its table, or choose another age in close_at=."
            )
        rates.require_an_end()
        return cls(rates, age)

    def schedules(self, frame: pd.DataFrame, period: bool) -> np.ndarray:
        """Give the number of each profile's schedule. With a ``period``, that selects the year."""
        year = self.rates.year
        if period and year is not None and year not in frame:
            frame = frame.assign(**{year: np.floor(frame[PERIOD].astype(float))})
        if absent := [key for key in self.rates.keys if key not in frame]:
            raise DataError(
                f"The closing rates differ by {listed(absent)}, which the result does not. "
                "Make the rates from the rows of one schedule, or give the model that covariate."
            )
        return schedule_numbers(self.rates, Table(frame))

    def notes(self) -> list[str]:
        """Say what it assumes."""
        keys = self.rates.keys
        theirs = f" for their {' and '.join(keys)}" if keys else ""
        notes = [
            f"From age {self.age:g}, everyone dies at the rates given{theirs}, which are taken as "
            "certain. Other differences end there."
        ]
        if (end := self.rates.end) is not None and end < _OLD:
            notes.append(
                f"Those rates end at age {end:g}, and the last goes on for ever, which overstates "
                "life. Extend them, or restrict the result with max_age=."
            )
        return notes
