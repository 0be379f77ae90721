"""Integrate and invert survival curves, for many parameter values at once."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import elementwise

from bayesfrail.errors import DataError
from bayesfrail.laws.mortality import Mortality
from bayesfrail.laws.namespace import Array, Parameters

HORIZON = 1e12  # years; beyond it a survival curve is taken to be a power of time
_TOLERANCE = 1e-6  # on the coarser rule, relative to the integral; the finer one is far closer
_BLOCK = 2048


def _clenshaw_curtis(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes = chebyshev.chebpts2(count)
    integrals = [2 / (1 - j * j) if j % 2 == 0 else 0 for j in range(count)]
    return (nodes + 1) / 2, np.linalg.solve(chebyshev.chebvander(nodes, count - 1).T, integrals) / 2


(_NODES, _FINE), (_, _COARSE) = _clenshaw_curtis(17), _clenshaw_curtis(9)


def rows_of(p: Parameters, index: slice | np.ndarray) -> dict[str, Array]:
    """Index the first axis of each parameter that is an array."""
    return {name: value[index] if np.ndim(value) else value for name, value in p.items()}


def years_lived(
    law: Mortality,
    p: Parameters,
    start: Array,
    stop: Array = np.inf,
    log_weight: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Give the integral of S(x)/S(start) from ``start`` to ``stop``; it may be infinite.

    ``log_weight`` gives the log of a further factor, from the years since ``start``. All arrays
    broadcast, and each element gets panels of its own, which adapt to its curve.
    """
    shape = np.broadcast_shapes(*map(np.shape, (start, stop, *p.values())))

    def column(value: Array) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).reshape(-1, 1)

    p = {name: column(value) if np.ndim(value) else value for name, value in p.items()}
    start, stop = column(start), np.minimum(column(stop), law.baseline.limit(p))
    blocks = [slice(i, i + _BLOCK) for i in range(0, len(start), _BLOCK)]
    with np.errstate(all="ignore"):
        parts = [_march(law, rows_of(p, b), start[b], stop[b], log_weight) for b in blocks]
    return np.concatenate(parts).reshape(shape)


def _march(
    law: Mortality,
    p: Parameters,
    start: np.ndarray,
    stop: np.ndarray,
    log_weight: Callable[[np.ndarray], np.ndarray] | None,
) -> np.ndarray:
    alive = law.log_survival_anywhere(start, p)

    def log_integrand(x: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
        value = law.log_survival_anywhere(x, rows_of(p, rows)) - alive[rows]
        return value if log_weight is None else value + log_weight(x - start[rows])

    # What lies past the horizon: f·t/(k − 1) where f falls as t^(−k), and infinite where k ≤ 1.
    near, far = log_integrand(start + HORIZON * np.array([1, 2]), slice(None)).T
    power = (near - far) / np.log(2)
    tail = np.where(power > 1 + 1e-9, np.exp(near) * HORIZON / (power - 1), np.inf)
    total = np.where((stop[:, 0] < np.inf) | (far == -np.inf), 0.0, tail)

    stop = np.minimum(stop, start + HORIZON)[:, 0]
    breaks = np.array([*law.baseline.breaks(p["origin"]), np.inf])
    x, step = start[:, 0].copy(), np.full(len(start), 16.0)
    rows = np.flatnonzero((total < np.inf) & (x < stop))
    for _ in range(2000):
        if not len(rows):
            return total
        following = breaks[np.searchsorted(breaks, x[rows], side="right")]
        end = np.minimum(np.minimum(x[rows] + step[rows], stop[rows]), following)
        length = end - x[rows]
        f = np.exp(log_integrand(x[rows, None] + length[:, None] * _NODES, rows))
        fine, coarse = length * (f @ _FINE), length * (f[:, ::2] @ _COARSE)
        error = np.abs(fine - coarse) / (total[rows] + fine + 1e-300)
        good = error <= _TOLERANCE
        total[rows[good]] += fine[good]
        x[rows[good]] = end[good]
        longer = np.where(error < _TOLERANCE / 100, 2, 1) * step[rows]
        step[rows] = np.where(good, np.minimum(longer, HORIZON), length / 2)
        spent = f[:, -1] * (end - start[rows, 0]) <= 1e-10 * total[rows]
        rows = rows[~(good & (spent | (end >= stop[rows])))]
    raise DataError(
        "A survival curve could not be integrated: almost nobody is alive at this age, or its "
        "parameters are far outside the human range. Use a lower age."
    )


def time_until(
    log_survival: Callable[[np.ndarray, np.ndarray], np.ndarray], target: np.ndarray
) -> np.ndarray:
    """Give the years until each curve falls to its ``target`` log survival; inf if it never does.

    ``log_survival(years, index)`` evaluates the curves with these indices, which start at 0.
    """
    index = np.arange(len(target))
    low, high = np.zeros(len(target)), np.full(len(target), 16.0)
    short = index
    while len(short := short[log_survival(high[short], short) > target[short]]):
        low[short], high[short] = high[short], 4 * high[short]
        high[short[high[short] > HORIZON]] = np.inf
        short = short[high[short] < np.inf]

    def excess(years: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.maximum(log_survival(years, index) - target[index], -50)

    ends = high < np.inf
    if ends.any():
        tolerances = {"xatol": 1e-13, "xrtol": 1e-12}
        bracket = (low[ends], high[ends])
        high[ends] = elementwise.find_root(
            excess, bracket, args=(index[ends],), tolerances=tolerances
        ).x
    return high
