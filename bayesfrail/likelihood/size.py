"""The limit on the size of the design matrices that are held for sampling."""

import numpy as np

from bayesfrail.data.distinct import distinct_rows
from bayesfrail.errors import DataError
from bayesfrail.likelihood.compression import MOST_CONTINUOUS, continuous_columns
from bayesfrail.model.design import Design
from bayesfrail.model.spec import Spec

MOST_NUMBERS = 5 * 10**8
MOST_ANCHORED = 200  # columns of the level; the third power of more takes longer than their rows do


def check_size(design: Design, terms: int) -> None:
    """Refuse so many terms of this design, if their matrices would be too large."""
    _check(design.spec, terms, _width(design.spec, design.values))


def refuse_early(spec: Spec, values: np.ndarray) -> None:
    """Refuse encoded rows that would leave too many terms under any compression."""
    width = _width(spec, values)
    anchored = len(spec.fixed[0].columns) - 1 <= MOST_ANCHORED and len(spec.submodels) == 1
    if len(values) * width <= MOST_NUMBERS or anchored:
        return
    continuous = continuous_columns(spec, values)
    if len(continuous) <= MOST_CONTINUOUS:
        values = np.delete(values, continuous, axis=1)
    _check(spec, len(distinct_rows(values)[0]), width)


def _width(spec: Spec, values: np.ndarray) -> int:
    effects = (*spec.fixed, *spec.special_terms)
    sizes = [sum(array.size for array in effect.inputs(values[:1]).values()) for effect in effects]
    return 4 + sum(max(size, 1) for size in sizes)


def _check(spec: Spec, terms: int, width: int) -> None:
    if terms * width > MOST_NUMBERS:
        continuous = "keep continuous covariates to the level's formula"
        if len(spec.submodels) > 1 or spec.hazard.steps:  # which are never expanded
            continuous = f"use no more than {MOST_CONTINUOUS} continuous covariates"
        raise DataError(
            f"The design matrices of this likelihood would hold {terms:,} terms of {width:,} "
            f"numbers each; the limit is {MOST_NUMBERS:,} numbers. For it to compress, use "
            f"fewer categories, or pool one as (1 | group); and {continuous}."
        )
