"""The spread of a health index, as a proxy for the variance of frailty (Zheng 2020)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.data.table import Table, plain
from bayesfrail.errors import (
    DataError,
    DataWarning,
    check_seed,
    check_whole,
    counted,
    listed,
    suggestion,
    warn,
)
from bayesfrail.results.estimate import Estimate
from bayesfrail.results.pairing import DrawSet
from bayesfrail.results.summary import Portable, Summary

_MEASURES = {
    "squared_cv": "variance / mean²",
    "dispersion": "variance / mean",
    "excess": "(variance − mean) / mean²",
}
_ELEMENTS = 2**22  # bootstrap weights at a time


@dataclass(frozen=True, repr=False)
class ProxyVariances(Portable):
    """The result of `proxy_variances`.

    Attributes
    ----------
    table : DataFrame
        By group and cohort, the sample's ``people``, ``mean``, ``variance`` and ``relative``.
    relative : Estimate
        The variance over that of the group's reference cohort, by the Bayesian bootstrap.
    """

    table: pd.DataFrame
    relative: Estimate

    def summary(self, *, ci_prob: float = 0.95) -> Summary:
        """Return `table`, with the ``lower`` and ``upper`` ends of an interval for ``relative``."""
        ends = self.relative.summary(ci_prob=ci_prob)
        table = self.table.assign(lower=ends["lower"].to_numpy(), upper=ends["upper"].to_numpy())
        return Summary.of(table, "Proxy variances of frailty", ends.notes)

    def __repr__(self) -> str:
        return repr(self.summary())


def proxy_variances(
    df: pd.DataFrame,
    *,
    index: str | Sequence[str],
    group: str,
    cohort: str,
    reference: Any = None,
    measure: Literal["squared_cv", "dispersion", "excess"] = "squared_cv",
    weights: str | None = None,
    draws: int = 4000,
    seed: int | None = None,
) -> ProxyVariances:
    """Measure how the spread of a health index changes between cohorts, within each group.

    Parameters
    ----------
    df : DataFrame
        One row a person.
    index : str or list of str
        The column of an index that is 0 or more and rises with ill health, or columns to add up.
    group, cohort : str
        Columns of categories, such as education and decade of birth.
    reference : optional
        The cohort that the others are relative to; by default the first.
    measure : {"squared_cv", "dispersion", "excess"}, default "squared_cv"
        ``variance/mean²`` is the variance of the index once its mean is 1, as frailty's is.
        ``"dispersion"`` is ``variance/mean``. ``"excess"`` is ``(variance − mean)/mean²``, which
        takes the Poisson noise out of a count of illnesses.
    weights : str, optional
        Sampling weights. The intervals take people as independent.
    draws : int, default 4000
        Of the Bayesian bootstrap.
    seed : int, optional

    Returns
    -------
    ProxyVariances
        With ``table``, ``relative`` and ``summary()``. Pass it to `counterfactual`.
    """
    table = Table(df)
    items = [index] if isinstance(index, str) else list(index)
    check_whole("draws", draws, 4)
    check_seed(seed)
    if measure not in _MEASURES:
        raise DataError(f"measure= must be one of {listed(_MEASURES)}, not {measure!r}.")
    if not items:
        raise DataError("index= names no column. Give the index, or the items that add up to it.")
    if table.find(group) == table.find(cohort):
        raise DataError(f"group= and cohort= are both {group!r}. Name two different columns.")
    score = np.sum([table.amounts(item) for item in items], axis=0)
    weight = np.ones(len(table)) if weights is None else table.amounts(weights)
    codes, coords = [], {}
    for name in (group, cohort):
        column_codes, labels = pd.factorize(table.column(name), sort=True)
        codes.append(column_codes)
        coords[name] = [plain(label) for label in labels]
    cohorts = coords[cohort]
    reference = cohorts[0] if reference is None else reference
    if reference not in cohorts:
        raise DataError(
            f"reference={reference!r} is not a {cohort}.{suggestion(reference, cohorts)} "
            f"Use one of {listed(cohorts)}."
        )

    rng = np.random.default_rng(seed)
    cell = codes[0] * len(cohorts) + codes[1]
    rows, spreads = [], []
    for j, key in enumerate(product(*coords.values())):
        inside = (cell == j) & (weight > 0)
        if len(np.unique(score[inside])) < 2:
            raise DataError(
                f"The index does not vary in {key}, which has {counted(inside.sum(), 'row')}. "
                "Merge groups or cohorts, or leave that one out."
            )
        mean, spread = _bootstrap(score[inside], weight[inside], measure, draws, rng)
        if spread[0] <= 0:
            raise DataError(
                f"In {key} the index varies no more than a Poisson count, so it has no excess "
                'variance. Use measure="squared_cv".'
            )
        rows.append((inside.sum(), mean, spread[0]))
        spreads.append(spread)
    variance = np.reshape(np.transpose(spreads), (draws + 1, -1, len(cohorts)))
    if (variance <= 0).any():
        warn(
            "negative_variance",
            "The excess variance is negative in some draws: the sample is too small to show it.",
            DataWarning,
        )
    relative = variance / variance[..., [cohorts.index(reference)]]
    cells = pd.MultiIndex.from_product(list(coords.values()), names=list(coords))
    result = pd.DataFrame(rows, cells, ["people", "mean", "variance"])
    array = xr.DataArray(relative[None, 1:], coords, ("chain", "draw", *coords))
    note = f"The index's {_MEASURES[measure]}, relative to {cohort} {reference}."
    return ProxyVariances(
        result.assign(relative=relative[0].ravel()),
        Estimate(
            array.rename("relative variance"),
            unit="",
            subject="population",
            notes=[note],
            sources=frozenset([DrawSet.of(array, "a Bayesian bootstrap")]),
        ),
    )


def _bootstrap(
    score: np.ndarray, weight: np.ndarray, measure: str, draws: int, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    """Return the index's mean, and the measure in the sample and then in each bootstrap draw."""
    # Equal rows share one gamma weight, which is the sum of their exponential ones.
    pairs, counts = np.unique(np.column_stack([score, weight]), axis=0, return_counts=True)
    centre = np.average(score, weights=weight)
    powers = pairs[:, 1:] * (pairs[:, :1] - centre) ** np.arange(3)
    sums = [(counts @ powers)[None]]
    step = max(_ELEMENTS // len(counts), 1)
    for done in range(0, draws, step):
        shares = rng.standard_exponential((min(step, draws - done), len(counts)))
        shares[:, counts > 1] = rng.gamma(
            counts[counts > 1], size=(len(shares), np.sum(counts > 1))
        )
        sums.append(shares @ powers)
    total, first, second = np.vstack(sums).T
    mean = centre + first / total
    variance = second / total - (first / total) ** 2
    noise = mean if measure == "excess" else 0
    return centre, (variance - noise) / (mean if measure == "dispersion" else mean**2)
