"""The ages, years and groups that the data cover, which the diagnostics of a result need.

A fit keeps these facts when it is saved without its rows.
"""

import hashlib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from pandas.api import types

from bayesfrail.data.base import Data
from bayesfrail.data.causes import ALIVE
from bayesfrail.data.counts import Counts
from bayesfrail.data.covariate_distribution import CovariateDistribution
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import Table, plain
from bayesfrail.data.units import varies_within
from bayesfrail.errors import Diagnostic, carried_over, listed
from bayesfrail.formulas.columns import encoded_columns_of, matrix
from bayesfrail.formulas.outcomes import is_copy
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.lexis import LinearTerm
from bayesfrail.likelihood.bands import round_step
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients, count_draws, mean_of
from bayesfrail.model.spec import Spec
from bayesfrail.model.time_scales import SinceEntry
from bayesfrail.numerics.linear_algebra import upper
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.profiles import Cell

MOST_GROUPS = 2_000
_FEWEST_PEOPLE = 30  # the range of ages of a smaller group is chance, and could identify people
_BINS = 12
_YEARS = (1500, 2200)
_NAME_OF_A_YEAR = re.compile(r"year|yr|born|birth|cohort|period|date|calendar", re.IGNORECASE)


class Window(NamedTuple):
    """The first and last age or year."""

    first: float
    last: float


class Ranges(NamedTuple):
    """The range of ages at each level of a category, or in each bin of a number between `edges`."""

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
        """Return what is known without the rows."""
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
        if estimated := spec.hazard.estimated_years:
            years[PERIOD] = Window(estimated[0], estimated[1] + 1.0)
        elif spec.hazard.terms(LinearTerm):
            start, end = (time[kept] for time in sample.data.times(spec.origin))
            years[PERIOD] = _rounded(start.min(), end.max(), 1)
        if sample is not design:  # a group that reaches the sample's ends reaches the data's
            every_tenth = slice(None, None, 10)
            first = np.where(first <= np.quantile(first[every_tenth], 0.001), whole.first, first)
            last = np.where(last >= np.quantile(last[every_tenth], 0.999), whole.last, last)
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
                codes = sample.values[kept, factor.encoded_column].astype(np.intp)
                groups[factor.name] = ranges(codes, len(factor.levels), [])
        for name in _numbers(spec):
            x = Table(sample.covariates).numbers(name)[kept]
            width = round_step(np.ptp(x) or 1, _BINS)
            start = np.floor(x.min() / width) * width
            codes = ((x - start) / width).astype(np.intp)
            edges = start + width * np.arange(1, codes.max() + 1)
            groups[name] = ranges(codes, codes.max() + 1, edges.tolist())
            if _is_calendar_time(name, x, sample.data, kept):
                years[name] = _rounded(x.min(), x.max(), 1)
        longest = sample.data.longest_follow_up(spec.origin) if spec.hazard.known else None
        return cls(whole, groups, years, longest and float(f"{longest:.2g}"))

    def later(self, years: float) -> "Coverage":
        """Return it with so many years added to every age."""

        def moved(window: Window) -> Window:
            return Window(window.first + years, window.last + years)

        groups = {k: Ranges(v.edges, list(map(moved, v.windows))) for k, v in self.groups.items()}
        return replace(self, ages=moved(self.ages), groups=groups)

    def ages_of(self, spec: Spec, cell: Cell) -> Window:
        """Return the ages at which people with each of a cell's fixed covariates were observed."""
        windows = [self.ages]
        for factor in spec.factors:
            fixed = set(factor.columns) <= set(cell.given)
            if factor.levels is not None and fixed and factor.name in self.groups:
                level = int(cell.values[0, factor.encoded_column])
                windows += self.groups[factor.name].windows[level : level + 1]  # none, if it is new
        for name in _numbers(spec):
            if name in cell.given and name in self.groups:
                edges, by_bin = self.groups[name]
                value = Table(cell.frame.iloc[:1]).numbers(name)[0]
                windows.append(by_bin[np.searchsorted(edges, value, "right")])
        first = max(window.first for window in windows)
        return Window(first, max(min(window.last for window in windows), first))


