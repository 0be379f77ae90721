"""The ways from a model to its draws: the package's own sampler, PyMC, or a user's trace."""

import pickle
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bayesfrail.errors import DataError, Diagnostic, SamplingWarning, listed
from bayesfrail.inference.modes import starting_values
from bayesfrail.inference.nuts import NutpieError, nutpie_objection
from bayesfrail.inference.results import graph_variables
from bayesfrail.inference.samplers import (
    CHANGED_DATA,
    CHANGED_GRAPH,
    POSTERIOR,
    TRACE,
    Sampled,
    Settings,
)
from bayesfrail.inference.sampling import sample_posterior
from bayesfrail.inference.survey import check_correctable
from bayesfrail.inference.traces import RESAMPLE, completed, read_trace, same_likelihood
from bayesfrail.likelihood.exact import log_likelihood
from bayesfrail.model.design import Design
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.numerics.namespace import NUMPY

if TYPE_CHECKING:
    from bayesfrail.likelihood.graph import Graph

type SamplerName = Literal["auto", "pymc"]


class Routes:
    """A design with its priors, and its PyMC graph once that has been asked for."""

    def __init__(self, design: Design, parametrisation: Parametrisation) -> None:
        self.design = design
        self.parametrisation = parametrisation
        self.built: Graph | None = None

    @property
    def graph(self) -> "Graph":
        """The graph, which is built on first use since PyMC takes seconds to import."""
        from bayesfrail.likelihood.graph import Graph

        if self.built is None:
            self.built = Graph(self.design, self.parametrisation)
        return self.built

    def changes(self) -> list[str]:
        """Name what a user has changed in the graph, as far as that can move the posterior."""
        return [] if self.built is None else self.built.changes()

    def _outputs(self) -> list[str]:
        return [] if self.built is None else self.built.added_deterministics()

    def __getstate__(self) -> dict[str, Any]:
        # Plain pickle cannot write a graph, and an unchanged one can be built again.
        if not self.changes() and not self._outputs():
            return vars(self) | {"built": None}
        import cloudpickle

        return vars(self) | {"built": cloudpickle.dumps(self.built)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, built=state["built"] and pickle.loads(state["built"]))

    def sample(self, settings: Settings, sampler: SamplerName) -> Sampled:
        """Sample with the kernel where that is allowed and possible, and else through PyMC."""
        if sampler not in ("auto", "pymc"):
            raise DataError(f'sampler= must be "auto" or "pymc", not {sampler!r}.')
        check_correctable(self.design, self.parametrisation)
        objection = nutpie_objection()
        changes = self.changes()
        if sampler == "auto" and not changes and objection is None:
            try:
                return self._fast(settings)
            except NutpieError as error:
                objection = str(error)

        sampled = self._through_pymc(settings, nutpie=objection is None)
        if sampler == "auto":
            reason = f"The installed nutpie is not as the fast path expects ({objection})"
            if changes:
                reason = f"model.pymc was changed ({listed(changes, 4)})"
            text = (
                f"{reason}, so fit() sampled through PyMC, which is slower. To ask for that, pass "
                'sampler="pymc".'
            )
            sampled.problems.append(Diagnostic("slow_sampler", text, SamplingWarning))
        return sampled if changes else sampled._replace(provenance=POSTERIOR)

    def _fast(self, settings: Settings) -> Sampled:
        sampled = sample_posterior(self.design, self.parametrisation, settings)
        if not self._outputs():
            return sampled
        free = graph_variables(self.parametrisation.free_parameters, sampled.free)
        return sampled._replace(added=self.graph.computed(free, self._outputs()))

    def _through_pymc(self, settings: Settings, *, nutpie: bool) -> Sampled:
        from bayesfrail.inference.through_pymc import sample_graph

        self.graph.check_kept(
            [parameter.name for parameter in self.parametrisation.free_parameters]
        )
        start = starting_values(self.design, self.parametrisation)
        return self.from_trace(
            sample_graph(self.graph.model, self.parametrisation, start, settings, nutpie)
        )

    def from_trace(self, trace: Any) -> Sampled:
        """Take the draws from a trace of the graph as it stands."""
        design, parametrisation = self.design, self.parametrisation
        changes = self.changes()
        sampled = read_trace(parametrisation, trace, len(design.data), changes + self._outputs())

        def exact(free: Free) -> np.ndarray:
            return log_likelihood(design, parametrisation.coefficients(NUMPY, free))

        same = same_likelihood(trace, sampled.free, exact)
        provenance = CHANGED_GRAPH if changes and self.graph.changed_variables() else TRACE
        # Data may also be set after sampling, for predictions, and the trace is then unaffected.
        if changes and self.graph.changed_data() and not same:
            provenance = CHANGED_DATA
            same = same_likelihood(trace, sampled.free, self.graph.log_likelihood)
        if same is False:
            raise DataError(
                "This trace is not of this model: its draws have another log-likelihood, so it "
                f"has other data, or another baseline or frailty. {RESAMPLE}"
            )
        return completed(design, parametrisation, sampled._replace(provenance=provenance))
