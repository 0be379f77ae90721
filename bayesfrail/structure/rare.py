"""Keep the default prior of a rare category's effect plausible.

Effects have the prior N(0, s²·Σ⁻¹), with Σ the covariance of the design's columns. A category with
a share p of the sample then has an SD of about s/√p, which is 22 for three people in 1,500. So each
contrast d whose variance V = d'Σ⁻¹d is above that of a quarter of the sample adds::

    (1 − 3/V)·dd' / 1.25²

to Σ, and the rarest have an SD of 1.25·s. A contrast sets a level against the sample's mean, or is
a product of such differences in an interaction. So the prior still does not depend on the coding.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from bayesfrail.formulas.columns import Column, slots_of
from bayesfrail.numerics.triangles import inverse, upper
from bayesfrail.structure.design import Design

_COMMON = 3.0  # the variance of the contrast of a category with a quarter of the sample
_RAREST_SD = 1.25


def with_rare_categories_held(design: Design) -> Design:
    """Give the design whose formulas' triangles are those of the widened Σ."""
    triangles = dict(design.triangles)
    describe = cache(partial(_Slot, design, design.mix().shares))
    for design_name, predictor in design.spec.named_predictors:
        effect = predictor.fixed
        terms = {frozenset(slots_of([column])) for column in effect.columns[1:]}
        slots = {slot: describe(slot) for term in terms for slot in term}
        contrasts = [
            row
            for term in sorted(terms, key=sorted)
            for row in _contrasts(effect.columns[1:], term, slots)
        ]
        if contrasts:
            name = design_name(effect.name)
            triangles[name] = _widened(triangles[name], np.array(contrasts))
    return replace(design, triangles=triangles)


class _Slot:
    """A category, a number with two values, or another number."""

    def __init__(self, design: Design, shares: np.ndarray, slot: int) -> None:
        column = design.values[:, slot]
        levels = next((f.levels for f in design.spec.factors if f.slot == slot), None)
        self.mean = float(column @ shares / shares.sum())
        self.shares = np.empty(0)
        self.values = np.empty(0)  # the few that it takes
        self.sd = 0.0
        ends = np.array([column.min(), column.max()])
        if levels is not None:
            self.shares = np.bincount(column.astype(int), shares, len(levels)) / shares.sum()
            self.values = np.arange(len(levels), dtype=float)
        elif all(np.isin(some, ends).all() for some in (column[:100], column)):
            self.values = ends
        else:
            self.sd = float(np.sqrt((column - self.mean) ** 2 @ shares / shares.sum()))

    def average(self, level: int | None) -> float:
        """Give the mean of a column's part: the value itself, or whether it equals a level."""
        return self.mean if level is None else self.shares[level]

    def differences(self, level: int | None) -> np.ndarray:
        """Give that part's distance from its mean at each of the few values, or else one SD."""
        if not len(self.values):
            return np.array([self.sd])
        return (self.values if level is None else self.values == level) - self.average(level)


def _contrasts(
    columns: Sequence[Column], term: frozenset[int], slots: dict[int, _Slot]
) -> Iterator[np.ndarray]:
    """Give a contrast of the columns for each combination of a term's few values."""
    if not any(len(slots[slot].values) for slot in term):
        return
    count = np.prod([max(len(slots[slot].values), 1) for slot in term])
    found = np.zeros((count, len(columns)))
    for j, column in enumerate(columns):
        if term <= slots_of([column]):
            product = np.ones(1)
            for slot, level in sorted(column.parts, key=lambda part: part[0]):
                about = slots[slot]
                factor = about.differences(level) if slot in term else [about.average(level)]
                product = np.outer(product, factor).ravel()
            found[:, j] = product
    yield from found


def _widened(triangle: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    variance = np.sum((contrasts @ inverse(triangle[1:, 1:])) ** 2, axis=1)
    rare = variance > _COMMON
    if not rare.any():
        return triangle
    rows = contrasts[rare] * np.sqrt(1 - _COMMON / variance[rare, None]) / _RAREST_SD
    widened = triangle.copy()
    widened[1:, 1:] = upper(np.vstack([triangle[1:, 1:], rows]))
    return widened
