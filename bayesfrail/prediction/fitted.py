"""The contents of a fit: its draws as ArviZ takes them, and the model that they belong to."""

import zlib
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.data.covariate_distribution import CovariateDistribution
from bayesfrail.errors import DataError, Diagnostic
from bayesfrail.inference.results import (
    IMPUTATION,
    SAMPLE,
    convergence,
    convergence_within,
    sampling_problems,
    to_datatree,
)
from bayesfrail.inference.samplers import POOLED, POSTERIOR, PRIORS, Provenance, Sampled
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import select
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.data_support import DataSupport
from bayesfrail.prediction.posterior import Posterior

_MOST_SHOWN = 100  # elements of a variable that a user added


@dataclass(eq=False)
class Fitted:
    """The contents of a `Fit`. Users may edit `idata`, so it is read again for every result.

    Attributes
    ----------
    design
        With the rows that were fitted, where they are at hand.
    diagnostics
        What was found when it was fitted. Those about the draws are in `problems`.
    """

    parametrisation: Parametrisation
    idata: xr.DataTree
    distribution: CovariateDistribution
    notes: tuple[str, ...] = ()
    design: Design | None = None
    provenance: Provenance = POSTERIOR
    diagnostics: tuple[Diagnostic, ...] = ()
    data_support: DataSupport | None = None
    _diagnosed: tuple[list, pd.DataFrame] | None = field(default=None, init=False, repr=False)

    @classmethod
    def of(
        cls,
        parametrisation: Parametrisation,
        sampled: Sampled,
        distribution: CovariateDistribution,
        design: Design | None,
    ) -> "Fitted":
        """Lay out new draws, and mark them so that arrays made from them stay paired with them."""
        idata = to_datatree(parametrisation, sampled)
        diagnostics = tuple(sampled.problems)
        fitted = cls(
            parametrisation,
            idata,
            distribution,
            sampled.notes,
            design,
            sampled.provenance,
            diagnostics,
        )
        idata["posterior"]["draw"].attrs.update(fitted.read().mark())
        return fitted

    @property
    def spec(self) -> Spec:
        """The model's description."""
        return self.parametrisation.spec

    def read(self) -> Posterior:
        """Return the draws as `idata` has them now."""
        posterior, stored = self.idata["posterior"], self.idata["free_parameters"]
        shape = (posterior.sizes["chain"], posterior.sizes["draw"])

        def flat(variable: xr.DataArray | xr.DataTree) -> np.ndarray:
            values = np.asarray(variable)
            return values.reshape(shape[0] * shape[1], *(values.shape[2:] or (1,)))

        coefficients = self.spec.read(
            lambda name: flat(posterior[name]) if name in posterior else None
        )
        free = {
            parameter.name: flat(stored[parameter.stored_name])
            for parameter in self.parametrisation.free_parameters
        }
        return Posterior(
            self.spec,
            shape,
            coefficients,
            self.distribution,
            self.provenance,
            self.parametrisation,
            free,
            data_support=self.data_support,
        )

    @property
    def posterior(self) -> Posterior:
        """The draws, checked against edits.

        Terms and groups are read by position, and some results start from the free parameters.
        So the first and last draws of the coefficients must still follow from those.
        """
        ends = np.array([0, -1])
        try:
            posterior = self.read()
            held = select(posterior.coefficients, ends)
            due = self.parametrisation.coefficients(NUMPY, select(posterior.free, ends))
            first = next(iter(self.parametrisation.layout))
            sound = self.idata["posterior"][first].dims[:2] == SAMPLE and all(
                np.shape(held[name]) == np.shape(value)
                and np.allclose(held[name], value, rtol=0, atol=1e-5 * np.abs(value).max())
                for name, value in due.items()
            )
        except (LookupError, ValueError):
            sound = False
        if not sound:
            raise DataError(
                "fit.idata was edited, and its posterior no longer follows from its free "
                "parameters. Only chains and draws can be selected, from all groups at once, as "
                "in fit.idata = fit.idata.sel(draw=slice(100, None)). Make other changes in a "
                "copy; for a trace of your own, use model.from_trace(idata)."
            )
        if self.data_support is None:
            return posterior
        # Too short a run only makes the last digit unstable, which no result needs to repeat.
        findings = (*self.diagnostics, *(x for x in self.problems() if x.brief))
        return replace(posterior, data_support=replace(self.data_support, findings=findings))

    def rows(self, purpose: str, *, in_memory: bool = True) -> Design:
        """Return the design with its rows, or say that ``purpose`` needs them."""
        if self.design is None:
            raise DataError(f"{purpose} {self.provenance.without_rows}")
        if in_memory and not self.design.data.in_memory:
            raise DataError(
                f"{purpose} needs the rows in memory, and these data are in partitions. Check a "
                "fit to a random sample of the people instead."
            )
        return self.design

    def _added(self) -> dict[str, xr.DataArray]:
        built_in = {
            *self.parametrisation.layout,
            *(parameter.stored_name for parameter in self.parametrisation.free_parameters),
        }
        variables = self.idata["posterior"].data_vars
        return {str(name): array for name, array in variables.items() if name not in built_in}

    def added_variables(self) -> list[str]:
        """Name the variables that a user added to the PyMC graph."""
        return list(self._added())

    def large_variables(self) -> list[str]:
        """Name the added variables that have many elements, such as one for each person."""
        return [name for name, array in self._added().items() if array[0, 0].size > _MOST_SHOWN]

    def variables(self, *, groups: bool = True, central: bool = True) -> xr.Dataset:
        """Return the posterior's variables, but for inner ones and large or constant added ones.

        They include each group's own effects, and the central values that priors are set on,
        unless those are turned off.
        """
        hidden = self.large_variables()
        hidden += [name for name, array in self._added().items() if (array == array[0, 0]).all()]
        hidden += [
            parameter.stored_name
            for parameter in self.parametrisation.free_parameters
            if parameter.shown == "nowhere" and parameter.name not in self.parametrisation.layout
        ]
        if not groups:
            hidden += [
                name for name, variable in self.parametrisation.layout.items() if variable.by_group
            ]
        if not central:
            hidden += [
                parameter.name
                for parameter in self.parametrisation.free_parameters
                if parameter.shown == "diagnostics"
            ]
        return self.idata["posterior"].to_dataset().drop_vars(hidden, errors="ignore")

    @property
    def convergence(self) -> pd.DataFrame:
        """The diagnostics, which are computed again only if the user has changed `idata`."""
        variables = self.variables()
        state = [
            (name, array.shape, zlib.crc32(np.ascontiguousarray(array.values).data))
            for name, array in variables.data_vars.items()
        ]
        if self._diagnosed is None or self._diagnosed[0] != state:
            copy = self.idata["sample_stats"].get(IMPUTATION) if self.provenance == POOLED else None
            if copy is None:
                self._diagnosed = state, convergence(variables)
            else:
                self._diagnosed = state, convergence_within(variables, np.asarray(copy)[:, 0])
        return self._diagnosed[1]

    def problems(self) -> list[Diagnostic]:
        """Return a warning for each sign that the sampler has not converged."""
        if self.provenance == PRIORS:
            return []
        return list(sampling_problems(self.convergence, self.idata["sample_stats"].to_dataset()))

    def remarks(self) -> list[str]:
        """Return all notes and warnings."""
        return [*self.notes, *self.diagnostics, *self.problems()]
