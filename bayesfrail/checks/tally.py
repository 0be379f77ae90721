"""Observed and expected deaths by group and band of age, for data of any size."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.checks.bands import Groups
from bayesfrail.checks.pointwise import centre, in_batches
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError
from bayesfrail.likelihood.bands import Pieces, joined
from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.likelihood.lives.observations import sampling_units
from bayesfrail.likelihood.observations import Adjustment, Expectation
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.structure.design import Design
from bayesfrail.structure.draws import select
from bayesfrail.structure.effects.base import Coefficients

_DRAWS = 500
PIECES = 10_000  # about this many are computed at every draw
_FEWEST_IN_A_CELL = 30


class Tally(NamedTuple):
    """Sums by group and band. Expected deaths have draws on an axis before those."""

    deaths: np.ndarray
    exposure: np.ndarray
    age: np.ndarray  # the mean, over the exposure
    dispersion: np.ndarray  # the variance of the deaths over their mean
    expected: np.ndarray
    individual: np.ndarray | None  # expected if everyone at risk had frailty 1


def design_variance(data: Lifetimes, rows: np.ndarray, residuals: np.ndarray) -> float:
    """Give the variance of a sum of weighted residuals, from their spread between units."""
    units = sampling_units(data)
    assert units is not None
    unit, stratum = units
    copies = np.ones(len(stratum))
    if data.survey is None:  # a frequency weight stands for independent copies of its cluster
        copies[unit] = data.weight
    sums = np.bincount(unit[rows], residuals, len(stratum))
    n = np.bincount(stratum, copies)[stratum]
    mean = np.bincount(stratum, sums)[stratum] / n
    each = sums / np.where(copies > 0, copies, 1)
    return float(np.sum(copies * (each - mean) ** 2 * n / np.maximum(n - 1, 1)))


def tally(
    design: Design,
    posterior: Posterior,
    groups: Groups,
    edges: np.ndarray,
    *,
    full: bool,
    adjust: Adjustment | None = None,
) -> Tally:
    """Add up the pieces. Without ``full``, skip the individual's side and units' dispersion.

    Every piece is computed at the posterior's mean. How the sums vary from draw to draw is taken
    from a random sample of the pieces in each cell, or from all where they are few.
    """
    observations = observations_of(design)
    middle = centre(posterior)
    shape = (len(groups.keys), len(edges) - 1)
    size = shape[0] * shape[1]
    views = [observations]
    if full and design.spec.hazard.frailty is not None:
        views.append(observations_of(design.under(design.spec.without_frailty())))

    def cell(pieces: Pieces) -> np.ndarray:
        return groups.of_row[pieces.row] * shape[1] + pieces.band

    sums: dict[object, np.ndarray] = {}
    residuals = []
    sample = _Sample(
        size, PIECES // (1 if design.cause is None else len(design.spec.hazard.causes))
    )
    for pieces in observations.pieces(edges):
        expected = [view.expectation(pieces, adjust).compute(middle)[0] for view in views]
        amounts = _amounts(pieces) | dict(enumerate(expected))
        if (variance := observations.variance(pieces, expected[0], middle)) is not None:
            amounts["variance"] = variance
        for name, amount in amounts.items():
            sums[name] = sums.get(name, 0) + np.bincount(cell(pieces), amount, size)
        if full and observations.sampling_units is not None:
            residuals.append((cell(pieces), pieces.row, pieces.deaths, expected[0]))
        sample.add(pieces, cell(pieces))
    if not sums["exposure"].any():
        raise DataError(
            f"Nobody is at risk between ages {edges[0]:g} and {edges[-1]:g}; the data run from "
            f"{design.spec.span.youngest:g} to {design.spec.span.oldest:g}. Use ages there."
        )

    count = posterior.size
    some = select(posterior.coefficients, np.unique(np.linspace(0, count - 1, _DRAWS).astype(int)))
    pieces, cells = sample.chosen()
    by_draw = [
        _scaled(view.expectation(pieces, adjust), cells, some, middle, sums[i]).reshape(-1, *shape)
        for i, view in enumerate(views)
    ]
    with np.errstate(all="ignore"):
        age = sums["aged"] / sums["exposure"]
        dispersion = sums["variance"] / sums[0] if "variance" in sums else np.ones(size)
        if residuals:
            assert isinstance(design.data, Lifetimes)
            dispersion = np.fmax(dispersion, _between_units(design.data, residuals, size))
        # Deaths come early in their intervals, by rate·width²/12 on average.
        early = np.nan_to_num(sums["deaths"] / sums["exposure"]) * sums["spread"] / 12
    exposure = np.maximum(sums["exposure"] - early, sums["exposure"] / 2)
    arrays = (x.reshape(shape) for x in (sums["deaths"], exposure, age, dispersion))
    return Tally(*arrays, by_draw[0], by_draw[1] if len(by_draw) > 1 else None)  # type: ignore[call-arg]


def _amounts(pieces: Pieces) -> dict[object, np.ndarray]:
    length = np.where(np.isinf(pieces.high), 0, pieces.high - pieces.low)
    return {
        "deaths": pieces.deaths,
        "exposure": pieces.exposure,
        "aged": pieces.exposure * (pieces.low + length / 2),
        "spread": pieces.deaths * pieces.dying * length**2,
    }


def _between_units(data: Lifetimes, residuals: list[tuple], size: int) -> np.ndarray:
    """Give the design-based variance of each cell's deaths over their number."""
    cell, row, deaths, expected = map(np.concatenate, zip(*residuals, strict=True))
    dispersion = np.zeros(size)
    for j, inside in pd.Series(cell).groupby(cell).indices.items():
        if (count := deaths[inside].sum()) > 0:
            residual = deaths[inside] - expected[inside] * count / expected[inside].sum()
            dispersion[j] = design_variance(data, row[inside], residual) / count
    return dispersion


