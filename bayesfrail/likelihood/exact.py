"""The exact log-likelihood of any data, in chunks, so that no draws-by-rows array is held."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.likelihood.terms import Part
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients, count_draws
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.threads import threaded

_ELEMENTS = 2**16  # draws × rows at a time, which stays in the processor's cache


def exact_parts(design: Design, size: int) -> Iterator[Part]:
    """Return the log-likelihood in parts of about ``size`` rows."""
    return observations_of(design).parts(size, size)


def _evaluated(design: Design, coefficients: Coefficients) -> Iterator[tuple[Part, np.ndarray]]:
    def evaluate(part: Part) -> tuple[Part, np.ndarray]:
        with np.errstate(all="ignore"):
            return part, part.evaluate(NUMPY, design.spec, coefficients)

    size = max(_ELEMENTS // count_draws(coefficients), 256)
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
