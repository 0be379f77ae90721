"""A fit as its checks see it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfrail.cautions.groupings import Grouping
from bayesfrail.errors import Caution
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.inference.estimates import Estimates
from bayesfrail.likelihood.bands import Pieces
from bayesfrail.likelihood.observations import Adjustment, Observations
from bayesfrail.likelihood.tally import ObservedExpected, tally
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.design import Design
from bayesfrail.structure.draws import select, spread_draws
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.spec import Spec
from bayesfrail.structure.unknowns import Free

_ROWS = 200
_DRAWS = 400
_TABLES = 100  # draws, where each draw and row may take a table

_CHEAP = 20_000  # draws × rows
_MOST_CHEAP_DRAWS = 16
_YEARS = 0.05  # of life expectancy; so two groups' gap is right to a tenth of a year
_SHARE = 0.01  # the same for short lives, as a share of the years lived


@dataclass(frozen=True, eq=False)
class Case:
    """A design, and its coefficients by draw. A maximum is one draw.

    Attributes
    ----------
    free
        The free parameters, if these are draws of a posterior.
    """

    design: Design
    parametrisation: Parametrisation
    coefficients: Coefficients
    free: Free | None = None

    @classmethod
    def at(cls, found: Estimates) -> "Case":
        """Give that of a maximum."""
        return cls(found.design, found.parametrisation, found.coefficients)

    @property
    def sampled(self) -> bool:
        """Whether these are draws of a posterior."""
        return self.free is not None

    @property
    def spec(self) -> Spec:
        """The model's description."""
        return self.design.spec

    @cached_property
    def on_rows(self) -> Mortality:
        """The hazard by draw, for some rows that include the extreme ones."""
        values = self.design.values
        extremes = [*values.argmin(axis=0), *values.argmax(axis=0)]
        rows = np.unique([*extremes, *range(0, len(values), max(len(values) // _ROWS, 1))])
        coefficients = self.some(_TABLES if self.spec.hazard.has_tables else _DRAWS)
        return self.spec.mortality(NUMPY, coefficients, values[rows if values.shape[1] else [0]])

    def some(self, count: int) -> Coefficients:
        """Give up to so many draws."""
        return select(self.coefficients, spread_draws(self.coefficients, count))

    def tally(
        self,
        observations: Observations,
        pieces: Iterable[Pieces],
        bands: int,
        groupings: Sequence[Grouping],
        *,
        by_cause: bool = False,
        adjust: Adjustment | None = None,
    ) -> list[ObservedExpected]:
        """Count observed and expected deaths at as many draws as are cheap.

        One will do: the deviance at a draw of the posterior is still χ² (Johnson 2004).
        """
        count = int(np.clip(_CHEAP // len(observations.design.data), 1, _MOST_CHEAP_DRAWS))
        rows = [grouping.rows for grouping in groupings]
        return tally(
            observations,
            pieces,
            bands,
            rows,
            self.some(count),
            by_cause=by_cause,
            adjust=adjust,
            place_deaths=True,
        )


def matters(change: np.ndarray, years_lived: np.ndarray) -> np.ndarray:
    """Say whether a change in life expectancy is worth a warning."""
    return np.abs(change) > np.minimum(_YEARS, _SHARE * years_lived)


type FitCheck = Callable[[Case], Iterable[Caution]]
