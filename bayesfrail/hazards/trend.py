"""A linear trend in calendar time, which a cohort meets as it ages."""

from dataclasses import dataclass

from bayesfrail.hazards.lexis import LinearTerm
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.numerics.namespace import Array, Parameters

TREND = Parameter("trend", "the yearly change in log hazard with calendar time")


@dataclass(frozen=True)
class Trend(LinearTerm):
    """The factor e^(trend·x)."""

    runs = True

    def declare(self) -> tuple[Parameter, ...]:
        return (TREND,)

    def rise(self, p: Parameters) -> Array:
        return p[TREND.name]
