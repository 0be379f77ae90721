"""A fit as its diagnostics see it: its draws, its groupings, and a misfit's size in years."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.table import plain
from bayesfrail.errors import Diagnostic, in_years, listed
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.period import ENTRY, PERIOD
from bayesfrail.hazards.discovery import of_kind
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.inference.maximum import MleResult
from bayesfrail.likelihood.bands import Episodes
from bayesfrail.likelihood.observations import Adjustment, Observations
from bayesfrail.likelihood.tally import ObservedExpected, RowGroups, tally
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients, select, spread_draws
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.known_rates import ScheduleNumber
from bayesfrail.model.microaggregation import MOST_KEPT
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.special import exprel
from bayesfrail.prediction.data_support import MOST_GROUPS

# The groups into which a model's covariates split the rows

_MOST_CROSSED = 64
_NEEDLESS_QUOTES = re.compile(r"`([A-Za-z_]\w*)`")


class Grouping(NamedTuple):
    """A split of the rows into labelled groups, with the formula's term that tells them apart."""

    kind: Literal["everyone", "category", "pooled", "number", "crossed"]
    term: str
    labels: list[str]
    codes: np.ndarray | None = None

    @property
    def rows(self) -> RowGroups:
        """The group of each row."""
        return RowGroups(len(self.labels), self.codes)


EVERYONE = Grouping("everyone", "1", [""])


def groupings_of(design: Design) -> list[Grouping]:
    """Return everyone, each category or number with few values, and the categories crossed."""
    by_term: dict[str, Grouping] = {}
    spec = design.spec
    # A random walk's groups and a standard's schedules have no level of their own that could be
    # wrong.
    lifelong = {
        column
        for effect in spec.special_terms
        if effect.lifelong
        for column in effect.encoded_columns
    }
    time_varying = {
        column for effect in spec.special_terms for column in effect.encoded_columns
    } - lifelong
    skipped = {x.factor for x in of_kind(ScheduleNumber, spec.derived)}
    skipped |= {
        factor
        for factor in spec.factors
        if factor.grouping and factor.encoded_column in time_varying
    }
    for factor in spec.factors:
        if factor not in skipped and (grouping := _grouping_by(design, factor)) is not None:
            by_term.setdefault(grouping.term, grouping)
    categories = [grouping for grouping in by_term.values() if grouping.kind == "category"]
    if len(categories) > 1 and prod(len(g.labels) for g in categories) <= _MOST_CROSSED:
        by_term["*"] = _crossed(categories)
    return [EVERYONE, *by_term.values()]


def _grouping_by(design: Design, factor: Factor) -> Grouping | None:
    """Return the grouping by a factor's levels or values, or None if it has too many."""
    if factor.levels is not None:
        if len(factor.levels) > MOST_GROUPS:
            return None
        codes = design.values[:, factor.encoded_column].astype(np.intp)
        labels = _labels(factor.name, factor.levels)
        if factor.grouping:
            return Grouping("pooled", f"(1 | {factor.name})", labels, codes)
        return Grouping(
            "category", _NEEDLESS_QUOTES.sub(r"\1", factor.expressions[0]), labels, codes
        )
    name, *others = dict.fromkeys(factor.columns)
    column = design.covariates[name]
    if others or name == ENTRY or (design.spec.calendar and name == PERIOD):
        return None
    if column.iloc[: 10 * MOST_KEPT].nunique() > MOST_KEPT:
        return None
    codes, values = pd.factorize(column, sort=True)
    if len(values) > MOST_KEPT:
        return None
    kind: Literal["category", "number"] = "category" if len(values) == 2 else "number"
    return Grouping(kind, name, _labels(name, tuple(map(plain, values))), codes)


def _labels(name: str, levels: tuple) -> list[str]:
    return [f"{name} {listed([level])}" for level in levels]


def _crossed(groupings: list[Grouping]) -> Grouping:
    first, *others = groupings
    codes, labels = first.codes, first.labels
    for other in others:
        assert codes is not None
        codes = codes * len(other.labels) + other.codes
        labels = [f"{left}, {right}" for left in labels for right in other.labels]
    return Grouping("crossed", " * ".join(g.term for g in groupings), labels, codes)


# The fit

_ROWS = 200
_DRAWS = 400
_TABLES = 100  # draws, where each draw and row may take a table

_CHEAP = 20_000  # draws × rows
_MOST_CHEAP_DRAWS = 16
_YEARS = 0.05  # of life expectancy; so two groups' gap is right to a tenth of a year
_SHARE = 0.01  # the same for short lives, as a share of the years lived


