"""Parameters of the hazard that have no coefficients of their own.

A linear trend follows from the level's coefficients, and a row's schedule of known rates from its
covariates. Each such part of a model is a `Derived`, so that `Spec` need not know which there are.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayesfrail.hazards.lexis import Series, Term
from bayesfrail.model.effects.base import Coefficients, Inputs, SpecialTerm
from bayesfrail.numerics.namespace import Array, Namespace


class Entries(NamedTuple):
    """One transition's parameters by row, and the annual series that its step terms read."""

    p: dict[str, Array]
    series: dict[str, Any]


class Derived(ABC):
    """Computes some entries of the mapping of parameters, from covariates and other effects.

    Attributes
    ----------
    only_for_curve
        Whether only the smooth curve reads its entries, so that a table can stand for them.
    precomputed
        Whether the likelihood of lifetimes computes its contribution once, before sampling.
    """

    only_for_curve: ClassVar[bool] = False
    precomputed: ClassVar[bool] = False

    @property
    def common_keys(self) -> tuple[str, ...]:
        """The keys of those of its entries that all transitions share."""
        return ()

    @property
    def special_terms(self) -> tuple[SpecialTerm, ...]:
        """The special terms whose coefficients it reads."""
        return ()

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the hazard that cannot do without those coefficients."""
        return ()

    @property
    def supplies(self) -> tuple[str, ...]:
        """The names of the declared parameters that it gives, and that so need no effect."""
        return ()

    @property
    def encoded_columns(self) -> set[int]:
        """The encoded columns that it reads, apart from those of the effects that it follows."""
        return set()

    @property
    def stepped_columns(self) -> set[int]:
        """The encoded columns of numbers, such as a date, in which the hazard is not smooth."""
        return set()

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the arrays by row that it needs, from these rows of encoded columns."""
        return {}

    def curve_keys(self, values: np.ndarray) -> np.ndarray:
        """Return the columns by which it makes the smooth curves of rows differ."""
        return values[:, :0]

    @abstractmethod
    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        """Add its entries to those of the effects."""

    def frozen(self, *, with_past: bool) -> tuple["Derived", ...]:
        """Return what takes its place while calendar time stands still.

        ``with_past``, a period table still needs the terms that selected its survivors.
        """
        return (self,)


@dataclass(frozen=True, eq=False)
class GivenValues(Derived):
    """Parameters that stand among the coefficients as they are, as those of a fitted law do."""

    names: tuple[str, ...]
    parameters: tuple[str, ...]
    series: Series

    @property
    def supplies(self) -> tuple[str, ...]:
        return self.parameters

    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        entries.p.update({name: coefficients[name] for name in self.names})
        entries.series.update(self.series)


@dataclass(frozen=True)
class HeldAtZero(Derived):
    """A parameter that is not estimated, such as the slope of a constant ratio to a standard."""

    name: str

    @property
    def supplies(self) -> tuple[str, ...]:
        return (self.name,)

    def add_to(
        self, entries: Entries, xp: Namespace, coefficients: Coefficients, inputs: Inputs
    ) -> None:
        entries.p[self.name] = np.zeros(1)
