"""Which class of `Observations` goes with each class of data."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesfrail.data.counts import Counts
from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.likelihood.cells.observations import CellObservations
from bayesfrail.likelihood.lives.observations import LifeObservations
from bayesfrail.likelihood.lives.outcome import join_people
from bayesfrail.likelihood.observations import Observations, Outcome, Points
from bayesfrail.likelihood.size import check_size
from bayesfrail.model.design import Design

_KINDS: dict[type, Callable[[Design], Observations]] = {
    Lifetimes: LifeObservations,
    Counts: CellObservations,
}


def observations_of(design: Design) -> Observations:
    """Return the observations of a design whose rows are in memory."""
    kind = next(kind for kind in _KINDS if isinstance(design.data, kind))
    return _KINDS[kind](design)


def outcome_of(design: Design) -> tuple[Outcome, Points]:
    """Return the outcome of all rows with its points. Partitions are brought into memory."""
    if design.data.in_memory:
        observations = observations_of(design)
        return observations.outcome(), observations.points()
    check_size(design, 2 * len(design.data))
    outcome = join_people(list(design.map(_outcome)))
    rows = np.arange(len(outcome.values))
    weight = outcome.data.get("weight", np.ones(len(rows)))
    return outcome, Points("person", pd.RangeIndex(len(rows)), weight, rows)


def _outcome(design: Design) -> Outcome:
    return observations_of(design).outcome()
