"""The exact log-likelihood of any kind of data, in chunks of bounded size."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.likelihood.cells.observations import CellObservations
from bayesfrail.likelihood.lives.observations import LifeObservations
from bayesfrail.likelihood.lives.outcome import join_people
from bayesfrail.likelihood.observations import Observations, Outcome, Points
from bayesfrail.likelihood.size import check_size
from bayesfrail.likelihood.terms import Part
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients, count_draws
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.threads import threaded

_KINDS: dict[type, Callable[[Design], Observations]] = {
    Lifetimes: LifeObservations,
    Counts: CellObservations,
}


def observations_of(design: Design) -> Observations:
    """Return the observations of a design whose rows are in memory."""
    kind = next(kind for kind in _KINDS if isinstance(design.data, kind))
    return _KINDS[kind](design)


def outcome_of(design: Design) -> tuple[Outcome, Points]:
    """Return the outcome of all rows with its points. Partitions are brought into memory."""
    if design.data.in_memory:
        observations = observations_of(design)
        return observations.outcome(), observations.points()
    check_size(design, 2 * len(design.data))
    outcome = join_people(list(design.map(_outcome)))
    rows = np.arange(len(outcome.values))
    weight = outcome.data.get("weight", np.ones(len(rows)))
    return outcome, Points("person", pd.RangeIndex(len(rows)), weight, rows)


def _outcome(design: Design) -> Outcome:
    return observations_of(design).outcome()


_ELEMENTS = 2**16  # draws × rows at a time, which stays in the processor's cache


def exact_parts(design: Design, size: int) -> Iterator[Part]:
    """Return the log-likelihood in parts of about ``size`` rows."""
    return observations_of(design).parts(size, size)


def _evaluated(design: Design, coefficients: Coefficients) -> Iterator[tuple[Part, np.ndarray]]:
    def evaluate(part: Part) -> tuple[Part, np.ndarray]:
        with np.errstate(all="ignore"):
            return part, part.evaluate(NUMPY, design.spec, coefficients)

    scale = min(observations_of(design).section_scale, 8)
    size = max(scale * _ELEMENTS // count_draws(coefficients), 256)
    return threaded(evaluate, exact_parts(design, size))


def log_likelihood(design: Design, coefficients: Coefficients) -> np.ndarray:
    """Return the log-likelihood for each draw. Coefficients have draws on their first axis."""
    return np.sum(list(design.map(partial(_summed, coefficients))), axis=0)


def _summed(coefficients: Coefficients, design: Design) -> np.ndarray:
    return np.sum([terms.sum(axis=-1) for _, terms in _evaluated(design, coefficients)], axis=0)


def grouped_log_likelihood(
    design: Design, coefficients: Coefficients, groups: np.ndarray
) -> np.ndarray:
    """Return it by draw and group. ``groups`` numbers the rows, and must not split a cluster."""
    total = np.zeros((count_draws(coefficients), groups.max() + 1))
    for part, terms in _evaluated(design, coefficients):
        present, index = np.unique(groups[part.row], return_inverse=True)
        total[:, present] += NUMPY.segment_sum(terms, index, len(present))
    return total
