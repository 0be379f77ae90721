"""Which covariates a prediction is for: ``at`` and ``by`` fix some, and the rest are averaged."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, islice, permutations, product
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from bayesfrail.data.covariate_distribution import CovariateDistribution, crossed
from bayesfrail.data.frames import as_pandas
from bayesfrail.data.table import Table, folded, has_column, numbers, one_number, plain
from bayesfrail.errors import DataError, Diagnostic, caution, listed, suggestion
from bayesfrail.formulas.factors import Factor, encode, stack
from bayesfrail.formulas.period import COHORT, PERIOD
from bayesfrail.model.spec import Spec
from bayesfrail.prediction.conditions import Options, names_by
from bayesfrail.prediction.dependence import (
    determines,
    follows_the_date,
    follows_the_number,
    implied_value,
    nested_in,
)

SHARE = "share"
MOST_LEVELS_OF_A_NUMBER = 100
_ROWS_AT_ONCE = 10_000
_MOST_DATES = 12  # of birth, that are each followed through step terms


class Cell(NamedTuple):
    """The profiles behind one number of a result."""

    frame: pd.DataFrame
    values: np.ndarray  # the encoded columns; a group that is not in the data has a negative number
    shares: np.ndarray
    period: bool  # whether calendar time stands still
    given: Mapping[str, Any] = MappingProxyType({})  # what ``at`` and ``by`` set
    share: float = 1.0  # of the whole sample, where it holds one group's own people


@dataclass(frozen=True)
class Profiles:
    """The covariate profiles of a result: a `Cell` for each combination of the `spread` values."""

    spec: Spec
    fixed: dict[str, Any]
    spread: dict[str, list]
    averaged: list[str]
    within: list[str]
    distribution: CovariateDistribution
    source: str
    of_sample: bool = False  # or else the user gave the distribution, to be taken as it is
    when: str = ""  # the ages that the distribution is of, if not all
    share: float = 1.0  # of the sample's rows that it holds

    @classmethod
    def read(cls, spec: Spec, sample: CovariateDistribution, options: Options) -> "Profiles":
        """Check ``at``, ``by`` and ``over`` against the model."""
        at = options.get("at")
        by = names_by(options)
        over = as_pandas(options.get("over"))
        if not isinstance(at, Mapping | None):
            raise DataError(f'at= takes a dict such as {{"sex": "male"}}, not {type(at).__name__}.')
        names = [covariate_name(spec, name) for name in (*by, *(at or {}))]
        columns = [PERIOD if spec.calendar and name == COHORT else name for name in names]
        if len(set(columns)) < len(columns):
            raise DataError(
                f"at= and by= set the same covariate twice, in {listed(names)}. Keep one."
            )
        spread = {name: _levels(spec, sample, name) for name in names[: len(by)]}
        fixed = {}
        for name, value in zip(names[len(by) :], (at or {}).values(), strict=True):
            if types.is_list_like(value):
                spread[name] = list(map(plain, value))
                if not spread[name] or len(set(spread[name])) < len(spread[name]):
                    raise DataError(f"at= needs different values of {name!r}, not {spread[name]}.")
            else:
                fixed[name] = value
            if pd.Series([value] if name in fixed else list(value), dtype=object).isna().any():
                raise DataError(f"at= has a missing value for {name!r}. Give one, or leave it out.")
            check_years(spec, name, spread.get(name, [value]))
        dated = PERIOD in columns or (isinstance(over, pd.DataFrame) and COHORT in over)
        if not dated and (year := usual_year(spec)) is not None:
            fixed[PERIOD] = year

        averaged = [name for name in spec.columns if name not in {*columns, *fixed}]
        if isinstance(over, pd.DataFrame):
            if not averaged:
                raise DataError(
                    "over= cannot be used, as no covariate is left to average. Leave it out."
                )
            return cls(
                spec, fixed, spread, averaged, [], *_given_distribution(spec, over, averaged)
            )
        if over is None:
            return cls(spec, fixed, spread, averaged, [], sample, sample.source(averaged, []), True)
        if not (isinstance(over, str) and over == "within"):
            raise DataError(
                f'over= takes a DataFrame of covariates, "within" or "at_age", not {over!r}.'
            )
        within = [name for name in names if name in sample.frame and _is_group(spec, sample, name)]
        if not within:
            raise DataError('over="within" needs groups: name a category in by= or at=.')
        return cls(
            spec, fixed, spread, averaged, within, sample, sample.source(averaged, within), True
        )

    def of_own_groups(
        self, distribution: CovariateDistribution, when: str = "", share: float = 1.0
    ) -> "Profiles":
        """Return the profiles with each group averaged over its own rows of a distribution."""
        source = f"{distribution.source(self.averaged, self.groups)}, {when}"
        return replace(
            self,
            within=self.groups,
            distribution=distribution,
            source=source,
            when=when,
            share=share,
        )

    @property
    def _is_standardised(self) -> bool:
        return bool(self.spread or set(self.fixed) - _set_for_all(self.spec))

    def _caption(self, shown: list[str]) -> str:
        """Say in a few words how the averaged covariates, under these names, were treated."""
        free = [name for name in shown if name not in (*self._nested, *self._implied)]
        if self.within or not free:
            return f"With each group's own {abridged(shown)} {self.when}".rstrip()
        if self.when:
            return f"Averaged over {abridged(free)} {self.when}"
        if not self.of_sample:
            return f"Averaged over {abridged(free)} as given"
        if self._is_standardised:
            return f"Standardised to the sample's distribution of {abridged(free)}"
        return f"Averaged over {abridged(free)}"

    def notes(self, compared: bool) -> list[str]:
        """Say what was averaged, and how calendar time was treated."""
        notes: list[str] = []
        names = {*self.fixed, *self.spread}
        if self.averaged:
            shown = [COHORT if self.spec.calendar and n == PERIOD else n for n in self.averaged]
            shared = (self.spread or compared) and not self.within
            same = ", the same for every group" if shared else ""
            text = f"Averaged over {', '.join(shown)}: {self.source}{same}."
            caption = self._caption(shown)
            notes.append(Diagnostic("averaged", text, caption=caption, defining=True))
            if self.within:
                notes.append("Differences between the groups' covariates are included.")
            elif self._is_standardised:
                notes.append("Standardised to that distribution, and not each group's own.")
            if self._nested:
                notes.append(
                    f"{' and '.join(self._nested)} cannot be set apart from "
                    f"{' and '.join(self._nesting)}, so each group keeps its own."
                )
            notes += [f"{name} follows from {by}." for name, by in self._implied.items()]
        notes += islice(self._impossible_pairs(), 1)
        if usual_year(self.spec) is not None:
            notes.append(
                "Period: the population's rates of one calendar year hold for life: the data's "
                'mean year, or the one in at={"period": ...}.'
                if PERIOD in names
                else "Cohort: the population's rates are those of the years that it lives through."
            )
        elif self.spec.calendar and PERIOD in names:
            notes.append("Period: the rates of one calendar time hold at every age.")
        elif self.spec.calendar and self.spec.hazard.steps:
            notes.append(
                "Cohort: calendar time runs with age, so each age has its own year's rate."
            )
            if PERIOD in self.averaged and self.distribution.frame[PERIOD].nunique() > _MOST_DATES:
                notes.append("Each date of birth is shared between the two nearest whole years.")
        elif self.spec.calendar:
            notes.append("Cohort: calendar time runs with age, and its trend goes on.")
        return notes

    def _impossible_pairs(self) -> Iterator[Diagnostic]:
        """Caution where it sets nested groups to values that do not go together."""
        sample = self.distribution
        asked = {name: [value] for name, value in self.fixed.items()} | self.spread
        groups = [x for x in self.groups if x not in self._numbers] if self.of_sample else []
        for inner, outer in permutations(groups, 2):
            if not determines(sample.frame, inner, outer):
                continue
            pairs = sample.distinct([inner, outer])
            for one, other in product(asked[inner], asked[outer]):
                seen = pairs.having({inner: one})
                if seen.any() and not (seen & pairs.having({outer: other})).any():
                    yield caution(
                        "impossible_groups",
                        f"In the data {inner} determines {outer}, and nobody with {inner} {one!r} "
                        f"has {outer} {other!r}. Set {inner} alone, and {outer} follows.",
                    )

    @cached_property
    def groups(self) -> list[str]:
        """The covariates that it sets and that have few levels, so that they define groups."""
        names = [name for name in (*self.fixed, *self.spread) if name in self.distribution.frame]
        return [name for name in names if _is_group(self.spec, self.distribution, name)]

    @cached_property
    def _numbers(self) -> list[str]:
        """The covariates that it sets and that the model reads as numbers, but for indicators."""
        frame, labelled = self.distribution.frame, categories(self.spec)
        names = [name for name in (*self.fixed, *self.spread) if name in frame]
        names = [x for x in names if x not in labelled and not (self.spec.calendar and x == PERIOD)]
        return [name for name in names if frame[name].nunique() > 2]

    @cached_property
    def _implied(self) -> dict[str, str]:
        """Each averaged covariate that follows from a number or a date which it sets, with that."""
        if not self.of_sample:
            return {}
        frame = self.distribution.frame
        others = [x for x in self.averaged if not (self.spec.calendar and x == PERIOD)]
        pairs = product(others, self._numbers if others else ())
        implied = {x: by for x, by in pairs if follows_the_number(frame[x], frame[by])}
        return implied | dict.fromkeys(self._dated, PERIOD)

    @cached_property
    def _ties(self) -> list[tuple[str, str]]:
        """Each pair of a group that it sets and an averaged covariate that are nested."""
        if self.within or not self.of_sample:
            return []
        frame, labelled = self.distribution.frame, categories(self.spec)
        candidates = [
            name
            for name in self.averaged
            if name not in self._implied and not (self.spec.calendar and name == PERIOD)
        ]
        groups = [name for name in self.groups if candidates and name not in self._numbers]
        return [(g, name) for g in groups for name in nested_in(frame, g, candidates, labelled)]

    @property
    def _nesting(self) -> list[str]:
        return list(dict.fromkeys(group for group, _ in self._ties))

    @property
    def _nested(self) -> list[str]:
        return list(dict.fromkeys(name for _, name in self._ties))

    @cached_property
    def _dated(self) -> list[str]:
        """The averaged covariates that follow from a date which it sets."""
        spec, frame = self.spec, self.distribution.frame
        if not self.of_sample or spec.calendar is None or PERIOD in self.averaged:
            return []
        is_period = PERIOD in (*self.fixed, *self.spread)
        if is_period and usual_year(spec) is not None:  # which is only the year of known rates
            return []
        dated = [name for name in self.averaged if follows_the_date(frame[name], frame[PERIOD])]
        if dated and is_period and not spec.time_scale.since_entry:
            raise DataError(
                f"{dated[0]!r} follows from the date of birth, so in one calendar year it differs "
                "at every age, which a result cannot follow. Ask about a cohort, as in "
                f'at={{"{COHORT}": 1930}}, or leave {dated[0]!r} out of the model.'
            )
        return dated

    @property
    def free(self) -> list[str]:
        """The averaged covariates that do not follow from those which it sets."""
        return [name for name in self.averaged if name not in (*self._nested, *self._implied)]

    def _distinct(self, names: list[str]) -> CovariateDistribution:
        distribution = self.distribution
        if self.spec.hazard.has_step_terms and PERIOD in names:
            distribution = distribution.on_whole_numbers(PERIOD, _MOST_DATES)
        return distribution.distinct(names)

    def cells(self) -> Iterator[Cell]:
        """Yield the cells, with the last of `spread` changing fastest.

        Many small ones are laid out and encoded together, which pandas does far more quickly.
        """
        distribution = self._distinct(self.free + self.within)
        nested = self._distinct(self._nested + self._nesting) if self._nested else None
        blocks: dict[Factor, np.ndarray] = {}  # of the factors that are the same in every cell
        selections = self._selections(distribution, nested)
        # Values of several types would make a column of objects.
        for _, alike in groupby(selections, lambda x: list(map(type, x.given.values()))):
            for first in alike:
                batch = [first, *islice(alike, _ROWS_AT_ONCE // len(first.shares) // 2)]  # noqa: B031
                counts = [len(selection.shares) for selection in batch]
                frame = distribution.frame.iloc[np.concatenate([x.rows for x in batch])]
                if nested is not None:
                    own = nested.frame[self._nested].iloc[np.concatenate([x.nested for x in batch])]
                    frame = frame.assign(**{name: own[name].array for name in own})
                given = pd.DataFrame([selection.given for selection in batch])
                frame = frame.assign(**{name: given[name].array.repeat(counts) for name in given})
                shared = None if self.within or nested is not None else blocks
                values = _encoded_columns(self.spec, frame, given, counts, shared)
                for (labels, *_, shares, share), end in zip(batch, np.cumsum(counts), strict=True):
                    rows = slice(end - len(shares), end)
                    period = self.spec.calendar is not None and PERIOD in labels
                    yield Cell(frame.iloc[rows], values[rows], shares, period, labels, share)

    def _selections(
        self, distribution: CovariateDistribution, nested: CovariateDistribution | None
    ) -> Iterator["_Selection"]:
        """Yield each cell's rows of the distribution, and of that of the nested covariates."""
        of_group = distribution.rows_by_value(self.within) if self.within else {}
        own_values = None if nested is None else self._own_values(nested)
        rows = np.arange(len(distribution.shares))
        for chosen in product(*self.spread.values()):
            labels = self.fixed | dict(zip(self.spread, chosen, strict=True))
            if self.within:
                group = {name: labels[name] for name in self.within}
                if (key := tuple(map(plain, group.values()))) not in of_group:
                    raise DataError(
                        f"Nobody in the sample has {group}{f' {self.when}' * bool(self.when)}, so "
                        "over= has no covariates for them. Choose groups that occur, with at=."
                    )
                rows = of_group[key]
            shares = distribution.shares[rows]
            share = self.share * shares.sum()
            left, own = np.arange(len(rows)), rows[:0]
            if own_values is not None:
                own, own_shares = own_values(labels)
                left, right, shares = crossed(shares, own_shares)
                own = own[right]
            given = self._with_implied(labels)
            yield _Selection(labels, given, rows[left], own, shares / shares.sum(), share)

    def _own_values(
        self, nested: CovariateDistribution
    ) -> Callable[[Mapping[str, Any]], tuple[np.ndarray, np.ndarray]]:
        """Return the function that gives the nested covariates in a cell's own groups.

        They are a row for each distinct value, and its share. A group that the sample lacks, as a
        new one, takes those of the rest.
        """
        by_value = {name: nested.rows_by_value([name]) for name in self._nesting}
        codes = [pd.factorize(nested.frame[name], sort=True)[0] for name in self._nested]
        kind = np.unique(codes[::-1], axis=1, return_inverse=True)[1]

        def own_values(labels: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
            rows = None
            for name, of_value in by_value.items():
                narrower = of_value.get((plain(labels[name]),), kind[:0])
                narrower = narrower if rows is None else np.intersect1d(rows, narrower)
                rows = narrower if len(narrower) else rows
            rows = np.arange(len(kind)) if rows is None else rows
            _, example, number = np.unique(kind[rows], return_index=True, return_inverse=True)
            return rows[example], np.bincount(number, nested.shares[rows])

        return own_values

    def _with_implied(self, labels: Mapping[str, Any]) -> dict[str, Any]:
        """Return a cell's covariates, with a cohort as its period, and those that follow."""
        given = dict(labels)
        if self.spec.calendar and COHORT in given:
            given[PERIOD] = float(numbers(COHORT, given.pop(COHORT))) + self.spec.origin
        frame = self.distribution.frame
        return given | {
            name: implied_value(frame[name], frame[by], one_number(by, given[by]))
            for name, by in self._implied.items()
        }


class _Selection(NamedTuple):
    """A cell before it is encoded: its `labels`, all that they imply, and its profiles."""

    labels: dict[str, Any]
    given: dict[str, Any]
    rows: np.ndarray
    nested: np.ndarray
    shares: np.ndarray
    share: float


def abridged(names: Sequence[str]) -> str:
    """Write the names of a few covariates, or of the first and the number of the others."""
    if len(names) > 2:
        return f"{names[0]} and {len(names) - 1} other covariates"
    return " and ".join(names)


def usual_year(spec: Spec) -> int | None:
    """Return the default period, where a model has calendar time only for its known rates."""
    return spec.calendar.default_year if spec.calendar else None


def _set_for_all(spec: Spec) -> set[str]:
    """Name the covariates that a result fixes without picking out a group."""
    names = {restated.name for restated in spec.time_scale.restated}
    return names if usual_year(spec) is None else names | {PERIOD}


def _encoded_columns(
    spec: Spec,
    frame: pd.DataFrame,
    given: pd.DataFrame,
    counts: list[int],
    shared: dict[Factor, np.ndarray] | None,
) -> np.ndarray:
    """Encode the profiles of some cells, each of which has a row of ``given`` and so many rows.

    If all cells have the same other covariates, ``shared`` keeps the factors that read only those.
    """

    def block(factor: Factor) -> np.ndarray:
        is_given = [name in given for name in factor.columns]
        if all(is_given):
            return factor.encode(Table(given)).repeat(counts, axis=0)
        if any(is_given) or shared is None:
            return factor.encode(Table(frame))
        if factor not in shared:
            shared[factor] = factor.encode(Table(frame[: counts[0]]))
        return np.tile(shared[factor], (len(counts), 1))

    return stack(len(frame), list(map(block, spec.factors)))


def covariate_name(spec: Spec, name: Any) -> str:
    """Return the model's own spelling of a covariate."""
    known = [*spec.columns, *([COHORT] if spec.calendar else [])]
    for match in (lambda k: k == name, lambda k: k.lower() == folded(name)):
        if matches := list(filter(match, known)):
            return matches[0]
    fix = f"Use one of {listed(known)}, or add" if known else "Add"
    raise DataError(
        f"The model has no covariate {name!r}.{suggestion(name, known)} {fix} it to a formula."
    )


def check_years(spec: Spec, name: str, values: list) -> None:
    """Refuse a period or cohort such as 40, which the trend would carry back for centuries."""
    if spec.calendar and name in (PERIOD, COHORT):
        years = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")
        if not years.between(1000, 3000).all():
            raise DataError(
                f"{name!r} takes calendar years such as 1950 or 2000.5, not {listed(values, 6)}. "
                "Give the year itself, even where the formula centres it."
            )


def set_by_entry(spec: Spec, given: Mapping[str, Any], spread: Collection[Any] = ()) -> dict:
    """Return the covariates that follow from the age at entry, which is the spec's origin.

    Those that are ``given`` a value already are left out, if that is the same one.
    """
    implied = spec.time_scale.covariates(spec.origin)
    named = {folded(name): value for name, value in given.items()}
    named |= {folded(name): None for name in spread}
    for name, value in list(implied.items()):
        if name.lower() not in named:
            continue
        asked = named[name.lower()]
        numeric = isinstance(value, float) and isinstance(asked, Real)
        if not (np.isclose(asked, value, atol=1e-4) if numeric else np.array_equal(asked, value)):
            raise DataError(
                f"{name!r} follows from the age at entry, and is {listed([value])} for those who "
                f"enter at {spec.origin:g}. Leave it out, and give ages at entry as age=."
            )
        del implied[name]
    return implied


def categories(spec: Spec) -> set[str]:
    """Return the columns that the model reads as labels."""
    return {column for f in spec.factors if f.levels is not None for column in f.columns}


def _is_group(spec: Spec, sample: CovariateDistribution, name: str) -> bool:
    if spec.calendar and name in (PERIOD, COHORT):
        return False
    column = sample.frame[name]
    if sample.smoothed(name):
        return False
    labelled = name in categories(spec) and not types.is_float_dtype(column)
    return labelled or column.nunique() <= MOST_LEVELS_OF_A_NUMBER


def _levels(spec: Spec, sample: CovariateDistribution, name: str) -> list:
    if not _is_group(spec, sample, name):
        raise DataError(
            f"by= needs a covariate with a few levels, and {name!r} is continuous. "
            f"Choose its values with at={{{name!r}: [...]}}."
        )
    return [plain(level) for level in pd.factorize(sample.frame[name], sort=True)[1]]


def _given_distribution(
    spec: Spec, over: pd.DataFrame, averaged: list[str]
) -> tuple[CovariateDistribution, str]:
    table = Table(over, if_missing="Fill the values in, or remove those rows.")
    frame = pd.DataFrame(
        {
            name: table.calendar(COHORT) + spec.origin
            if spec.calendar and name == PERIOD
            else table.column(name)
            for name in averaged
        },
        over.index,
    )
    source = f"the {len(table):,} rows given"
    if not table.has(SHARE) or has_column(spec.columns, SHARE):
        return CovariateDistribution(frame, np.ones(len(table))), f"{source}, equally weighted"
    shares = table.amounts(SHARE)
    if not shares.any():
        raise DataError(f"Column {SHARE!r} of over= is zero in every row. Give some row a share.")
    return CovariateDistribution(frame, shares), f"{source}, weighted by their {SHARE!r}"


def given_cell(spec: Spec, at: Mapping[str, Any] | pd.DataFrame | None) -> Cell:
    """Return profiles that set every covariate."""
    if not isinstance(at, Mapping | pd.DataFrame | None):
        raise DataError(f"at= takes a dict or a DataFrame, not {type(at).__name__}.")
    frame = at if isinstance(at, pd.DataFrame) else _one_row(spec, at or {})
    period = spec.calendar is not None and COHORT not in frame
    if period and PERIOD not in frame and (year := usual_year(spec)) is not None:
        frame = frame.assign(**{PERIOD: year})
    if period and PERIOD in frame:
        check_years(spec, PERIOD, list(frame[PERIOD].unique()))
    if spec.calendar and not period:
        if PERIOD in frame:
            raise DataError(f"Give {PERIOD!r} or {COHORT!r}, not both.")
        frame = frame.assign(**{PERIOD: Table(frame).calendar(COHORT) + spec.origin})
    return Cell(frame, encode(spec.factors, Table(frame)), np.ones(len(frame)), period)


def _one_row(spec: Spec, at: Mapping[str, Any]) -> pd.DataFrame:
    at = {covariate_name(spec, name): value for name, value in at.items()}
    if any(types.is_list_like(value) for value in at.values()):
        raise DataError("at= takes one value of each covariate here; for several, a DataFrame.")
    dated = COHORT in at or usual_year(spec) is not None
    if absent := [n for n in spec.columns if n not in at and not (n == PERIOD and dated)]:
        raise DataError(f"A law needs a value of each covariate. Give {listed(absent)} in at=.")
    return pd.DataFrame(at, index=[0])
