"""The term ``walk(period)``: a common random walk, and each group's deviation from it.

The common walk is a trend plus a shock that lasts one year. The trend takes random steps around a
drift, and the drift wanders around its mean μ::

    value(t) = trend(t) + shock(t)        trend(t) = trend(t − 1) + drift(t) + step(t)
    drift(t) = μ + 0.95·(drift(t − 1) − μ) + change(t)

Steps and changes are normal. Shocks are Student's t, so that a large one is not taken for a step.

A deviation is a smooth process that returns to 0, plus a shock that lasts one year. So groups
draw apart and together for decades, but never without bound. What lasts for ever is their own
term in the formula, such as ``sex``.
"""

import hashlib
from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg, sparse

from bayesfrail.data.table import Label
from bayesfrail.errors import DataError, counted, require
from bayesfrail.formulas.columns import Encoder
from bayesfrail.formulas.expressions import quoted
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.parser import Formula, Special, Variable
from bayesfrail.formulas.period import COHORT, PERIOD
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.lexis import AnnualSeries, year_of
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.terms import RandomWalks
from bayesfrail.model.dynamics import (
    COMMON_WALK,
    FURTHEST,
    MOST_AHEAD,
    WALK_OF_LEVEL,
    Independent,
    Process,
    Processes,
    group_deviation,
)
from bayesfrail.model.effects.base import (
    Coefficients,
    Inputs,
    Reported,
    Scaling,
    SpecialTerm,
    keywords,
)
from bayesfrail.model.effects.grouped import Grouped, group_dimension
from bayesfrail.model.free_parameters import (
    Free,
    FreeParameter,
    PriorBook,
    RandomEffectBlock,
    typical_effect,
)
from bayesfrail.numerics.namespace import Array, Namespace, times

FEWEST_YEARS = 5
MOST_YEARS = 400
MOST_TOGETHER = 4000  # innovations of the walks of shapes and cohorts, all of which correlate
OF_COHORTS = f"walk({COHORT})"  # the keyword that such a term is given
# A slope's changes are a thirtieth of the level's, where its effects' prior is a fiftieth.
_OF_SLOPE = 5 / 3
_UNUSUAL = 1 / 60  # the chance of a year's shock, below which a forecast from it says so


