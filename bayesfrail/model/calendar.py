"""Calendar time in a model: the terms that a linear trend and random walks put on the hazard."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.formulas.columns import Column, encoded_columns_of, matrix
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.period import PERIOD, Calendar, find_calendar
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE, Baseline, cannot_be_tabulated
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.lexis import STARTING_TIME, Term
from bayesfrail.hazards.parameter import Span
from bayesfrail.hazards.terms import TREND, RandomWalks, Trend, block_key
from bayesfrail.model.derived import Derived, Entries
from bayesfrail.model.effects.base import Coefficients, Inputs
from bayesfrail.model.effects.grouped import Grouped
from bayesfrail.model.effects.random_walks import MOST_TOGETHER, RandomWalkTerm
from bayesfrail.model.submodel import Predictor
from bayesfrail.numerics.namespace import NUMPY, Namespace

_TREND_DESIGN = "trend_design"


def learn_calendar(
    factors: tuple[Factor, ...], predictors: Iterable[Predictor], span: Span
) -> Calendar:
    """Find the factor of period, and refuse uses of it in which it could not run with age."""
    barred: set[int] = set()
    predictors = list(predictors)
    _check_size(of_kind(RandomWalkTerm, (x for own in predictors for x in own.special_terms)))
    for predictor in predictors:
        fixed = () if predictor.parameter.name == LEVEL.name else (predictor.fixed,)
        lifelong = (x for x in predictor.lifelong if fixed or not isinstance(x, Grouped))
        barred.update(*(effect.encoded_columns for effect in (*fixed, *lifelong)))
        barred.update(x.factor.encoded_column for x in of_kind(Grouped, predictor.lifelong))
        barred.update(
            walk.groups.encoded_column
            for walk in of_kind(RandomWalkTerm, predictor.special_terms)
            if walk.groups
        )
    pivot = float(round(span.central)) if span.central > span.origin + 1 else span.central
    return replace(find_calendar(factors, barred), pivot=pivot)


def _check_size(walks: Sequence[RandomWalkTerm]) -> None:
    """Refuse walks of the shape and of cohorts that have too many parameters."""
    count = sum(walk.innovations for walk in walks if walk.term is not RandomWalks)
    if count > MOST_TOGETHER:
        raise DataError(
            f"The walks of the shape and of the cohorts have {count:,} parameters; the limit is "
            f"{MOST_TOGETHER:,}. Fit fewer years, ages or causes, or leave by= out of those walks."
        )


def calendar_terms(
    baseline: Baseline, calendar: Calendar, predictors: Sequence[Predictor], span: Span
) -> tuple[list[Term], list[Derived]]:
    """Return one transition's terms in calendar time, and what derives their parameters."""
    terms: list[Term] = []
    derived: list[Derived] = []
    by_kind: dict[Any, tuple[RandomWalkTerm, ...]] = {}
    for walk in of_kind(RandomWalkTerm, (x for own in predictors for x in own.special_terms)):
        by_kind[walk.term] = (*by_kind.get(walk.term, ()), walk)
    if by_kind:
        in_slope = any(x.parameter.name == SLOPE.name for x in by_kind.get(RandomWalks, ()))
        _check_baseline(baseline, span, in_slope)
    if effects := by_kind.pop(RandomWalks, ()):
        of_level, of_slope = (
            tuple(walk.name for walk in effects if walk.parameter.name == parameter.name)
            for parameter in (LEVEL, SLOPE)
        )
        walks = RandomWalks(
            baseline, effects[0].first, effects[0].last, of_level, of_slope, calendar.pivot
        )
        terms.append(walks)
        derived.append(SeriesOfLevelAndSlope(effects, walks, span.origin))
    for kind, effects in by_kind.items():
        terms.append(kind(tuple(effect.name for effect in effects), effects[0].first))
        derived.append(WalkSeries(effects, terms[-1], span.origin))
    level = predictors[0].fixed
    grouped = of_kind(Grouped, predictors[0].special_terms)
    of_groups = [effect for effect in grouped if calendar.encoded_column in effect.encoded_columns]
    if of_groups or calendar.encoded_column in level.encoded_columns:
        for effect in of_groups:
            _require_own_levels(effect, calendar.encoded_column)
        terms.append(Trend())
        derived.append(TrendOfLevel(level.columns, calendar.encoded_column, calendar.rate))
        derived += [
            TrendOfGroups(effect.columns, calendar.encoded_column, calendar.rate, effect)
            for effect in of_groups
        ]
    return terms, derived


def _require_own_levels(effect: Grouped, of_period: int) -> None:
    """Refuse groups' trends without their intercepts, as all lines would meet in the year 0."""
    present = {frozenset(column.parts) for column in effect.columns}
    if any(parts - {(of_period, None)} not in present for parts in present):
        raise DataError(
            f"Each {effect.factor.name} has a trend without a level of its own in the same term, "
            f"so all their lines would meet in the year 0. Write (1 + {PERIOD} | "
            f"{effect.factor.name}), or with a category (sex * {PERIOD} | {effect.factor.name})."
        )


