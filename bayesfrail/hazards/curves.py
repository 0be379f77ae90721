"""Choose how a baseline times its terms is integrated. The product is called a curve.

A curve is itself a `Baseline`: it has a log hazard and a cumulative hazard. Each kind of term has
a general method, in `tabulated` and `stepped`. The closed forms here are the fast paths.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesfrail.hazards.baselines.base import LEVEL, SLOPE, Baseline
from bayesfrail.hazards.known_rates import KnownRates
from bayesfrail.hazards.lexis import LinearTerm, SmoothTerm, StepTerm, Term
from bayesfrail.hazards.parameter import Parameter, entry_names
from bayesfrail.hazards.stepped import LIFE, Stepped
from bayesfrail.hazards.tabulated import CURVE, Tabulated, TabulatedBaseline
from bayesfrail.numerics.namespace import Array, Namespace, Parameters

_NO_RATE = 1e-300  # keeps the log of a known rate of 0 finite


@dataclass(frozen=True)
class Constant(Baseline):
    """A hazard that is the same at every age: the value of a parameter, or 1 if it has none.

    Of a parameter that is a vector, it is one `element`.
    """

    parameter: Parameter | None = None
    element: int = 0

    has_slope = False

    def declare(self) -> tuple[Parameter, ...]:
        return (self.parameter,) if self.parameter else ()

    def value(self, p: Parameters) -> Array:
        """Return the hazard."""
        return p[self.parameter.entry_names[self.element]] if self.parameter else 1.0

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return xp.log(self.value(p))

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.value(p) * x


@dataclass(frozen=True, eq=False)
class ScaledRates(Baseline):
    """A constant times known rates, whose integral has a closed form.

    If `looked_up` holds a rate for each row, those are its hazard, and its integral is left out.
    """

    scale: Constant
    rates: KnownRates
    looked_up: np.ndarray | None = None

    def _scaled(self, value: Array, p: Parameters) -> Array:
        return self.scale.value(p) * value if self.scale.parameter else value

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        rate = self.rates.rate(xp, x, p) if self.looked_up is None else self.looked_up
        return xp.log(self._scaled(rate, p) + _NO_RATE)

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self._scaled(self.rates.integral(xp, x, p), p) if self.looked_up is None else 0.0


class _Tilted(Baseline):
    """A curve times a linear term e^(kx), which leaves its limit and its jumps where they are."""

    def __init__(self, curve: Baseline, term: LinearTerm) -> None:
        self.curve = curve
        self.term = term
        vars(self).update(overflows=curve.overflows, exponential=curve.exponential)

    def limit(self, p: Parameters) -> Array:
        return self.curve.limit(p)

    def breaks(self, origin: float) -> tuple[float, ...]:
        return self.curve.breaks(origin)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.curve.log_hazard(xp, x, p) + self.term.rise(p) * x

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.curve.cumulative_with_trend(xp, x, p, self.term.rise(p))


class _Steeper(_Tilted):
    """An exponential curve times a linear term, which adds to its slope."""

    def _absorbed(self, p: Parameters) -> Parameters:
        return {**p, SLOPE.name: p[SLOPE.name] + self.term.rise(p)}

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.curve.log_hazard(xp, x, self._absorbed(p))

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.curve.cumulative_hazard(xp, x, self._absorbed(p))

    def log1p_cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        return self.curve.log1p_cumulative_hazard(xp, x, self._absorbed(p))


def times_linear_terms(curve: Baseline, terms: Iterable[Term]) -> Baseline:
    """Multiply a curve by those of some terms that are linear."""
    for term in terms:
        if isinstance(term, LinearTerm):
            curve = (_Steeper if curve.exponential else _Tilted)(curve, term)
    return curve


def build_curve(baseline: Baseline, terms: Sequence[Term]) -> Baseline:
    """Return a baseline times its terms. Tables and annual series are attached later."""
    if isinstance(baseline, Constant) and len(terms) == 1 and isinstance(terms[0], KnownRates):
        return ScaledRates(baseline, terms[0])
    curve = times_linear_terms(baseline, terms)
    linear = [term for term in terms if isinstance(term, LinearTerm)]
    keys = entry_names([*baseline.declare(), *(x for term in linear for x in term.declare())])
    smooth = next((term for term in terms if isinstance(term, SmoothTerm)), None)
    if smooth or isinstance(baseline, TabulatedBaseline):
        curve = Tabulated(curve, baseline, keys, smooth)
        keys += (CURVE, *entry_names(smooth.declare() if smooth else ()))
    if steps := tuple(term for term in terms if isinstance(term, StepTerm)):
        return Stepped(curve, tuple(key for key in keys if key != LEVEL.name), steps, {})
    return curve


def smooth_part(curve: Baseline) -> Baseline:
    """Return a curve without its step terms."""
    return curve.smooth if isinstance(curve, Stepped) else curve


def with_smooth_part(curve: Baseline, smooth: Baseline) -> Baseline:
    """Return a curve with the same step terms, if it has any, on another smooth part."""
    return replace(curve, smooth=smooth) if isinstance(curve, Stepped) else smooth


def with_tables(xp: Namespace, curve: Baseline, p: Parameters) -> tuple[Baseline, dict[str, Array]]:
    """Add the tables that a curve lacks. Return it with the entries that point rows into them."""
    entries = {}
    smooth = smooth_part(curve)
    if isinstance(smooth, Tabulated) and smooth.table is None:
        smooth, entries[CURVE] = smooth.tabulate(xp, p)
        curve = with_smooth_part(curve, smooth)
    if isinstance(curve, Stepped) and curve.table is None:
        curve, entries[LIFE] = curve.tabulate(xp, {**p, **entries})
    return curve, entries


def horizon(curve: Baseline, p: Parameters) -> Array:
    """Return the x past which H is constant under a falling trend, or inf. For NumPy only.

    The quadrature of a trend fails far beyond that x, so H is read there instead.
    """
    smooth = smooth_part(curve)
    if not isinstance(smooth, _Tilted) or smooth.exponential or np.any(smooth.limit(p) < np.inf):
        return np.inf
    rise = np.asarray(smooth.term.rise(p))
    return np.where(rise < 0, -50 / rise, np.inf)
