"""The deaths in each cell, as a random variable."""

import numpy as np

from bayesfrail.data.counts import OVERDISPERSION, Counts
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.hazards.parameter import CAUSE
from bayesfrail.likelihood.cells.parts import cell_parts, deaths_of
from bayesfrail.likelihood.cells.terms import of_all_causes
from bayesfrail.likelihood.observations import Outcome
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.structure.effects.base import Inputs
from bayesfrail.structure.spec import Spec


class CellOutcome(Outcome):
    """Poisson or negative binomial deaths, in cells that all have exposure.

    With causes of death, the value has a column for each.
    """

    name = "counts"
    like_value = ("deaths",)
    columns = CAUSE

    def __init__(self, cells: Counts, spec: Spec, values: np.ndarray) -> None:
        self.hazard = spec.hazard
        deaths = deaths_of(cells, spec, np.arange(len(cells)))
        self.data = {"deaths": self._as_value(deaths), "exposure": cells.exposure}
        self._whole = list(cell_parts(cells, spec, values, np.inf))  # one part, or none
        self.values = self._whole[0].values if self._whole else values
        self._shape = deaths.shape

    def _as_value(self, by_cause: np.ndarray) -> np.ndarray:
        return by_cause if self.hazard.causes else by_cause[..., 0]

    def _log_means(self, mortality: Mortality, data: Inputs) -> list[Array]:
        log_rates = [0.0] * self._shape[1]
        for cells in self._whole:
            log_rates = cells.log_rates(mortality)
        return [mortality.xp.log(data["exposure"]) + log_rate for log_rate in log_rates]

    def means(self, mortality: Mortality, data: Inputs) -> np.ndarray:
        """Give the expected deaths, with the causes on a last axis."""
        with np.errstate(all="ignore"):
            return np.exp(np.stack(self._log_means(mortality, data), axis=-1))

    def observed(self, xp: Namespace, data: Inputs) -> Array:
        """Give the deaths."""
        return data["deaths"]

    def log_density(self, value: Array, mortality: Mortality, data: Inputs) -> Array:
        """Give each cell's log-probability."""
        deaths = [value[:, k] for k in range(len(self.hazard.causes))] or [value]
        overdispersion = mortality.p.get(OVERDISPERSION.name)
        return of_all_causes(mortality.xp, deaths, self._log_means(mortality, data), overdispersion)

    def for_checks(self, value: np.ndarray) -> tuple[str | None, np.ndarray]:
        """Give a cell's causes one after another."""
        if not self.hazard.causes:
            return None, value
        return f"cell_and_{CAUSE}", value.reshape(*value.shape[:-2], -1)

    def draw(
        self, mortality: Mortality, data: Inputs, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the deaths, at the same exposures."""
        mean = np.broadcast_to(self.means(mortality, data), (count, *self._shape))
        if OVERDISPERSION.name in mortality.p:
            phi = np.maximum(mortality.p[OVERDISPERSION.name] ** 2, 1e-30)[..., None]
            mean = mean * rng.gamma(1 / phi, phi, mean.shape)
        # Wild draws from a prior can give a mean that the generator does not take.
        usable = mean < 1e15
        drawn = np.where(usable, rng.poisson(np.where(usable, mean, 0)), np.round(mean))
        return self._as_value(drawn)
