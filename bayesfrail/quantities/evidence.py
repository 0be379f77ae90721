"""What a result's checks need to know of the data, which is kept when the rows are not."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from pandas.api import types

from bayesfrail.data.causes import ALIVE
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.mix import Mix
from bayesfrail.data.table import plain
from bayesfrail.data.units import varies_within
from bayesfrail.errors import listed
from bayesfrail.formulas.columns import slots_of
from bayesfrail.formulas.outcomes import is_copy
from bayesfrail.formulas.period import PERIOD
from bayesfrail.quantities.coverage import Coverage
from bayesfrail.quantities.mix_error import MixError
from bayesfrail.structure.design import Design
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec

FEW_DEATHS = 5
_MOST_AT_RISK = 50_000  # rows


class Sparse(NamedTuple):
    """A category that has an effect of its own, and hardly any deaths."""

    slot: int
    value: int
    name: str


class AtRisk(NamedTuple):
    """Some of the sample's covariates, with the ages between which each row was observed.

    On a clock that starts at entry, people stand for a year around the age at which it did.
    """

    mix: Mix
    first: np.ndarray
    last: np.ndarray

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
        if sample.data.restarted:
            weights = weights * (first == 0)
            first, last = (sample.data.entry_ages() + reach for reach in (-0.5, 0.5))
        return cls(Mix(sample.covariates, weights).rows(rows), first[rows], last[rows])


@dataclass(frozen=True, eq=False)
class Evidence:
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
    warned
        The names of the categories of the fit's own warnings.
    at_risk
        Only while the rows are at hand.
    """

    coverage: Coverage
    sparse: tuple[Sparse, ...] = ()
    entry_ages: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    counting: str = ""
    changing: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    mix_error: MixError | None = None
    warned: tuple[str, ...] = ()
    at_risk: AtRisk | None = None

    @classmethod
    def of(cls, design: Design, coefficients: Coefficients) -> "Evidence":
        """Read them from a design, and from draws that were fitted to it."""
        sample = design.sample()
        counting, notes = _one_cause(sample)
        return cls(
            Coverage.of(design),
            sparse_categories(design),
            dict(_entry_ages(sample)),
            counting,
            _changing(sample),
            (*notes, *_wide_cells(sample)),
            MixError.of(design, coefficients),
            at_risk=AtRisk.of(design),
        )

    @classmethod
    def of_span(cls, spec: Spec) -> "Evidence":
        """Give what is known without the rows: the ages of all of them together."""
        return cls(Coverage.of_span(spec))

    def later(self, years: float) -> "Evidence":
        """Give it with so many years added to the times that were observed."""
        return replace(self, coverage=self.coverage.later(years))

    def reminders(self) -> list[str]:
        """Give the note that every result carries if the fit has warnings."""
        if not self.warned:
            return []
        return [
            f"The fit has warnings ({', '.join(self.warned)}), which bear on this result. Its "
            "summary repeats them."
        ]


def sparse_categories(design: Design) -> tuple[Sparse, ...]:
    """Find them among the plain columns, since pooled groups borrow from each other."""
    spec = design.spec
    unpooled = slots_of(column for effect in spec.fixed for column in effect.columns)
    factors = [
        factor
        for factor in spec.factors
        if factor.slot in unpooled and (factor.levels or _is_dummy(design.values[:, factor.slot]))
    ]

    def found_in(rows: Design) -> tuple[Sparse, ...]:
        deaths = rows.deaths_by_level()
        return tuple(
            Sparse(factor.slot, j, f"{factor.name} {listed([label])}")
            for factor in factors
            for j, label in enumerate(factor.levels or (0, 1))
            if deaths[factor.slot][j] < FEW_DEATHS
        )

    return found_in(design.sample()) and found_in(design)  # the first is quick, and mostly enough


def _is_dummy(column: np.ndarray) -> bool:
    return all(np.isin(some, (0, 1)).all() for some in (column[:100], column))


def _entry_ages(design: Design) -> Iterator[tuple[str, tuple[float, float]]]:
    data = design.data
    if not isinstance(data, Lifetimes) or data.entry is None or data.restarted:
        return
    rows = slice(None, None, len(data) // 1000 + 1)
    entry = data.entry[rows]
    for name, column in design.covariates.items():
        if types.is_numeric_dtype(column) and not (design.spec.calendar and name == PERIOD):
            x = column.iloc[rows].to_numpy(dtype=float, na_value=np.nan)
            if is_copy(x, entry):
                rise, start = np.polyfit(entry, x, 1)
                yield str(name), (round(float(start), 6), float(f"{rise:.6g}"))


def _one_cause(design: Design) -> tuple[str, list[str]]:
    """Notice labels that were taken as survival, and that may be other causes of death."""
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


def _changing(design: Design) -> tuple[str, ...]:
    data = design.data
    if not isinstance(data, Lifetimes) or data.spells is None:
        return ()
    person = data.spells.person
    factors = [
        f for f in design.spec.factors if varies_within(person, design.values[:, f.slot]).any()
    ]
    return tuple(dict.fromkeys(name for factor in factors for name in factor.columns))


def _wide_cells(design: Design) -> Iterator[str]:
    data = design.data
    if isinstance(data, Counts) and data.sources["growth"] is None and np.any(data.width > 1):
        yield "Within cells wider than a year, the population is taken as stationary; see growth=."
