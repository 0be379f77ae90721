"""What every hazard provides that is added to the frail one."""

from abc import ABC, abstractmethod

from bayesfrail.hazards.parameter import Parameter
from bayesfrail.numerics.namespace import Array, Namespace, Parameters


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
