"""Reverse-mode differentiation: add to a tape the operations that give its gradient.

The *adjoint* of a traced value is the derivative of the result with respect to it. One number
stands for an adjoint that is the same in every element, and an adjoint that no parameter changes
stays a NumPy constant, so neither costs an operation.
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

type Adjoints = dict[int, Array]  # under the id of each traced value

# For each operand of an elementwise operation, its adjoint from the result's adjoint g, the result
# and the operands. None says that it has none.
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


def add_adjoint(adjoints: Adjoints, value: Array, adjoint: Array) -> None:
    """Add to a value's adjoint, unless the value is a constant."""
    if isinstance(value, Traced):
        adjoints[id(value)] = adjoints[id(value)] + adjoint if id(value) in adjoints else adjoint


def pass_back(steps: Iterable[Traced], adjoints: Adjoints) -> None:
    """Propagate the adjoints of these steps, which come last first, to their operands."""
    for step in steps:
        if (adjoint := adjoints.pop(id(step), None)) is None:
            continue
        operands = [x.data if isinstance(x, Constant) else x for x in step.operands]
        if step.op not in _RULES:
            _pass_linear(step, operands, _spread(adjoint, step.size), adjoints)
            continue
        for operand, rule in zip(operands, _RULES[step.op], strict=True):
            if rule is not None and isinstance(operand, Traced):
                contribution = rule(adjoint, step, *operands)
                if operand.size != step.size:  # it was broadcast
                    contribution = (
                        contribution * step.size
                        if length(contribution) == 1
                        else XP.sum(contribution)
                    )
                add_adjoint(adjoints, operand, contribution)


def _spread(adjoint: Array, size: int) -> Array:
    if isinstance(adjoint, Traced):
        return adjoint.tape.vector(adjoint, size)
    return np.broadcast_to(adjoint, size)


def _pass_linear(step: Traced, operands: list[Array], adjoint: Array, adjoints: Adjoints) -> None:
    """Propagate an adjoint through a linear map, by the map's transpose."""
    a = operands[0]
    inner, columns = step.counts
    if step.op == m.SUM:
        add_adjoint(adjoints, a, adjoint)
    elif step.op == m.TAKE:
        adjoints[id(a)] = add_at(
            adjoints.get(id(a), 0.0), adjoint, operands[1].view(np.int64), a.size
        )
    elif step.op == m.ADD_AT:
        add_adjoint(adjoints, a, adjoint)
        add_adjoint(adjoints, operands[1], XP.take(adjoint, operands[2].view(np.int64)))
    elif step.op == m.RUNNING_SUM:
        backwards = step.tape.vector(adjoint, step.size)
        add_adjoint(adjoints, a, step.tape.emit(m.RUNNING_SUM, step.size, backwards, k=inner, m=1))
    elif step.op == m.CALL:  # whose value alone is used, and follows its gradient
        add_adjoint(adjoints, a, XP.take(adjoint, [inner]) * XP.take(step, np.arange(inner)))
    elif step.op == m.DOTS:
        add_adjoint(adjoints, a, product(adjoint, operands[1], 1, step.size, inner))
    elif step.size:
        _pass_product(a, operands[1], adjoint, (step.size // columns, inner, columns), adjoints)


def _pass_product(
    a: Array, b: Array, adjoint: Array, shape: tuple[int, int, int], adjoints: Adjoints
) -> None:
    rows, inner, columns = shape
    if isinstance(b, Traced):
        turned = a.reshape(rows, inner).T.ravel()
        add_adjoint(adjoints, b, product(turned, adjoint, inner, rows, columns))
    elif rows == 1:
        add_adjoint(adjoints, a, dots(adjoint, b.reshape(inner, columns)))
    else:
        turned = b.reshape(inner, columns).T.ravel()
        add_adjoint(adjoints, a, product(adjoint, turned, rows, columns, inner))
