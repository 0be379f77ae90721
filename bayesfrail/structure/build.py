"""Check a model's arguments against its data, and describe it."""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from bayesfrail.data.base import Data
from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.data.partitioned import PartitionedLifetimes
from bayesfrail.errors import DataError
from bayesfrail.formulas.parser import Formula, parse
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.structure.design import Design, Request, check_triangles, triangles_of
from bayesfrail.structure.partitioned import partitioned_design


def build_design(
    data: Data,
    texts: Mapping[str, str],
    hazard: Hazard,
    origin: float,
    makeham: bool,
    overdispersion: bool,
) -> Design:
    """Give the design of a model. ``texts`` holds the formulas of level, slope and variance."""
    _check_options(data, origin, makeham, overdispersion)
    formulas = _formulas(texts, hazard)
    request = Request(texts, formulas, hazard, float(origin), makeham, overdispersion)
    if isinstance(data, PartitionedLifetimes):
        return partitioned_design(data, request)
    runs = request.runs(data.cohort is not None, data.table.frame.columns)
    data = data.using(request.read_columns(runs))
    span = data.span(request.origin, request.omega)
    table = request.covariates(data, origin, request.columns, runs)
    spec, values = request.describe(table, span, runs)
    variance = spec.predictor("log_variance")
    if isinstance(data, Lifetimes) and variance is not None and variance.slots:
        data.require_constant(values[:, variance.slots], f"The variance, {variance.formula!r},")
    triangles = triangles_of(spec, values, data.shares / data.shares.sum())
    check_triangles(spec, triangles, len(data))
    return Design(spec, data, table.frame, values, triangles)


def _check_options(data: object, origin: float, makeham: bool, overdispersion: bool) -> None:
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


def _formulas(texts: Mapping[str, str], hazard: Hazard) -> dict[str, Formula]:
    formulas = {name: parse(text, name) for name, text in texts.items()}
    absent = {}
    if not hazard.baseline.has_slope:
        absent["slope"] = f"{type(hazard.baseline).__name__} has no slope"
    if hazard.frailty is None:
        absent["variance"] = "with frailty=None there is no variance"
    for name, reason in absent.items():
        if formulas.pop(name).columns:
            raise DataError(f"{name}={texts[name]!r} cannot be used: {reason}. Leave it out.")
    return formulas
