"""What the common walk and the groups' departures from it share."""

import hashlib
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from bayesfrail.errors import require
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.period import PERIOD
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.lexis import AnnualSeries, year_of
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.structure.dynamics import Processes
from bayesfrail.structure.effects.base import Added, Inputs
from bayesfrail.structure.unknowns import Free, Pool, PriorBook, Unknown, typical_effect

FEWEST_YEARS = 5
MOST_YEARS = 400
WALKING = (LEVEL.name, SLOPE.name)  # the parameters that may have a walk
# A slope's changes are a thirtieth of the level's, where its effects' prior is a fiftieth.
_OF_SLOPE = 5 / 3
_OUTLIER = 4  # scales of the shocks, which one year in sixty passes


@dataclass(frozen=True)
class Walking(Added):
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
        """The factor whose groups each have a path of their own."""
        return None

    @property
    def years(self) -> int:
        """The number of years."""
        return self.last - self.first + 1

    @property
    def paths(self) -> int:
        """The number of groups, or 1."""
        return len(self.groups.levels or ()) if self.groups else 1

    def validate(self) -> None:
        in_period = self.period.expressions in ((f"`{PERIOD}`",), (PERIOD,))
        require(in_period and self.parameter.name in WALKING, "a walk is not in period")
        sound = 1 <= self.early_years <= self.years and self.first >= 0
        require(sound and FEWEST_YEARS <= self.years <= MOST_YEARS, "a walk's years are impossible")
        names = {process.name for process in self.processes}
        require(0 < len(names) == len(self.processes) <= 10, "a walk repeats or lacks a process")
        require(not self.groups or self.groups.grouping, "a walk's factor does not define groups")

    def objection_to_maximum(self) -> str:
        """Object: the yearly values have to be integrated out."""
        return (
            "walk(), whose yearly values have to be integrated out. Use fit(), or a straight line "
            f'with level="{PERIOD}".'
        )

    @property
    def pools(self) -> tuple[Pool, ...]:
        """Each process's innovations, with their scale."""
        names = (f"{self.name}_{process.name}" for process in self.processes)
        return tuple(
            Pool((f"{name}_z",), f"{name}_sd", groups=self.groups, width=self.years, yearly=True)
            for name in names
        )

    def _unit(self, priors: PriorBook) -> float:
        """Give the size of a change in this parameter that counts as much as 1 in log hazard."""
        if self.parameter.name == LEVEL.name:
            return 1.0
        return _OF_SLOPE * typical_effect(SLOPE, priors.defaults)

    def unknowns(self, priors: PriorBook) -> list[Unknown]:
        """Give each process's scale and innovations."""
        found = []
        for process, pool in zip(self.processes, self.pools, strict=True):
            default = process.scale_prior(self._unit(priors))
            meaning = f"{process.meaning} {self.parameter.symbol}"
            found += [
                priors.unknown(pool.scale, meaning, default=default, lowest=0, shown="summary"),
                Unknown(pool.vectors[0], process.innovation, self.paths * self.years),
            ]
        return found

    def _in_the_data(self, xp: Namespace, free: Free) -> Array:
        """Give the sum of the processes in the data's years, one path after another."""
        total = 0.0
        for process, pool in zip(self.processes, self.pools, strict=True):
            values = free[pool.scale] * free[pool.vectors[0]]
            if (matrix := process.matrix(self.years)) is not None:
                values = xp.by_blocks(matrix[: self.years, : self.years], values)
            total = total + values
        return total

    def _drawn(self, free: Free, label: object, path: int | None, years: int) -> np.ndarray:
        """Give a path for so many years from the first, by draw. A new group's has no number.

        The new innovations follow from the draws and the label, so every call gives the same.
        """
        total = 0.0
        for process, pool in zip(self.processes, self.pools, strict=True):
            z = free[pool.vectors[0]]
            seed = hashlib.sha256(f"{pool.vectors[0]} {label}".encode() + z[:8].tobytes())
            known = z[:, :0] if path is None else z[:, path * self.years : (path + 1) * self.years]
            new = process.draw(
                np.random.default_rng(list(seed.digest())), years - known.shape[1], len(z)
            )
            values = free[pool.scale] * np.hstack([known, new])
            if (matrix := process.matrix(self.years)) is not None:
                values = values @ matrix[:years, :years].T
            total = total + values
        return np.asarray(total)

    def ends_on_an_outlier(self, free: Free) -> bool:
        """Say whether some path's last year has a shock that is far beyond the usual."""
        shocks = free[self.pools[-1].vectors[0]][:, self.years - 1 :: self.years]
        return bool(np.abs(np.median(shocks, axis=0)).max() > _OUTLIER)

    @abstractmethod
    def with_future(self, until: int, values: np.ndarray, coefficients: Array, free: Free) -> Array:
        """Give draws of its coefficients up to a year past the data, for these rows of slots."""

    @property
    def slots(self) -> set[int]:
        """The slots of the period and the groups."""
        return {factor.slot for factor in (self.period, self.groups) if factor}

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Give each row's time, and its group."""
        group = values[:, self.groups.slot] if self.groups else np.zeros(len(values))
        return {
            f"{self.name}_time": values[:, self.period.slot],
            f"{self.name}_index": group.astype(np.intp),
        }

    def series(self, coefficients: Array, inputs: Inputs) -> tuple[AnnualSeries, Array]:
        """Return its values as an annual series, and the number of each row's block in it."""
        block = inputs[f"{self.name}_index"]
        paths = self.paths
        if isinstance(coefficients, list):  # with the future, of the groups that are asked about
            present, block = np.unique(block, return_inverse=True)
            years = min(coefficients[group].shape[1] for group in present)
            coefficients = np.hstack([coefficients[group][:, :years] for group in present])
            paths = len(present)
        years = self.years
        if isinstance(coefficients, np.ndarray):
            *draws, length = coefficients.shape
            years = length // paths
            block = block + np.arange(0, coefficients.size // years, paths).reshape(*draws, 1)
            coefficients = coefficients.ravel()
        goes_back = self.groups is None and self.parameter.name == LEVEL.name
        return AnnualSeries(coefficients, years, self.years, self.early_years, goes_back), block

    def on_rows(self, xp: Namespace, coefficients: Array, inputs: Inputs) -> Array:
        """Give its value where calendar time stands still at each row's."""
        series, block = self.series(coefficients, inputs)
        return series.at(xp, block, year_of(inputs[f"{self.name}_time"]) - self.first)
