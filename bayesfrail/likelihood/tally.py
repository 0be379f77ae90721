"""Observed and expected deaths by group and band, and their design-based variance.

The checks of a fit, its warnings of misfit and the observed life table all count here.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesfrail.hazards.hazard import DEATH
from bayesfrail.likelihood.bands import Episodes
from bayesfrail.likelihood.observations import (
    Adjustment,
    Observations,
    SamplingUnits,
    transition_shares,
)
from bayesfrail.model.effects.base import Coefficients, select
from bayesfrail.numerics.threads import threaded


class RowGroups(NamedTuple):
    """A grouping of the rows: the number of groups, and each row's group, or None for just one."""

    size: int = 1
    of_row: np.ndarray | None = None

    def cells(self, row: np.ndarray, band: np.ndarray, bands: int) -> np.ndarray:
        """Return the index of some episodes in a flat array by group and band."""
        return band if self.of_row is None else self.of_row[row] * bands + band


@dataclass(frozen=True, eq=False)
class ObservedExpected:
    """Sums by group and band. Those of partitions add up with ``+``.

    As `tally` returns them, they have a first axis with the total, followed by each transition if
    that was asked for. Indexing selects on that axis.

    Attributes
    ----------
    variance
        Of the deaths, if the model is true and people are independent.
    design_variance
        Of the deaths, from their spread between sampling units. It is 0 where there are none.
    others
        The sums of any further amounts, by name.
    """

    deaths: np.ndarray
    exposure: np.ndarray
    expected: np.ndarray
    variance: np.ndarray
    design_variance: np.ndarray
    others: Mapping[str, np.ndarray]

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.deaths, self.exposure, self.expected, self.variance, self.design_variance

    def _mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "ObservedExpected":
        deaths, exposure, expected, variance, by_design = map(function, self._arrays())
        others = {name: function(total) for name, total in self.others.items()}
        return ObservedExpected(deaths, exposure, expected, variance, by_design, others)

    def __getitem__(self, index: int | tuple) -> "ObservedExpected":
        return self._mapped(lambda total: total[index])

    def __add__(self, more: "ObservedExpected") -> "ObservedExpected":
        deaths, exposure, expected, variance, by_design = map(
            np.add, self._arrays(), more._arrays()
        )
        others = {name: total + more.others[name] for name, total in self.others.items()}
        return ObservedExpected(deaths, exposure, expected, variance, by_design, others)

    @property
    def dispersion(self) -> np.ndarray:
        """The variance of the deaths over their expectation, which is 1 for Poisson deaths."""
        return ratio(np.maximum(self.variance, self.design_variance), self.expected)

    @property
    def observed_dispersion(self) -> np.ndarray:
        """The same for an interval around the observed deaths, which may be far from expected."""
        by_design = ratio(self.design_variance, self.deaths, otherwise=0)
        return np.maximum(ratio(self.variance, self.expected), by_design)

    def merged(self, number: np.ndarray) -> "ObservedExpected":
        """Add up each group's bands that have the same ``number``, which is by group and band."""
        index = (np.arange(len(number))[:, None] * number.shape[1] + number).ravel()
        largest = replace(self, variance=np.maximum(self.variance, self.design_variance))
        return largest._mapped(
            lambda total: np.bincount(index, total.ravel(), number.size).reshape(number.shape)
        )


def ratio(numerator: np.ndarray, denominator: np.ndarray, otherwise: float = 1) -> np.ndarray:
    """Divide where the denominator is above zero."""
    quotient = np.full(np.shape(denominator), float(otherwise))
    return np.divide(numerator, denominator, out=quotient, where=denominator > 0)


class _Amounts(NamedTuple):
    """Some episodes, and what they add to each sum by transition, or in one row for all."""

    episodes: Episodes
    by_name: dict[str, np.ndarray]


