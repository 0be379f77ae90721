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
from bayesfrail.model.effects.base import Coefficients, count_draws, select
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.threads import in_batches, threaded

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

_FEWEST_ROWS = 256


def exact_parts(design: Design, size: int) -> Iterator[Part]:
    """Return the log-likelihood in parts of about ``size`` rows."""
    return observations_of(design).parts(size, size)


def _evaluated[Result](
    design: Design, coefficients: Coefficients, reduce: Callable[[Part, np.ndarray], Result]
) -> Iterator[tuple[slice, Result]]:
    """Yield some of the draws, and ``reduce`` of a part's terms in those, until all are done."""

    def evaluate(job: tuple[Part, slice]) -> tuple[slice, Result]:
        part, draws = job
        with np.errstate(all="ignore"):
            return draws, reduce(
                part, part.evaluate(NUMPY, design.spec, select(coefficients, draws))
            )

    count = count_draws(coefficients)
    scale = min(observations_of(design).section_scale, 8)
    size = max(scale * _ELEMENTS // count, _FEWEST_ROWS)
    batches = in_batches(count, scale * _ELEMENTS // min(size, max(len(design.data), 1)))
    return threaded(evaluate, ((part, x) for part in exact_parts(design, size) for x in batches))


def log_likelihood(design: Design, coefficients: Coefficients) -> np.ndarray:
    """Return the log-likelihood for each draw. Coefficients have draws on their first axis."""
    return np.sum(list(design.map(partial(_summed, coefficients))), axis=0)


def _summed(coefficients: Coefficients, design: Design) -> np.ndarray:
    total = np.zeros(count_draws(coefficients))
    for draws, sums in _evaluated(design, coefficients, lambda _, terms: terms.sum(axis=-1)):
        total[draws] += sums
    return total


def grouped_log_likelihood(
    design: Design, coefficients: Coefficients, groups: np.ndarray
) -> np.ndarray:
    """Return it by draw and group. ``groups`` numbers the rows, and must not split a cluster."""

    def by_group(part: Part, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present, index = np.unique(groups[part.row], return_inverse=True)
        return present, NUMPY.segment_sum(terms, index, len(present))

    total = np.zeros((groups.max() + 1, count_draws(coefficients)))
    for draws, (present, sums) in _evaluated(design, coefficients, by_group):
        total[present, draws] += sums.T
    return total.T


def expected_by_row(design: Design, coefficients: Coefficients) -> np.ndarray:
    """Return the deaths that one set of coefficients expects in each row, times its weight."""
    observations = observations_of(design)
    expected = np.zeros(len(design.data))
    for episodes in observations.episodes(np.array([0, np.inf])):
        deaths = observations.expectation(episodes).compute(coefficients, False)[0, 0]
        expected += np.bincount(episodes.row, deaths, len(expected))
    return expected
