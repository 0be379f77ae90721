"""A mixture of several models' posteriors, in which each draw belongs to one of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesfrail.errors import DataError, Diagnostic, listed, material
from bayesfrail.results.estimate import Estimate, derived, sources_of
from bayesfrail.results.pairing import DrawSet

_SLIGHT = 0.025  # a weight that cannot move the end of a 95% interval beyond the other models'


@dataclass(frozen=True)
class Mixture:
    """The weights of some models, whose draws all go under one identity.

    Attributes
    ----------
    notes
        What every result must say about the weights.
    """

    weights: Mapping[str, float]
    draw_set: DrawSet
    notes: tuple[str, ...] = ()

    def _model_of_draws(self) -> np.ndarray:
        """Number each draw's model, so that each model has its weight's share of the draws."""
        count = self.draw_set.size
        places = (np.random.default_rng(0).permutation(count) + 0.5) / count
        return np.searchsorted(np.cumsum(list(self.weights.values()))[:-1], places)

    def _notes(self, estimates: Mapping[str, Estimate]) -> list[str]:
        """Return the weights, the notes that all models share, and each one's own that matter."""
        shares = " and ".join(f"{name} ({weight:.0%})" for name, weight in self.weights.items())
        text = f"A mixture of {shares}"
        first, *others = estimates.values()
        common = [note for note in first.notes if all(note in other.notes for other in others)]
        own = []
        for name, estimate in estimates.items():
            printed = material(estimate.notes) if self.weights[name] > _SLIGHT else []
            for note in (note for note in estimate.notes if note not in common):
                text_of_model = f"In {name!r}: {note}"
                if note in printed:
                    assert isinstance(note, Diagnostic)
                    importance = max(note.importance, 1.0)
                    text_of_model = Diagnostic(note.code, text_of_model, importance=importance)
                own.append(text_of_model)
        lead = Diagnostic("assumption", f"{text}.", caption=text, defining=True)
        return [lead, *self.notes, *common, *own]

    def of(self, estimates: Mapping[str, Estimate]) -> Estimate:
        """Return the estimate that takes each draw from that draw's model."""
        first, *others = estimates.values()
        for name, other in estimates.items():
            if not other.draws.coords.equals(first.draws.coords):
                raise DataError(
                    f"{name!r} and {next(iter(estimates))!r} give this result for different "
                    f"groups or ages, over {listed(first.dims)}. Name them with at= and age=."
                )
        shape = first.draws.shape
        models = self._model_of_draws()
        if len(sources_of(first)) > 1:  # in a comparison with another fit
            models = models[self.draw_set.shuffled()[: shape[1]]]
        values = first.draws.values.copy()
        for number, other in enumerate(others, 1):
            own = models.reshape(shape[:2]) == number
            values[own] = other.draws.values[own]
        draws: xr.DataArray = first.draws.copy(data=values)
        return derived(first, draws=draws, notes=self._notes(estimates), by_model=estimates)
