"""Elementary functions that keep their value and gradient where the plain form loses them."""

from bayesfrail.laws.namespace import Array, Namespace

# Below this, three terms of a series are exact to 1e-15 in value and 1e-10 in gradient; above it,
# the plain form's gradient loses no more than that to rounding.
_SMALL = 1e-5


def exprel(xp: Namespace, x: Array) -> Array:
    """(e^x − 1)/x, which is 1 at x = 0."""
    small = xp.abs(x) < _SMALL
    safe = xp.where(small, 1.0, x)
    return xp.where(small, 1 + x * (1 / 2 + x / 6), xp.expm1(safe) / safe)


def log1prel(xp: Namespace, x: Array) -> Array:
    """log(1 + x)/x, which is 1 at x = 0."""
    small = xp.abs(x) < _SMALL
    near, safe = xp.where(small, x, 0.0), xp.where(small, 1.0, x)
    return xp.where(small, 1 + near * (near / 3 - 1 / 2), xp.log1p(safe) / safe)


def logaddexp(xp: Namespace, x: Array, y: Array) -> Array:
    """log(e^x + e^y), without overflow."""
    first = x > y
    larger, smaller = xp.where(first, x, y), xp.where(first, y, x)
    return larger + xp.log1p(xp.exp(smaller - larger))


def softplus(xp: Namespace, x: Array) -> Array:
    """log(1 + e^x), without overflow."""
    return logaddexp(xp, x, 0.0)


def log1mexp(xp: Namespace, x: Array) -> Array:
    """log(1 − e^x) for x < 0."""
    return xp.log(-xp.expm1(x))
