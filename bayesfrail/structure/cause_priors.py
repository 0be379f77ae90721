"""The free parameters of a model with causes of death: each cause's own, side by side.

A cause's unknowns and priors have its label in their names, as ``central_level[cancer]`` and
``level[cancer, sex=male]`` do. A prior that is given without a label holds for every cause.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesfrail.errors import DataError, listed
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.causes import CAUSE
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.structure.causes import CausesSpec, is_common
from bayesfrail.structure.effects.base import Reported
from bayesfrail.structure.parametrisation import Parametrisation
from bayesfrail.structure.spec import Spec
from bayesfrail.structure.unknowns import Free, Pool, PriorBook


def parametrise(
    spec: Spec, triangles: Mapping[str, np.ndarray], priors: Mapping[str, Prior]
) -> Parametrisation:
    """Give the parametrisation of any model."""
    if isinstance(spec, CausesSpec):
        return CausesParametrisation(spec, triangles, priors)
    return Parametrisation(spec, triangles, priors)


class CausesParametrisation(Parametrisation):
    """Its `scaling` is the first cause's, which has the common effects."""

    def __init__(
        self, spec: CausesSpec, triangles: Mapping[str, np.ndarray], priors: Mapping[str, Prior]
    ) -> None:
        self.spec = spec
        labels = [str(label).replace("/", "_") for label in spec.hazard.causes]
        if len(set(labels)) < len(labels):
            raise DataError(f"Two causes differ only in a slash: {listed(labels)}. Rename one.")
        book = PriorBook(priors, spec.default_priors(), spec.span)
        common = [u for effect in spec.effects if is_common(effect) for u in effect.unknowns(book)]
        common_keys = {unknown.key for unknown in common if unknown.key}
        unlabelled = {}
        for key, prior in priors.items():
            plain = {_without(label, key) for label in labels} - {""}
            if plain & common_keys:
                raise DataError(f"All causes share {key!r}. Leave out the cause's label.")
            if not plain:
                unlabelled[key] = prior

        self._parts: list[Parametrisation] = []
        self._names: list[dict[str, str]] = []  # of each part's unknowns, among those of all
        common_names = {unknown.name for unknown in common}
        unknowns = []
        for label, its, central in zip(labels, spec.by_cause, spec.central_ages, strict=True):
            elsewhere = common_keys if self._parts else set()
            given = {key: prior for key, prior in unlabelled.items() if key not in elsewhere}
            given |= {
                name: prior for key, prior in priors.items() if (name := _without(label, key))
            }
            its = replace(its, span=its.span._replace(central=central))
            part = Parametrisation(its, triangles, given, _defaults(its, len(labels)))
            names = {}
            for unknown in part.unknowns:
                names[unknown.name] = unknown.name
                if unknown.name not in common_names:
                    names[unknown.name] = _with(label, unknown.name)
                    prior_name = unknown.key and _with(label, unknown.key)
                    unknowns.append(replace(unknown, name=names[unknown.name], key=prior_name))
            self._parts.append(part)
            self._names.append(names)
        self.unknowns = (*unknowns, *common)
        self.pools = tuple(
            _renamed(pool, names)
            for part, names in zip(self._parts, self._names, strict=True)
            for pool in part.pools
        )
        self.scaling = self._parts[0].scaling

    def each_cause(self, free: Free) -> list[tuple[Parametrisation, Free]]:
        """Give each cause's parametrisation, and its free parameters under their plain names."""
        return [
            (part, {plain: free[name] for plain, name in names.items()})
            for part, names in zip(self._parts, self._names, strict=True)
        ]

    def of_all_causes(self, each: Sequence[Free]) -> dict[str, Array]:
        """Join the free parameters of `each_cause`."""
        pairs = zip(self._names, each, strict=True)
        return {name: free[plain] for names, free in pairs for plain, name in names.items()}

    def coefficients(self, xp: Namespace, free: Free) -> dict[str, Array]:
        """Give those of all causes."""
        each = [part.coefficients(xp, its) for part, its in self.each_cause(free)]
        return self.spec.of_all_causes(each)

    def adopt(self, other: Parametrisation, free: Free) -> dict[str, np.ndarray]:
        """Adopt them cause by cause."""
        pairs = zip(self._parts, other.each_cause(free), strict=True)
        return self.of_all_causes([part.adopt(*theirs) for part, theirs in pairs])

    def reported(self, xp: Namespace, free: Free) -> dict[str, Reported]:
        """Give the variables that a fit shows. All but the common ones are by cause."""
        each = [part.reported(xp, its) for part, its in self.each_cause(free)]
        found = dict(each[0])
        causes = {CAUSE: list(self.spec.hazard.causes)}
        for name, variable in each[1].items():
            by_cause = tuple(its[name] for its in each)
            found[name] = Reported(by_cause, causes | variable.coords, variable.by_group)
        return found


def _with(label: str, name: str) -> str:
    """Put a cause's label into a name."""
    head, bracket, term = name.partition("[")
    return f"{head}[{label}, {term}" if bracket and name.endswith("]") else f"{name}[{label}]"


def _without(label: str, name: str) -> str:
    """Undo `_with`, or give nothing for a name that lacks this label."""
    head, _, rest = name.partition("[")
    if rest.replace("/", "_").startswith(f"{label}, "):
        return f"{head}[{rest[len(label) + 2 :]}"
    return name[: -len(label) - 2] if name.replace("/", "_").endswith(f"[{label}]") else ""


def _defaults(spec: Spec, causes: int) -> dict[str, Prior]:
    """Give the default priors of one of so many causes, whose rates add up to the usual one."""
    priors = spec.default_priors()
    level = priors.get(LEVEL.central_name)
    if level is not None and "mu" in level.arguments:
        lower = {"mu": round(level.arguments["mu"] - float(np.log(causes)), 1)}
        priors[LEVEL.central_name] = Prior(level.family, **{**level.arguments, **lower})
    return priors


def _renamed(pool: Pool, names: Mapping[str, str]) -> Pool:
    return replace(
        pool,
        vectors=tuple(names[name] for name in pool.vectors),
        scale=names[pool.scale],
        correlations=tuple(names[name] for name in pool.correlations),
    )
