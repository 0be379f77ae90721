"""The design of data that stay in their partitions. Only summaries and a sample come back."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.covariate_distribution import CovariateDistribution, stack_frames
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.partitioned import PartitionedLifetimes, Totals
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError
from bayesfrail.formulas.factors import encode, representative_rows
from bayesfrail.formulas.period import covariate_table, period_runs, table_columns
from bayesfrail.model.design import Design, central_design, r_factors_of, sampled_share
from bayesfrail.model.microaggregation import condense
from bayesfrail.model.request import Request
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.linear_algebra import inverse, upper
from bayesfrail.numerics.powers import Monomials

_MOST_CROSSED = 30  # columns; of more, only the means and the variances are matched
_ELEMENTS = 2**20
_LEAST = 0.05  # of a row's own share


def calibrated_shares(sample: Design) -> np.ndarray:
    """Calibrate a sample's weights to the means and covariances of the level's columns.

    This is linear calibration (Deville and Särndal 1992) to the R factor of all rows. A smooth
    function of the level then has the average of all rows, up to its third-order terms.
    """
    spec = sample.spec
    fixed = spec.fixed[0]
    whitening = inverse(sample.r_factors[fixed.name])
    pairs = Monomials.of(len(whitening), 2).factors.T
    crossed = len(whitening) <= _MOST_CROSSED
    first, second = np.array([(j, k) for j, k in pairs if crossed or j in (0, k)]).T
    shares = sample.data.shares / sample.data.shares.sum()
    step = _ELEMENTS // len(first)
    chunks = [slice(start, start + step) for start in range(0, len(shares), step)]

    def products(rows: slice) -> np.ndarray:
        z = central_design(spec, fixed.columns, sample.values[rows]) @ whitening
        return z[:, first] * z[:, second]

    gram = np.zeros((len(first), len(first)))
    for rows in chunks:
        gram += (chunk := products(rows)).T @ (chunk * shares[rows, None])
    # The first product is 1, and in all rows the whitened columns have the identity as moments.
    factors = np.linalg.lstsq(gram, 1.0 * (first == second), rcond=1e-10)[0]
    shares = shares * np.maximum(
        np.concatenate([products(rows) @ factors for rows in chunks]), _LEAST
    )
    return shares / shares.sum()


_MOST_WAITING = 200_000  # that wait to be condensed
_MOST_CONDENSED = 500_000  # rows; beyond that a calibrated sample takes their place

type _Rows = tuple[pd.DataFrame, np.ndarray]  # with the people that each stands for


@dataclass(frozen=True, eq=False)
class PartitionedDesign(Design):
    """A design whose `covariates`, `values` and `shares` summarise those of all rows."""

    data: PartitionedLifetimes
    shares: np.ndarray
    sampled: Design
    deaths: dict[int, np.ndarray]

    def map[Result](
        self, function: Callable[[Design], Result], also: Sequence[str] = ()
    ) -> Iterable[Result]:
        """Apply a function to the design of each partition, where that partition is."""
        return self.data.map(partial(_on_partition, self.spec, function), also)

    def sample(self) -> Design:
        """Return the random sample that was drawn from the partitions."""
        return self.sampled.under(self.spec)

    def deaths_by_level(self) -> dict[int, np.ndarray]:
        return self.deaths

    def distribution(self) -> CovariateDistribution:
        if self.covariates is self.sampled.covariates:  # each row is still one record
            return CovariateDistribution(
                self.covariates, self.shares, self.sampled.distribution().people, calibrated=True
            )
        people = self.shares * self.data.totals.people
        return CovariateDistribution(self.covariates, self.shares, people)


def _on_partition[Result](
    spec: Spec, function: Callable[[Design], Result], lives: Lifetimes
) -> Result:
    return function(Design.of(spec, lives, {}))


class PartitionedSource:
    """A `DesignSource` that learns the categories in one pass, and moments in a second."""

    def __init__(self, data: PartitionedLifetimes, request: Request) -> None:
        self.runs = period_runs(request.columns, data.dated, data.column_names)
        self.data = data.using(table_columns(request.columns, self.runs))
        by_partition = self.data.map(partial(_first_pass, request, self.runs))
        totals, examples = zip(*by_partition, strict=True)
        self.data.count_again(totals)
        self.span = self.data.span(request.origin, request.omega)
        self.examples = Table(stack_frames(examples))

    def design(self, spec: Spec, values: np.ndarray) -> Design:
        """Add up the partitions' R factors, and microaggregate their covariates."""
        if learning := [factor.name for factor in spec.factors if factor.learnt != "{}"]:
            raise DataError(
                f"{learning[0]} learns from all rows at once, which partitioned data do not "
                "allow. Write it out, as in I(x - 1950), or compute its columns first."
            )
        summarise = partial(_summarise, self.data.totals)
        sampled = []
        deaths: dict[int, np.ndarray] = {}
        r_factors: dict[str, np.ndarray] = {}
        distribution: list[_Rows] | None = []
        for summary in self.data.map(partial(_on_partition, spec, summarise)):
            r_factors = {
                k: upper(np.vstack([r, r_factors.get(k, r[:0])]))
                for k, r in summary.r_factors.items()
            }
            sampled.append(summary.sampled)
            deaths = {column: n + deaths.get(column, 0) for column, n in summary.deaths.items()}
            distribution = (
                None
                if distribution is None
                else _accumulate(spec, distribution, summary.distribution)
            )
        sample = Design.of(spec, self.data.from_frames(sampled), r_factors)
        if distribution:
            frame, people = _joined(spec, distribution)
            shares = people / self.data.totals.people
        else:
            frame, shares = sample.covariates, calibrated_shares(sample)
        values = encode(spec.factors, Table(frame))
        return PartitionedDesign(spec, self.data, frame, values, r_factors, shares, sample, deaths)


def _first_pass(request: Request, runs: bool, lives: Lifetimes) -> tuple[Totals, pd.DataFrame]:
    """Check a partition's ages. Return its totals, and a row for each of its categories."""
    lives.check_ages(request.origin, request.omega)
    table = covariate_table(lives, request.origin, request.columns, runs)
    rows = [representative_rows(table, *factor) for factor in request.factors]
    return Totals.of(lives), table.frame.iloc[np.unique(np.concatenate([[0], *rows]))]


class _Summary(NamedTuple):
    """What comes back from one partition."""

    r_factors: Mapping[str, np.ndarray]
    distribution: _Rows
    sampled: pd.DataFrame
    deaths: dict[int, np.ndarray]


def _summarise(totals: Totals, design: Design) -> _Summary:
    data = design.data
    shares = data.shares / totals.people
    return _Summary(
        r_factors_of(design.spec, data, design.values, shares),
        condense(design.spec, design.covariates, data.shares),
        data.table.frame.iloc[data.subsample_rows(sampled_share(totals.rows))],
        design.deaths_by_level(),
    )


def _accumulate(spec: Spec, distribution: list[_Rows], more: _Rows) -> list[_Rows] | None:
    """Add a partition's rows of covariates. Return None once there are too many to condense."""
    first, *waiting = [*distribution, more]
    if sum(len(people) for _, people in waiting) <= max(_MOST_WAITING, len(first[1])):
        return [first, *waiting]
    joined = _joined(spec, [first, *waiting])
    return [joined] if len(joined[1]) <= _MOST_CONDENSED else None


def _joined(spec: Spec, distribution: list[_Rows]) -> _Rows:
    """Condense the rows of several partitions into one set."""
    frames, people = zip(*distribution, strict=True)
    return condense(spec, stack_frames(frames), np.concatenate(people))
