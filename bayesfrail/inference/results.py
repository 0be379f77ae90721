"""Posterior draws as the DataTree that ArviZ takes, with their notes and convergence checks."""

from collections.abc import Iterable, Iterator
from importlib.metadata import version

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.errors import Diagnostic, SamplingWarning, counted, listed
from bayesfrail.inference.samplers import Sampled
from bayesfrail.model.assemble import model_title
from bayesfrail.model.design import Design
from bayesfrail.model.free_parameters import Free, FreeParameter
from bayesfrail.model.parametrisation import Parametrisation, element_names
from bayesfrail.numerics.mcmc import diagnose
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.threads import in_batches, threaded

SAMPLE = ("chain", "draw")
# Attributes of the posterior, by which it is known if it comes back as a trace.
MODEL = "bayesfrail_model"
DESIGN_CORRECTED = "bayesfrail_design_corrected"


def to_datatree(parametrisation: Parametrisation, sampled: Sampled) -> xr.DataTree:
    """Return the groups ``posterior``, ``sample_stats``, ``log_prior`` and ``free_parameters``."""
    free = sampled.free
    posterior = {
        name: xr.DataArray(variable.stacked(), variable.coords, (*SAMPLE, *variable.coords))
        for name, variable in parametrisation.reported(NUMPY, free).items()
    }
    log_prior, stored = {}, {}
    for free_parameter in parametrisation.free_parameters:
        value = free[free_parameter.name]
        if free_parameter.key:
            density = free_parameter.prior.log_density(NUMPY, value).sum(axis=-1)
            log_prior[free_parameter.key.replace("/", "_")] = (SAMPLE, density)
        stored[free_parameter.stored_name] = (
            (*SAMPLE, f"{free_parameter.stored_name}_element"),
            value,
        )
    # PyMC would draw any that it did not find from its prior, so all of them are there.
    shown = sorted(
        parametrisation.free_parameters,
        key=lambda free_parameter: free_parameter.shown == "nowhere",
    )
    for name, array in graph_variables(shown, free).data_vars.items():
        posterior.setdefault(str(name), array)
    if sampled.added is not None:
        posterior |= {str(name): array for name, array in sampled.added.data_vars.items()}
    groups: dict[str, dict] = {
        "posterior": posterior,
        "sample_stats": {name: (SAMPLE, value) for name, value in sampled.statistics.items()},
        "log_prior": log_prior,
        "free_parameters": stored,
    }
    sizes = next(iter(posterior.values())).sizes
    numbers = {dim: np.arange(sizes[dim]) for dim in SAMPLE}
    datasets = {name: xr.Dataset(group).assign_coords(numbers) for name, group in groups.items()}
    # No array may be shared, so that an edit of the posterior leaves the free parameters alone.
    shared = [
        name
        for name, array in datasets["posterior"].data_vars.items()
        if any(np.may_share_memory(array.values, value) for value in free.values())
    ]
    datasets["posterior"].update(datasets["posterior"][shared].copy(deep=True))
    tree = xr.DataTree.from_dict(datasets)
    tree.attrs = {"bayesfrail_version": version("bayesfrail"), **sampled.record}
    tree["posterior"].attrs = {MODEL: model_title(parametrisation.spec)}
    if sampled.design_corrected:
        tree["posterior"].attrs[DESIGN_CORRECTED] = 1
    return tree


def graph_variables(free_parameters: Iterable[FreeParameter], free: Free) -> xr.Dataset:
    """Reshape free parameters, which are by chain and draw, to those of the PyMC graph."""
    variables = {}
    for parameter in free_parameters:
        name = parameter.stored_name
        value = free[parameter.name]
        vector = ((*SAMPLE, f"{name}_element"), value)
        variables[name] = (SAMPLE, value[..., 0]) if parameter.size == 1 else vector
    return xr.Dataset(variables)


