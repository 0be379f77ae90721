"""The interface of an effect. A parameter is the sum of its effects, on the scale of its link."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bayesfrail.data.table import Label
from bayesfrail.formulas.columns import Column, Encoder
from bayesfrail.formulas.factors import Factor
from bayesfrail.formulas.parser import Formula, Special, parse
from bayesfrail.hazards.baselines.base import LEVEL, SLOPE, Baseline
from bayesfrail.hazards.discovery import kinds_of
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.model.free_parameters import Free, FreeParameter, PriorBook, RandomEffectBlock
from bayesfrail.model.smoothing import Held
from bayesfrail.numerics.linear_algebra import inverse
from bayesfrail.numerics.namespace import Array, Namespace

# On the user's scale, under each effect's name. Each is a vector, or a list of vectors.
type Coefficients = Mapping[Any, Array]
type Inputs = Mapping[Any, Array]  # arrays with an element or a row for each row of data

# ∂ log h/∂b at the central age: what an effect on the slope adds to the level by then.
LEVERAGE = "leverage"


class Reported(NamedTuple):
    """A variable of the posterior.

    With two dimensions, `value` is a list over the second. If the first is over causes of death,
    it is a tuple of each cause's own variable.
    """

    value: Array
    coords: dict[str, list]
    by_group: bool = False  # a summary lists such a variable only on request

    def stacked(self, stack: Callable[..., Array] = np.stack) -> Array:
        """Return the value as one array, with a last axis for each dimension."""
        if isinstance(self.value, tuple):
            return stack([part.stacked(stack) for part in self.value], axis=-len(self.coords))
        if not self.coords:
            return self.value[..., 0]
        return stack(self.value, axis=-1) if len(self.coords) == 2 else self.value

    def flat(self) -> np.ndarray:
        """Return the value with all its elements on one last axis, in NumPy."""
        array = self.stacked()
        return array.reshape(*array.shape[: array.ndim - len(self.coords)], -1)


@dataclass(frozen=True)
class Effect(ABC):
    """One summand of a linear predictor, from its free parameters to its value on each row.

    A new kind is a frozen dataclass in a file of this folder. Its methods that take ``xp`` run in
    NumPy, where arrays may have leading axes for draws, and in the sampler and PyMC.

    Attributes
    ----------
    name
        The key of its coefficients, and the variable of the posterior that holds them.
    """

    name: str
    parameter: Parameter = field(compare=False, repr=False)

    # From free parameters to coefficients

    @abstractmethod
    def free_parameters(self, priors: PriorBook) -> list[FreeParameter]:
        """Return its free parameters."""

    @property
    def random_block(self) -> RandomEffectBlock | None:
        """Its standard normal vectors with their scale, if it is partially pooled."""
        return None

    @property
    def random_blocks(self) -> tuple[RandomEffectBlock, ...]:
        """Its `random_block`, or several."""
        return (self.random_block,) if self.random_block else ()

    def designs(self, effects: Sequence["Effect"]) -> dict[str, tuple[Column, ...]]:
        """Name the design matrices whose R factors it needs, in a model with these effects."""
        return {}

    def constants(self, span: Span) -> dict[str, np.ndarray]:
        """Return any other matrices that its coefficients follow from, which a saved fit holds."""
        return {}

    @abstractmethod
    def coefficients(
        self, xp: Namespace, free: Free, scaling: "Scaling", done: Coefficients
    ) -> Array:
        """Return its coefficients. ``done`` holds those that `Submodel.in_order` puts before it."""

    def recast(self, free: Free, done: Coefficients, old: "Scaling", new: "Scaling") -> Free:
        """Return the free parameters that change when the same draws get another `Scaling`.

        ``free`` holds all free parameters under the ``old`` scaling, and ``done`` all coefficients.
        """
        return {}

    def objection_to_maximum(self) -> str | None:
        """Return why maximum likelihood cannot estimate it, or None."""
        return None

    # What a fit shows

    @abstractmethod
    def report(
        self, xp: Namespace, free: Free, scaling: "Scaling", coefficients: Array
    ) -> dict[str, Reported]:
        """Return its variables of the posterior. One is called `name`, and is its coefficients."""

    def read(self, reported: np.ndarray) -> Array:
        """Recover its coefficients from the reported variable, which has draws first."""
        return reported

    # Its value on rows

    @property
    def encoded_columns(self) -> set[int]:
        """The encoded columns that it reads."""
        return set()

    def inputs(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the arrays by row that it needs, such as its design matrix, by unique names."""
        return {}

    def on_rows(self, xp: Namespace, coefficients: Array, inputs: Inputs) -> Array:
        """Return its value on each row, or one value for all."""
        return coefficients

    def with_new_levels(
        self,
        factor: Factor,
        labels: list[Label],
        coefficients: Array,
        free: Free,
        scaling: "Scaling",
    ) -> Array:
        """Return draws of its coefficients for a factor that has these further levels."""
        return coefficients


