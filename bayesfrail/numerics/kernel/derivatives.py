"""Add to a tape the operations that give a gradient, by the chain rule from the result backwards.

The *slope* of a traced value is the derivative of the result in it. One number stands for a slope
that is the same in every element, and a slope that no parameter changes stays a NumPy constant, so
neither costs an operation.
"""

from collections.abc import Callable, Iterable

import numpy as np

from bayesfrail.numerics.kernel import machine as m
from bayesfrail.numerics.kernel.tape import (
    ADD,
    MULTIPLY,
    Constant,
    Traced,
    add_at,
    dots,
    elementwise,
    length,
    product,
)
from bayesfrail.numerics.kernel.tape import TRACER as XP
from bayesfrail.numerics.namespace import Array

type Slopes = dict[int, Array]  # under the id of each traced value

# For each operand of an elementwise operation, its slope from the result's slope g, the result and
# the operands. None says that it has none.
_RULES: dict[int, tuple[Callable[..., Array] | None, ...]] = {
    ADD: (lambda g, out, a, b: g, lambda g, out, a, b: g),
    MULTIPLY: (lambda g, out, a, b: g * b, lambda g, out, a, b: g * a),
    m.DIVIDE: (lambda g, out, a, b: g / b, lambda g, out, a, b: -(g / b * out)),
    m.LESS: (None, None),
    m.WHERE: (
        None,
        lambda g, out, a, b, c: XP.where(a, g, 0.0),
        lambda g, out, a, b, c: XP.where(a, 0.0, g),
    ),
    m.ABS: (lambda g, out, a: XP.where(a < 0, -g, g),),
    m.SQRT: (lambda g, out, a: 0.5 * g / out,),
    m.EXP: (lambda g, out, a: g * out,),
    m.EXPM1: (lambda g, out, a: g * out + g,),
    m.LOG: (lambda g, out, a: g / a,),
    m.LOG1P: (lambda g, out, a: g / (a + 1),),
    m.GAMMALN: (lambda g, out, a: g * elementwise(m.DIGAMMA, a),),
    m.EXPREL: (lambda g, out, a: g * elementwise(m.EXPREL_SLOPE, a, out),),
    m.LOG1P_RATIO: (
        lambda g, out, x, v: g / (v * x + 1),
        lambda g, out, x, v: g * elementwise(m.LOG1P_RATIO_SLOPE, x, v, out),
    ),
    m.REPEAT: (lambda g, out, a: g,),
}


def add_slope(slopes: Slopes, value: Array, slope: Array) -> None:
    """Add to a value's slope, unless it is a constant."""
    if isinstance(value, Traced):
        slopes[id(value)] = slopes[id(value)] + slope if id(value) in slopes else slope


def pass_back(steps: Iterable[Traced], slopes: Slopes) -> None:
    """Move the slopes of these steps, which come last first, on to their operands."""
    for step in steps:
        if (slope := slopes.pop(id(step), None)) is None:
            continue
        operands = [x.data if isinstance(x, Constant) else x for x in step.operands]
        if step.op not in _RULES:
            _pass_linear(step, operands, _spread(slope, step.size), slopes)
            continue
        for operand, rule in zip(operands, _RULES[step.op], strict=True):
            if rule is not None and isinstance(operand, Traced):
                found = rule(slope, step, *operands)
                if operand.size != step.size:  # it was broadcast
                    found = found * step.size if length(found) == 1 else XP.sum(found)
                add_slope(slopes, operand, found)


def _spread(slope: Array, size: int) -> Array:
    if isinstance(slope, Traced):
        return slope.tape.vector(slope, size)
    return np.broadcast_to(slope, size)


def _pass_linear(step: Traced, operands: list[Array], slope: Array, slopes: Slopes) -> None:
    """Pass a slope through an operation that is a linear map, by the map's transpose."""
    a = operands[0]
    inner, columns = step.counts
    if step.op == m.SUM:
        add_slope(slopes, a, slope)
    elif step.op == m.TAKE:
        slopes[id(a)] = add_at(slopes.get(id(a), 0.0), slope, operands[1].view(np.int64), a.size)
    elif step.op == m.ADD_AT:
        add_slope(slopes, a, slope)
        add_slope(slopes, operands[1], XP.take(slope, operands[2].view(np.int64)))
    elif step.op == m.RUNNING_SUM:
        backwards = step.tape.vector(slope, step.size)
        add_slope(slopes, a, step.tape.emit(m.RUNNING_SUM, step.size, backwards, k=inner, m=1))
    elif step.op == m.DOTS:
        add_slope(slopes, a, product(slope, operands[1], 1, step.size, inner))
    elif step.size:
        _pass_product(a, operands[1], slope, (step.size // columns, inner, columns), slopes)


def _pass_product(
    a: Array, b: Array, slope: Array, shape: tuple[int, int, int], slopes: Slopes
) -> None:
    rows, inner, columns = shape
    if isinstance(b, Traced):
        turned = a.reshape(rows, inner).T.ravel()
        add_slope(slopes, b, product(turned, slope, inner, rows, columns))
    elif rows == 1:
        add_slope(slopes, a, dots(slope, b.reshape(inner, columns)))
    else:
        turned = b.reshape(inner, columns).T.ravel()
        add_slope(slopes, a, product(slope, turned, rows, columns, inner))
