"""Take the draws from a trace of the PyMC graph, once it is shown to be of this model."""

from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from bayesfrail.data.counts import OVERDISPERSION
from bayesfrail.errors import DataError, Diagnostic, IntervalWarning, counted, listed
from bayesfrail.hazards.baselines.base import LEVEL, OMEGA, SLOPE
from bayesfrail.hazards.components import MAKEHAM
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.inference.geometry import standardise
from bayesfrail.inference.modes import second_mode_problems, starting_values
from bayesfrail.inference.refinement import accurate_approximation
from bayesfrail.inference.results import DESIGN_CORRECTED, MODEL, SAMPLE
from bayesfrail.inference.samplers import TRACE, Sampled
from bayesfrail.inference.survey import correct_draws
from bayesfrail.likelihood.observations import LOG_LIKELIHOOD
from bayesfrail.model.assemble import model_title
from bayesfrail.model.design import Design
from bayesfrail.model.free_parameters import Free, FreeParameter
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.namespace import NUMPY

_PROBES = 5  # draws at which the trace is checked
# The free variables of other models. In a trace of this one, they could only be a user's own.
_USUAL = [
    name
    for parameter in (LEVEL, SLOPE, VARIANCE, MAKEHAM, OMEGA, OVERDISPERSION)
    for name in (parameter.central_name, parameter.effects_name)
]
_NO_STATISTICS = (
    "The trace has no record of divergences, so it may not be from NUTS. R-hat and effective "
    "sample sizes cannot tell whether an approximation such as ADVI is near the posterior."
)
RESAMPLE = "Sample model.pymc of this same model, with all of its variables, and pass that."


def read_trace(
    parametrisation: Parametrisation, trace: Any, terms: int, added: Collection[str]
) -> Sampled:
    """Return its free parameters, statistics and other variables. ``added`` names the graph's."""
    posterior = _posterior(trace)
    names = [parameter.name for parameter in parametrisation.free_parameters]
    if missing := [name for name in names if name not in posterior]:
        raise DataError(
            f"This trace is not of this model: it lacks the variables {listed(missing)}. {RESAMPLE}"
        )
    free = {
        parameter.name: _draws(posterior, parameter)
        for parameter in parametrisation.free_parameters
    }
    _check_reported(parametrisation, free, posterior)
    title = posterior.attrs.get(MODEL)
    if title not in (None, model_title(parametrisation.spec)):
        raise DataError(f"These draws are of a fit with another model: {title}. {RESAMPLE}")
    if surplus := [name for name in _USUAL if name in posterior and name not in {*free, *added}]:
        raise DataError(
            f"This trace is not of this model: it has {listed(surplus)}, which the model does not. "
            f"{RESAMPLE}"
        )

    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    statistics = {}
    if isinstance(trace, xr.DataTree) and "sample_stats" in trace.children:
        for name, array in trace["sample_stats"].data_vars.items():
            if array.dims == SAMPLE and array.shape == shape and array.dtype.kind in "biuf":
                statistics[str(name)] = array.to_numpy()
    notes = () if "diverging" in statistics else (_NO_STATISTICS,)
    statistics.setdefault("diverging", np.zeros(shape, dtype=bool))
    known = {*free, *parametrisation.layout, LOG_LIKELIHOOD}
    # Two underscores end PyMC's names for the transformed values of its variables.
    added_by_user = [
        name for name in posterior if name not in known and not str(name).endswith("__")
    ]
    others = posterior[added_by_user].drop_vars(SAMPLE, errors="ignore")
    record = {"path": "rows", "terms": terms, "likelihood_error": 0.0, "sampler": "PyMC"}
    corrected = DESIGN_CORRECTED in posterior.attrs
    return Sampled(free, statistics, record, [], others, TRACE, corrected, notes)


def _posterior(trace: Any) -> xr.Dataset:
    if isinstance(trace, xr.DataTree):
        if trace.name != "posterior" and "posterior" not in trace.children:
            raise DataError(
                f"This trace has no posterior, only {listed(trace.children) or 'nothing'}. Pass "
                "what pm.sample gives; for draws from the priors, use model.prior_predictive()."
            )
        trace = (trace if trace.name == "posterior" else trace["posterior"]).to_dataset()
    if not isinstance(trace, xr.Dataset):
        raise DataError(
            f"from_trace() takes the DataTree that pm.sample gives, not {type(trace).__name__}."
        )
    if not set(SAMPLE) <= set(trace.dims) or trace.sizes["draw"] < 4:
        raise DataError(
            "The trace needs the dimensions chain and draw, with 4 draws or more. Pass it as "
            "pm.sample gave it; to choose one chain, write sel(chain=[0]) with the brackets."
        )
    drawn = [name for name in trace if set(SAMPLE) <= set(trace[name].dims)]
    return trace[drawn].transpose(*SAMPLE, ...)


