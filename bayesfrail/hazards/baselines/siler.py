"""The baseline for a whole life: infancy, a constant, and ageing."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, SLOPE, Baseline
from bayesfrail.hazards.baselines.gompertz import Gompertz
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.priors import Prior
from bayesfrail.hazards.short_lives import pace_of
from bayesfrail.numerics.namespace import Array, Namespace, Parameters
from bayesfrail.numerics.special import exprel, logsumexp

_CHILDHOOD = 0.1  # as a share of the mean age at death
_TINY = 1e-300  # keeps the log of a constant of 0 finite

# One-year cells may show only the ratio of the first two, which in their logs is a straight ridge.
_INFANT = Parameter(
    "infant_level",
    "log a₁, the log of the hazard of infancy at the origin",
    note="The formulas act only on the term that rises with age. All groups share the other two; "
    "bf.stratify gives each group its own.",
)
_DECLINE = Parameter("log_infant_decline", "log b₁, of the yearly rate at which that hazard falls")
_CONSTANT = Parameter(
    "constant", "c, the hazard that is the same at every age", lowest=0, may_vanish=True
)


@dataclass(frozen=True)
class Siler(Baseline):
    """Siler's hazard from birth: one that falls through infancy, a constant, and a Gompertz one.

    With x = age − origin::

        h(x) = a₁·e^(−b₁x) + c + a·e^(bx)

    Its further parameters are ``infant_level`` (log a₁), ``log_infant_decline`` (log b₁) and
    ``constant`` (c). The formulas of the level and the slope act on the last term alone. A frailty
    multiplies all three.
    """

    exponential: ClassVar[bool] = True
    proportional: ClassVar[bool] = False

    @property
    def extras(self) -> tuple[str, ...]:
        """The parameters of the first two terms."""
        return (_INFANT.name, _DECLINE.name, _CONSTANT.name)

    def declare(self) -> tuple[Parameter, ...]:
        """Return the parameters of all three terms."""
        return (LEVEL, SLOPE, _INFANT, _DECLINE, _CONSTANT)

    def priors(self, span: Span) -> dict[str, Prior]:
        """Add priors that cover infant mortality from today's lowest to the highest on record."""
        pace = pace_of(span)
        return super().priors(span) | {
            _INFANT.name: Prior("Normal", mu=round(np.log(0.05 * pace), 1), sigma=2),
            _DECLINE.name: Prior("Normal", mu=round(np.log(2 * pace), 1), sigma=1.2),
            _CONSTANT.name: Prior("Exponential", lam=200 / pace),
        }

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return the log of the three terms' sum."""
        infancy = p[_INFANT.name] - xp.exp(p[_DECLINE.name]) * x
        constant = xp.log(p[_CONSTANT.name] + _TINY)
        return logsumexp(xp, [Gompertz().log_hazard(xp, x, p), infancy, constant])

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return the sum of the three terms' integrals."""
        infancy = xp.exp(p[_INFANT.name]) * exprel(xp, -xp.exp(p[_DECLINE.name]) * x)
        return (infancy + p[_CONSTANT.name]) * x + Gompertz().cumulative_hazard(xp, x, p)

    def log_rise(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Return bx, the rise of the last term."""
        return p["slope"] * x

    def objection_to_ages(self, span: Span) -> str | None:
        """Object to data that begin after childhood."""
        if span.youngest <= _CHILDHOOD * span.central:
            return None
        return (
            f"Siler() needs the years of childhood, and the data begin at age {span.youngest:g}. "
            "For adults, use Gompertz() with makeham=True."
        )
