"""The array namespace that builds PyTensor graphs. Importing this module imports PyTensor."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from bayesfrail.numerics.namespace import Array, Namespace


def _double(function: Callable[..., Array]) -> Callable[..., Array]:
    # PyTensor would store a Python number in the narrowest type that holds it.
    return lambda *arguments: function(*(pt.as_tensor(x, dtype="float64") for x in arguments))


def _sum_over(f: Callable[..., Array], *vectors: np.ndarray) -> Array:
    return f(*(pt.as_tensor(np.asarray(vector)[:, None]) for vector in vectors)).sum(axis=0)


def _take(x: Array, index: Array) -> Array:
    taken = pt.as_tensor(x)[index]
    # Only a vector that is known to have length one broadcasts.
    return pt.specify_shape(taken, len(index)) if isinstance(index, np.ndarray) else taken


PYTENSOR = Namespace(
    exp=_double(pt.exp),
    expm1=_double(pt.expm1),
    log=_double(pt.log),
    log1p=_double(pt.log1p),
    sqrt=_double(pt.sqrt),
    abs=_double(pt.abs),
    gammaln=_double(pt.gammaln),
    maximum=_double(pt.maximum),
    where=lambda condition, yes, no: _double(lambda *x: pt.where(condition, *x))(yes, no),
    sum=lambda x: pt.atleast_1d(x).sum(axis=-1, keepdims=True),
    take=_take,
    segment_sum=lambda x, index, size: pt.zeros(size, dtype="float64")[index].inc(x),
    matvec=lambda matrix, x: pt.dot(matrix, x),
    sum_over=_sum_over,
)
