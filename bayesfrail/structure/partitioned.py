"""The design of data that stay in their partitions. Only summaries of the rows come back."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.partitioned import PartitionedLifetimes, Totals
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError
from bayesfrail.formulas.factors import encode, representative_rows
from bayesfrail.numerics.triangles import upper
from bayesfrail.structure.condense import condense
from bayesfrail.structure.design import Design, Request, check_triangles, triangles_of
from bayesfrail.structure.spec import Spec

_MOST_MIX_ROWS = 200_000  # that wait to be condensed


class PartitionedDesign(Design):
    """A design whose `covariates` and `values` are the few rows that stand for the mix."""

    def map[Result](self, function: Callable[[Design], Result]) -> Iterable[Result]:
        """Apply a function to the design of each partition, where that partition is."""
        assert isinstance(self.data, PartitionedLifetimes)
        return self.data.map(partial(_on_partition, self.spec, function))


def _on_partition[Result](
    spec: Spec, function: Callable[[Design], Result], lives: Lifetimes
) -> Result:
    covariates = Request.covariates(lives, spec.origin, spec.columns, spec.calendar is not None)
    return function(Design(spec, lives, covariates.frame, encode(spec.factors, covariates), {}))


def partitioned_design(data: PartitionedLifetimes, request: Request) -> Design:
    """Learn the categories in one pass over the partitions, and the moments in a second."""
    runs = request.runs(data.dated, data.partitions.columns)
    data = data.using(request.read_columns(runs))
    totals, examples = zip(*data.map(partial(_survey, request, runs)), strict=True)
    rows_before = len(data)
    data.add_up(totals)
    data._warn_if_only_deaths(rows_before)
    table = Table(_stacked(examples))
    spec = request.describe(table, data.span(request.origin, request.omega), runs)[0]
    if learning := [factor.name for factor in spec.factors if factor.learnt != "{}"]:
        raise DataError(
            f"{learning[0]} learns from all rows at once, which partitioned data do not allow. "
            "Write it out, as in I(x - 1950), or compute its columns first."
        )

    design = PartitionedDesign(spec, data, table.frame, np.empty(0), {})
    triangles: dict[str, np.ndarray] = {}
    mix: list[tuple[pd.DataFrame, np.ndarray]] = []
    for own, rows in design.map(partial(_summarise, data.totals.people)):
        triangles = {k: upper(np.vstack([r, triangles.get(k, r[:0])])) for k, r in own.items()}
        mix.append(rows)
        if sum(len(shares) for _, shares in mix[1:]) > max(_MOST_MIX_ROWS, len(mix[0][1])):
            mix = [_joined(spec, mix)]
    check_triangles(spec, triangles, len(data))
    frame, data.mix_shares = _joined(spec, mix)
    values = encode(spec.factors, Table(frame))
    return design._replace(covariates=frame, values=values, triangles=triangles)


def _survey(request: Request, runs: bool, lives: Lifetimes) -> tuple[Totals, pd.DataFrame]:
    """Check a partition's ages, and give its totals with a row for each of its categories."""
    lives.check_ages(request.origin, request.omega)
    table = request.covariates(lives, request.origin, request.columns, runs)
    rows = [representative_rows(table, *factor) for factor in request.factors]
    return Totals.of(lives), table.frame.iloc[np.unique(np.concatenate([[0], *rows]))]


def _summarise(
    people: float, design: Design
) -> tuple[Mapping[str, np.ndarray], tuple[pd.DataFrame, np.ndarray]]:
    shares = design.data.shares / people
    return triangles_of(design.spec, design.values, shares), condense(
        design.spec, design.covariates, shares
    )


def _joined(
    spec: Spec, mix: list[tuple[pd.DataFrame, np.ndarray]]
) -> tuple[pd.DataFrame, np.ndarray]:
    frames, shares = zip(*mix, strict=True)
    return condense(spec, _stacked(frames), np.concatenate(shares))


def _stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join rows. Left to pandas, numbered categories that differ between frames become numbers."""
    labelled = {name for frame in frames for name in frame.select_dtypes("category")}
    return pd.concat(frames, ignore_index=True).astype(dict.fromkeys(labelled, "category"))
