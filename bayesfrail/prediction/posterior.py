"""Draws of a model's coefficients: the one input of every quantity."""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesfrail.data.covariate_distribution import CovariateDistribution
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError, Diagnostic, ModelWarning, caution, listed, suggestion
from bayesfrail.formulas.factors import Factor
from bayesfrail.hazards.lexis import years_of_life
from bayesfrail.inference.results import SAMPLE
from bayesfrail.inference.samplers import Provenance
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients
from bayesfrail.model.free_parameters import Free
from bayesfrail.model.parametrisation import Parametrisation
from bayesfrail.model.spec import Spec
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.prediction.conditions import Conditions, Quantity
from bayesfrail.prediction.data_support import DataSupport
from bayesfrail.prediction.profiles import Cell
from bayesfrail.results.estimate import Estimate
from bayesfrail.results.pairing import DrawSet

MARK = "bayesfrail_draws"
_NEW = re.compile(r"(?P<article>\ba )?(?<![a-z])new(?![a-z])(?:[ _-](?P<noun>[^\W\d_]{3,}))?")


# A check of one cell before it is computed. It yields notes, or refuses the question.
type CellCheck = Callable[[Cell, Conditions, Quantity], Iterable[Diagnostic]]


@dataclass(frozen=True, eq=False)
class Posterior:
    """A model with draws of its coefficients, and the covariate distribution to average over.

    They may come from a sampler, the priors, a bootstrap or a user. Chains are laid end to end on
    the first axis.

    Attributes
    ----------
    shape
        The number of chains, and of draws in each.
    parametrisation, free
        Where the coefficients follow from free parameters, as those of a new group must.
    pairing
        The identity of other draws that these go with one by one, if there are such.
    checks
        What looks at each cell of a result before it is computed.
    data_support
        What is known of the data, if a law was fitted to some. Results are checked against it.
    """

    spec: Spec
    shape: tuple[int, int]
    coefficients: Coefficients
    distribution: CovariateDistribution
    provenance: Provenance
    parametrisation: Parametrisation | None = None
    free: Free = field(default_factory=dict)
    pairing: str | None = None
    checks: tuple[CellCheck, ...] = ()
    data_support: DataSupport | None = None

    @classmethod
    def of(
        cls,
        parametrisation: Parametrisation,
        free: Free,
        distribution: CovariateDistribution,
        provenance: Provenance,
    ) -> "Posterior":
        """Make it from free parameters that are by chain, draw and element."""
        shape = next(iter(free.values())).shape[:2]
        flat = {name: value.reshape(-1, value.shape[-1]) for name, value in free.items()}
        with np.errstate(invalid="ignore"):
            coefficients = parametrisation.coefficients(NUMPY, flat)
        return cls(
            parametrisation.spec,
            shape,
            coefficients,
            distribution,
            provenance,
            parametrisation,
            flat,
        )

    @property
    def size(self) -> int:
        """The number of draws."""
        return self.shape[0] * self.shape[1]

    @cached_property
    def draw_set(self) -> DrawSet:
        """The identity of these draws, which is the same after saving and loading."""
        arrays = self.free or self.coefficients
        digest = hashlib.sha256()
        for name in sorted(arrays, key=str):
            digest.update(arrays[name][:, :8].tobytes())
        return DrawSet(self.pairing or digest.hexdigest(), self.size, self.provenance.name)

    def resting_on(self, design: Design) -> "Posterior":
        """Return the same draws, with the `DataSupport` of the rows they were fitted to."""
        return replace(self, data_support=DataSupport.of(design, self.coefficients))

    def describe(self, subject: str) -> str:
        """Say whom a result describes."""
        counting = self.data_support.counting if self.data_support else ""
        return self.provenance.describe(f"{subject}, {counting}" if counting else subject)

    def mark(self) -> dict[str, str]:
        """Return the attribute of a ``draw`` coordinate that says which draws these are."""
        return {MARK: f"{self.draw_set.digest} {self.shape[0]} {self.shape[1]}"}

    def estimate(
        self,
        values: np.ndarray,
        name: str,
        coords: Mapping[str, Any],
        *,
        subject: str,
        notes: Iterable[str | Diagnostic] = (),
        **details: Any,
    ) -> Estimate:
        """Return values that have these draws on their first axis as an estimate."""
        sample = dict(zip(SAMPLE, map(np.arange, self.shape), strict=True))
        array = xr.DataArray(values.reshape(*self.shape, *values.shape[1:]), sample | dict(coords))
        reminders = self.data_support.reminders() if self.data_support else []
        return Estimate(
            array.rename(name),
            subject=self.describe(subject),
            notes=(*notes, *self.provenance.notes, *reminders),
            sources=frozenset([self.draw_set]),
            **details,
        )

    def by_term(self) -> tuple[list[str], np.ndarray]:
        """Return the names and the draws of the coefficients of the formulas' plain columns."""
        names = [label for effect in self.spec.fixed for label in effect.labels]
        return names, np.hstack([self.coefficients[effect.name] for effect in self.spec.fixed])

    def entering_at(self, age: float) -> "Posterior":
        """Return it for those who enter at an age, if its time scale is time since entry."""
        if not self.spec.time_scale.since_entry:
            return self
        data_support = self.data_support and self.data_support.later(age)
        return replace(self, spec=self.spec.entering_at(age), data_support=data_support)

    def forecast_notes(self) -> list[str]:
        """Return what its special terms have to say about a forecast."""
        blocks = self.parametrisation.blocks if self.parametrisation else []
        notes = (
            effect.forecast_note(block.view(self.free))
            for block in blocks
            for effect in block.submodel.special_terms
        )
        return list(dict.fromkeys(filter(None, notes)))

    def for_cell(self, cell: Cell) -> tuple[Coefficients, np.ndarray, list[Diagnostic]]:
        """Return coefficients and encoded columns that cover the cell's new groups and years.

        The third result has a note on each new group.
        """
        values = cell.values
        notes = []
        groups = {}
        for factor in self.spec.factors:
            if not factor.grouping or not (new := values[:, factor.encoded_column] < 0).any():
                continue
            index, labels = factor.labels(Table(cell.frame[new]))
            announced = [_announce(factor, label) for label in labels]
            if len(labels) > 3:
                many = f"{listed(labels, 3)} are not in the data, so each is a new {factor.name}."
                doubtful = [diagnostic for diagnostic in announced if diagnostic.category]
                announced = [caution("new_group", many), *doubtful[:1]]
            notes += announced
            values = values.copy()
            values[new, factor.encoded_column] = len(factor.levels or ()) + index
            groups[factor] = labels
        if not groups and all(effect.lifelong for effect in self.spec.special_terms):
            return self.coefficients, values, notes

        assert self.parametrisation is not None
        coefficients = dict(self.coefficients)
        origin = self.spec.origin
        lifetime = years_of_life(self.spec.hazard.components[0].origin(origin))
        years_ahead = 0 if cell.period else lifetime
        for block in self.parametrisation.blocks:
            free, submodel = block.view(self.free), block.submodel
            for effect in submodel.special_terms:
                draws = submodel.transition.view(coefficients)[effect.name]
                for factor, labels in groups.items():
                    draws = effect.with_new_levels(factor, labels, draws, free, block.scaling)
                draws = effect.with_future(values, origin, years_ahead, draws, free)
                coefficients |= submodel.scope({effect.name: draws})
        return coefficients, values, notes


def _announce(factor: Factor, label: object) -> Diagnostic:
    """Note a group that is not in the data, and warn unless its label says that it is new."""
    levels = [str(level) for level in factor.levels or ()]
    if len(factor.expressions) > 1:
        known = [set(part) for part in zip(*(level.split(":") for level in levels), strict=False)]
        if all(part in seen for part, seen in zip(str(label).split(":"), known, strict=False)):
            raise DataError(
                f"{label!r} is no {factor.name} of the data, though each of its parts is. For "
                'nested groups, fix all of their columns with at=, or use over="within".'
            )
    note = f"{label!r} is no {factor.name} of the data, so its effect is that of a new group."
    # Any other label may be a slip, as "New York" is where the data have "NY".
    words = _NEW.search(str(label).lower())
    kinds = {None, "one", "group", *re.findall(r"[^\W\d_]+", factor.name.lower())}
    if words and (words["article"] or words["noun"] in kinds):
        return caution("new_group", note)
    return Diagnostic(
        "new_group",
        f"{note}{suggestion(label, levels)} If you mean a new group, call it 'new' or 'new 2'.",
        ModelWarning,
    )
