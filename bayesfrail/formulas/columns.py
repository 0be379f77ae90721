"""The columns of design matrices, learnt from the terms of formulas, and their collinearity."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayesfrail.data.base import Years
from bayesfrail.data.table import Table, folded
from bayesfrail.errors import DataError, listed
from bayesfrail.formulas.factors import Factor, learn_factor, stack
from bayesfrail.formulas.parser import Term

MOST_COLUMNS = 2_000
INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Column:
    """A product of parts. Each is an encoded column, or the indicator of one of its levels."""

    name: str
    parts: tuple[tuple[int, int | None], ...]


def matrix(columns: tuple[Column, ...], values: np.ndarray) -> np.ndarray:
    """Return the design matrix of these rows of encoded columns."""
    result = np.ones((len(values), len(columns)), order="F")
    for j, column in enumerate(columns):
        for encoded_column, level in column.parts:
            result[:, j] *= (
                values[:, encoded_column] if level is None else values[:, encoded_column] == level
            )
    return result


def encoded_columns_of(columns: Iterable[Column]) -> set[int]:
    """Return the encoded columns that these columns read."""
    return {j for column in columns for j, _ in column.parts}


class Encoder:
    """Builds design columns from a table. A factor that formulas share is encoded only once.

    Attributes
    ----------
    years, cohorts
        Return the calendar years with exposure, and the years of birth, or raise without dates.
    unused_maps
        The names of the ``maps`` that no term has asked for.
    """

    def __init__(
        self,
        table: Table,
        years: Callable[[], Years] | None = None,
        maps: Mapping[str, Any] | None = None,
        cohorts: Callable[[], Years] | None = None,
    ) -> None:
        self.years = years
        self.cohorts = cohorts
        self._maps = maps or {}
        self.unused_maps = list(self._maps)
        self._table = table
        self._factors: dict[tuple[Term, bool] | str, Factor] = {}
        self._blocks: list[np.ndarray] = []

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The factors so far, in the order of their encoded columns."""
        return tuple(self._factors.values())

    @property
    def _next_column(self) -> int:
        return sum(factor.width for factor in self.factors)

    def map_of(self, factor: Factor) -> Any:
        """Return what the user gave as the neighbours among a factor's groups."""
        name = next((name for name in self._maps if folded(name) == folded(factor.name)), None)
        if name is None:
            given = f" It has only {listed(self._maps)}." if self._maps else ""
            raise DataError(
                f'spatial({factor.name}) needs the map, as neighbours={{"{factor.name}": pairs}}: '
                f"two columns of labels, or a GeoDataFrame.{given}"
            )
        self.unused_maps = [other for other in self.unused_maps if other != name]
        return self._maps[name]

    def add_last(self, factor: Factor, codes: np.ndarray) -> None:
        """Add a factor that no formula names, with each row's value or its level's number."""
        self._factors[factor.name] = replace(factor, encoded_column=self._next_column)
        self._blocks.append(codes[:, None])

    def values(self) -> np.ndarray:
        """Return the table's encoded columns."""
        return stack(len(self._table), self._blocks)

    def factor(self, variables: Term, grouping: bool = False) -> Factor:
        """Return the factor made of these variables, encoding it if it is new."""
        if (variables, grouping) not in self._factors:
            name = ":".join(variable.name for variable in variables)
            texts = tuple(variable.text for variable in variables)
            factor, block = learn_factor(self._table, name, texts, self._next_column, grouping)
            self._factors[variables, grouping] = factor
            self._blocks.append(block)
        return self._factors[variables, grouping]

    def columns(self, terms: tuple[Term, ...], most: int = MOST_COLUMNS) -> tuple[Column, ...]:
        """Return the columns of these terms, coded so that they have full rank."""
        factors = [[self.factor((variable,)) for variable in term] for term in terms]
        choices = [
            [_choices(factor, reduced) for factor, reduced in coded] for coded in _coding(factors)
        ]
        count = sum(prod(map(len, term)) for term in choices)
        if count > most:
            raise DataError(
                f"These terms make {count:,} columns; the limit is {most:,}. Use fewer "
                "interactions, or pool a category with many levels as (1 | group)."
            )
        return tuple(
            Column(":".join(name for name, _ in parts) or INTERCEPT, tuple(p for _, p in parts))
            for term in choices
            for parts in product(*term)
        )


