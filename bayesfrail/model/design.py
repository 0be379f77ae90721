"""A model's `Spec` together with the rows of data that it was learnt from."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.data.covariate_distribution import CovariateDistribution
from bayesfrail.formulas.columns import Column, matrix, refuse_collinear
from bayesfrail.formulas.factors import encode
from bayesfrail.formulas.period import covariate_table
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.linear_algebra import r_factor

_SAMPLED = (100_000, 500_000)  # the fewest and the most rows


def sampled_share(rows: int) -> float:
    """Return the share of the rows that the checks use, so that they cost little beside a fit."""
    return float(np.clip(rows / 8, *_SAMPLED)) / rows


@dataclass(frozen=True, eq=False)
class Design:
    """A `Spec` with its rows.

    Attributes
    ----------
    covariates, values
        The columns that the formulas read, and their encoded columns.
    r_factors
        Of each design matrix in `Spec.designs`.
    """

    spec: Spec
    data: Data
    covariates: pd.DataFrame
    values: np.ndarray
    r_factors: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, spec: Spec, data: Data, r_factors: Mapping[str, np.ndarray]) -> "Design":
        """Return the design of rows in memory, under a model that is known already."""
        table = covariate_table(data, spec.origin, spec.columns, spec.calendar is not None)
        return Design(spec, data, table.frame, encode(spec.factors, table), r_factors)

    def map[Result](
        self, function: Callable[["Design"], Result], also: Sequence[str] = ()
    ) -> Iterable[Result]:
        """Apply a function to each partition's design. ``also`` names further columns to read."""
        return [function(self)]

    def rows_in_memory(self) -> "Design":
        """Return itself, or for partitioned data the design of a sample of their rows."""
        return self if self.data.in_memory else self.sample()

    def distribution(self) -> CovariateDistribution:
        """Return the sample's covariate distribution."""
        data = self.data
        return CovariateDistribution(
            self.covariates, data.shares, data.people(self.spec.span), data.covariate_weighting
        )

    def sample(self) -> "Design":
        """Return the design of all rows, or of a random `sampled_share`, for the checks."""
        return self._subsample or self

    @cached_property
    def _subsample(self) -> "Design | None":
        fewer = self.subsampled(sampled_share(len(self.data)))
        return None if fewer is self else fewer

    def subsampled(self, share: float) -> "Design":
        """Return the design of a random share of the rows."""
        if share >= 1 or len(rows := self.data.subsample_rows(share)) == len(self.data):
            return self
        return replace(self.extract(rows), covariates=self.covariates.iloc[rows])

    def deaths_by_level(self) -> dict[int, np.ndarray]:
        """Count deaths by level of each encoded column. A number's levels are 0, 1 and the rest."""
        deaths = self.data.follow_up(self.spec.origin).deaths
        dead = np.flatnonzero(deaths)
        by_column = {}
        for factor in self.spec.factors:
            values = self.values[dead, factor.encoded_column]
            if factor.levels is None:
                values = np.where((values == 0) | (values == 1), values, 2)
            count = len(factor.levels or range(3))
            by_column[factor.encoded_column] = np.bincount(
                values.astype(np.intp), deaths[dead], count
            )
        return by_column

    def extract(self, rows: np.ndarray) -> "Design":
        """Keep whole units' rows, to compute their terms of the likelihood."""
        return replace(self, data=self.data.extract(rows), values=self.values[rows])

    def subset(self, rows: np.ndarray) -> "Design":
        """Return the same model, with the same coding, for rows that can be fitted on their own."""
        data = self.data.subset(rows)
        values = self.values[rows]
        if self.spec.calendar is None:  # a cohort's period varies, though its column does not
            check_r_factors(
                self.spec, r_factors_of(self.spec, data, values, data.shares), len(rows)
            )
        return replace(self, data=data, covariates=self.covariates.iloc[rows], values=values)

    def under(self, spec: Spec) -> "Design":
        """Return the same rows under a model with the same factors."""
        return replace(self, spec=spec)


def central_design(spec: Spec, columns: tuple[Column, ...], values: np.ndarray) -> np.ndarray:
    """Return a design matrix, with a running period at the central age."""
    if spec.calendar is not None:
        values = spec.calendar.later(values, spec.span.central - spec.origin)
    return matrix(columns, values)


def r_factors_of(
    spec: Spec, data: Data, values: np.ndarray, shares: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the `r_factor` of each `central_design`.

    A group term takes each row's period in the middle of its time at risk. So a group's intercept
    is its level in the data's mean year, of which its trend is independent under ``||``.
    """
    with_trend = {
        design_name(name)
        for design_name, predictor in spec.named_predictors
        for effect in predictor.lifelong
        if spec.calendar and spec.calendar.encoded_column in effect.encoded_columns
        for name in effect.designs(spec.effects)
    }

    def of(name: str, columns: tuple[Column, ...]) -> np.ndarray:
        if len(columns) == 1 and not columns[0].parts:
            return np.sqrt([[shares.sum()]])
        if spec.calendar and name in with_trend:
            years = np.mean(data.times(spec.origin), axis=0) - spec.origin - data.cohort
            at_risk = spec.calendar.later(values, years)
            return r_factor(lambda rows: matrix(columns, at_risk[rows]), shares)
        return r_factor(lambda rows: central_design(spec, columns, values[rows]), shares)

    return {name: of(name, columns) for name, columns in spec.designs.items()}


def check_r_factors(spec: Spec, r_factors: Mapping[str, np.ndarray], rows: int) -> None:
    """Refuse collinear covariates."""
    for design_name, predictor in spec.named_predictors:
        for effect in (predictor.fixed, *predictor.special_terms):
            if (name := design_name(effect.name)) in spec.designs:
                refuse_collinear(r_factors[name], spec.designs[name], predictor.formula, rows)
