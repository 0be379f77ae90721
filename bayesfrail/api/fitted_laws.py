"""The law that a fit or a maximum gives at some covariates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.api.law import Law, awaiting_entry, fitted_law
from bayesfrail.data.covariate_distribution import NO_COVARIATES
from bayesfrail.data.frames import as_pandas
from bayesfrail.diagnostics.results.extrapolation import law_past_the_years
from bayesfrail.errors import DataError, Diagnostic, warn_of
from bayesfrail.formulas.period import ENTRY
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.components import MAKEHAM
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.parameter import entry_names
from bayesfrail.hazards.terms import KNOTS, TREND, Shape
from bayesfrail.inference.results import SAMPLE
from bayesfrail.inference.samplers import POSTERIOR, PRIORS
from bayesfrail.model.assemble import model_title
from bayesfrail.model.effects.base import Coefficients, count_draws, select
from bayesfrail.model.spec import Spec
from bayesfrail.model.time_scales import SinceEntry
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.data_support import Coverage, DataSupport
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.profiles import given_cell, set_by_entry
from bayesfrail.prediction.stack import Stack

type Profile = Mapping[str, Any] | pd.DataFrame | None

_KEYWORDS = (LEVEL.name, SLOPE.name, VARIANCE.name, MAKEHAM.name, TREND.name)  # of `Law`, in order


def law_at(spec: Spec, coefficients: Coefficients, coverage: Coverage, at: Profile) -> Law:
    """Return the law of one set of coefficients, at given covariates."""
    data_support = DataSupport(coverage)
    posterior = Posterior(
        spec, (1, 1), coefficients, NO_COVARIATES, POSTERIOR, data_support=data_support
    )
    return law_of_posterior(posterior, 0, at)


def law_of_posterior(posterior: Posterior, draw: int | None, at: Profile) -> Law:
    """Return the law of one draw or of all, at given covariates, which may name new groups."""
    if not (draw is None or (isinstance(draw, Integral) and 0 <= draw < posterior.size)):
        raise DataError(f"draw= is a whole number from 0 to {posterior.size - 1}, not {draw!r}.")
    at = as_pandas(at)
    if not isinstance(at, Mapping | pd.DataFrame | None):
        raise DataError(f"at= takes a dict or a DataFrame, not {type(at).__name__}.")
    at = {} if at is None else at
    time_scale = posterior.spec.time_scale
    if not isinstance(time_scale, SinceEntry):
        return _law(posterior, draw, at)
    # Any age at entry will do to check the other covariates, and to describe the hazard.
    implied = time_scale.covariates(time_scale.middle)
    typical = _law(posterior.entering_at(time_scale.middle), draw, _with(at, implied))
    return awaiting_entry(typical, partial(_entering, posterior, draw, at))


def _entering(
    posterior: Posterior, draw: int | None, at: Mapping[str, Any] | pd.DataFrame, age: float
) -> Law:
    """Return the law of those who enter at an age."""
    posterior = posterior.entering_at(age)
    given = {name: at[name] for name in at if name != ENTRY}
    if isinstance(at, pd.DataFrame):
        given = {k: v.iloc[0] if v.nunique() == 1 else None for k, v in given.items()}
    return _law(posterior, draw, _with(at, set_by_entry(posterior.spec, given)))


def _with(at: Mapping[str, Any] | pd.DataFrame, values: dict[str, Any]) -> Profile:
    """Add some covariates' values to a profile, or to each row of a frame."""
    return at.assign(**values) if isinstance(at, pd.DataFrame) else {**at, **values}


