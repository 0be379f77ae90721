"""Find a model's maximum again under other weights, as a bootstrap does many times."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from bayesfrail.data.base import Data
from bayesfrail.inference.maximum import MleResult, search_coordinates
from bayesfrail.inference.start import plausible_ranges, starting_values
from bayesfrail.likelihood.exact import exact_parts
from bayesfrail.numerics.kernel.trace import Kernel
from bayesfrail.numerics.optimise import Peak, maximise

_SECTION = 2048
_TOLERANCE = 1e-3  # in standard errors


class Refit:
    """Maximises the likelihood of reweighted data, from the original maximum and curvature."""

    def __init__(self, estimates: MleResult) -> None:
        design, best = estimates.design, estimates.maximum
        parametrisation = estimates.parametrisation
        self._design = design
        self._coordinates = search_coordinates(parametrisation)
        # A parameter that is a square cannot start at 0, where its slope is 0 too.
        fresh = starting_values(design, parametrisation)
        start = {
            **best.free,
            **{parameter.name: fresh[parameter.name] for parameter in best.vanished},
        }
        self._start = self._coordinates.point(start)
        self._ranges = 100 * plausible_ranges(self._coordinates)
        self._basis = None if best.vanished else self._maximise(self._kernel(design.data)).basis

    def _kernel(self, data: Data) -> Kernel:
        parts = exact_parts(replace(self._design, data=data), _SECTION)
        return self._coordinates.kernel(parts, priors=False)

    def _maximise(self, kernel: Kernel) -> Peak:
        return maximise(kernel, self._start, self._ranges, _TOLERANCE, first=1e-3)

    def maximum(self, data: Data) -> np.ndarray | None:
        """Return the point of the maximum, or None if none was found."""
        kernel = self._kernel(data)
        basis = self._basis
        if basis is not None:
            # The original curvature is nearly right, and measuring it again would treble the cost.
            def descent(step: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = kernel.value_and_gradient(self._start + basis @ step)
                return -value, -basis.T @ gradient

            with np.errstate(all="ignore"):
                options = {"gtol": _TOLERANCE, "ftol": 0, "maxiter": 50}
                solution = optimize.minimize(
                    descent, np.zeros(len(basis)), jac=True, method="L-BFGS-B", options=options
                )
            if np.abs(solution.jac).max() < _TOLERANCE and np.abs(solution.x).max() < 10:
                return self._start + basis @ solution.x
        peak = self._maximise(kernel)
        return peak.point if peak.converged else None

    def free(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the free parameters at the points that `maximum` found."""
        return self._coordinates.values(points)
