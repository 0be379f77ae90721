"""The interface by which the rest of the package uses any kind of data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail.data.base import Data
from bayesfrail.data.counts import Counts
from bayesfrail.hazards.hazard import Hazard
from bayesfrail.hazards.mortality import Mortality
from bayesfrail.likelihood.bands import Episodes
from bayesfrail.likelihood.terms import Part
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients, Inputs
from bayesfrail.numerics.namespace import Array, Namespace

LOG_LIKELIHOOD = "log_likelihood"  # the variable of the PyMC graph that holds the total
SAME_DATA = "Fit every model to one data object."
OR_REORDERED = f"or the rows are in another order. {SAME_DATA}"


class Points(NamedTuple):
    """The units of the pointwise log-likelihood. Those with no weight or exposure are left out."""

    kind: str  # person, cluster or cell
    labels: pd.Index
    weight: np.ndarray  # the number of copies of each
    of_row: np.ndarray  # each row's point, or −1

    @classmethod
    def of(cls, kind: str, labels: pd.Index, units: np.ndarray, weight: np.ndarray) -> "Points":
        """Return them in the order in which they first appear. The arguments are by row."""
        first = np.unique(units, return_index=True)[1]
        kept = weight[first] > 0
        number = np.where(kept, np.cumsum(kept) - 1, -1)
        return cls(kind, labels[first[kept]], weight[first[kept]], number[units])


def transition_shares(data: Data, hazard: Hazard, rows: np.ndarray) -> np.ndarray:
    """Return each transition's share in the deaths of some rows, as (rows, transitions).

    Where the hazard does not tell deaths apart, there are no columns.
    """
    return data.cause_shares(hazard.causes, rows) if hazard.causes else np.empty((len(rows), 0))


def deaths_by_transition(cells: Counts, hazard: Hazard, rows: np.ndarray) -> np.ndarray:
    """Return the deaths of some cells, as (cells, transitions)."""
    causes = hazard.causes
    return cells.deaths_by_cause(causes, rows) if causes else cells.deaths[rows, None]


def withheld_by_transition(cells: Counts, hazard: Hazard, rows: np.ndarray) -> np.ndarray:
    """Mark the suppressed counts of some cells, as (cells, transitions)."""
    return cells.is_withheld(hazard.causes, rows)


def total_by_transition(data: Data, hazard: Hazard) -> np.ndarray:
    """Return numbers in proportion to each transition's deaths, with half a death for none."""
    totals = data.cause_totals() if hazard.causes else {}
    return np.array([totals.get(x.cause, (0.5,))[0] for x in hazard.transitions])


type Adjustment = Callable[[Mortality], Mortality]  # to the fitted hazard, such as a deletion


class SamplingUnits(NamedTuple):
    """The independent units of a survey or of clustered data."""

    of_row: np.ndarray
    stratum: np.ndarray  # of each unit
    copies: np.ndarray  # the number of independent ones that a frequency weight makes of each


class Expectation(NamedTuple):
    """The deaths that a model expects in some episodes.

    Attributes
    ----------
    compute
        Takes coefficients, and whether to split by transition. It returns expected deaths by
        transition, draw and episode, where the total comes first.
    rows
        How many rows it computes for each draw, as a measure of its cost.
    observed
        Returns the deaths that happened by draw and episode, where they are interval-censored and
        the model shares them out.
    """

    compute: Callable[[Coefficients, bool], np.ndarray]
    rows: int
    observed: Callable[[Coefficients], np.ndarray] | None = None


