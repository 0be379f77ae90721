"""The Makeham term: a hazard that is the same at every age."""

from dataclasses import dataclass

from bayesfrail.hazards.background import Background
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import Array, Namespace, Parameters


def _a_twentieth(crude_rate: float) -> float:
    return crude_rate / 20


MAKEHAM = Parameter(
    "makeham",
    "the hazard that does not depend on age or frailty",
    Prior("Exponential", lam=200),
    lowest=0,
    may_vanish=True,
    start=_a_twentieth,
    phrase="a Makeham term",
)


@dataclass(frozen=True)
class Makeham(Background):
    """The constant hazard c."""

    def declare(self) -> tuple[Parameter, ...]:
        """Give c."""
        return (MAKEHAM,)

    def hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give c."""
        return p[MAKEHAM.name]

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give cx."""
        return p[MAKEHAM.name] * x
