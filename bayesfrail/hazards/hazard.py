"""The hazard that the data see, composed of parts.

With x = age − origin::

    μ(x) = Σ backgrounds(x) + Z · baseline(x) · ∏ multipliers(x) · e^shape(age) · walks(year)

The frailty Z is integrated out, unless the hazard is that of an individual.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.hazards.baselines.base import LEVEL, OMEGA, Baseline
from bayesfrail.hazards.frailties.base import VARIANCE, Frailty
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.shape import SHAPE, Shape
from bayesfrail.hazards.tabulated import CURVE, TABLE, Tabulated, TabulatedBaseline
from bayesfrail.hazards.walked import COHORTS, Walked, new_years
from bayesfrail.hazards.walks import AT_ORIGIN, INSTANT, Walks
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters, minimum
from bayesfrail.numerics.special import logaddexp

_FAR = 230.0  # the log of an H beyond which frailties work from log H
KNOWN_FRAILTY = "frailty"  # the key of an individual's Z in a mapping of parameters


class Multiplier(ABC):
    """A factor on the baseline that changes along a life."""

    @abstractmethod
    def declare(self) -> tuple[Parameter, ...]:
        """Give its parameters."""

    @abstractmethod
    def times(self, curve: Baseline) -> Baseline:
        """Give the product, which is again a hazard for frailty 1."""

    def reach(self, curve: Baseline, p: Parameters) -> Array:
        """Give the x beyond which the product's H has stopped growing, in NumPy."""
        return np.inf


class Background(ABC):
    """A hazard that is added for everyone, whatever their frailty."""

    @abstractmethod
    def declare(self) -> tuple[Parameter, ...]:
        """Give its parameters."""

    @abstractmethod
    def hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give its value at x."""

    @abstractmethod
    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give its integral from 0 to x."""


