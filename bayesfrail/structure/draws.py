"""Choose among draws of coefficients, which have the draws on their first axis."""

from collections.abc import Callable

import numpy as np

from bayesfrail.numerics.namespace import Array
from bayesfrail.structure.effects.base import Coefficients


def on_arrays(function: Callable[[np.ndarray], np.ndarray], value: Array) -> Array:
    """Apply a function to an effect's array, or to each one in its lists."""
    if isinstance(value, list):
        return [on_arrays(function, item) for item in value]
    return function(value)


def select(coefficients: Coefficients, draws: slice | np.ndarray) -> dict[str, Array]:
    """Keep some of the draws."""
    return {name: on_arrays(lambda x: x[draws], value) for name, value in coefficients.items()}


def mean_of(coefficients: Coefficients) -> dict[str, Array]:
    """Give the mean of the draws, as one draw."""
    return {
        name: on_arrays(lambda x: x.mean(axis=0, keepdims=True), value)
        for name, value in coefficients.items()
    }


def spread_draws(coefficients: Coefficients, count: int) -> np.ndarray:
    """Give the numbers of up to so many draws, spread evenly."""
    return np.unique(np.linspace(0, count_draws(coefficients) - 1, count).astype(int))


def count_draws(coefficients: Coefficients) -> int:
    """Give the number of draws."""
    return len(next(value for value in coefficients.values() if not isinstance(value, list)))
