"""The intercept and the plain columns of a formula.

Priors are set on a scale that does not depend on how covariates are coded. With R the R factor of
the design matrix, whose first row holds the columns' means, the coefficients β are::

    β[1:] = R[1:, 1:]⁻¹·effects − shift·γ        β[0] = link(central) − rise − R[0, 1:]·β[1:]

So ``effects`` belong to uncorrelated columns of unit variance, and ``central`` to average
covariates. Only the level has a rise and a shift: they move its priors from the origin to the
central age, where the slope's coefficients γ have added to it. A coefficient with a prior of the
user's is itself a free parameter, and is left out of R.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesfrail.formulas.columns import Column, encoded_columns_of, matrix
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.model.effects.base import (
    Coefficients,
    Effect,
    Inputs,
    Reported,
    Scaling,
    on_level_and_slope,
    pair_name,
)
from bayesfrail.model.free_parameters import Free, FreeParameter, PriorBook
from bayesfrail.numerics.linear_algebra import inverse, upper
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace


@dataclass(frozen=True)
class Fixed(Effect):
    """Coefficients of columns, the first of which is the intercept."""

    columns: tuple[Column, ...]

    @property
    def labels(self) -> list[str]:
        """The name of each coefficient, such as ``level[sex=male]``."""
        return [f"{self.name}[{column.name}]" for column in self.columns]

    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return the central value and the effects, except coefficients with their own priors."""
        parameter = self.parameter
        intercept, *others = self.labels
        free_parameters = [] if intercept in priors.given else [priors.central(parameter)]
        if count := sum(label not in priors.given for label in others):
            meaning = f"change in {parameter.symbol} for one SD of each covariate"
            key = parameter.effects_name
            free_parameters.append(
                priors.free_parameter(key, meaning, size=count, parameter=parameter, role="effects")
            )
        for label in self.labels:
            if label in priors.given:
                role = "intercept" if label == intercept else "other"
                meaning = "the coefficient as it is reported"
                free_parameters.append(
                    priors.free_parameter(label, meaning, parameter=parameter, role=role)
                )
        return free_parameters

    def designs(self, effects: Sequence[Effect]) -> dict[str, tuple[Column, ...]]:
        """Name its design matrix, and the level's beside the slope's if both have effects."""
        designs = {self.name: self.columns}
        for other in effects:
            varying = self.encoded_columns and other.encoded_columns
            if varying and isinstance(other, Fixed) and on_level_and_slope(self, other):
                designs[pair_name(self, other)] = self.columns + other.columns
        return designs

    def _scaled(self, free: Free) -> list[int]:
        """Return the positions of the coefficients that follow from the scaled effects."""
        return [j for j, label in enumerate(self.labels) if j and label not in free]

    def _root(self, scaled: list[int], scaling: Scaling) -> np.ndarray:
        """Return the R factor of the centred columns at these positions."""
        return upper(scaling.r_factors[self.name][:, [0, *scaled]])[1:, 1:]

    def coefficients(
        self, xp: Namespace, free: Free, scaling: Scaling, done: Coefficients
    ) -> Array:
        """Return β."""
        labels, parameter = self.labels, self.parameter
        unit = np.eye(len(labels))
        beta: Array = sum(unit[j] * free[key] for j, key in enumerate(labels) if key in free)
        if scaled := self._scaled(free):
            whitening = unit[:, scaled] @ inverse(self._root(scaled, scaling))
            beta = beta + xp.matvec(whitening, free[parameter.effects_name])
            if partner := scaling.partner(self):
                slope, shift = partner
                beta = beta - xp.matvec(unit[:, scaled] @ shift[scaled], done[slope.name])
        if labels[0] in free:
            return beta
        central = parameter.linked(xp, free[parameter.central_name])
        if parameter.name == LEVEL.name:
            central = central - scaling.rise(xp, done)
        if len(labels) == 1:
            return central
        return beta + unit[0] * (central - scaling.mean(xp, self.name, {self.name: beta}))

    def recast(self, free: Free, done: Coefficients, old: Scaling, new: Scaling) -> Free:
        """Solve the equations for the effects and the central value."""
        parameter = self.parameter
        changed = {}
        if scaled := self._scaled(free):
            beta = done[self.name]
            if partner := new.partner(self):
                slope, shift = partner
                beta = beta + done[slope.name] @ shift.T
            changed[parameter.effects_name] = beta[:, scaled] @ self._root(scaled, new).T
        if parameter.central_name in free:
            central = new.mean(NUMPY, self.name, done)
            if parameter.name == LEVEL.name:
                central = central + new.rise(NUMPY, done)
            changed[parameter.central_name] = parameter.unlinked(NUMPY, central)
        return changed

    def report(
        self, xp: Namespace, free: Free, scaling: Scaling, coefficients: Array
    ) -> dict[str, Reported]:
        """Return β by term; and the parameter itself, if it has a link and no covariates."""
        terms = {f"{self.name}_term": [column.name for column in self.columns]}
        variables = {self.name: Reported(coefficients, terms)}
        same_for_all = all(
            not other.encoded_columns
            for other in scaling.effects
            if other.parameter.name == self.parameter.name
        )
        if self.parameter.link != "identity" and same_for_all:
            variables[self.parameter.name] = Reported(self.parameter.unlinked(xp, coefficients), {})
        return variables

    @property
    def encoded_columns(self) -> set[int]:
        return encoded_columns_of(self.columns)

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the design matrix. An intercept alone needs none, and stays one number."""
        return {f"{self.name}_design": matrix(self.columns, values)} if self.encoded_columns else {}

    def on_rows(self, xp: Namespace, coefficients: Array, inputs: Inputs) -> Array:
        """Return X·β."""
        return (
            xp.matvec(inputs[f"{self.name}_design"], coefficients)
            if self.encoded_columns
            else coefficients
        )
