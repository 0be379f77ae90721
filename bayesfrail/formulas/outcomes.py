"""Refuse a covariate that is the outcome, or the age that the baseline already follows."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from bayesfrail.data.base import Data
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError

_MOST_ROWS = 5_000
_FEWEST_DEATHS = 20
_CLOSE = 0.98  # a correlation that no cause of death reaches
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
_OF_LIVES = dict.fromkeys(("exit", "follow_up", "event", "cause", "death_within"), _OUTCOME)
_OF_CELLS = {"age": _AGE, "deaths": _OUTCOME}


def refuse_outcomes(data: Data, named: Iterable[str]) -> None:
    """Refuse the outcome's own columns, and rescaled, rounded or recoded copies of them."""
    find = data.table.find
    roles = _OF_CELLS if isinstance(data, Counts) else _OF_LIVES
    sources = {
        find(source): reason
        for role, reason in roles.items()
        if isinstance(source := data.sources.get(role), str)
    }
    rows = slice(None, None, len(data) // _MOST_ROWS + 1)
    for name in named:
        reason = sources.get(find(name)) or _reason_if_copy(
            data, data.table.frame[find(name)], rows
        )
        if reason is not None:
            raise DataError(f"Column {name!r} {reason}")


def _reason_if_copy(data: Data, column: pd.Series, rows: slice) -> str | None:
    column = column.iloc[rows]
    x = np.full(len(column), np.nan)
    if types.is_numeric_dtype(column):
        x = column.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(data, Counts):
        return _AGE if is_copy(x, data.age[rows]) else None
    assert isinstance(data, Lifetimes)
    died = data.died[rows]
    timed = _determines_exit(x[died], data.entries(0)[rows][died], data.exit[rows][died])
    return _OUTCOME if timed or _separates_deaths(column, died) else None


def _separates_deaths(column: pd.Series, died: np.ndarray) -> bool:
    """Return whether the column's few values separate deaths from survivors completely."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    if min(died.sum(), (~died).sum()) < max(_FEWEST_DEATHS, 2 * len(values)):
        return False
    return not np.intersect1d(codes[died], codes[~died]).size


def _determines_exit(x: np.ndarray, entry: np.ndarray, exit: np.ndarray) -> bool:
    """Return whether x's partial correlation with the age at death, given entry, is near 1."""
    if len(x) < _FEWEST_DEATHS or not np.isfinite(x).all():
        return False
    both = np.column_stack([x - x.mean(), exit - exit.mean()])
    known = (entry - entry.mean())[:, None]
    residuals = both - known @ np.linalg.lstsq(known, both)[0]
    if np.any(residuals.std(axis=0) <= 1e-6 * both.std(axis=0)):
        return False
    return bool(abs(np.corrcoef(residuals.T)[0, 1]) > _CLOSE)


def is_copy(x: np.ndarray, y: np.ndarray) -> bool:
    """Say whether x is y in another unit or from another zero, but for rounding."""
    if not np.isfinite(x).all() or min(len(np.unique(z)) for z in (x, y)) < _FEWEST_VALUES:
        return False
    return bool(abs(np.corrcoef(x, y)[0, 1]) > 1 - 1e-5)
