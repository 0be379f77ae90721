"""The log-likelihood of each person, cluster or cell, a few at a time."""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import Table
from bayesfrail.data.units import link_spells
from bayesfrail.likelihood.exact import grouped_log_likelihood
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.quantities.draws import Draws, select
from bayesfrail.structure.design import Design
from bayesfrail.structure.spec import Coefficients

_ELEMENTS = 2**19  # draws × rows at a time


class Points(NamedTuple):
    """The independent parts of the data. Those with no weight or no exposure are left out."""

    kind: str  # person, cluster or cell
    labels: pd.Index
    weight: np.ndarray  # the number of copies of each
    of_row: np.ndarray  # each row's point, or −1


def in_memory(design: Design) -> Lifetimes | Counts:
    """Give the data, which a fit's methods have already found not to be in partitions."""
    assert isinstance(design.data, Lifetimes | Counts)
    return design.data


def points_of(design: Design) -> Points:
    """Give the points, in the order in which they first appear."""
    data = in_memory(design)
    labels = data.table.frame.index.to_flat_index()
    if isinstance(data, Counts):
        kind, units, weight = "cell", np.arange(len(data)), (data.exposure > 0).astype(float)
    else:
        kind, units, weight = (
            "person" if data.cluster is None else "cluster",
            data.units,
            data.weight,
        )
        if name := data.sources.get("cluster", data.sources.get("id")):
            labels = pd.Index(data.table.column(name))
    first = np.unique(units, return_index=True)[1]
    kept = weight[first] > 0
    number = np.where(kept, np.cumsum(kept) - 1, -1)
    return Points(kind, labels[first[kept]], weight[first[kept]], number[units])


def centre(draws: Draws) -> Coefficients:
    """Give one set of coefficients at the posterior's mean, as a single draw.

    The mean is that of the free parameters, in which the likelihood is closest to linear. Group
    effects are products of those, so they are averaged themselves.
    """
    means = {name: value.mean(axis=0, keepdims=True) for name, value in draws.free.items()}
    coefficients = draws.parametrisation.coefficients(NUMPY, means)
    if "steps" in coefficients:
        coefficients["steps"] = draws.coefficients["steps"].mean(axis=0, keepdims=True)
    for group in draws.spec.groups:
        effects = draws.coefficients[group.name]
        coefficients[group.name] = [one.mean(axis=0, keepdims=True) for one in effects]
    return coefficients


def in_batches(coefficients: Coefficients, rows: int) -> Iterator[Coefficients]:
    """Split the draws, so that an array of a batch by so many rows stays small."""
    step = max(_ELEMENTS // max(rows, 1), 1)
    for start in range(0, len(coefficients["level"]), step):
        yield select(coefficients, slice(start, start + step))


def at_one_draw(design: Design, points: Points, coefficients: Coefficients) -> np.ndarray:
    """Give the log-likelihood of one copy of every point."""
    return grouped_log_likelihood(design, coefficients, points.of_row + 1)[0, 1:] / points.weight


def pointwise(
    design: Design, points: Points, chosen: np.ndarray, coefficients: Coefficients
) -> Iterator[np.ndarray]:
    """Give the log-likelihood of one copy of each chosen point, in blocks of draws by points.

    ``chosen`` is sorted. The terms are the likelihood's own, truncation included.
    """
    rows = np.flatnonzero(np.isin(points.of_row, chosen))
    rows = rows[np.argsort(points.of_row[rows], kind="stable")]
    step = max(_ELEMENTS // len(coefficients["level"]), 1)
    for block in np.split(rows, np.searchsorted(points.of_row[rows], chosen[step::step])):
        present, number = np.unique(points.of_row[block], return_inverse=True)
        part = some_rows(design, block)
        batches = in_batches(coefficients, len(block))
        values = np.concatenate([grouped_log_likelihood(part, one, number) for one in batches])
        yield values / points.weight[present]


def some_rows(design: Design, rows: np.ndarray) -> Design:
    """Keep whole units' rows, without the checks that only the full data must pass."""
    data = copy.copy(in_memory(design))
    for name, value in vars(design.data).items():
        if isinstance(value, np.ndarray):
            setattr(data, name, value[rows])
    data.table = Table(data.table.frame.iloc[rows])
    if isinstance(data, Lifetimes) and data.spells is not None:
        ages = data.entries(design.spec.origin), data.exit
        data.spells = link_spells(data.table, data.sources["id"], *ages, data.died)
    return design._replace(data=data, values=design.values[rows])
