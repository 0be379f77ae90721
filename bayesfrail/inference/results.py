"""Posterior draws as the DataTree that ArviZ takes."""

from importlib.metadata import version

import numpy as np
import xarray as xr

from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.inference.samplers import Sampled
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.parametrisation import Parametrisation

SAMPLE = ("chain", "draw")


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
        if unknown.shown != "nowhere":
            posterior[unknown.name] = xr.DataArray(value[..., 0], dims=SAMPLE)
        if unknown.key:
            density = unknown.prior.log_density(NUMPY, value).sum(axis=-1)
            log_prior[unknown.key.replace("/", "_")] = (SAMPLE, density)
        stored[unknown.stored_name] = ((*SAMPLE, f"{unknown.stored_name}_element"), value)
    if sampled.added is not None:
        posterior |= {str(name): array for name, array in sampled.added.data_vars.items()}
    groups: dict[str, dict] = {
        "posterior": posterior,
        "sample_stats": {name: (SAMPLE, value) for name, value in sampled.statistics.items()},
        "log_prior": log_prior,
        "free_parameters": stored,
    }
    numbers = {dim: np.arange(posterior[LEVEL.name].sizes[dim]) for dim in SAMPLE}
    tree = xr.DataTree.from_dict(
        {
            name: xr.Dataset(group).assign_coords(numbers).copy(deep=True)
            for name, group in groups.items()
        }
    )
    tree.attrs = {"bayesfrail_version": version("bayesfrail"), **sampled.record}
    return tree
