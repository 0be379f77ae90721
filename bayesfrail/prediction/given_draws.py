"""A user's own draws of a hazard's parameters, as posteriors."""

import hashlib
from collections.abc import Iterable, Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from bayesfrail.data.covariate_distribution import NO_COVARIATES
from bayesfrail.data.table import numbers
from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.formulas.columns import INTERCEPT
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.components import check_elements
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.inference.results import SAMPLE
from bayesfrail.inference.samplers import Provenance
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY, Array
from bayesfrail.prediction.conditions import Options, names_set
from bayesfrail.prediction.posterior import MARK, Posterior
from bayesfrail.prediction.stack import Stack

_PROVENANCE = Provenance("the parameters that were given")


def has_draws(value: object) -> bool:
    """Say whether a value is a DataArray over chain and draw."""
    return isinstance(value, xr.DataArray) and set(SAMPLE) <= set(value.dims)


def refuse_stacked(given: Mapping[str, Any]) -> None:
    """Refuse draws with further dimensions whose chains were stacked, as ``az.extract`` does."""
    for name, value in given.items():
        if isinstance(value, xr.DataArray) and value.ndim > 1:
            raise DataError(
                f"{name}= has the dimensions {listed(value.dims)}, and draws need chain and draw. "
                'Take it from idata["posterior"] itself, or undo az.extract with unstack().'
            )


def checked_draws(hazard: Hazard, given: Mapping[str, Any]) -> dict[str, xr.DataArray]:
    """Return each parameter as a DataArray. A vector has its own dimension last."""
    if type(given[LEVEL.name]) is int and given[LEVEL.name] == 1:
        raise DataError(
            "level= is the number 1, which is what posterior.level gives: it is xarray's own "
            'attribute. Write posterior["level"], or 1.0 if you mean that.'
        )
    arrays = {
        parameter.name: _checked(parameter, given[parameter.name]) for parameter in hazard.declare()
    }
    try:
        xr.align(*arrays.values(), join="exact")
    except ValueError:
        sizes = {name: dict(array.sizes) for name, array in arrays.items() if array.ndim}
        raise DataError(
            f"The parameters differ in the labels of a dimension that they share: {sizes}. Take "
            "the same chains, draws and levels of each, in the same order."
        ) from None
    return arrays


def _checked(parameter: Parameter, value: Any) -> xr.DataArray:
    name = parameter.name
    if not isinstance(value, xr.DataArray):
        value = xr.DataArray(numbers(name, value))
        if value.ndim and parameter.elements is None:
            raise DataError(
                f"Beside draws, {name}= must be one number or a DataArray, whose dimensions say "
                "what its values belong to."
            )
    value = value.reset_coords(drop=True).transpose(*SAMPLE, ..., missing_dims="ignore")
    if value.dtype.kind not in "iuf" or not value.size or not np.isfinite(value).all():
        raise DataError(f"{name}= must hold finite numbers in every draw.")
    for dim in value.dims:
        if str(dim).endswith("_term") and INTERCEPT in value[dim].values.tolist():
            if value.sizes[dim] > 1:
                raise DataError(
                    f"{name}= holds the coefficients of a formula, by {dim!r}, and not the "
                    "parameter. Add up those of one profile, or use fit.law(at)."
                )
            value = value.squeeze(dim, drop=True)
    if parameter.elements is not None:
        dim = parameter.elements.dimension
        labelled = dim in value.coords
        if dim not in value.dims:
            others = [dimension for dimension in value.dims if dimension not in SAMPLE]
            value = value.rename({others[-1]: dim}) if others else value.expand_dims(dim)
        check_elements(parameter, value.sizes[dim])
        if labelled and not np.allclose(value[dim], parameter.elements.labels):
            raise DataError(
                f"{name}= is for the {dim}s {listed(value[dim].values.tolist())}, but the "
                f"baseline has {listed(parameter.elements.labels)}. Give the same, in that order."
            )
        value = value.transpose(..., dim)
    return value.astype(float)


def stack_of_draws(hazard: Hazard, origin: float, arrays: Mapping[str, xr.DataArray]) -> Stack:
    """Return a posterior for each combination of the dimensions other than chain and draw."""
    vectors = [parameter.elements.dimension for parameter in hazard.declare() if parameter.elements]
    wide = dict(zip(arrays, xr.broadcast(*arrays.values(), exclude=vectors), strict=True))
    level = wide[LEVEL.name].transpose(*SAMPLE, ...)
    dims = {str(dim): level[dim].values.tolist() for dim in level.dims[2:]}
    for dim, labels in dims.items():
        if len(set(labels)) < len(labels):
            raise DataError(f"The dimension {dim!r} repeats a label. Give each level its own.")
    shape = (level.sizes["chain"], level.sizes["draw"])
    flat = {
        name: array.transpose(*level.dims, ...)
        .to_numpy()
        .reshape(prod(shape), level[0, 0].size, -1)
        for name, array in wide.items()
    }
    # Nothing is known of the data's ages, so no result is said to lie beyond them.
    spec = Spec.without_covariates(hazard, Span(origin, origin, origin, np.inf))
    pairing = _pairing(arrays.values(), [level[dim].values.tolist() for dim in SAMPLE])
    members = {
        key: Posterior(
            spec,
            shape,
            {name: values[:, j] for name, values in flat.items()},
            NO_COVARIATES,
            _PROVENANCE,
            pairing=pairing,
        )
        for j, key in enumerate(product(*dims.values()))
    }
    return Stack(members, dims)


def _pairing(arrays: Iterable[xr.DataArray], labels: list[list]) -> str:
    """Return the identity of the fit that the draws are from, or else a hash of their labels."""
    marks = {array["draw"].attrs.get(MARK) for array in arrays if "draw" in array.coords} - {None}
    if len(marks) == 1:
        digest, *shape = str(marks.pop()).split()
        if labels == [list(range(int(size))) for size in shape]:  # none was left out or moved
            return digest
    return hashlib.sha256(repr(labels).encode()).hexdigest()


def laid_flat(stack: Stack) -> dict[str, Array]:
    """Return the parameters of all members as one mapping, with their draws one after another."""
    members = stack.members.values()
    names = stack.first.coefficients
    joined = {name: np.vstack([member.coefficients[name] for member in members]) for name in names}
    return dict(stack.first.spec.untabulated(NUMPY, joined, {}).p)


def check_named(stack: Stack, options: Options, compared: Iterable[str]) -> None:
    """Refuse the arguments that need covariates, and names that are not dimensions."""
    for name in ("over", "mix_age"):
        if options.get(name) is not None:
            raise DataError(f"A Law has no covariates to average over. Leave out {name}=.")
    for name in [*compared, *names_set(options)]:
        if name not in stack.dims:
            fix = f"Use one of {listed(stack.dims)}, or give" if stack.dims else "Give"
            raise DataError(
                f"This law's parameters have no dimension {name!r}.{suggestion(name, stack.dims)} "
                f"{fix} a parameter that dimension."
            )
