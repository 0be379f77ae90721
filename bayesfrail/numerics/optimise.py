"""Find a kernel's maximum and its curvature there, however its coordinates are scaled."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesfrail.errors import DataError
from bayesfrail.numerics.kernel.trace import Kernel
from bayesfrail.numerics.threads import threaded

_ROUNDS = 12
_WORTH_THREADS = 1_000_000  # of a kernel's work
_RUNAWAY = 1e10  # no log-likelihood is so high, but the signed weights of a compressed one can be
_CLOSE = 1e-2  # standard errors from the peak, where a step needs no line search
_STEP = 1e-3  # of finite differences, in standard errors


class Peak(NamedTuple):
    """A maximum. Along each column of `basis` the function falls like a standard normal's log."""

    point: np.ndarray
    value: float
    basis: np.ndarray
    converged: bool


def differences(
    kernel: Kernel, point: np.ndarray, directions: np.ndarray, *, central: bool = True
) -> np.ndarray:
    """Return minus the Hessian times each column of ``directions``, by finite differences.

    Forward ones take half the time of ``central`` ones, and are right to about three digits.
    """
    here = None if central else kernel.value_and_gradient(point)[1]

    def column(direction: np.ndarray) -> np.ndarray:
        step = np.zeros(kernel.size)
        step[: len(direction)] = direction
        # The shorter steps are for where the first leaves the domain.
        for size in (_STEP, _STEP**2, _STEP**3):
            behind = kernel.value_and_gradient(point - size * step)[1] if here is None else here
            change = behind - kernel.value_and_gradient(point + size * step)[1]
            if np.isfinite(change).all():
                break
        return np.nan_to_num(change, posinf=0, neginf=0) / (2 * size if central else size)

    costly = kernel.work > _WORTH_THREADS
    with np.errstate(invalid="ignore"):
        return np.column_stack(list((threaded if costly else map)(column, directions.T)))


def matrix_power(matrix: np.ndarray, power: float, floor: float) -> np.ndarray:
    """Return a power of nearly symmetric matrices, with their eigenvalues raised to a floor."""
    values, vectors = np.linalg.eigh((matrix + matrix.mT) / 2)
    return (vectors * np.maximum(values, floor)[..., None, :] ** power) @ vectors.mT


def _rescaled(
    kernel: Kernel, point: np.ndarray, basis: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Return a basis of unit curvature. Where it is flat, no column is longer than ``scale``."""
    curvature = (
        basis.T
        @ differences(kernel, point, basis, central=kernel.work < _WORTH_THREADS)[: len(basis)]
    )
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    relative = basis / scale[:, None]
    values, vectors = np.linalg.eigh((vectors * np.abs(values)) @ vectors.T + relative.T @ relative)
    return basis @ vectors / np.sqrt(np.maximum(values, 1e-16 * values.max()))


def curvature_at(kernel: Kernel, point: np.ndarray, scale: np.ndarray) -> Peak:
    """Return a point as if it were the maximum, with ``scale`` as in `maximise`."""
    rough = _rescaled(kernel, point, np.diag(scale) / 10, scale)
    return Peak(point, kernel.value(point), _rescaled(kernel, point, rough, scale), True)


@np.errstate(over="ignore", invalid="ignore")
def maximise(
    kernel: Kernel, start: np.ndarray, scale: np.ndarray, tolerance: float, first: float = 0.1
) -> Peak:
    """Maximise until the gradient is below ``tolerance`` per standard error, in every direction.

    ``scale`` is a plausible range of each of the first coordinates. These are rescaled by their
    curvature between rounds of L-BFGS; the rest must have a curvature near 1 already. The share
    ``first`` of ``scale`` is the first guess at a standard error.
    """
    dense = len(scale)
    point = np.array(start, dtype=float)
    basis = np.diag(scale) * first
    value, gradient = kernel.value_and_gradient(point)
    if not np.isfinite([value, *gradient]).all():
        raise DataError(
            "The model gives these data no probability at its starting values. Check that each "
            "prior allows plausible values, and that origin= is not far below the data's ages."
        )

    def moved(step: np.ndarray) -> np.ndarray:
        return point + np.concatenate([basis @ step[:dense], step[dense:]])

    def descent(step: np.ndarray) -> tuple[float, np.ndarray]:
        new, gradient = kernel.value_and_gradient(moved(step))
        if not (np.isfinite(new) and np.isfinite(gradient).all()):
            return 1 + step @ step, 2 * step  # worse than the start, so the search turns back
        return value - new, -np.concatenate([basis.T @ gradient[:dense], gradient[dense:]])

    for _ in range(_ROUNDS):
        basis = _rescaled(kernel, point, basis, scale)
        # Rounding hides any gain below this from a line search.
        enough = max(tolerance, np.sqrt(1e-14 * abs(value)))
        if np.abs(descent(np.zeros(kernel.size))[1]).max() < enough:
            return Peak(point, value, basis, True)
        options = {"gtol": enough / 4, "ftol": 0, "maxiter": 40 + 4 * dense}
        result = optimize.minimize(
            descent, np.zeros(kernel.size), jac=True, method="L-BFGS-B", options=options
        )
        point = moved(result.x)
        if not result.fun < 0 and np.abs(result.jac).max() < _CLOSE:
            # A value that is a difference of large terms is rounded more than its size shows,
            # and stalls the search. The gradient is not, and the curvature here is 1.
            point = moved(-descent(np.zeros(kernel.size))[1])
        value = kernel.value(point)
        if value > _RUNAWAY:
            raise np.linalg.LinAlgError("The function rises without bound.")
    return Peak(point, value, basis, False)
