"""From the free parameters, on which priors are set, to coefficients on the user's scale."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace
from bayesfrail.structure.effects.base import Reported, Scaling
from bayesfrail.structure.own_parts import check_own_parts, typical_parameters
from bayesfrail.structure.spec import Spec
from bayesfrail.structure.unknowns import Free, PriorBook, Unknown


class Parametrisation:
    """A model's effects with their priors, scaled to its data."""

    def __init__(
        self,
        spec: Spec,
        triangles: Mapping[str, np.ndarray],
        priors: Mapping[str, Prior],
        defaults: Mapping[str, Prior] | None = None,
    ) -> None:
        check_own_parts(spec)
        book = PriorBook(priors, defaults or spec.default_priors(), spec.span)
        self.spec = spec
        self.unknowns = tuple(
            unknown for effect in spec.effects for unknown in effect.unknowns(book)
        )
        self.pools = tuple(pool for effect in spec.effects for pool in effect.pools)
        leverage = _rise_per_slope(spec) if spec.hazard.baseline.has_slope else 0.0
        self.scaling = Scaling(spec.hazard.baseline, spec.span, spec.effects, triangles, leverage)
        self._refuse_unused(priors)

    def _refuse_unused(self, given: Mapping[str, Prior]) -> None:
        coefficients = [label for effect in self.spec.fixed for label in effect.labels]
        replaceable = {
            name
            for parameter in (LEVEL, SLOPE, VARIANCE)
            for name in (parameter.central_name, parameter.effects_name)
        }
        for key in given:
            if key not in self.priors:
                known = list(dict.fromkeys([*self.priors, *coefficients]))
                why = " It is absent, or the priors that you gave for coefficients replace it."
                raise DataError(
                    f"This model has no prior called {key!r}."
                    f"{why if key in replaceable else suggestion(key, known)} "
                    f"Use one of {listed(known, 40)}."
                )

    @property
    def priors(self) -> dict[str, Prior]:
        """Each prior, under the name that replaces it."""
        return {unknown.key: unknown.prior for unknown in self.unknowns if unknown.key}

    def find(self, parameter: Parameter, *roles: str) -> Unknown | None:
        """Give the unknown that has one of these roles for a parameter, if there is one."""
        for unknown in self.unknowns:
            sets = unknown.parameter is not None and unknown.parameter.name == parameter.name
            if sets and unknown.role in roles:
                return unknown
        return None

    def each_cause(self, free: Free) -> list[tuple["Parametrisation", Free]]:
        """Give each cause's parametrisation and free parameters, as if there were no others."""
        return [(self, free)]

    def of_all_causes(self, each: Sequence[Free]) -> dict[str, Array]:
        """Join the free parameters of `each_cause`."""
        return dict(each[0])

    def medians(self) -> dict[str, np.ndarray]:
        """Give the free parameters at their priors' medians."""
        return {unknown.name: unknown.at_quantile(0.5) for unknown in self.unknowns}

    def coefficients(self, xp: Namespace, free: Free) -> dict[str, Array]:
        """Give the coefficients on the user's scale."""
        done: dict[str, Array] = {}
        for effect in self.spec.in_order:
            done[effect.name] = effect.coefficients(xp, free, self.scaling, done)
        return done

    def central_level(self, xp: Namespace, free: Free) -> Array:
        """Give the log hazard at the central age, whichever parameters are the free ones."""
        coefficients = self.coefficients(xp, free)
        return self.scaling.mean(xp, LEVEL.name, coefficients) + self.scaling.rise(xp, coefficients)

    def adopt(self, other: "Parametrisation", free: Free) -> dict[str, np.ndarray]:
        """Give its own free parameters for draws of the same model, scaled to other data."""
        coefficients = other.coefficients(NUMPY, free)
        adopted = dict(free)
        for effect in self.spec.effects:
            adopted |= effect.recast(free, coefficients, other.scaling, self.scaling)
        return adopted

    def reported(self, xp: Namespace, free: Free) -> dict[str, Reported]:
        """Give the variables that a fit shows, with their coordinates."""
        coefficients = self.coefficients(xp, free)
        found: dict[str, Reported] = {}
        for effect in self.spec.effects:
            found |= effect.report(xp, free, self.scaling, coefficients[effect.name])
        return found

    @cached_property
    def layout(self) -> dict[str, Reported]:
        """The variables that a fit shows, at the priors' medians: for their names and sizes."""
        return self.reported(NUMPY, self.medians())

    @cached_property
    def labels(self) -> list[str]:
        """The name of each number in `reported`, such as ``level[sex=male]``."""
        return [
            label
            for name, variable in self.layout.items()
            for label in element_names(name, variable.coords.values())
        ]


def _rise_per_slope(spec: Spec) -> float:
    """Give ∂ log h/∂b at the central age, for the declared priors' medians.

    A saved fit's coefficients follow from this number, so it must not change.
    """
    p = typical_parameters(spec, spec.declared_priors())
    p[SLOPE.name] = p[SLOPE.name] + np.array([-1e-4, 1e-4])
    central = np.array([spec.span.central - spec.origin])
    return float(np.diff(spec.hazard.baseline.log_rise(NUMPY, central, p))[0] / 2e-4)


def element_names(name: str, coords: Iterable[Iterable]) -> list[str]:
    """Name each element of a variable by its coordinates, in the order of its flat array."""
    return [f"{name}[{', '.join(map(str, at))}]" if at else name for at in product(*coords)]
