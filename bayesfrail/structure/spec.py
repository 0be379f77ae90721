"""The frozen description of a model, which is all that a fit needs to predict."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesfrail.formulas.columns import Group, Predictor, matrix
from bayesfrail.formulas.factors import Factor
from bayesfrail.hazards.baselines.base import Span
from bayesfrail.hazards.baselines.piecewise import step_name
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.numerics.namespace import Array, Namespace

PERIOD = "period"

# On the user's scale: a vector for each predictor and shared parameter, and for each group a list
# with a vector over its levels for each of its columns.
type Coefficients = Mapping[str, Array]


@dataclass(frozen=True)
class Calendar:
    """The slot that holds calendar time at the origin, and how much it grows in a year of age."""

    slot: int
    rate: float

    def later(self, values: np.ndarray, years: float) -> np.ndarray:
        """Give the slots as they are so many years after the origin."""
        values = values.copy()
        values[:, self.slot] += self.rate * years
        return values


@dataclass(frozen=True)
class Spec:
    """A model without its data and priors."""

    hazard: Hazard
    span: Span
    factors: tuple[Factor, ...]
    predictors: tuple[Predictor, ...]
    makeham: bool = False
    overdispersion: bool = False
    calendar: Calendar | None = None

    @property
    def origin(self) -> float:
        """The age at which x is 0."""
        return self.span.origin

    @property
    def title(self) -> str:
        """The law in a few words."""
        frailty, options = (
            self.hazard.frailty,
            {
                "a Makeham term": self.makeham,
                "overdispersion": self.overdispersion,
            },
        )
        parts = [
            f"{type(self.hazard.baseline).__name__} baseline",
            f"{type(frailty).__name__.removesuffix('Frailty') if frailty else 'no'} frailty",
            *(name for name, present in options.items() if present),
        ]
        if (omega := getattr(self.hazard.baseline, "omega", None)) is not None:
            parts.append(f"omega {omega:g}")
        return ", ".join([*parts, f"origin {self.origin:g}"])

    @property
    def groups(self) -> tuple[Group, ...]:
        """The group terms of all predictors."""
        return tuple(group for predictor in self.predictors for group in predictor.groups)

    @property
    def partners(self) -> dict[str, tuple[Predictor | Group, Predictor | Group]]:
        """Each part of the level whose effects a part of the slope changes with age, and that part.

        The key names the triangle of their two design matrices side by side.
        """
        level, slope = self.predictors[0], self.predictor("slope")
        if slope is None:
            return {}
        pairs: list[tuple[Predictor | Group, Predictor | Group]] = [
            (one, other)
            for one in level.groups
            for other in slope.groups
            if one.factor == other.factor
        ]
        if len(level.columns) > 1 and len(slope.columns) > 1:
            pairs.append((level, slope))
        return {f"{one.name}+{other.name}": (one, other) for one, other in pairs}

    @property
    def columns(self) -> tuple[str, ...]:
        """The covariates that the formulas read."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @property
    def shared(self) -> tuple[str, ...]:
        """The parameters that are the same for everyone."""
        options = ("makeham",) * self.makeham + ("overdispersion",) * self.overdispersion
        return self.hazard.baseline.extras + options

    def predictor(self, name: str) -> Predictor | None:
        """Give the predictor of this name, if the model has it."""
        return next((one for one in self.predictors if one.name == name), None)

    def parameters(
        self, xp: Namespace, coefficients: Coefficients, values: np.ndarray
    ) -> dict[str, Array]:
        """Give the parameters of `Hazard` for each row of slots."""
        p = self.shared_parameters(xp, coefficients)
        for predictor in self.predictors:
            p[predictor.name] = _predict(xp, predictor, coefficients, values)
        if "log_variance" in p:
            p["variance"] = xp.exp(p.pop("log_variance"))
        if self.calendar is not None:
            columns = self.predictors[0].columns
            change = matrix(columns, self.calendar.later(values, 1)) - matrix(columns, values)
            p["trend"] = xp.matvec(change, coefficients["level"])
        return p

    def shared_parameters(self, xp: Namespace, coefficients: Coefficients) -> dict[str, Array]:
        """Give those parameters of `Hazard` that do not depend on covariates."""
        p = {"origin": self.origin} | {name: coefficients[name] for name in self.shared}
        if "steps" in p:
            steps, cuts = p.pop("steps"), self.hazard.baseline.breaks(self.origin)
            p |= {step_name(j): xp.take(steps, np.array([j])) for j in range(len(cuts))}
        return p


def _predict(
    xp: Namespace, predictor: Predictor, coefficients: Coefficients, values: np.ndarray
) -> Array:
    total = coefficients[predictor.name]  # an intercept alone stays one number
    if len(predictor.columns) > 1:
        total = xp.matvec(matrix(predictor.columns, values), total)
    for group in predictor.groups:
        index = values[:, group.factor.slot].astype(np.intp)
        for column, effects in zip(group.columns, coefficients[group.name], strict=True):
            effect = xp.take(effects, index)
            total = total + (effect * matrix((column,), values)[:, 0] if column.parts else effect)
    return total
