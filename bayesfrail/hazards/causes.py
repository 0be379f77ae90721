"""Several causes of death, each with a curve of its own, under one frailty.

The frailty multiplies their sum, so it drops out of the chance that a death at x has cause k::

    h(x) = Σ hₖ(x)        shareₖ(x) = hₖ(x)/h(x)

A mapping of parameters holds each cause's entries under names of their own, beside those that all
causes share.
"""

from collections.abc import Collection, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.numerics.namespace import Array, Namespace, Parameters
from bayesfrail.numerics.special import logsumexp

CAUSE = "cause"  # the name of a result's dimension over the causes
_OF = " of cause "


def named_for(cause: int, p: Parameters, shared: Collection[str] = ()) -> dict[str, Array]:
    """Give one cause's entries their names among those of all. ``shared`` ones keep theirs."""
    kept = {"origin", *shared}
    return {name if name in kept else f"{name}{_OF}{cause}": value for name, value in p.items()}


def of_cause(cause: int, p: Parameters) -> dict[str, Array]:
    """Give the mapping that one cause's curve reads."""
    suffix = f"{_OF}{cause}"
    return {
        name.removesuffix(suffix): value
        for name, value in p.items()
        if _OF not in name or name.endswith(suffix)
    }


class Removal(NamedTuple):
    """The numbers of some causes that nobody dies of from x = `since` on."""

    causes: tuple[int, ...]
    since: float


class Removed(Baseline):
    """A curve that is 0 from some x on. What it had done to frailty by then stays."""

    def __init__(self, curve: Baseline, since: float) -> None:
        self._curve = curve
        self._since = since

    def limit(self, p: Parameters) -> Array:
        """Give the curve's own, if that comes first."""
        limit = self._curve.limit(p)
        return np.inf if np.all(limit > self._since) else limit

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Give the curve's earlier ones, and its end."""
        earlier = (x for x in self._curve.breaks(origin) if x < self._since)
        return (*earlier, self._since) if self._since > 0 else ()

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log h(x), in NumPy."""
        earlier = self._curve.log_hazard(xp, np.minimum(x, self._since), p)
        return np.where(x < self._since, earlier, -np.inf)

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give H(x), in NumPy."""
        end = np.full((1,) * np.ndim(x), self._since)
        earlier = end if np.all(x >= end) else np.minimum(x, end)
        return self._curve.cumulative_hazard(xp, earlier, p) + np.zeros(np.shape(x))


class AllCauses(Baseline):
    """The sum of the causes' curves."""

    def __init__(self, curves: Sequence[Baseline]) -> None:
        self._curves = curves

    def limit(self, p: Parameters) -> Array:
        """Give the lowest."""
        return min(curve.limit(of_cause(k, p)) for k, curve in enumerate(self._curves))

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Give those of all."""
        return tuple(sorted({x for curve in self._curves for x in curve.breaks(origin)}))

    def log_hazards(self, xp: Namespace, x: Array, p: Parameters) -> list[Array]:
        """Give each log hₖ(x)."""
        return [curve.log_hazard(xp, x, of_cause(k, p)) for k, curve in enumerate(self._curves)]

    def cumulative_hazards(self, xp: Namespace, x: Array, p: Parameters) -> list[Array]:
        """Give each Hₖ(x)."""
        curves = enumerate(self._curves)
        return [curve.cumulative_hazard(xp, x, of_cause(k, p)) for k, curve in curves]

    def log_shares(self, xp: Namespace, x: Array, p: Parameters) -> list[Array]:
        """Give the log of each cause's share in the deaths at x."""
        log_hazards = self.log_hazards(xp, x, p)
        log_total = logsumexp(xp, log_hazards)
        return [log_hazard - log_total for log_hazard in log_hazards]

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give log h(x)."""
        return logsumexp(xp, self.log_hazards(xp, x, p))

    def cumulative_hazard(self, xp: Namespace, x: Array, p: Parameters) -> Array:
        """Give H(x)."""
        return reduce(add, self.cumulative_hazards(xp, x, p))
