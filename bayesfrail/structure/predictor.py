"""One parameter's formula, as effects."""

from dataclasses import dataclass

from bayesfrail.hazards.parameter import Parameter
from bayesfrail.structure.effects.base import Added
from bayesfrail.structure.effects.fixed import Fixed
from bayesfrail.structure.effects.walking import Walking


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
    def walks(self) -> tuple[Walking, ...]:
        """The effects that change from year to year."""
        return tuple(effect for effect in self.added if isinstance(effect, Walking))

    @property
    def timeless(self) -> tuple[Added, ...]:
        """The other added effects."""
        return tuple(effect for effect in self.added if not isinstance(effect, Walking))

    @property
    def slots(self) -> list[int]:
        """The slots that it reads."""
        return sorted(self.fixed.slots.union(*(effect.slots for effect in self.added)))
