"""The model's free parameters, each with its default prior or the user's."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesfrail.errors import DataError, listed, suggestion
from bayesfrail.formulas.columns import Group, Predictor
from bayesfrail.hazards.baselines.base import Baseline
from bayesfrail.hazards.baselines.piecewise import Piecewise
from bayesfrail.hazards.priors import Prior
from bayesfrail.structure.spec import Spec

STANDARD = Prior("Normal", mu=0, sigma=1)
CENTRAL = {"level": "central_level", "slope": "central_slope", "log_variance": "central_variance"}
_DEFAULTS = {
    "central_level": Prior("Normal", mu=-4, sigma=2.5),
    "central_variance": Prior("Exponential", lam=2),
    "level_effects": STANDARD,
    "log_variance_effects": Prior("Normal", mu=0, sigma=0.5),
    "makeham": Prior("Exponential", lam=200),
    "overdispersion": Prior("HalfNormal", sigma=0.25),
}
_MEANINGS = {
    "central_level": "log hazard at age {central:.1f}, for frailty 1 and average covariates",
    "central_slope": "b, for average covariates",
    "central_variance": "v, for average covariates",
    "makeham": "the hazard that does not depend on age or frailty",
    "overdispersion": "coefficient of variation of a cell's rate",
    "omega": "the age that nobody reaches",
    "steps_slope": "yearly rise of the line that log m is smoothed towards",
    "steps_sd": "typical distance of log m from that line",
}
_SYMBOLS = {"level": "log hazard", "slope": "b", "log_variance": "log v"}


@dataclass(frozen=True)
class Unknown:
    """A vector of free parameters with independent priors.

    `key` is the name under which a user replaces the prior, and None where that is not possible.
    """

    name: str
    prior: Prior
    size: int = 1
    key: str | None = None
    meaning: str = ""


@dataclass(frozen=True)
class Pool:
    """Standard normal vectors that scales and correlations turn into partially pooled effects."""

    name: str
    vectors: tuple[str, ...]
    scale: str
    correlations: tuple[str, ...]  # partial ones, a column of the Cholesky factor each
    disjoint: bool  # whether each element has rows of its own, as a group does

    @property
    def names(self) -> tuple[str, ...]:
        """All of its free parameters."""
        return (self.scale, *self.correlations, *self.vectors)


def default_priors(spec: Spec) -> dict[str, Prior]:
    """Give the default priors. A baseline needs to name only those that it adds or changes."""
    baseline = spec.hazard.baseline
    return _DEFAULTS | Baseline.priors(baseline, spec.span) | baseline.priors(spec.span)


class Unknowns:
    """The list of a model's free parameters, and the pools that some of them form."""

    def __init__(self, spec: Spec, given: Mapping[str, Prior]) -> None:
        _check_given(given)
        self._spec, self._given = spec, given
        self._defaults = default_priors(spec)
        self.all: list[Unknown] = []
        self.pools: dict[str, Pool] = {}
        for predictor in spec.predictors:
            self._add_predictor(predictor)
        for name in spec.shared:
            if name == "steps":
                self._add_steps()
            else:
                self._add(name, positive=name in ("makeham", "overdispersion"))
        for predictor in spec.predictors:
            for group in predictor.groups:
                self._add_group(predictor, group)
        self._refuse_unused()

    def _add(self, key: str, size: int = 1, meaning: str = "", *, positive: bool = False) -> None:
        prior = self._given[key] if key in self._given else self._defaults[key]
        lowest = self._spec.span.oldest if key == "omega" else 0 if positive else -np.inf
        if prior.support[0] < lowest:
            raise DataError(
                f"{key} cannot be below {lowest:g}, but the prior {prior} allows that. Use a "
                "family that starts there, such as TruncatedNormal or, from 0, HalfNormal."
            )
        meaning = meaning or _MEANINGS.get(key, "").format(central=self._spec.span.central)
        # These two are reported on the user's scale, under the name of their prior.
        name = f"{key}_scaled" if "_by_" in key and key.endswith("_sd") else key
        self.all.append(Unknown(name, prior, size, key, meaning))

    def _add_predictor(self, predictor: Predictor) -> None:
        keys = [f"{predictor.name}[{column.name}]" for column in predictor.columns]
        if keys[0] not in self._given:
            self._add(CENTRAL[predictor.name], positive=predictor.name == "log_variance")
        if count := sum(key not in self._given for key in keys[1:]):
            meaning = f"change in {_SYMBOLS[predictor.name]} for one SD of each covariate"
            self._add(f"{predictor.name}_effects", count, meaning)
        for key in keys:
            if key in self._given:
                self._add(key, meaning="the coefficient as it is reported")

    def _add_steps(self) -> None:
        baseline = self._spec.hazard.baseline
        assert isinstance(baseline, Piecewise)
        self._add("steps_slope")
        if len(baseline.cuts) > 1:
            self._add("steps_sd", positive=True)
            self.all.append(Unknown("steps_z", STANDARD, len(baseline.cuts) - 1))
            self.pools["steps"] = Pool("steps", ("steps_z",), "steps_sd", (), disjoint=False)

    def _add_group(self, predictor: Predictor, group: Group) -> None:
        width, levels = len(group.columns), len(group.factor.levels or ())
        effects = self._defaults[f"{predictor.name}_effects"]
        sigma = 0.5 if predictor.name != "slope" else float(effects.quantile(0.8413447460685429))
        self._defaults[f"{group.name}_sd"] = Prior("HalfNormal", sigma=round(sigma, 10))
        meaning = f"SD of {_SYMBOLS[predictor.name]} between groups"
        meaning += ", for centred and scaled covariates" if group.columns[-1].parts else ""
        self._add(f"{group.name}_sd", width, meaning, positive=True)
        scale = self.all[-1].name

        key = f"{group.name}_corr"
        beta = self._given.get(key, Prior("Beta", alpha=2, beta=2))
        if group.correlated and beta.family != "Beta":
            raise DataError(f"{key} takes a Beta prior, for (1 + correlation)/2; not {beta}.")
        correlations = [f"{key}_{j}" for j in range((width - 1) * group.correlated)]
        for j, name in enumerate(correlations):
            # Lewandowski, Kurowicka and Joe (2009): these partial correlations give LKJ(alpha).
            shapes = {k: value + (width - 2 - j) / 2 for k, value in beta.arguments.items()}
            last = name == correlations[-1]
            meaning = "(1 + correlation)/2; Beta(η, η) is LKJ(η)" * last
            prior = Prior("Beta", **shapes)
            self.all.append(Unknown(name, prior, width - 1 - j, key if last else None, meaning))

        vectors = tuple(f"{group.name}_z_{j}" for j in range(width))
        self.all += [Unknown(name, STANDARD, levels) for name in vectors]
        self.pools[group.name] = Pool(group.name, vectors, scale, tuple(correlations), True)

    def _refuse_unused(self) -> None:
        keys = [unknown.key for unknown in self.all if unknown.key]
        coefficients = [f"{p.name}[{c.name}]" for p in self._spec.predictors for c in p.columns]
        for key in self._given:
            if key not in keys:
                known = list(dict.fromkeys(keys + coefficients))
                replaced = key in CENTRAL.values() or key.endswith("_effects")
                why = " It is absent, or the priors that you gave for coefficients replace it."
                raise DataError(
                    f"This model has no prior called {key!r}."
                    f"{why if replaced else suggestion(key, known)} Use one of {listed(known, 40)}."
                )


def _check_given(given: Mapping[str, Prior]) -> None:
    example = 'priors={"central_slope": bf.Prior("Normal", mu=0.1, sigma=0.02)}'
    if not isinstance(given, Mapping):
        raise DataError(f"priors= takes a dict from names to priors, as in {example}.")
    for key, prior in given.items():
        if not isinstance(key, str) or not isinstance(prior, Prior):
            raise DataError(
                f"The prior of {key!r} must be a bf.Prior, which can be saved with the fit, as in "
                f"{example}. For anything else, extend model.pymc."
            )
