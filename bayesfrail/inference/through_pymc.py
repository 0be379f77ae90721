"""Sample a PyMC graph as it stands, with nothing but PyMC's public API."""

from math import prod
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayesfrail.inference.nuts import adaptation
from bayesfrail.inference.samplers import Settings, check_draw_count
from bayesfrail.model.free_parameters import Free, FreeParameter
from bayesfrail.model.parametrisation import Parametrisation


def sample_graph(
    graph: pm.Model, parametrisation: Parametrisation, start: Free, settings: Settings, nutpie: bool
) -> xr.DataTree:
    """Return its trace, by nutpie where that may be used, and else by PyMC's own samplers."""
    check_draw_count(parametrisation, settings.chains * (settings.draws + settings.tune))
    free_parameters = [
        parameter
        for parameter in parametrisation.free_parameters
        if graph[parameter.name] in graph.free_RVs
    ]
    initial = {
        parameter.name: start[parameter.name].reshape(graph[parameter.name].type.shape)
        for parameter in free_parameters
    }
    rng = np.random.default_rng(settings.seed)
    # The graph's coordinates are not standardised, so the longest steps would mostly diverge.
    for target in settings.targets[1:] or settings.targets:
        options: dict[str, Any] = {"nuts_sampler": "pymc", "init": "adapt_diag"}
        if nutpie and not graph.discrete_value_vars:
            shapes = [variable.type.shape for variable in graph.free_RVs]
            size = sum(np.inf if None in shape else prod(shape) for shape in shapes)
            steady = {graph[parameter.name] for parameter in free_parameters if _narrow(parameter)}
            options = {
                "nuts_sampler": "nutpie",
                "nuts": {"adaptation": adaptation(size)},
                "compile_kwargs": {"jitter_rvs": set(graph.free_RVs) - steady},
            }
        trace = pm.sample(
            int(settings.draws),
            tune=int(settings.tune),
            chains=int(settings.chains),
            target_accept=target,
            initvals=initial,
            random_seed=int(rng.integers(2**31)),
            progressbar=settings.progress,
            quiet=not settings.progress,
            compute_convergence_checks=False,  # the fit makes its own
            model=graph,
            **options,
        )
        if not np.any(trace.get("sample_stats", {}).get("diverging", False)):
            break
    return trace


def _narrow(free_parameter: FreeParameter) -> bool:
    """Say whether PyMC's jitter of ±1 would start a chain far outside the prior, as for a slope."""
    reach = free_parameter.prior.quantile(0.975) - free_parameter.prior.quantile(0.025)
    return free_parameter.prior.support[0] == -np.inf and reach < 2
