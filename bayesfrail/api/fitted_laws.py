"""The law that a fit or a maximum gives at some covariates."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.api.composed_laws import Profile, composed_law, is_composed
from bayesfrail.api.law import Law, as_period_table, fitted_to, with_stack, with_walks
from bayesfrail.data.frames import as_pandas
from bayesfrail.data.mix import NO_COVARIATES
from bayesfrail.errors import DataError, warn_of
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.shape import KNOTS
from bayesfrail.hazards.walked import by_draw
from bayesfrail.inference.provenance import POSTERIOR, PRIORS
from bayesfrail.inference.results import SAMPLE
from bayesfrail.numerics.namespace import NUMPY, Parameters
from bayesfrail.quantities.cautions.laws import law_past_the_years
from bayesfrail.quantities.coverage import Coverage
from bayesfrail.quantities.evidence import Evidence
from bayesfrail.quantities.from_draws import stack_of
from bayesfrail.quantities.given_draws import as_part_of, with_entries
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.quantities.profiles import Cell, given_cell
from bayesfrail.structure.draws import count_draws, select
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec


def law_at(spec: Spec, coefficients: Coefficients, coverage: Coverage, at: Profile) -> Law:
    """Give the law of one set of coefficients, at given covariates."""
    at = as_pandas(at)
    if is_composed(spec):
        evidence = Evidence(coverage)
        alone = Posterior(spec, (1, 1), coefficients, NO_COVARIATES, POSTERIOR, evidence=evidence)
        return composed_law(alone, 0, at)
    cell = given_cell(spec, at)
    warn_of(law_past_the_years(coverage, spec, cell))
    return fitted_to(_in_one_draw(spec, coefficients, cell, at), coverage.ages)


def law_of_posterior(posterior: Posterior, draw: int | None, at: Profile) -> Law:
    """Give the law of one draw or of all, at given covariates, which may name new groups."""
    if not (draw is None or (isinstance(draw, Integral) and 0 <= draw < posterior.size)):
        raise DataError(f"draw= is a whole number from 0 to {posterior.size - 1}, not {draw!r}.")
    at = as_pandas(at)
    spec = posterior.spec
    if is_composed(spec):
        return composed_law(posterior, draw, at)
    cell = given_cell(posterior.spec, at)
    coefficients, values, notes = posterior.for_cell(cell)
    coverage = (posterior.evidence or Evidence.of_span(spec)).coverage
    notes += law_past_the_years(coverage, spec, cell)
    warn_of(notes)
    cell = cell._replace(values=values)
    if draw is not None:
        law = _in_one_draw(spec, select(coefficients, np.array([draw])), cell, at)
        return law if posterior.provenance == PRIORS else fitted_to(law, coverage.ages)

    chains, draws = map(np.arange, posterior.shape)
    coords = {"chain": chains, "draw": ("draw", draws, posterior.mark())}
    given: dict[str, Any] = {}
    for parameter, values in _values(spec, coefficients, cell, at).items():
        dims = ["person"] * (values.ndim > 1 + bool(parameter.elements))
        dims += [parameter.elements.dimension] if parameter.elements else []
        by_chain = values.reshape(*posterior.shape, *values.shape[1:])
        given[parameter.name] = xr.DataArray(by_chain, coords, (*SAMPLE, *dims))
    law = _law(spec, cell, given)
    stack = as_part_of(stack_of(law), posterior, cell, notes)
    if entries := _walk_entries(spec, coefficients, cell):
        stack = with_entries(stack, entries)
        law = with_walks(law, stack.first.spec.hazard, {})
    return with_stack(law, stack)


def _spec_of(spec: Spec, cell: Cell) -> Spec:
    return spec.as_period_table() if cell.period else spec


def _walk_entries(spec: Spec, coefficients: Coefficients, cell: Cell) -> Parameters:
    """Give what a law needs beside its parameters, if its people live through several years."""
    spec = _spec_of(spec, cell)
    if not spec.walks or spec.calendar is None:
        return {}
    entries = spec.walk_entries(coefficients, spec.inputs(cell.values))
    return by_draw(entries, count_draws(coefficients))


def _values(
    spec: Spec, coefficients: Coefficients, cell: Cell, at: Profile
) -> dict[Parameter, np.ndarray]:
    """Give each parameter of the hazard by draw, any people, and any elements."""
    spec = _spec_of(spec, cell)
    p = spec.parameters(NUMPY, coefficients, cell.values)
    size = (count_draws(coefficients), len(cell.values))
    found = {}
    for parameter in spec.hazard.declare():
        values = np.stack([np.broadcast_to(p[key], size) for key in parameter.entry_names], axis=-1)
        shared_vector = parameter.elements and not parameter.covariates
        if shared_vector or not isinstance(at, pd.DataFrame):
            values = values[:, 0]
        found[parameter] = values if parameter.elements else values[..., 0]
    return found


def _in_one_draw(spec: Spec, coefficients: Coefficients, cell: Cell, at: Profile) -> Law:
    drawn = _values(spec, coefficients, cell, at)
    law = _law(spec, cell, {parameter.name: values[0] for parameter, values in drawn.items()})
    if entries := _walk_entries(spec, coefficients, cell):
        index = 0 if isinstance(at, pd.DataFrame) else (0, 0)
        entries = {k: value[index] if np.ndim(value) else value for k, value in entries.items()}
        return with_walks(law, _spec_of(spec, cell).hazard, entries)
    return law


def _law(spec: Spec, cell: Cell, given: dict[str, Any]) -> Law:
    hazard = spec.hazard
    if hazard.shape:
        given = given | {KNOTS: hazard.shape.knots}
    law = Law(hazard.baseline, hazard.frailty, origin=spec.origin, **given)
    return as_period_table(law, spec.as_period_table().hazard) if cell.period else law
