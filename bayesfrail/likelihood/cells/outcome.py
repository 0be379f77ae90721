"""The deaths in each cell, as a random variable."""

import numpy as np

from bayesfrail.data.counts import OVERDISPERSION, Counts
from bayesfrail.likelihood.cells.parts import cell_parts
from bayesfrail.likelihood.cells.terms import log_probability
from bayesfrail.likelihood.observations import Outcome
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters
from bayesfrail.structure.effects.base import Inputs
from bayesfrail.structure.spec import Spec


class CellOutcome(Outcome):
    """Poisson or negative binomial deaths, in cells that all have exposure."""

    name = "counts"

    def __init__(self, cells: Counts, spec: Spec, values: np.ndarray) -> None:
        self.hazard = spec.hazard
        self.data = {"deaths": cells.deaths, "exposure": cells.exposure}
        self._whole = list(cell_parts(cells, spec, values, np.inf))  # one part, or none
        self.values = self._whole[0].values if self._whole else values
        self._count = len(values)

    def _log_mean(self, xp: Namespace, p: Parameters, data: Inputs) -> Array:
        log_rates = (cells.log_rate(xp, self.hazard, p) for cells in self._whole)
        return sum(log_rates, xp.log(data["exposure"]))

    def mean(self, p: Parameters, data: Inputs) -> np.ndarray:
        """Give the expected deaths."""
        with np.errstate(all="ignore"):
            return np.exp(self._log_mean(NUMPY, p, data))

    def observed(self, xp: Namespace, data: Inputs) -> Array:
        """Give the deaths."""
        return data["deaths"]

    def log_density(self, xp: Namespace, value: Array, p: Parameters, data: Inputs) -> Array:
        """Give each cell's log-probability."""
        return log_probability(xp, value, self._log_mean(xp, p, data), p.get(OVERDISPERSION.name))

    def draw(self, p: Parameters, data: Inputs, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the deaths, at the same exposures."""
        mean = np.broadcast_to(self.mean(p, data), (count, self._count))
        if OVERDISPERSION.name in p:
            phi = np.maximum(p[OVERDISPERSION.name] ** 2, 1e-30)
            mean = mean * rng.gamma(1 / phi, phi, mean.shape)
        # Wild draws from a prior can give a mean that the generator does not take.
        usable = mean < 1e15
        return np.where(usable, rng.poisson(np.where(usable, mean, 0)), np.round(mean))
