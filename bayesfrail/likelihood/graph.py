"""The PyMC model, which defines the posterior that every faster path is tested against."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfrail.errors import DataError, listed
from bayesfrail.likelihood.distribution import log_density, observe
from bayesfrail.likelihood.kinds import outcome_of
from bayesfrail.likelihood.observations import LOG_LIKELIHOOD, point_labels, unused_name
from bayesfrail.numerics.namespace import NUMPY, Array
from bayesfrail.numerics.symbolic import PYTENSOR
from bayesfrail.structure.design import Design
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.unknowns import Free


class Graph:
    """A PyMC model, with a record of how it was built that tells whether a user has changed it."""

    def __init__(self, design: Design, parametrisation: Parametrisation) -> None:
        with pm.Model(model=None) as self.model:
            free = _add_priors(parametrisation)
            _add_reported(parametrisation, free)
            _add_likelihood(design, parametrisation.coefficients(PYTENSOR, free))
        self._variables = self._listed()
        self._data = {data.name: data.get_value() for data in self.model.data_vars}

    def replace_model(self, model: pm.Model) -> None:
        """Take a model that was derived from the one that was built, as by ``pm.do``."""
        if not isinstance(model, pm.Model):
            raise DataError(f"model.pymc must be a pm.Model, not {type(model).__name__}.")
        self.model = model

    def check_kept(self, free: Collection[str]) -> None:
        """Refuse a graph whose trace would lack some of these variables."""
        sampled = {variable.name for variable in (*self.model.free_RVs, *self.model.deterministics)}
        if missing := [name for name in free if name not in sampled]:
            raise DataError(
                f"model.pymc no longer samples {listed(missing)}, which a fit needs. To hold a "
                "parameter nearly fixed, give it a narrow prior; or write del model.pymc."
            )

    def _listed(self) -> list:
        model = self.model
        return [*model.free_RVs, *model.observed_RVs, *model.potentials, *model.deterministics]

    def changed_variables(self) -> list[str]:
        """Name the variables that were added or removed."""
        then, now = (
            {id(v): str(v.name) for v in variables}
            for variables in (self._variables, self._listed())
        )
        return [name for key, name in (then | now).items() if (key in then) != (key in now)]

    def changed_data(self) -> list[str]:
        """Name the data that were set to other values."""
        now = {data.name: data for data in self.model.data_vars if hasattr(data, "get_value")}
        return [
            name
            for name, then in self._data.items()
            if name not in now or not np.array_equal(now[name].get_value(borrow=True), then)
        ]

    def changes(self) -> list[str]:
        """Name all that has changed."""
        return self.changed_variables() + self.changed_data()


def _add_priors(parametrisation: Parametrisation) -> Free:
    free = {}
    for unknown in parametrisation.unknowns:
        distribution = getattr(pm, unknown.prior.family)
        # As arrays, so that PyTensor keeps them in double precision.
        arguments = {k: pt.constant(v, dtype="float64") for k, v in unknown.prior.arguments.items()}
        shape = () if unknown.size == 1 else (unknown.size,)
        free[unknown.name] = pt.atleast_1d(distribution(unknown.name, **arguments, shape=shape))
    return free


def _add_reported(parametrisation: Parametrisation, free: Free) -> None:
    for name, variable in parametrisation.reported(PYTENSOR, free).items():
        if name not in free:
            pm.modelcontext(None).add_coords(variable.coords)
            pm.Deterministic(name, variable.stacked(pt.stack), dims=tuple(variable.coords))


def _add_likelihood(design: Design, coefficients: Coefficients) -> None:
    """Add the data and the observed variable."""
    model = pm.modelcontext(None)
    outcome, points = outcome_of(design)
    weighted = design.data.survey is None and np.any(points.weight != 1)
    # A point with a frequency weight is left out whole, and its name says that it is not a person.
    point = unused_name(f"weighted_{points.kind}" if weighted else points.kind, model.coords)
    model.add_coord(point, point_labels(points))
    row = point if len(outcome.values) == len(points.labels) else unused_name("row", model.coords)

    def as_data(name: str, array: np.ndarray) -> Array:
        return pm.Data(name, np.array(array), dims=(row, f"{name}_column")[: array.ndim])

    inputs = {k: as_data(k, array) for k, array in design.spec.inputs(outcome.values).items()}
    data = {k: as_data(f"{outcome.name}_{k}", array) for k, array in outcome.data.items()}
    p = design.spec.parameters_from(PYTENSOR, coefficients, inputs)
    observed = outcome.observed(PYTENSOR, data)
    dims = (point, unused_name("member", model.coords))[: observed.ndim]
    if observed.ndim == 2:
        model.add_coord(dims[1], length=outcome.observed(NUMPY, outcome.data).shape[1])
    observe(outcome.name, outcome, p, data, dims)
    pm.Deterministic(LOG_LIKELIHOOD, log_density(outcome, observed, p, data).sum())