def _law(posterior: Posterior, draw: int | None, at: Profile) -> Law:
    """Return the law at a profile that sets every covariate."""
    cell = given_cell(posterior.spec, at)
    coefficients, values, notes = posterior.for_cell(cell)
    data_support = posterior.data_support or DataSupport.of_span(posterior.spec)
    notes += law_past_the_years(data_support.coverage, posterior.spec, cell)
    warn_of(notes)

    spec = posterior.spec.period_table if cell.period else posterior.spec
    if draw is not None:
        coefficients = select(coefficients, np.array([draw]))
    shape = (count_draws(coefficients), len(values))
    mortality = spec.untabulated(NUMPY, coefficients, spec.inputs(values)).broadcast_draws(shape[0])
    by_person = isinstance(at, pd.DataFrame)
    # The arguments of `Law` describe one hazard of all deaths by age, and no other.
    plain = not (spec.hazard.parts or spec.time_scale.since_entry or spec.hazard.terms(KnownRates))
    title = "" if plain else model_title(posterior.spec)
    if plain:
        parameters = _keyword_values(
            mortality, shape, by_person, posterior if draw is None else None
        )
    else:
        index = (slice(None) if draw is None else 0, slice(None) if by_person else 0)
        parameters = _values_by_cause(mortality.map(lambda x: np.broadcast_to(x, shape)[index]))
    if draw is None:
        stack = _draws_by_person(
            posterior, spec, mortality, len(values) if by_person else None, notes
        )
        return fitted_law(stack, parameters, title)
    # What everyone shares stays one number, so that they share a table too.
    one_draw = mortality.map(lambda x: x[0] if x.shape[1] > 1 else x[0, 0])
    ages = None if posterior.provenance == PRIORS else data_support.coverage.ages
    return fitted_law(
        one_draw.raised(np.zeros(len(values)) if by_person else 0.0), parameters, title, ages
    )


def _draws_by_person(
    posterior: Posterior,
    spec: Spec,
    mortality: Mortality,
    people: int | None,
    notes: list[Diagnostic],
) -> Stack:
    """Return a posterior without covariates for each person, whose draws pair with the fit's."""
    data_support = posterior.data_support
    if data_support is not None:
        coverage = replace(data_support.coverage, groups={}, years={})
        data_support = replace(data_support, coverage=coverage, sparse=())
    texts = (*notes, *posterior.provenance.notes)
    given, provenance = spec.given(mortality), replace(posterior.provenance, notes=texts)

    def member(person: int) -> Posterior:
        arrays = ((key, x) for key, x in mortality.p.items() if np.ndim(x))
        coefficients = {key: x[:, [min(person, x.shape[1] - 1)]] for key, x in arrays}
        return Posterior(
            given,
            posterior.shape,
            coefficients,
            NO_COVARIATES,
            provenance,
            pairing=posterior.draw_set.digest,
            data_support=data_support,
        )

    if people is None:
        return Stack({(): member(0)})
    return Stack({(j,): member(j) for j in range(people)}, {"person": list(range(people))})


def _keyword_values(
    mortality: Mortality, shape: tuple[int, int], by_person: bool, drawn_from: Posterior | None
) -> dict[str, Any]:
    """Return the parameters as `Law` takes them: of all draws as DataArrays, or else of one."""
    values: dict[str, Any] = {}
    for parameter in mortality.hazard.declare():
        columns = [np.broadcast_to(mortality.p[key], shape) for key in parameter.entry_names]
        array, dims = np.stack(columns, axis=-1).astype(float), ["person"]
        if not by_person or (parameter.elements and not parameter.covariates):
            array, dims = array[:, 0], []
        if parameter.elements:
            dims.append(parameter.elements.dimension)
        else:
            array = array[..., 0]
        if drawn_from is None:
            values[parameter.name] = np.asarray(array[0])
            continue
        chains, draws = map(np.arange, drawn_from.shape)
        coords = {"chain": chains, "draw": ("draw", draws, drawn_from.mark())}
        by_chain = array.reshape(*drawn_from.shape, *array.shape[1:])
        values[parameter.name] = xr.DataArray(by_chain, coords, (*SAMPLE, *dims))
    if drawn_from is None:
        values = {name: values[name] for name in _KEYWORDS if name in values} | values
    for spline in mortality.hazard.terms(Shape):
        values[KNOTS] = np.array(spline.knots)
    return values


def _values_by_cause(mortality: Mortality) -> dict[str, Any]:
    """Return each parameter by any draws and people, in a dict over the causes that have it."""
    values: dict[str, Any] = {}
    for name in entry_names(mortality.hazard.declare()):
        keys = {x.cause: x.key(name) for x in mortality.hazard.transitions}
        by_cause = {cause: mortality.p[key] for cause, key in keys.items() if key in mortality.p}
        values[name] = mortality.p.get(name, by_cause)
    return values