class _Sample:
    """An even random sample of each cell's pieces, taken as they pass."""

    def __init__(self, cells: int, pieces: int) -> None:
        self._pieces = pieces
        self._rng = np.random.default_rng(0)
        self._size = cells
        self._most = max(pieces // cells, _FEWEST_IN_A_CELL)
        self._kept: tuple[Pieces, np.ndarray, np.ndarray] | None = None
        self._bar = np.ones(cells)  # the key that a piece must beat to be kept

    def add(self, pieces: Pieces, cell: np.ndarray) -> None:
        key = self._rng.random(len(cell))
        hopeful = key < self._bar[cell]
        pieces = pieces.only(hopeful)
        cell = cell[hopeful]
        key = key[hopeful]
        if self._kept is not None:
            pieces = joined([self._kept[0], pieces])
            cell, key = np.append(self._kept[1], cell), np.append(self._kept[2], key)
        if len(cell) > self._pieces:
            order = np.argsort(cell + key)
            rank = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
            last = order[rank == self._most - 1]
            keep = np.sort(order[rank < self._most])
            self._bar[cell[last]] = key[last]
            pieces = pieces.only(keep)
            cell = cell[keep]
            key = key[keep]
        self._kept = pieces, cell, key

    def chosen(self) -> tuple[Pieces, np.ndarray]:
        assert self._kept is not None
        return self._kept[:2]


def _scaled(
    expectation: Expectation,
    cells: np.ndarray,
    some: Coefficients,
    middle: Coefficients,
    exact: np.ndarray,
) -> np.ndarray:
    """Give the sample's sums at each draw, scaled to be exact at the posterior's mean."""

    def summed(coefficients: Coefficients) -> np.ndarray:
        return NUMPY.segment_sum(expectation.compute(coefficients), cells, len(exact))

    at_mean = summed(middle)[0]
    batches = in_batches(some, expectation.rows)
    by_draw = np.concatenate([summed(batch) for batch in batches])
    return exact * np.divide(by_draw, at_mean, out=np.ones_like(by_draw), where=at_mean > 0)
