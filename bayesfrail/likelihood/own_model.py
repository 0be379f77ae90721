"""Check a user's arrays and variables, and add their lifetimes to their own PyMC model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.pytensorf import rvs_in_graph
from pytensor.graph import Variable

from bayesfrail.data.lifetimes import PartialLifetimes
from bayesfrail.errors import DataError
from bayesfrail.hazards.components import check_elements, check_sign
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.likelihood.bands import TOUCHING
from bayesfrail.likelihood.graph import observe
from bayesfrail.likelihood.lives.outcome import LifeOutcome
from bayesfrail.model.own_parts import check_own_parts
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import Array
from bayesfrail.numerics.symbolic import PYTENSOR


def add_lifetimes(
    name: str,
    hazard: Hazard,
    origin: float,
    parameters: Mapping[str, Any],
    columns: Mapping[str, Any],
    dims: str | Sequence[str] | None,
) -> Array:
    """Add the observed variable that `lifetime` describes."""
    if pm.Model.get_context(error_if_none=False) is None:
        raise DataError("bf.lifetime adds to a PyMC model. Call it inside `with pm.Model():`.")
    columns = {key: value for key, value in columns.items() if value is not None}
    frame = _frame(columns)
    lives = PartialLifetimes(frame, entry="entry", exit="exit", event="event")
    youngest, oldest = lives.age_range(origin, lives.exit)
    span = Span(origin, youngest, float(lives.exit.mean()), oldest)
    lives.check_ages(origin, hazard.omega(origin))
    if (objection := hazard.baseline.objection_to_ages(span)) is not None:
        raise DataError(objection)
    check_own_parts(Spec.without_covariates(hazard, span))

    arrays = {"entry": lives.entries(origin), "exit": lives.exit, "died": lives.died.astype(float)}
    if "follow_up_end" in columns:
        arrays["follow_up_end"] = lives.table.amounts("follow_up_end", infinite=True)
        lives.table.refuse(
            arrays["follow_up_end"] < lives.exit - TOUCHING,
            "follow_up_end= is before the exit",
            "Give the age at which each person's follow-up would have ended, not its length.",
            ["exit", "follow_up_end"],
        )
    data = {}
    for key, given in zip(arrays, columns.values(), strict=True):
        data[key] = given if isinstance(given, Variable) and given.ndim else arrays[key]
    data = {key: pt.as_tensor(value).astype("float64") for key, value in data.items()}

    p: dict[str, Array] = {"origin": origin}
    for parameter in hazard.declare():
        value = _parameter(parameter, parameters[parameter.name], len(frame))
        p |= parameter.entries(PYTENSOR, value)
    outcome = LifeOutcome(hazard, arrays, np.empty((len(frame), 0)))
    return observe(
        name,
        outcome,
        Mortality.of(PYTENSOR, hazard, p),
        data,
        (dims,) if isinstance(dims, str) else dims,
    )


def _frame(columns: Mapping[str, Any]) -> pd.DataFrame:
    """Return the data's present values, a row for each person."""
    values = {}
    for name, column in columns.items():
        if isinstance(column, str):
            raise DataError(f"{name}= takes the values themselves here, as in df[{column!r}].")
        if isinstance(column, Variable):
            if rvs_in_graph(column):
                raise DataError(f"{name}= is data, so it cannot depend on a random variable.")
            column = column.eval(mode="FAST_COMPILE")
        values[name] = np.asarray(column)
    shapes = {name: array.shape for name, array in values.items() if array.ndim}
    if values["exit"].ndim != 1 or len(set(shapes.values())) > 1:
        raise DataError(f"The data need one value for each person, but their shapes are {shapes}.")
    return pd.DataFrame(
        {name: array if array.ndim else array.item() for name, array in values.items()}
    )


def _parameter(parameter: Parameter, given: Any, people: int) -> Array:
    """Return a parameter as a vector, whose log density is −inf where it is out of bounds."""
    name = parameter.name
    if not isinstance(given, Variable):
        given = np.asarray(given)
        if given.dtype.kind not in "iuf" or not np.isfinite(given).all():
            raise DataError(f"{name}= must be a PyMC variable, or finite numbers.")
        check_sign(parameter, given)
        given = given.astype(float)
    value = pt.atleast_1d(pt.as_tensor(given).astype("float64"))
    length = value.type.shape[0]
    if parameter.elements is not None:
        check_elements(parameter, len(parameter.elements.labels) if length is None else length)
        return pt.specify_shape(value, len(parameter.elements.labels))
    if value.ndim > 1 or length not in (None, 1, people):
        raise DataError(
            f"{name}= needs one value, or one for each of the {people:,} people, but its shape is "
            f"{value.type.shape}. For a value by group, index it by each person's group."
        )
    if parameter.lowest > -np.inf:
        return check_parameters(value, value >= parameter.lowest, msg=f"{name} is not negative")
    return value
