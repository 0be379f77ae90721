"""A maximum of the likelihood as named estimates, with what is wrong with them."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayesfrail.errors import Caution, SamplingWarning, listed
from bayesfrail.inference.maximum import Maximum, find_maxima
from bayesfrail.likelihood.kinds import observations_of
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.unknowns import Unknown


class Estimates:
    """The reported parameters at one maximum.

    Attributes
    ----------
    coefficients
        As a single draw.
    unbounded, vanished
        The names of the estimates that have no bound, and of the parameters that are 0.
    others
        The lower maxima.
    """

    def __init__(
        self, design: Design, maximum: Maximum, others: Sequence["Estimates"] = ()
    ) -> None:
        self.design = design
        self.maximum = maximum
        self.others = tuple(others)
        self.parametrisation = Parametrisation(design.spec, design.triangles, {})
        free = {name: value[None] for name, value in maximum.free.items()}
        self.coefficients = self.parametrisation.coefficients(NUMPY, free)

        names = pd.Index(self.parametrisation.labels)
        self.values = pd.Series(maximum.estimates, names, name="estimate")
        self.unbounded = list(names[maximum.unbounded])
        self.vanished: dict[str, Unknown] = {}  # the estimates of 0, by name
        unknown = maximum.unbounded.copy()
        for central in maximum.vanished:
            assert central.parameter is not None
            label = partial(self.parametrisation.label_of, central)
            self.vanished[label(central.parameter.name)] = central
            if central.parameter.link == "log":  # which then has no coefficients
                logs = names.str.startswith(label(f"{central.parameter.linked_name}[]")[:-1])
                self.values[logs] = [-np.inf] + [np.nan] * (logs.sum() - 1)
                unknown |= logs
        self.values[names.isin(self.vanished)] = 0.0
        covariance = maximum.covariance.copy()
        covariance[unknown] = np.nan
        covariance[:, unknown] = np.nan
        self.covariance = pd.DataFrame(covariance, names, names)
        errors = np.where(maximum.unbounded, np.inf, np.sqrt(np.diag(covariance)))
        self.errors = pd.Series(errors, names, name="se")

    @classmethod
    def of(cls, design: Design) -> "Estimates":
        """Give the highest maximum."""
        best, *others = find_maxima(design)
        return cls(design, best, [cls(design, other) for other in others])

    def expected_deaths(self) -> np.ndarray:
        """Give the deaths that are expected in each row, over its own time at risk."""
        observations = observations_of(self.design)
        expected = np.zeros(len(self.design.data))
        for pieces in observations.pieces(np.array([0, np.inf])):
            deaths = observations.expectation(pieces).compute(self.coefficients, False)[0, 0]
            expected += np.bincount(pieces.row, deaths, len(expected))
        return expected

    def problems(self) -> list[Caution]:
        """Word what went wrong in the search."""
        problems = []
        if not self.maximum.converged:
            problems.append(
                "The search for the maximum did not converge, so do not use these estimates. "
                "Simplify the model, or use fit(), whose priors keep it bounded."
            )
        if self.unbounded:
            problems.append(
                f"The data put no bound on {listed(self.unbounded, 6)}, as when a group has no "
                "deaths, no frailty or no Makeham term; such an estimate is only where the search "
                "stopped. Merge groups, simplify the model, or use fit()."
            )
        for other in self.others:
            problems.append(
                f"The likelihood has a second mode. This one has {self._landmarks()}; the other, "
                f"in other_modes, has {other._landmarks()}. Report both."
            )
        return [Caution(text, SamplingWarning) for text in problems]

    def _landmarks(self) -> str:
        names = self.values.index.intersection(["slope[Intercept]", "variance"])
        values = [f"{name} {self.values[name]:.3g}" for name in names]
        return ", ".join([f"log-likelihood {self.maximum.log_likelihood:.4f}", *values])