def _numbers(spec: Spec) -> list[str]:
    """Return the columns that the model reads as numbers alone, but for a running period."""
    labelled = {name for f in spec.factors if f.levels is not None for name in f.columns}
    return [n for n in spec.columns if n not in labelled and not (spec.calendar and n == PERIOD)]


def _is_calendar_time(name: str, x: np.ndarray, data: Data, kept: np.ndarray | slice) -> bool:
    """Say whether numbers that could be years go with the rows' dates, or are called years."""
    if not (x.min() > _YEARS[0] and x.max() < _YEARS[1]):
        return False
    dates = [data.cohort, data.times(0)[0]] if data.cohort is not None and np.ptp(x) else []
    dated = any(np.ptp(t[kept]) and np.corrcoef(x, t[kept])[0, 1] > 0.9 for t in dates)
    return dated or bool(_NAME_OF_A_YEAR.search(name))


def _rounded(first: float, last: float, step: float) -> Window:
    ends = np.floor(first / step + 0.01), np.ceil(last / step - 0.01)
    return Window(*(round(float(end * step), 10) for end in ends))


@dataclass(frozen=True, eq=False)
class CovariateUncertainty:
    """The sampling error of a survey's covariate distribution, which an average over it inherits.

    Another sample would have other means of the design's columns f, the `features`. Their
    design-based covariance is LL', and `root` holds L'. In a cell of a result, let g be the
    regression of the log hazard on those of f that are averaged. By linearisation, the error is a
    shift of the level in each draw::

        δ = g'·L·z,    z standard normal

    A group's own distribution rests on its share s of the sample, so its δ is divided by √s and has
    its own z.
    """

    root: np.ndarray

    @classmethod
    def of(cls, design: Design, coefficients: Coefficients) -> "CovariateUncertainty | None":
        """Estimate it between a survey's sampling units. Return None for other data."""
        survey = design.data.survey
        if survey is None or not design.spec.factors:
            return None
        shares = design.data.shares / design.data.shares.sum()
        sums = [
            np.bincount(survey.unit, shares * (column - shares @ column), len(survey.stratum))
            for _, column in features(design.spec, mean_of(coefficients), design.values)
        ]
        return cls(upper(survey.deviations(np.array(sums)).T)) if sums else None

    def shifts(
        self,
        spec: Spec,
        coefficients: Coefficients,
        cell: Cell,
        averaged: Collection[str],
        seed: str,
    ) -> np.ndarray | None:
        """Return δ. The same ``seed`` gives the same z, so that results stay paired."""
        typical = mean_of(coefficients)
        varying = {
            factor.encoded_column + j
            for factor in spec.factors
            if set(factor.columns) <= set(averaged)
            for j in range(factor.width)
        }
        columns = list(features(spec, typical, cell.values))
        used = [j for j, (encoded_columns, _) in enumerate(columns) if encoded_columns <= varying]
        if not used:
            return None
        f = np.column_stack([columns[j][1] for j in used])
        x = np.array([spec.span.central - spec.origin])
        mortality = spec.mortality(NUMPY, typical, cell.values)
        log_hazard = np.broadcast_to(mortality.log_baseline(x)[0], len(f))
        weights = np.sqrt(cell.shares)
        centred = (f - cell.shares @ f) * weights[:, None]
        sizes = np.linalg.norm(centred, axis=0) + 1e-9 * np.abs(f).max(axis=0) + 1e-300
        target = (log_hazard - cell.shares @ log_hazard) * weights
        g = np.linalg.lstsq(centred / sizes, target, rcond=1e-6)[0] / sizes
        rng = np.random.default_rng(list(hashlib.sha256(seed.encode()).digest()))
        z = rng.normal(size=(count_draws(coefficients), len(self.root)))
        return (z - z.mean(axis=0)) @ (self.root[:, used] @ g) / np.sqrt(cell.share)


