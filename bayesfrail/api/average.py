"""Average over models, so that an interval holds the doubt about which is right."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.api.cause_quantities import ModelOutline
from bayesfrail.api.compare import all_fitted
from bayesfrail.api.fit import Fit
from bayesfrail.api.from_draws import FromDraws, Predictions
from bayesfrail.diagnostics.loo import SUBSAMPLE, stacking
from bayesfrail.diagnostics.same_data import require_same_data
from bayesfrail.errors import DataError, listed
from bayesfrail.model.effects.base import select
from bayesfrail.prediction.conditions import numbers
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.stack import Stack
from bayesfrail.results.estimate import Estimate
from bayesfrail.results.mixture import Mixture
from bayesfrail.results.pairing import DrawSet
from bayesfrail.results.summary import Printed, Summary


class _Member(FromDraws[Estimate]):
    """One model of an average, with draws that pair with the others' one by one."""

    def __init__(self, posterior: Posterior, shape: tuple[int, int], digest: str) -> None:
        if posterior.shape != shape:
            kept = np.arange(shape[1]) * posterior.size // shape[1]
            coefficients, free = (select(x, kept) for x in (posterior.coefficients, posterior.free))
            posterior = replace(posterior, shape=shape, coefficients=coefficients, free=free)
        self._posterior = replace(posterior, pairing=digest)

    def _stack(self) -> Stack:
        return Stack({(): self._posterior})


class Average(Predictions, Printed):
    """The result of `average`, with the quantities and comparisons of a `Fit`.

    Attributes
    ----------
    weights : Series
        Of the models. They add up to 1.
    """

    def __init__(self, posteriors: Mapping[str, Posterior], table: Summary) -> None:
        self._table = table
        self.weights = table["weight"].copy()
        shapes = {posterior.shape for posterior in posteriors.values()}
        size = min(posterior.size for posterior in posteriors.values())
        shape = shapes.pop() if len(shapes) == 1 else (1, size)
        identity = [x.draw_set.digest for x in posteriors.values()], self.weights.tolist()
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()
        self._members = {name: _Member(x, shape, digest) for name, x in posteriors.items()}
        self._mixture = Mixture(self.weights.to_dict(), DrawSet(digest, size), table.notes)

    def _stack(self) -> None:
        return None

    def _models(self) -> tuple[Mixture, Mapping[str, FromDraws]]:
        return self._mixture, self._members

    def _outline(self) -> ModelOutline:
        return next(iter(self._members.values()))._outline()

    def _youngest(self) -> float:
        return max(member._youngest() for member in self._members.values())

    def summary(self) -> Summary:
        """Tabulate each model's ``weight``, and under stacking its ``elpd``."""
        return Summary.of(self._table.copy(), self._table.title, self._table.notes)


def _given(weights: Any, names: list[str]) -> Summary:
    """Check a user's weights, and scale them to add up to 1."""
    if isinstance(weights, Mapping | pd.Series):
        if set(weights.keys()) != set(names):
            raise DataError(f"weights= needs one for each of {listed(names)}, and no other.")
        weights = [weights[name] for name in names]
    values = numbers("weights", weights)
    if values.shape != (len(names),) or values.min() < 0 or not values.any():
        raise DataError(
            f"weights= takes a number from 0 up for each of {listed(names)}, such as "
            f"{[1] * len(names)} for equal ones."
        )
    table = pd.DataFrame({"weight": values / values.sum()}, names)
    return Summary.of(table, "An average of models", ["The weights were given."])


def average(
    fits: Mapping[str, Fit],
    *,
    weights: Mapping[str, float] | Sequence[float] | None = None,
    subsample: int | None = SUBSAMPLE,
    seed: int = 0,
) -> Average:
    """Mix the posteriors of several models of the same data.

    With weights w that add up to 1, each quantity has the posterior::

        p(quantity) = Σ wₖ·p(quantity | model k)

    Its interval is that of the mixture, and so is wider where the models disagree. A result shows
    each model's median, and its ``by_model`` holds each model's own estimate.

    Parameters
    ----------
    fits : dict
        Two or more fits, by name. Each needs its rows.
    weights : dict or list, optional
        By default they are the stacking weights of Yao and others (2018), under which the mixture
        best predicts each person who is left out. Given ones are scaled to add up to 1.
    subsample, seed
        For the stacking weights, as in `Fit.loo`.

    Returns
    -------
    Average
        With ``weights``, and every quantity and comparison of a fit.

    Raises
    ------
    DataError
        If the fits differ in their rows, ages, weights or what they are conditioned on.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise DataError('Give two or more fits by name, as in bf.average({"a": one, "b": other}).')
    fitted = all_fitted(fits)
    designs = {name: x.rows(f"Averaging {name!r}", in_memory=False) for name, x in fitted.items()}
    require_same_data(designs)
    if weights is None:
        table = stacking(fitted, subsample, seed)
    elif (subsample, seed) != (SUBSAMPLE, 0):
        raise DataError("subsample= and seed= are for stacking. Leave them out with weights=.")
    else:
        table = _given(weights, list(fits))
    return Average({name: x.posterior for name, x in fitted.items()}, table)
