"""What every sampler takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesfrail.errors import Caution, DataError, check_chains
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.provenance import POSTERIOR, Provenance
from bayesfrail.likelihood.paths import Path

_TARGETS = (0.85, 0.95, 0.99)


@dataclass(frozen=True)
class Settings:
    """How to sample."""

    draws: int = 1000
    tune: int = 400
    chains: int = 4
    target_accept: float | None = None
    seed: int | None = None
    progress: bool = True
    compress: bool = True

    def __post_init__(self) -> None:
        check_chains(self.draws, self.tune, self.chains, self.seed)
        accept = self.target_accept
        if accept is not None and not (isinstance(accept, Real) and 0 < accept < 1):
            raise DataError(f"target_accept= must lie between 0 and 1, not {accept!r}.")

    @property
    def targets(self) -> tuple[float, ...]:
        """The acceptance rates to aim at. A run that diverges is repeated with the next."""
        return _TARGETS if self.target_accept is None else (self.target_accept,)


class Chains(NamedTuple):
    """Points by chain, draw and coordinate, with statistics by chain and draw."""

    points: np.ndarray
    statistics: dict[str, np.ndarray]
    record: dict[str, Any]  # which sampler gave them, and how it was set


# It samples a density that is close to a standard normal in these coordinates, with the likelihood
# on this path. It gives None where it does not suit them, and the next sampler is tried. The
# last argument counts the runs on this path that have diverged.
type Sampler = Callable[[Coordinates, Path, Settings, np.random.Generator, int], Chains | None]


class Sampled(NamedTuple):
    """Free parameters and statistics by chain and draw, and how they were obtained."""

    free: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    record: dict[str, Any]
    problems: list[Caution]
    added: xr.Dataset | None = None  # variables that a user added to the PyMC graph
    provenance: Provenance = POSTERIOR
    design_corrected: bool = False
    notes: tuple[str, ...] = ()
