"""A hazard that changes another one's rates, for predictions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesfrail.hazards.hazard import Hazard
from bayesfrail.numerics.namespace import Array, Namespace, Parameters


@dataclass(frozen=True, kw_only=True)
class Wrapped(Hazard, ABC):
    """It has the parts of the `inner` hazard, and runs in NumPy."""

    inner: Hazard

    @classmethod
    def of(cls, hazard: Hazard, **changes: Any) -> Self:
        """Wrap a hazard."""
        return cls(**_parts(hazard), inner=hazard, **changes)

    @cached_property
    def plain(self) -> Hazard:
        """The inner hazard, with any parts that were replaced since, as for an individual."""
        return replace(self.inner, **_parts(self))

    @abstractmethod
    def rate(self, x: Array, p: Parameters) -> np.ndarray:
        """Give μ(x)."""

    @abstractmethod
    def log_survival_anywhere(self, x: Array, p: Parameters, carried: Array = None) -> np.ndarray:
        """Give log S(x)."""

    def log_hazard(self, xp: Namespace, x: Array, p: Parameters, H: Array = None) -> Array:
        """Give log μ(x)."""
        return np.log(self.rate(x, p))

    def log_survival(self, xp: Namespace, x: Array, p: Parameters, H: Array = None) -> Array:
        """Give log S(x)."""
        return self.log_survival_anywhere(x, p)

    def prepared(self, p: Parameters) -> Parameters:
        """Prepare for the inner hazard."""
        return self.plain.prepared(p)

    def under_current_conditions(self) -> Hazard:
        """Ask the inner hazard."""
        return replace(self, inner=self.plain.under_current_conditions())

    def shares(self, x: Array, p: Parameters) -> list[np.ndarray]:
        """Give the inner hazard's."""
        return self.plain.shares(x, p)

    def breaks(self, origin: float) -> tuple[float, ...]:
        """Give the inner hazard's."""
        return self.plain.breaks(origin)

    def is_stepped(self, x: float, origin: float) -> bool:
        """Ask the inner hazard."""
        return self.plain.is_stepped(x, origin)

    def load(self, x: Array, p: Parameters) -> np.ndarray:
        """Give the inner hazard's."""
        return self.plain.load(x, p)

    def limit(self, p: Parameters) -> Array:
        """Give the inner hazard's."""
        return self.plain.limit(p)


def _parts(hazard: Hazard) -> dict:
    return {field.name: getattr(hazard, field.name) for field in fields(Hazard)}