@dataclass(frozen=True)
class TrendOfLevel(Derived):
    """The trend along a life, which is the change in the level over one year of period."""

    columns: tuple[Column, ...]
    encoded_column: int
    rate: float

    @property
    def supplies(self) -> tuple[str, ...]:
        return (TREND.name,)

    @property
    def encoded_columns(self) -> set[int]:
        """Those that interact with period, and so set the trend."""
        by_column = (encoded_columns_of([column]) for column in self.columns)
        return {
            j
            for encoded_columns in by_column
            if self.encoded_column in encoded_columns
            for j in encoded_columns
        } - {self.encoded_column}

    def _design(self, values: np.ndarray) -> np.ndarray:
        a_year_later = Calendar(self.encoded_column, self.rate).later(values, 1)
        return matrix(self.columns, a_year_later) - matrix(self.columns, values)

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {_TREND_DESIGN: self._design(values)}

    def curve_keys(self, values: np.ndarray) -> np.ndarray:
        return self._design(values).round(9)

    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        entries.p[TREND.name] = xp.matvec(inputs[_TREND_DESIGN], coefficients[LEVEL.name])

    def frozen(self, *, with_past: bool) -> tuple[Derived, ...]:
        return (self,) if with_past else ()


@dataclass(frozen=True)
class TrendOfGroups(TrendOfLevel):
    """What each group adds to the trend, under a term such as ``(1 + period | area)``."""

    effect: Grouped

    @property
    def special_terms(self) -> tuple[Grouped, ...]:
        return (self.effect,)

    @property
    def encoded_columns(self) -> set[int]:
        return super().encoded_columns | {self.effect.factor.encoded_column}

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {f"{self.effect.name}_{_TREND_DESIGN}": self._design(values)}

    def curve_keys(self, values: np.ndarray) -> np.ndarray:
        group = values[:, self.effect.factor.encoded_column]
        return np.column_stack([super().curve_keys(values), group])

    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        name = self.effect.name
        for j, column in enumerate(self.columns):
            if self.encoded_column in encoded_columns_of([column]):
                own = xp.take(coefficients[name][j], inputs[f"{name}_index"])
                change = own * inputs[f"{name}_{_TREND_DESIGN}"][:, j]
                entries.p[TREND.name] = entries.p[TREND.name] + change


@dataclass(frozen=True)
class _OfWalks(Derived):
    """Parameters that are derived from the coefficients of random walks."""

    effects: tuple[RandomWalkTerm, ...]
    term: Any
    origin: float

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.term,)

    @property
    def special_terms(self) -> tuple[RandomWalkTerm, ...]:
        return self.effects

    @property
    def stepped_columns(self) -> set[int]:
        return {self.effects[0].period.encoded_column}


class WalkSeries(_OfWalks):
    """The walks' annual series, with each row's block in them and its starting time."""

    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        for walk in self.effects:
            series, block = walk.series(coefficients[walk.name], inputs)
            entries.series[walk.name] = series
            entries.p[block_key(walk.name)] = block
        entries.p[STARTING_TIME] = inputs[f"{self.effects[0].name}_time"]


class SeriesOfLevelAndSlope(WalkSeries):
    """Those of the level and the slope, which a period table takes into its own parameters."""

    def frozen(self, *, with_past: bool) -> tuple[Derived, ...]:
        held = WalksInOneYear(self.effects, self.term, self.origin)
        return (held, self) if with_past else (held,)


class WalksInOneYear(_OfWalks):
    """For a period table: the walks' values in each row's year, added to level and slope."""

    def curve_keys(self, values: np.ndarray) -> np.ndarray:
        of_slope = (walk for walk in self.effects if walk.name in self.term.of_slope)
        return values[:, sorted({column for walk in of_slope for column in walk.encoded_columns})]

    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        p = entries.p
        in_year = {
            walk.name: walk.on_rows(xp, coefficients[walk.name], inputs) for walk in self.effects
        }
        p[LEVEL.name] = sum((in_year[name] for name in self.term.of_level), p[LEVEL.name])
        if tilts := [in_year[name] for name in self.term.of_slope]:
            p[SLOPE.name] = sum(tilts, p[SLOPE.name])
            # The slope turns around the walk's pivot, and not around the origin.
            leverage = self.term.leverage(xp, np.zeros(1), self.origin)
            p[LEVEL.name] = p[LEVEL.name] + leverage * sum(tilts)


def _check_baseline(baseline: Baseline, span: Span, in_slope: bool) -> None:
    """Refuse a baseline that a random walk of the level, or of the slope, cannot multiply."""
    if cannot_be_tabulated(baseline):
        raise DataError(
            f"walk() cannot be used with {baseline}. Use Gompertz(), or DeMoivre() with a "
            'fixed omega; shape="1" bends either.'
        )
    if in_slope and not _is_linear_in_slope(baseline, span):
        raise DataError(
            f"A walk in the slope needs a log hazard that is linear in b, and that of "
            f"{type(baseline).__name__} is not. Keep walk({PERIOD}) to level=, or use Gompertz()."
        )


def _is_linear_in_slope(baseline: Baseline, span: Span) -> bool:
    """Say whether the rise of the log hazard is linear in the slope, and in it alone."""
    x = np.array([span.central, span.oldest]) - span.origin
    try:
        with np.errstate(all="ignore"):
            flat, gentle, steep = (
                baseline.log_rise(NUMPY, x, {"origin": span.origin, SLOPE.name: b})
                for b in (0.0, 0.1, 1.0)
            )
    except KeyError:  # it has further parameters
        return False
    return bool(np.isfinite(flat).all() and np.allclose(steep - flat, 10 * (gentle - flat)))
