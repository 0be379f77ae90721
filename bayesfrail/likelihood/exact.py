"""The exact log-likelihood of any data, in chunks, so that no draws-by-rows array is held."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import batched

import numpy as np

from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.design.build import Design
from bayesfrail.design.spec import Coefficients
from bayesfrail.laws.namespace import NUMPY
from bayesfrail.likelihood.cells import cell_parts
from bayesfrail.likelihood.lives import life_parts
from bayesfrail.likelihood.terms import Part

_ELEMENTS = 2**16  # draws × rows at a time, which stays in the processor's cache


def exact_parts(design: Design, size: int) -> Iterator[Part]:
    """Give the exact log-likelihood in parts of about ``size`` rows."""
    if isinstance(design.data, Counts):
        return cell_parts(design.data, design.spec, design.values, size)
    assert isinstance(design.data, Lifetimes)
    return life_parts(design.data, design.spec, design.values, size)


def _evaluated(design: Design, coefficients: Coefficients) -> Iterator[tuple[Part, np.ndarray]]:
    def evaluate(part: Part) -> tuple[Part, np.ndarray]:
        with np.errstate(all="ignore"):
            return part, part.evaluate(NUMPY, design.spec, coefficients)

    workers = min(os.cpu_count() or 1, 8)
    size = max(_ELEMENTS // len(coefficients["level"]), 256)
    with ThreadPoolExecutor(workers) as pool:
        for parts in batched(exact_parts(design, size), 8 * workers):
            yield from pool.map(evaluate, parts)


def log_likelihood(design: Design, coefficients: Coefficients) -> np.ndarray:
    """Give the log-likelihood for each draw. Coefficients have draws on their first axis."""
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
