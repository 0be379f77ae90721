"""Work with PyMC graphs without compiling or sampling them."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.modes import starting_values
from bayesfrail.likelihood.approximations import exact_rows
from bayesfrail.numerics.namespace import NUMPY

# PyTensor's Python backend, which starts at once where Numba would compile for many seconds.
INTERPRETED = pm.pytensorf.get_mode("FAST_COMPILE").clone(optimizer=None)
QUICKLY = {"compile_kwargs": {"mode": INTERPRETED}, "progressbar": False}


def as_trace(graph, fit, deterministics=True):
    """Lay out a fit's draws as pm.sample would have given them."""
    free, variables = fit.idata["free_parameters"], {}
    for variable in graph.free_RVs:
        if variable.name in free:
            array = free[variable.name]
            variables[variable.name] = array if variable.ndim else array[..., 0]
    posterior = xr.Dataset(variables)
    if deterministics:
        posterior = pm.compute_deterministics(
            posterior, model=graph, extend_dataset=True, **QUICKLY
        )
    return xr.DataTree.from_dict({"posterior": posterior})


def assert_kernel_equals_graph(model, *, with_gradient=True):
    """Compare the densities. PyTensor takes seconds to build a large graph's gradient."""
    coordinates = Coordinates(model._routes.parametrisation)
    point = coordinates.point(starting_values(model._routes.design, model._routes.parametrisation))
    point = point + 0.02 * np.random.default_rng(1).normal(size=len(point))
    kernel = coordinates.kernel(exact_rows(model._routes.design), priors=True)
    value, gradient = kernel.value_and_gradient(point)

    graph = model.pymc
    variables = [graph[name] for name in coordinates.index]
    values = {
        graph.rvs_to_values[variable].name: point[index].reshape(variable.type.shape)
        for variable, index in zip(variables, coordinates.index.values(), strict=True)
    }
    shown = graph.replace_rvs_by_values(graph.deterministics)
    # Added in pairs, since the Python backend takes no sum of over 32 terms.
    total = sum(term.sum() for term in graph.logp(sum=False))
    outputs = [total, *shown]
    if with_gradient:
        outputs.append(pm.pytensorf.gradient(total, [graph.rvs_to_values[v] for v in variables]))
    logp, *reported = graph.compile_fn(outputs, inputs=graph.value_vars, mode=INTERPRETED)(values)
    assert value == pytest.approx(logp, rel=1e-11)
    if with_gradient:
        assert_allclose(gradient, reported.pop(), rtol=1e-7, atol=1e-8)
    ours = model._routes.parametrisation.reported(NUMPY, coordinates.values(point))
    theirs = dict(zip((variable.name for variable in graph.deterministics), reported, strict=True))
    total = coordinates.kernel(exact_rows(model._routes.design), priors=False).value(point)
    assert theirs.pop("log_likelihood") == pytest.approx(total, rel=1e-11)
    for name, values in theirs.items():
        assert_allclose(values, ours[name].stacked())