class Outcome(ABC):
    """What was observed, as a random variable given the parameters of each row.

    The sampler's terms are laid out for one set of data. These formulas take the data as arrays
    that may be symbolic, so PyMC can change them, score other values and draw new ones.

    Attributes
    ----------
    name
        Of the observed variable.
    data
        The arrays that describe each row, by name.
    like_value
        The names of those that have the shape of the value, and are not by row.
    values
        The encoded columns of each row.
    """

    name: ClassVar[str]
    like_value: ClassVar[tuple[str, ...]] = ()
    hazard: Hazard
    data: dict[str, np.ndarray]
    values: np.ndarray

    @abstractmethod
    def observed(self, xp: Namespace, data: Inputs) -> Array:
        """Return the value that was observed, with the points on its first axis."""

    @abstractmethod
    def log_density(self, value: Array, mortality: Mortality, data: Inputs) -> Array:
        """Return each point's log-likelihood of a value."""

    def faults(self, xp: Namespace, value: Array, data: Inputs) -> dict[str, Array]:
        """Return numbers that must be 0 for `log_density` to be valid, each under its message."""
        return {}

    def second_dimension(self, taken: Collection[Any]) -> str:
        """Name the value's second axis, if it has one, beside the dimensions ``taken``."""
        return unused_name("member", taken)

    @abstractmethod
    def draw(
        self, mortality: Mortality, data: Inputs, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw ``count`` new values, in NumPy. Parameters may have the draws on a first axis."""

    def for_checks(self, value: np.ndarray) -> tuple[str | None, np.ndarray]:
        """Return values with one axis after any draws, and its name if that is not the points'."""
        return None, value


class Observations(ABC):
    """A design's rows, which are in memory, as observations of one kind.

    Attributes
    ----------
    closed
        The end at which a band of age holds its deaths.
    records_only
        Whether the data hold only those who died within a window.
    cost
        The time that one row's exact likelihood takes, relative to one person's.
    errs_in_the_tails
        Whether its approximations get much worse away from the mode, as interpolation does.
    section_scale
        The size of its parts in the kernel, relative to that of a section of plain terms.
    sampling_units
        A survey's sampling units, or the clusters.
    """

    closed: Literal["left", "right"] = "left"
    records_only = False
    cost = 1
    errs_in_the_tails = True
    section_scale = 1
    sampling_units: SamplingUnits | None = None

    def __init__(self, design: Design) -> None:
        self.design = design

    @abstractmethod
    def parts(self, size: int, linked_size: int, nodes: int | None = None) -> Iterator[Part]:
        """Return the log-likelihood as `Terms` of ``size`` rows, or parts of ``linked_size``.

        It is exact, unless ``nodes`` allows so few for an integral over a year of age.
        """

    @abstractmethod
    def points(self) -> Points:
        """Return what cross-validation leaves out in turn."""

    @abstractmethod
    def outcome(self) -> Outcome:
        """Return the observations as a random variable, with the `points` in order."""

    def defining(self) -> dict[str, Any]:
        """Return each array that identifies the observations, under the message for a mismatch."""
        labels = sorted(self.design.spec.hazard.causes, key=str)
        checksum: Any = 0.0
        if labels:
            shares = self.design.data.cause_shares(labels, np.arange(len(self.design.data)))
            checksum = shares @ np.sqrt(2 + np.arange(len(labels)))
        message = (
            "one predicts the causes of death and the other does not, or their causes differ. "
            f"{SAME_DATA}"
        )
        return self._defining_arrays() | {message: checksum}

    @abstractmethod
    def _defining_arrays(self) -> dict[str, Any]:
        """Return the entries of `defining` that belong to this kind of data."""

    @abstractmethod
    def default_edges(self, deaths: float) -> np.ndarray:
        """Return bands of age that suit the data, for groups with so many deaths each."""

    @abstractmethod
    def finest_edges(self) -> np.ndarray:
        """Return the bands of age of a life table that assumes no law."""

    @abstractmethod
    def coarse_edges(self) -> np.ndarray:
        """Return about a dozen bands of age, in which misfit is looked for."""

    @abstractmethod
    def episodes(self, edges: np.ndarray) -> Iterator[Episodes]:
        """Split the time at risk at these edges, and yield the episodes a chunk at a time."""

    @abstractmethod
    def by_year(self) -> Iterator[Episodes]:
        """Split the time at risk of dated rows at New Years. An episode's band is its year."""

    @abstractmethod
    def expectation(self, episodes: Episodes, adjust: Adjustment | None = None) -> Expectation:
        """Prepare to compute the deaths that are expected in some `episodes`."""

    def splits_deaths(self, edges: np.ndarray) -> bool:
        """Say whether `episodes` shares some deaths between two bands."""
        return False

    def completed_deaths(self, episodes: Episodes, coefficients: Coefficients) -> np.ndarray | None:
        """Return the deaths in all and by transition, if the model has to fill some in."""
        return None

    def variance(
        self, episodes: Episodes, expected: np.ndarray, coefficients: Coefficients
    ) -> np.ndarray | None:
        """Return the deaths' variance by transition and episode, or None if it is Poisson."""
        return None

    def typical_age(self, age: np.ndarray, bands: pd.IntervalIndex, rate: np.ndarray) -> np.ndarray:
        """Return the mean age of the exposure in some bands, given that of episodes."""
        return age


def point_labels(points: Points) -> np.ndarray:
    """Return labels that can be coordinates: the data's own, or numbers if those are unfit."""
    labels = points.labels
    plain = labels.inferred_type in ("integer", "floating", "string") and labels.is_unique
    return np.array(labels.tolist()) if plain else np.arange(len(labels))


def unused_name(name: str, taken: Collection[Any]) -> str:
    """Return a name for a dimension of the data, which a group term may have taken already."""
    return unused_name(f"observed_{name}", taken) if name in taken else name