@dataclass(frozen=True)
class RandomWalkTerm(SpecialTerm):
    """A sum of processes over the years from `first` to `last`, for everyone or for each group.

    Attributes
    ----------
    processes
        What it sums, from the smoothest to the roughest.
    early_years
        How many of the first years have the mean that stands for the years before the data.
    """

    period: Factor
    first: int
    last: int
    processes: Processes
    early_years: int

    lifelong = False
    axis: ClassVar[str] = PERIOD  # what its years are
    may_be_in: ClassVar[tuple[str, ...]] = (LEVEL.name, SLOPE.name)
    term: ClassVar[Any] = RandomWalks  # the kind of term of the hazard that reads it

    @property
    def groups(self) -> Factor | None:
        """The factor whose groups each have a series of their own, if there is one."""
        return None

    @property
    def years(self) -> int:
        """The number of years."""
        return self.last - self.first + 1

    @property
    def series_count(self) -> int:
        """The number of series: one for each group, or 1."""
        return len(self.groups.levels or ()) if self.groups else 1

    @property
    def _independent(self) -> int:
        """The number of series that have innovations of their own."""
        return self.series_count

    @property
    def components(self) -> int:
        """The number of values that each series has in a year."""
        return 1

    def _copies(self, process: Process) -> int:
        """Return the number of leading components that have a copy of a process."""
        return self.components

    @property
    def innovations(self) -> int:
        """The number of its innovations in the data's years."""
        return self._independent * sum(block.width for block in self.random_blocks)

    @property
    def goes_back(self) -> bool:
        """Whether its trend in the data is extended to earlier years."""
        return False

    @property
    def stands_for(self) -> Hashable:
        return self.axis, self.groups

    def validate(self) -> None:
        in_period = self.period.expressions in ((f"`{PERIOD}`",), (PERIOD,))
        require(in_period and self.parameter.name in self.may_be_in, "a walk is not in period")
        sound = 1 <= self.early_years <= self.years and self.first >= 0
        require(sound and FEWEST_YEARS <= self.years <= MOST_YEARS, "a walk's years are impossible")
        names = {process.name for process in self.processes}
        require(0 < len(names) == len(self.processes) <= 10, "a walk repeats or lacks a process")
        require(not self.groups or self.groups.grouping, "a walk's factor does not define groups")

    def objection_to_maximum(self) -> str:
        return (
            "walk(), whose yearly values have to be integrated out. Use fit(), or a straight line "
            f'with level="{PERIOD}".'
        )

    @property
    def random_blocks(self) -> tuple[RandomEffectBlock, ...]:
        """Each process's innovations, with their scale."""
        return tuple(
            RandomEffectBlock(
                (f"{self.name}_{process.name}_z",),
                f"{self.name}_{process.name}_sd",
                groups=self.groups,
                width=self._copies(process) * process.innovations(self.years),
                yearly=True,
            )
            for process in self.processes
        )

    def _unit(self, priors: PriorBook) -> float:
        """Return the size of a change in this parameter that counts as much as 1 in log hazard."""
        if self.parameter.name != SLOPE.name:
            return 1.0
        return _OF_SLOPE * typical_effect(SLOPE, priors.defaults)

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return each process's scale and innovations."""
        free_parameters = []
        for process, block in zip(self.processes, self.random_blocks, strict=True):
            default = process.scale_prior(self._unit(priors))
            meaning = f"{process.meaning} {self.parameter.symbol}"
            free_parameters += [
                priors.free_parameter(
                    block.scale, meaning, default=default, lowest=0, shown="summary"
                ),
                FreeParameter(
                    block.vectors[0], process.innovation, self._independent * block.width
                ),
            ]
        return free_parameters

    def _in_the_data(self, xp: Namespace, free: Free) -> Array:
        """Return the sum of the processes in the data's years, one series after another."""
        total = 0.0
        for process, block in zip(self.processes, self.random_blocks, strict=True):
            values = free[block.scale] * free[block.vectors[0]]
            if (matrix := process.matrix(self.years)) is not None:
                values = xp.by_blocks(
                    matrix[: self.years, : process.innovations(self.years)], values
                )
            if (copies := self._copies(process)) < self.components:
                places = np.arange(self._independent * self.components * self.years)
                leading = places.reshape(self._independent, -1)[:, : copies * self.years]
                values = xp.segment_sum(values, leading.ravel(), len(places))
            total = total + values
        return total

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Return the values in the data's years, by series, component and year."""
        return self._in_the_data(xp, free)

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Return them by year, and by any groups and components."""
        coords: dict[str, list] = {self.axis: list(range(self.first, self.last + 1))}
        groups = list(self.groups.levels or ()) if self.groups else []
        if self.of_shape:
            numbers = range(1, self.components + 1)
            labels = [f"{group} {number}" for group in groups for number in numbers]
            coords[f"{self.name}_component"] = labels or list(numbers)
        elif self.groups:
            coords[group_dimension(self.groups)] = groups
        else:
            return {self.name: Reported(coefficients, coords, by_group=True)}
        places = np.arange(self.series_count * self.components * self.years).reshape(-1, self.years)
        each = [xp.take(coefficients, index) for index in places]
        return {self.name: Reported(each, coords, by_group=True)}

    def read(self, reported: np.ndarray) -> Array:
        """Return one vector in each draw."""
        return np.atleast_3d(reported).swapaxes(1, 2).reshape(len(reported), -1)

    def _drawn(self, free: Free, label: object, index: int | None, years: int) -> np.ndarray:
        """Return one series as (draws, components, years), with new innovations past the data.

        ``index`` says which of those with innovations, and is None for a new group. The new
        innovations are seeded by the draws and the label, so every call gives the same.
        """
        total = np.zeros((len(free[self.random_blocks[0].scale]), self.components, years))
        for process, block in zip(self.processes, self.random_blocks, strict=True):
            z, copies = free[block.vectors[0]], self._copies(process)
            seed = hashlib.sha256(f"{block.vectors[0]} {label}".encode() + z[:8].tobytes())
            by_series = z.reshape(len(z), -1, copies, process.innovations(self.years))
            known = by_series[:, 0, :, :0] if index is None else by_series[:, index]
            count = by_series.shape[-1] + years - self.years
            rng = np.random.default_rng(list(seed.digest()))
            new = process.draw(rng, count - known.shape[-1], len(z) * copies)
            values = np.hstack([known.reshape(len(new), -1), new])
            if (matrix := process.matrix(self.years)) is not None:
                values = values @ matrix[:years, :count].T
            total[:, :copies] += free[block.scale][..., None] * values.reshape(len(z), -1, years)
        return total

    def _continued(self, coefficients: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Return one series' coefficients in the data's years, followed by a `_drawn` future."""
        known = coefficients.reshape(len(drawn), self.components, self.years)
        return np.concatenate([known, drawn[..., self.years :]], axis=-1).reshape(len(drawn), -1)

    def forecast_note(self, free: Free) -> str:
        """Say if the last year's shock is far beyond the usual, for everyone or in some group."""
        if self.axis != PERIOD or not isinstance(self.processes[-1], Independent):
            return ""
        shocks = free[self.random_blocks[-1].vectors[0]][:, self.years - 1 :: self.years]
        process = self.processes[-1]
        usual = process.innovation.quantile(1 - _UNUSUAL / (2 * self._copies(process)))
        if np.abs(np.median(shocks, axis=0)).max() <= usual:
            return ""
        return (
            "That last year was unusual, and is taken for a shock. Some of it still carries "
            "over; a fit without that year shows how much."
        )

    def _latest(self, starting_year: int, origin: float, years_ahead: int) -> int:
        """Return the last of its years that a life needs, which is at the origin in this one."""
        return starting_year + years_ahead

    def with_future(
        self, values: np.ndarray, origin: float, years_ahead: int, coefficients: Array, free: Free
    ) -> Array:
        year = int(year_of(values[:, self.period.encoded_column].max()))
        until = self._latest(year, origin, years_ahead)
        if until > self.last + (FURTHEST + years_ahead if self.axis == PERIOD else MOST_AHEAD):
            what = f"cohort {year - origin:.0f}" if years_ahead else f"period {year}"
            raise DataError(
                f"The data's {self.axis}s end in {self.last}, and {what} starts more than "
                f"{FURTHEST} years later, which is further than a walk is drawn. Ask about an "
                "earlier time."
            )
        return self._until(until, values, coefficients, free) if until > self.last else coefficients

    @abstractmethod
    def _until(self, until: int, values: np.ndarray, coefficients: Array, free: Free) -> Array:
        """Return draws of its coefficients up to a year past the data, for these encoded rows."""

    @property
    def encoded_columns(self) -> set[int]:
        return {factor.encoded_column for factor in (self.period, self.groups) if factor}

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return each row's time, and its group."""
        group = values[:, self.groups.encoded_column] if self.groups else np.zeros(len(values))
        return {
            f"{self.name}_time": values[:, self.period.encoded_column],
            f"{self.name}_index": group.astype(np.intp),
        }

    def series(self, coefficients: Array, inputs: Inputs) -> tuple[Any, Array]:
        """Return its values as an annual series, and the number of each row's block in it."""
        block = inputs[f"{self.name}_index"]
        count = self.series_count
        if isinstance(coefficients, list):  # with the future, of the groups that are asked about
            present, block = np.unique(block, return_inverse=True)
            curves = [
                x.reshape(len(x), self.components, -1)
                for x in map(coefficients.__getitem__, present)
            ]
            years = min(x.shape[-1] for x in curves)
            coefficients = np.hstack([x[..., :years].reshape(len(x), -1) for x in curves])
            count = len(present)
        years = self.years
        if isinstance(coefficients, np.ndarray):
            *draws, length = coefficients.shape
            years = length // (count * self.components)
            block = block + count * np.arange(coefficients.size // length).reshape(*draws, 1)
            coefficients = coefficients.ravel()
        return AnnualSeries(
            coefficients, years, self.years, self.early_years, self.goes_back
        ), block

    def on_rows(self, xp: Namespace, coefficients: Array, inputs: Inputs) -> Array:
        """Return its value in each row's year at the origin, as a period table needs."""
        series, block = self.series(coefficients, inputs)
        return series.at(xp, block, year_of(inputs[f"{self.name}_time"]) - self.first)


@dataclass(frozen=True)
class GroupDeviations(RandomWalkTerm):
    """Each group's deviation from the common random walk, which ``by=`` asks for.

    Its coefficients are one vector, over the years of one group after another. With new groups or
    later years they are a list, with an array for each group.

    Attributes
    ----------
    centred
        Whether the formula gives each group a lasting term of its own, such as ``sex``.
    """

    factor: Factor
    centred: bool

    kind = "departures"
    keywords = ()  # a walk with by= brings it

    @classmethod
    def of(
        cls,
        walk: RandomWalkTerm,
        term: Special,
        encoder: Encoder,
        formula: Formula,
        processes: Callable[..., Processes],
        *further_fields: Any,
    ) -> Self:
        """Make it for the groups of a walk's term. ``processes`` is told if they are centred."""
        factor = encoder.factor(term.by, grouping=True)
        name = f"{walk.name}_by_{factor.name}".replace("/", "_")
        centred = _has_lasting_term(factor, formula, encoder)
        years = walk.period, walk.first, walk.last, processes(centred=centred), walk.early_years
        return cls(name, walk.parameter, *years, factor, centred, *further_fields)

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, encoder: Encoder) -> Self:
        """Refuse, as no term asks for it alone."""
        raise TypeError("Deviations are made by GroupDeviations.of, from their random walk.")

    @property
    def groups(self) -> Factor:
        return self.factor

    def _by_group(self, coefficients: Array) -> list[np.ndarray]:
        listed = isinstance(coefficients, list)
        return list(coefficients) if listed else np.split(coefficients, self.series_count, axis=1)

    def with_new_levels(
        self, factor: Factor, labels: list[Label], coefficients: Array, free: Free, scaling: Scaling
    ) -> Array:
        """Draw the deviations of new groups, with all of their future."""
        if factor != self.factor:
            return coefficients
        drawn = (self._drawn(free, label, None, self.years + MOST_AHEAD) for label in labels)
        return [*self._by_group(coefficients), *(x.reshape(len(x), -1) for x in drawn)]

    def _of_group(self, free: Free, label: Label, group: int, years: int) -> np.ndarray:
        return self._drawn(free, label, group, years)

    def _until(self, until: int, values: np.ndarray, coefficients: Array, free: Free) -> Array:
        """Forecast the deviations of the groups that the rows belong to."""
        by_group = self._by_group(coefficients)
        asked = set(values[:, self.factor.encoded_column])
        for group, label in enumerate(self.factor.levels or ()):
            if group in asked:
                drawn = self._of_group(free, label, group, until - self.first + 1)
                by_group[group] = self._continued(by_group[group], drawn)
            else:  # so that it cannot be read by mistake
                by_group[group] = by_group[group][:, :0]
        return by_group


