"""From the free parameters, on which priors are set, to coefficients on the user's scale.

A cause's free parameters and priors have its label in their names, as ``central_level[cancer]`` and
``level[cancer, sex=male]`` do. A prior that is given without a label holds for every cause.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, reduce
from itertools import product
from operator import itemgetter, or_
from typing import Any

import numpy as np

from bayesfrail.errors import DataError, listed, require, suggestion
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE
from bayesfrail.hazards.frailties.base import VARIANCE
from bayesfrail.hazards.hazard import DEATH, Transition, transition_coords
from bayesfrail.hazards.parameter import Parameter
from bayesfrail.hazards.priors import Prior
from bayesfrail.model.effects.base import LEVERAGE, Effect, Reported, Scaling
from bayesfrail.model.free_parameters import (
    Free,
    FreeParameter,
    PriorBook,
    RandomEffectBlock,
    check_priors,
)
from bayesfrail.model.own_parts import check_own_parts, typical_parameters
from bayesfrail.model.spec import Spec
from bayesfrail.model.submodel import Submodel
from bayesfrail.numerics.namespace import NUMPY, Array, Namespace


class Block:
    """One submodel's effects with their priors, scaled to the data, under names without a cause.

    Attributes
    ----------
    names
        Of its free parameters among those of all blocks, by their plain names.
    """

    def __init__(
        self,
        submodel: Submodel,
        r_factors: Mapping[str, np.ndarray],
        priors: Mapping[str, Prior],
        defaults: Mapping[str, Prior],
        saved: Mapping[str, np.ndarray],
    ) -> None:
        self.submodel = submodel
        book = PriorBook(priors, defaults, submodel.span)
        by_effect = [(effect, effect.free_parameters(book)) for effect in submodel.effects]
        self.free_parameters = tuple(
            free_parameter for _, free_parameters in by_effect for free_parameter in free_parameters
        )
        self.common = {
            x.name
            for effect, free_parameters in by_effect
            if effect.parameter.common
            for x in free_parameters
        }
        self.names = {
            free_parameter.name: self._labelled(free_parameter, free_parameter.name)
            for free_parameter in self.free_parameters
        }
        baseline = submodel.hazard.baseline
        constants = {
            LEVERAGE: np.full((1, 1), _rise_per_slope(submodel) if baseline.has_slope else 0.0)
        }
        for effect in submodel.effects:
            constants |= effect.constants(submodel.span)
        for name, computed in constants.items():
            constants[name] = saved.get(submodel.transition.labelled(name), computed)
            require(constants[name].shape == computed.shape, f"{name} has the wrong size")
        self.scaling = Scaling(baseline, submodel.span, submodel.effects, r_factors, constants)

    def _labelled(self, free_parameter: FreeParameter, name: str) -> str:
        return (
            name if free_parameter.name in self.common else self.submodel.transition.labelled(name)
        )

    def labelled(self, free_parameter: FreeParameter) -> FreeParameter:
        """Return one of its free parameters under its name and key among those of all blocks."""
        key = free_parameter.key and self._labelled(free_parameter, free_parameter.key)
        return replace(free_parameter, name=self.names[free_parameter.name], key=key)

    @property
    def random_blocks(self) -> list[RandomEffectBlock]:
        """Its partially pooled effects, under their names among those of all blocks."""
        return [
            replace(
                block,
                vectors=tuple(self.names[name] for name in block.vectors),
                scale=self.names[block.scale],
                share=block.share and self.names[block.share],
                twin=block.twin and self.names[block.twin],
                correlations=tuple(self.names[name] for name in block.correlations),
            )
            for effect in self.submodel.effects
            for block in effect.random_blocks
        ]

    def view(self, free: Free) -> dict[str, Array]:
        """Pick its own from all free parameters, under their plain names."""
        return {plain: free[name] for plain, name in self.names.items()}

    def scope(self, own: Free) -> dict[str, Array]:
        """Undo `view`."""
        return {name: own[plain] for plain, name in self.names.items()}

    def find(self, parameter: Parameter, *roles: str) -> FreeParameter | None:
        """Return the free parameter that has one of these roles for a parameter, if one has."""
        return _find(self.free_parameters, parameter, roles)

    def coefficients(self, xp: Namespace, own: Free) -> dict[str, Array]:
        """Return its coefficients on the user's scale."""
        done: dict[str, Array] = {}
        for effect in self.submodel.in_order:
            done[effect.name] = effect.coefficients(xp, own, self.scaling, done)
        return done

    def central_level(self, xp: Namespace, own: Free) -> Array:
        """Return the log hazard at the central age, whichever parameters are the free ones."""
        coefficients = self.coefficients(xp, own)
        return self.scaling.mean(xp, LEVEL.name, coefficients) + self.scaling.rise(xp, coefficients)

    def adopt(self, other: "Block", own: Free) -> dict[str, np.ndarray]:
        """Convert draws of the same submodel, scaled to other data, to its own free parameters."""
        coefficients = other.coefficients(NUMPY, own)
        adopted = dict(own)
        for effect in self.submodel.effects:
            adopted |= effect.recast(own, coefficients, other.scaling, self.scaling)
        return adopted

    def reported(self, xp: Namespace, own: Free) -> Iterator[tuple[Effect, str, Reported]]:
        """Yield each variable that a fit shows, after its effect and its name."""
        coefficients = self.coefficients(xp, own)
        for effect in self.submodel.effects:
            variables = effect.report(xp, own, self.scaling, coefficients[effect.name])
            yield from ((effect, name, variable) for name, variable in variables.items())


