"""Free parameters, each with its default prior or the user's."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import special

from bayesfrail.errors import DataError
from bayesfrail.formulas.factors import Factor
from bayesfrail.hazards.parameter import Parameter, Span
from bayesfrail.hazards.priors import Prior
from bayesfrail.numerics.namespace import Array, Namespace

STANDARD = Prior("Normal", mu=0, sigma=1)

type Free = Mapping[str, Array]  # the value of each free parameter, as a vector
type Loadings = dict[str, Array]  # a pooled effect as multiples of standard normal vectors


@dataclass(frozen=True)
class FreeParameter:
    """A vector of free parameters with independent priors.

    Attributes
    ----------
    key
        The name under which a user replaces the prior, and None where that is not possible.
    parameter, role
        What it sets, where a search needs to know: the parameter's ``central`` value, for average
        covariates; its ``intercept``, on the scale of its link; or the ``effects`` on it.
    shown
        Whether a fit's ``diagnostics`` cover it beside what the effects report, and if its
        ``summary`` lists it too.
    """

    name: str
    prior: Prior
    size: int = 1
    key: str | None = None
    meaning: str = ""
    parameter: Parameter | None = field(default=None, compare=False)
    role: Literal["central", "intercept", "effects", "other"] = "other"
    shown: Literal["nowhere", "diagnostics", "summary"] = "nowhere"

    @property
    def may_vanish(self) -> bool:
        """Whether its maximum-likelihood estimate may be 0."""
        return self.role == "central" and self.parameter is not None and self.parameter.may_vanish

    @property
    def stored_name(self) -> str:
        """Its name in a DataTree, where a slash would start a group."""
        return self.name.replace("/", "_")

    def at_quantile(self, probability: float) -> np.ndarray:
        """Return its prior's quantile, in each element."""
        return np.full(self.size, self.prior.quantile(probability))


@dataclass(frozen=True)
class RandomEffectBlock:
    """Standard normal vectors that scales and correlations turn into partially pooled effects.

    Attributes
    ----------
    correlations
        Partial ones, a column of the Cholesky factor each, as (1 + correlation)/2.
    groups, width
        Where each ``width`` elements of a vector have their own rows, the factor that says which.
    yearly
        Whether it is one of several processes over the years that the data see only as a sum.
    share, root, twin
        Where the variance is split between independent effects and smooth ones, the parameter that
        is the latter's share. The smooth block has the matrix from its vector to the groups'
        effects, and names the vector of the independent block, which the same rows see.
    """

    vectors: tuple[str, ...]
    scale: str
    correlations: tuple[str, ...] = ()
    groups: Factor | None = None
    width: int = 1
    yearly: bool = False
    share: str | None = None
    root: np.ndarray | None = field(default=None, compare=False, repr=False)
    twin: str | None = None

    @property
    def dense(self) -> bool:
        """Whether its vectors are short enough to be whitened with the other parameters."""
        return self.groups is None and not self.yearly

    @property
    def names(self) -> tuple[str, ...]:
        """All of its free parameters."""
        return (self.scale, *filter(None, [self.share]), *self.correlations, *self.vectors)

    def on_groups(self, xp: Namespace, weights: Array) -> Array:
        """Apply its `root` to each of the `width` interleaved columns of a vector."""
        assert self.root is not None
        if self.width == 1:
            return xp.matvec(self.root, weights)
        size = len(self.root) * self.width
        columns = np.arange(size).reshape(-1, self.width).T
        return sum(
            xp.segment_sum(xp.matvec(self.root, xp.take(weights, column)), column, size)
            for column in columns
        )

    def loadings(self, xp: Namespace, free: Free) -> list[Loadings]:
        """Return the rows of the covariance's Cholesky factor. Each ends with its own vector."""
        rows = []
        for i, vector in enumerate(self.vectors):
            left = xp.take(free[self.scale], np.array([i]))
            if self.share is not None:
                left = left * xp.sqrt(free[self.share] if self.twin else 1 - free[self.share])
            row = {}
            for j, name in enumerate(self.correlations[:i]):
                correlation = 2 * xp.take(free[name], np.array([i - j - 1])) - 1
                row[self.vectors[j]] = left * correlation
                left = left * xp.sqrt(1 - correlation * correlation)
            rows.append(row | {vector: left})
        return rows


class PriorBook:
    """The user's priors and the defaults, from which effects make their free parameters."""

    def __init__(
        self, given: Mapping[str, Prior], defaults: Mapping[str, Prior], span: Span
    ) -> None:
        self.given = given
        self.defaults = defaults
        self.span = span

    def free_parameter(
        self,
        key: str,
        meaning: str,
        *,
        name: str | None = None,
        default: Prior | None = None,
        lowest: float = -np.inf,
        **details: Any,
    ) -> FreeParameter:
        """Return the free parameter with the prior called ``key``, bounded by ``lowest``."""
        prior = self.given.get(key) or default or self.defaults[key]
        if prior.support[0] < lowest:
            raise DataError(
                f"{key} cannot be below {lowest:g}, but the prior {prior} allows that. Use a "
                "family that starts there, such as TruncatedNormal or, from 0, HalfNormal."
            )
        return FreeParameter(name or key, prior, key=key, meaning=meaning, **details)

    def central(self, parameter: Parameter) -> FreeParameter:
        """Return the free parameter that is a parameter's value for average covariates."""
        return self.free_parameter(
            parameter.central_name,
            parameter.meaning.format(central=self.span.central),
            lowest=parameter.lower_bound(self.span),
            parameter=parameter,
            role="central",
            shown="diagnostics" if parameter.covariates else "nowhere",
        )


def typical_effect(parameter: Parameter, defaults: Mapping[str, Prior]) -> float:
    """Return the effect of a covariate on a parameter that lies one SD out in its default prior."""
    return float(defaults[parameter.effects_name].quantile(special.ndtr(1)))


def between_groups(parameter: Parameter, defaults: Mapping[str, Prior]) -> float:
    """Return the scale of the default prior on how much a parameter differs between groups."""
    assert parameter.covariates is not None
    return parameter.covariates.between_groups or round(typical_effect(parameter, defaults), 10)


def check_priors(given: Mapping[str, Prior]) -> None:
    """Refuse an argument that is not a dict from names to priors."""
    example = 'priors={"central_slope": bf.Prior("Normal", mu=0.1, sigma=0.02)}'
    if not isinstance(given, Mapping):
        raise DataError(f"priors= takes a dict from names to priors, as in {example}.")
    for key, prior in given.items():
        if not isinstance(key, str) or not isinstance(prior, Prior):
            raise DataError(
                f"The prior of {key!r} must be a bf.Prior, which can be saved with the fit, as in "
                f"{example}. For anything else, add to model.pymc, which fit() then samples."
            )
