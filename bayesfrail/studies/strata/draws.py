"""Draws of each stratum's parameters, and the quantities that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.errors import DataError
from bayesfrail.quantities import accelerated
from bayesfrail.quantities.conditions import Ages, Options
from bayesfrail.quantities.draws import Draws
from bayesfrail.quantities.estimate import Estimate
from bayesfrail.quantities.evaluation import Side, estimate
from bayesfrail.quantities.methods import Quantities
from bayesfrail.quantities.population import Quantity
from bayesfrail.quantities.profiles import Mix, Profiles
from bayesfrail.quantities.summary import Summary


@dataclass(frozen=True, repr=False)
class StratumDraws(Quantities[Estimate]):
    """Each stratum's parameters with their uncertainty, separate or pooled.

    It has a fit's quantities, such as ``survival``, with one more dimension: ``stratum``. Other
    covariates are averaged over the whole sample's mix, or with ``over="within"`` over each
    stratum's own.
    """

    _draws: Mapping[str, Draws]
    _mix: Mix
    _rows: Mapping[str, np.ndarray]
    _notes: tuple[str, ...]

    def _evaluate(self, quantity: Quantity, age: Ages, options: Options) -> Estimate:
        within = isinstance(options.get("over"), str) and options["over"] == "within"
        options = options.copy()
        if within:
            del options["over"]
        # Merging equal rows once saves a pass over the sample for each stratum.
        profiles = Profiles.read(next(iter(self._draws.values())).spec, self._mix, options)
        if within and not profiles.averaged:
            raise DataError("over= cannot be used: no covariate is left to average. Leave it out.")
        if "stratum" in {*profiles.spread, *profiles.fixed}:
            raise DataError("The name 'stratum' is kept for the strata. Rename that column.")
        options.pop("by", None)
        options["at"] = profiles.spread | profiles.fixed
        frame, shares = self._mix
        common, kind = self._mix.distinct(profiles.averaged), type(self._mix)
        parts = []
        for key, rows in self._rows.items():
            mix = kind(frame.iloc[rows], shares[rows]) if within else kind(*common)
            parts.append(estimate([Side(self._draws[key], mix)], quantity, age, options))
        whose = "each stratum's own mix" if within else "the sample's mix"
        notes = [note.replace("the sample's mix", whose) for note in parts[0].notes]
        return self._joined([parts[0]._with(notes=notes), *parts[1:]])

    def _joined(self, parts: list[Estimate]) -> Estimate:
        draws = xr.concat([part.draws for part in parts], pd.Index(self._draws, name="stratum"))
        notes = (*parts[0].notes, *self._notes)
        return parts[0]._with(draws=draws.transpose("chain", "draw", ...), notes=notes)

    def coefficients(self) -> Estimate:
        """Give the coefficients of level and slope, by ``stratum`` and ``term``."""
        return self._joined([_coefficients(draws) for draws in self._draws.values()])

    def accelerated_failure_time(self) -> Estimate:
        """Give a Weibull model's β and scale by ``stratum``, as `Fit` does for one model."""
        return self._joined([accelerated.posterior(draws) for draws in self._draws.values()])

    def summary(self, *, ci_prob: float = 0.95) -> Summary:
        """Tabulate the `coefficients`, with intervals of probability ``ci_prob``."""
        return self.coefficients().summary(ci_prob=ci_prob)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _coefficients(draws: Draws) -> Estimate:
    predictors, (chains, count) = draws.spec.predictors, draws.shape
    terms = [f"{p.name}[{column.name}]" for p in predictors for column in p.columns]
    values = np.hstack([draws.coefficients[p.name] for p in predictors])
    coords = {"chain": np.arange(chains), "draw": np.arange(count), "term": terms}
    array = xr.DataArray(values.reshape(chains, count, -1), coords, name="coefficients")
    return Estimate(array, unit="", subject="strata", sources=frozenset([draws.source]))
