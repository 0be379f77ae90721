"""The array namespace that builds PyTensor graphs. Importing this module imports PyTensor."""

from collections.abc import Callable, Sequence
from typing import Literal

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


def _flatten(arrays: Sequence[Array]) -> tuple[Array, list[Array]]:
    vectors = [pt.atleast_1d(pt.as_tensor(array, dtype="float64")) for array in arrays]
    varying = [vector for vector in vectors if vector.type.shape != (1,)]
    if not varying:
        return np.arange(1), vectors
    count = varying[0].shape[0]
    return pt.arange(count), [pt.broadcast_to(vector, (count,)) for vector in vectors]


def _running_sum(x: Array, width: int) -> Array:
    blocks = x.reshape((-1, width))
    before = pt.concatenate([pt.zeros_like(blocks[:, :1]), blocks[:, :-1]], axis=1)
    return pt.cumsum(before, axis=1).ravel()


def _locate(edges: np.ndarray, x: Array, side: Literal["left", "right"]) -> Array:
    return (np.searchsorted if isinstance(x, np.ndarray) else pt.searchsorted)(edges, x, side)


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
    flatten=_flatten,
    combine=lambda matrix, vectors: pt.dot(pt.stack(vectors, axis=1), matrix.T).ravel(),
    by_blocks=lambda matrix, x: pt.dot(x.reshape((-1, matrix.shape[1])), matrix.T).ravel(),
    running_sum=_running_sum,
    locate=_locate,
)
