"""Build a model's design from data in memory or in partitions, and scale it for the priors.

Effects have the prior N(0, s²·Σ⁻¹), with Σ the covariance of the design's columns. A category with
a share p of the sample then has an SD of about s/√p, which is 22 for three people in 1,500. So each
contrast d whose variance V = d'Σ⁻¹d is above that of a quarter of the sample adds::

    (1 − 3/V)·dd' / 1.25²

to Σ, and the rarest have an SD of 1.25·s. A contrast sets a level against the sample's mean, or is
a product of such differences in an interaction. So the prior still does not depend on the coding.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from bayesfrail.data.base import Data
from bayesfrail.data.table import Table
from bayesfrail.formulas.columns import Column, encoded_columns_of
from bayesfrail.formulas.outcomes import refuse_outcomes
from bayesfrail.formulas.period import covariate_table, period_runs, table_columns
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.parameter import Span
from bayesfrail.model.design import Design, check_r_factors, r_factors_of
from bayesfrail.model.known_rates import mean_year
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.model.partitioned import PartitionedSource
from bayesfrail.model.request import Request
from bayesfrail.model.spec import Spec
from bayesfrail.model.time_scales import SinceEntry, refuse_later_entries
from bayesfrail.numerics.linear_algebra import inverse, upper

_COMMON = 3.0  # the variance of the contrast of a category with a quarter of the sample
_RAREST_SD = 1.25


def widen_for_rare_categories(design: Design) -> Design:
    """Return the design with the R factors of the widened Σ."""
    r_factors = dict(design.r_factors)
    describe = cache(partial(_ColumnMoments, design, design.distribution().shares))
    for design_name, predictor in design.spec.named_predictors:
        effect = predictor.fixed
        terms = {frozenset(encoded_columns_of([column])) for column in effect.columns[1:]}
        moments = {j: describe(j) for term in terms for j in term}
        contrasts = [
            row
            for term in sorted(terms, key=sorted)
            for row in _contrasts(effect.columns[1:], term, moments)
        ]
        if contrasts:
            name = design_name(effect.name)
            r_factors[name] = _widened(r_factors[name], np.array(contrasts))
    return replace(design, r_factors=r_factors)


class _ColumnMoments:
    """The distribution of an encoded column: a category, a binary number or another number."""

    def __init__(self, design: Design, shares: np.ndarray, encoded_column: int) -> None:
        column = design.values[:, encoded_column]
        levels = next(
            (f.levels for f in design.spec.factors if f.encoded_column == encoded_column), None
        )
        self.mean = float(column @ shares / shares.sum())
        self.shares = np.empty(0)
        self.values = np.empty(0)  # the few that it takes
        self.sd = 0.0
        ends = np.array([column.min(), column.max()])
        if levels is not None:
            self.shares = np.bincount(column.astype(int), shares, len(levels)) / shares.sum()
            self.values = np.arange(len(levels), dtype=float)
        elif all(np.isin(head, ends).all() for head in (column[:100], column)):
            self.values = ends
        else:
            self.sd = float(np.sqrt((column - self.mean) ** 2 @ shares / shares.sum()))

    def average(self, level: int | None) -> float:
        """Return the mean of the column, or of the indicator of one of its levels."""
        return self.mean if level is None else self.shares[level]

    def differences(self, level: int | None) -> np.ndarray:
        """Return its deviation from that mean at each of its few values, or its SD."""
        if not len(self.values):
            return np.array([self.sd])
        return (self.values if level is None else self.values == level) - self.average(level)


def _contrasts(
    columns: Sequence[Column], term: frozenset[int], moments: dict[int, _ColumnMoments]
) -> Iterator[np.ndarray]:
    """Yield a contrast of the design's columns for each combination of a term's levels."""
    if not any(len(moments[encoded_column].values) for encoded_column in term):
        return
    count = np.prod([max(len(moments[encoded_column].values), 1) for encoded_column in term])
    contrasts = np.zeros((count, len(columns)))
    for j, column in enumerate(columns):
        if term <= encoded_columns_of([column]):
            product = np.ones(1)
            for encoded_column, level in sorted(column.parts, key=lambda part: part[0]):
                column_moments = moments[encoded_column]
                factor = (
                    column_moments.differences(level)
                    if encoded_column in term
                    else [column_moments.average(level)]
                )
                product = np.outer(product, factor).ravel()
            contrasts[:, j] = product
    yield from contrasts


def _widened(r_factor: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """Return the R factor of Σ plus the rare contrasts' terms."""
    variance = np.sum((contrasts @ inverse(r_factor[1:, 1:])) ** 2, axis=1)
    rare = variance > _COMMON
    if not rare.any():
        return r_factor
    rows = contrasts[rare] * np.sqrt(1 - _COMMON / variance[rare, None]) / _RAREST_SD
    widened = r_factor.copy()
    widened[1:, 1:] = upper(np.vstack([r_factor[1:, 1:], rows]))
    return widened


