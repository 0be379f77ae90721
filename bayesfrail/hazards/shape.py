"""The factor e^f(age), by which the data may bend a law."""

from dataclasses import dataclass

import numpy as np

from bayesfrail.hazards.lexis import SmoothTerm
from bayesfrail.hazards.parameter import Covariates, Elements, Parameter, rising_ages
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.splines import natural_weights

SHAPE = "shape"
KNOTS = "knots"  # the argument that goes with the shape's values in a law
MOST_KNOTS = 200


@dataclass(frozen=True)
class Shape(SmoothTerm):
    """The natural cubic spline f, whose parameters are its values at these ages.

    Past the last it goes on in a straight line. Before the first it is constant: a line back to a
    distant origin could make up deaths enough to select the frail.
    """

    knots: tuple[float, ...]
    runs = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", rising_ages(KNOTS, self.knots, 2, MOST_KNOTS))

    def weights(self, ages: np.ndarray) -> np.ndarray:
        """Give the weight of each knot's value in f at these ages, on a new last axis."""
        return np.stack(
            natural_weights(NUMPY, self.knots, np.maximum(ages, self.knots[0])), axis=-1
        )

    def declare(self) -> tuple[Parameter, ...]:
        """Give the values of f, as a vector over the knots."""
        return (
            Parameter(
                SHAPE,
                f"the change in log hazard at each of the {len(self.knots)} knots",
                symbol="log hazard",
                covariates=Covariates("f", Prior("Normal", mu=0, sigma=1), "log hazard ratio"),
                elements=Elements("shape_knot", self.knots),
                phrase="a smooth shape",
                note_with_frailty="A curve for each group can mimic any frailty. Only effects "
                "that fade with age, or relatives, tell the two apart; without those, v rests on "
                "the curves being smooth, and so do results for individuals. Results for the "
                "population do not.",
            ),
        )