def features(
    spec: Spec, typical: Coefficients, values: np.ndarray
) -> Iterator[tuple[set[int], np.ndarray]]:
    """Yield the encoded columns that each plain or special term reads, and its value by row."""
    for column in dict.fromkeys(c for effect in spec.fixed for c in effect.columns if c.parts):
        yield encoded_columns_of([column]), matrix((column,), values)[:, 0]
    for effect, submodel in product(spec.special_terms, spec.submodels):
        if effect.parameter.elements is None and (
            effect in submodel.special_terms or effect.parameter.common
        ):
            coefficients = submodel.transition.view(typical)[effect.name]
            on_rows = effect.on_rows(NUMPY, coefficients, effect.inputs(values))
            yield effect.encoded_columns, np.broadcast_to(on_rows[0], len(values))


FEW_DEATHS = 5
_MOST_AT_RISK = 50_000  # rows
_NEAR = 0.05  # of the data's range of ages


class SparseCategory(NamedTuple):
    """A category that has a fixed effect of its own, and hardly any deaths."""

    encoded_column: int
    value: int
    name: str


class AtRisk(NamedTuple):
    """Some of the sample's covariates, with the ages between which each row was observed.

    With time since entry as the time scale, people count for a year around their age at entry.
    """

    distribution: CovariateDistribution
    first: np.ndarray
    last: np.ndarray

    def near(self, age: float, spec: Spec) -> CovariateDistribution:
        """Return the covariates of those who were at risk around an age, or the data's nearest."""
        span = spec.time_scale if isinstance(spec.time_scale, SinceEntry) else spec.span
        reach = _NEAR * (span.oldest - span.youngest)
        age = float(np.clip(age, span.youngest, span.oldest))
        # People count by how much of that window they were seen in, as a cell's exposure does.
        seen = np.minimum(self.last, age + reach) - np.maximum(self.first, age - reach)
        shares = self.distribution.shares * (1 if self.distribution.weighting else seen)
        return replace(self.distribution, shares=shares).rows((seen > 0) & (shares > 0))

    @classmethod
    def of(cls, design: Design) -> "AtRisk":
        """Take a random sample of the rows."""
        sample = design.sample()
        count = len(sample.data)
        rows = np.arange(count)
        if count > _MOST_AT_RISK:
            rows = np.random.default_rng(count).integers(count, size=_MOST_AT_RISK)
        first, last, _ = sample.data.follow_up(design.spec.origin)
        weights = sample.data.weight if isinstance(sample.data, Lifetimes) else sample.data.shares
        if sample.data.from_entry:
            weights = weights * (first == 0)
            first, last = (sample.data.entry_ages() + reach for reach in (-0.5, 0.5))
        weighting = sample.data.covariate_weighting
        distribution = CovariateDistribution(sample.covariates, weights, weighting=weighting)
        return cls(distribution.rows(rows), first[rows], last[rows])


@dataclass(frozen=True, eq=False)
class DataSupport:
    """Facts about the data behind some draws.

    Attributes
    ----------
    entry_ages
        Each covariate that is the age at entry, with its value at age 0 and its rise in a year.
    counting
        Which events were counted as deaths, where others may be deaths too.
    changing
        The covariates that change during a life.
    notes
        For every result.
    findings
        What the checks of the data and of the fit found.
    at_risk
        Only while the rows are at hand.
    """

    coverage: Coverage
    sparse: tuple[SparseCategory, ...] = ()
    entry_ages: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    counting: str = ""
    changing: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    covariate_uncertainty: CovariateUncertainty | None = None
    findings: tuple[Diagnostic, ...] = ()
    at_risk: AtRisk | None = None

    @classmethod
    def of(cls, design: Design, coefficients: Coefficients) -> "DataSupport":
        """Read them from a design, and from draws that were fitted to it."""
        sample = design.sample()
        counting, notes = _other_exits(sample)
        return cls(
            Coverage.of(design),
            sparse_categories(design),
            dict(_entry_ages(sample)),
            counting,
            changing_covariates(sample),
            (*notes, *_wide_cells(sample)),
            CovariateUncertainty.of(design, coefficients),
            design.data.diagnostics,
            AtRisk.of(design),
        )

    @classmethod
    def of_span(cls, spec: Spec) -> "DataSupport":
        """Return what is known without the rows: the ages of all of them together."""
        return cls(Coverage.of_span(spec))

    def later(self, years: float) -> "DataSupport":
        """Return it with so many years added to the times that were observed."""
        return replace(self, coverage=self.coverage.later(years))

    def reminders(self, half_width: float | None = None) -> list[Diagnostic]:
        """Return the notes that repeat the `findings`, as `carried_over` words them."""
        notes = carried_over(self.findings, half_width)
        if warned := dict.fromkeys(x.category.__name__ for x in self.findings if x.category):
            text = f"The fit has warnings ({', '.join(warned)}). Its summary says what to do."
            notes.append(Diagnostic("fit_warnings", text))
        return notes


