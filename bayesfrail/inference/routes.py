"""The ways from a model to its draws: the package's own sampler, PyMC, or a user's trace."""

import pickle
from math import prod
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from bayesfrail.errors import DataError, Diagnostic, SamplingWarning, listed
from bayesfrail.inference.modes import starting_values
from bayesfrail.inference.nuts import NutpieError, adaptation, nutpie_objection
from bayesfrail.inference.results import graph_variables
from bayesfrail.inference.samplers import (
    CHANGED_DATA,
    CHANGED_GRAPH,
    POSTERIOR,
    TRACE,
    Sampled,
    Settings,
)
from bayesfrail.inference.sampling import check_draw_count, sample_posterior
from bayesfrail.inference.survey import check_correctable
from bayesfrail.inference.traces import RESAMPLE, completed, read_trace, same_likelihood
from bayesfrail.likelihood.exact import log_likelihood
from bayesfrail.model.design import Design
from bayesfrail.model.free_parameters import Free, FreeParameter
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
        from bayesfrail.inference.routes import sample_graph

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


def sample_graph(
    graph: pm.Model, parametrisation: Parametrisation, start: Free, settings: Settings, nutpie: bool
) -> xr.DataTree:
    """Return its trace, by nutpie where that may be used, and else by PyMC's own samplers."""
    check_draw_count(parametrisation, settings)
    free_parameters = [
        parameter
        for parameter in parametrisation.free_parameters
        if graph[parameter.name] in graph.free_RVs
    ]
    initial = {
        parameter.name: start[parameter.name].reshape(graph[parameter.name].type.shape)
        for parameter in free_parameters
    }
    rng = np.random.default_rng(settings.seed)
    # The graph's coordinates are not standardised, so the longest steps would mostly diverge.
    for target in settings.targets[1:] or settings.targets:
        options: dict[str, Any] = {"nuts_sampler": "pymc", "init": "adapt_diag"}
        if nutpie and not graph.discrete_value_vars:
            shapes = [variable.type.shape for variable in graph.free_RVs]
            size = sum(np.inf if None in shape else prod(shape) for shape in shapes)
            steady = {graph[parameter.name] for parameter in free_parameters if _narrow(parameter)}
            options = {
                "nuts_sampler": "nutpie",
                "nuts": {"adaptation": adaptation(size)},
                "compile_kwargs": {"jitter_rvs": set(graph.free_RVs) - steady},
            }
        trace = pm.sample(
            int(settings.draws),
            tune=int(settings.tune),
            chains=int(settings.chains),
            target_accept=target,
            initvals=initial,
            random_seed=int(rng.integers(2**31)),
            progressbar=settings.progress,
            quiet=not settings.progress,
            compute_convergence_checks=False,  # the fit makes its own
            model=graph,
            **options,
        )
        if not np.any(trace.get("sample_stats", {}).get("diverging", False)):
            break
    return trace


def _narrow(free_parameter: FreeParameter) -> bool:
    """Say whether PyMC's jitter of ±1 would start a chain far outside the prior, as for a slope."""
    reach = free_parameter.prior.quantile(0.975) - free_parameter.prior.quantile(0.025)
    return free_parameter.prior.support[0] == -np.inf and reach < 2
