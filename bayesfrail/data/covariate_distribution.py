"""The covariates of a sample, over which predictions are averaged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.data.distinct import distinct_in
from bayesfrail.data.table import plain

FEWEST_PEOPLE = 5  # behind any point of a saved summary
_MOST_SORTED = 100_000
_MOST_CROSSED = 50_000  # combinations


@dataclass(frozen=True, eq=False)
class CovariateDistribution:
    """Rows of covariates, and each one's weight.

    Attributes
    ----------
    people
        Numbers whose sum over any rows is at most the number of people in them. Only a sample's own
        distribution has them, for the summary that hides its rows in a saved file.
    weighting
        What the shares count, where that is not people.
    calibrated
        Whether the rows are drawn from more, and weighted to have the moments of those.
    """

    frame: pd.DataFrame
    shares: np.ndarray
    people: np.ndarray | None = None
    weighting: str = ""
    calibrated: bool = False

    def rows(self, index: np.ndarray) -> "CovariateDistribution":
        """Return the distribution of these rows alone."""
        return CovariateDistribution(
            self.frame.iloc[index], self.shares[index], weighting=self.weighting
        )

    def distinct(self, columns: list[str]) -> "CovariateDistribution":
        """Keep these columns, and merge rows that are then the same."""
        codes = (pd.factorize(self.frame[name])[0] for name in columns)
        example, index = distinct_in(codes, len(self.frame))
        shares = np.bincount(index, self.shares)
        frame = self.frame[columns].iloc[example]
        if columns and len(frame) <= _MOST_SORTED:  # so that sums round alike in any row order
            order = np.lexsort([pd.factorize(frame[name], sort=True)[0] for name in columns])
            frame = frame.iloc[order]
            shares = shares[order]
        return CovariateDistribution(
            frame[shares > 0], shares[shares > 0] / shares.sum(), weighting=self.weighting
        )

    def rows_by_value(self, names: Sequence[str]) -> dict[tuple, np.ndarray]:
        """Return the positions of the rows with each combination of some covariates' values."""
        example, kind = distinct_in(
            (pd.factorize(self.frame[x])[0] for x in names), len(self.frame)
        )
        keys = self.frame[list(names)].iloc[example].itertuples(index=False)
        positions = np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])
        return {tuple(map(plain, key)): rows for key, rows in zip(keys, positions, strict=True)}

    def having(self, values: Mapping[str, Any]) -> np.ndarray:
        """Mark the rows that have these values of some covariates."""
        keep = np.ones(len(self.shares), dtype=bool)
        for name, value in values.items():
            codes, levels = pd.factorize(self.frame[name])
            keep &= np.array([plain(level) == plain(value) for level in levels], dtype=bool)[codes]
        return keep

    def on_whole_numbers(self, name: str, most: int) -> "CovariateDistribution":
        """Split each row between the two whole numbers around a column of many values."""
        values = self.frame[name].to_numpy(dtype=float)
        if len(np.unique(values)) <= most:
            return self
        below = np.floor(values)
        above = values - below
        frame = pd.concat([self.frame.assign(**{name: below + step}) for step in (0, 1)])
        shares = np.concatenate([self.shares * (1 - above), self.shares * above])
        return CovariateDistribution(frame, shares, weighting=self.weighting)

    def named(self, name: str) -> str:
        """Add to a name for this distribution what its shares count."""
        if self.calibrated:
            return f"{name}, from {len(self.frame):,} random rows with the moments of all"
        return f"{name}, weighted by {self.weighting} at all ages" if self.weighting else name

    def source(self, averaged: list[str], within: list[str]) -> str:
        """Return the words for what an average over these columns is taken over."""
        if within:
            return self.named(f"the sample's own distribution within each {' and '.join(within)}")
        return self.named("the sample's distribution")

    def smoothed(self, name: str) -> bool:
        """Say whether a column was microaggregated, and so has nobody's own values."""
        return False


NO_COVARIATES = CovariateDistribution(pd.DataFrame(index=[0]), np.ones(1))


def crossed(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the joint distribution of independent covariates that have these shares.

    It is a position in each, and a share. Where all combinations would be too many, each of the
    first is paired with a stratified sample of the second.
    """
    count = min(len(second), -(-_MOST_CROSSED // len(first)))
    left, right = np.divmod(np.arange(len(first) * count), count)
    if count == len(second):
        return left, right, first[left] * second[right]
    offsets = np.random.default_rng(0).permutation(len(first)) + 0.5
    quantiles = (right + offsets[left] / len(first)) / count
    return left, np.searchsorted(np.cumsum(second) / second.sum(), quantiles), first[left]


def stack_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join rows. Left to pandas, numbered categories that differ between frames become numbers."""
    if not frames[0].shape[1]:
        return pd.DataFrame(index=range(sum(map(len, frames))))
    labelled = {name for frame in frames for name in frame.select_dtypes("category")}
    return pd.concat(frames, ignore_index=True).astype(dict.fromkeys(labelled, "category"))


def join_distributions(distributions: Sequence[CovariateDistribution]) -> CovariateDistribution:
    """Join the distributions of several copies of the same people, with equal weights."""
    shares = np.concatenate(
        [distribution.shares / distribution.shares.sum() for distribution in distributions]
    )
    counts = [
        distribution.people / len(distributions)
        for distribution in distributions
        if distribution.people is not None
    ]
    people = np.concatenate(counts) if len(counts) == len(distributions) else None
    return CovariateDistribution(
        stack_frames([distribution.frame for distribution in distributions]),
        shares,
        people,
        distributions[0].weighting,
    )
