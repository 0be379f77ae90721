"""Unconstrained coordinates for the free parameters, and the log density as a kernel on them.

Any choice here gives the same posterior, because its Jacobian is included. The choice decides only
how quickly an optimiser or a sampler gets there.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from bayesfrail.inference.pooling import Conditional, all_loadings
from bayesfrail.likelihood.approximations import LikelihoodApproximation
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.free_parameters import Free, FreeParameter
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.kernel.trace import Kernel, trace
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
from bayesfrail.numerics.special import softplus
from bayesfrail.numerics.threads import in_batches, threaded

# How a parameter with a lower bound follows its coordinate u: as e^u, as u², as u itself, or as
# s·softplus(u/s) for a given s, which is linear except within s of the bound.
type Shape = Literal["log", "square", "plain"] | np.ndarray


_ELEMENTS, _FEWEST_DRAWS = 2**17, 8  # at a time, which stay in the processor's cache


class Shear(NamedTuple):
    """Moves the other coordinates by A·x + B·u, where u are some parameters' coordinates.

    Attributes
    ----------
    followed
        Gives x from those free parameters.
    """

    free_parameters: list[FreeParameter]
    followed: Callable[[Namespace, Free], Array]
    A: np.ndarray
    B: np.ndarray


@dataclass(frozen=True)
class Coordinates:
    """A map from a vector of real numbers to all free parameters that are not `held`.

    The first `dense` coordinates are moved by `centre` and `basis`. Then each of the `shears` moves
    them. The rest belong to groups or years, or to the vectors in `apart` if that is given.
    """

    parametrisation: Parametrisation
    held: Free = field(default_factory=dict)
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    conditionals: Sequence[Conditional] = ()
    centre: np.ndarray | None = None
    basis: np.ndarray | None = None
    shears: Sequence[Shear] = ()
    apart: Collection[str] | None = None

    @cached_property
    def _grouped(self) -> set[str]:
        if self.apart is not None:
            return set(self.apart)
        random_blocks = self.parametrisation.random_blocks
        return {vector for block in random_blocks if not block.dense for vector in block.vectors}

    @cached_property
    def free_parameters(self) -> list[FreeParameter]:
        """The parameters that have coordinates, in their order."""
        moving = [
            free_parameter
            for free_parameter in self.parametrisation.free_parameters
            if free_parameter.name not in self.held
        ]
        return sorted(moving, key=lambda free_parameter: free_parameter.name in self._grouped)

    @cached_property
    def index(self) -> dict[str, np.ndarray]:
        """The coordinates of each parameter."""
        ends = np.cumsum([parameter.size for parameter in self.free_parameters])
        pairs = zip(self.free_parameters, ends, strict=True)
        return {parameter.name: np.arange(end - parameter.size, end) for parameter, end in pairs}

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(parameter.size for parameter in self.free_parameters)

    @property
    def dense(self) -> int:
        """The number of coordinates that do not belong to groups or years."""
        return sum(
            parameter.size
            for parameter in self.free_parameters
            if parameter.name not in self._grouped
        )

    def free(self, xp: Namespace, point: Array) -> tuple[dict[str, Array], Array]:
        """Return the free parameters at a point, and the log of the Jacobian's determinant."""
        moved = point
        if self.basis is not None:
            moved = self.centre + xp.matvec(self.basis, xp.take(point, np.arange(self.dense)))
        for shear in self.shears:
            moved = moved + self.sheared(xp, shear, moved)
        free = dict(self.held)
        log_jacobian = 0.0
        for parameter in self.free_parameters:
            u = xp.take(
                point if parameter.name in self._grouped else moved, self.index[parameter.name]
            )
            free[parameter.name], log_slope = self._constrain(xp, parameter, u)
            log_jacobian = log_jacobian + xp.sum(log_slope)
        loadings = all_loadings(xp, self.parametrisation, free) if self.conditionals else {}
        for conditional in self.conditionals:
            vectors, log_slope = conditional.apply(xp, free, loadings)
            free = free | vectors
            log_jacobian = log_jacobian + log_slope
        return free, log_jacobian

    def index_of(self, free_parameters: Iterable[FreeParameter]) -> np.ndarray:
        """Return the coordinates of some parameters."""
        return np.concatenate([self.index[parameter.name] for parameter in free_parameters])

    def followed(self, xp: Namespace, shear: Shear, moved: Array) -> Array:
        """Return a shear's x, from the coordinates as `centre` and `basis` have moved them."""
        free = {
            parameter.name: self._constrain(
                xp, parameter, xp.take(moved, self.index[parameter.name])
            )[0]
            for parameter in shear.free_parameters
        }
        return shear.followed(xp, free)

    def sheared(self, xp: Namespace, shear: Shear, moved: Array) -> Array:
        """Return what a shear adds to those coordinates."""
        u = xp.take(moved, self.index_of(shear.free_parameters))
        return xp.matvec(shear.A, self.followed(xp, shear, moved)) + xp.matvec(shear.B, u)

    def _constrain(
        self, xp: Namespace, free_parameter: FreeParameter, u: Array
    ) -> tuple[Array, Array]:
        """Return a parameter's value at its coordinate u, and the log of the derivative."""
        low, high = free_parameter.prior.support
        shape = self.shapes.get(free_parameter.name, "log")
        if isinstance(shape, np.ndarray):
            return low + shape * softplus(xp, u / shape), -softplus(xp, -u / shape)
        if shape == "plain" or low == -np.inf:
            return u, 0.0
        if high < np.inf:
            below, above = softplus(xp, -u), softplus(xp, u)
            return low + (high - low) * xp.exp(-below), np.log(high - low) - below - above
        if shape == "square":  # for maximising only: it is not one-to-one, and has no Jacobian
            return low + u * u, 0.0
        return low + xp.exp(u), u

    def point(self, free: Free) -> np.ndarray:
        """Return the point of these parameters, before `basis`, with conditioned vectors at 0."""
        conditioned = {
            vector for conditional in self.conditionals for vector in conditional.vectors
        }
        return np.concatenate(
            [
                np.zeros(parameter.size)
                if parameter.name in conditioned
                else self._unconstrain(parameter, free[parameter.name])
                for parameter in self.free_parameters
            ]
        )

    def points(self, free: Free) -> np.ndarray:
        """Undo `values`, for parameters that have draws on their first axis."""
        standardised = dict(free)
        loadings = all_loadings(NUMPY, self.parametrisation, free)
        for conditional in self.conditionals:
            standardised |= conditional.undo(free, loadings)
        moved = np.hstack(
            [
                self._unconstrain(parameter, standardised[parameter.name])
                for parameter in self.free_parameters
            ]
        )
        dense = moved[:, : self.dense]
        for shear in self.shears:  # which leave the coordinates that they read as they are
            dense = dense - self.sheared(NUMPY, shear, moved)
        if self.basis is not None:
            dense = np.linalg.solve(self.basis, (dense - self.centre).T).T
        return np.hstack([dense, moved[:, self.dense :]])

    def _unconstrain(self, free_parameter: FreeParameter, value: np.ndarray) -> np.ndarray:
        """Return the coordinate of a parameter's value, which undoes `_constrain`."""
        low, high = free_parameter.prior.support
        shape = self.shapes.get(free_parameter.name, "log")
        if isinstance(shape, np.ndarray):
            return value - low + shape * np.log(-np.expm1((low - value) / shape))
        if shape == "plain" or low == -np.inf:
            return value
        if high < np.inf:
            return special.logit(np.clip((value - low) / (high - low), 1e-12, 1 - 1e-12))
        return np.sqrt(value - low) if shape == "square" else np.log(value - low)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the free parameters in NumPy, each with the leading axes of ``points``."""
        flat = points.reshape(-1, points.shape[-1])
        free = self.free(NUMPY, flat[:1])[0]
        values = {name: np.empty((len(flat), np.shape(x)[-1])) for name, x in free.items()}

        def fill(rows: slice) -> None:
            for name, value in self.free(NUMPY, flat[rows])[0].items():
                values[name][rows] = value

        batches = in_batches(len(flat), max(_ELEMENTS // self.size, _FEWEST_DRAWS))
        list((threaded if len(batches) > 1 else map)(fill, batches))
        return {name: x.reshape(*points.shape[:-1], -1) for name, x in values.items()}

    def coefficients(self, points: np.ndarray) -> Coefficients:
        """Return the coefficients in NumPy."""
        return self.parametrisation.coefficients(NUMPY, self.values(points))

    def kernel(
        self, likelihood: LikelihoodApproximation | None, *, priors: bool, gradient: bool = True
    ) -> Kernel:
        """Trace the log-likelihood, or with ``priors`` the log posterior density."""

        def density(xp: Namespace, point: Array) -> tuple[Array, None]:
            free, log_jacobian = self.free(xp, point)
            total = log_jacobian if priors else 0.0
            for parameter in self.free_parameters if priors else ():
                total = total + xp.sum(parameter.prior.log_density(xp, free[parameter.name]))
            if likelihood is None:
                return total, None
            coefficients = self.parametrisation.coefficients(xp, free)
            return total + likelihood.subroutine(point.tape, coefficients, gradient=gradient), None

        return trace(self.size, density, gradient=gradient)
