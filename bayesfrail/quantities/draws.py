"""A posterior's coefficients, and its populations for any profile, new groups included."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayesfrail.data.table import Table
from bayesfrail.errors import DataError, listed, suggestion, warn
from bayesfrail.formulas.factors import Factor
from bayesfrail.numerics.namespace import NUMPY, Array
from bayesfrail.quantities.pairing import Source
from bayesfrail.quantities.profiles import Cell
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.spec import Coefficients, Spec


def select(coefficients: Coefficients, draws: slice | np.ndarray) -> dict[str, Array]:
    """Keep some of the draws."""
    return {
        name: [one[draws] for one in value] if isinstance(value, list) else value[draws]
        for name, value in coefficients.items()
    }


@dataclass(frozen=True)
class Draws:
    """Coefficients and free parameters, with chains laid end to end on the first axis."""

    parametrisation: Parametrisation
    shape: tuple[int, int]  # chains, and draws in each
    coefficients: Coefficients
    free: Mapping[str, np.ndarray]

    @classmethod
    def read(cls, parametrisation: Parametrisation, idata: xr.DataTree) -> "Draws":
        """Take them from a fit's DataTree."""
        spec, posterior = parametrisation.spec, idata["posterior"]
        shape = (posterior.sizes["chain"], posterior.sizes["draw"])

        def flat(variable: xr.DataArray | xr.DataTree) -> np.ndarray:
            values = np.asarray(variable)
            return values.reshape(shape[0] * shape[1], *(values.shape[2:] or (1,)))

        names = [predictor.name for predictor in spec.predictors] + list(spec.shared)
        coefficients: dict[str, Array] = {name: flat(posterior[name]) for name in names}
        for group in spec.groups:
            coefficients[group.name] = list(np.moveaxis(flat(posterior[group.name]), -1, 0))
        free = {
            one.name: flat(idata["free_parameters"][one.name.replace("/", "_")])
            for one in parametrisation.unknowns
        }
        return cls(parametrisation, shape, coefficients, free)

    @classmethod
    def checked(cls, parametrisation: Parametrisation, idata: xr.DataTree) -> "Draws":
        """Take them from a DataTree that the user can edit.

        Terms and groups are read by position, and some results start from the free parameters.
        So the first and last draws of the coefficients must still follow from those.
        """
        ends = np.array([0, -1])
        try:
            draws = cls.read(parametrisation, idata)
            held = select(draws.coefficients, ends)
            due = parametrisation.coefficients(NUMPY, select(draws.free, ends))
            sound = idata["posterior"]["level"].dims[:2] == ("chain", "draw") and all(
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
                "in fit.idata = fit.idata.sel(draw=slice(100, None)). Make other changes in a copy."
            )
        return draws

    @property
    def spec(self) -> Spec:
        """The model's description."""
        return self.parametrisation.spec

    @cached_property
    def source(self) -> Source:
        """What tells these draws from another fit's. It is the same after saving and loading."""
        digest = hashlib.sha256()
        for name in sorted(self.free):
            digest.update(self.free[name][:, :8].tobytes())
        return Source(digest.hexdigest(), self.shape[0] * self.shape[1])

    def for_cell(self, cell: Cell) -> tuple[Coefficients, np.ndarray, list[str]]:
        """Give coefficients and slots that cover the cell's new groups, and a note on each."""
        coefficients, values, notes = dict(self.coefficients), cell.values, []
        for factor in self.spec.factors:
            new = values[:, factor.slot] < 0 if factor.grouping else np.zeros(1, dtype=bool)
            if not new.any():
                continue
            index, labels = factor.labels(Table(cell.frame[new]))
            announced = [_announce(factor, label) for label in labels]
            many = f"{listed(labels, 3)} are not in the data, so each is a new {factor.name}."
            notes += announced if len(labels) <= 3 else [many]
            values = values.copy()
            values[new, factor.slot] = len(factor.levels or ()) + index
            for group in (group for group in self.spec.groups if group.factor == factor):
                loadings = self.parametrisation.loadings(NUMPY, self.free, group)
                coefficients[group.name] = [
                    np.hstack([known, *(self._new_effect(one, label) for label in labels)])
                    for known, one in zip(coefficients[group.name], loadings, strict=True)
                ]
        return coefficients, values, notes

    def _new_effect(self, loadings: Mapping[str, np.ndarray], label: object) -> np.ndarray:
        """Draw a new group's effect. A label gets the same draws in every call, so gaps pair."""
        total = np.zeros((self.shape[0] * self.shape[1], 1))
        for vector, weight in loadings.items():
            seed = hashlib.sha256(f"{vector} {label}".encode() + self.free[vector][:8].tobytes())
            total += weight * np.random.default_rng(list(seed.digest())).normal(size=total.shape)
        return total


def _announce(factor: Factor, label: object) -> str:
    levels = [str(level) for level in factor.levels or ()]
    if len(factor.expressions) > 1:
        known = [set(part) for part in zip(*(level.split(":") for level in levels), strict=False)]
        if all(part in seen for part, seen in zip(str(label).split(":"), known, strict=False)):
            raise DataError(
                f"{label!r} is not a {factor.name} in the data, though each of its parts is. For "
                'nested groups, fix all of their columns with at=, or use over="within".'
            )
    note = f"{label!r} is not a {factor.name} in the data, so its effect is that of a new group."
    if str(label).strip().lower() in {level.strip().lower() for level in levels}:
        warn(note + suggestion(label, levels))
    return note + suggestion(label, levels)
