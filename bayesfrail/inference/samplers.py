"""The interface of a sampler, the provenance of draws, and draws from the priors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesfrail.errors import DataError, Diagnostic, caution, check_chains, check_seed, check_whole
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.likelihood.approximations import LikelihoodApproximation
from bayesfrail.likelihood.size import MOST_NUMBERS
from bayesfrail.model.parametrisation import Parametrisation


@dataclass(frozen=True)
class Provenance:
    """The origin of some draws, in the words that results use.

    Attributes
    ----------
    name
        Completes "Draws from …".
    notes
        What every result must carry beside that.
    subject
        Whom results describe, in which ``{}`` stands for the population or an individual.
    key
        Its name in a saved file, if a fit with such draws can be saved.
    changed_graph
        Whether the draws are of a PyMC graph that a user changed.
    without_rows
        For a fit that cannot be set against rows of data: why not, and what to do.
    """

    name: str
    notes: tuple[str, ...] = ()
    subject: str = "{}"
    key: str = ""
    changed_graph: bool = False
    without_rows: str = (
        "needs the rows of the data, and this fit was loaded from a file without them. Save it "
        "with fit.save(path, rows=True), or fit the model again; the same seed gives the same "
        "draws."
    )

    def describe(self, subject: str) -> str:
        """Say whom a result describes."""
        return self.subject.format(subject)


POSTERIOR = Provenance("the posterior", key="posterior")
PRIORS = Provenance(
    "the priors",
    (caution("priors_alone", "Under the priors alone; this is not a posterior."),),
    "{}, under the priors",
    without_rows="needs a posterior, and these are priors. Use model.fit().",
)
TRACE = Provenance("a PyMC trace of the model", key="trace")
_CHANGED = "Under the PyMC graph as it was changed"
CHANGED_GRAPH = Provenance(
    "the posterior of the PyMC graph as it was changed",
    (Diagnostic("assumption", f"{_CHANGED}.", caption=_CHANGED, defining=True),),
    key="changed graph",
    changed_graph=True,
)
CHANGED_DATA = replace(
    CHANGED_GRAPH,
    key="changed data",
    notes=(
        caution(
            "changed_data",
            "The graph's data were changed. The priors' scale, and the sample's covariates and "
            "ages, are still those of the model's own data.",
        ),
    ),
    without_rows="needs the rows that were fitted, and the graph's data were changed. Make a new "
    "bf.Model of those data.",
)
POOLED = Provenance(
    "the pooled posteriors of imputed data",
    key="pooled",
    without_rows="needs one set of rows, and this fit is pooled over imputed copies. Use each "
    "copy's own fit.",
)
SAVED = {kind.key: kind for kind in (POSTERIOR, TRACE, CHANGED_GRAPH, CHANGED_DATA, POOLED)}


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


# A sampler draws from a density that is close to a standard normal in the coordinates, under one
# approximation of the likelihood. It returns None where it does not suit them, and the next is
# tried. The last argument counts the runs that have diverged so far.
type Sampler = Callable[
    [Coordinates, LikelihoodApproximation, Settings, np.random.Generator, int], Chains | None
]


class Sampled(NamedTuple):
    """Free parameters and statistics by chain and draw, and how they were obtained."""

    free: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    record: dict[str, Any]
    problems: list[Diagnostic]
    added: xr.Dataset | None = None  # variables that a user added to the PyMC graph
    provenance: Provenance = POSTERIOR
    design_corrected: bool = False
    notes: tuple[str, ...] = ()


def check_draw_count(parametrisation: Parametrisation, draws: int) -> None:
    """Refuse more draws, over all chains and with their warm-up, than memory should hold."""
    size = sum(parameter.size for parameter in parametrisation.free_parameters)
    if draws * size > MOST_NUMBERS:
        raise DataError(
            f"{draws:,} draws of {size:,} parameters are more than the limit of {MOST_NUMBERS:,} "
            "numbers. Lower draws=, or the number of chains."
        )


def sample_prior(parametrisation: Parametrisation, draws: int, seed: int | None) -> Sampled:
    """Return one chain of draws, by inverting each prior."""
    check_whole("draws", draws, 4)
    check_seed(seed)
    check_draw_count(parametrisation, draws)
    rng = np.random.default_rng(seed)
    free = {
        parameter.name: parameter.prior.quantile(rng.uniform(size=(1, draws, parameter.size)))
        for parameter in parametrisation.free_parameters
    }
    statistics = {"diverging": np.zeros((1, draws), dtype=bool)}
    return Sampled(free, statistics, {"path": "prior"}, [], provenance=PRIORS)