@dataclass(frozen=True)
class Hazard:
    """A baseline times multipliers and a shape, under a frailty, plus backgrounds.

    Its methods take x = age − origin, and a mapping ``p`` with ``"origin"`` and each parameter
    that the parts declare. For an `individual`, ``p`` holds their Z too. Where a method takes
    ``H``, pass the integral of `curve` if it is known already, or if earlier spells add to it.
    """

    baseline: Baseline
    frailty: Frailty | None
    multipliers: tuple[Multiplier, ...] = ()
    backgrounds: tuple[Background, ...] = ()
    individual: bool = False
    shape: Shape | None = None
    walks: Walks | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.baseline, Baseline):
            raise DataError(
                f"baseline must be an object such as bf.Gompertz(), not {self.baseline!r}. "
                "Mind the parentheses."
            )
        if not isinstance(self.frailty, Frailty | None):
            raise DataError(
                f"frailty must be None or an object such as bf.Gamma(), not {self.frailty!r}. "
                "Mind the parentheses."
            )
        if self.shape is not None:
            _check_shaped(self.baseline)

    def declare(self) -> tuple[Parameter, ...]:
        """Give the parameters of all parts."""
        parts = (self.baseline, self.frailty, *self.backgrounds, *self.multipliers, self.shape)
        return tuple(
            parameter for part in parts if part is not None for parameter in part.declare()
        )

    @cached_property
    def _declared_curve(self) -> list[Parameter]:
        parts: list[Baseline | Multiplier] = [self.baseline, *self.multipliers]
        return [parameter for part in parts for parameter in part.declare()]

    @cached_property
    def smooth(self) -> Baseline:
        """The baseline times the multipliers and the shape."""
        curve = self.baseline
        for multiplier in self.multipliers:
            curve = multiplier.times(curve)
        if self.shape is None and not isinstance(self.baseline, TabulatedBaseline):
            return curve
        return Tabulated(curve, self.baseline, self._declared_curve, self.shape)

    @cached_property
    def curve(self) -> Baseline:
        """The baseline times the multipliers, the shape and the walks: what frailty multiplies."""
        if self.walks is None:
            return self.smooth
        names = [name for parameter in self._declared_curve for name in parameter.entry_names]
        names = [name for name in names if name != LEVEL.name]
        if self.tabulated:
            names += [CURVE, *(self.shape.declare()[0].entry_names if self.shape else ())]
        return Walked(self.smooth, self.baseline, names, self.walks)

    @property
    def tabulated(self) -> Tabulated | None:
        """The `curve` without any walks, if its integral has no closed form."""
        return self.smooth if isinstance(self.smooth, Tabulated) else None

    @property
    def walked(self) -> Walked | None:
        """The `curve`, if it has walks."""
        return self.curve if isinstance(self.curve, Walked) else None

    @property
    def has_tables(self) -> bool:
        """Whether each distinct curve takes a table."""
        return bool(self.tabulated or self.walks)

    def prepared(self, p: Parameters) -> Parameters:
        """Add to NumPy parameters what makes them quicker to use many times."""
        with np.errstate(all="ignore"):
            if self.tabulated and TABLE not in p:
                p = {**p, **self.tabulated.tabulate(NUMPY, p)}
            if self.walked and COHORTS not in p:
                p = {**p, **self.walked.tabulate(NUMPY, p)}
        return p

    @property
    def selects(self) -> bool:
        """Whether it describes people who differ in frailty, so that the frail die first."""
        return self.frailty is not None and not self.individual

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Give the x at which the hazard jumps."""
        return self.curve.breaks(origin)

    def jumps(self, p: Parameters) -> np.ndarray:
        """Give the `breaks` and each New Year, by row of parameters that are columns."""
        breaks = np.array([self.breaks(p["origin"])])
        if self.walks is None:
            return breaks
        years = new_years(p).reshape(np.size(p[AT_ORIGIN]), -1)
        return np.hstack([years, breaks.repeat(len(years), axis=0)])

    def is_stepped(self, x: float, origin: float) -> bool:
        """Say whether it rises in steps around x, so that its slope there means nothing."""
        return bool(self.breaks(origin) or self.walks)

    def load(self, x: Array, p: Parameters) -> np.ndarray:
        """Give the H that has selected the frailty of those alive at x, in NumPy."""
        return self.curve.cumulative_hazard(NUMPY, x, p)

    def limit(self, p: Parameters) -> Array:
        """Give the x that nobody outlives."""
        return self.curve.limit(p)

    def omega(self, origin: float) -> float:
        """Give the age that no row may reach, which is infinite where it is estimated."""
        return origin + self.limit({"origin": origin} | dict.fromkeys(self.baseline.extras, np.inf))

    def background(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give the sum of the backgrounds, which is 0 if there is none."""
        return _total([part.hazard(xp, x, p) for part in self.backgrounds])

    def cumulative_background(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give the integral of `background` from 0 to x."""
        return _total([part.cumulative_hazard(xp, x, p) for part in self.backgrounds])

    def _selection(self, xp: Namespace, x: Array, p: Parameters, H: Array, mean: bool) -> Array:
        """Give log E[e^(−ZH)], or with ``mean`` log E[Z | alive]."""
        frailty = self.frailty
        v = p[VARIANCE.name]
        assert frailty is not None

        def near(H: Array) -> Array:
            return frailty.log_tilted_moment(xp, H, v, 1) if mean else frailty.log_laplace(xp, H, v)

        if H is not None or not self.curve.overflows:
            return near(self.curve.cumulative_hazard(xp, x, p) if H is None else H)
        log_H = self.curve.log1p_cumulative_hazard(xp, x, p)
        far = log_H > _FAR
        tail = frailty.far_tail(xp, xp.where(far, log_H, _FAR), v)[mean]
        return xp.where(far, tail, near(xp.expm1(xp.where(far, _FAR, log_H))))

    def log_survival(self, xp: Namespace, x: Array, p: Parameters, H: Array = None) -> Array:
        """Give log S(x) = log E[e^(−ZH(x))], less the integral of the backgrounds."""
        if self.selects:
            log_survival = self._selection(xp, x, p, H, mean=False)
        else:
            H = self.curve.cumulative_hazard(xp, x, p) if H is None else H
            log_survival = -H * (p[KNOWN_FRAILTY] if self.individual else 1.0)
        if self.backgrounds:
            return log_survival - self.cumulative_background(xp, x, p)
        return log_survival

    def _log_frail_part(self, xp: Namespace, x: Array, p: Parameters, H: Array) -> Array:
        """Give log(h(x)·E[Z | alive at x])."""
        log_hazard = self.curve.log_hazard(xp, x, p)
        if self.selects:
            return log_hazard + self._selection(xp, x, p, H, mean=True)
        return log_hazard + (xp.log(p[KNOWN_FRAILTY]) if self.individual else 0.0)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters, H: Array = None) -> Array:
        """Give log μ(x), for those who are alive at x."""
        log_hazard = self._log_frail_part(xp, x, p, H)
        if self.backgrounds:
            return logaddexp(xp, log_hazard, xp.log(self.background(xp, x, p)))
        return log_hazard

    def rate(self, x: Array, p: Parameters) -> np.ndarray:
        """Give μ(x) in NumPy, also where it is 0 or infinite. New Year has the new year's."""
        x = x + 2 * INSTANT if self.walks else x
        return np.exp(self._log_frail_part(NUMPY, x, p, None)) + self.background(NUMPY, x, p)

    def before_limit(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give x, or just short of the limit if that comes first."""
        limit = self.limit(p)
        if isinstance(limit, float) and limit == np.inf:
            return x
        return minimum(xp, x, (1 - 1e-12) * limit)

    def log_survival_anywhere(self, x: Array, p: Parameters, carried: Array = None) -> np.ndarray:
        """Give log S(x) in NumPy, with −inf past the limit and where H overflows.

        ``carried`` is added to H, for what earlier spells contributed.
        """
        with np.errstate(all="ignore"):
            if self.curve.overflows and carried is None:
                log_survival = self.log_survival(NUMPY, x, p)
                return np.where(np.isnan(log_survival), -np.inf, log_survival)
            reach = x
            for multiplier in () if self.tabulated else self.multipliers:
                reach = np.minimum(reach, multiplier.reach(self.baseline, p))
            H = self.curve.cumulative_hazard(NUMPY, reach, p)
            H = H if carried is None else H + carried
            gone = (x >= self.limit(p)) | (H > 1e300)
            beyond = self._past_overflow(x, p) if gone.any() else -np.inf
            return np.where(gone, beyond, self.log_survival(NUMPY, x, p, H))

    def _past_overflow(self, x: Array, p: Parameters) -> Array:
        """Give log S where H overflows. With a large variance, many are still alive there."""
        if self.frailty is None or self.individual or not self.curve.exponential:
            return -np.inf
        # So far out, H is h/b.
        slope = self.curve.log_rise(NUMPY, 1.0, p)
        log_H = self.curve.log_hazard(NUMPY, x, p) - np.log(slope)
        beyond = self.frailty.far_tail(NUMPY, log_H, p[VARIANCE.name])[0]
        return np.where(beyond < 0, beyond - self.cumulative_background(NUMPY, x, p), -np.inf)

    def inaccuracy(self, p: Parameters) -> str | None:
        """Say if some variance is larger than the frailty's quadrature was made for."""
        if self.frailty is None or np.max(p[VARIANCE.name]) <= self.frailty.accurate_to:
            return None
        return (
            f"{type(self.frailty).__name__} frailty is computed to 1e-6 only up to a variance of "
            f"{self.frailty.accurate_to:g}, and here the variance reaches "
            f"{np.max(p[VARIANCE.name]):.3g}. Gamma() and InverseGaussian() are exact at "
            "any variance."
        )


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0]) if terms else 0.0


def _check_shaped(baseline: Baseline) -> None:
    """Refuse a baseline that a shape cannot multiply."""
    if baseline.overflows or OMEGA.name in baseline.extras:
        raise DataError(
            f"shape= cannot be used with {baseline}, which bends the hazard in a way of its own. "
            "Use Gompertz(), or DeMoivre() with a fixed omega: the shape then does the bending."
        )
    if SHAPE in baseline.extras:
        raise DataError(
            f"shape= cannot be used with {type(baseline).__name__}, which has a parameter of that "
            "name. Rename the parameter."
        )
