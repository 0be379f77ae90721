"""Elementary functions that keep their value and gradient where the plain form loses them."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from bayesfrail.numerics.namespace import NUMPY, Array, Namespace

# Below this, three terms of a series are exact to 1e-15 in value and 1e-10 in gradient; above it,
# the plain form's gradient loses no more than that to rounding.
SMALL = 1e-5


def exprel(xp: Namespace, x: Array) -> Array:
    """(e^x − 1)/x, which is 1 at x = 0."""
    if xp.exprel is not None:
        return xp.exprel(x)
    small = xp.abs(x) < SMALL
    safe = xp.where(small, 1.0, x)
    return xp.where(small, 1 + x * (1 / 2 + x / 6), xp.expm1(safe) / safe)


def log1prel(xp: Namespace, x: Array) -> Array:
    """log(1 + x)/x, which is 1 at x = 0."""
    return log1p_ratio(xp, 1.0, x)


def log1p_ratio(xp: Namespace, x: Array, v: Array) -> Array:
    """log(1 + vx)/v, which is x at v = 0."""
    if xp.log1p_ratio is not None:
        return xp.log1p_ratio(x, v)
    # Dividing by v and not by vx, whose square may overflow in the gradient.
    y = v * x
    small = xp.abs(y) < SMALL
    near = xp.where(small, y, 0.0)
    series = x * (1 + near * (near / 3 - 1 / 2))
    return xp.where(small, series, xp.log1p(y) / xp.where(small, 1.0, v))


def log_omega(xp: Namespace, x: Array) -> Array:
    """Solve e^y + y = x for y, to about 0.02: a start for Newton's method."""
    # Winitzki's approximation to Lambert's W, at e^x.
    rough = softplus(xp, x)
    omega = rough * (1 - xp.log1p(rough) / (2 + rough))
    return xp.where(x > 0, xp.log(xp.where(x > 0, omega, 1.0)), x - omega)


def logaddexp(xp: Namespace, x: Array, y: Array) -> Array:
    """log(e^x + e^y), without overflow."""
    first = x > y
    larger, smaller = xp.where(first, x, y), xp.where(first, y, x)
    return larger + xp.log1p(xp.exp(smaller - larger))


def logsumexp(xp: Namespace, terms: Sequence[Array]) -> Array:
    """Log Σ e^term, without overflow. In NumPy the terms may be infinite."""
    largest = reduce(xp.maximum, terms)
    if xp is NUMPY and not np.isfinite(largest).all():
        return reduce(np.logaddexp, terms)
    return largest + xp.log(reduce(add, (xp.exp(term - largest) for term in terms)))


def softplus(xp: Namespace, x: Array) -> Array:
    """log(1 + e^x), without overflow."""
    return logaddexp(xp, x, 0.0)


def log1mexp(xp: Namespace, x: Array) -> Array:
    """log(1 − e^x) for x < 0."""
    return xp.log(-xp.expm1(x))