def _draws(posterior: xr.Dataset, free_parameter: FreeParameter) -> np.ndarray:
    array = posterior[free_parameter.name]
    values = np.array(array, dtype=float).reshape(*array.shape[:2], -1)
    if values.shape[-1] != free_parameter.size:
        raise DataError(
            f"This trace is not of this model: its {free_parameter.name!r} has "
            f"{counted(values.shape[-1], 'element')}, and the model's has {free_parameter.size:,}. "
            f"{RESAMPLE}"
        )
    low, high = free_parameter.prior.support
    if not (np.isfinite(values) & (values >= low) & (values <= high)).all():
        raise DataError(
            f"Some draws of {free_parameter.name!r} are missing, or impossible under its prior, "
            f"{free_parameter.prior}. {RESAMPLE}"
        )
    return values


def _probes(array: np.ndarray) -> np.ndarray:
    """Return a few draws of an array that is by chain and draw."""
    flat = array.reshape(-1, *array.shape[2:])
    return flat[np.linspace(0, len(flat) - 1, _PROBES).astype(int)]


def _check_reported(parametrisation: Parametrisation, free: Free, posterior: xr.Dataset) -> None:
    """Refuse a trace whose coefficients, where it has them, are not those of its free variables."""
    probes = {name: _probes(value) for name, value in free.items()}
    for name, variable in parametrisation.reported(NUMPY, probes).items():
        if name in posterior:
            expected = variable.stacked()
            in_trace = _probes(posterior[name].to_numpy())
            labels = [list(map(str, posterior[dim].values)) for dim in posterior[name].dims[2:]]
            alike = labels == [list(map(str, wanted)) for wanted in variable.coords.values()]
            labelled = set(posterior[name].dims) <= set(posterior.coords) and name not in free
            if (
                expected.shape != in_trace.shape
                or not np.allclose(expected, in_trace, rtol=0, atol=1e-5 * np.abs(expected).max())
                or (labelled and not alike)
            ):
                raise DataError(
                    f"This trace is not of this model: its {name!r} does not follow from its "
                    f"free variables, so it has other data, formulas or origin. {RESAMPLE}"
                )


def same_likelihood(trace: Any, free: Free, compute: Callable[[Free], np.ndarray]) -> bool | None:
    """Say whether a trace's log-likelihood is what ``compute`` gives; None if it has none.

    ``free`` holds the trace's free parameters, as `read_trace` gave them.
    """
    posterior = _posterior(trace)
    if LOG_LIKELIHOOD not in posterior:
        return None
    expected = compute({name: _probes(value) for name, value in free.items()})
    in_trace = _probes(posterior[LOG_LIKELIHOOD].to_numpy())
    return in_trace.shape == expected.shape and np.allclose(
        expected, in_trace, rtol=1e-7, atol=1e-4
    )


def completed(design: Design, parametrisation: Parametrisation, sampled: Sampled) -> Sampled:
    """Finish a trace as `sample_posterior` does: correct for a survey, and look for modes.

    Where the graph was changed, the posterior's modes are not those that the model knows.
    """
    changed = sampled.provenance.changed_graph
    shape = sampled.statistics["diverging"].shape
    free = {name: value.reshape(-1, value.shape[-1]) for name, value in sampled.free.items()}
    coefficients = parametrisation.coefficients(NUMPY, free)
    problems = []
    # Finding an approximation takes passes over the data, so that waits until it is needed.
    approximate = cache(partial(accurate_approximation, design, parametrisation, coefficients))
    if design.data.survey is not None and not sampled.design_corrected:
        approximation = approximate()
        start = starting_values(design, parametrisation)
        coordinates = standardise(parametrisation, approximation, start)
        points = coordinates.points(free).reshape(*shape, -1)
        corrected = coordinates.values(correct_draws(design, coordinates, approximation, points))
        sampled = sampled._replace(free=corrected, design_corrected=True)
        if changed:
            text = (
                "The correction for the survey's design is that of the unchanged model, and "
                "leaves added variables as they were sampled. Take the intervals as rough."
            )
            problems.append(Diagnostic("survey_design", text, IntervalWarning))
    if not changed:
        problems += second_mode_problems(parametrisation, approximate, sampled.free)
    return sampled._replace(problems=problems)
