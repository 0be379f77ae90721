"""Refuse a covariate that is what happened, or that is the age which the baseline follows."""

from collections.abc import Iterable

import numpy as np
from pandas.api import types

from bayesfrail.data.base import Data
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError

_MOST_ROWS = 2_000
_FEWEST_VALUES = 6  # fewer may lie on a line by chance
_CHANGING = 'For an effect that changes with age, use slope="sex" or shape="sex".'
_OUTCOME = (
    "is part of the outcome, so it cannot be a covariate: it would predict deaths from when they "
    f"happened. {_CHANGING}"
)
_AGE = (
    "is the cell's own age, so it cannot be a covariate: predictions would hold it fixed as people "
    f'grow older. The baseline follows age already, and shape="1" bends it. {_CHANGING}'
)


def refuse_outcomes(data: Data, named: Iterable[str]) -> None:
    """Look for the columns themselves, and for copies of them in another unit."""
    roles, numbers = _barred(data)
    find = data.table.find
    sources = {
        find(source): reason
        for role, reason in roles.items()
        if isinstance(source := data.sources.get(role), str)
    }
    entry = data.follow_up(0).first if isinstance(data, Lifetimes) else None
    for name in named:
        column = data.table.frame[find(name)]
        reason = sources.get(find(name))
        if reason is None and types.is_numeric_dtype(column):
            rows = slice(None, None, len(column) // _MOST_ROWS + 1)
            x = column.iloc[rows].to_numpy(dtype=float, na_value=np.nan)
            if entry is None or not is_copy(x, entry[rows]):
                reason = next((why for y, why in numbers if is_copy(x, y[rows])), None)
        if reason is not None:
            raise DataError(f"Column {name!r} {reason}")


def _barred(data: Data) -> tuple[dict[str, str], list[tuple[np.ndarray, str]]]:
    """Give the arguments and the numbers that no covariate may be, each with the reason."""
    if isinstance(data, Counts):
        return {"age": _AGE, "deaths": _OUTCOME}, [(data.age, _AGE)]
    assert isinstance(data, Lifetimes)
    roles = dict.fromkeys(("exit", "follow_up", "event", "death_within"), _OUTCOME)
    return roles, [(data.exit, _OUTCOME), (data.exit - data.entries(0), _OUTCOME)]


def is_copy(x: np.ndarray, y: np.ndarray) -> bool:
    """Say whether x is y in another unit or from another zero, but for rounding."""
    if not np.isfinite(x).all() or min(len(np.unique(z)) for z in (x, y)) < _FEWEST_VALUES:
        return False
    return bool(abs(np.corrcoef(x, y)[0, 1]) > 1 - 1e-5)
