"""An `Outcome` as an observed variable of PyMC. Importing this module imports PyMC."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.raise_op import CheckAndRaise

from bayesfrail.errors import DataError
from bayesfrail.hazards.lexis import Series
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.observations import Outcome
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
from bayesfrail.numerics.symbolic import PYTENSOR
from bayesfrail.structure.effects.base import Inputs


class _Layout(NamedTuple):
    """An outcome, and which of its variable's inputs are which."""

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
    """Give each point's log-likelihood as a graph, which raises where it does not hold."""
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
