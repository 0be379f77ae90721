"""A model in which each cause of death has the same formulas, and coefficients of its own.

An effect's coefficients are then a list over the causes. Only the frailty's variance and any
overdispersion are common to all.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesfrail.data.causes import CauseTotal
from bayesfrail.data.counts import OVERDISPERSION
from bayesfrail.data.table import Label
from bayesfrail.errors import DataError, listed
from bayesfrail.hazards.causes import CAUSE, named_for
from bayesfrail.hazards.compose import with_causes
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.walks import AT_ORIGIN
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.structure.effects.base import Coefficients, Effect, Inputs
from bayesfrail.structure.spec import Spec

_COMMON = (VARIANCE.name, OVERDISPERSION.name)


def is_common(effect: Effect) -> bool:
    """Say whether all causes share an effect."""
    return effect.parameter.name in _COMMON


@dataclass(frozen=True)
class CausesSpec(Spec):
    """Its effects are those of any one cause.

    Attributes
    ----------
    central_ages
        Each cause's mean age at death, at which its priors are set.
    """

    central_ages: tuple[float, ...] = ()

    @classmethod
    def of(cls, spec: Spec, labels: Sequence[Label], central_ages: Sequence[float]) -> "CausesSpec":
        """Give each cause a model like one without causes."""
        if CAUSE in spec.columns:
            raise DataError(
                f"The name {CAUSE!r} is kept for the causes of death. Rename that covariate."
            )
        spec = replace(spec, hazard=with_causes(spec.hazard, labels))
        return cls(**spec.parts(), central_ages=tuple(central_ages))

    @cached_property
    def by_cause(self) -> list[Spec]:
        """A model for each cause. The first holds what they have in common too."""
        first = replace(Spec(**self.parts()), hazard=replace(self.hazard, causes=(), removal=None))
        others = replace(first.without_frailty(), overdispersion=False)
        return [first, *[others] * (len(self.central_ages) - 1)]

    @cached_property
    def _separate(self) -> set[str]:
        """The names of the effects that each cause has of its own."""
        return {effect.name for effect in self.effects if not is_common(effect)}

    def each_cause(self, coefficients: Coefficients) -> list[Coefficients]:
        """Give each cause's coefficients, with the common ones."""
        separate = self._separate
        return [
            {name: value[k] if name in separate else value for name, value in coefficients.items()}
            for k in range(len(self.central_ages))
        ]

    def of_all_causes(self, each: Sequence[Coefficients]) -> dict[str, Array]:
        """Undo `each_cause`."""
        return {
            name: [its[name] for its in each] if name in self._separate else value
            for name, value in each[0].items()
        }

    def read(self, reported: Mapping[str, np.ndarray]) -> dict[str, Array]:
        """Give the coefficients from variables that have the causes on their second axis."""
        found = {}
        for effect in self.effects:
            value = reported[effect.name]
            if is_common(effect):
                found[effect.name] = effect.read(value)
            else:
                by_cause = np.moveaxis(np.atleast_3d(value), 1, 0)
                found[effect.name] = list(map(effect.read, by_cause))
        return found

    def _joined(
        self, coefficients: Coefficients, compute: Callable[[Spec, Coefficients], dict[str, Array]]
    ) -> dict[str, Array]:
        p: dict[str, Array] = {}
        for k, its in enumerate(self.each_cause(coefficients)):
            p |= named_for(k, compute(self.by_cause[k], its), (*_COMMON, AT_ORIGIN))
        return p

    def parameters_from(
        self, xp: Namespace, coefficients: Coefficients, inputs: Inputs, *, curves: bool = True
    ) -> dict[str, Array]:
        """Give those of all causes."""
        return self._joined(
            coefficients, lambda spec, its: spec.parameters_from(xp, its, inputs, curves=curves)
        )

    def prepared(
        self, xp: Namespace, coefficients: Coefficients, values: np.ndarray
    ) -> dict[str, Array]:
        """Give those of all causes."""
        if not self.hazard.has_tables:
            return self.parameters(xp, coefficients, values)
        return self._joined(coefficients, lambda spec, its: spec.prepared(xp, its, values))


def by_causes(spec: Spec, totals: Mapping[Label, CauseTotal]) -> Spec:
    """Give the model of data with these causes, which may be none."""
    if not totals:
        return spec
    if len(totals) == 1:
        raise DataError(
            f"Every death has the cause {listed(list(totals))}, so there is nothing to split. Add "
            "the other deaths, which every cause competes with; or leave out cause=."
        )
    span = spec.span
    soonest = span.origin + 1e-3 * (span.central - span.origin)
    ages = [max(total.ages / total.deaths, soonest) for total in totals.values()]
    return CausesSpec.of(spec, list(totals), ages)
