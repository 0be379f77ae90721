"""Posterior draws as the DataTree that ArviZ takes."""

from importlib.metadata import version

import numpy as np
import xarray as xr

from bayesfrail.inference.sampling import Posterior
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.unknowns import CENTRAL

SAMPLE = ("chain", "draw")


def to_datatree(parametrisation: Parametrisation, posterior: Posterior) -> xr.DataTree:
    """Give the groups ``posterior``, ``sample_stats``, ``log_prior`` and ``free_parameters``."""
    free, shown = posterior.free, {}
    for name, (value, coords) in parametrisation.reported(NUMPY, free).items():
        value = np.stack(value, axis=-1) if len(coords) == 2 else value
        shown[name] = xr.DataArray(value if coords else value[..., 0], coords, (*SAMPLE, *coords))
    for name in (*CENTRAL.values(), "steps_slope", "steps_sd"):
        if name in free:
            shown[name] = xr.DataArray(free[name][..., 0], dims=SAMPLE)
    log_prior: dict[str, np.ndarray] = {}
    for one in parametrisation.unknowns:
        if one.key:
            log_prior[one.key] = one.prior.log_density(NUMPY, free[one.name]).sum(axis=-1)
    groups: dict[str, dict] = {
        "posterior": shown,
        "sample_stats": {name: (SAMPLE, value) for name, value in posterior.statistics.items()},
        "log_prior": {name.replace("/", "_"): (SAMPLE, value) for name, value in log_prior.items()},
        "free_parameters": {
            stored: ((*SAMPLE, f"{stored}_element"), value)
            for name, value in free.items()
            for stored in [name.replace("/", "_")]
        },
    }
    numbers = {dim: np.arange(shown["level"].sizes[dim]) for dim in SAMPLE}
    tree = xr.DataTree.from_dict(
        {
            name: xr.Dataset(group).assign_coords(numbers).copy(deep=True)
            for name, group in groups.items()
        }
    )
    tree.attrs = {"bayesfrail_version": version("bayesfrail"), **posterior.record}
    return tree
