"""The hazard that the data see, composed of parts.

With x = age − origin::

    μ(x) = Σ backgrounds(x) + Z · baseline(x) · ∏ multipliers(x) · e^shape(age) · walks(year)

The frailty Z is integrated out, unless the hazard is that of an individual. With several causes of
death, it multiplies a sum of such products.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.hazards.background import Background
from bayesfrail.hazards.baselines.base import LEVEL, Baseline, bends_by_itself
from bayesfrail.hazards.causes import AllCauses, Removal, Removed, named_for, of_cause
from bayesfrail.hazards.frailties.base import VARIANCE, Frailty
from bayesfrail.hazards.known_rates import PARTS, KnownRates
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.shape import SHAPE, Shape
from bayesfrail.hazards.tabulated import CURVE, TABLE, Tabulated, TabulatedBaseline
from bayesfrail.hazards.walked import COHORTS, Walked, new_years
from bayesfrail.hazards.walks import AT_ORIGIN, INSTANT, Walks
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace, Parameters, minimum
from bayesfrail.numerics.special import logaddexp

_FAR = 230.0  # the log of an H beyond which frailties work from log H
_NO_RATE = 1e-300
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
    causes: tuple[Any, ...] = ()  # their labels
    removal: Removal | None = None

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
        """What frailty multiplies: the `smooth` curve times the walks, summed over any causes."""
        curves = [self._one_curve] * max(len(self.causes), 1)
        if self.removal:
            for cause in self.removal.causes:
                curves[cause] = Removed(self._one_curve, self.removal.since)
        return AllCauses(curves) if self.causes else curves[0]

    @property
    def all_causes(self) -> AllCauses:
        """The `curve` of a hazard that has causes."""
        assert isinstance(self.curve, AllCauses)
        return self.curve

    @cached_property
    def _one_curve(self) -> Baseline:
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
        """The `curve` of one cause, if it has walks."""
        return self._one_curve if isinstance(self._one_curve, Walked) else None

    @property
    def known_rates(self) -> KnownRates | None:
        """The population's rates, if the rest is an excess over those."""
        return next((part for part in self.backgrounds if isinstance(part, KnownRates)), None)

    @property
    def parts(self) -> tuple[Any, ...]:
        """The labels of what people die of: the causes, or the excess and the known rates."""
        return self.causes or (PARTS if self.known_rates else ())

    def each_cause(self, p: Parameters) -> list[Parameters]:
        """Give the mapping that each cause's curve reads. Without causes there is one."""
        return [of_cause(k, p) for k in range(len(self.causes))] or [p]

    def without(self, parts: Sequence[Any], since: float) -> Self:
        """Give the hazard in which nobody dies of some of its `parts` from x = ``since`` on."""
        numbers = tuple(map(self.parts.index, parts))
        if (known := self.known_rates) is None:
            return replace(self, removal=Removal(numbers, since))
        removal = Removal((0,), since) if 0 in numbers else self.removal
        known = replace(known, until=since) if 1 in numbers else known
        return replace(self, removal=removal, backgrounds=(known,))

    def shares(self, x: Array, p: Parameters) -> list[np.ndarray]:
        """Give the share of each of its `parts` in the deaths at x, in NumPy."""
        if self.causes:
            return list(map(np.exp, self.all_causes.log_shares(NUMPY, x, p)))
        known = self.background(NUMPY, x, p) / self.rate(x, p)
        return [1 - known, known]

    def under_current_conditions(self) -> "Hazard":
        """Give it as if today's rates had always held, where it is of one calendar time."""
        return self

    def raised(self, p: Parameters, change: Array) -> dict[str, Array]:
        """Add to the level of every cause."""
        if not self.causes:
            return {**p, LEVEL.name: p[LEVEL.name] + change}
        raised = dict(p)
        for k, its in enumerate(self.each_cause(p)):
            raised |= named_for(k, {LEVEL.name: its[LEVEL.name] + change})
        return raised

    @property
    def has_tables(self) -> bool:
        """Whether each distinct curve takes a table."""
        return bool(self.tabulated or self.walks)

    def prepared(self, p: Parameters) -> Parameters:
        """Add to NumPy parameters what makes them quicker to use many times."""
        if not self.causes:
            return {**p, **self._tables(p)}
        for k, its in enumerate(self.each_cause(p)):
            p = {**p, **named_for(k, self._tables(its))}
        return p

    @np.errstate(all="ignore")
    def _tables(self, p: Parameters) -> dict[str, Array]:
        found = self.tabulated.tabulate(NUMPY, p) if self.tabulated and TABLE not in p else {}
        if self.walked and COHORTS not in p:
            found |= self.walked.tabulate(NUMPY, {**p, **found})
        return found

    @property
    def selects(self) -> bool:
        """Whether it describes people who differ in frailty, so that the frail die first."""
        return self.frailty is not None and not self.individual

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Give the x at which the hazard jumps."""
        return self.curve.breaks(origin)

    def jumps(self, p: Parameters) -> np.ndarray:
        """Give the `breaks` and each New Year, by row of parameters that are columns."""
        found = [np.array([self.breaks(p["origin"])])]
        if self.walks:
            found.insert(0, new_years(p).reshape(np.size(p[AT_ORIGIN]), -1))
        if self.known_rates:
            found += self.known_rates.jumps(p)
        rows = max(map(len, found))
        return np.hstack([np.broadcast_to(x, (rows, x.shape[1])) for x in found])

    def is_stepped(self, x: float, origin: float) -> bool:
        """Say whether it rises in steps around x, so that its slope there means nothing."""
        whole = replace(self, removal=None)  # since a cause's end is behind whoever asks
        return bool(whole.breaks(origin) or self.walks or self.known_rates)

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

    def log_background(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give its log, which stays finite where a population's rate is 0."""
        rate = self.background(xp, x, p)
        return xp.log(rate + _NO_RATE if self.known_rates else rate)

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
        log_laplace, log_mean = frailty.far_tail(xp, xp.where(far, log_H, _FAR), v)
        tail = log_mean if mean else log_laplace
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

    def log_mean_frailty(self, xp: Namespace, x: Array, p: Parameters, H: Array = None) -> Array:
        """Give log E[Z | alive at x], which is 0 without frailty."""
        if self.selects:
            return self._selection(xp, x, p, H, mean=True)
        return xp.log(p[KNOWN_FRAILTY]) if self.individual else 0.0

    def _log_frail_part(self, xp: Namespace, x: Array, p: Parameters, H: Array) -> Array:
        """Give log(h(x)·E[Z | alive at x])."""
        return self.curve.log_hazard(xp, x, p) + self.log_mean_frailty(xp, x, p, H)

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters, H: Array = None) -> Array:
        """Give log μ(x), for those who are alive at x."""
        log_hazard = self._log_frail_part(xp, x, p, H)
        if self.backgrounds:
            return logaddexp(xp, log_hazard, self.log_background(xp, x, p))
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
                each = (multiplier.reach(self.baseline, its) for its in self.each_cause(p))
                reach = np.minimum(reach, reduce(np.maximum, each))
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
    if bends_by_itself(baseline):
        raise DataError(
            f"shape= cannot be used with {baseline}, which bends the hazard in a way of its own. "
            "Use Gompertz(), or DeMoivre() with a fixed omega: the shape then does the bending."
        )
    if SHAPE in baseline.extras:
        raise DataError(
            f"shape= cannot be used with {type(baseline).__name__}, which has a parameter of that "
            "name. Rename the parameter."
        )