def tally(
    observations: Observations,
    episodes: Iterable[Episodes],
    bands: int,
    groupings: Sequence[RowGroups],
    coefficients: Coefficients | None = None,
    *,
    by_transition: bool = False,
    adjust: Adjustment | None = None,
    place_deaths: bool = False,
    others: Callable[[Episodes], Mapping[str, np.ndarray]] | None = None,
) -> list[ObservedExpected]:
    """Add up observed and expected deaths over episodes, once for each grouping of the rows.

    Parameters
    ----------
    coefficients
        The draws over which expected deaths are averaged. Without them none are expected.
    adjust
        Changes the fitted hazard first.
    place_deaths
        Whether the model shares out a death whose interval spans bands. Else it is spread evenly.
    others
        Gives further amounts to add up, by episode or by transition and episode.
    """
    design = observations.design
    hazard = design.spec.hazard
    transitions = (
        len(hazard.transitions) if by_transition and DEATH not in hazard.transitions else 0
    )

    def amounts_of(chunk: Episodes) -> _Amounts:
        deaths = chunk.deaths
        by_name = {"exposure": chunk.exposure, **(others(chunk) if others else {})}
        if coefficients is not None:
            expectation = observations.expectation(chunk, adjust)
            by_draw = expectation.compute(coefficients, transitions > 0)
            by_name["expected"] = expected = np.nan_to_num(by_draw.mean(axis=1), posinf=0)
            variance = observations.variance(chunk, expected, select(coefficients, slice(1)))
            by_name |= {} if variance is None else {"variance": variance}
            if place_deaths and expectation.observed is not None:
                deaths = np.nan_to_num(expectation.observed(coefficients).mean(axis=0))
        if transitions:
            shares = transition_shares(design.data, hazard, chunk.row)
            deaths = np.vstack([deaths, deaths * shares.T])
        completed = coefficients and observations.completed_deaths(chunk, coefficients)
        by_name["deaths"] = deaths if completed is None else completed[: 1 + transitions]
        return _Amounts(chunk, {name: np.atleast_2d(x) for name, x in by_name.items()})

    units = None if coefficients is None else observations.sampling_units
    kept = []
    sums: list[dict[str, np.ndarray]] = [{} for _ in groupings]
    for amounts in threaded(amounts_of, episodes):
        kept += [amounts] if units else []
        for groups, totals in zip(groupings, sums, strict=True):
            cells = groups.cells(amounts.episodes.row, amounts.episodes.band, bands)
            for name, rows in amounts.by_name.items():
                added = np.array([np.bincount(cells, row, groups.size * bands) for row in rows])
                totals[name] = totals.get(name, 0.0) + added

    results = []
    for groups, totals in zip(groupings, sums, strict=True):
        if units:
            level = ratio(totals["deaths"], totals["expected"])
            totals["design"] = _variance_between_units(units, kept, groups, bands, level)
        results.append(_result(totals, (1 + transitions, groups.size, bands)))
    return results


def _result(totals: Mapping[str, np.ndarray], shape: tuple[int, int, int]) -> ObservedExpected:
    """Lay out the sums by name. Those that were not asked for are 0."""
    rest = {
        name: np.broadcast_to(total.reshape(-1, *shape[1:]), shape)
        for name, total in totals.items()
    }
    deaths, exposure, expected, by_design = (
        rest.pop(name, np.zeros(shape)) for name in ("deaths", "exposure", "expected", "design")
    )
    variance = rest.pop("variance", expected)
    return ObservedExpected(deaths, exposure, expected, variance, by_design, rest)


def _variance_between_units(
    units: SamplingUnits, chunks: list[_Amounts], groups: RowGroups, bands: int, level: np.ndarray
) -> np.ndarray:
    """Return the design-based variance, about expected deaths scaled by ``level``."""
    rows = np.concatenate([chunk.episodes.row for chunk in chunks])
    cells = groups.cells(rows, np.concatenate([chunk.episodes.band for chunk in chunks]), bands)
    deaths, expected = (
        np.hstack([chunk.by_name[name] for chunk in chunks]) for name in ("deaths", "expected")
    )
    residuals = deaths - expected * level[:, cells]
    return np.array([design_variance(units, rows, x, cells, level.shape[1]) for x in residuals])


def design_variance(
    units: SamplingUnits,
    rows: np.ndarray,
    residuals: np.ndarray,
    cells: np.ndarray | None = None,
    size: int = 1,
) -> np.ndarray:
    """Return the variance of the sum of weighted residuals in each of ``size`` cells.

    With rᵢ the sum in unit i, and n units in a stratum, it is the sum over the strata of::

        n/(n − 1) · Σ (rᵢ − r̄)²
    """
    cells = np.zeros(len(rows), dtype=int) if cells is None else cells
    count = len(units.stratum)
    by_unit = sparse.csr_array((residuals, (units.of_row[rows], cells)), (count, size))
    members = sparse.csr_array((np.ones(count), (units.stratum, np.arange(count))))
    n = np.bincount(units.stratum, units.copies)
    inflation = n / np.maximum(n - 1, 1)
    squares = ratio(inflation[units.stratum], units.copies, otherwise=0) @ by_unit**2
    return np.maximum(squares - ratio(inflation, n, otherwise=0) @ (members @ by_unit) ** 2, 0)
