"""The summary of a sample's covariates that a file holds, from which nobody's row can be read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.covariate_distribution import CovariateDistribution, join_distributions
from bayesfrail.data.distinct import distinct_rows
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError
from bayesfrail.formulas.factors import encode
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.microaggregation import (
    MOST_KEPT,
    ContinuousColumns,
    enough,
    microaggregate,
    numeric_columns,
    patterns,
)
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY

# Synthetic combinations, which keep each covariate's shares and each pair's correlation

_ROWS = 4_000
_MATCHING_ROUNDS = 25


class Margin(NamedTuple):
    """The values of one covariate: each one's share, and a number by which they are correlated."""

    shares: np.ndarray
    scores: np.ndarray


def correlation(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted correlations of columns, with 0 for one that is constant."""
    apart = (scores - np.average(scores, axis=0, weights=weights)) * (np.ptp(scores, axis=0) > 0)
    covariance = (apart.T * weights) @ apart
    sd = np.sqrt(np.diag(covariance)) + 1e-150
    return covariance / sd / sd[:, None]


def combine(margins: list[Margin], target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rows, as the number of a value of each covariate, and their shares of 1.

    Each covariate is laid out in the order of a normal variable, and those variables' correlations
    are adjusted until the scores have the target's. Raking then restores each margin, the first
    one last and so exactly.
    """
    size = max(_ROWS, 2 * max(len(margin.shares) for margin in margins))
    ranked = np.column_stack([_laid_out(margin, size) for margin in margins])
    noise = np.random.default_rng(0).normal(size=ranked.shape)
    latent = target.copy()
    best = ranked
    nearest = np.inf
    for _ in range(_MATCHING_ROUNDS):
        np.fill_diagonal(latent, 1)
        values, vectors = np.linalg.eigh(latent)
        normal = noise @ (vectors * np.sqrt(np.maximum(values, 1e-3))) @ vectors.T
        rows = np.take_along_axis(ranked, normal.argsort(axis=0).argsort(axis=0), axis=0)
        weights = _raked(rows, margins, 2)
        scores = np.column_stack(
            [margin.scores[j] for margin, j in zip(margins, rows.T, strict=True)]
        )
        error = target - correlation(scores, weights)
        if (distance := np.linalg.norm(error)) < nearest:
            best = rows
            nearest = distance
        latent = np.clip(latent + error, -1, 1)
    return best, _raked(best, margins, 30)


def _laid_out(margin: Margin, size: int) -> np.ndarray:
    """Repeat each value by its share, and at least once, in the order of the scores."""
    order = np.argsort(margin.scores, kind="stable")
    ends = np.cumsum(margin.shares[order]) / margin.shares.sum() * (size - len(order))
    return order.repeat(1 + np.diff(ends.round().astype(int), prepend=0))


def _raked(rows: np.ndarray, margins: list[Margin], rounds: int) -> np.ndarray:
    weights = np.ones(len(rows))
    for _ in range(rounds):
        for margin, values in zip(margins[::-1], rows.T[::-1], strict=True):
            weights *= (margin.shares / margin.shares.sum() / np.bincount(values, weights))[values]
    return weights


# The summary

_FEWEST_HIDDEN = 10  # rare combinations; fewer follow from their own margins anyway
_FEWEST_APART = 30  # people in a combination, or its few cells would blur a curved effect
_MOST_POOLED = 0.05  # of a group whose own covariate distribution is asked for
_MOST_SCORED = 20_000  # rows from which correlations are taken


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedDistribution(CovariateDistribution):
    """The summary that a file holds in place of the sample's covariates."""

    pooled: np.ndarray  # which rows were combined at random
    continuous: list[str]  # the columns that were microaggregated
    synthetic: bool  # whether categories were combined at random too
    error: float | None = None  # of an average life expectancy, in years

    def smoothed(self, name: str) -> bool:
        return name in self.continuous

    def source(self, averaged: list[str], within: list[str]) -> str:
        """Say where the average is approximate, and refuse groups that were pooled."""
        source = super().source(averaged, within)
        if not (averaged and (self.synthetic or set(averaged) & set(self.continuous))):
            return source
        if within:
            group = patterns(self.frame, within)[1]
            pooled = np.bincount(group, self.shares * self.pooled)
            if np.any(pooled > _MOST_POOLED * np.bincount(group, self.shares)):
                raise DataError(
                    f'over="within" needs the own mix of each {" and ".join(within)}, and this fit '
                    "was loaded from a file that pools rare combinations of covariates. Save it "
                    "with fit.save(path, rows=True), or give a frame as over=."
                )
        moved = "" if self.error is None else f" (off by {self.error:.1g} years of life in a check)"
        return f"the saved summary of {source}{moved}"


def join_summaries(distributions: Sequence[SavedDistribution]) -> SavedDistribution:
    """Return the summary of several copies of the same people, from each one's."""
    joined = join_distributions(distributions)
    return SavedDistribution(
        joined.frame,
        joined.shares,
        weighting=joined.weighting,
        pooled=np.concatenate([distribution.pooled for distribution in distributions]),
        continuous=list(
            dict.fromkeys(
                name for distribution in distributions for name in distribution.continuous
            )
        ),
        synthetic=any(distribution.synthetic for distribution in distributions),
        error=max(
            (
                distribution.error
                for distribution in distributions
                if distribution.error is not None
            ),
            default=None,
        ),
    )


def summarise(
    spec: Spec, distribution: CovariateDistribution, coefficients: Coefficients
) -> SavedDistribution:
    """Return the summary that docs/format.md describes. The coefficients are one typical set."""
    assert distribution.people is not None
    shares = np.asarray(distribution.shares, dtype=float)
    people = distribution.people
    continuous = _continuous(spec, distribution.frame, people)
    discrete = [name for name in spec.columns if name not in continuous]
    used = shares > 0
    frame = distribution.frame[used]
    values = encode(spec.factors, Table(frame))
    numbers = ContinuousColumns.of(spec, frame, continuous, shares[used], people[used])

    example, pattern = patterns(frame, discrete)
    lone = ~enough(np.bincount(pattern, numbers.people))
    units = _linked(spec, discrete)
    synthetic = len(units) > 2 and int(lone.sum()) >= _FEWEST_HIDDEN
    rare = lone[pattern] & synthetic
    if continuous:
        pattern = distinct_rows(np.column_stack([pattern, numbers.steps]))[1]
        sizes = np.bincount(pattern, numbers.people)
        small = ~enough(sizes, _FEWEST_APART)
        alone = small.sum() == 1 and (len(sizes) == 1 or enough(sizes[small]).all())
        rare = small[pattern] & (not alone)

    parts = []
    if not rare.all():
        common = np.flatnonzero(~rare)
        if continuous:
            points, weights, rows = microaggregate(numbers.select(common), pattern[common])
            kept = frame.iloc[common[rows]].assign(**dict(zip(continuous, points.T, strict=True)))
        else:
            kept_patterns = np.unique(pattern[common])
            kept = frame.iloc[example[kept_patterns]]
            weights = np.bincount(pattern, numbers.shares)[kept_patterns]
        parts.append((kept, weights, False))
    if rare.any():
        # Unless they are to be combined at random, a row's categories stay together.
        whole = [discrete] if discrete and not synthetic else units
        rare_rows = _RareRows(spec, coefficients, frame, values, numbers, np.flatnonzero(rare))
        parts.append((*rare_rows.rows(whole, continuous), True))
    if not used.all():  # by= lists the levels of rows without weight too
        for name in discrete:
            column = distribution.frame[name]
            absent = column[~column.isin(frame[name].unique())].drop_duplicates()
            first = parts[0][0]
            first = first.iloc[_order(first)[:1].repeat(len(absent))]
            parts.append((first.assign(**{name: absent.array}), np.zeros(len(absent)), False))

    table = pd.concat([part[0][list(spec.columns)] for part in parts], ignore_index=True)
    weights = np.concatenate([part[1] for part in parts])
    pooled = np.concatenate([np.full(len(part[1]), part[2]) for part in parts])
    order = _order(table)  # the data's order would tell whose covariates come first
    return SavedDistribution(
        table.iloc[order].reset_index(drop=True),
        weights[order],
        weighting=distribution.weighting,
        pooled=pooled[order],
        continuous=continuous,
        synthetic=synthetic,
    )


def _order(frame: pd.DataFrame) -> np.ndarray:
    keys = [pd.factorize(frame[name], sort=True)[0] for name in frame]
    return np.lexsort(keys) if keys else np.arange(len(frame))


def _continuous(spec: Spec, frame: pd.DataFrame, people: np.ndarray) -> list[str]:
    """Name the numeric columns that have many values, or a value that few people share."""
    continuous = []
    for name in numeric_columns(spec):
        holders = np.bincount(pd.factorize(frame[name])[0], people)
        if len(holders) > MOST_KEPT or (len(holders) > 2 and not enough(holders).all()):
            continuous.append(name)
    return continuous


def _linked(spec: Spec, columns: list[str]) -> list[list[str]]:
    """Group the columns that one factor reads together, as those of nested groups."""
    units = [[name] for name in columns]
    for factor in spec.factors:
        if joined := [unit for unit in units if set(unit) & set(factor.columns)]:
            units = [unit for unit in units if unit not in joined]
            units.append([name for unit in joined for name in unit])
    return units


class _RareRows:
    """The rows whose combination of covariates is rare."""

    def __init__(
        self,
        spec: Spec,
        coefficients: Coefficients,
        frame: pd.DataFrame,
        values: np.ndarray,
        numbers: ContinuousColumns,
        rows: np.ndarray,
    ) -> None:
        self._spec = spec
        self._coefficients = coefficients
        self._reference = values[:1]
        self._frame = frame
        self._numbers = numbers
        self._rows = rows

    def rows(
        self, discrete: list[list[str]], continuous: list[str]
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Return synthetic combinations that stand for them, with their shares."""
        frame = self._frame.iloc[self._rows]
        numbers = self._numbers
        rows = self._rows
        shares = numbers.shares[rows]
        tables = []
        margins = []
        for unit in discrete:
            example, value = patterns(frame, unit)
            order = _order(frame[unit].iloc[example])
            tables.append(frame[unit].iloc[example[order]])
            margins.append(Margin(np.bincount(value, shares)[order], self._scores(tables[-1])))
        # Too few people to hide among take the whole sample's values.
        alone = not enough(numbers.people[rows].sum())
        source = np.arange(len(self._frame)) if alone else rows
        for unit in _linked(self._spec, continuous):
            unit_numbers = numbers.select(source, [continuous.index(name) for name in unit])
            points, weights, _ = microaggregate(unit_numbers, np.zeros(len(source), dtype=int))
            order = np.lexsort(points.T)
            tables.append(pd.DataFrame(points[order], columns=unit))
            margins.append(Margin(weights[order], self._scores(tables[-1])))

        target = np.eye(len(tables))
        if not alone:
            sampled = slice(None, None, len(rows) // _MOST_SCORED + 1)
            scores = [self._scores(frame[table.columns].iloc[sampled]) for table in tables]
            target = correlation(np.column_stack(scores), shares[sampled])
        chosen, weights = combine(margins, target)
        example, same = distinct_rows(chosen)
        picks = zip(tables, chosen[example].T, strict=True)
        joined = pd.concat([t.iloc[j].reset_index(drop=True) for t, j in picks], axis=1)
        return joined, np.bincount(same, weights) * shares.sum()

    def _scores(self, table: pd.DataFrame) -> np.ndarray:
        """Return the log hazard at the central age as these columns vary, and no others do."""
        spec = self._spec
        values = self._reference.repeat(len(table), axis=0)
        readable = tuple(f for f in spec.factors if set(f.columns) <= set(table.columns))
        values[:, [f.encoded_column + j for f in readable for j in range(f.width)]] = encode(
            readable, Table(table)
        )
        mortality = spec.untabulated(NUMPY, self._coefficients, spec.inputs(values))
        x = np.array([spec.span.central - spec.origin])
        with np.errstate(all="ignore"):
            scores = np.nan_to_num(mortality.log_hazard(x), posinf=0, neginf=0)
        return np.broadcast_to(np.ravel(scores), len(table))
