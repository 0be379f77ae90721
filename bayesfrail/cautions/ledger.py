"""Observed and expected deaths by group and band, quickly enough to be counted for every fit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfrail.cautions.case import Case
from bayesfrail.cautions.groupings import Grouping
from bayesfrail.likelihood.bands import Pieces
from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.likelihood.observations import Adjustment, Observations
from bayesfrail.numerics.threads import threaded
from bayesfrail.structure.effects.base import Coefficients

_ELEMENTS = 20_000  # draws × rows
_MOST_DRAWS = 16
_ENOUGH = 10.0  # expected deaths in a cell of a test


@dataclass(frozen=True, eq=False)
class Ledger:
    """Sums by group and band. `variance` is that of the deaths, if the model is true."""

    deaths: np.ndarray
    expected: np.ndarray
    variance: np.ndarray
    exposure: np.ndarray

    def summed(self, cell: np.ndarray) -> "Ledger":
        """Add up each group's bands that have the same number in ``cell``."""
        index = (np.arange(len(cell))[:, None] * cell.shape[1] + cell).ravel()
        sums = (np.bincount(index, x.ravel(), cell.size) for x in vars(self).values())
        return Ledger(*(total.reshape(cell.shape) for total in sums))

    @property
    def dispersion(self) -> np.ndarray:
        """The variance over the mean, which is 1 for Poisson deaths."""
        return ratio(self.variance, self.expected)

    def joining(self) -> np.ndarray:
        """Number each group's bands, so that neighbours with few deaths share a number."""
        size = np.minimum(self.expected / self.dispersion, _ENOUGH)
        cell = np.zeros(size.shape, dtype=np.intp)
        held = size[:, 0]
        left = np.cumsum(size[:, ::-1], axis=1)[:, ::-1]
        for band in range(1, size.shape[1]):
            new = (held >= _ENOUGH) & (left[:, band] >= _ENOUGH / 2)
            cell[:, band] = cell[:, band - 1] + new
            held = held * ~new + size[:, band]
        return cell

    def deviances(self, scale: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Give each cell's deviance from its scaled expectation, and whether that is χ² at all."""
        count, mean = self.deaths / self.dispersion, scale * self.expected / self.dispersion
        usable = mean >= _ENOUGH / 2
        mean = np.where(usable, mean, 1)
        deviance = 2 * special.kl_div(count, mean) / (1 + 1 / (6 * mean))  # Williams (1976)
        return np.where(usable, deviance, 0), usable


def ratio(numerator: np.ndarray, denominator: np.ndarray, otherwise: float = 1) -> np.ndarray:
    """Divide where the denominator is above zero."""
    found = np.full(np.shape(denominator), float(otherwise))
    return np.divide(numerator, denominator, out=found, where=denominator > 0)


class _Amounts(NamedTuple):
    row: np.ndarray
    band: np.ndarray
    deaths: np.ndarray
    expected: np.ndarray
    variance: np.ndarray
    exposure: np.ndarray


def ledgers(
    case: Case,
    observations: Observations,
    pieces: Iterable[Pieces],
    bands: int,
    groupings: Sequence[Grouping],
    adjust: Adjustment | None = None,
) -> list[Ledger]:
    """Add up the pieces for each grouping."""
    coefficients = _cheap_draws(case, observations)

    def amounts(chunk: Pieces) -> _Amounts:
        expectation = observations.expectation(chunk, adjust)
        if expectation.observed is not None:
            chunk = chunk._replace(deaths=_mean_deaths(expectation.observed(coefficients)))
        return _amounts(case, observations, chunk, expectation.compute(coefficients))

    return _added_up(observations, threaded(amounts, pieces), bands, groupings)


def ledgers_by_cause(
    case: Case,
    observations: Observations,
    pieces: Iterable[Pieces],
    bands: int,
    groupings: Sequence[Grouping],
) -> list[list[Ledger]]:
    """Give the `ledgers` of each cause. One cause's share takes as long as those of all."""
    coefficients = _cheap_draws(case, observations)
    causes = range(len(case.spec.hazard.causes))
    views = [observations_of(replace(observations.design, cause=cause)) for cause in causes]

    def amounts(chunk: Pieces) -> list[_Amounts]:
        expectation = observations.expectation(chunk)
        found = []
        for view, by_draw in zip(views, expectation.by_cause(coefficients), strict=True):
            its = view.of_its_cause(chunk)
            if expectation.observed and (observed := view.expectation(its).observed):
                its = its._replace(deaths=_mean_deaths(observed(coefficients)))
            found.append(_amounts(case, view, its, by_draw))
        return found

    by_cause = zip(*threaded(amounts, pieces), strict=True)
    return [_added_up(observations, chunks, bands, groupings) for chunks in by_cause]


def _cheap_draws(case: Case, observations: Observations) -> Coefficients:
    """Give as many draws as are cheap, over which to average the expected deaths.

    One will do: the deviance at a draw of the posterior is still χ² (Johnson 2004).
    """
    return case.some(int(np.clip(_ELEMENTS // len(observations.design.data), 1, _MOST_DRAWS)))


def _mean_deaths(by_draw: np.ndarray) -> np.ndarray:
    return np.nan_to_num(by_draw.mean(axis=0))


def _amounts(
    case: Case, observations: Observations, chunk: Pieces, expected_by_draw: np.ndarray
) -> _Amounts:
    expected = np.nan_to_num(expected_by_draw.mean(axis=0), posinf=0)
    variance = observations.variance(chunk, expected, case.some(1))
    variance = expected if variance is None else variance
    return _Amounts(chunk.row, chunk.band, chunk.deaths, expected, variance, chunk.exposure)


def _added_up(
    observations: Observations,
    chunks: Iterable[_Amounts],
    bands: int,
    groupings: Sequence[Grouping],
) -> list[Ledger]:
    units = observations.sampling_units
    sums = [np.zeros((4, len(grouping.labels) * bands)) for grouping in groupings]
    kept = []
    for chunk in chunks:
        if units is not None:
            kept.append(chunk)
        for grouping, total in zip(groupings, sums, strict=True):
            cell = grouping.cells(chunk.row, chunk.band, bands)
            total += [np.bincount(cell, amount, total.shape[1]) for amount in chunk[2:]]
    for grouping, total in zip(groupings, sums, strict=True):
        if units is not None:
            total[2] = np.maximum(total[2], _between_units(kept, grouping, bands, units[0], total))
    return [Ledger(*total.reshape(4, -1, bands)) for total in sums]


def _between_units(
    chunks: list[_Amounts], grouping: Grouping, bands: int, unit: np.ndarray, total: np.ndarray
) -> np.ndarray:
    """Give the variance of each cell's deaths, from their spread between sampling units."""
    level = ratio(total[0], total[1])
    keys, residuals = [], []
    for chunk in chunks:
        cell = grouping.cells(chunk.row, chunk.band, bands)
        keys.append(unit[chunk.row] * len(level) + cell)
        residuals.append(chunk.deaths - chunk.expected * level[cell])
    distinct, index = np.unique(np.concatenate(keys), return_inverse=True)
    squares = np.bincount(index, np.concatenate(residuals)) ** 2
    return np.bincount(distinct % len(level), squares, len(level))