@dataclass(frozen=True, eq=False)
class FitContext:
    """A design, and its coefficients by draw. A maximum is one draw.

    Attributes
    ----------
    free
        The free parameters, if these are draws of a posterior.
    """

    design: Design
    parametrisation: Parametrisation
    coefficients: Coefficients
    free: Free | None = None

    @classmethod
    def at(cls, mle: MleResult) -> "FitContext":
        """Return the context of a maximum-likelihood estimate."""
        return cls(mle.design, mle.parametrisation, mle.coefficients)

    @property
    def sampled(self) -> bool:
        """Whether these are draws of a posterior."""
        return self.free is not None

    @property
    def spec(self) -> Spec:
        """The model's description."""
        return self.design.spec

    @cached_property
    def on_rows(self) -> Mortality:
        """The hazard by draw, for some rows that include the extreme ones."""
        values = self.design.values
        extremes = [*values.argmin(axis=0), *values.argmax(axis=0)]
        rows = np.unique([*extremes, *range(0, len(values), max(len(values) // _ROWS, 1))])
        coefficients = self.in_draws(_TABLES if self.spec.hazard.has_tables else _DRAWS)
        return self.spec.mortality(NUMPY, coefficients, values[rows if values.shape[1] else [0]])

    def in_draws(self, count: int) -> Coefficients:
        """Return the coefficients in up to ``count`` evenly spaced draws."""
        return select(self.coefficients, spread_draws(self.coefficients, count))

    def tally(
        self,
        observations: Observations,
        episodes: Iterable[Episodes],
        bands: int,
        groupings: Sequence[Grouping],
        *,
        by_cause: bool = False,
        adjust: Adjustment | None = None,
    ) -> list[ObservedExpected]:
        """Count observed and expected deaths at as many draws as are cheap.

        One will do: the deviance at a draw of the posterior is still χ² (Johnson 2004).
        """
        count = int(np.clip(_CHEAP // len(observations.design.data), 1, _MOST_CHEAP_DRAWS))
        rows = [grouping.rows for grouping in groupings]
        return tally(
            observations,
            episodes,
            bands,
            rows,
            self.in_draws(count),
            by_transition=by_cause,
            adjust=adjust,
            place_deaths=True,
        )


def matters(change: np.ndarray, years_lived: np.ndarray) -> np.ndarray:
    """Say whether a change in life expectancy is worth a warning."""
    return np.abs(change) > np.minimum(_YEARS, _SHARE * years_lived)


type FitCheck = Callable[[FitContext], Iterable[Diagnostic]]


# The size of a misfit, in years of life expectancy

_REACHED = 0.25  # life expectancy is compared at the ages that this share lives to
_ASKED = (65, 80)


class Size(NamedTuple):
    """The largest difference in life expectancy, and the age at which it lies."""

    years: float
    age: float
    matters: bool

    @property
    def words(self) -> str:
        """Such as ``0.42 years higher``."""
        return f"{in_years(self.years)} {'higher' if self.years > 0 else 'lower'}"


def size_of(edges: np.ndarray, rates: np.ndarray, other_rates: np.ndarray) -> Size:
    """Return the largest change in life expectancy between two sets of rates by band.

    It is taken at an age that people ask about, if it matters at one: the first, 65 or 80.
    """
    fitted, alive = _expectancies(edges, rates)
    change = fitted - _expectancies(edges, other_rates)[0]
    change = np.where((rates > 0) & (alive >= _REACHED) & np.isfinite(change), change, 0)
    starts = edges[:-1]
    usual = [
        np.argmax(rates > 0),
        *(np.abs(starts - age).argmin() for age in _ASKED if age < starts[-1] + 1),
    ]
    asked = [j for j in usual if matters(change[j], fitted[j])]
    j = max(asked, key=lambda j: abs(change[j])) if asked else np.abs(change).argmax()
    return Size(float(change[j]), float(edges[j]), bool(matters(change[j], fitted[j])))


def _expectancies(edges: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the life expectancy at each band's start, and the share that is alive there."""
    rates = rates[: np.flatnonzero(rates).max(initial=0) + 1]
    widths = np.diff(edges)[: len(rates)]
    with np.errstate(all="ignore"):
        lived = np.where(np.isinf(widths), 1 / rates, widths * exprel(NUMPY, -rates * widths))
        alive = np.exp(-np.cumsum(np.r_[0, (rates * widths)[:-1]]))
        left = np.cumsum((alive * lived)[::-1])[::-1] / alive
    padding = (0, len(edges) - 1 - len(rates))
    return np.pad(left, padding), np.pad(alive, padding)
