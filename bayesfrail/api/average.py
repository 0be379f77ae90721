"""Average over models, so that an interval holds the doubt about which is right."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import pandas as pd

from bayesfrail.api.cause_quantities import ModelOutline
from bayesfrail.api.compare import all_fitted
from bayesfrail.api.fit import Fit, fitted_of
from bayesfrail.api.forecast import improvement, plot_forecast
from bayesfrail.api.from_draws import FromDraws, LawParameters, Predictions
from bayesfrail.data.counts import Counts
from bayesfrail.diagnostics.loo import SUBSAMPLE, stacking
from bayesfrail.diagnostics.same_data import require_same_data
from bayesfrail.errors import DataError, caution, listed
from bayesfrail.model.effects.base import select
from bayesfrail.prediction.cell_deaths import predict_deaths
from bayesfrail.prediction.conditions import Ages, Options, numbers
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.stack import Stack
from bayesfrail.results.estimate import PARAMETER, Estimate, derived
from bayesfrail.results.mixture import Mixture
from bayesfrail.results.pairing import DrawSet
from bayesfrail.results.summary import Printed, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Member(LawParameters):
    """One model of an average, with draws that pair with the others' one by one."""

    def __init__(self, posterior: Posterior, shape: tuple[int, int], digest: str) -> None:
        if posterior.shape != shape:
            kept = np.arange(shape[1]) * posterior.size // shape[1]
            coefficients, free = (select(x, kept) for x in (posterior.coefficients, posterior.free))
            posterior = replace(posterior, shape=shape, coefficients=coefficients, free=free)
        self.posterior = replace(posterior, pairing=digest)

    def _stack(self) -> Stack:
        return Stack({(): self.posterior})


class Average(Predictions, Printed):
    """The result of `average`, with the quantities and comparisons of a `Fit`.

    The checks against the data, the tables of coefficients and saving belong to each fit.

    Attributes
    ----------
    weights : Series
        Of the models. They add up to 1.
    warnings : tuple of FitWarning
        Those of all its fits.
    """

    def __init__(self, fits: Mapping[str, Fit], table: Summary) -> None:
        posteriors = {name: fitted_of(fit).posterior for name, fit in fits.items()}
        self._first = fitted_of(next(iter(fits.values())))  # for the data's years
        self._table = table
        self.warnings = tuple(warning for fit in fits.values() for warning in fit.warnings)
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

    def parameters(self, **options: Unpack[Options]) -> Estimate:
        """Mix those of `Fit.parameters` that all the models have."""
        own = {name: member.parameters(**options) for name, member in self._members.items()}
        first, *others = (estimate.draws[PARAMETER].values.tolist() for estimate in own.values())
        common = [name for name in first if all(name in other for other in others)]
        mixed = self._mixture.of({k: x.sel(parameter=common) for k, x in own.items()})
        text = "A parameter means something else under each law, so read each model's own too."
        return derived(
            mixed,
            notes=(*mixed.notes, caution("parameters_of_the_law", text)),
            by_model=mixed.by_model,
        )

    def predict_deaths(
        self,
        counts: Counts,
        *,
        by: str | Sequence[str] | None = None,
        excess: bool = False,
        seed: int | None = None,
        ci_prob: float = 0.95,
        ci_kind: Literal["eti", "hdi"] = "eti",
    ) -> Estimate:
        """Mix the models' `Fit.predict_deaths`."""
        asked = counts, by, excess, seed, {"ci_prob": ci_prob, "ci_kind": ci_kind}
        members = self._members.items()
        return self._mixture.of({k: predict_deaths(x.posterior, *asked) for k, x in members})

    def improvement(self, age: Ages, *, years: int = 1, **options: Unpack[Options]) -> Estimate:
        """Mix the models' `Fit.improvement`."""
        return improvement(self, self._first, age, years, options)

    def plot_forecast(
        self,
        age: float,
        *,
        until: float | None = None,
        gap: Sequence[Any] | None = None,
        ax: "Axes | None" = None,
        **options: Unpack[Options],
    ) -> "Axes":
        """Draw the mixture's fan chart, as `Fit.plot_forecast` does."""
        return plot_forecast(self, self._first, age, until, gap, ax, options)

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
    if len({x.spec.time_scale.since_entry for x in fitted.values()}) > 1:
        raise DataError(
            'Under time="since_entry" a result is for people who enter at an age, and otherwise '
            "for those who are alive at it, so the two cannot be mixed. Give all models one time=."
        )
    if weights is None:
        table = stacking(fitted, subsample, seed)
    elif (subsample, seed) != (SUBSAMPLE, 0):
        raise DataError("subsample= and seed= are for stacking. Leave them out with weights=.")
    else:
        table = _given(weights, list(fits))
    return Average(fits, table)
