"""Posterior draws as the DataTree that ArviZ takes."""

from collections.abc import Iterable
from importlib.metadata import version

import numpy as np
import xarray as xr

from bayesfrail.inference.samplers import Sampled
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.assemble import model_title
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.unknowns import Free, Unknown

SAMPLE = ("chain", "draw")
# Attributes of the posterior, by which it is known if it comes back as a trace.
MODEL = "bayesfrail_model"
DESIGN_CORRECTED = "bayesfrail_design_corrected"


def to_datatree(parametrisation: Parametrisation, sampled: Sampled) -> xr.DataTree:
    """Give the groups ``posterior``, ``sample_stats``, ``log_prior`` and ``free_parameters``."""
    free = sampled.free
    posterior = {
        name: xr.DataArray(variable.stacked(), variable.coords, (*SAMPLE, *variable.coords))
        for name, variable in parametrisation.reported(NUMPY, free).items()
    }
    log_prior, stored = {}, {}
    for unknown in parametrisation.unknowns:
        value = free[unknown.name]
        if unknown.key:
            density = unknown.prior.log_density(NUMPY, value).sum(axis=-1)
            log_prior[unknown.key.replace("/", "_")] = (SAMPLE, density)
        stored[unknown.stored_name] = ((*SAMPLE, f"{unknown.stored_name}_element"), value)
    # PyMC would draw any that it did not find from its prior, so all of them are there.
    shown = sorted(parametrisation.unknowns, key=lambda unknown: unknown.shown == "nowhere")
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
    tree = xr.DataTree.from_dict(
        {
            name: xr.Dataset(group).assign_coords(numbers).copy(deep=True)
            for name, group in groups.items()
        }
    )
    tree.attrs = {"bayesfrail_version": version("bayesfrail"), **sampled.record}
    tree["posterior"].attrs = {MODEL: model_title(parametrisation.spec)}
    if sampled.design_corrected:
        tree["posterior"].attrs[DESIGN_CORRECTED] = 1
    return tree


def graph_variables(unknowns: Iterable[Unknown], free: Free) -> xr.Dataset:
    """Give free parameters, which are by chain and draw, in the shapes that the PyMC graph has."""
    variables = {}
    for unknown in unknowns:
        name = unknown.stored_name
        value = free[unknown.name]
        vector = ((*SAMPLE, f"{name}_element"), value)
        variables[name] = (SAMPLE, value[..., 0]) if unknown.size == 1 else vector
    return xr.Dataset(variables)