def _coding(terms: list[list[Factor]]) -> list[list[tuple[Factor, bool]]]:
    """Ask Formulaic which categories must drop their first level for the columns to have full rank.

    It sees placeholders with plain names and two levels, so no text of the user's reaches its
    `eval`.
    """
    if terms == [[]]:
        return [[]]
    import formulaic

    factors = {f"f{factor.encoded_column}": factor for term in terms for factor in term}
    frame = pd.DataFrame(
        {name: pd.Categorical([0, 1]) if f.levels else [0.0, 1.0] for name, f in factors.items()}
    )
    text = " + ".join(
        ":".join(f"f{factor.encoded_column}" for factor in term) or "1" for term in terms
    )
    structure = formulaic.model_matrix(f"0 + {text}", frame, context={}).model_spec.structure
    return [
        [(factors[coded.factor.expr], coded.reduced) for coded in scoped.factors]
        for term in structure
        for scoped in term.scoped_terms
    ]


def _choices(factor: Factor, reduced: bool) -> list[tuple[str, tuple[int, int | None]]]:
    if factor.levels is not None:
        first = 1 if reduced else 0
        levels = list(enumerate(factor.levels))[first:]
        return [
            (f"{factor.name}={label}", (factor.encoded_column, number)) for number, label in levels
        ]
    if factor.width == 1:
        return [(factor.name, (factor.encoded_column, None))]
    return [
        (f"{factor.name}[{j + 1}]", (factor.encoded_column + j, None)) for j in range(factor.width)
    ]


def refuse_collinear(r: np.ndarray, columns: tuple[Column, ...], formula: str, rows: int) -> None:
    """Raise if a column is constant, or is a combination of those before it."""
    first = 0 if columns[0].parts else 1
    with np.errstate(over="ignore"):
        size = np.linalg.norm(r, axis=0)
        spread = np.linalg.norm(r[first:], axis=0)
    for j in range(first, len(columns)):
        name = columns[j].name
        if not np.isfinite(size[j]):
            raise DataError(
                f"In the formula {formula!r}, {name!r} is too large to compute with. Divide it by "
                "a constant, or take its logarithm."
            )
        dependent = r[j, j] <= max(1e-8 * spread[j], 1e-13 * size[j])
        if name.startswith(("bs(", "cr(")) and (dependent or spread[j] <= 1e-11 * size[j]):
            raise DataError(
                f"In the formula {formula!r}, the spline's column {name!r} is collinear with the "
                "others. Its knots may fall on one value that many rows share, such as 0: give "
                "different knots inside the range, as in bs(x, knots=[10, 20]), or a lower df. Or "
                "remove a term that the spline holds already."
            )
        if spread[j] <= 1e-11 * size[j]:
            raise DataError(
                f"In the formula {formula!r}, {name!r} has the same value in all {rows:,} rows, so "
                "it is collinear with the intercept and its effect cannot be estimated. Remove "
                "it, or merge categories so that every combination occurs."
            )
        if dependent:
            weights = linalg.solve_triangular(r[:j, :j], r[:j, j]) * spread[:j]
            others = [columns[i].name for i in np.flatnonzero(np.abs(weights) > 1e-5 * spread[j])]
            raise DataError(
                f"In the formula {formula!r}, {name!r} is collinear with {listed(others)}: it can "
                f"be computed from them in all {rows:,} rows, so their effects cannot be told "
                "apart. Remove one of them."
            )
