"""One parameter's formula, as effects."""

from dataclasses import dataclass

from bayesfrail.hazards.parameter import Parameter
from bayesfrail.structure.effects.base import Added
from bayesfrail.structure.effects.fixed import Fixed


@dataclass(frozen=True)
class Predictor:
    """A parameter's formula, and the effects that it asks for."""

    formula: str
    fixed: Fixed
    added: tuple[Added, ...] = ()

    @property
    def parameter(self) -> Parameter:
        """The parameter that it predicts."""
        return self.fixed.parameter

    @property
    def in_words(self) -> str:
        """What the parameter depends on."""
        return f"depends on {self.formula}" if self.slots else "is the same for everyone"

    @property
    def lifelong(self) -> tuple[Added, ...]:
        """The added effects whose values hold throughout a life."""
        return tuple(effect for effect in self.added if effect.lifelong)

    @property
    def slots(self) -> list[int]:
        """The slots that it reads."""
        return sorted(self.fixed.slots.union(*(effect.slots for effect in self.added)))
