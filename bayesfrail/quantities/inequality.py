"""The weights that turn values by ranked group into the slope index of inequality."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.errors import DataError, listed
from bayesfrail.quantities.conditions import numbers


def slope_weights(dim: str, levels: list, shares: Any) -> np.ndarray:
    """Give w such that Σ w·y is the slope of y on the groups' middle ranks, weighted by size."""
    if len(levels) < 2:
        raise DataError(f"A slope index needs two or more levels of {dim!r}. Keep more of them.")
    _check_order(dim, levels)
    sizes = np.ones(len(levels)) if shares is None else _sizes(dim, levels, shares)
    sizes = sizes / sizes.sum()
    from_middle = np.cumsum(sizes) - sizes / 2 - 0.5
    return sizes * from_middle / (sizes @ from_middle**2)


def _check_order(dim: str, levels: list) -> None:
    """Refuse numbered labels that were sorted as text, with 10 before 2."""
    found = [re.search(r"-?\d+(\.\d+)?", str(level)) for level in levels]
    if all(found):
        steps = np.diff([float(match[0]) for match in found if match])
        if steps.min() < 0 < steps.max():
            raise DataError(
                f"The levels of {dim!r} are not in the order of their numbers: {listed(levels)}. "
                f"Put them in order first, with sel({dim}=[...])."
            )


def _sizes(dim: str, levels: list, shares: Any) -> np.ndarray:
    if isinstance(shares, Mapping | pd.Series):
        if absent := [level for level in levels if level not in shares]:
            raise DataError(f"shares= lacks the {dim} {listed(absent)}. Give each level its size.")
        shares = [shares[level] for level in levels]
    sizes = numbers("shares", shares)
    if sizes.shape != (len(levels),) or sizes.min() <= 0:
        raise DataError(f"shares= needs a size above 0 for each of {listed(levels)}.")
    return sizes
