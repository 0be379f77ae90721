"""The quantities and comparisons of anything that has draws, so that any two of them compare."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from bayesfrail.api.cause_quantities import ModelOutline
from bayesfrail.api.comparisons import Comparisons, Pair, as_gap
from bayesfrail.diagnostics.results.checks import examine, examine_parameters
from bayesfrail.errors import DataError
from bayesfrail.model.spec import Spec
from bayesfrail.model.time_scales import SinceEntry
from bayesfrail.prediction.conditions import Ages, Options, Quantity
from bayesfrail.prediction.new_lives import predict
from bayesfrail.prediction.parameters import parameters_of
from bayesfrail.prediction.stack import Question, Stack, answer
from bayesfrail.results.estimate import ByParameter, Estimate, derived
from bayesfrail.results.mixture import Mixture


class FromDraws[Result](Comparisons[Result]):
    """A result whose quantities are estimates: a fit, priors, strata, a bootstrap and so on."""

    @abstractmethod
    def _stack(self) -> Stack | None:
        """Return its posteriors, or None if it is a law with fixed parameters."""

    def _models(self) -> "tuple[Mixture, Mapping[str, FromDraws]] | None":
        """Return its weights and its models, if it is an average of several."""
        return None

    def _outline(self) -> ModelOutline:
        stack = stack_of(self)
        spec = stack.first.spec
        return ModelOutline(spec.hazard, (*spec.columns, *stack.dims))

    def _youngest(self) -> float:
        span = stack_of(self).first.spec.span
        return max(np.floor(span.youngest), span.origin)

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Any:
        return _ask([(self, {})], quantity, age, options)

    def _compare(self, pair: Pair, quantity: Quantity, age: Ages, options: Options) -> Any:
        second = self if pair.other is None else pair.other
        return _ask([(self, pair.first), (second, pair.second)], quantity, age, options)


def _ask(
    sides: Sequence[tuple[Any, Mapping[str, Any]]], quantity: Quantity, age: Ages, options: Options
) -> Estimate:
    """Return a quantity of one result or two, each with the covariates that set its side apart."""
    for result, _ in sides:
        if isinstance(result, FromDraws) and (models := result._models()):
            mixture, members = models
            estimates = {}
            for name, member in members.items():
                own = [(member if side is result else side, at) for side, at in sides]
                try:
                    estimates[name] = _ask(own, quantity, age, options)
                except DataError as error:
                    raise DataError(f"In {name!r}: {error}") from None
            return mixture.of(estimates)
    stacks = {id(result): stack_of(result) for result, _ in sides}
    questions = [Question(stacks[id(result)], at) for result, at in sides]
    return answer(questions, quantity, age, options, examine)


def stack_of(result: object) -> Stack:
    """Return the posteriors of a result that has draws."""
    stack = result._stack() if isinstance(result, FromDraws) else None
    if stack is None:
        raise DataError(
            "A fit is compared with another fit. To set it against a law of fixed parameters, "
            "subtract their quantities, as in fit.life_expectancy(65) - law.life_expectancy(65)."
        )
    return stack


def specs_of(result: FromDraws) -> list[Spec]:
    """Return the model of a result, or each model of an average."""
    members = models[1].values() if (models := result._models()) else [result]
    return [stack_of(member).first.spec for member in members]


class Predictions(FromDraws[Estimate]):
    """Adds the posterior predictive distribution of the years that new people will live."""

    def predict_life(
        self,
        age: Ages,
        *,
        size: int = 1,
        seed: int | np.random.Generator | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict the years that a new person will live, or their mean in a new cohort.

        Parameters
        ----------
        age : float or list of float
            Their age today.
        size : int, default 1
            The number of people. Each has a frailty of their own, and covariates drawn from their
            distribution.
        seed : int or Generator, optional
            The same seed gives the same lives.
        **options
            As in `life_expectancy`.

        Returns
        -------
        Estimate
            One person or cohort in each draw, in years.
        """
        return predict(lambda quantity: self._evaluate(quantity, age, options), 1, size, seed)

    def predict_gap(
        self,
        *between: Any,
        age: Ages | None = None,
        size: int,
        seed: int | np.random.Generator | None = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Predict the gap in mean years lived that two new cohorts will show.

        Parameters
        ----------
        *between, age
            As in `gap`.
        size, seed, **options
            As in `predict_life`. Each side has `size` people.

        Returns
        -------
        Estimate
            One pair of cohorts in each draw, in years.
        """
        pair, ages = Pair.read(between, age)

        def posterior(quantity: Quantity) -> Estimate:
            return self._compare(pair, as_gap(quantity, pair), ages, options)

        return predict(posterior, 2, size, seed)


class LawParameters(FromDraws[Estimate]):
    """Adds the parameters of the law, for each group."""

    def parameters(self, **options: Unpack[Options]) -> Estimate:
        """Return the law's own parameters, such as b and v by sex, in place of their contrasts.

        They are ``level`` (log a), ``slope`` (b), ``variance`` (v) and any others that the model
        has, such as ``makeham`` (c). Under gamma frailty, a Gompertz population's hazard levels
        off, and they include that too::

            plateau = c + b/v

        Parameters
        ----------
        **options
            ``by``, ``at``, ``over``, ``ci_prob`` and ``ci_kind``, as in `life_expectancy`. Each
            parameter is a mean over the covariates that are not fixed.

        Returns
        -------
        Estimate
            With the dimension ``parameter``, whose levels get a panel each in ``plot()``.
        """
        stack = stack_of(self)
        spec = stack.first.spec
        time_scale = spec.time_scale
        age = round(time_scale.middle) if isinstance(time_scale, SinceEntry) else spec.origin
        questions = [Question(stack, {})]
        estimate = answer(questions, parameters_of(spec), age, options, examine_parameters)
        return derived(estimate, ByParameter)
