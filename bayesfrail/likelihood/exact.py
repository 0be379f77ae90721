"""The exact log-likelihood of any data, in chunks, so that no draws-by-rows array is held."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.likelihood.cells import cell_parts
from bayesfrail.likelihood.lives import life_parts
from bayesfrail.likelihood.terms import Part
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.threads import threaded
from bayesfrail.structure.design import Design
from bayesfrail.structure.spec import Coefficients

_ELEMENTS = 2**16  # draws × rows at a time, which stays in the processor's cache


def exact_parts(design: Design, size: int, linked_size: int | None = None) -> Iterator[Part]:
    """Give the log-likelihood in parts of about ``size`` rows; ``linked_size`` unless `Terms`."""
    linked_size = linked_size or size
    if isinstance(design.data, Counts):
        return cell_parts(design.data, design.spec, design.values, linked_size)
    assert isinstance(design.data, Lifetimes)
    return life_parts(design.data, design.spec, design.values, size, linked_size)


def _evaluated(design: Design, coefficients: Coefficients) -> Iterator[tuple[Part, np.ndarray]]:
    def evaluate(part: Part) -> tuple[Part, np.ndarray]:
        with np.errstate(all="ignore"):
            return part, part.evaluate(NUMPY, design.spec, coefficients)

    size = max(_ELEMENTS // len(coefficients["level"]), 256)
    return threaded(evaluate, exact_parts(design, size))


def log_likelihood(design: Design, coefficients: Coefficients) -> np.ndarray:
    """Give the log-likelihood for each draw. Coefficients have draws on their first axis."""
    return np.sum(list(design.map(partial(_summed, coefficients))), axis=0)


def _summed(coefficients: Coefficients, design: Design) -> np.ndarray:
    return np.sum([terms.sum(axis=-1) for _, terms in _evaluated(design, coefficients)], axis=0)


def grouped_log_likelihood(
    design: Design, coefficients: Coefficients, groups: np.ndarray
) -> np.ndarray:
    """Give it by draw and group. ``groups`` numbers the rows, and must not split a cluster."""
    total = np.zeros((len(coefficients["level"]), groups.max() + 1))
    for part, terms in _evaluated(design, coefficients):
        present, index = np.unique(groups[part.row], return_inverse=True)
        total[:, present] += NUMPY.segment_sum(terms, index, len(present))
    return total