def _has_lasting_term(groups: Factor, formula: Formula, encoder: Encoder) -> bool:
    """Say whether some term of a formula gives each of these groups a value of its own."""
    pooled = (term for term in formula.specials if issubclass(keywords()[term.keyword], Grouped))
    terms = [[encoder.factor(term.by, grouping=True)] for term in pooled if () in term.terms]
    plain = ([encoder.factor((expression,)) for expression in term] for term in formula.terms)
    two = len(groups.levels or ()) == 2  # which a number tells apart too
    terms += [factors for factors in plain if two or all(factor.levels for factor in factors)]
    return set(groups.columns) in (
        {name for f in factors for name in f.columns} for factors in terms
    )


class Contrasts(RandomWalkTerm):
    """Makes `GroupDeviations` add up to 0, so that they leave all that is common to their walk.

    They are orthonormal contrasts of independent series, of which there is one fewer than groups.
    """

    @property
    def _independent(self) -> int:
        return self.series_count - 1

    @property
    def random_blocks(self) -> tuple[RandomEffectBlock, ...]:
        """Its innovations, which belong to no one group."""
        return tuple(replace(block, groups=None) for block in super().random_blocks)

    def _in_the_data(self, xp: Namespace, free: Free) -> Array:
        each = sparse.eye_array(self.components * self.years)
        contrasts = sparse.kron(linalg.helmert(self.series_count).T, each, "coo")
        return times(xp, contrasts, super()._in_the_data(xp, free))

    def _of_group(self, free: Free, label: Label, group: int, years: int) -> np.ndarray:
        weights = enumerate(linalg.helmert(self.series_count)[:, group])
        return np.sum([w * self._drawn(free, (j,), j, years) for j, w in weights if w], axis=0)