@dataclass(frozen=True)
class SpecialTerm(Effect):
    """An effect that a special term of a formula asks for, such as ``(1 | region)``.

    A saved file holds its fields, by their type annotations.

    Attributes
    ----------
    kind
        Its name in a saved file.
    keywords
        What asks for it: the bar of a group term, or the name of a function.
    lifelong
        Whether its value on a row holds for life. If not, a term of the hazard reads it.
    in_shape, of_shape
        The `kind` that its keywords ask for in the shape's formula, and whether it is such a kind.
    """

    kind: ClassVar[str]
    keywords: ClassVar[tuple[str, ...]]
    lifelong: ClassVar[bool] = True
    of_groups: ClassVar[bool] = False  # whether a keyword's argument is a column of groups
    in_shape: ClassVar[str] = ""
    of_shape: ClassVar[bool] = False

    @classmethod
    def as_read(cls, term: Special) -> Special:
        """Return its term, with the columns that it reads in place of those that it names."""
        return term

    @classmethod
    @abstractmethod
    def learn(cls, parameter: Parameter, term: Special, encoder: Encoder) -> Self:
        """Make it from its term, and the table of covariates that ``learner`` has."""

    @classmethod
    def learn_all(
        cls, parameter: Parameter, term: Special, encoder: Encoder, formula: Formula
    ) -> list["SpecialTerm"]:
        """Return it, with any other effects that its term asks for in this formula."""
        return [cls.learn(parameter, term, encoder)]

    @property
    def stands_for(self) -> Hashable:
        """What it lets its parameter vary by, so that a curve of the shape need not do so again."""
        return None

    def with_basis(self, knots: Sequence[float], span: Span, held: Callable[[set], Held]) -> Self:
        """Return an effect of the shape with its basis over age, given what other formulas hold."""
        return self

    def validate(self) -> None:
        """`require` that its fields, which came from a file, make an effect of its kind."""

    def notes(self) -> list[str]:
        """Return what a table of the model's parameters should say about it."""
        return []

    def objection_to_repeat(self) -> str | None:
        """Return what is wrong with a formula that has it twice, or None."""
        return f"has the effect {self.name!r} twice. Keep one."

    def with_future(
        self, values: np.ndarray, origin: float, years_ahead: int, coefficients: Array, free: Free
    ) -> Array:
        """Return draws of its coefficients that reach as far in calendar time as some rows do.

        The rows' encoded ``values`` give their time at the ``origin``. They are followed for
        ``years_ahead`` from then, which is 0 in a period table.
        """
        return coefficients

    def forecast_note(self, free: Free) -> str:
        """Return what a forecast from these draws should say of it, if anything."""
        return ""


def special_term_kinds() -> dict[str, type[SpecialTerm]]:
    """Return each class of special term, under its name in a saved file."""
    return {kind.kind: kind for kind in kinds_of(SpecialTerm)}


def keywords() -> dict[str, type[SpecialTerm]]:
    """Return the kind that each keyword of a formula asks for."""
    return {keyword: kind for kind in kinds_of(SpecialTerm) for keyword in kind.keywords}


