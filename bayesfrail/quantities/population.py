"""People who are alive at some age, and the description of a quantity to compute for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.laws.mortality import Mortality
from bayesfrail.laws.namespace import Array, Parameters
from bayesfrail.quantities.integration import years_lived


@dataclass(frozen=True)
class Population:
    """A mix of covariate profiles among those alive at `age`, for each of several draws.

    Attributes
    ----------
    p
        Each parameter is a number, or an array that broadcasts to (draws, profiles).
    weights
        The profiles' shares, as (draws, profiles). They sum to 1, but where a large mix has been
        interpolated some are negative, so use them only in `average`.
    max_age
        The age after which nothing counts.
    """

    law: Mortality
    p: Parameters
    weights: np.ndarray
    age: float
    max_age: float = np.inf

    def __post_init__(self) -> None:
        gone = self.law.log_survival_anywhere(np.full((1, 1), self.x), self.p) == -np.inf
        if gone.any():
            raise DataError(
                f"Nobody is alive at age {self.age:g} under "
                f"{'some' if not gone.all() else 'any'} of these parameter values, as it is past "
                "omega or far past the human range. Use a lower age."
            )

    @property
    def x(self) -> float:
        """The years from the origin to `age`."""
        return self.age - self.p["origin"]

    def average(self, values: Array) -> np.ndarray:
        """Average over the profiles, on the last axis. One infinite value makes it infinite."""
        values = np.asarray(values)
        infinite = values == np.inf
        mean = np.sum(self.weights * np.where(infinite, 0, values), axis=-1)
        return np.where(infinite.any(axis=-1), np.inf, mean)

    def years_lived(
        self, log_weight: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> np.ndarray:
        """Give the mean years lived from `age` to `max_age`, each weighted as asked."""
        stop = self.max_age - self.p["origin"]
        return self.average(years_lived(self.law, self.p, self.x, stop, log_weight))


@dataclass(frozen=True)
class Quantity:
    """Something to compute for a population.

    Attributes
    ----------
    compute
        Gives an array with the draws on its first axis, and one more axis for each of `coords`.
    """

    name: str
    unit: str
    compute: Callable[[Population], np.ndarray]
    coords: Mapping[str, Sequence] = field(default_factory=dict)


LIFE_EXPECTANCY = Quantity("life expectancy", "years", Population.years_lived)
