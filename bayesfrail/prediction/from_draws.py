"""The quantities and comparisons of anything that has draws, so that any two of them compare."""

from abc import abstractmethod
from typing import Any

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.prediction.cause_methods import Described
from bayesfrail.prediction.comparisons import Comparisons, Pair
from bayesfrail.prediction.conditions import Ages, Options
from bayesfrail.prediction.population import Quantity
from bayesfrail.prediction.stack import Question, Stack, answer


class FromDraws[Result](Comparisons[Result]):
    """A result whose quantities are estimates: a fit, priors, strata, a bootstrap and so on."""

    @abstractmethod
    def _stack(self) -> Stack | None:
        """Return its posteriors, or None if it is a law with fixed parameters."""

    def _described(self) -> Described:
        stack = stack_of(self)
        spec = stack.first.spec
        return Described(spec.hazard, (*spec.columns, *stack.dims))

    def _youngest(self) -> float:
        span = stack_of(self).first.spec.span
        return max(np.floor(span.youngest), span.origin)

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Any:
        return answer([Question(stack_of(self), {})], quantity, age, options)

    def _compare(self, pair: Pair, quantity: Quantity, age: Ages, options: Options) -> Any:
        first = stack_of(self)
        second = first if pair.other is None else stack_of(pair.other)
        questions = [Question(first, pair.first), Question(second, pair.second)]
        return answer(questions, quantity, age, options)


def stack_of(result: object) -> Stack:
    """Return the posteriors of a result that has draws."""
    stack = result._stack() if isinstance(result, FromDraws) else None
    if stack is None:
        raise DataError(
            "A fit is compared with another fit. To set it against a law of fixed parameters, "
            "subtract their quantities, as in fit.life_expectancy(65) - law.life_expectancy(65)."
        )
    return stack