class Parametrisation:
    """A model's free parameters with their priors: a block for each transition, side by side.

    A saved fit brings its own ``constants``, so that its draws keep their meaning.
    """

    def __init__(
        self,
        spec: Spec,
        r_factors: Mapping[str, np.ndarray],
        priors: Mapping[str, Prior],
        constants: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        check_own_parts(spec)
        check_priors(priors)
        self.spec = spec
        self.r_factors = r_factors
        transitions = spec.hazard.transitions
        if len({transition.label for transition in transitions}) < len(transitions):
            labels = [transition.label for transition in transitions]
            raise DataError(f"Two causes differ only in a slash: {listed(labels)}. Rename one.")
        for_all = {
            key: prior
            for key, prior in priors.items()
            if not any(transition.unlabelled(key) for transition in transitions)
        }
        self.blocks = []
        for submodel in spec.submodels:
            own = {submodel.transition.unlabelled(key): x for key, x in priors.items()}
            own_r_factors = {x: r_factors[spec.design_name(submodel, x)] for x in submodel.designs}
            defaults = _shared_out(submodel.default_priors(), len(transitions))
            self.blocks.append(
                Block(submodel, own_r_factors, for_all | own, defaults, constants or {})
            )
        labelled = [
            (x.name in block.common, block.labelled(x))
            for block in self.blocks
            for x in block.free_parameters
        ]
        if len(self.blocks) > 1:  # the causes' own come first
            labelled.sort(key=itemgetter(0))
        self.free_parameters = tuple(parameter for _, parameter in labelled)
        self.random_blocks = tuple(
            random_block for block in self.blocks for random_block in block.random_blocks
        )
        self._refuse_unused(priors)

    def _refuse_unused(self, given: Mapping[str, Prior]) -> None:
        plain = list(
            dict.fromkeys(x.key for block in self.blocks for x in block.free_parameters if x.key)
        )
        first = self.blocks[0]
        common = {
            free_parameter.key
            for free_parameter in first.free_parameters
            if free_parameter.name in first.common
        }
        replaceable = {
            name
            for parameter in (LEVEL, SLOPE, VARIANCE)
            for name in (parameter.central_name, parameter.effects_name)
        }
        for key in given:
            if key in plain or key.replace("/", "_") in {x.replace("/", "_") for x in self.priors}:
                continue
            if {x.unlabelled(key) for x in self.spec.hazard.transitions} & common:
                raise DataError(f"All causes share {key!r}. Leave out the cause's label.")
            coefficients = [label for effect in self.spec.fixed for label in effect.labels]
            known = list(dict.fromkeys([*plain, *coefficients, *self.priors]))
            why = " It is absent, or the priors that you gave for coefficients replace it."
            raise DataError(
                f"This model has no prior called {key!r}."
                f"{why if key in replaceable else suggestion(key, known)} "
                f"Use one of {listed(known, 40)}."
            )

    @property
    def priors(self) -> dict[str, Prior]:
        """Each prior, under the name that replaces it."""
        return {
            parameter.key: parameter.prior for parameter in self.free_parameters if parameter.key
        }

    @property
    def constants(self) -> dict[str, np.ndarray]:
        """The matrices beside the R factors from which the coefficients follow."""
        return {
            block.submodel.transition.labelled(name): matrix
            for block in self.blocks
            for name, matrix in block.scaling.constants.items()
        }

    def find(self, parameter: Parameter, *roles: str) -> FreeParameter | None:
        """Return the first free parameter that has one of these roles for a parameter."""
        return _find(self.free_parameters, parameter, roles)

    def effects_on(self, central: FreeParameter) -> FreeParameter | None:
        """Return the effects of covariates that go with a parameter's central value, if any do."""
        assert central.parameter is not None
        block = next(x for x in self.blocks if central.name in x.names.values())
        effects = block.find(central.parameter, "effects")
        return effects and block.labelled(effects)

    def label_of(self, central: FreeParameter, name: str) -> str:
        """Label a variable's name with the transition of a central value."""
        block = next(x for x in self.blocks if central.name in x.names.values())
        common = central.parameter is not None and central.parameter.common
        return name if common else block.submodel.transition.labelled(name)

    def medians(self) -> dict[str, np.ndarray]:
        """Return the free parameters at their priors' medians."""
        return {parameter.name: parameter.at_quantile(0.5) for parameter in self.free_parameters}

    def coefficients(self, xp: Namespace, free: Free) -> dict[Any, Array]:
        """Return the coefficients on the user's scale."""
        by_block = (x.submodel.scope(x.coefficients(xp, x.view(free))) for x in self.blocks)
        return reduce(or_, by_block)

    def adopt(self, other: "Parametrisation", free: Free) -> dict[str, np.ndarray]:
        """Convert draws of the same model, scaled to other data, to its free parameters."""
        pairs = zip(self.blocks, other.blocks, strict=True)
        return reduce(or_, (new.scope(new.adopt(old, old.view(free))) for new, old in pairs))

    def reported(self, xp: Namespace, free: Free) -> dict[str, Reported]:
        """Return the variables that a fit shows, with their coordinates.

        A variable that every cause has alike gets the dimension ``cause``. Any other has its cause
        in its name, and in those of its dimensions.
        """
        by_name: dict[str, dict[Transition, Reported]] = {}
        for block in self.blocks:
            for effect, name, variable in block.reported(xp, block.view(free)):
                owner = DEATH if effect.parameter.common else block.submodel.transition
                by_name.setdefault(name, {})[owner] = variable
        transitions = transition_coords(self.spec.hazard.transitions)
        variables = {}
        for name, of_owner in by_name.items():
            first, *others = of_owner.values()
            in_every_block = len(of_owner) == len(self.blocks) and DEATH not in of_owner
            if in_every_block and all(x.coords == first.coords for x in others):
                coords = transitions | first.coords
                variables[name] = Reported((first, *others), coords, first.by_group)
                continue
            for owner, variable in of_owner.items():
                coords = {owner.labelled(dim): labels for dim, labels in variable.coords.items()}
                variables[owner.labelled(name)] = variable._replace(coords=coords)
        return variables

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


def _find(
    free_parameters: Iterable[FreeParameter], parameter: Parameter, roles: Collection[str]
) -> FreeParameter | None:
    of_parameter = (
        x for x in free_parameters if x.parameter and x.parameter.name == parameter.name
    )
    return next(
        (free_parameter for free_parameter in of_parameter if free_parameter.role in roles), None
    )


def _shared_out(priors: dict[str, Prior], transitions: int) -> dict[str, Prior]:
    """Lower the level's default prior by log(transitions), so that their rates sum to the usual."""
    level = priors.get(LEVEL.central_name)
    if transitions == 1 or level is None or "mu" not in level.arguments:
        return priors
    lower = {"mu": round(level.arguments["mu"] - float(np.log(transitions)), 1)}
    return priors | {LEVEL.central_name: Prior(level.family, **{**level.arguments, **lower})}


def _rise_per_slope(submodel: Submodel) -> float:
    """Return ∂ log h/∂b at the central age, for the declared priors' medians.

    Files before format 3 do not hold this number, so it must not change for their models.
    """
    baseline, span = submodel.hazard.baseline, submodel.span
    p = typical_parameters(baseline, span.origin, submodel.declared_priors())
    p[SLOPE.name] = p[SLOPE.name] + np.array([-1e-4, 1e-4])
    central = np.array([span.central - span.origin])
    return float(np.diff(baseline.log_rise(NUMPY, central, p))[0] / 2e-4)


def element_names(name: str, coords: Iterable[Iterable]) -> list[str]:
    """Name each element of a variable by its coordinates, in the order of its flat array."""
    start = f"{name[:-1]}, " if name.endswith("]") else f"{name}["
    return [f"{start}{', '.join(map(str, at))}]" if at else name for at in product(*coords)]
