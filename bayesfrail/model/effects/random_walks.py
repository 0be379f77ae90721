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
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesfrail.data.table import Label
from bayesfrail.errors import DataError, counted, require
from bayesfrail.formulas.columns import Encoder
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.parser import Formula, Special
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.lexis import AnnualSeries, year_of
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.priors import Prior
from bayesfrail.model.dynamics import COMMON_WALK, FURTHEST, MOST_AHEAD, Processes, group_deviation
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
from bayesfrail.numerics.namespace import Array, Namespace

FEWEST_YEARS = 5
MOST_YEARS = 400
_MAY_WALK = (LEVEL.name, SLOPE.name)  # the parameters that may have a walk
# A slope's changes are a thirtieth of the level's, where its effects' prior is a fiftieth.
_OF_SLOPE = 5 / 3
_OUTLIER = 4  # scales of the shocks, which one year in sixty passes


@dataclass(frozen=True)
class RandomWalkTerm(SpecialTerm):
    """A sum of processes over the years from `first` to `last`, for everyone or for each group.

    Attributes
    ----------
    processes
        What it sums. The last is `Independent`.
    early_years
        How many of the first years have the mean that stands for the years before the data.
    """

    period: Factor
    first: int
    last: int
    processes: Processes
    early_years: int

    lifelong = False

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

    def validate(self) -> None:
        in_period = self.period.expressions in ((f"`{PERIOD}`",), (PERIOD,))
        require(in_period and self.parameter.name in _MAY_WALK, "a walk is not in period")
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
        names = (f"{self.name}_{process.name}" for process in self.processes)
        return tuple(
            RandomEffectBlock(
                (f"{name}_z",), f"{name}_sd", groups=self.groups, width=self.years, yearly=True
            )
            for name in names
        )

    def _unit(self, priors: PriorBook) -> float:
        """Return the size of a change in this parameter that counts as much as 1 in log hazard."""
        if self.parameter.name == LEVEL.name:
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
                FreeParameter(block.vectors[0], process.innovation, self.series_count * self.years),
            ]
        return free_parameters

    def _in_the_data(self, xp: Namespace, free: Free) -> Array:
        """Return the sum of the processes in the data's years, one series after another."""
        total = 0.0
        for process, block in zip(self.processes, self.random_blocks, strict=True):
            values = free[block.scale] * free[block.vectors[0]]
            if (matrix := process.matrix(self.years)) is not None:
                values = xp.by_blocks(matrix[: self.years, : self.years], values)
            total = total + values
        return total

    def _drawn(self, free: Free, label: object, index: int | None, years: int) -> np.ndarray:
        """Return one series as (draws, years), with new innovations past the data's years.

        ``index`` says which series, and is None for a new group. The new innovations are seeded by
        the draws and the label, so every call gives the same.
        """
        total = 0.0
        for process, block in zip(self.processes, self.random_blocks, strict=True):
            z = free[block.vectors[0]]
            seed = hashlib.sha256(f"{block.vectors[0]} {label}".encode() + z[:8].tobytes())
            known = (
                z[:, :0] if index is None else z[:, index * self.years : (index + 1) * self.years]
            )
            new = process.draw(
                np.random.default_rng(list(seed.digest())), years - known.shape[1], len(z)
            )
            values = free[block.scale] * np.hstack([known, new])
            if (matrix := process.matrix(self.years)) is not None:
                values = values @ matrix[:years, :years].T
            total = total + values
        return np.asarray(total)

    def forecast_note(self, free: Free) -> str:
        """Say if the last year's shock is far beyond the usual, for everyone or in some group."""
        shocks = free[self.random_blocks[-1].vectors[0]][:, self.years - 1 :: self.years]
        if np.abs(np.median(shocks, axis=0)).max() <= _OUTLIER:
            return ""
        return (
            "That last year was unusual, and is taken for a shock. Some of it still carries "
            "over, most if it struck only some ages; a fit without that year shows how much."
        )

    def with_future(
        self, values: np.ndarray, origin: float, years_ahead: int, coefficients: Array, free: Free
    ) -> Array:
        year = int(year_of(values[:, self.period.encoded_column].max()))
        if year > self.last + FURTHEST:
            what = f"cohort {year - origin:.0f}" if years_ahead else f"period {year}"
            raise DataError(
                f"The data end in {self.last}, and {what} starts more than {FURTHEST} years later, "
                "which is further than a walk is drawn. Ask about an earlier time."
            )
        until = year + years_ahead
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

    def series(self, coefficients: Array, inputs: Inputs) -> tuple[AnnualSeries, Array]:
        """Return its values as an annual series, and the number of each row's block in it."""
        block = inputs[f"{self.name}_index"]
        count = self.series_count
        if isinstance(coefficients, list):  # with the future, of the groups that are asked about
            present, block = np.unique(block, return_inverse=True)
            years = min(coefficients[group].shape[1] for group in present)
            coefficients = np.hstack([coefficients[group][:, :years] for group in present])
            count = len(present)
        years = self.years
        if isinstance(coefficients, np.ndarray):
            *draws, length = coefficients.shape
            years = length // count
            block = block + np.arange(0, coefficients.size // years, count).reshape(*draws, 1)
            coefficients = coefficients.ravel()
        goes_back = self.groups is None and self.parameter.name == LEVEL.name
        return AnnualSeries(coefficients, years, self.years, self.early_years, goes_back), block

    def on_rows(self, xp: Namespace, coefficients: Array, inputs: Inputs) -> Array:
        """Return its value in each row's own year, for a period table."""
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
    def of(cls, walk: RandomWalkTerm, term: Special, encoder: Encoder, formula: Formula) -> Self:
        """Make it for the groups of a walk's term."""
        factor = encoder.factor(term.by, grouping=True)
        name = f"{walk.name}_by_{factor.name}".replace("/", "_")
        centred = _has_lasting_term(factor, formula, encoder)
        years = walk.period, walk.first, walk.last
        processes = group_deviation(centred=centred)
        return cls(name, walk.parameter, *years, processes, walk.early_years, factor, centred)

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, encoder: Encoder) -> Self:
        """Refuse, as no term asks for it alone."""
        raise TypeError("Deviations are made by GroupDeviations.of, from their random walk.")

    @property
    def groups(self) -> Factor:
        return self.factor

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Return the deviations in the data's years."""
        return self._in_the_data(xp, free)

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Return them by year and group."""
        coords: dict[str, list] = {
            PERIOD: list(range(self.first, self.last + 1)),
            group_dimension(self.factor): list(self.factor.levels or ()),
        }
        places = np.arange(self.series_count * self.years).reshape(self.series_count, -1)
        by_group = [xp.take(coefficients, index) for index in places]
        return {self.name: Reported(by_group, coords, by_group=True)}

    def read(self, reported: np.ndarray) -> Array:
        """Return one vector in each draw."""
        return reported.swapaxes(1, 2).reshape(len(reported), -1)

    def _by_group(self, coefficients: Array) -> list[np.ndarray]:
        listed = isinstance(coefficients, list)
        return list(coefficients) if listed else np.split(coefficients, self.series_count, axis=1)

    def with_new_levels(
        self, factor: Factor, labels: list[Label], coefficients: Array, free: Free, scaling: Scaling
    ) -> Array:
        """Draw the deviations of new groups, with all of their future."""
        if factor != self.factor:
            return coefficients
        years = self.years + MOST_AHEAD
        return [*self._by_group(coefficients), *(self._drawn(free, x, None, years) for x in labels)]

    def _until(self, until: int, values: np.ndarray, coefficients: Array, free: Free) -> Array:
        """Forecast the deviations of the groups that the rows belong to."""
        by_group = self._by_group(coefficients)
        asked = set(values[:, self.factor.encoded_column])
        for group, label in enumerate(self.factor.levels or ()):
            if group in asked:
                later = self._drawn(free, label, group, until - self.first + 1)[:, self.years :]
                by_group[group] = np.hstack([by_group[group], later])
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


_MEAN_DRIFT = 0.025  # a plausible one, in log hazard a year


@dataclass(frozen=True)
class CommonWalk(RandomWalkTerm):
    """The random walk that everyone shares. Its coefficients are a vector over the years."""

    kind = "walk"
    keywords = ("walk",)

    @classmethod
    def learn(cls, parameter: Parameter, term: Special, encoder: Encoder) -> Self:
        """Make it from ``walk(period)``, over the years of the data."""
        if parameter.name not in _MAY_WALK:
            raise DataError(f"walk() goes in level= or slope=, and not in {parameter.name}=.")
        if [[expression.name for expression in product] for product in term.terms] != [[PERIOD]]:
            raise DataError(
                f"walk() takes only {PERIOD}, the calendar time that runs with age. Write "
                f"walk({PERIOD}), and pass year= to bf.Counts, or birth= or cohort= to "
                "bf.Lifetimes."
            )
        assert encoder.years is not None
        first, last, count = encoder.years()
        if count < FEWEST_YEARS:
            raise DataError(
                f"walk({PERIOD}) needs at least {FEWEST_YEARS} calendar years, or groups of years, "
                f"to tell a trend from chance. The data have {counted(count, 'year')}, from "
                f'{first} to {last}. Add years, or use a straight line with level="{PERIOD}".'
            )
        if last - first >= MOST_YEARS:
            raise DataError(
                f"The data reach from {first} to {last}, and a walk can have {MOST_YEARS} years. "
                "Check the dates, or keep fewer years."
            )
        period = encoder.factor(term.terms[0])
        return cls(
            f"{parameter.linked_name}_walk",
            parameter,
            period,
            first,
            last,
            COMMON_WALK,
            FEWEST_YEARS,
        )

    @classmethod
    def learn_all(
        cls, parameter: Parameter, term: Special, encoder: Encoder, formula: Formula
    ) -> list[SpecialTerm]:
        """Add the groups' deviations, for ``by=``."""
        walk = cls.learn(parameter, term, encoder)
        return [walk, GroupDeviations.of(walk, term, encoder, formula)] if term.by else [walk]

    def objection_to_repeat(self) -> None:
        """Allow it, as every ``by=`` deviates from the same common walk."""

    @property
    def _drift(self) -> str:
        return f"{self.name}_drift"

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return the mean drift too."""
        default = Prior("Normal", mu=0, sigma=float(f"{_MEAN_DRIFT * self._unit(priors):.2g}"))
        meaning = f"mean yearly change in {self.parameter.symbol}, over the data's years"
        drift = priors.free_parameter(self._drift, meaning, default=default, shown="summary")
        return [drift, *super().free_parameters(priors)]

    def _line(self, years: int) -> np.ndarray:
        return np.arange(years) - (self.years - 1) / 2

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Return the values in the data's years."""
        return free[self._drift] * self._line(self.years) + self._in_the_data(xp, free)

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Return them by year."""
        years = {PERIOD: list(range(self.first, self.last + 1))}
        return {self.name: Reported(coefficients, years, by_group=True)}

    def _until(self, until: int, values: np.ndarray, coefficients: Array, free: Free) -> Array:
        years = until - self.first + 1
        series = free[self._drift] * self._line(years) + self._drawn(free, "", 0, years)
        return np.hstack([coefficients, series[:, self.years :]])