@dataclass(frozen=True, eq=False)
class Scaling:
    """The data's moments, by which priors do not depend on how covariates are coded.

    Attributes
    ----------
    r_factors
        For each design matrix X that an effect asked for, the R with R'R = X'WX.
    constants
        The effects' own, and the `LEVERAGE`.
    """

    baseline: Baseline
    span: Span
    effects: tuple[Effect, ...]
    r_factors: Mapping[str, np.ndarray]
    constants: Mapping[str, np.ndarray]

    def mean(self, xp: Namespace, name: str, coefficients: Coefficients) -> Array:
        """Return the value of a formula's plain columns for average covariates."""
        return xp.matvec(self.r_factors[name][:1], coefficients[name])

    def rise(self, xp: Namespace, coefficients: Coefficients) -> Array:
        """Return the rise of log h from the origin to the central age, for average covariates."""
        p: dict[str, Array] = {"origin": self.span.origin, SLOPE.name: 0.0}
        for effect in self.effects:
            if effect.parameter.covariates is None:  # a shape is near 0 where the deaths are
                p |= effect.parameter.entries(xp, coefficients[effect.name])
        if SLOPE.name in coefficients:
            p[SLOPE.name] = self.mean(xp, SLOPE.name, coefficients)
        return self.baseline.log_rise(xp, np.array([self.span.central - self.span.origin]), p)

    def partner(self, effect: Effect) -> tuple[Effect, np.ndarray] | None:
        """Return the slope's effect that is paired with one of the level, and their shift.

        By the central age, the slope's coefficients γ add shift·γ to the level's. The shift is
        from a regression of the slope's columns on the level's, so it holds however they are coded.
        """
        for other in self.effects:
            if (r := self.r_factors.get(pair_name(effect, other))) is not None:
                width = len(self.r_factors[effect.name])
                return other, self.constants[LEVERAGE] * inverse(r[:width, :width]) @ r[
                    :width, width:
                ]
        return None


def pair_name(level: Effect, slope: Effect) -> str:
    """Name the R factor of two effects' design matrices side by side."""
    return f"{level.name}+{slope.name}"


def on_level_and_slope(first: Effect, second: Effect) -> bool:
    """Say whether the first effect is on the level, and the second on the slope."""
    return (first.parameter.name, second.parameter.name) == (LEVEL.name, SLOPE.name)


# Draws of coefficients, which are on the first axis


def on_arrays(function: Callable[[np.ndarray], np.ndarray], value: Array) -> Array:
    """Apply a function to an effect's array, or to each one in its lists."""
    if isinstance(value, list):
        return [on_arrays(function, item) for item in value]
    return function(value)


def select(coefficients: Coefficients, draws: slice | np.ndarray) -> dict[str, Array]:
    """Keep some of the draws."""
    return {name: on_arrays(lambda x: x[draws], value) for name, value in coefficients.items()}


def mean_of(coefficients: Coefficients) -> dict[str, Array]:
    """Return the mean of the draws, as one draw."""
    return {
        name: on_arrays(lambda x: x.mean(axis=0, keepdims=True), value)
        for name, value in coefficients.items()
    }


def batches_of_draws(coefficients: Coefficients, rows: int) -> Iterator[Coefficients]:
    """Split the draws, so that an array of a batch by so many rows stays small."""
    step = max(2**19 // max(rows, 1), 1)
    for start in range(0, count_draws(coefficients), step):
        yield select(coefficients, slice(start, start + step))


def spread_draws(coefficients: Coefficients, count: int) -> np.ndarray:
    """Return the indices of up to ``count`` evenly spaced draws."""
    return np.unique(np.linspace(0, count_draws(coefficients) - 1, count).astype(int))


def count_draws(coefficients: Coefficients) -> int:
    """Return the number of draws."""
    return len(next(value for value in coefficients.values() if not isinstance(value, list)))


def parse_formula(text: str, parameter: str) -> Formula:
    """Read a parameter's formula, with the keywords of all special terms."""
    kinds = keywords()
    formula = parse(text, parameter, kinds, [word for word, x in kinds.items() if x.of_groups])
    return formula._replace(specials=tuple(kinds[x.keyword].as_read(x) for x in formula.specials))
