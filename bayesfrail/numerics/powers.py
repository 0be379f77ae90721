"""Sums over many rows of f·(z'δ)^m/m!, which are gathered once and then evaluated at any δ."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import factorial

import numpy as np

from bayesfrail.numerics.chebyshev import products
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace

SINGLE = np.float32  # twice as fast, and enough for whatever is multiplied by δ
_ELEMENTS = 2**17  # products of z at a time
_WIDE = 40  # elements of z, from which it pays to leave out products that differ only in order


@dataclass(frozen=True)
class Monomials:
    """Products of the elements of a vector, each with its multinomial coefficient."""

    factors: np.ndarray  # the elements, with a column for each product
    count: np.ndarray

    @classmethod
    def of(cls, width: int, degree: int) -> "Monomials":
        """Return all of the first or the second degree."""
        factors = np.array(list(combinations_with_replacement(range(width), degree))).T
        return cls(factors, np.where(factors[0] == factors[-1], 1.0, 2.0))

    def __len__(self) -> int:
        return len(self.count)

    def at(self, xp: Namespace, vector: Array) -> Array:
        """Return their values."""
        first, *others = (xp.take(vector, index) for index in self.factors)
        return first * others[0] if others else first


@dataclass(frozen=True)
class Power:
    """The power s^degree/degree! of s = z'δ, as Σ weight·left(z)·right(z)·left(δ)·right(δ).

    Attributes
    ----------
    functions
        The number of functions whose derivatives it is summed with, beside the anchor's.
    """

    degree: int
    left: Monomials
    right: Monomials
    weight: np.ndarray
    functions: int

    @classmethod
    def of(cls, degree: int, width: int, functions: int, entries: int) -> "Power":
        """Return the second, third or fourth power, with about ``entries`` sums if possible."""
        left = Monomials.of(width, degree // 2)
        right = Monomials.of(width, degree - degree // 2)
        size = len(left) * len(right)
        if degree == 4 and size > entries:
            # Keep the products that are even in every element. The others have a mean of 0.
            squares = Monomials(np.tile(np.arange(width), (2, 1)), np.ones(width))
            return cls(degree, squares, squares, (3 - 2 * np.eye(width)) / factorial(degree), 0)
        if degree > 2:
            functions = min(functions, max(entries // size - 1, 0))
        weight = np.outer(left.count, right.count) / factorial(degree)
        return cls(degree, left, right, weight, functions)

    def sums(self, f: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Sum by function, left and right. Both arrays have a column for each row of data."""
        if self.degree == 3 and len(z) >= _WIDE:
            i, j, k = np.broadcast_arrays(self.left.factors.T, *self.right.factors)
            return _ordered_cubes(f, z)[:, np.minimum(i, j), np.clip(i, j, k), np.maximum(i, k)]

        def at(monomials: Monomials, z: np.ndarray) -> np.ndarray:
            first, *others = monomials.factors
            return z[first] * z[others[0]] if others else z[first]

        total = np.zeros((len(f) * len(self.left), len(self.right)))
        step = max(_ELEMENTS // sum(total.shape), 512)
        for start in range(0, z.shape[1], step):
            weights, chunk = (x[:, start : start + step].astype(SINGLE, copy=False) for x in (f, z))
            total += products([weights, at(self.left, chunk)]) @ at(self.right, chunk).T
        return total.reshape(len(f), len(self.left), -1)

    def at_many(self, sums: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Apply `evaluate` to each row of ``distances``, without its largest temporary array."""
        rows = (sums * self.weight).reshape(len(sums), -1)
        left, right = (side.at(NUMPY, distances).T for side in (self.left, self.right))
        step = max(32 * _ELEMENTS // rows.shape[1], 1)
        batches = (np.s_[:, j : j + step] for j in range(0, len(distances), step))
        return np.hstack([rows @ products([left[batch], right[batch]]) for batch in batches]).T

    def evaluate(self, xp: Namespace, sums: np.ndarray, distance: Array) -> Array:
        """Return it for each function, from its `sums`."""
        rows = (sums * self.weight).reshape(-1, len(self.right))
        function, position = np.divmod(np.arange(len(rows)), len(self.left))
        left = xp.take(self.left.at(xp, distance), position)
        both = left * xp.matvec(rows, self.right.at(xp, distance))
        return xp.segment_sum(both, function, len(sums))


def _ordered_cubes(f: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Sum f·z[i]·z[j]·z[k] by function, i, j and k, wherever i ≤ j ≤ k."""
    width = len(z)
    total = np.zeros((len(f), width, width, width), SINGLE)
    step = _ELEMENTS // width
    for start in range(0, z.shape[1], step):
        weights, chunk = (np.array(x[:, start : start + step], SINGLE) for x in (f, z))
        for j in range(width):
            lower = products([weights * chunk[j], chunk[: j + 1]])
            total[:, : j + 1, j, j:] += (lower @ chunk[j:].T).reshape(len(f), j + 1, -1)
    return total.astype(float)