def calendar_years(
    term: Special, encoder: Encoder, axis: str = PERIOD, purpose: str = "tell a trend from chance"
) -> tuple[Factor, int, int]:
    """Return the factor of calendar time and the data's first and last year, or refuse too few."""
    if [[expression.name for expression in product] for product in term.terms] != [[PERIOD]]:
        raise DataError(
            f"walk() takes only {PERIOD}, the calendar time that runs with age, or {COHORT}, the "
            f"year of birth. Write walk({PERIOD}), and pass year= to bf.Counts, or birth= or "
            "cohort= to bf.Lifetimes."
        )
    assert encoder.years is not None
    first, last, count = encoder.years()
    if count < FEWEST_YEARS:
        line = f'use a straight line with level="{PERIOD}"' if axis == PERIOD else "leave it out"
        raise DataError(
            f"walk({axis}) needs at least {FEWEST_YEARS} calendar years, or groups of years, to "
            f"{purpose}. The data have {counted(count, 'year')}, from {first} to {last}. Add "
            f"years, or {line}."
        )
    check_length(first, last)
    return encoder.factor(term.terms[0]), first, last


def check_length(first: int, last: int) -> None:
    """Refuse a walk over too many years."""
    if last - first >= MOST_YEARS:
        raise DataError(
            f"The data reach from {first} to {last}, and a walk can have {MOST_YEARS} years. "
            "Check the dates, or keep fewer years."
        )


