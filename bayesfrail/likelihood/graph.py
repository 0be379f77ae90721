"""The PyMC model, which defines the posterior that every faster path is tested against."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesfrail.errors import DataError, listed
from bayesfrail.hazards.parameter import CAUSE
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

    def added_deterministics(self) -> list[str]:
        """Name those that were added, which leave the posterior as it is."""
        built = set(self._variables)
        return [variable.name for variable in self.model.deterministics if variable not in built]

    def changed_variables(self) -> list[str]:
        """Name the other variables that were added, and all that were removed."""
        then, now = set(self._variables), set(self._listed())
        removed = [variable.name for variable in self._variables if variable not in now]
        added = [variable.name for variable in self._listed() if variable not in then]
        harmless = self.added_deterministics()
        return list(dict.fromkeys(removed + [name for name in added if name not in harmless]))

    def changed_data(self) -> list[str]:
        """Name the data that were set to other values."""
        now = {data.name: data for data in self.model.data_vars if hasattr(data, "get_value")}
        return [
            name
            for name, then in self._data.items()
            if name not in now or not np.array_equal(now[name].get_value(borrow=True), then)
        ]

    def changes(self) -> list[str]:
        """Name all changes that can move the posterior."""
        return self.changed_variables() + self.changed_data()

    def computed(self, free: xr.Dataset, names: list[str]) -> xr.Dataset:
        """Give some deterministics at these draws of the free variables."""
        numbered = free.assign_coords({dim: range(free.sizes[dim]) for dim in ("chain", "draw")})
        # Python's backend starts at once, where compiling would take longer than the work.
        options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        found = pm.compute_deterministics(numbered, var_names=names, model=self.model, **options)
        return found.drop_vars(["chain", "draw"])

    def log_likelihood(self, free: Free) -> np.ndarray:
        """Give that of the data as they are now, for a few draws."""
        total = self.model[LOG_LIKELIHOOD]
        inputs = [variable for variable in self.model.free_RVs if variable.name in free]
        points = [
            {variable: free[variable.name][j].reshape(variable.type.shape) for variable in inputs}
            for j in range(len(next(iter(free.values()))))
        ]
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        return np.array([total.eval(point, **options) for point in points])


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

    shape = outcome.observed(NUMPY, outcome.data).shape
    columns = CAUSE if outcome.columns == CAUSE else unused_name(outcome.columns, model.coords)
    dims = (point, columns)[: len(shape)]

    def by_row(name: str, array: np.ndarray) -> Array:
        return pm.Data(name, np.array(array), dims=(row, f"{name}_column")[: array.ndim])

    inputs = {
        key: by_row(str(key), array) for key, array in design.spec.inputs(outcome.values).items()
    }
    data = {}
    for key, array in outcome.data.items():
        name = f"{outcome.name}_{key}"
        data[key] = (
            pm.Data(name, array.copy(), dims=dims)
            if key in outcome.like_value
            else by_row(name, array)
        )
    mortality = design.spec.untabulated(PYTENSOR, coefficients, inputs)
    observed = outcome.observed(PYTENSOR, data)
    observe(outcome.name, outcome, mortality, data, dims)
    pm.Deterministic(LOG_LIKELIHOOD, log_density(outcome, observed, mortality, data).sum())
