"""The terms that the likelihood of independent lives is a weighted sum of.

Rows, collapsed rows and compressed nodes are all `Terms`; they differ only in where the terms lie
and what they weigh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.curves import ScaledRates
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.shares import log_shares_between, weighted
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.numerics.special import log1mexp
from bayesfrail.structure.effects.base import Coefficients
from bayesfrail.structure.spec import Spec

type Kind = Literal["point", "interval", "excess", "constant"]
_KINDS = ("point", "interval", "excess", "constant")


class Part(Protocol):
    """Some of a log-likelihood, as a vector whose elements each belong to a row of the data."""

    @property
    def row(self) -> np.ndarray:
        """The row that each element belongs to, or −1 where it stands for many."""

    @property
    def values(self) -> np.ndarray:
        """The slots of the rows that it is computed from."""

    def evaluate(self, xp: Namespace, spec: Spec, coefficients: Coefficients) -> Array:
        """Give the elements."""


@dataclass(frozen=True)
class Terms:
    """Weighted values of smooth functions of age and covariates.

    By their `kind`, they are::

        point       w₀·log μ(x) + w₁·log S(x), without a population's rates
        interval    w·log(S(x) − S(x + width)), with log width as one more slot
        excess      w·log(rate + μ(x)), with the log of the population's rate as one more slot
        constant    w

    With causes of death, points and intervals have a further weight for each cause, on the log of
    its share in those deaths.
    """

    x: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    row: np.ndarray
    kind: Kind = "point"

    @property
    def intervals(self) -> bool:
        """Whether these are intervals."""
        return self.kind == "interval"

    @property
    def further_slots(self) -> list[int]:
        """The slot at the end of `values` that is no covariate, if there is one."""
        return [self.values.shape[1] - 1] if self.kind in ("interval", "excess") else []

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: slice | np.ndarray) -> "Terms":
        if isinstance(index, np.ndarray) and index.dtype == bool and index.all():
            return self
        arrays = (self.x, self.values, self.weights, self.row)
        x, values, weights, row = (array[index] for array in arrays)
        return Terms(x, values, weights, row, self.kind)

    @classmethod
    def join(cls, parts: Sequence["Terms"]) -> "Terms":
        """Put terms of one kind together."""
        names = ("x", "values", "weights", "row")
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(**arrays, kind=parts[0].kind)

    @classmethod
    def by_kind(cls, parts: Sequence["Terms"]) -> list["Terms"]:
        """Join those of each kind."""
        kinds = ([part for part in parts if part.kind == kind] for kind in _KINDS)
        return [cls.join(alike) for alike in kinds if alike]

    def evaluate(
        self, xp: Namespace, spec: Spec, coefficients: Coefficients, carried: Array = None
    ) -> Array:
        """Give each term. ``carried`` is added to H, for what earlier spells contributed."""
        if self.kind == "constant":
            level = spec.hazard.transitions[0].key(LEVEL.name)
            return self.weights[:, 0] + 0 * xp.sum(coefficients[level])
        return self.given(spec.mortality(xp, coefficients, self.values).carrying(carried))

    def given(self, mortality: Mortality) -> Array:
        """Return each term, from the hazard of its row."""
        weights = list(self.weights.T)
        if self.intervals:
            width = np.exp(self.values[:, -1])
            total = weights[0] * interval_term(mortality, self.x, width)
            if not self.weights[:, 1:].any():
                return total
            return total + weighted(weights[1:], log_shares_between(mortality, self.x, width))
        if self.kind == "excess":
            mortality = _with_looked_up_rates(mortality, np.exp(self.values[:, -1]))
            H = mortality.reusable_cumulative_hazard(self.x)
            return weighted(weights, mortality.log_hazards(self.x, H))
        if mortality.hazard.known:
            mortality = mortality.keeping(lambda component: not component.known)
        on_hazard, on_survival, *on_causes = weights
        deaths = (on_causes or [on_hazard]) if on_hazard.any() else []
        return point_term(mortality, self.x, deaths, on_survival)


def _with_looked_up_rates(mortality: Mortality, rates: np.ndarray) -> Mortality:
    """Put a rate for each row in place of the known ones, and leave out their integral."""
    curves = (
        replace(x, looked_up=rates) if isinstance(x, ScaledRates) else x for x in mortality.curves
    )
    return replace(mortality, curves=tuple(curves))


def point_term(
    mortality: Mortality, x: Array, deaths: Sequence[Array], on_survival: Array
) -> Array:
    """Return ``on_survival·log S(x) + Σ deaths·log μ(x)``, with deaths by transition or none."""
    H = mortality.reusable_cumulative_hazard(x)
    total = on_survival * mortality.log_survival(x, H)
    return total + weighted(deaths, mortality.log_hazards(x, H)) if deaths else total


def interval_term(mortality: Mortality, x: Array, width: Array) -> Array:
    """Return ``log(S(x) − S(x + width))``."""
    log_survival = mortality.log_survival(x)
    drop = mortality.log_survival(mortality.before_limit(x + width)) - log_survival
    return log_survival + log1mexp(mortality.xp, drop)


type ByRow = Callable[[slice | np.ndarray], Mortality]  # gives the hazard of some rows
ALL = slice(None)


def from_slots(xp: Namespace, spec: Spec, coefficients: Coefficients, values: np.ndarray) -> ByRow:
    """Compute the hazard of any rows from their slots."""
    return lambda rows: spec.mortality(xp, coefficients, values[rows])


def from_all(mortality: Mortality, zeros: Array) -> ByRow:
    """Take the hazard of any rows from that of all, which are as many as ``zeros``."""
    return lambda rows: mortality if isinstance(rows, slice) else mortality.take(rows, zeros)
