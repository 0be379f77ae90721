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
from bayesfrail.hazards.walks import Yearly
from bayesfrail.likelihood.observations import Outcome
from bayesfrail.numerics.namespace import Array, Parameters
from bayesfrail.numerics.symbolic import PYTENSOR
from bayesfrail.structure.effects.base import Inputs


class _Layout(NamedTuple):
    """An outcome, and which of its variable's inputs are which."""

    outcome: Outcome
    origin: float
    parameters: tuple[str, ...]
    data: tuple[str, ...]
    ndim: int
    walks: dict[str, Yearly]  # the parameters that are such, without their values

    def split(self, inputs: Sequence[Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        count = len(self.parameters)
        p = {"origin": self.origin} | dict(zip(self.parameters, inputs[:count], strict=True))
        p |= {name: replace(walk, values=p[name]) for name, walk in self.walks.items()}
        return p, dict(zip(self.data, inputs[count:], strict=True))


class _Draw(Op):
    """Draws a value in NumPy, from a seed and the variable's inputs."""

    def __init__(self, layout: _Layout) -> None:
        self.layout = layout

    def make_node(self, *inputs: Array) -> Apply:
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(None,) * self.layout.ndim)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list]) -> None:
        seed, *arrays = inputs
        rng = np.random.default_rng(int(seed))
        drawn = self.layout.outcome.draw(*self.layout.split(arrays), 1, rng)
        shape = drawn.shape[-self.layout.ndim :]
        outputs[0][0] = np.ascontiguousarray(drawn, dtype=float).reshape(shape)

    def infer_shape(self, *arguments: Any) -> list:
        node = next(argument for argument in arguments if isinstance(argument, Apply))
        data = self.layout.split(node.inputs[1:])[1]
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
    return log_density(op.layout.outcome, values[0], *op.layout.split(inputs))


@_support_point.register(OutcomeVariable)
def _typical(op: OutcomeVariable, variable: Array, rng: Array, *inputs: Array) -> Array:
    return op.layout.outcome.observed(PYTENSOR, op.layout.split(inputs)[1])


def log_density(outcome: Outcome, value: Array, p: Parameters, data: Inputs) -> Array:
    """Give each point's log-likelihood as a graph, which raises where it does not hold."""
    density = outcome.log_density(PYTENSOR, value, p, data)
    for problem, faults in outcome.faults(PYTENSOR, value, data).items():
        density = CheckAndRaise(DataError, problem)(density, pt.all(pt.eq(faults, 0)))
    return density


def observe(
    name: str, outcome: Outcome, p: Parameters, data: Inputs, dims: Sequence[str] | None
) -> Array:
    """Add an outcome to the current PyMC model, as an observed variable."""
    observed = outcome.observed(PYTENSOR, data)
    parameters = {key: value for key, value in p.items() if key != "origin"}
    walks = {key: value for key, value in p.items() if isinstance(value, Yearly)}
    parameters |= {key: walk.values for key, walk in walks.items()}
    walks = {key: replace(walk, values=None) for key, walk in walks.items()}
    layout = _Layout(outcome, p["origin"], tuple(parameters), tuple(data), observed.ndim, walks)
    inputs = [pt.as_tensor(value) for value in (*parameters.values(), *data.values())]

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
