"""How a part of a model declares a parameter. The rest of the package reads only this."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import Array, Namespace
from bayesfrail.numerics.special import softplus

CAUSE = "cause"  # the name of a dimension over the causes of death


class Span(NamedTuple):
    """Where the data lie, as ages in years."""

    origin: float
    youngest: float
    central: float
    oldest: float


class Covariates(NamedTuple):
    """How a parameter that takes a formula describes its covariates' effects, and their prior."""

    legend: str  # what the reported numbers are, such as "log a"
    prior: Prior  # of the effect of one SD of a covariate
    unit: str  # of an effect
    between_groups: float | None = None  # a plausible SD; by default that of `prior`


class Elements(NamedTuple):
    """The labels and prior structure of a parameter that is a vector over ages or causes."""

    dimension: str
    labels: tuple[Any, ...]
    basis: Callable[[Span], tuple[np.ndarray, np.ndarray]] | None = None  # linear, penalised
    shrunk: bool = True  # whether the penalised columns have an estimated scale
    sum_to_one: bool = False  # whether they are shares


@dataclass(frozen=True)
class Parameter:
    """One of the numbers that make a hazard.

    Attributes
    ----------
    name
        Its key in a mapping of parameters, and its keyword in `Law`.
    meaning
        What its prior is on, in words. ``{central}`` stands for the central age.
    prior
        The default. `Baseline.priors` can replace it, and must where there is none.
    symbol
        What a change on the scale of its link is a change in, such as ``"log v"``.
    link
        The scale on which effects add.
    lowest, past_oldest
        Its lower bound: a number, or the oldest age in the data.
    may_vanish
        Whether its maximum-likelihood estimate may be 0.
    start
        Gives the value at which a search starts, from the data's crude death rate. By default
        that is the prior's median.
    covariates, elements
        The first is set if it takes a formula, and the second if it is a vector.
    common
        Whether all causes of death share it.
    numbering
        Whether it is an index, such as the number of a schedule, and so cannot be interpolated.
    phrase
        How a model's title mentions it, if it does.
    diagnostic, note, note_with_frailty
        A warning whenever it is estimated, in which ``{oldest}`` stands for the oldest age; a note
        on what it means; and a note for a model that has frailty too.
    """

    name: str
    meaning: str = ""
    prior: Prior | None = None
    symbol: str = ""
    link: Literal["identity", "log", "logit"] = "identity"
    lowest: float = -np.inf
    past_oldest: bool = False
    may_vanish: bool = False
    start: Callable[[float], float] | None = None
    covariates: Covariates | None = None
    elements: Elements | None = field(default=None, hash=False)
    common: bool = False
    numbering: bool = False
    phrase: str = ""
    diagnostic: str = ""
    note: str = ""
    note_with_frailty: str = ""

    @property
    def linked_name(self) -> str:
        """The name of its coefficients, such as ``log_variance``."""
        return self.name if self.link == "identity" else f"{self.link}_{self.name}"

    @property
    def central_name(self) -> str:
        """The name of its value for average covariates, on which its prior is set."""
        return f"central_{self.name}" if self.covariates else self.name

    @property
    def effects_name(self) -> str:
        """The name of the prior on the effects of covariates."""
        return f"{self.linked_name}_effects"

    def linked(self, xp: Namespace, value: Array) -> Array:
        """Put a value on the scale on which effects add."""
        if self.link == "logit":
            return xp.log(value) - xp.log1p(-value)
        return xp.log(value) if self.link == "log" else value

    def unlinked(self, xp: Namespace, value: Array) -> Array:
        """Undo `linked`."""
        if self.link == "logit":
            return xp.exp(-softplus(xp, -value))
        return xp.exp(value) if self.link == "log" else value

    def lower_bound(self, span: Span) -> float:
        """Return the value below which no prior may reach."""
        return span.oldest if self.past_oldest else self.lowest

    def default_priors(self) -> dict[str, Prior]:
        """Return its default priors, under the names that replace them."""
        priors = {} if self.prior is None else {self.central_name: self.prior}
        if self.covariates:
            priors[self.effects_name] = self.covariates.prior
        return priors

    def element_name(self, number: int) -> str:
        """Return the key of one of its elements in a mapping of parameters."""
        return f"{self.name}[{number}]"

    @property
    def entry_names(self) -> list[str]:
        """Its keys in a mapping of parameters."""
        if self.elements is None:
            return [self.name]
        return [self.element_name(j) for j in range(len(self.elements.labels))]

    def entries(self, xp: Namespace, value: Array) -> dict[str, Array]:
        """Return its entries in a mapping of parameters. A vector has one for each element."""
        if self.elements is None:
            return {self.name: value}
        return {name: xp.take(value, np.array([j])) for j, name in enumerate(self.entry_names)}


def entry_names(parameters: Iterable[Parameter]) -> tuple[str, ...]:
    """Return the keys of some parameters in a mapping of parameters."""
    return tuple(name for parameter in parameters for name in parameter.entry_names)


def rising_ages(name: str, given: Any, fewest: int, most: int) -> tuple[float, ...]:
    """Return an argument that lists rising ages, such as the labels of a vector's elements."""
    try:
        ages = tuple(float(age) for age in given)
    except (TypeError, ValueError):
        ages = (np.nan,)
    if isinstance(given, str) or not np.isfinite(ages).all() or np.any(np.diff(ages) <= 0):
        raise DataError(f"{name} must be rising ages such as [70, 80, 90], not {given!r}.")
    if len(ages) < fewest:
        raise DataError(f"{name} must list at least {fewest} ages, not {given!r}.")
    if len(ages) > most:
        raise DataError(f"There are {len(ages):,} {name}; the limit is {most}. Use fewer.")
    return ages
