"""The PyMC model, which defines the posterior. Importing this module imports PyMC."""

import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.raise_op import CheckAndRaise

from bayesfrail.errors import DataError, listed
from bayesfrail.hazards.lexis import Series
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.exact import outcome_of
from bayesfrail.likelihood.observations import LOG_LIKELIHOOD, Outcome, point_labels, unused_name
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients, Inputs
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
from bayesfrail.numerics.symbolic import PYTENSOR


class _Layout(NamedTuple):
    """An outcome, with the order of its random variable's inputs."""

    outcome: Outcome
    origin: float
    parameters: tuple[Any, ...]
    series: Series  # without their values
    data: tuple[str, ...]
    ndim: int

    def split(self, xp: Namespace, inputs: Sequence[Array]) -> tuple[Mortality, dict[str, Array]]:
        """Return the rows' hazard and their data."""
        arrays = iter(inputs)
        p = {"origin": self.origin} | {key: next(arrays) for key in self.parameters}
        series = {key: replace(empty, values=next(arrays)) for key, empty in self.series.items()}
        mortality = Mortality.of(xp, self.outcome.hazard, p, series)
        return mortality, dict(zip(self.data, arrays, strict=True))


class _Draw(Op):
    """Draws a value in NumPy, from a seed and the variable's inputs."""

    def __init__(self, layout: _Layout) -> None:
        self.layout = layout

    def make_node(self, *inputs: Array) -> Apply:
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(None,) * self.layout.ndim)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list]) -> None:
        seed, *arrays = inputs
        rng = np.random.default_rng(int(seed))
        drawn = self.layout.outcome.draw(*self.layout.split(NUMPY, arrays), 1, rng)
        shape = drawn.shape[-self.layout.ndim :]
        outputs[0][0] = np.ascontiguousarray(drawn, dtype=float).reshape(shape)

    def infer_shape(self, *arguments: Any) -> list:
        node = next(argument for argument in arguments if isinstance(argument, Apply))
        data = self.layout.split(PYTENSOR, node.inputs[1:])[1]
        return [tuple(self.layout.outcome.observed(PYTENSOR, data).shape)]


@numba_funcify.register(_Draw)
def _call_python(op: _Draw, node: Apply, **options: Any) -> Callable:
    # Numba's notice that it calls back into Python is nothing that a user could act on.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return numba_funcify.dispatch(Op)(op, node, **options)


class OutcomeVariable(SymbolicRandomVariable):
    """The random variable. Its inputs are a generator, the rows' parameters, and their data."""

    name = "mortality"
    _print_name = ("Mortality", r"\operatorname{Mortality}")
    layout: _Layout


@_logprob.register(OutcomeVariable)
def _log_density(op: OutcomeVariable, values: list, rng: Array, *inputs: Array, **_: Any) -> Array:
    return log_density(op.layout.outcome, values[0], *op.layout.split(PYTENSOR, inputs))


@_support_point.register(OutcomeVariable)
def _typical(op: OutcomeVariable, variable: Array, rng: Array, *inputs: Array) -> Array:
    return op.layout.outcome.observed(PYTENSOR, op.layout.split(PYTENSOR, inputs)[1])


def log_density(outcome: Outcome, value: Array, mortality: Mortality, data: Inputs) -> Array:
    """Return each point's log-likelihood as a graph, which raises where it does not hold."""
    density = outcome.log_density(value, mortality, data)
    for problem, faults in outcome.faults(PYTENSOR, value, data).items():
        density = CheckAndRaise(DataError, problem)(density, pt.all(pt.eq(faults, 0)))
    return density


def observe(
    name: str, outcome: Outcome, mortality: Mortality, data: Inputs, dims: Sequence[str] | None
) -> Array:
    """Add an outcome to the current PyMC model, as an observed variable."""
    observed = outcome.observed(PYTENSOR, data)
    parameters = {key: value for key, value in mortality.p.items() if key != "origin"}
    empty = {key: replace(series, values=None) for key, series in mortality.series.items()}
    layout = _Layout(
        outcome, mortality.origin, tuple(parameters), empty, tuple(data), observed.ndim
    )
    annual = (series.values for series in mortality.series.values())
    inputs = [pt.as_tensor(value) for value in (*parameters.values(), *annual, *data.values())]

    rng = pt.random.shared_rng(seed=None)
    inner_rng, *inner = (variable.type() for variable in (rng, *inputs))
    next_rng, seed = pt.random.integers(2**62, rng=inner_rng, return_next_rng=True)
    # The inputs are by row and the output by point, so no input is a batch of the other.
    cores = ",".join(
        f"(n{j},m{j})" if array.ndim == 2 else f"(n{j})" for j, array in enumerate(inputs)
    )
    support = "(member)" if observed.ndim == 2 else "()"
    op = OutcomeVariable(
        inputs=[inner_rng, *inner],
        outputs=[next_rng, _Draw(layout)(seed, *inner)],
        extended_signature=f"[rng],{cores}->[rng],{support}",
    )
    op.layout = layout
    return pm.modelcontext(None).register_rv(op(rng, *inputs), name, observed=observed, dims=dims)


# The model, against which the kernel and every approximation are tested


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
        """Return some deterministics at these draws of the free variables."""
        numbered = free.assign_coords({dim: range(free.sizes[dim]) for dim in ("chain", "draw")})
        # Python's backend starts at once, where compiling would take longer than the work.
        options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        deterministics = pm.compute_deterministics(
            numbered, var_names=names, model=self.model, **options
        )
        return deterministics.drop_vars(["chain", "draw"])

    def log_likelihood(self, free: Free) -> np.ndarray:
        """Return that of the data as they are now, for a few draws."""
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
    for parameter in parametrisation.free_parameters:
        distribution = getattr(pm, parameter.prior.family)
        # As arrays, so that PyTensor keeps them in double precision.
        arguments = {
            k: pt.constant(v, dtype="float64") for k, v in parameter.prior.arguments.items()
        }
        shape = () if parameter.size == 1 else (parameter.size,)
        free[parameter.name] = pt.atleast_1d(distribution(parameter.name, **arguments, shape=shape))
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
    dims = (point, outcome.second_dimension(model.coords))[: len(shape)]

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