def sparse_categories(design: Design) -> tuple[SparseCategory, ...]:
    """Find them among the fixed effects only, since pooled groups borrow from each other."""
    spec = design.spec
    unpooled = encoded_columns_of(column for effect in spec.fixed for column in effect.columns)
    factors = [
        factor
        for factor in spec.factors
        if factor.encoded_column in unpooled
        and (factor.levels or _is_dummy(design.values[:, factor.encoded_column]))
    ]

    def sparse_in(rows: Design) -> tuple[SparseCategory, ...]:
        deaths = rows.deaths_by_level()
        return tuple(
            SparseCategory(factor.encoded_column, j, f"{factor.name} {listed([label])}")
            for factor in factors
            for j, label in enumerate(factor.levels or (0, 1))
            if deaths[factor.encoded_column][j] < FEW_DEATHS
        )

    return sparse_in(design.sample()) and sparse_in(design)  # the first is quick, and mostly enough


def _is_dummy(column: np.ndarray) -> bool:
    return all(np.isin(head, (0, 1)).all() for head in (column[:100], column))


def _entry_ages(design: Design) -> Iterator[tuple[str, tuple[float, float]]]:
    """Yield the covariates that are linear in the age at entry, with intercept and slope."""
    data = design.data
    if not isinstance(data, Lifetimes) or data.entry is None or data.from_entry:
        return
    rows = slice(None, None, len(data) // 1000 + 1)
    entry = data.entry[rows]
    for name, column in design.covariates.items():
        if types.is_numeric_dtype(column) and not (design.spec.calendar and name == PERIOD):
            x = column.iloc[rows].to_numpy(dtype=float, na_value=np.nan)
            if is_copy(x, entry):
                rise, start = np.polyfit(entry, x, 1)
                yield str(name), (round(float(start), 6), float(f"{rise:.6g}"))


def _other_exits(design: Design) -> tuple[str, list[str]]:
    """Return a phrase and a note, if exits that count as censored may be deaths of other causes."""
    data = design.data
    if not isinstance(data, Lifetimes) or "event_label" not in data.arguments():
        return "", []
    name = data.sources["event"]
    column = data.table.frame[data.table.find(name)]
    deaths, others = (
        sorted(map(plain, column[rows].unique()), key=str) for rows in (data.died, ~data.died)
    )
    unclear = [x for x in others if isinstance(x, str) and x.strip().lower() not in ALIVE]
    if len(others) < 2 and not unclear:
        return "", []
    counting = f"counting only {name} {listed(deaths, 4)} as death"
    return counting, [
        f"Rows with {name} {listed(others, 4)} count as alive when last seen. If some are deaths "
        "of other causes, those are left out: this describes a world without them, with longer "
        "lives and a higher risk of this cause than anyone has. To keep them, pass cause=."
    ]


def changing_covariates(design: Design) -> tuple[str, ...]:
    """Name the covariates that change between the spells of one person."""
    data = design.data
    if not isinstance(data, Lifetimes) or data.spells is None:
        return ()
    person = data.spells.person
    factors = [
        f
        for f in design.spec.factors
        if varies_within(person, design.values[:, f.encoded_column]).any()
    ]
    return tuple(dict.fromkeys(name for factor in factors for name in factor.columns))


def _wide_cells(design: Design) -> Iterator[str]:
    """Yield a note if cells wider than a year are taken as stationary."""
    data = design.data
    if isinstance(data, Counts) and data.sources["growth"] is None and np.any(data.width > 1):
        yield "Within cells wider than a year, the population is taken as stationary; see growth=."