class SharedWalk(RandomWalkTerm):
    """A walk that everyone shares, and from which groups may deviate."""

    @abstractmethod
    def deviations(self, term: Special, encoder: Encoder, formula: Formula) -> SpecialTerm:
        """Return the deviations of the groups in its term's ``by=``."""

    @classmethod
    def learn_all(
        cls, parameter: Parameter, term: Special, encoder: Encoder, formula: Formula
    ) -> list[SpecialTerm]:
        """Add the groups' deviations, for ``by=``."""
        walk = cls.learn(parameter, term, encoder)
        return [walk, walk.deviations(term, encoder, formula)] if term.by else [walk]

    def objection_to_repeat(self) -> None:
        """Allow it, as every ``by=`` deviates from the same common walk."""

    def _line(self, free: Free, years: int) -> Array:
        """Return any straight line that it has beside its processes."""
        return np.zeros(1)

    def _until(self, until: int, values: np.ndarray, coefficients: Array, free: Free) -> Array:
        years = until - self.first + 1
        line = self._line(free, years)[..., None, :]
        return self._continued(coefficients, line + self._drawn(free, "", 0, years))


_MEAN_DRIFT = 0.025  # a plausible one, in log hazard a year


@dataclass(frozen=True)
class CommonWalk(SharedWalk):
    """The common random walk of the level or the slope."""

    kind = "walk"
    keywords = ("walk",)
    in_shape = "surface"

    @classmethod
    def as_read(cls, term: Special) -> Special:
        """Let ``walk(cohort)`` read the calendar time at the origin, from which it follows."""
        if [[expression.name for expression in product] for product in term.terms] != [[COHORT]]:
            return term
        return Special(OF_COHORTS, ((Variable(PERIOD, quoted(PERIOD)),),), term.by)

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, encoder: Encoder) -> Self:
        """Make it from ``walk(period)``, over the years of the data."""
        if parameter.name not in cls.may_be_in:
            raise DataError(
                f"walk() goes in level=, slope= or shape=, and not in {parameter.name}=."
            )
        name, years = f"{parameter.linked_name}_walk", calendar_years(term, encoder)
        processes = WALK_OF_LEVEL if parameter.name == LEVEL.name else COMMON_WALK
        return cls(name, parameter, *years, processes, FEWEST_YEARS)

    def deviations(self, term: Special, encoder: Encoder, formula: Formula) -> SpecialTerm:
        return GroupDeviations.of(self, term, encoder, formula, group_deviation)

    @property
    def goes_back(self) -> bool:
        return self.parameter.name == LEVEL.name

    @property
    def _drift(self) -> str:
        return f"{self.name}_drift"

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return the mean drift too."""
        default = Prior("Normal", mu=0, sigma=float(f"{_MEAN_DRIFT * self._unit(priors):.2g}"))
        meaning = f"mean yearly change in {self.parameter.symbol}, over the data's years"
        drift = priors.free_parameter(self._drift, meaning, default=default, shown="summary")
        return [drift, *super().free_parameters(priors)]

    def _line(self, free: Free, years: int) -> Array:
        return free[self._drift] * (np.arange(years) - (self.years - 1) / 2)

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Return the values in the data's years."""
        return self._line(free, self.years) + self._in_the_data(xp, free)
