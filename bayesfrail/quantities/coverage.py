"""The ages and calendar years at which each group was observed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesfrail.data.table import Table
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.lexis import LinearTerm
from bayesfrail.hazards.walks import Walks
from bayesfrail.numerics.rounding import round_step
from bayesfrail.quantities.profiles import Cell
from bayesfrail.structure.design import Design
from bayesfrail.structure.spec import Spec

MOST_GROUPS = 2_000
_FEWEST_PEOPLE = 30  # the ages of fewer say more of chance, and of those people, than of the study
_BINS = 12
_YEARS = (1500, 2200)  # numbers between these are taken for calendar years


class Window(NamedTuple):
    """The first and last age or year."""

    first: float
    last: float


class Ranges(NamedTuple):
    """The ages of each level of a category, or of each bin of a number between `edges`."""

    edges: list[float]
    windows: list[Window]


@dataclass(frozen=True)
class Coverage:
    """Where the data lie. Every number is rounded outwards, so none is a person's own.

    Attributes
    ----------
    groups
        By the name of a category's factor, or of a number's column.
    years
        By the name of each covariate that is calendar time.
    follow_up
        The longest time for which any patient was observed, in a model of excess mortality.
    """

    ages: Window
    groups: Mapping[str, Ranges]
    years: Mapping[str, Window]
    follow_up: float | None = None

    @classmethod
    def of_span(cls, spec: Spec) -> "Coverage":
        """Give what is known without the rows."""
        return cls(Window(spec.span.youngest, spec.span.oldest), {}, {})

    @classmethod
    def of(cls, design: Design) -> "Coverage":
        """Read it from the rows, or from a sample of them."""
        spec = design.spec
        sample = design.sample()
        people = sample.data.people(spec.span)
        kept = slice(None) if people.all() else people > 0
        first, last = (ages[kept] for ages in sample.data.follow_up(spec.origin)[:2])
        whole = Window(spec.span.youngest, np.inf if last.max() == np.inf else spec.span.oldest)
        years = {}
        if walks := spec.hazard.terms(Walks):
            years[PERIOD] = Window(walks[0].first, walks[0].last + 1.0)
        elif spec.hazard.terms(LinearTerm):
            start, end = (time[kept] for time in sample.data.times(spec.origin))
            years[PERIOD] = _rounded(start.min(), end.max(), 1)
        if sample is not design:  # a group that reaches the sample's ends reaches the data's
            some = slice(None, None, 10)
            first = np.where(first <= np.quantile(first[some], 0.001), whole.first, first)
            last = np.where(last >= np.quantile(last[some], 0.999), whole.last, last)
        step = min(round_step(spec.span.oldest - spec.span.youngest, 20), 1)

        def ranges(codes: np.ndarray, count: int, edges: list[float]) -> Ranges:
            low, high = np.full(count, np.inf), np.zeros(count)
            np.minimum.at(low, codes, first)
            np.maximum.at(high, codes, last)
            enough = np.bincount(codes, people[kept], count) >= _FEWEST_PEOPLE
            ends = zip(low, high, enough, strict=True)
            return Ranges(edges, [_rounded(a, b, step) if ok else whole for a, b, ok in ends])

        groups = {}
        for factor in spec.factors:
            if factor.levels is not None and len(factor.levels) <= MOST_GROUPS:
                codes = sample.values[kept, factor.slot].astype(np.intp)
                groups[factor.name] = ranges(codes, len(factor.levels), [])
        for name in _numbers(spec):
            x = Table(sample.covariates).numbers(name)[kept]
            width = round_step(np.ptp(x) or 1, _BINS)
            start = np.floor(x.min() / width) * width
            codes = ((x - start) / width).astype(np.intp)
            edges = start + width * np.arange(1, codes.max() + 1)
            groups[name] = ranges(codes, codes.max() + 1, edges.tolist())
            if _YEARS[0] < x.min() and x.max() < _YEARS[1]:
                years[name] = _rounded(x.min(), x.max(), 1)
        longest = sample.data.longest_follow_up(spec.origin) if spec.hazard.known else None
        return cls(whole, groups, years, longest and float(f"{longest:.2g}"))

    def later(self, years: float) -> "Coverage":
        """Give it with so many years added to every age."""

        def moved(window: Window) -> Window:
            return Window(window.first + years, window.last + years)

        groups = {k: Ranges(v.edges, list(map(moved, v.windows))) for k, v in self.groups.items()}
        return replace(self, ages=moved(self.ages), groups=groups)

    def ages_of(self, spec: Spec, cell: Cell) -> Window:
        """Give the ages at which people with each of a cell's fixed covariates were observed."""
        windows = [self.ages]
        for factor in spec.factors:
            fixed = set(factor.columns) <= set(cell.given)
            if factor.levels is not None and fixed and factor.name in self.groups:
                level = int(cell.values[0, factor.slot])
                windows += self.groups[factor.name].windows[level : level + 1]  # none, if it is new
        for name in _numbers(spec):
            if name in cell.given and name in self.groups:
                edges, its = self.groups[name]
                value = Table(cell.frame.iloc[:1]).numbers(name)[0]
                windows.append(its[np.searchsorted(edges, value, "right")])
        first = max(window.first for window in windows)
        return Window(first, max(min(window.last for window in windows), first))


def _numbers(spec: Spec) -> list[str]:
    """Give the columns that the model reads as numbers alone, but for a running period."""
    labelled = {name for f in spec.factors if f.levels is not None for name in f.columns}
    return [n for n in spec.columns if n not in labelled and not (spec.calendar and n == PERIOD)]


def _rounded(first: float, last: float, step: float) -> Window:
    ends = np.floor(first / step + 0.01), np.ceil(last / step - 0.01)
    return Window(*(round(float(end * step), 10) for end in ends))