# Building the design

type SizeCheck = Callable[[Spec, np.ndarray], None]


class DesignSource(Protocol):
    """What a model learns its factors from, and which then gives the design of all rows.

    Attributes
    ----------
    examples
        Rows of covariates among which every category occurs.
    runs
        Whether the formulas use the calendar time that runs with age.
    """

    data: Any
    span: Span
    examples: Table
    runs: bool

    def design(self, spec: Spec, values: np.ndarray) -> Design:
        """Return the design of all rows. ``values`` holds the encoded columns of `examples`."""


def model_design(data: Data, request: Request, check: SizeCheck | None = None) -> Design:
    """Return the design of a user's model, with covariates checked and scaled for its priors."""
    design = build_design(data, request, check)
    rows = design.rows_in_memory().data
    refuse_outcomes(rows, table_columns(request.columns, design.spec.calendar is not None))
    return widen_for_rare_categories(design)


def build_design(data: Data, request: Request, check: SizeCheck | None = None) -> Design:
    """Return a model's design. A ``check`` sees the encoded rows before the costly work."""
    source_of: Callable[[Any, Request], DesignSource] = (
        _InMemory if data.in_memory else PartitionedSource
    )
    family = request.family
    data = request.prepared(data)
    source = source_of(data.since_entry() if family.since_entry else data, request)
    spec, values = request.learn(source.data, source.examples, source.span, source.runs)
    if check is not None:
        check(spec, values)
    design = source.design(spec, values)
    check_r_factors(spec, design.r_factors, len(design.data))
    if family.since_entry:
        sample = design.sample()
        refuse_later_entries(sample.data, spec.columns)
        spec = replace(spec, time_scale=SinceEntry.of(sample.data.entry_ages(), sample.covariates))
    if spec.calendar and not any(
        spec.calendar.encoded_column in x.encoded_columns for x in spec.predictors
    ):
        year = mean_year(design.sample().data, request.origin)
        spec = replace(spec, calendar=replace(spec.calendar, default_year=year))
    return design if spec is design.spec else design.under(spec)


class _InMemory:
    """The `DesignSource` of data in one table, all of whose rows are the examples."""

    def __init__(self, data: Data, request: Request) -> None:
        self.runs = period_runs(request.columns, data.dated, data.column_names)
        self.data = data.using(table_columns(request.columns, self.runs))
        self.span = self.data.span(request.origin, request.omega)
        self.examples = covariate_table(self.data, request.origin, request.columns, self.runs)

    def design(self, spec: Spec, values: np.ndarray) -> Design:
        data = self.data
        correlation = spec.predictor(CORRELATION)
        for predictor in (spec.predictor(VARIANCE), correlation):
            if predictor is not None and predictor.encoded_columns:
                what = f"The {predictor.parameter.name}, {predictor.formula!r},"
                own = correlation is not None and predictor is not correlation
                data.require_constant(values[:, predictor.encoded_columns], what, by_person=own)
        r_factors = r_factors_of(spec, data, values, data.shares / data.shares.sum())
        return Design(spec, data, self.examples.frame, values, r_factors)
