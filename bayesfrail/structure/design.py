"""A model's description with its data, and the steps that learn the one from the other."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError
from bayesfrail.formulas.collinearity import refuse_collinear
from bayesfrail.formulas.columns import Column, Learner, Predictor, matrix
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.parser import Formula
from bayesfrail.hazards.baselines.base import Span
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.numerics.triangles import triangle
from bayesfrail.structure.spec import PERIOD, Calendar, Spec


class Design(NamedTuple):
    """A model's description with the data that it was made from."""

    spec: Spec
    data: Data
    covariates: pd.DataFrame  # the columns that the formulas read
    values: np.ndarray  # their slots
    triangles: Mapping[str, np.ndarray]  # of each predictor's and group's design matrix

    def map[Result](self, function: Callable[["Design"], Result]) -> Iterable[Result]:
        """Apply a function to the design of each partition of the data."""
        return [function(self)]


@dataclass(frozen=True)
class Request:
    """The model that was asked for, before the data have said what its covariates are."""

    texts: Mapping[str, str]
    formulas: Mapping[str, Formula]
    hazard: Hazard
    origin: float
    makeham: bool
    overdispersion: bool

    @property
    def columns(self) -> list[str]:
        """The columns that the formulas name."""
        return list(dict.fromkeys(name for one in self.formulas.values() for name in one.columns))

    @property
    def factors(self) -> set[tuple[tuple[str, ...], bool]]:
        """The expressions of each factor, and whether it defines groups."""
        pooled = [group for formula in self.formulas.values() for group in formula.pooled]
        terms = [term for one in self.formulas.values() for term in one.terms]
        terms += [term for group in pooled for term in group.terms]
        groupings = {(tuple(piece.text for piece in group.by), True) for group in pooled}
        return groupings | {((piece.text,), False) for term in terms for piece in term}

    @property
    def omega(self) -> float:
        """The age that no row may reach."""
        baseline = self.hazard.baseline
        p = {"origin": self.origin} | dict.fromkeys(baseline.extras, np.inf)
        return self.origin + baseline.limit(p)

    def runs(self, dated: bool, available: Iterable[object]) -> bool:
        """Say whether the formulas use the calendar time that runs with age."""
        if PERIOD not in self.columns:
            return False
        own = PERIOD in {str(name).strip().lower() for name in available}
        if not dated and not own:
            raise DataError(
                f"{PERIOD!r} is the calendar time that runs with age, which needs birth= or "
                "cohort= in bf.Lifetimes, or year= in bf.Counts. Pass that."
            )
        if dated and own:
            raise DataError(
                f"{PERIOD!r} in a formula is the calendar time that runs with age, but the data "
                "have a column of that name too. Rename the column."
            )
        if dated and "cohort" in self.columns:
            raise DataError(
                f"Beside {PERIOD!r}, the name 'cohort' is kept for predictions such as "
                "at={'cohort': 1950}. Rename the column."
            )
        return dated

    def read_columns(self, runs: bool) -> list[str]:
        """Give those of `columns` that come from the table."""
        return [name for name in self.columns if not (runs and name == PERIOD)]

    @staticmethod
    def covariates(data: Data, origin: float, columns: Iterable[str], runs: bool) -> Table:
        """Give these columns under the formulas' names. A running period is that at the origin."""
        frame, found = data.table.frame, {}
        for name in columns:
            running = runs and name == PERIOD and data.cohort is not None
            found[name] = data.cohort + origin if running else frame[data.table.find(name)]  # type: ignore[operator]
        return Table(pd.DataFrame(found, frame.index, copy=False))

    def describe(self, table: Table, span: Span, runs: bool) -> tuple[Spec, np.ndarray]:
        """Learn the factors from a table of covariates, and give the model with its slots."""
        if (objection := self.hazard.baseline.objection_to_ages(span)) is not None:
            raise DataError(objection)
        learner = Learner(table)
        predictors = tuple(
            learner.predictor("log_variance" if name == "variance" else name, self.texts[name], one)
            for name, one in self.formulas.items()
        )
        calendar = _calendar(learner.factors, predictors) if runs else None
        options = self.makeham, self.overdispersion, calendar
        return Spec(self.hazard, span, learner.factors, predictors, *options), learner.values()


def _calendar(factors: tuple[Factor, ...], predictors: tuple[Predictor, ...]) -> Calendar:
    """Find the one factor that is linear in period; only then does H have a closed form."""
    factor, *others = (factor for factor in factors if PERIOD in factor.columns)
    level, *rest = predictors
    elsewhere = {slot for predictor in rest for slot in predictor.slots}
    elsewhere |= {slot for g in level.groups for column in g.columns for slot, _ in column.parts}
    alone = set(factor.columns) == {PERIOD} and factor.levels is None and factor.width == 1
    if alone and not others and factor.slot not in elsewhere:
        rates = np.diff(factor.encode(Table(pd.DataFrame({PERIOD: np.arange(1000, 3000)})))[:, 0])
        if np.allclose(rates, rates[0], rtol=1e-9, atol=0):
            return Calendar(factor.slot, float(rates.mean()))
    raise DataError(
        f"{PERIOD!r} runs with age, so it can only be a linear trend in the level, outside group "
        'terms: level="period", "sex * period" or "I(period - 2000)". For other shapes, split '
        "each life into spells by calendar year, with id=, and use the year as a covariate."
    )


def triangles_of(spec: Spec, values: np.ndarray, shares: np.ndarray) -> dict[str, np.ndarray]:
    """Give the `triangle` of each design matrix, with a running period at the central age."""

    def of(columns: tuple[Column, ...]) -> np.ndarray:
        def design(rows: slice) -> np.ndarray:
            if spec.calendar is None:
                return matrix(columns, values[rows])
            central = spec.calendar.later(values[rows], spec.span.central - spec.origin)
            return matrix(columns, central)

        if len(columns) == 1 and not columns[0].parts:
            return np.sqrt([[shares.sum()]])
        return triangle(design, shares)

    parts = {one.name: one.columns for one in spec.predictors}
    parts |= {group.name: group.columns for group in spec.groups}
    parts |= {key: a.columns + b.columns for key, (a, b) in spec.partners.items()}
    return {name: of(columns) for name, columns in parts.items()}


def check_triangles(spec: Spec, triangles: Mapping[str, np.ndarray], rows: int) -> None:
    """Refuse collinear covariates."""
    for predictor in spec.predictors:
        refuse_collinear(triangles[predictor.name], predictor.columns, predictor.formula, rows)
        for group in predictor.groups:
            refuse_collinear(triangles[group.name], group.columns, predictor.formula, rows)