def summary_notes(design: Design) -> list[str]:
    """Return the notes under a table of a model's parameters: what they and the data are."""
    spec = design.spec
    has_frailty = spec.hazard.frailty is not None
    meanings = [
        f"{parameter.name} is {parameter.covariates.legend}"
        for parameter in spec.declared
        if parameter.covariates and not parameter.elements
    ]
    start = spec.time_scale.start(spec.origin)
    start = start if spec.time_scale.since_entry else f"the origin, {start}"
    notes = [
        f"Data: {design.data.describe()}.",
        f"{', '.join(meanings)}, at {start}; time is in years.",
    ]
    if len(spec.submodels) > 1 and has_frailty:
        notes.append("One frailty multiplies the hazards of all causes.")
    for parameter in spec.declared:
        notes += filter(None, [parameter.note, parameter.note_with_frailty * has_frailty])
    notes += [note for effect in spec.special_terms for note in effect.notes()]
    for term in spec.hazard.all_terms:
        notes += term.notes(with_frailty=has_frailty)
    if (weighting := design.data.covariate_weighting) and spec.columns:
        notes.append(f"Averages over covariates weight each cell by its {weighting}.")
    if (survey := design.data.survey) is not None:
        notes.append(
            "Survey weights are scaled to a mean of 1. Uncertainty is design-corrected by a "
            f"sandwich adjustment, with {survey.degrees_of_freedom:,} degrees of freedom."
        )
    return list(dict.fromkeys(notes))


# Convergence

HIGHEST_RHAT = 1.01
LOWEST_ESS = 400
_ELEMENTS = 2**17  # draws of all variables, at a time
IMPUTATION = "imputation"  # the statistic that numbers the copies in a pooled fit


def element_draws(posterior: xr.Dataset) -> tuple[list[str], np.ndarray]:
    """Return the name of each number in a posterior, and the draws by chain, draw and number."""
    return _element_names(posterior), np.concatenate(_by_element(posterior), axis=-1)


def _element_names(posterior: xr.Dataset) -> list[str]:
    return [
        label
        for name, variable in posterior.data_vars.items()
        for label in element_names(str(name), (variable[dim].values for dim in variable.dims[2:]))
    ]


def _by_element(posterior: xr.Dataset) -> list[np.ndarray]:
    return [x.values.reshape(*x.shape[:2], -1) for x in posterior.data_vars.values()]


def convergence(posterior: xr.Dataset) -> pd.DataFrame:
    """Return R-hat and the bulk and tail effective sample sizes of each number in a posterior."""
    step = max(_ELEMENTS // (posterior.sizes["chain"] * posterior.sizes["draw"]), 1)
    batches = (
        draws[..., batch].transpose(2, 0, 1)
        for draws in _by_element(posterior)
        for batch in in_batches(draws.shape[-1], step)
    )
    table = np.vstack(list(threaded(diagnose, batches)))
    return pd.DataFrame(table, _element_names(posterior), ["ess_bulk", "ess_tail", "r_hat"])


def convergence_within(posterior: xr.Dataset, copy: np.ndarray) -> pd.DataFrame:
    """Return the same for chains of different imputed copies of the data, which need not agree."""
    tables = [convergence(posterior.isel(chain=copy == number)) for number in np.unique(copy)]
    total = sum(tables[1:], tables[0])  # the copies' effective sample sizes add up
    return total.assign(r_hat=np.max([table["r_hat"] for table in tables], axis=0))


def sampling_problems(table: pd.DataFrame, statistics: xr.Dataset) -> Iterator[Diagnostic]:
    """Yield a warning for high R-hat, for low effective sample size and for divergences."""
    apart = table["r_hat"][~(table["r_hat"] < HIGHEST_RHAT)].sort_values(ascending=False)
    if len(apart):
        # Among hundreds of group effects, a few pass 1.01 by chance in a short run.
        slight = apart.iloc[0] < 1.05
        advice = "Before you publish, raise" if slight else "Do not use these. Raise"
        yield Diagnostic(
            "chains_disagree",
            f"The chains disagree: R-hat is up to {apart.iloc[0]:.3f} for "
            f"{listed(apart.index, 3)}, and should be below {HIGHEST_RHAT}. {advice} draws= and "
            "tune=; if that does not help, the data may not identify this model.",
            SamplingWarning,
            brief="" if slight else "The fit's chains disagree, so these may not be its posterior.",
        )
    size = table[["ess_bulk", "ess_tail"]].min(axis=1)
    few = size[~(size >= LOWEST_ESS)].sort_values()
    if len(few):
        yield Diagnostic(
            "few_draws",
            f"The draws are worth only {few.iloc[0]:.0f} independent ones (effective sample size) "
            f"for {listed(few.index, 3)}; intervals need {LOWEST_ESS} to be stable. Raise draws=.",
            SamplingWarning,
        )
    if count := int(statistics["diverging"].sum()):
        finding = (
            f"The sampler diverged in {counted(count, 'draw')}, so it may have missed part of "
            "the posterior."
        )
        yield Diagnostic(
            "divergences",
            f"{finding} Raise target_accept=, narrow the priors of parameters that the data say "
            "little about, or simplify the model.",
            SamplingWarning,
            brief=finding,
        )
