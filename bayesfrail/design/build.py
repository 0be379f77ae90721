"""Check a model's arguments against its data, and describe it."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.table import Table
from bayesfrail.design.covariates import Factor
from bayesfrail.design.formula import Formula, parse
from bayesfrail.design.predictors import Column, Learner, Predictor, matrix
from bayesfrail.design.scaling import refuse_collinear, triangle
from bayesfrail.design.spec import PERIOD, Calendar, Spec
from bayesfrail.errors import DataError
from bayesfrail.laws.mortality import Mortality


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


def build_design(
    data: Data,
    texts: Mapping[str, str],
    mortality: Mortality,
    origin: float,
    makeham: bool,
    overdispersion: bool,
) -> Design:
    """Give the design of a model. ``texts`` holds the formulas of level, slope and variance."""
    _check_options(data, origin, makeham, overdispersion)
    formulas = _formulas(texts, mortality)
    columns = list(dict.fromkeys(name for one in formulas.values() for name in one.columns))
    runs = PERIOD in columns and data.cohort is not None
    if PERIOD in columns and not runs and PERIOD not in map(_folded, data.table.frame.columns):
        raise DataError(
            f"{PERIOD!r} is the calendar time that runs with age, which needs birth= or cohort= "
            "in bf.Lifetimes, or year= in bf.Counts. Pass that."
        )
    data = data.using(name for name in columns if not (runs and name == PERIOD))
    baseline = mortality.baseline
    omega = origin + baseline.limit({"origin": origin} | dict.fromkeys(baseline.extras, np.inf))
    span = data.span(float(origin), omega)
    if (objection := baseline.objection_to_ages(span)) is not None:
        raise DataError(objection)

    table = _with_period(data, origin, columns) if runs else data.table
    learner = Learner(table)
    predictors = tuple(
        learner.predictor("log_variance" if name == "variance" else name, texts[name], formula)
        for name, formula in formulas.items()
    )
    values = learner.values()
    calendar = _calendar(learner.factors, predictors) if runs else None
    spec = Spec(mortality, span, learner.factors, predictors, makeham, overdispersion, calendar)
    variance = spec.predictor("log_variance")
    if isinstance(data, Lifetimes) and variance is not None and variance.slots:
        data.require_constant(values[:, variance.slots], f"The variance, {variance.formula!r},")
    covariates = pd.DataFrame(
        {name: table.frame[table.find(name)] for name in columns}, table.frame.index, copy=False
    )
    return Design(spec, data, covariates, values, _triangles(spec, values, data.shares))


def _folded(name: object) -> str:
    return str(name).strip().lower()


def _check_options(data: Data, origin: float, makeham: bool, overdispersion: bool) -> None:
    if not isinstance(data, Data):
        raise DataError(
            f"A model takes bf.Lifetimes or bf.Counts, not {type(data).__name__}. Wrap the table "
            'first, as in bf.Lifetimes(df, entry="entry", exit="exit", event="died").'
        )
    check_origin(origin)
    for name, flag in (("makeham", makeham), ("overdispersion", overdispersion)):
        if not isinstance(flag, bool):
            raise DataError(f"{name}= is True or False, not {flag!r}; the model estimates it.")
    if overdispersion and not isinstance(data, Counts):
        raise DataError(
            "overdispersion=True is for bf.Counts. Between individual lifetimes, frailty and "
            "(1 | group) terms take its place."
        )


def check_origin(origin: float) -> None:
    """Refuse an origin that is not an age."""
    if not (isinstance(origin, Real) and 0 <= origin < np.inf):
        raise DataError(f"origin= must be an age in years, 0 or more, not {origin!r}.")


def _formulas(texts: Mapping[str, str], mortality: Mortality) -> dict[str, Formula]:
    formulas = {name: parse(text, name) for name, text in texts.items()}
    absent = {}
    if not mortality.baseline.has_slope:
        absent["slope"] = f"{type(mortality.baseline).__name__} has no slope"
    if mortality.frailty is None:
        absent["variance"] = "with frailty=None there is no variance"
    for name, reason in absent.items():
        if formulas.pop(name).columns:
            raise DataError(f"{name}={texts[name]!r} cannot be used: {reason}. Leave it out.")
    return formulas


def _with_period(data: Data, origin: float, columns: list[str]) -> Table:
    assert data.cohort is not None
    if PERIOD in data.table.frame.columns:
        raise DataError(
            f"{PERIOD!r} in a formula is the calendar time that runs with age, but the data have "
            "a column of that name too. Rename the column."
        )
    if "cohort" in columns:
        raise DataError(
            f"Beside {PERIOD!r}, the name 'cohort' is kept for predictions such as "
            "at={'cohort': 1950}. Rename the column."
        )
    return Table(data.table.frame.assign(**{PERIOD: data.cohort + origin}))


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


def _triangles(spec: Spec, values: np.ndarray, shares: np.ndarray) -> dict[str, np.ndarray]:
    def of(columns: tuple[Column, ...]) -> np.ndarray:
        def design(rows: slice) -> np.ndarray:
            if spec.calendar is None:
                return matrix(columns, values[rows])
            central = spec.calendar.later(values[rows], spec.span.central - spec.origin)
            return matrix(columns, central)

        return triangle(design, shares)

    def checked(columns: tuple[Column, ...], formula: str) -> np.ndarray:
        if len(columns) == 1 and not columns[0].parts:
            return np.ones((1, 1))
        r = of(columns)
        refuse_collinear(r, columns, formula, len(values))
        return r

    triangles = {}
    for predictor in spec.predictors:
        triangles[predictor.name] = checked(predictor.columns, predictor.formula)
        triangles |= {g.name: checked(g.columns, predictor.formula) for g in predictor.groups}
    return triangles | {key: of(a.columns + b.columns) for key, (a, b) in spec.partners.items()}
